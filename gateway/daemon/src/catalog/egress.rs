//! A bearer's way out.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use mbms_control_api::v1 as api;
use mbms_engine::{Closing, Egress, Encapsulation, SyncSpec};
use mbms_wire::gtp::Teid;
use mbms_wire::{Flow, Marking};

use super::{fields, interfaces};
use crate::violation::Violation;

const TICK: Duration = Duration::from_millis(10);
const LONGEST_PERIOD: Duration = Duration::from_secs(600);

/// What a bearer's `egress` is read against.
pub(super) struct EgressContext<'a> {
    pub(super) multicast: IpAddr,
    pub(super) pool_address: IpAddr,
    pub(super) marking: Marking,
    /// With a BM-SC: where that takes MB2-U, which is nowhere while the bearer is down.
    pub(super) from_bmsc: Option<&'a [SocketAddr]>,
}

pub(super) fn egress(
    egress: &mut api::Egress,
    around: &EgressContext<'_>,
) -> Result<Egress, Violation> {
    if around.from_bmsc.is_some() && egress.kind == 0 {
        egress.set_kind(api::EgressKind::Mb2u);
    }
    let kind = fields::choice("egress.kind", &mut egress.kind, api::EgressKind::Unspecified)?;
    check_keys(egress, kind, around.from_bmsc.is_some())?;
    let source = (!egress.source.is_empty()).then(|| fields::host("egress.source", &egress.source));
    let source = source.transpose()?;
    let to = match (kind, around.from_bmsc) {
        (_, Some(offered)) => {
            choose(offered, source.unwrap_or(around.pool_address), source.is_some())
        }
        (api::EgressKind::Multicast, _) => SocketAddr::new(around.multicast, 0),
        (api::EgressKind::M1, _) => fields::any_endpoint("egress.to", &egress.to)?,
        _ => fields::endpoint("egress.to", &egress.to)?,
    };
    let source = match source {
        Some(source) => fields::same_family("egress.source", source, ("the destination", to.ip()))?,
        None => fields::unspecified(to.ip()),
    };
    let encapsulation = match kind {
        api::EgressKind::Multicast => Encapsulation::None,
        _ => {
            let inner_source =
                inner_source(&egress.inner_source, around.multicast, around.pool_address)?;
            let sync = has_sync(egress, kind).then(|| sync(egress.timing.get_or_insert_default()));
            Encapsulation::Tunnel {
                inner_source,
                teid: egress.teid.map(Teid),
                sync: sync.transpose()?,
            }
        }
    };
    let interface = match egress.interface.as_str() {
        "" => None,
        name => fields::interface_name("egress.interface", name)
            .map(|()| Some(interfaces::index_of(name)))?,
    };
    let Marking { ttl, dscp } = around.marking;
    let marking = Marking {
        ttl: if egress.ttl == 0 { ttl } else { fields::number("egress.ttl", egress.ttl, 1..=255)? },
        dscp: fields::number("egress.dscp", egress.dscp.unwrap_or(dscp.into()), 0..=63)?,
    };
    let mtu = fields::number("egress.mtu", fields::or_default(&mut egress.mtu, 1500), 576..=9000)?;
    let flow = Flow { from: SocketAddr::new(source, 0), to, marking, interface };
    Ok(Egress { encapsulation, flow, mtu })
}

/// Refuses a key that this kind lacks or has no use for.
fn check_keys(
    egress: &api::Egress,
    kind: api::EgressKind,
    has_bmsc: bool,
) -> Result<(), Violation> {
    use api::EgressKind::{M1, Mb2u, Multicast, Sgimb, Unspecified};
    let no_tunnel = "plain multicast has no tunnel; leave this out";
    let faults = [
        (kind == Unspecified, "kind", "a kind is required; give mb2u, multicast, sgimb or m1"),
        (
            has_bmsc && kind != Mb2u,
            "kind",
            "a bearer with `bmsc` uses mb2u; give that, or leave it out",
        ),
        (has_bmsc && !egress.to.is_empty(), "to", "the BM-SC gives the address; leave this out"),
        (kind == Multicast && !egress.to.is_empty(), "to", no_tunnel),
        (kind == Multicast && !egress.inner_source.is_empty(), "inner_source", no_tunnel),
        (
            kind == M1 && egress.teid.is_none(),
            "teid",
            "m1 needs the bearer's TEID; give the one that the base stations have",
        ),
        (kind != M1 && egress.teid.is_some(), "teid", "only m1 has one; leave this out"),
        (
            kind != M1 && egress.sync.is_some_and(|sync| sync != (kind == Sgimb)),
            "sync",
            "only m1 has the choice; leave this out",
        ),
        (
            !has_sync(egress, kind) && egress.timing.is_some(),
            "timing",
            "this way out has no SYNC; leave this out",
        ),
    ];
    match faults.into_iter().find(|(is_wrong, ..)| *is_wrong) {
        Some((_, key, problem)) => Err(Violation::invalid(key, problem).within("egress")),
        None => Ok(()),
    }
}

fn has_sync(egress: &api::Egress, kind: api::EgressKind) -> bool {
    kind == api::EgressKind::Sgimb || kind == api::EgressKind::M1 && egress.sync != Some(false)
}

fn sync(timing: &mut api::SyncTiming) -> Result<SyncSpec, Violation> {
    let field = |key: &str| format!("egress.timing.{key}");
    let span = |key: &str,
                value: &mut Option<prost_types::Duration>,
                default: Duration,
                fits: &dyn Fn(Duration) -> bool,
                mend: &str| {
        let given = *value.get_or_insert(default.try_into().unwrap_or_default());
        let span = Duration::try_from(given).ok().filter(|&span| fits(span));
        span.ok_or_else(|| Violation::invalid(&field(key), mend))
    };
    let divides = |unit: Duration, span: Duration| {
        (unit..=LONGEST_PERIOD).contains(&span) && span.as_nanos().is_multiple_of(unit.as_nanos())
    };
    let mend = "give a multiple of 10ms";
    let sequence =
        span("sequence", &mut timing.sequence, 8 * TICK, &|span| divides(TICK, span), mend)?;
    let mend = "give a multiple of `sequence`, up to 600s";
    let period =
        span("period", &mut timing.period, LONGEST_PERIOD, &|span| divides(sequence, span), mend)?;
    let mend = "give up to 60s, and less than `period`, at which time stamps wrap";
    let is_short = |span| span <= Duration::from_secs(60) && span < period;
    let delay = span("delay", &mut timing.delay, 16 * TICK, &is_short, mend)?;
    let epoch = timing.epoch.unwrap_or_default();
    let whole_seconds = epoch.seconds.checked_mul(1_000_000_000);
    let epoch = whole_seconds.and_then(|nanos| nanos.checked_add(epoch.nanos.into()));
    let number_field = field("packet_number");
    let numbered =
        fields::choice(&number_field, &mut timing.packet_number, api::PacketNumber::Count)?;
    let closing = match (timing.closing_type, numbered) {
        (0, api::PacketNumber::Count) => Closing::Totals,
        (0, _) => {
            let problem = "only type 3 has the choice; set `closing_type = 3`";
            return Err(Violation::invalid(&number_field, problem));
        }
        (3, api::PacketNumber::Count) => Closing::Lengths,
        (3, _) => Closing::LengthsNumberedAsLast,
        _ => return Err(Violation::invalid(&field("closing_type"), "give 0 or 3")),
    };
    let mend = "give a time between the years 1700 and 2200";
    let epoch = epoch.ok_or_else(|| Violation::invalid(&field("epoch"), mend))?;
    let clock = fields::choice(&field("clock"), &mut timing.clock, api::SyncClock::Tai)?;
    let uses_tai = clock == api::SyncClock::Tai;
    let copies = fields::or_default(&mut timing.closing_copies, 1);
    let closing_copies = fields::number(&field("closing_copies"), copies, 1..=8)?;
    Ok(SyncSpec { sequence, period, delay, epoch, uses_tai, closing, closing_copies })
}

/// The BM-SC's address of the same family as `ours`, or unless that is a must, its other one.
fn choose(offered: &[SocketAddr], ours: IpAddr, must_match: bool) -> SocketAddr {
    let same = offered.iter().find(|to| to.is_ipv4() == ours.is_ipv4());
    let chosen = same.or(offered.first().filter(|_| !must_match));
    chosen.copied().unwrap_or((fields::unspecified(ours), 0).into())
}

/// The pool's address, or across families the standard stand-in for it.
fn inner_source(text: &str, multicast: IpAddr, pool: IpAddr) -> Result<IpAddr, Violation> {
    const FIELD: &str = "egress.inner_source";
    /// RFC 6052 2.1.
    const TRANSLATED: Ipv6Addr = Ipv6Addr::new(0x64, 0xff9b, 0, 0, 0, 0, 0, 0);
    /// RFC 7600 4.8.
    const DUMMY: Ipv4Addr = Ipv4Addr::new(192, 0, 0, 8);
    if !text.is_empty() {
        let source = fields::host(FIELD, text)?;
        return fields::same_family(FIELD, source, ("the multicast address", multicast));
    }
    Ok(match (multicast, pool) {
        (IpAddr::V6(_), IpAddr::V4(pool)) => {
            Ipv6Addr::from_bits(TRANSLATED.to_bits() | u128::from(pool.to_bits())).into()
        }
        (IpAddr::V4(_), IpAddr::V6(_)) => DUMMY.into(),
        _ => pool,
    })
}
