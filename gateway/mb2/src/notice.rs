//! What a BM-SC says unasked, in a GNR.

use mbms_wire::Tmgi;

use crate::avp::{self, FlowId};
use crate::diameter::{Avp, Avps, Key, Malformed, Message, ResultCode};
use crate::{Settings, answer, request};

const TERMINATED: u32 = 1;
const ACTIVATED: u32 = 1 << 1;
const ACTIVATION_FAILED: u32 = 1 << 3;

/// The values of MBMS-Bearer-Event-Diagnostic-Info.
const DIAGNOSTICS: &[&str] = &[
    "its TMGI has expired",
    "the MBMS-GW did not establish it",
    "a passing fault of the path to the MBMS-GW",
    "a lasting fault of the path to the MBMS-GW",
    "a fault of the MBMS-GW's user plane",
    "a permanent error at the MBMS-GW",
    "a passing error at the MBMS-GW",
];

const KNOWN: &[Key] = &[
    avp::SESSION_ID,
    avp::DRMP,
    avp::AUTH_APPLICATION_ID,
    avp::VENDOR_SPECIFIC_APPLICATION_ID,
    avp::AUTH_SESSION_STATE,
    avp::ORIGIN_HOST,
    avp::ORIGIN_REALM,
    avp::ORIGIN_STATE_ID,
    avp::DESTINATION_HOST,
    avp::DESTINATION_REALM,
    avp::PROXY_INFO,
    avp::ROUTE_RECORD,
    avp::SUPPORTED_FEATURES,
    avp::TMGI_EXPIRY,
    avp::BEARER_EVENT_NOTIFICATION,
    avp::RESTART_COUNTER,
];

/// News of the BM-SC.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Notice {
    /// It can be asked, for the first time or again.
    Reachable,
    /// It cannot be asked, for this reason.
    Unreachable(String),
    /// Its Restart-Counter, when first heard and whenever it differs.
    RestartCounter(u32),
    /// These TMGIs have expired, and their bearers with them.
    Expired(Vec<Tmgi>),
    /// Something has happened to a bearer.
    Bearer {
        /// Its TMGI.
        tmgi: Tmgi,
        /// Its flow.
        flow: FlowId,
        /// What has happened.
        event: BearerEvent,
    },
}

/// What has happened to a bearer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum BearerEvent {
    /// It is up.
    Activated,
    /// It is down, or never came up, for this reason.
    Ended(String),
    /// Why header compression does not work; empty once it does.
    Rohc(String),
    /// The same for forward error correction.
    Fec(String),
}

/// Reads a GNR. The error is the answer that refuses it.
pub(crate) fn read(settings: &Settings, request: &Message) -> Result<Vec<Notice>, Message> {
    let refuse = |result: ResultCode, culprit: Avp| {
        request.answer(result, request::common(settings).with(avp::FAILED_AVP, Avps(vec![culprit])))
    };
    let is_unsupported = |avp: &&Avp| avp.key.mandatory && !KNOWN.contains(&avp.key);
    if let Some(unknown) = request.avps.0.iter().find(is_unsupported) {
        return Err(refuse(ResultCode::AVP_UNSUPPORTED, unknown.clone()));
    }
    notices(&request.avps).map_err(|malformed| {
        let (result, key) = match malformed {
            Malformed::Missing(key) => (ResultCode::MISSING_AVP, key),
            Malformed::Value(key) => (ResultCode::INVALID_AVP_VALUE, key),
            _ => (ResultCode::INVALID_AVP_VALUE, avp::BEARER_EVENT_NOTIFICATION),
        };
        refuse(result, Avp { key, data: Vec::new() })
    })
}

fn notices(avps: &Avps) -> Result<Vec<Notice>, Malformed> {
    let mut notices = Vec::new();
    for expiry in avps.all::<Avps>(avp::TMGI_EXPIRY)? {
        notices.push(Notice::Expired(expiry.all(avp::TMGI)?));
    }
    for bearer in avps.all::<Avps>(avp::BEARER_EVENT_NOTIFICATION)? {
        let (tmgi, flow) = (bearer.require(avp::TMGI)?, bearer.require(avp::FLOW_IDENTIFIER)?);
        let events = events(&bearer)?.into_iter();
        notices.extend(events.map(|event| Notice::Bearer { tmgi, flow, event }));
    }
    Ok(notices)
}

fn events(bearer: &Avps) -> Result<Vec<BearerEvent>, Malformed> {
    let bits: u32 = bearer.require(avp::BEARER_EVENT)?;
    if bits & (TERMINATED | ACTIVATION_FAILED) != 0 {
        let diagnostic = bearer.get::<u32>(avp::BEARER_EVENT_DIAGNOSTIC_INFO)?;
        let reason = diagnostic.and_then(|value| DIAGNOSTICS.get(value as usize).copied());
        let reason = reason.unwrap_or("no reason given");
        return Ok(vec![BearerEvent::Ended(format!("the BM-SC has ended the bearer: {reason}"))]);
    }
    let [rohc, fec] = answer::user_plane_problems(bearer)?;
    let activated = (bits & ACTIVATED != 0).then_some(BearerEvent::Activated);
    let events = [activated, rohc.map(BearerEvent::Rohc), fec.map(BearerEvent::Fec)];
    Ok(events.into_iter().flatten().collect())
}
