//! Links that come, go and change while a backend runs, and what reaches AF_XDP through the kernel.

use std::net::SocketAddr;

use mbms_io::BackendKind::{self, AfXdp};
use mbms_io::{Network, NetworkObstacle, ReachabilityChecker, SendDestination, Settings};
use mbms_lab::veth;
use mbms_wire::DropReason;

use crate::rig::{Inbox, Lab, Rig, V4, V6, address, egress, flow, settings};

on_every_backend!(
    a_datagram_in_fragments_arrives_whole,
    an_address_that_comes_late_is_served,
    sends_that_fail_are_known_by_destination_until_one_succeeds,
);

fn a_datagram_in_fragments_arrives_whole(kind: BackendKind) {
    let Some(mut rig) = Rig::new(kind) else { return };
    rig.lab.peer.ip("link set peer0 mtu 1280").unwrap();
    for family in [V4, V6] {
        let (local, long) = (rig.open(family.gateway, 20000), vec![7; 1400]);
        let peer = rig.lab.peer_socket(family.peer, 0);
        peer.send_to(&long, local).unwrap();
        rig.run_until(|rig| !rig.inbox.0.is_empty());
        assert_eq!(rig.inbox.0.pop(), Some((peer.local_addr().unwrap(), local, long)));
    }
    assert_eq!(rig.backend().received_through_kernel(), if kind == AfXdp { 2 } else { 0 });
}

fn an_address_that_comes_late_is_served(kind: BackendKind) {
    let Some(lab) = Lab::new(1) else { return };
    let settings = Settings { interfaces: vec!["gw1".into()], ..settings(kind) };
    let (network, backends) = lab.gateway.enter(|| Network::start_awaiting(&settings)).unwrap();
    let mut rig = Rig { network, backends, inbox: Inbox::default(), lab };
    let locals = ["10.1.0.1", "fd01::1"].map(|late| SocketAddr::new(address(late), 20000));
    for local in locals {
        assert!(rig.lab.gateway.enter(|| rig.network.open(local)).is_err());
        let port = rig.lab.gateway.enter(|| rig.network.open_awaiting(local)).unwrap();
        rig.backend().attach(port);
    }
    assert_eq!(faults(&rig).contains("no interface gw1"), kind == AfXdp);

    rig.lab.add_second_link();
    locals.into_iter().for_each(|local| assert_served(&mut rig, local, 1));
    rig.run_until(|rig| faults(rig).is_empty());
}

fn sends_that_fail_are_known_by_destination_until_one_succeeds(kind: BackendKind) {
    let Some(mut rig) = Rig::new(kind) else { return };
    let (lost, fine) = (flow((V4.any, 0), (address("10.9.0.1"), 9000)), egress(V4));
    [lost, fine, lost].iter().for_each(|flow| rig.send(flow, b"voice"));
    let failing = rig.backend().failing_sends();
    let failing: Vec<_> = failing.iter().map(|(to, failure)| (Some(*to), failure.reason)).collect();
    assert_eq!(failing, [(SendDestination::of(&lost), DropReason::NoRoute)]);

    rig.lab.gateway.ip("route add 10.9.0.0/16 via 10.0.0.2").unwrap();
    rig.send(&lost, b"voice");
    assert!(!rig.backend().has_failing_sends());
}

fn faults(rig: &Rig) -> String {
    rig.network.links().report().faults.concat()
}

/// Waits until so many flows, which the sender's hash spreads over the queues, arrive past the kernel.
#[track_caller]
fn assert_served(rig: &mut Rig, local: SocketAddr, flows: usize) {
    let any = if local.is_ipv4() { V4.any } else { V6.any };
    let peers: Vec<_> = (0..flows).map(|_| rig.lab.peer_socket(any, 0)).collect();
    let mut slow = u64::MAX;
    rig.run_until(|rig| {
        let slow_before = std::mem::replace(&mut slow, rig.backend().received_through_kernel());
        let arrived = std::mem::take(&mut rig.inbox.0).len();
        // A link that has only just come up may refuse a packet.
        peers.iter().for_each(|peer| drop(peer.send_to(b"voice", local)));
        arrived == flows && slow == slow_before
    });
}

#[test]
fn an_interface_that_is_made_again_is_served_again_in_both_directions() {
    let Some(mut rig) = Rig::new(AfXdp) else { return };
    let local = rig.open(V4.gateway, 20000);
    for _ in 0..3 {
        assert_served(&mut rig, local, 1);
        rig.settle(&egress(V4), 0, |_| true);
        rig.lab.gateway.ip("link delete gw0").unwrap();
        rig.run_until(|rig| faults(rig).contains("no interface gw0"));

        veth(&rig.lab.gateway, "gw0", &rig.lab.peer, "peer0", 1).unwrap();
        rig.lab.gateway.ip("addr add 10.0.0.1/16 dev gw0").unwrap();
        rig.lab.peer.ip("addr add 10.0.0.2/16 dev peer0").unwrap();
        rig.run_until(|rig| faults(rig).is_empty());
    }
}

#[test]
fn queues_that_are_added_are_served_and_their_packets_counted_and_carried_meanwhile() {
    let Some(lab) = Lab::new(4) else { return };
    let set_queues = |lab: &Lab, queues: u32| {
        lab.gateway.run("ethtool", &format!("-L gw0 rx {queues}")).unwrap();
        lab.peer.run("ethtool", &format!("-L peer0 tx {queues}")).unwrap();
    };
    lab.peer.run("ethtool", "-L peer0 tx 1").unwrap();
    set_queues(&lab, 1);
    let mut rig = lab.start(&settings(AfXdp));
    let local = rig.open(V4.gateway, 20000);
    assert_served(&mut rig, local, 1);
    rig.run_until(|rig| !std::mem::take(&mut rig.inbox.0).is_empty());

    let peers: Vec<_> = (0..32).map(|_| rig.lab.peer_socket(V4.peer, 0)).collect();
    set_queues(&rig.lab, 4);
    peers.iter().for_each(|peer| _ = peer.send_to(b"at once", local).unwrap());
    rig.run_until(|rig| rig.inbox.0.iter().filter(|packet| packet.2 == b"at once").count() == 32);
    let slow = rig.backend().received_through_kernel();
    rig.run_until(|rig| rig.network.describe().contains("gw0: 4 queues"));
    rig.run_until(|rig| rig.network.links().report().packets_without_socket == slow);
    assert_served(&mut rig, local, 32);
}

#[test]
fn a_link_without_a_carrier_is_a_fault_until_it_has_one() {
    let Some(mut rig) = Rig::new(AfXdp) else { return };
    rig.lab.peer.ip("link set peer0 down").unwrap();
    rig.run_until(|rig| faults(rig).contains("gw0 has no carrier"));
    rig.lab.peer.ip("link set peer0 up").unwrap();
    rig.run_until(|rig| faults(rig).is_empty());
}

#[test]
fn each_obstacle_to_leaving_and_arriving_is_found_and_forgotten() {
    let Some(mut rig) = Rig::new(BackendKind::Sockets) else { return };
    let mut ways = rig.lab.gateway.enter(ReachabilityChecker::open).unwrap();
    let mut expect =
        |rig: &mut Rig, look: &(dyn Fn(&mut ReachabilityChecker) -> _ + Sync), wanted| {
            rig.run_until(|rig| {
                rig.lab.gateway.enter(|| {
                    ways.refresh();
                    look(&mut ways) == wanted
                })
            });
        };
    for (family, far, hop) in [(V4, "10.9.0.1", "10.0.0.9"), (V6, "fd09::1", "fd00::9")] {
        let outward = |ways: &mut ReachabilityChecker| {
            ways.outward(&flow((family.any, 0), (address(far), 9000)))
        };
        expect(&mut rig, &outward, Some(NetworkObstacle::NoRoute(address(far))));
        rig.lab.gateway.ip(&format!("route add blackhole {far}")).unwrap();
        expect(&mut rig, &outward, Some(NetworkObstacle::NoRoute(address(far))));
        rig.lab.gateway.ip(&format!("route replace {far} via {hop}")).unwrap();
        expect(
            &mut rig,
            &outward,
            Some(NetworkObstacle::SilentNeighbour(address(hop), "gw0".into())),
        );
        rig.lab.peer.ip(&format!("addr add {hop} dev peer0")).unwrap();
        expect(&mut rig, &outward, None);

        expect(&mut rig, &|ways| ways.inward(family.gateway), None);
        let no_address = Some(NetworkObstacle::NoAddress(address(far)));
        expect(&mut rig, &|ways| ways.inward(address(far)), no_address);
    }
    rig.lab.peer.ip("link set peer0 down").unwrap();
    for family in [V4, V6] {
        let dead = || Some(NetworkObstacle::NoCarrier("gw0".into()));
        expect(&mut rig, &|ways| ways.outward(&egress(family)), dead());
        expect(&mut rig, &|ways| ways.inward(family.gateway), dead());
    }
}
