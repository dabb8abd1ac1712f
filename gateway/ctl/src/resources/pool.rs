//! The command `pool`.

use std::net::IpAddr;

use clap::{Args, Subcommand};
use mbms_control_api::v1 as api;
use prost_types::FieldMask;

use super::{
    CrudCommand, CrudResource, ListQuery, NoFilter, ResourceIdArgs, RpcResult, UpdateMaskBuilder,
    report,
};
use crate::failure::CommandFailure;
use crate::output::DetailLines;
use crate::session::{ApiClient, ApiSession};
use crate::values;

#[derive(Subcommand)]
pub(crate) enum PoolCommand {
    #[command(flatten)]
    Common(CrudCommand<api::Pool>),
    /// Move one, with its address, to another node of the cluster.
    Move {
        /// Its ID.
        id: String,
        /// The node that is to own it.
        node: String,
    },
}

impl PoolCommand {
    pub(crate) async fn run(self, session: &ApiSession) -> Result<(), CommandFailure> {
        match self {
            Self::Common(verb) => verb.run(session).await,
            Self::Move { id, node } => {
                let request = api::MovePoolRequest { id, node };
                report(session, &session.answer(session.client().move_pool(request)).await?)
            }
        }
    }
}

#[derive(Args)]
pub(crate) struct PoolFields {
    /// Where its groups receive [default: the gateway's data_plane.address]
    #[arg(long, value_name = "IP")]
    address: Option<IpAddr>,
    /// The ports handed to groups that name none [default: 10000-32767]
    #[arg(long, value_name = "FIRST-LAST", value_parser = parse_ports)]
    ports: Option<api::PortRange>,
    /// The worker that serves it, from 0 [default: the one with the fewest pools]
    #[arg(long, value_name = "N")]
    worker: Option<u32>,
    /// Its Diameter identity [default: its ID, a dot, and the BM-SC's origin_realm]
    #[arg(long, value_name = "NAME")]
    origin_host: Option<String>,
}

impl CrudResource for api::Pool {
    type Fields = PoolFields;
    type Filter = NoFilter;
    type Page = api::ListPoolsResponse;
    const COLUMNS: &[&str] = &["ID", "ADDRESS", "PORTS", "WORKER", "ORIGIN", "NODE"];

    fn build(key: ResourceIdArgs, fields: PoolFields, mask: &mut UpdateMaskBuilder) -> Self {
        Self {
            id: key.id,
            address: mask.text("address", fields.address),
            ports: mask.optional("ports", fields.ports),
            worker: mask.optional("worker", fields.worker),
            origin_host: mask.plain("origin_host", fields.origin_host),
            ..Self::default()
        }
    }

    fn row(&self) -> Vec<String> {
        vec![
            self.id.clone(),
            self.address.clone(),
            self.ports.map(ports).unwrap_or_default(),
            self.serving_worker.to_string(),
            values::origin(self.origin()),
            self.node.clone(),
        ]
    }

    fn describe(&self, details: &mut DetailLines) {
        details
            .add("id", &self.id)
            .add("origin", values::origin(self.origin()))
            .add("node", &self.node)
            .add("address", &self.address)
            .add_each("ports", self.ports.map(ports))
            .add_each("worker", self.worker)
            .add("serving_worker", self.serving_worker)
            .add("origin_host", &self.origin_host)
            .add("restart_counter", self.restart_counter);
    }

    async fn list(mut client: ApiClient, query: ListQuery, _: &NoFilter) -> RpcResult<Self::Page> {
        let ListQuery { page_size, page_token, .. } = query;
        client.list_pools(api::ListPoolsRequest { page_size, page_token }).await
    }

    async fn get(mut client: ApiClient, key: ResourceIdArgs) -> RpcResult<Self> {
        client.get_pool(api::GetPoolRequest { id: key.id }).await
    }

    async fn create(self, mut client: ApiClient) -> RpcResult<Self> {
        client.create_pool(api::CreatePoolRequest { pool: Some(self) }).await
    }

    async fn update(self, mut client: ApiClient, mask: FieldMask) -> RpcResult<Self> {
        let request = api::UpdatePoolRequest { pool: Some(self), update_mask: Some(mask) };
        client.update_pool(request).await
    }

    async fn delete(
        mut client: ApiClient,
        key: ResourceIdArgs,
        allow_missing: bool,
    ) -> RpcResult<()> {
        client.delete_pool(api::DeletePoolRequest { id: key.id, allow_missing }).await
    }
}

fn parse_ports(text: &str) -> Result<api::PortRange, &'static str> {
    let range = || {
        let (first, last) = text.split_once('-')?;
        Some(api::PortRange { first: first.parse().ok()?, last: last.parse().ok()? })
    };
    range().ok_or("give a range such as 10000-32767")
}

fn ports(range: api::PortRange) -> String {
    format!("{}-{}", range.first, range.last)
}
