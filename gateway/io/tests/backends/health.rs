//! Losses inside the host are noticed, and what only looks like a fault is not taken for one.

use std::time::Duration;

use mbms_io::BackendKind::{self, IoUring, Sockets};
use mbms_io::{NetworkObstacle, ReachabilityChecker, SendDestination, Transmit, interface_index};
use mbms_wire::{Flow, Outgoing};

use crate::rig::{Lab, Rig, V4, V6, address, egress, flow, next};

on_every_backend!(
    packets_that_the_device_drops_are_failures_until_one_leaves,
    icmp_errors_cost_no_packet_and_blame_nobody,
    one_multicast_address_on_two_interfaces_has_two_fates,
);

fn is_failing(rig: &mut Rig, flow: &Flow) -> bool {
    rig.backend().failing_sends().iter().any(|(to, _)| Some(*to) == SendDestination::of(flow))
}

/// What a first look finds, and a second once a next hop has had time to answer.
fn outward(lab: &Lab, flow: &Flow) -> Option<NetworkObstacle> {
    lab.gateway.enter(|| {
        let mut ways = ReachabilityChecker::open().unwrap();
        ways.outward(flow)?;
        std::thread::sleep(Duration::from_millis(300));
        ways.refresh();
        ways.outward(flow)
    })
}

fn packets_that_the_device_drops_are_failures_until_one_leaves(kind: BackendKind) {
    let Some(mut rig) = Rig::new(kind) else { return };
    let (long, short) = (egress(V4), flow((V4.any, 0), (V4.peer, 9001)));
    rig.settle(&long, 0, |_| true);
    rig.lab.peer.ip("link set peer0 mtu 200").unwrap();
    for _ in 0..3 {
        rig.send(&long, &[0; 500]);
        rig.send(&short, b"voice");
        assert_eq!([long, short].map(|flow| is_failing(&mut rig, &flow)), [true, false]);
    }
    assert_eq!(rig.backend().unsent().total(), 3);
    rig.send(&long, b"voice");
    assert!(!rig.backend().has_failing_sends());
}

#[test]
fn packets_that_a_queueing_discipline_drops_are_failures() {
    for (kind, family) in [(Sockets, V4), (Sockets, V6), (IoUring, V4), (IoUring, V6)] {
        let Some(mut rig) = Rig::new(kind) else { return };
        rig.settle(&egress(family), 0, |_| true);
        rig.lab.gateway.run("tc", "qdisc replace dev gw0 root pfifo limit 0").unwrap();
        rig.send(&egress(family), b"voice");
        assert!(is_failing(&mut rig, &egress(family)), "{kind} to {}", family.peer);
    }
}

fn icmp_errors_cost_no_packet_and_blame_nobody(kind: BackendKind) {
    let Some(mut rig) = Rig::new(kind) else { return };
    for family in [V4, V6] {
        let (open, closed) = (egress(family), flow((family.any, 0), (family.peer, 9001)));
        let peer = rig.lab.peer_socket(family.peer, 9000);
        for number in 0..20 {
            for flow in [&closed, &open] {
                rig.backend().send(Outgoing { flow, header: &[], payload: &[number] });
            }
            rig.backend().flush();
            assert_eq!(rig.backend().unsent().total(), 0);
            assert_eq!(next(&peer).0, [number]);
        }
    }
}

fn one_multicast_address_on_two_interfaces_has_two_fates(kind: BackendKind) {
    let Some(mut rig) = Rig::new(kind) else { return };
    rig.lab.add_second_link();
    let [fine, lost] = ["gw0", "gw1"].map(|name| Flow {
        interface: rig.lab.gateway.enter(|| interface_index(name)),
        ..flow((V4.any, 0), (address("239.1.0.1"), 9000))
    });
    rig.lab.gateway.ip("link set gw1 down").unwrap();
    [fine, lost].iter().for_each(|flow| rig.send(flow, b"voice"));
    assert_eq!([fine, lost].map(|flow| is_failing(&mut rig, &flow)), [false, true]);
}

#[test]
fn a_route_that_a_rule_chooses_by_port_is_a_way_out() {
    let Some(lab) = Lab::new(1) else { return };
    for (family, option, far) in [(V4, "-4", "10.9.0.1"), (V6, "-6", "fd09::1")] {
        lab.gateway.ip(&format!("route add {far} via {} table 100", family.peer)).unwrap();
        lab.gateway.ip(&format!("{option} rule add ipproto udp dport 9000 table 100")).unwrap();
        let to_port = |port| outward(&lab, &flow((family.any, 0), (address(far), port)));
        assert!(!matches!(to_port(9000), Some(NetworkObstacle::NoRoute(_))));
        assert_eq!(to_port(9001), Some(NetworkObstacle::NoRoute(address(far))));
    }
}

#[test]
fn a_next_hop_is_not_silent_because_its_probe_is_blocked() {
    let Some(lab) = Lab::new(1) else { return };
    lab.gateway.ip("xfrm policy add dst 10.0.0.2 proto udp dport 9 dir out action block").unwrap();
    assert_eq!(outward(&lab, &egress(V4)), None);
}

#[test]
fn an_onlink_next_hop_is_itself_probed() {
    let Some(lab) = Lab::new(1) else { return };
    lab.peer.ip("addr add 10.8.0.1 dev peer0").unwrap();
    lab.gateway.ip("route add default via 10.0.0.2").unwrap();
    let by = |hop| {
        lab.gateway.ip(&format!("route replace 10.9.0.1 via {hop} dev gw0 onlink")).unwrap();
        outward(&lab, &flow((V4.any, 0), (address("10.9.0.1"), 9000)))
    };
    assert_eq!(by("10.8.0.1"), None);
    assert_eq!(
        by("10.8.0.2"),
        Some(NetworkObstacle::SilentNeighbour(address("10.8.0.2"), "gw0".into()))
    );
}

#[test]
fn an_address_is_the_host_s_if_a_link_has_it_whatever_can_be_bound_or_is_routed() {
    let Some(lab) = Lab::new(1) else { return };
    let inward = |local| lab.gateway.enter(|| ReachabilityChecker::open().unwrap().inward(local));
    for (family, version, absent) in [(V4, 4, "10.0.0.7"), (V6, 6, "fd00::7")] {
        lab.gateway.sysctl(&format!("net/ipv{version}/ip_nonlocal_bind"), "1").unwrap();
        assert_eq!(inward(address(absent)), Some(NetworkObstacle::NoAddress(address(absent))));
        // As in a VRF.
        lab.gateway.ip(&format!("-{version} route flush table local")).unwrap();
        assert_eq!(inward(family.gateway), None);
    }
}
