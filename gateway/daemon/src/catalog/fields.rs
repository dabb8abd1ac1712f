//! Checks for the kinds of field that resources share.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::ops::RangeInclusive;
use std::time::Duration;

use crate::violation::{Violation, quoted};
use mbms_control_api::v1 as api;
use mbms_engine::{Peer, Timers};
use mbms_wire::Tmgi;

/// A text is kept as it was given, so spaces or zeros must not pad it without end.
const MAX_ADDRESS_BYTES: usize = 80;
const TIMER: RangeInclusive<Duration> = Duration::from_millis(10)..=Duration::from_secs(86_400);

pub(crate) fn id(field: &str, text: &str) -> Result<(), Violation> {
    let allowed = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
    if (1..=63).contains(&text.len()) && text.chars().all(allowed) {
        return Ok(());
    }
    let mend = "1 to 63 letters, digits, '-', '_' and '.', such as \"fire-1\"";
    Err(unfit(field, text, "an ID", mend))
}

pub(crate) fn number<T: TryFrom<u32>>(
    field: &str,
    value: u32,
    range: RangeInclusive<u32>,
) -> Result<T, Violation> {
    T::try_from(value).ok().filter(|_| range.contains(&value)).ok_or_else(|| {
        let (low, high) = range.into_inner();
        Violation::invalid(field, format!("{value} is out of range; use {low} to {high}"))
    })
}

/// Gives a field that is left at zero its default.
pub(crate) fn or_default(value: &mut u32, default: u32) -> u32 {
    if *value == 0 {
        *value = default;
    }
    *value
}

pub(super) fn address(field: &str, text: &str, example: &str) -> Result<IpAddr, Violation> {
    let trimmed = trimmed(text);
    let bare = trimmed.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(trimmed);
    let mend = || format!("one with no host name or port, such as \"{example}\"");
    let address: IpAddr = bare.parse().map_err(|_| unfit(field, text, "an IP address", &mend()))?;
    Ok(address.to_canonical())
}

pub(crate) fn host(field: &str, text: &str) -> Result<IpAddr, Violation> {
    one_host(field, address(field, text, "127.0.0.1")?)
}

pub(crate) fn endpoint(field: &str, text: &str) -> Result<SocketAddr, Violation> {
    let endpoint = any_endpoint(field, text)?;
    one_host(field, endpoint.ip()).map(|_| endpoint)
}

/// One host's endpoint, or a multicast group's.
pub(super) fn any_endpoint(field: &str, text: &str) -> Result<SocketAddr, Violation> {
    let mend = "the form \"127.0.0.1:9470\" or \"[::1]:9470\"";
    let endpoint = trimmed(text).parse::<SocketAddr>().ok().filter(|endpoint| endpoint.port() != 0);
    let endpoint = endpoint.ok_or_else(|| unfit(field, text, "an IP address and port", mend))?;
    let address = endpoint.ip().to_canonical();
    let address = if address.is_multicast() { address } else { one_host(field, address)? };
    Ok(SocketAddr::new(address, endpoint.port()))
}

pub(super) fn peer(field: &str, text: &str) -> Result<Peer, Violation> {
    if text.trim().parse::<SocketAddr>().is_ok() {
        let endpoint = endpoint(field, text)?;
        return Ok(Peer { address: endpoint.ip(), port: Some(endpoint.port()) });
    }
    let mend = "the form \"127.0.0.1\", \"127.0.0.1:5004\" or \"[::1]:5004\"";
    let address =
        address(field, text, "").map_err(|_| unfit(field, text, "an IP address", mend))?;
    Ok(Peer { address: one_host(field, address)?, port: None })
}

pub(super) fn same_family(
    field: &str,
    address: IpAddr,
    (other_name, other): (&str, IpAddr),
) -> Result<IpAddr, Violation> {
    if address.is_ipv4() == other.is_ipv4() {
        return Ok(address);
    }
    let family = if other.is_ipv4() { "IPv4" } else { "IPv6" };
    let problem = format!("{address} must be {family}, as {other_name} {other} is");
    Err(Violation::invalid(field, problem))
}

/// `defaults`, changed by each timer that is set.
pub(crate) fn timers(set: &api::Timers, defaults: Timers) -> Result<Timers, Violation> {
    let timer = |name: &str, set: Option<prost_types::Duration>, default: Duration| {
        let Some(set) = set else { return Ok(default) };
        Duration::try_from(set).ok().filter(|span| TIMER.contains(span)).ok_or_else(|| {
            Violation::invalid(&format!("timers.{name}"), "out of range; use 10ms to 24h")
        })
    };
    let unmap_repeats = set.unmap_repeats.unwrap_or(defaults.unmap_repeats.into());
    Ok(Timers {
        replay_taken: timer("replay_taken", set.replay_taken, defaults.replay_taken)?,
        replay_idle: timer("replay_idle", set.replay_idle, defaults.replay_idle)?,
        map: timer("map", set.map, defaults.map)?,
        unmap: timer("unmap", set.unmap, defaults.unmap)?,
        unmap_repeats: number("timers.unmap_repeats", unmap_repeats, 0..=10)?,
        conversation: timer("conversation", set.conversation, defaults.conversation)?,
        burst: timer("burst", set.burst, defaults.burst)?,
        overlap: timer("overlap", set.overlap, defaults.overlap)?,
    })
}

/// Whether Floor Taken is replayed. A period that is set overrides a default of off.
pub(crate) fn replays_taken(set: &api::Timers, default: bool) -> Result<bool, Violation> {
    match (set.replay_taken_off, set.replay_taken) {
        (Some(true), Some(_)) => Err(Violation::invalid(
            "timers.replay_taken_off",
            "it stands in place of `replay_taken`; give one or the other",
        )),
        (Some(is_off), _) => Ok(!is_off),
        (None, period) => Ok(default || period.is_some()),
    }
}

pub(crate) fn interface_name(field: &str, text: &str) -> Result<(), Violation> {
    let allowed = |c: char| c.is_ascii_graphic() && c != '/';
    if (1..=15).contains(&text.len()) && text.chars().all(allowed) {
        return Ok(());
    }
    Err(unfit(field, text, "an interface name", "one that `ip link` shows, such as \"eth1\""))
}

/// Reads an enum, and gives one that is unspecified its default.
pub(crate) fn choice<T: TryFrom<i32> + Into<i32> + Copy>(
    field: &str,
    value: &mut i32,
    default: T,
) -> Result<T, Violation> {
    if *value == 0 {
        *value = default.into();
    }
    T::try_from(*value).map_err(|_| unknown_choice(field, *value))
}

pub(crate) fn tmgi(field: &str, text: &str) -> Result<Tmgi, Violation> {
    let mend = |error| format!("one such as \"00000100f110\" ({error})");
    trimmed(text).parse().map_err(|error| unfit(field, text, "a TMGI", &mend(error)))
}

/// A Diameter identity or realm, or the name in a certificate.
pub(crate) fn host_name(field: &str, text: &str) -> Result<(), Violation> {
    let allowed = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
    if (1..=190).contains(&text.len()) && text.chars().all(allowed) {
        return Ok(());
    }
    Err(unfit(field, text, "a domain name", "one such as \"mcptt.example.org\""))
}

pub(super) fn uri(field: &str, text: &str, what: &str, example: &str) -> Result<(), Violation> {
    let allowed = |c: char| !c.is_control() && !c.is_whitespace();
    if (1..=255).contains(&text.len()) && text.chars().all(allowed) {
        return Ok(());
    }
    Err(unfit(field, text, what, &format!("1 to 255 bytes with no spaces, such as \"{example}\"")))
}

pub(crate) fn unknown_choice(field: &str, value: i32) -> Violation {
    Violation::invalid(field, format!("this gateway knows no value {value}; upgrade it"))
}

/// The text is missing, or is not `what` the field needs.
pub(super) fn unfit(field: &str, text: &str, what: &str, mend: &str) -> Violation {
    if text.is_empty() {
        return Violation::invalid(field, format!("{what} is required; give {mend}"));
    }
    Violation::invalid(field, format!("{} is not {what}; give {mend}", quoted(text)))
}

/// Empty, and so no address, if the text is too long for one.
fn trimmed(text: &str) -> &str {
    if text.len() > MAX_ADDRESS_BYTES { "" } else { text.trim() }
}

fn one_host(field: &str, address: IpAddr) -> Result<IpAddr, Violation> {
    let problem = match address {
        IpAddr::V6(v6) if v6.is_unicast_link_local() => "is link-local; give a routable address",
        _ if address.is_unspecified() || address.is_multicast() => {
            "is not the address of one host; give the host's own"
        }
        _ => return Ok(address),
    };
    Err(Violation::invalid(field, format!("{address} {problem}")))
}

/// The wildcard address of a family.
pub(crate) fn unspecified(family: IpAddr) -> IpAddr {
    if family.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() }
}
