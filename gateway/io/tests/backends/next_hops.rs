//! How AF_XDP finds, follows and writes the way to a destination.

use std::net::Ipv4Addr;

use mbms_io::BackendKind::AfXdp;
use mbms_io::{Settings, Transmit};
use mbms_wire::{DropReason, Outgoing};

use crate::rig::{Lab, Rig, V4, V6, address, egress, flow, next, settings};
use crate::tap::Tap;

const NEW_MAC: [u8; 6] = [2, 0, 0, 0, 0, 0x99];

#[test]
fn no_packet_is_lost_or_overtaken_while_an_unknown_neighbour_is_resolved() {
    let Some(mut rig) = Rig::new(AfXdp) else { return };
    assert!(!rig.lab.gateway.ip("neigh show").unwrap().contains("10.0.0.2"));
    for family in [V4, V6] {
        let peer = rig.lab.peer_socket(family.peer, 9000);
        let flow = flow(rig.open(family.gateway, 20000), (family.peer, 9000));
        rig.send(&flow, b"first");
        assert_eq!(next(&peer), (b"first".to_vec(), flow.from));
        (0..2000_u16).for_each(|number| rig.send(&flow, &number.to_be_bytes()));
        (0..2000_u16).for_each(|number| assert_eq!(next(&peer).0, number.to_be_bytes()));
        rig.settle(&flow, 0, |frame| frame.from == flow.from);
    }
}

#[test]
fn a_changed_mac_is_followed_at_either_end() {
    let Some(mut rig) = Rig::new(AfXdp) else { return };
    for family in [V4, V6] {
        rig.settle(&egress(family), 0, |_| true);
        let change = format!("neigh replace {} lladdr 02:00:00:00:00:99 dev gw0", family.peer);
        rig.lab.gateway.ip(&change).unwrap();
        rig.settle(&egress(family), 0, |frame| frame.destination_mac == NEW_MAC);
    }
    rig.lab.gateway.ip("link set gw0 address 02:00:00:00:00:99").unwrap();
    rig.settle(&egress(V4), 0, |frame| frame.source_mac == NEW_MAC);
}

#[test]
fn a_neighbour_that_changes_its_mac_in_silence_is_found_again() {
    let Some(mut rig) = Rig::new(AfXdp) else { return };
    for (setting, value) in [
        ("base_reachable_time_ms", "200"),
        ("delay_first_probe_time", "0"),
        ("retrans_time_ms", "50"),
    ] {
        rig.lab.gateway.sysctl(&format!("net/ipv4/neigh/gw0/{setting}"), value).unwrap();
    }
    // With a socket to take the packets, the peer has no cause to speak first.
    let _listener = rig.lab.peer_socket(V4.peer, 9000);
    rig.settle(&egress(V4), 0, |_| true);
    rig.run_until(|rig| rig.lab.gateway.ip("neigh show 10.0.0.2").unwrap().contains("STALE"));
    rig.lab.peer.ip("link set peer0 address 02:00:00:00:00:99").unwrap();
    rig.settle(&egress(V4), 0, |frame| frame.destination_mac == NEW_MAC);
}

#[test]
fn a_route_is_followed_to_another_interface_and_when_it_goes() {
    let Some(lab) = Lab::new(1) else { return };
    lab.add_second_link();
    let mut rig =
        lab.start(&Settings { interfaces: vec!["gw0".into(), "gw1".into()], ..settings(AfXdp) });
    for (any, far, routers, source) in [
        (V4.any, "10.7.0.1", ["10.0.0.2", "10.1.0.2"], "10.1.0.1"),
        (V6.any, "fd07::1", ["fd00::2", "fd01::2"], "fd01::1"),
    ] {
        let flow = flow((any, 0), (address(far), 9000));
        rig.lab.gateway.ip(&format!("route add {far} via {}", routers[0])).unwrap();
        rig.settle(&flow, 0, |frame| frame.to == flow.to);
        rig.lab.gateway.ip(&format!("route replace {far} via {}", routers[1])).unwrap();
        rig.settle(&flow, 1, |frame| frame.from.ip() == address(source));
        rig.lab.gateway.ip(&format!("route del {far}")).unwrap();
        let before = rig.backend().unsent().get(DropReason::NoRoute);
        rig.run_until(|rig| {
            rig.send(&flow, b"nowhere");
            rig.backend().unsent().get(DropReason::NoRoute) > before
        });
    }
}

#[test]
fn a_link_without_carrier_counts_its_packets_and_recovers() {
    let Some(mut rig) = Rig::new(AfXdp) else { return };
    rig.settle(&egress(V4), 0, |_| true);
    rig.lab.peer.ip("link set peer0 down").unwrap();
    rig.run_until(|rig| {
        rig.send(&egress(V4), b"lost");
        rig.backend().unsent().get(DropReason::NoRoute) > 0
    });
    rig.lab.peer.ip("link set peer0 up").unwrap();
    rig.lab.peer.wait_until_up("peer0").unwrap();
    rig.settle(&egress(V4), 0, |_| true);
}

#[test]
fn frames_stuck_in_the_ring_shorten_the_wait_and_leave_without_more_input() {
    let Some(mut rig) = Rig::new(AfXdp) else { return };
    let (peer, flow) = (rig.lab.peer_socket(V4.peer, 9000), egress(V4));
    rig.settle(&flow, 0, |_| true);
    rig.backend().send(Outgoing { flow: &flow, header: &[], payload: b"stuck" });
    rig.lab.gateway.ip("link set gw0 down").unwrap();
    rig.backend().flush();
    let started = std::time::Instant::now();
    (0..10).for_each(|_| rig.backend().wait(Some(crate::rig::DEADLINE)));
    assert!(started.elapsed() < crate::rig::DEADLINE);
    rig.lab.gateway.ip("link set gw0 up").unwrap();
    rig.lab.peer.wait_until_up("peer0").unwrap();
    rig.backend().flush();
    assert!(std::iter::repeat_with(|| next(&peer).0).any(|payload| payload == b"stuck"));
}

#[test]
fn twenty_thousand_destinations_all_come_to_bypass_the_kernel() {
    let Some(mut rig) = Rig::new(AfXdp) else { return };
    rig.lab.gateway.ip("route add 10.8.0.0/16 via 10.0.0.2").unwrap();
    rig.settle(&egress(V4), 0, |_| true);
    let hosts = (0..20_000).map(|host| Ipv4Addr::from_bits(0x0a08_0000 + host));
    let flows: Vec<_> = hosts.map(|host| flow((V4.any, 0), (host, 9000))).collect();
    let through_kernel = Tap::new(&rig.lab.gateway, "gw0");
    rig.run_until(|rig| {
        for flow in &flows {
            rig.backend().send(Outgoing { flow, header: &[], payload: b"unicast" });
        }
        rig.backend().flush();
        through_kernel.frames().is_empty()
    });
    assert_eq!(rig.backend().unsent().total(), 0);
}

#[test]
fn more_listeners_than_the_cache_holds_all_bypass_the_kernel_behind_one_router() {
    let Some(mut rig) = Rig::new(AfXdp) else { return };
    rig.lab.gateway.ip("route add 10.64.0.0/10 via 10.0.0.2").unwrap();
    rig.settle(&egress(V4), 0, |_| true);
    let from = rig.open(V4.gateway, 20000);
    let through_kernel = Tap::new(&rig.lab.gateway, "gw0");
    let to = |host: u32| flow(from, (Ipv4Addr::from_bits(0x0a40_0000 + host), 9000));
    (0..2).for_each(|block| rig.settle(&to(block << 16), 0, |_| true));
    rig.run_until(|rig| {
        for host in 0..110_000 {
            rig.backend().send(Outgoing { flow: &to(host), header: &[], payload: b"unicast" });
        }
        rig.backend().flush();
        through_kernel.frames().is_empty()
    });
}

#[test]
fn a_route_or_rule_for_one_listener_is_followed_among_its_neighbours() {
    let Some(lab) = Lab::new(1) else { return };
    lab.add_second_link();
    let mut rig =
        lab.start(&Settings { interfaces: vec!["gw0".into(), "gw1".into()], ..settings(AfXdp) });
    for (local, block, hosts, routers, family) in [
        (
            V4.gateway,
            "10.7.0.0/16",
            ["10.7.0.1", "10.7.0.2", "10.7.9.3"],
            ["10.0.0.2", "10.1.0.2"],
            "-4",
        ),
        (
            V6.gateway,
            "fd07::/32",
            ["fd07::1", "fd07::2", "fd07:0:9::3"],
            ["fd00::2", "fd01::2"],
            "-6",
        ),
    ] {
        let from = rig.open(local, 20000);
        let [plain, routed, ruled] = hosts.map(|host| flow(from, (address(host), 9000)));
        rig.lab.gateway.ip(&format!("route add {block} via {}", routers[0])).unwrap();
        [plain, routed, ruled]
            .iter()
            .for_each(|flow| rig.settle(flow, 0, |frame| frame.to == flow.to));
        for change in [
            format!("route add {} via {}", hosts[1], routers[1]),
            format!("route add default via {} table 7", routers[1]),
            format!("{family} rule add to {} table 7", hosts[2]),
        ] {
            rig.lab.gateway.ip(&change).unwrap();
        }
        for (flow, link) in [(routed, 1), (ruled, 1), (plain, 0)] {
            rig.settle(&flow, link, |frame| frame.to == flow.to);
        }
    }
}

#[test]
fn a_worker_without_a_queue_sends_through_the_kernel() {
    let Some(lab) = Lab::new(1) else { return };
    let mut rig = lab.start(&Settings { workers: 2, ..settings(AfXdp) });
    let peer = rig.lab.peer_socket(V4.peer, 9000);
    let flow = flow(rig.open(V4.gateway, 20000), (V4.peer, 9000));
    for number in 0..20 {
        rig.backends[1].send(Outgoing { flow: &flow, header: &[], payload: &[number] });
        rig.backends[1].flush();
        rig.backends[1].wait(Some(std::time::Duration::from_millis(1)));
        assert_eq!(next(&peer), (vec![number], flow.from));
    }
}

#[test]
fn checksums_are_right_for_odd_lengths_and_for_a_sum_of_zero() {
    let Some(mut rig) = Rig::new(AfXdp) else { return };
    let tap = Tap::new(&rig.lab.peer, "peer0");
    for family in [V4, V6] {
        let flow = egress(family);
        rig.settle(&flow, 0, |_| true);
        let mut sent = |header: &[u8], payload: &[u8]| {
            rig.backend().send(Outgoing { flow: &flow, header, payload });
            rig.backend().flush();
            let frame = tap.find(&[header, payload].concat());
            assert!(frame.checksums_good, "{frame:?}");
            frame.checksum
        };
        for (header, payload) in [("", "a"), ("odd", "even"), ("odd", "odd"), ("even", "odd")] {
            sent(header.as_bytes(), payload.as_bytes());
        }
        // Adding a packet's own checksum to it makes the sum zero, which is written as all ones.
        let checksum = sent(b"zero", &[0, 0]);
        assert_eq!(sent(b"zero", &checksum.to_be_bytes()), 0xffff);
    }
}
