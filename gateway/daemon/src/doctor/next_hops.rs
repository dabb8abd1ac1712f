//! The way to each place that the file sends to.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::num::NonZeroU32;
use std::thread;
use std::time::{Duration, Instant};

use mbms_io::survey::{self, Neighbourhood, Way};
use mbms_io::{NetworkObstacle, ReachabilityChecker};
use mbms_wire::{Flow, Marking};

use super::{DoctorContext, FindingSeverity, Findings};
use crate::catalog::fields::unspecified;

/// Time for a next hop to answer the second question, if the first was lost.
const PATIENCE: Duration = Duration::from_millis(1500);

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct EgressPath {
    to: IpAddr,
    from: IpAddr,
    interface: Option<NonZeroU32>,
}

/// Of the resources that share a path, the one that sends the longest packets.
struct LongestSender {
    name: String,
    /// Only a bearer has one.
    mtu: Option<u16>,
    /// Routing rules may choose by its port and marking.
    flow: Flow,
}

pub(super) fn examine(case: &DoctorContext<'_>, found: &mut Findings) {
    let paths = paths(case);
    probe(paths.values().map(|user| &user.flow));
    for (path, user) in paths {
        let place = format!("{} ({})", path.to, user.name);
        match survey::way_of(&user.flow) {
            Ok(way) => judge(case, &place, &path, &user, way, found),
            Err(error) => {
                let text = format!("cannot look up {place}: {error}; allow AF_NETLINK");
                found.add(FindingSeverity::Warn, "next hop", text);
            }
        }
    }
}

/// Has the kernel ask for each next hop, and waits for the answers.
fn probe<'a>(flows: impl Iterator<Item = &'a Flow> + Clone) {
    // A host without netlink is reported for each path.
    let Ok(mut ways) = ReachabilityChecker::open() else { return };
    let deadline = Instant::now() + PATIENCE;
    loop {
        ways.refresh();
        let obstacles = flows.clone().filter_map(|flow| ways.outward(flow));
        let silent =
            obstacles.filter(|o| matches!(o, NetworkObstacle::SilentNeighbour(..))).count();
        if silent == 0 || Instant::now() > deadline {
            return;
        }
        thread::sleep(Duration::from_millis(20));
    }
}

fn paths(case: &DoctorContext<'_>) -> BTreeMap<EgressPath, LongestSender> {
    let mut paths = BTreeMap::new();
    let mut add = |flow: Flow, name, mtu| {
        let path = EgressPath { to: flow.to.ip(), from: flow.from.ip(), interface: flow.interface };
        if paths.get(&path).is_none_or(|known: &LongestSender| known.mtu < mtu) {
            paths.insert(path, LongestSender { name, mtu, flow });
        }
    };
    // A BM-SC tells the address of its bearers only when it brings them up.
    for bearer in case.catalog.bearers().filter(|bearer| bearer.resource.bmsc.is_empty()) {
        let egress = bearer.spec.egress;
        add(egress.flow, format!("bearer {}", bearer.spec.name.id()), Some(egress.mtu));
    }
    for group in case.catalog.groups().map(|group| &group.spec) {
        let uplink = group.uplink.iter().flat_map(|uplink| [uplink.media.ip(), uplink.floor.ip()]);
        for to in group.servers.iter().map(|server| server.address).chain(uplink) {
            add(plain(group.address.ip(), to), format!("server of {}", group.name.id()), None);
        }
    }
    for bmsc in case.config.bmscs() {
        for to in bmsc.peers.iter().flat_map(|peer| peer.addresses()) {
            add(plain(unspecified(to), to), format!("BM-SC {}", bmsc.id), None);
        }
    }
    paths
}

fn plain(from: IpAddr, to: IpAddr) -> Flow {
    let (from, to) = ((from, 0).into(), (to, 0).into());
    Flow { from, to, marking: Marking::default(), interface: None }
}

fn judge(
    case: &DoctorContext<'_>,
    place: &str,
    path: &EgressPath,
    user: &LongestSender,
    way: Way,
    found: &mut Findings,
) {
    let (interface, has_carrier, mtu, next_hop, neighbour) = match way {
        Way::Local => return found.ok("next hop", format!("{place} is on this host")),
        Way::None => {
            let source = Some(path.from).filter(|from| !from.is_unspecified());
            let source = source.map(|from| format!(" from {from}")).unwrap_or_default();
            let text = format!(
                "there is no route{source} to {place}; add one with `ip route add`, or correct \
                 the addresses"
            );
            return found.add(FindingSeverity::Fail, "next hop", text);
        }
        Way::Link { interface, has_carrier, mtu, next_hop, neighbour } => {
            (interface, has_carrier, mtu, next_hop, neighbour)
        }
    };
    let way = format!("{place} is by {next_hop} on {interface}");
    let is_bypassed =
        case.interfaces.is_empty() || case.config.data_plane.interfaces.contains(&interface);
    let (verdict, rest) = match neighbour {
        _ if !has_carrier => (
            FindingSeverity::Fail,
            format!(", which has no carrier; check the cable of {interface}"),
        ),
        Neighbourhood::Silent => (
            FindingSeverity::Fail,
            format!(", which did not answer; check that it is up, then `ping {next_hop}`"),
        ),
        Neighbourhood::Untried => (
            FindingSeverity::Warn,
            format!(", which this host would not let be probed; try `ping {next_hop}`"),
        ),
        _ if user.mtu.is_some() && !is_bypassed => (
            FindingSeverity::Warn,
            format!(", so its voice takes the slower kernel path; add {interface} to `interfaces`"),
        ),
        Neighbourhood::Known => (FindingSeverity::Ok, String::new()),
    };
    found.add(verdict, "next hop", way + &rest);
    if let Some(longest) = user.mtu.filter(|&longest| u32::from(longest) > mtu) {
        let text = format!(
            "the way to {place} takes {mtu} bytes, and `egress.mtu` allows {longest}; set it to \
             {mtu}, or raise the MTU of {interface} and the route"
        );
        found.add(FindingSeverity::Warn, "mtu", text);
    }
}
