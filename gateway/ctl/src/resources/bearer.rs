//! The command `bearer`.

use std::net::IpAddr;

use clap::{Args, Subcommand};
use mbms_control_api::v1 as api;
use prost_types::FieldMask;

use super::{
    CrudCommand, CrudResource, ListQuery, NoFilter, ResourceIdArgs, RpcResult, UpdateMaskBuilder,
    egress, radio,
};
use crate::announcement::AnnouncementArgs;
use crate::failure::CommandFailure;
use crate::output::DetailLines;
use crate::session::{ApiClient, ApiSession};
use crate::values::{self, choice, given, parse_bitrate, parse_positive, word};

#[derive(Subcommand)]
pub(crate) enum BearerCommand {
    #[command(flatten)]
    Resource(Box<CrudCommand<api::Bearer>>),
    /// Print the SDP and the XML that announce bearers to handsets.
    Announcement(AnnouncementArgs),
}

#[derive(Args)]
pub(crate) struct BearerFields {
    /// Its name on the air: 12 hexadecimal digits, or 6 without the PLMN. Needed without --bmsc.
    #[arg(long, value_name = "HEX")]
    tmgi: Option<String>,
    /// The multicast address of all its packets. Needed to create.
    #[arg(long, value_name = "IP")]
    multicast: Option<IpAddr>,
    /// The port that carries Maps; subchannels follow it [default: 41000]
    #[arg(long, value_name = "PORT", value_parser = parse_positive)]
    general_port: Option<u32>,
    /// How many groups it takes [default: 20]
    #[arg(long, value_name = "N", value_parser = parse_positive)]
    max_groups: Option<u32>,
    /// How many bursts it carries at once; 0 for signalling alone [default: 4]
    #[arg(long, value_name = "N")]
    max_bursts: Option<u32>,
    /// The cap on its IP packets, such as 260kbps. Needed to create.
    #[arg(long, value_name = "RATE", value_parser = parse_bitrate)]
    bitrate: Option<u32>,
    /// The part of the bit rate that is kept for signalling [default: a fifth]
    #[arg(long, value_name = "RATE", value_parser = parse_bitrate)]
    signalling_bitrate: Option<u32>,
    /// Another bearer, which carries this one's Maps.
    #[arg(long, value_name = "ID")]
    signalling_bearer: Option<String>,
    /// The signalling bearer also carries a copy of the floor messages.
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true)]
    #[arg(default_missing_value = "true")]
    signalling_copy: Option<bool>,
    /// Each subchannel has one port, for voice and floor messages alike.
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true)]
    #[arg(default_missing_value = "true")]
    mux: Option<bool>,
    /// Page idle handsets when voice moves to unicast; never in the mccp dialect [default: true]
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true)]
    #[arg(default_missing_value = "true")]
    paging: Option<bool>,
    /// The edition of Map and Unmap that its handsets read [default: mcmc]
    #[arg(long, ignore_case = true, value_parser = choice(api::Dialect::as_str_name))]
    dialect: Option<i32>,
    /// The SRTCP key of its Maps and Unmaps, the MSCCK: the field `key` [default: plain]
    #[arg(long, value_name = "ID")]
    map_key: Option<String>,
    #[command(flatten)]
    radio: radio::RadioFields,
    #[command(flatten)]
    egress: egress::EgressFields,
}

impl BearerCommand {
    pub(crate) async fn run(self, session: &ApiSession) -> Result<(), CommandFailure> {
        match self {
            Self::Resource(verb) => verb.run(session).await,
            Self::Announcement(announce) => announce.run(session).await,
        }
    }
}

impl CrudResource for api::Bearer {
    type Fields = BearerFields;
    type Filter = NoFilter;
    type Page = api::ListBearersResponse;
    const COLUMNS: &[&str] =
        &["POOL", "ID", "TMGI", "STATE", "GROUPS", "SLOTS", "WAITING", "BITRATE"];

    fn build(
        ResourceIdArgs { pool, id }: ResourceIdArgs,
        fields: BearerFields,
        mask: &mut UpdateMaskBuilder,
    ) -> Self {
        Self {
            id,
            pool,
            tmgi: mask.plain("tmgi", fields.tmgi),
            multicast: mask.text("multicast", fields.multicast),
            general_port: mask.plain("general_port", fields.general_port),
            max_groups: mask.plain("max_groups", fields.max_groups),
            max_bursts: mask.optional("max_bursts", fields.max_bursts),
            bitrate: mask.plain("bitrate", fields.bitrate),
            signalling_bitrate: mask.plain("signalling_bitrate", fields.signalling_bitrate),
            signalling_bearer: mask.plain("signalling_bearer", fields.signalling_bearer),
            signalling_copy: mask.optional("signalling_copy", fields.signalling_copy),
            mux: mask.plain("mux", fields.mux),
            paging: mask.optional("paging", fields.paging),
            dialect: mask.plain("dialect", fields.dialect),
            key: mask.plain("key", fields.map_key),
            egress: Some(fields.egress.build(mask)),
            ..fields.radio.build(mask)
        }
    }

    fn row(&self) -> Vec<String> {
        let status = self.status.clone().unwrap_or_default();
        vec![
            self.pool.clone(),
            self.id.clone(),
            status.tmgi.clone(),
            state(&status),
            format!("{}/{}", status.groups, self.max_groups),
            format!("{}/{}", status.on_air.len(), self.max_bursts()),
            status.waiting.len().to_string(),
            values::bitrate(self.bitrate),
        ]
    }

    fn remark(&self) -> Option<String> {
        let problem = &self.status.as_ref()?.problem;
        (!problem.is_empty()).then(|| format!("{}/{}: {problem}", self.pool, self.id))
    }

    fn describe(&self, details: &mut DetailLines) {
        details
            .add("id", &self.id)
            .add("pool", &self.pool)
            .add("origin", values::origin(self.origin()))
            .add("tmgi", &self.tmgi)
            .add("multicast", &self.multicast)
            .add("general_port", self.general_port)
            .add("max_groups", self.max_groups)
            .add_each("max_bursts", self.max_bursts)
            .add("bitrate", values::bitrate(self.bitrate))
            .add_each("signalling_bitrate", given(self.signalling_bitrate).map(values::bitrate))
            .add("signalling_bearer", &self.signalling_bearer)
            .add_each("signalling_copy", self.signalling_copy)
            .add_each("mux", self.mux.then_some(true))
            .add_each("paging", self.paging)
            .add("key", &self.key)
            .add("dialect", word(self.dialect().as_str_name(), "DIALECT_"));
        radio::describe(self, details);
        if let Some(egress) = &self.egress {
            egress::describe(egress, details);
        }
        if let Some(status) = &self.status {
            details
                .add("state", state(status))
                .add("problem", &status.problem)
                .add_each("tmgi in use", Some(&status.tmgi).filter(|tmgi| **tmgi != self.tmgi))
                .add("destination", &status.destination)
                .add("groups", status.groups)
                .add_each("on air", status.on_air.iter().map(values::burst))
                .add_each("waiting", status.waiting.iter().map(values::burst));
        }
    }

    async fn list(mut client: ApiClient, query: ListQuery, _: &NoFilter) -> RpcResult<Self::Page> {
        let ListQuery { pool, page_size, page_token } = query;
        client.list_bearers(api::ListBearersRequest { pool, page_size, page_token }).await
    }

    async fn get(
        mut client: ApiClient,
        ResourceIdArgs { pool, id }: ResourceIdArgs,
    ) -> RpcResult<Self> {
        client.get_bearer(api::GetBearerRequest { id, pool }).await
    }

    async fn create(self, mut client: ApiClient) -> RpcResult<Self> {
        client.create_bearer(api::CreateBearerRequest { bearer: Some(self) }).await
    }

    async fn update(self, mut client: ApiClient, mask: FieldMask) -> RpcResult<Self> {
        let request = api::UpdateBearerRequest { bearer: Some(self), update_mask: Some(mask) };
        client.update_bearer(request).await
    }

    async fn delete(
        mut client: ApiClient,
        ResourceIdArgs { pool, id }: ResourceIdArgs,
        allow_missing: bool,
    ) -> RpcResult<()> {
        client.delete_bearer(api::DeleteBearerRequest { id, pool, allow_missing }).await
    }
}

fn state(status: &api::BearerStatus) -> String {
    word(status.state().as_str_name(), "BEARER_STATE_")
}
