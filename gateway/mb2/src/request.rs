//! What we ask of a BM-SC: one action in each GAR, since a failed response need not say whose it is.

use std::net::IpAddr;
use std::time::Duration;

use mbms_wire::Tmgi;

use crate::avp::{self, Cells, FlowId, ServiceAreas, StartStop};
use crate::diameter::{Avps, Command, Message};
use crate::{Settings, base};

const NO_STATE_MAINTAINED: u32 = 1;
pub(crate) const FEATURE_LIST_ID: u32 = 1;

/// The bits of MB2-C's Feature-List that we use.
#[derive(Clone, Copy)]
pub(crate) enum Feature {
    Heartbeat = 1,
    CellList = 1 << 1,
    Fec = 1 << 3,
    Rohc = 1 << 4,
}

/// A bearer, as it is asked for.
#[derive(Clone, Debug, PartialEq)]
pub struct BearerRequest {
    /// At most 256. This or `cells` must have some.
    pub service_areas: Vec<u16>,
    /// At most 4,096.
    pub cells: Vec<[u8; 7]>,
    /// The QoS class.
    pub qci: u8,
    /// The guaranteed bit rate, and the most.
    pub bitrate: u32,
    /// Its priority.
    pub arp: Arp,
    /// Set to have the BM-SC compress headers.
    pub rohc: Option<Rohc>,
    /// Set to have the BM-SC add forward error correction.
    pub fec_sdp: Option<String>,
}

/// An allocation and retention priority.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Arp {
    /// 1, the highest, to 15.
    pub priority: u8,
    /// Whether it may take the resources of a lower priority.
    pub may_preempt: bool,
    /// Whether a higher priority may take its resources.
    pub preemptable: bool,
}

/// Robust header compression.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rohc {
    /// The destination of the packets to be compressed.
    pub multicast: IpAddr,
    /// 1 for RTP, 2 for UDP.
    pub profile: u8,
    /// The highest context ID.
    pub max_cid: Option<u16>,
    /// The time between full headers.
    pub full_header_period: Option<Duration>,
}

/// The GAR for an action, addressed to `node` if that is given. One with no action is a heartbeat.
pub(crate) fn message(
    settings: &Settings,
    session: u64,
    node: Option<&str>,
    action: Avps,
) -> Message {
    let session = format!("{};{};{}", settings.origin_host, session >> 32, session as u32);
    let features = [Feature::Heartbeat, Feature::CellList, Feature::Fec, Feature::Rohc];
    let features = Avps::default()
        .with(avp::VENDOR_ID, avp::THREE_GPP)
        .with(avp::FEATURE_LIST_ID, FEATURE_LIST_ID)
        .with(avp::FEATURE_LIST, features.map(|feature| feature as u32).iter().sum::<u32>());
    let avps = Avps::default()
        .with(avp::SESSION_ID, session)
        .and(common(settings))
        .with(avp::DESTINATION_REALM, &settings.destination_realm)
        .with_each(avp::DESTINATION_HOST, node.or(settings.destination_host.as_deref()))
        .with(avp::SUPPORTED_FEATURES, features);
    Message::request(Command::ACTION, avps.and(action))
}

/// What every MB2-C message of ours has.
pub(crate) fn common(settings: &Settings) -> Avps {
    base::origin(settings)
        .with(avp::AUTH_APPLICATION_ID, avp::MB2C)
        .with(avp::AUTH_SESSION_STATE, NO_STATE_MAINTAINED)
        .with(avp::RESTART_COUNTER, settings.restart_counter)
}

/// Asks for one new TMGI, or for a longer life for one that is held.
pub(crate) fn allocation(held: Option<Tmgi>) -> Avps {
    let request = Avps::default().with(avp::TMGI_NUMBER, u32::from(held.is_none()));
    Avps::default().with(avp::TMGI_ALLOCATION_REQUEST, request.with_each(avp::TMGI, held))
}

/// Asks for no TMGIs. It changes nothing, and a BM-SC that knows no heartbeats still answers it.
pub(crate) fn probe() -> Avps {
    Avps::default().with(avp::TMGI_ALLOCATION_REQUEST, Avps::default().with(avp::TMGI_NUMBER, 0))
}

pub(crate) fn deallocation(tmgi: Tmgi) -> Avps {
    Avps::default().with(avp::TMGI_DEALLOCATION_REQUEST, Avps::default().with(avp::TMGI, tmgi))
}

pub(crate) fn activation(tmgi: Tmgi, bearer: &BearerRequest) -> Avps {
    let max_cid = bearer.rohc.and_then(|rohc| rohc.max_cid);
    let details = area_and_qos(bearer)
        .with_each(avp::FEC_REQUEST, &bearer.fec_sdp)
        .with_each(avp::ROHC_REQUEST, bearer.rohc.map(compression))
        .with_each(avp::ROHC_MAX_CID, max_cid.map(u32::from));
    bearer_request(StartStop::Start, tmgi, None, details)
}

pub(crate) fn modification(tmgi: Tmgi, flow: FlowId, bearer: &BearerRequest) -> Avps {
    bearer_request(StartStop::Update, tmgi, Some(flow), area_and_qos(bearer))
}

pub(crate) fn deactivation(tmgi: Tmgi, flow: FlowId) -> Avps {
    bearer_request(StartStop::Stop, tmgi, Some(flow), Avps::default())
}

fn bearer_request(what: StartStop, tmgi: Tmgi, flow: Option<FlowId>, details: Avps) -> Avps {
    let request = Avps::default()
        .with(avp::START_STOP_INDICATION, what)
        .with(avp::TMGI, tmgi)
        .with_each(avp::FLOW_IDENTIFIER, flow);
    Avps::default().with(avp::BEARER_REQUEST, request.and(details))
}

fn area_and_qos(bearer: &BearerRequest) -> Avps {
    // In both flags 0 means enabled.
    let priority = Avps::default()
        .with(avp::PRIORITY_LEVEL, u32::from(bearer.arp.priority))
        .with(avp::PRE_EMPTION_CAPABILITY, u32::from(!bearer.arp.may_preempt))
        .with(avp::PRE_EMPTION_VULNERABILITY, u32::from(!bearer.arp.preemptable));
    let qos = Avps::default()
        .with(avp::QOS_CLASS_IDENTIFIER, u32::from(bearer.qci))
        .with(avp::MAX_REQUESTED_BANDWIDTH_DL, bearer.bitrate)
        .with(avp::GUARANTEED_BITRATE_DL, bearer.bitrate)
        .with(avp::ALLOCATION_RETENTION_PRIORITY, priority);
    let areas = Some(bearer.service_areas.clone()).filter(|areas| !areas.is_empty());
    let cells = Some(bearer.cells.clone()).filter(|cells| !cells.is_empty());
    Avps::default()
        .with(avp::QOS_INFORMATION, qos)
        .with_each(avp::SERVICE_AREA, areas.map(ServiceAreas))
        .with_each(avp::CELL_LIST, cells.map(Cells))
}

fn compression(rohc: Rohc) -> Avps {
    let period = rohc.full_header_period.map(|period| period.as_secs_f32());
    Avps::default()
        .with(avp::FLOW_DESCRIPTION, format!("permit out 17 from any to {}", rohc.multicast))
        .with_each(avp::ROHC_FULL_HEADER_PERIODICITY, period)
        .with(avp::ROHC_PROFILE, u32::from(rohc.profile))
}
