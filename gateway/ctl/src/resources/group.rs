//! The command `group`.

use std::net::SocketAddr;

use clap::{Args, Subcommand};
use mbms_control_api::v1 as api;
use prost_types::{Duration, FieldMask};

use super::unicast::{self, UnicastFields};
use super::{CrudCommand, CrudResource, ListQuery, ResourceIdArgs, RpcResult, UpdateMaskBuilder};
use crate::failure::CommandFailure;
use crate::output::DetailLines;
use crate::session::{ApiClient, ApiSession};
use crate::values::{self, choice, parse_positive, parse_ssrc, parse_time};
use crate::{calls, explain};

#[derive(Subcommand)]
pub(crate) enum GroupCommand {
    #[command(flatten)]
    Resource(Box<CrudCommand<api::Group>>),
    /// Tell whether a group can be heard, and if not, why.
    Explain {
        /// The group's ID.
        id: String,
    },
    #[command(flatten)]
    Call(calls::CallCommand),
}

#[derive(Args)]
pub(crate) struct GroupFilter {
    /// Only the groups on this bearer.
    #[arg(long, value_name = "ID")]
    bearer: Option<String>,
}

#[derive(Args)]
pub(crate) struct GroupFields {
    /// Its MCPTT group ID, by which handsets know it. Needed to create.
    #[arg(long)]
    uri: Option<String>,
    /// All the bearers that carry it, such as north,south.
    #[arg(long, value_name = "ID", value_delimiter = ',')]
    bearers: Option<Vec<String>>,
    /// Its rank among calls of one class; higher wins [default: 0]
    #[arg(long, value_name = "N")]
    priority: Option<u32>,
    /// All who may send to it, with commas between: the key `server`. Needed to create.
    #[arg(long, value_name = "IP[:PORT]", value_delimiter = ',')]
    sender: Option<Vec<String>>,
    /// Where it receives; it has the next port too [default: one of the pool's]
    #[arg(long, value_parser = parse_positive)]
    port: Option<u32>,
    /// It has its port alone, without the next.
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true)]
    #[arg(default_missing_value = "true")]
    mux: Option<bool>,
    /// Whose Message Sequence Numbers go out [default: server]
    #[arg(long, ignore_case = true, value_parser = choice(api::Numbering::as_str_name))]
    numbering: Option<i32>,
    /// The most packets a second from its servers, of voice and of RTCP each [default: 2000]
    #[arg(long, value_name = "N", value_parser = parse_positive)]
    max_packet_rate: Option<u32>,
    /// The header SSRC that its servers expect in Floor Acks [default: the gateway's]
    #[arg(long, value_name = "SSRC", value_parser = parse_ssrc)]
    server_ssrc: Option<u32>,
    /// The SRTCP keys under which its servers may send: SPKs. They are answered under the first.
    #[arg(long, value_name = "ID", value_delimiter = ',')]
    server_keys: Option<Vec<String>>,
    /// The SRTCP key of its floor messages on bearers: the MuSiK.
    #[arg(long, value_name = "ID")]
    bearer_key: Option<String>,
    /// With --bearer-key: its servers send plain floor messages.
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true)]
    #[arg(default_missing_value = "true")]
    plain_server: Option<bool>,
    #[command(flatten)]
    unicast: UnicastFields,
    #[command(flatten)]
    timers: TimerFields,
}

#[derive(Args)]
#[command(next_help_heading = "Timers, such as 500ms (each defaults to the gateway's)")]
struct TimerFields {
    /// Between repeats of Floor Taken; with `off` it is repeated only twice.
    #[arg(long, value_name = "TIME", value_parser = parse_replay)]
    replay_taken: Option<ReplayTimer>,
    /// Between repeats of Floor Idle.
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    replay_idle: Option<Duration>,
    /// Between Maps (T16).
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    map: Option<Duration>,
    /// Between Unmaps (T17).
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    unmap: Option<Duration>,
    /// How often the first Unmap is repeated (C17).
    #[arg(long, value_name = "N")]
    unmap_repeats: Option<u32>,
    /// The silence that ends a conversation (T15).
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    conversation: Option<Duration>,
    /// The time without voice that ends a burst.
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    burst: Option<Duration>,
    /// How long unicast goes on after a move to a bearer.
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    overlap: Option<Duration>,
}

#[derive(Clone, Copy)]
enum ReplayTimer {
    Every(Duration),
    Off,
}

impl GroupCommand {
    pub(crate) async fn run(self, session: &ApiSession) -> Result<(), CommandFailure> {
        match self {
            Self::Resource(verb) => verb.run(session).await,
            Self::Explain { id } => explain::show(session, id).await,
            Self::Call(command) => command.run(session).await,
        }
    }
}

impl CrudResource for api::Group {
    type Fields = GroupFields;
    type Filter = GroupFilter;
    type Page = api::ListGroupsResponse;
    const COLUMNS: &[&str] = &["POOL", "ID", "RECEIVES AT", "PRIORITY", "STATE", "BEARERS"];

    fn build(
        ResourceIdArgs { pool, id }: ResourceIdArgs,
        fields: GroupFields,
        mask: &mut UpdateMaskBuilder,
    ) -> Self {
        Self {
            id,
            pool,
            uri: mask.plain("uri", fields.uri),
            bearers: mask.plain("bearers", fields.bearers),
            priority: mask.plain("priority", fields.priority),
            server: mask.plain("server", fields.sender),
            port: mask.plain("port", fields.port),
            mux: mask.plain("mux", fields.mux),
            numbering: mask.plain("numbering", fields.numbering),
            max_packet_rate: mask.plain("max_packet_rate", fields.max_packet_rate),
            server_ssrc: mask.optional("server_ssrc", fields.server_ssrc),
            server_keys: mask.plain("server_keys", fields.server_keys),
            bearer_key: mask.plain("bearer_key", fields.bearer_key),
            plain_server: mask.plain("plain_server", fields.plain_server),
            timers: fields.timers.build(mask).map(Box::new),
            ..fields.unicast.build(mask)
        }
    }

    fn row(&self) -> Vec<String> {
        let socket =
            || Some(SocketAddr::new(self.address.parse().ok()?, self.port.try_into().ok()?));
        vec![
            self.pool.clone(),
            self.id.clone(),
            socket().map(|socket| socket.to_string()).unwrap_or_default(),
            self.priority.to_string(),
            self.status.as_deref().map_or("", state).into(),
            self.bearers.join(", "),
        ]
    }

    fn describe(&self, details: &mut DetailLines) {
        details
            .add("id", &self.id)
            .add("pool", &self.pool)
            .add("origin", values::origin(self.origin()))
            .add("uri", &self.uri)
            .add("bearers", self.bearers.join(", "))
            .add("priority", self.priority)
            .add("server", self.server.join(", "))
            .add("address", &self.address)
            .add("port", self.port)
            .add("mux", self.mux)
            .add_each("max_packet_rate", values::given(self.max_packet_rate))
            .add_each("server_ssrc", self.server_ssrc.map(|ssrc| format!("{ssrc:#010x}")))
            .add("server_keys", self.server_keys.join(", "))
            .add("bearer_key", &self.bearer_key)
            .add_each("plain_server", self.plain_server.then_some(true))
            .add("numbering", values::word(self.numbering().as_str_name(), "NUMBERING_"));
        unicast::describe(self, details);
        if let Some(timers) = &self.timers {
            details
                .add_each("timers.replay_taken", timers.replay_taken.map(values::time))
                .add_each("timers.replay_taken", timers.replay_taken_off().then_some("off"))
                .add_each("timers.replay_idle", timers.replay_idle.map(values::time))
                .add_each("timers.map", timers.map.map(values::time))
                .add_each("timers.unmap", timers.unmap.map(values::time))
                .add_each("timers.unmap_repeats", timers.unmap_repeats)
                .add_each("timers.conversation", timers.conversation.map(values::time))
                .add_each("timers.burst", timers.burst.map(values::time))
                .add_each("timers.overlap", timers.overlap.map(values::time));
        }
        details.add_each("subchannels", self.subchannels.iter().map(subchannel));
        if let Some(status) = &self.status {
            details
                .add("state", state(status))
                .add("listeners", status.listeners)
                .add_each("bursts", status.bursts.iter().map(values::burst))
                .add_each("sequence_number", status.sequence_number);
            if let Some(call_state) = &status.call_state {
                calls::describe(call_state, details);
            }
        }
    }

    async fn list(
        mut client: ApiClient,
        query: ListQuery,
        filter: &GroupFilter,
    ) -> RpcResult<Self::Page> {
        let ListQuery { pool, page_size, page_token } = query;
        let bearer = filter.bearer.clone().unwrap_or_default();
        client.list_groups(api::ListGroupsRequest { pool, page_size, page_token, bearer }).await
    }

    async fn get(
        mut client: ApiClient,
        ResourceIdArgs { pool, id }: ResourceIdArgs,
    ) -> RpcResult<Self> {
        client.get_group(api::GetGroupRequest { id, pool }).await
    }

    async fn create(self, mut client: ApiClient) -> RpcResult<Self> {
        client.create_group(api::CreateGroupRequest { group: Some(self) }).await
    }

    async fn update(self, mut client: ApiClient, mask: FieldMask) -> RpcResult<Self> {
        let request = api::UpdateGroupRequest { group: Some(self), update_mask: Some(mask) };
        client.update_group(request).await
    }

    async fn delete(
        mut client: ApiClient,
        ResourceIdArgs { pool, id }: ResourceIdArgs,
        allow_missing: bool,
    ) -> RpcResult<()> {
        client.delete_group(api::DeleteGroupRequest { id, pool, allow_missing }).await
    }
}

impl TimerFields {
    fn build(self, mask: &mut UpdateMaskBuilder) -> Option<api::Timers> {
        let (period, off) = match self.replay_taken {
            Some(ReplayTimer::Every(period)) => (Some(period), None),
            Some(ReplayTimer::Off) => (None, Some(true)),
            None => (None, None),
        };
        mask.message(|mask| api::Timers {
            replay_taken: mask.optional("timers.replay_taken", period),
            replay_taken_off: mask.optional("timers.replay_taken_off", off),
            replay_idle: mask.optional("timers.replay_idle", self.replay_idle),
            map: mask.optional("timers.map", self.map),
            unmap: mask.optional("timers.unmap", self.unmap),
            unmap_repeats: mask.optional("timers.unmap_repeats", self.unmap_repeats),
            conversation: mask.optional("timers.conversation", self.conversation),
            burst: mask.optional("timers.burst", self.burst),
            overlap: mask.optional("timers.overlap", self.overlap),
        })
    }
}

fn parse_replay(text: &str) -> Result<ReplayTimer, &'static str> {
    if text.eq_ignore_ascii_case("off") {
        return Ok(ReplayTimer::Off);
    }
    let period =
        parse_time(text).map_err(|_| "give a time with its unit, such as 500ms, or off")?;
    Ok(ReplayTimer::Every(period))
}

fn state(status: &api::GroupStatus) -> &'static str {
    match (status.bursts.is_empty(), status.in_conversation) {
        (false, _) => "talking",
        (true, true) => "in call",
        (true, false) => "quiet",
    }
}

fn subchannel(subchannel: &api::Subchannel) -> String {
    let api::Subchannel { bearer, number, media_port, floor_port, voice } = subchannel;
    let media = if *voice { format!("voice on {media_port}") } else { "no voice".into() };
    format!("{number} on {bearer}: {media}, floor on {floor_port}")
}
