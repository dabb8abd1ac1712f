//! The messages of the base protocol (RFC 6733 5).

use std::net::IpAddr;

use crate::diameter::{Avps, Command, Key, Malformed, Message, ResultCode};
use crate::error::quote;
use crate::{Error, Settings, avp};

/// What a relay agent advertises in place of any application.
const RELAY: u32 = 0xffff_ffff;
/// The Disconnect-Cause that lets a peer expect us back.
const REBOOTING: u32 = 0;

/// The longest name in the DNS.
const MAX_NAME: usize = 255;

/// A host or realm, if it is there and fit to be stored and logged.
pub(crate) fn name(avps: &Avps, key: Key) -> Option<String> {
    let name = avps.get::<String>(key).ok()??;
    let is_plain = name.bytes().all(|byte| byte.is_ascii_graphic());
    (is_plain && (1..=MAX_NAME).contains(&name.len())).then_some(name)
}

/// Whether both names are known, and the same.
pub(crate) fn is_same(one: Option<&str>, other: Option<&str>) -> bool {
    one.zip(other).is_some_and(|(one, other)| one.eq_ignore_ascii_case(other))
}

/// The hosts in an answer's Redirect-Hosts, which are such as `aaa://host:3868;transport=tcp`.
pub(crate) fn redirect_hosts(answer: &Message) -> Vec<String> {
    let uris: Vec<String> = answer.avps.all(avp::REDIRECT_HOST).unwrap_or_default();
    let host = |uri: &String| {
        let rest = uri.split_once("://").map_or(uri.as_str(), |(_, rest)| rest);
        rest.split([':', ';']).next().map(String::from)
    };
    uris.iter().filter_map(host).collect()
}

pub(crate) fn origin(settings: &Settings) -> Avps {
    Avps::default()
        .with(avp::ORIGIN_HOST, &settings.origin_host)
        .with(avp::ORIGIN_REALM, &settings.origin_realm)
}

/// What our CER and our CEA say.
pub(crate) fn capabilities(settings: &Settings, addresses: &[IpAddr]) -> Avps {
    let application = Avps::default()
        .with(avp::VENDOR_ID, avp::THREE_GPP)
        .with(avp::AUTH_APPLICATION_ID, avp::MB2C);
    // Peers look for the application in one form or the other, so both are given.
    origin(settings)
        .with_each(avp::HOST_IP_ADDRESS, addresses)
        .with(avp::VENDOR_ID, 0)
        .with(avp::PRODUCT_NAME, "mbms-gateway")
        .with(avp::SUPPORTED_VENDOR_ID, avp::THREE_GPP)
        .with(avp::AUTH_APPLICATION_ID, avp::MB2C)
        .with(avp::VENDOR_SPECIFIC_APPLICATION_ID, application)
}

/// Checks a CEA, and returns the peer's name.
pub(crate) fn accept(answer: &Message) -> Result<String, Error> {
    if answer.is_request || answer.command != Command::CAPABILITIES {
        return Err(Error::Malformed("it is not a capabilities exchange answer".into()));
    }
    check(answer)?;
    if !carries_mb2c(&answer.avps)? {
        return Err(Error::Malformed("the peer neither speaks MB2-C nor relays".into()));
    }
    Ok(quote(&answer.avps.require::<String>(avp::ORIGIN_HOST)?))
}

/// Whether the sender of a CER or CEA speaks MB2-C or relays.
pub(crate) fn carries_mb2c(avps: &Avps) -> Result<bool, Malformed> {
    Ok(applications(avps)?.iter().any(|&id| id == avp::MB2C || id == RELAY))
}

/// Whether it only relays, and so is no BM-SC.
pub(crate) fn is_relay(avps: &Avps) -> bool {
    applications(avps).is_ok_and(|ids| ids.contains(&RELAY) && !ids.contains(&avp::MB2C))
}

fn applications(avps: &Avps) -> Result<Vec<u32>, Malformed> {
    let specific: Vec<Avps> = avps.all(avp::VENDOR_SPECIFIC_APPLICATION_ID)?;
    let mut applications: Vec<u32> = avps.all(avp::ACCT_APPLICATION_ID)?;
    for avps in specific.iter().chain([avps]) {
        applications.extend(avps.all::<u32>(avp::AUTH_APPLICATION_ID)?);
    }
    Ok(applications)
}

pub(crate) fn watchdog(settings: &Settings) -> Message {
    Message::request(Command::WATCHDOG, origin(settings))
}

pub(crate) fn disconnect(settings: &Settings) -> Message {
    Message::request(Command::DISCONNECT, origin(settings).with(avp::DISCONNECT_CAUSE, REBOOTING))
}

/// Whether the sender of a DPR allows us to reconnect soon (RFC 6733 5.4.3).
pub(crate) fn is_rebooting(request: &Message) -> bool {
    request.avps.get(avp::DISCONNECT_CAUSE) == Ok(Some(REBOOTING))
}

/// Checks an answer's Result-Code.
pub(crate) fn check(answer: &Message) -> Result<(), Error> {
    let ResultCode(code) = answer.result()?;
    let meaning = match code {
        2000..3000 => return Ok(()),
        3001 | 3007 | 5010 => "the peer does not speak MB2-C",
        3002 => "an agent cannot reach the BM-SC; check `realm` and `host`",
        3003 => "the realm is not served; check `realm`",
        3004 => "too busy",
        3005 => "the agents route it in a loop",
        3006 => "redirected to no peer that works; list the target in `peers`",
        3010 => "we are an unknown peer; have the pool's `origin_host` allowed there",
        5001 => "an AVP is not supported",
        5003 => "not authorised",
        5004 => "an AVP's value is not valid",
        5005 => "an AVP is missing",
        5014 => "an AVP's length is not valid",
        5017 => "the peer wants other security; check `tls`",
        0..5000 => "a passing failure",
        5000.. => "a permanent failure",
    };
    let mut message = meaning.to_string();
    if let Ok(Some(Avps(failed))) = answer.avps.get(avp::FAILED_AVP)
        && let Some(failed) = failed.first()
    {
        message += &format!(" (AVP {})", failed.key);
    }
    if let Ok(Some(text)) = answer.avps.get::<String>(avp::ERROR_MESSAGE) {
        message += &format!("; it says {}", quote(&text));
    }
    Err(Error::Failed { code, message })
}
