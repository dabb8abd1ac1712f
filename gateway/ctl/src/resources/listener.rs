//! The command `listener`.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use clap::{Args, Subcommand};
use mbms_control_api::v1 as api;
use prost_types::FieldMask;

use super::{CrudCommand, CrudResource, ListQuery, ResourceIdArgs, RpcResult, UpdateMaskBuilder};
use crate::failure::CommandFailure;
use crate::output::{DetailLines, escaped};
use crate::session::{ApiClient, ApiSession};
use crate::values::{self, choice, parse_ssrc, word};

#[derive(Subcommand)]
pub(crate) enum ListenerCommand {
    #[command(flatten)]
    Resource(Box<CrudCommand<api::Listener>>),
    /// Tell the gateway what a user hears.
    Report(ListenerReportArgs),
}

#[derive(Args)]
pub(crate) struct ListenerReportArgs {
    /// The user's MCPTT ID.
    #[arg(required_unless_present_any = ["suspending", "not_suspending", "usage_xml"])]
    user: Option<String>,
    /// For this group alone, rather than for all of the user's. A session's report needs it.
    #[arg(long, value_name = "ID")]
    group: Option<String>,
    /// All the bearers that it hears now. With no value: none.
    #[arg(long, value_name = "ID", value_delimiter = ',', num_args = 0..=1)]
    bearers: Option<Vec<String>>,
    /// How well it hears them [default: good]
    #[arg(long, ignore_case = true, requires = "bearers")]
    #[arg(value_parser = choice(api::Reception::as_str_name))]
    reception: Option<i32>,
    /// The state of its radio.
    #[arg(long, ignore_case = true, value_parser = choice(api::Radio::as_str_name))]
    radio: Option<i32>,
    /// Bearers that the radio network is about to suspend, for every listener.
    #[arg(long, value_name = "ID", value_delimiter = ',')]
    suspending: Vec<String>,
    /// Bearers whose suspension is withdrawn or over.
    #[arg(long, value_name = "ID", value_delimiter = ',')]
    not_suspending: Vec<String>,
    /// The handset's own MBMS usage report, as it arrived; `-` reads standard input.
    #[arg(long, value_name = "FILE", conflicts_with_all = ["bearers", "suspending", "not_suspending"])]
    usage_xml: Option<PathBuf>,
}

#[derive(Args)]
pub(crate) struct ListenerFilter {
    /// Only this group's listeners.
    #[arg(long, value_name = "ID")]
    group: Option<String>,
    /// Only this user's.
    #[arg(long, value_name = "URI")]
    user: Option<String>,
}

#[derive(Args)]
pub(crate) struct ListenerFields {
    /// Where it sends and receives voice. Needed to create.
    #[arg(long, value_name = "IP:PORT")]
    media: Option<SocketAddr>,
    /// Where it sends and receives floor messages [default: as --media]
    #[arg(long, value_name = "IP:PORT")]
    floor: Option<SocketAddr>,
    /// Its SSRC, if signalling has told it.
    #[arg(long, value_parser = parse_ssrc)]
    ssrc: Option<u32>,
    /// The header SSRC of the floor messages to it [default: the server's]
    #[arg(long, value_name = "SSRC", value_parser = parse_ssrc)]
    floor_ssrc: Option<u32>,
    /// The bearers in whose coverage it is.
    #[arg(long, value_name = "ID", value_delimiter = ',')]
    bearers: Option<Vec<String>>,
    /// How well it hears them [default: good]
    #[arg(long, ignore_case = true, value_parser = choice(api::Reception::as_str_name))]
    reception: Option<i32>,
    /// The state of its radio [default: unknown]
    #[arg(long, ignore_case = true, value_parser = choice(api::Radio::as_str_name))]
    radio: Option<i32>,
    /// The SRTCP keys under which it may send: CSKs. It is sent to under the first.
    #[arg(long, value_name = "ID", value_delimiter = ',')]
    keys: Option<Vec<String>>,
}

impl ListenerCommand {
    pub(crate) async fn run(self, session: &ApiSession) -> Result<(), CommandFailure> {
        let report = match self {
            Self::Resource(verb) => return verb.run(session).await,
            Self::Report(report) => report,
        };
        let reception = report.reception.unwrap_or_default();
        let request = api::ReportListeningRequest {
            user: report.user.unwrap_or_default(),
            pool: session.pool(),
            group: report.group.unwrap_or_default(),
            coverage: report.bearers.map(|bearers| api::Coverage { bearers, reception }),
            radio: report.radio.unwrap_or_default(),
            suspending: report.suspending,
            not_suspending: report.not_suspending,
            usage_xml: report.usage_xml.as_deref().map_or(Ok(Vec::new()), read_report)?,
        };
        let answer = session.answer(session.client().report_listening(request)).await?;
        session.report(&answer, |answer| match &answer.groups[..] {
            [] => "reported".into(),
            groups => escaped(&format!("reported for {}", groups.join(", "))),
        })
    }
}

impl CrudResource for api::Listener {
    type Fields = ListenerFields;
    type Filter = ListenerFilter;
    type Page = api::ListListenersResponse;
    const COLUMNS: &[&str] = &["POOL", "GROUP", "USER", "MEDIA", "PATH"];

    fn check_id(id: &str) -> Result<(), CommandFailure> {
        let mend = "a listener's ID is GROUP/USER, such as fire-1/sip:unit-1@example.org";
        if id.contains('/') { Ok(()) } else { Err(CommandFailure::usage(mend)) }
    }

    fn build(
        ResourceIdArgs { pool, id }: ResourceIdArgs,
        fields: ListenerFields,
        mask: &mut UpdateMaskBuilder,
    ) -> Self {
        let (group, user) = group_and_user(&id);
        Self {
            user,
            group,
            pool,
            media: mask.text("media", fields.media),
            floor: mask.text("floor", fields.floor),
            ssrc: mask.optional("ssrc", fields.ssrc),
            floor_ssrc: mask.optional("floor_ssrc", fields.floor_ssrc),
            bearers: mask.plain("bearers", fields.bearers),
            reception: mask.plain("reception", fields.reception),
            radio: mask.plain("radio", fields.radio),
            keys: mask.plain("keys", fields.keys),
            ..Self::default()
        }
    }

    fn row(&self) -> Vec<String> {
        let status = self.status.clone().unwrap_or_default();
        let mut path = values::path(status.path());
        if status.unreachable {
            path += " (unreachable)";
        }
        vec![self.pool.clone(), self.group.clone(), self.user.clone(), status.media, path]
    }

    fn describe(&self, details: &mut DetailLines) {
        details
            .add("user", &self.user)
            .add("group", &self.group)
            .add("pool", &self.pool)
            .add("origin", values::origin(self.origin()))
            .add("media", &self.media)
            .add("floor", &self.floor)
            .add_each("ssrc", self.ssrc.map(|ssrc| format!("{ssrc:#010x}")))
            .add_each("floor_ssrc", self.floor_ssrc.map(|ssrc| format!("{ssrc:#010x}")))
            .add("bearers", self.bearers.join(", "))
            .add("reported_bearers", self.reported_bearers.join(", "))
            .add("reception", word(self.reception().as_str_name(), "RECEPTION_"))
            .add("radio", word(self.radio().as_str_name(), "RADIO_"))
            .add("keys", self.keys.join(", "))
            .add("reported", values::instant(self.report_time));
        if let Some(status) = &self.status {
            let cause = "its next hop does not answer ARP or neighbour discovery";
            let (media, floor) = (&status.media, &status.floor);
            details
                .add("path", values::path(status.path()))
                .add_each("unreachable", status.unreachable.then_some(cause))
                .add_each("media behind NAT", (*media != self.media).then_some(media))
                .add_each("floor behind NAT", (*floor != self.floor).then_some(floor));
        }
    }

    async fn list(
        mut client: ApiClient,
        query: ListQuery,
        filter: &ListenerFilter,
    ) -> RpcResult<Self::Page> {
        let ListQuery { pool, page_size, page_token } = query;
        let group = filter.group.clone().unwrap_or_default();
        let user = filter.user.clone().unwrap_or_default();
        let request = api::ListListenersRequest { page_size, page_token, pool, group, user };
        client.list_listeners(request).await
    }

    async fn get(
        mut client: ApiClient,
        ResourceIdArgs { pool, id }: ResourceIdArgs,
    ) -> RpcResult<Self> {
        let (group, user) = group_and_user(&id);
        client.get_listener(api::GetListenerRequest { user, group, pool }).await
    }

    async fn create(self, mut client: ApiClient) -> RpcResult<Self> {
        client.create_listener(api::CreateListenerRequest { listener: Some(self) }).await
    }

    async fn update(self, mut client: ApiClient, mask: FieldMask) -> RpcResult<Self> {
        let request = api::UpdateListenerRequest { listener: Some(self), update_mask: Some(mask) };
        client.update_listener(request).await
    }

    async fn delete(
        mut client: ApiClient,
        ResourceIdArgs { pool, id }: ResourceIdArgs,
        allow_missing: bool,
    ) -> RpcResult<()> {
        let (group, user) = group_and_user(&id);
        let request = api::DeleteListenerRequest { user, group, pool, allow_missing };
        client.delete_listener(request).await
    }
}

fn read_report(path: &Path) -> Result<Vec<u8>, CommandFailure> {
    /// More than the gateway takes, so that it is the one to say what its limit is.
    const MOST_BYTES: u64 = 1 << 20;
    let (outcome, path) = (values::read_input(path, MOST_BYTES), path.display());
    match outcome {
        // The API would take it for no report at all, and succeed.
        Ok(body) if body.is_empty() => {
            Err(CommandFailure::usage(format!("--usage-xml: {path} is empty")))
        }
        Ok(body) => Ok(body),
        Err(error) => {
            Err(CommandFailure::usage(format!("--usage-xml: cannot read {path}: {error}")))
        }
    }
}

fn group_and_user(id: &str) -> (String, String) {
    let (group, user) = id.split_once('/').unwrap_or((id, ""));
    (group.into(), user.into())
}
