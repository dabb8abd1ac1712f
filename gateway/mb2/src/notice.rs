//! What a BM-SC says unasked, in a GNR.

use mbms_wire::Tmgi;

use crate::avp::{self, FlowId};
use crate::diameter::{Avp, Avps, Decode, Key, Malformed, Message, ResultCode};
use crate::{Settings, answer, base, request};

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

/// The most data of an offending AVP that is sent back, so that the answer can be read.
const MAX_ECHO: usize = 16_384;

/// The AVPs of a GNR that are 32-bit numbers.
const NUMBERS: &[Key] = &[
    avp::DRMP,
    avp::AUTH_APPLICATION_ID,
    avp::AUTH_SESSION_STATE,
    avp::ORIGIN_STATE_ID,
    avp::RESTART_COUNTER,
    avp::BEARER_EVENT,
    avp::BEARER_EVENT_DIAGNOSTIC_INFO,
    avp::ROHC_RESULT,
    avp::FEC_RESULT,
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
    let avps = &request.avps;
    let is_other = |key, ours: &str| {
        has(avps, key).then(|| !base::is_same(base::name(avps, key).as_deref(), Some(ours)))
    };
    // The realm counts only if no host is named (RFC 6733 6.1.4).
    let host = is_other(avp::DESTINATION_HOST, &settings.origin_host);
    let astray = match (host, is_other(avp::DESTINATION_REALM, &settings.origin_realm)) {
        (Some(true), _) => Some(ResultCode::UNABLE_TO_DELIVER),
        (None, Some(true)) => Some(ResultCode::REALM_NOT_SERVED),
        _ => None,
    };
    if let Some(result) = astray {
        return Err(request.answer(result, base::origin(settings)));
    }
    let refuse = |(result, mut culprit): (ResultCode, Avp)| {
        culprit.data.truncate(MAX_ECHO);
        request.answer(result, request::common(settings).with(avp::FAILED_AVP, Avps(vec![culprit])))
    };
    check(avps, KNOWN).map_err(refuse)?;
    // A heartbeat has its counter, and an optional AVP may be news of a later release.
    let news = [avp::TMGI_EXPIRY, avp::BEARER_EVENT_NOTIFICATION, avp::RESTART_COUNTER];
    if avps.0.iter().all(|avp| KNOWN.contains(&avp.key) && !news.contains(&avp.key)) {
        return Err(refuse((ResultCode::MISSING_AVP, example(avp::BEARER_EVENT_NOTIFICATION))));
    }
    notices(avps).map_err(|malformed| match malformed {
        Malformed::Missing(key) => refuse((ResultCode::MISSING_AVP, example(key))),
        _ => request.answer(ResultCode::UNABLE_TO_COMPLY, request::common(settings)),
    })
}

/// An AVP of the least length that its type allows, filled with zeros (RFC 6733 7.5).
pub(crate) fn example(key: Key) -> Avp {
    let length = match key {
        _ if key == avp::TMGI => 6,
        _ if key == avp::FLOW_IDENTIFIER => 2,
        _ if NUMBERS.contains(&key) => 4,
        _ => 0,
    };
    Avp { key, data: vec![0; length] }
}

fn has(avps: &Avps, key: Key) -> bool {
    avps.0.iter().any(|avp| avp.key == key)
}

/// What a grouped AVP may hold. No group holds itself, which bounds the depth of [`check`].
fn members(group: Key) -> Option<&'static [Key]> {
    const GROUPS: &[(Key, &[Key])] = &[
        (avp::TMGI_EXPIRY, &[avp::TMGI]),
        (
            avp::BEARER_EVENT_NOTIFICATION,
            &[
                avp::TMGI,
                avp::FLOW_IDENTIFIER,
                avp::BEARER_EVENT,
                avp::BEARER_EVENT_DIAGNOSTIC_INFO,
                avp::USERPLANE_PROTOCOL_RESULT,
            ],
        ),
        (
            avp::USERPLANE_PROTOCOL_RESULT,
            &[avp::FLOW_DESCRIPTION, avp::ROHC_RESULT, avp::FEC_RESULT],
        ),
        (avp::SUPPORTED_FEATURES, &[avp::VENDOR_ID, avp::FEATURE_LIST_ID, avp::FEATURE_LIST]),
        (
            avp::VENDOR_SPECIFIC_APPLICATION_ID,
            &[avp::VENDOR_ID, avp::AUTH_APPLICATION_ID, avp::ACCT_APPLICATION_ID],
        ),
    ];
    GROUPS.iter().find(|(key, _)| *key == group).map(|&(_, members)| members)
}

/// Finds the first AVP, at any depth, for which a request must be refused.
fn check(avps: &Avps, known: &[Key]) -> Result<(), (ResultCode, Avp)> {
    for found in &avps.0 {
        let (key, data) = (found.key, found.data.as_slice());
        let fault = |result| Err((result, found.clone()));
        if !known.contains(&key) {
            if key.mandatory {
                return fault(ResultCode::AVP_UNSUPPORTED);
            }
        } else if let Some(members) = members(key) {
            match Avps::salvage(data) {
                (inner, None) => check(&inner, members)?,
                (_, Some(misfit)) => return Err((ResultCode::INVALID_AVP_LENGTH, example(misfit))),
            }
        } else if NUMBERS.contains(&key) && data.len() != 4 {
            return Err((ResultCode::INVALID_AVP_LENGTH, example(key)));
        } else if !is_valid(found) {
            return fault(ResultCode::INVALID_AVP_VALUE);
        }
    }
    Ok(())
}

fn is_valid(found: &Avp) -> bool {
    match found.key {
        key if key == avp::TMGI => Tmgi::decode(&found.data).is_some(),
        key if key == avp::FLOW_IDENTIFIER => FlowId::decode(&found.data).is_some(),
        key if key == avp::BEARER_EVENT => u32::decode(&found.data) != Some(0),
        key if key == avp::ORIGIN_HOST || key == avp::ORIGIN_REALM => {
            base::name(&Avps(vec![found.clone()]), key).is_some()
        }
        _ => true,
    }
}

fn notices(avps: &Avps) -> Result<Vec<Notice>, Malformed> {
    let mut notices = Vec::new();
    for expiry in avps.all::<Avps>(avp::TMGI_EXPIRY)? {
        expiry.require::<Tmgi>(avp::TMGI)?;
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
