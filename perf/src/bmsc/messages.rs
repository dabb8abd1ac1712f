//! The parts of the emulator's messages that do not depend on what it holds.

use std::net::IpAddr;

use mbms_mb2::avp;
use mbms_mb2::diameter::{Avp, Avps, Command, Key, Malformed, Message, ResultCode};

use super::actions::names;
use super::{Lease, Tmgi};

pub(super) const REALM_NOT_SERVED: ResultCode = ResultCode(3003);
pub(super) const NO_COMMON_APPLICATION: ResultCode = ResultCode(5010);

const REDIRECT_HOST: Key = Key { code: 292, vendor: 0, mandatory: true };
const MAX_NAME: usize = 255;
const RELAY: u32 = 0xffff_ffff;
const NO_STATE_MAINTAINED: u32 = 1;
/// The heartbeat and the cell list.
const FEATURES: u32 = 0b11;
const TERMINATED: u32 = 1;

/// Values of MBMS-Bearer-Event-Diagnostic-Info.
const TMGI_EXPIRED: u32 = 0;
pub(super) const PERMANENT_ERROR: u32 = 5;

/// Who the emulator is.
#[derive(Clone, Default)]
pub(super) struct BmscIdentity {
    pub(super) host: String,
    pub(super) realm: String,
    pub(super) restart_counter: u32,
}

impl BmscIdentity {
    pub(super) fn origin(&self) -> Avps {
        Avps::default().with(avp::ORIGIN_HOST, &self.host).with(avp::ORIGIN_REALM, &self.realm)
    }

    pub(super) fn capabilities(&self, address: IpAddr) -> Avps {
        let application = Avps::default()
            .with(avp::VENDOR_ID, avp::THREE_GPP)
            .with(avp::AUTH_APPLICATION_ID, avp::MB2C);
        self.origin()
            .with(avp::HOST_IP_ADDRESS, address)
            .with(avp::VENDOR_ID, 0)
            .with(avp::PRODUCT_NAME, "mbms-perf")
            .with(avp::SUPPORTED_VENDOR_ID, avp::THREE_GPP)
            .with(avp::VENDOR_SPECIFIC_APPLICATION_ID, application)
    }

    pub(super) fn action_answer(&self, request: &Message, responses: Avps) -> Message {
        let features = Avps::default()
            .with(avp::VENDOR_ID, avp::THREE_GPP)
            .with(avp::FEATURE_LIST_ID, 1)
            .with(avp::FEATURE_LIST, FEATURES);
        let avps = self.common().with(avp::SUPPORTED_FEATURES, features).and(responses);
        request.answer(ResultCode::SUCCESS, avps)
    }

    pub(super) fn complaint(&self, request: &Message, malformed: Malformed) -> Message {
        let (result, key) = match malformed {
            Malformed::Missing(key) => (ResultCode::MISSING_AVP, Some(key)),
            Malformed::Value(key) => (ResultCode::INVALID_AVP_VALUE, Some(key)),
            _ => (ResultCode::INVALID_AVP_VALUE, None),
        };
        let culprit = key.map(|key| Avps(vec![Avp { key, data: Vec::new() }]));
        request.answer(result, self.common().with_each(avp::FAILED_AVP, culprit))
    }

    /// A protocol error has the generic layout (RFC 6733 7.2), and a Redirect-Host is a URI.
    pub(super) fn rejection(
        &self,
        request: &Message,
        result: ResultCode,
        host: Option<&str>,
    ) -> Message {
        let avps = if result.is_protocol_error() { self.origin() } else { self.common() };
        let uri = host.map(|it| if it.contains("://") { it.into() } else { format!("aaa://{it}") });
        request.answer(result, avps.with_each(REDIRECT_HOST, uri))
    }

    /// A CER.
    pub(super) fn greeting(&self, number: u32, address: IpAddr) -> Message {
        self.numbered(number, Message::request(Command::CAPABILITIES, self.capabilities(address)))
    }

    /// A GNR. No two of one run have the same `number`.
    pub(super) fn notification(&self, number: u32, host: &str, realm: &str, news: Avps) -> Message {
        let avps = Avps::default()
            .with(avp::SESSION_ID, format!("{};{};{number}", self.host, self.restart_counter))
            .and(self.common())
            .with(avp::DESTINATION_HOST, host)
            .with(avp::DESTINATION_REALM, realm);
        self.numbered(number, Message::request(Command::NOTIFICATION, avps.and(news)))
    }

    fn numbered(&self, number: u32, request: Message) -> Message {
        Message { hop_by_hop: number, end_to_end: self.restart_counter << 20 ^ number, ..request }
    }

    /// A DWR whose first AVP is longer than the message.
    pub(super) fn garbage(&self) -> Vec<u8> {
        let mut bytes = Message::request(Command::WATCHDOG, self.origin()).to_bytes();
        bytes[25..28].fill(0xff);
        bytes
    }

    fn common(&self) -> Avps {
        self.origin()
            .with(avp::AUTH_APPLICATION_ID, avp::MB2C)
            .with(avp::AUTH_SESSION_STATE, NO_STATE_MAINTAINED)
            .with(avp::RESTART_COUNTER, self.restart_counter)
    }
}

/// Names are kept and printed, so they must be short and printable.
pub(super) fn is_fit_name(name: &str) -> bool {
    (1..=MAX_NAME).contains(&name.len()) && name.bytes().all(|it| it.is_ascii_graphic())
}

/// Whether a CER offers MB2-C, or to relay.
pub(super) fn offers_mb2c(request: &Avps) -> bool {
    let specific: Vec<Avps> = request.all(avp::VENDOR_SPECIFIC_APPLICATION_ID).unwrap_or_default();
    let lists = specific.iter().chain([request]);
    let mut offered =
        lists.flat_map(|avps| avps.all::<u32>(avp::AUTH_APPLICATION_ID).unwrap_or_default());
    offered.any(|application| [avp::MB2C, RELAY].contains(&application))
}

/// The news that a TMGI has expired, and its bearers with it.
pub(super) fn expiry(tmgi: Tmgi, lease: &Lease) -> Avps {
    let expiry = Avps::default().with(avp::TMGI_EXPIRY, Avps::default().with(avp::TMGI, tmgi));
    expiry.and(ends(tmgi, lease, TMGI_EXPIRED))
}

/// The news that the network has ended a TMGI's bearers.
pub(super) fn termination(tmgi: Tmgi, lease: &Lease) -> Avps {
    ends(tmgi, lease, PERMANENT_ERROR)
}

fn ends(tmgi: Tmgi, lease: &Lease, cause: u32) -> Avps {
    let ends = lease.bearers.keys().map(|&flow| end(tmgi, flow, cause));
    Avps::default().with_each(avp::BEARER_EVENT_NOTIFICATION, ends)
}

/// What an MBMS-Bearer-Event-Notification holds to tell of a bearer's end.
pub(super) fn end(tmgi: Tmgi, flow: u16, cause: u32) -> Avps {
    names(tmgi, flow)
        .with(avp::BEARER_EVENT, TERMINATED)
        .with(avp::BEARER_EVENT_DIAGNOSTIC_INFO, cause)
}
