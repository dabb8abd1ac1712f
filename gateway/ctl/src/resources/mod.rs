//! The commands that every resource has. Each resource's file adds its flags, calls and columns.

pub(crate) mod bearer;
pub(crate) mod group;
pub(crate) mod key;
pub(crate) mod listener;
pub(crate) mod pool;
pub(crate) mod tmgi;

mod egress;
mod mask;
mod radio;
mod unicast;

use clap::{Args, Subcommand};
use mbms_control_api::pages::{self, Page};
use prost::Name;
use prost_types::FieldMask;
use tonic::{Response, Status};

use self::mask::UpdateMaskBuilder;
use crate::failure::CommandFailure;
use crate::output::{self, DetailLines};
use crate::session::{ApiClient, ApiSession};

pub(crate) type RpcResult<T> = Result<Response<T>, Status>;

pub(crate) trait CrudResource: Name + Sized {
    /// The flags of `create` and `update`.
    type Fields: Args;
    /// The flags that narrow `list`.
    type Filter: Args;
    /// The answer of its List method.
    type Page: Name + Page<Item = Self>;
    /// The headings of `row`.
    const COLUMNS: &[&str];

    /// Refuses an ID that cannot be sent at all.
    fn check_id(_: &str) -> Result<(), CommandFailure> {
        Ok(())
    }
    /// Makes one from its flags, passing each through the mask.
    fn build(key: ResourceIdArgs, fields: Self::Fields, mask: &mut UpdateMaskBuilder) -> Self;
    fn row(&self) -> Vec<String>;
    /// What a list says of it below the table, being too long for a column.
    fn remark(&self) -> Option<String> {
        None
    }
    fn describe(&self, details: &mut DetailLines);

    async fn list(
        client: ApiClient,
        query: ListQuery,
        filter: &Self::Filter,
    ) -> RpcResult<Self::Page>;
    async fn get(client: ApiClient, key: ResourceIdArgs) -> RpcResult<Self>;
    async fn create(self, client: ApiClient) -> RpcResult<Self>;
    async fn update(self, client: ApiClient, mask: FieldMask) -> RpcResult<Self>;
    async fn delete(client: ApiClient, key: ResourceIdArgs, allow_missing: bool) -> RpcResult<()>;
}

pub(crate) struct ResourceIdArgs {
    pool: String,
    id: String,
}

/// What every List request holds.
pub(crate) struct ListQuery {
    pool: String,
    page_size: i32,
    page_token: String,
}

#[derive(Args)]
pub(crate) struct NoFilter {}

#[derive(Subcommand)]
pub(crate) enum CrudCommand<R: CrudResource> {
    /// List them all.
    List {
        #[command(flatten)]
        filter: R::Filter,
        /// How many to fetch with each call.
        #[arg(long, value_name = "N", default_value_t = 1000)]
        page_size: u16,
    },
    /// Show one in full.
    Show {
        /// Its ID.
        id: String,
    },
    /// Create one. Succeeds if it exists with the same fields.
    Create {
        /// Its ID: 1 to 63 letters, digits, `-`, `_` and `.`; for a listener, GROUP/USER.
        id: String,
        #[command(flatten)]
        fields: R::Fields,
    },
    /// Change the fields that are given, and no others.
    Update {
        /// Its ID.
        id: String,
        /// Return fields to their defaults. Name each as its flag or its configuration key.
        #[arg(long, value_name = "FIELD", value_delimiter = ',')]
        reset: Vec<String>,
        #[command(flatten)]
        fields: R::Fields,
    },
    /// Delete one.
    Delete {
        /// Its ID.
        id: String,
        /// Succeed if there is none.
        #[arg(long)]
        allow_missing: bool,
    },
}

impl<R: CrudResource> CrudCommand<R> {
    pub(crate) async fn run(self, session: &ApiSession) -> Result<(), CommandFailure> {
        let client = session.client();
        let key =
            |id: String| R::check_id(&id).map(|()| ResourceIdArgs { pool: session.pool(), id });
        let resource = match self {
            Self::List { filter, page_size } => {
                return list::<R>(session, &filter, page_size).await;
            }
            Self::Show { id } => session.answer(R::get(client, key(id)?)).await?,
            Self::Create { id, fields } => {
                let new = R::build(key(id)?, fields, &mut UpdateMaskBuilder::default());
                session.answer(new.create(client)).await?
            }
            Self::Update { id, reset, fields } => {
                let mut mask = UpdateMaskBuilder::default();
                let changes = R::build(key(id)?, fields, &mut mask);
                session.answer(changes.update(client, mask.finish(&reset)?)).await?
            }
            Self::Delete { id, allow_missing } => {
                let done = output::escaped(&format!("{} {id} is gone", R::NAME.to_lowercase()));
                session.answer(R::delete(client, key(id)?, allow_missing)).await?;
                return session.report(&(), |()| done);
            }
        };
        report(session, &resource)
    }
}

fn report(session: &ApiSession, resource: &impl CrudResource) -> Result<(), CommandFailure> {
    session.report(resource, |resource| {
        let mut details = DetailLines::default();
        resource.describe(&mut details);
        details.render()
    })
}

async fn list<R: CrudResource>(
    session: &ApiSession,
    filter: &R::Filter,
    page_size: u16,
) -> Result<(), CommandFailure> {
    let fetch = async |page_token| {
        let query = ListQuery { pool: session.pool(), page_size: page_size.into(), page_token };
        session.answer(R::list(session.client(), query, filter)).await
    };
    let mut all = pages::all(fetch).await?;
    if session.wants_json() {
        return output::print(&output::json(&all)?);
    }
    let resources = all.parts().0;
    output::print(&output::table(R::COLUMNS, resources.iter().map(R::row)))?;
    let remarks: Vec<_> = resources.iter().filter_map(R::remark).map(|text| vec![text]).collect();
    if remarks.is_empty() {
        return Ok(());
    }
    output::print(&format!("\n{}", output::table(&[], remarks)))
}
