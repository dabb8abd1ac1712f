//! What every backend puts on the wire. Under AF_XDP each case covers both the kernel and the ring.

use mbms_io::{BackendKind, Settings, Transmit, interface_index};
use mbms_wire::{DropReason, Flow, Marking, Outgoing, ip};

use crate::rig::{GATEWAY_MAC, Lab, PEER_MAC, Rig, V4, V6, address, egress, flow, next, settings};
use crate::tap::Tap;

on_every_backend!(
    egress_has_its_source_ttl_and_dscp,
    multicast_leaves_by_its_interface_with_its_ttl,
    the_largest_packet_fills_the_mtu_and_one_byte_more_is_counted,
    a_burst_leaves_whole_and_in_order_on_one_flush,
    a_failure_is_counted_and_spares_the_rest_of_its_batch,
    a_destination_on_this_host_is_reached,
    voice_resumes_after_the_link_flaps,
);

fn egress_has_its_source_ttl_and_dscp(kind: BackendKind) {
    let Some(mut rig) = Rig::new(kind) else { return };
    rig.lab.gateway.ip("addr add 10.0.0.9/16 dev gw0").unwrap();
    rig.lab.gateway.ip("addr add fd00::9/64 dev gw0 nodad").unwrap();
    let tap = Tap::new(&rig.lab.peer, "peer0");
    for (source, family) in [(address("10.0.0.9"), V4), (address("fd00::9"), V6)] {
        let marking = Marking { ttl: 9, dscp: 34 };
        let flow = Flow { from: (source, 0).into(), marking, ..egress(family) };
        let packet = Outgoing { flow: &flow, header: b"tunnel ", payload: b"voice" };
        let [first, later] = [(); 2].map(|()| {
            rig.backend().send(packet);
            rig.backend().flush();
            let frame = tap.find(b"tunnel voice");
            rig.settle(&flow, 0, |_| true);
            frame
        });
        assert_eq!(first.from, later.from);
        for frame in [first, later] {
            let seen = (frame.from.ip(), frame.to, frame.ttl, frame.dscp);
            assert_eq!(seen, (source, flow.to, 9, 34));
            assert_eq!((frame.source_mac, frame.destination_mac), (GATEWAY_MAC, PEER_MAC));
        }
    }
}

fn multicast_leaves_by_its_interface_with_its_ttl(kind: BackendKind) {
    let Some(lab) = Lab::new(1) else { return };
    lab.add_second_link();
    lab.gateway.ip("route add default via 10.0.0.2").unwrap();
    let interface = lab.gateway.enter(|| interface_index("gw1"));
    let mut rig =
        lab.start(&Settings { interfaces: vec!["gw0".into(), "gw1".into()], ..settings(kind) });
    rig.lab.peer.wait_until_up("peer1").unwrap();
    let tap = Tap::new(&rig.lab.peer, "peer1");
    for (any, group, source, mac) in [
        (V4.any, "239.129.2.3", "10.1.0.1", [0x01, 0x00, 0x5e, 1, 2, 3]),
        (V6.any, "ff3e::8102:304", "fd01::1", [0x33, 0x33, 0x81, 2, 3, 4]),
    ] {
        let marking = Marking { ttl: 17, dscp: 46 };
        let flow = Flow { interface, marking, ..flow((any, 0), (address(group), 41000)) };
        for payload in [b"first", b"later"] {
            rig.send(&flow, payload);
            let frame = tap.find(payload);
            assert_eq!((frame.destination_mac, frame.ttl, frame.dscp), (mac, 17, 46));
            assert_eq!((frame.from.ip(), frame.to), (address(source), flow.to));
            rig.settle(&flow, 1, |_| true);
        }
    }
}

fn the_largest_packet_fills_the_mtu_and_one_byte_more_is_counted(kind: BackendKind) {
    let Some(mut rig) = Rig::new(kind) else { return };
    for host in ["10.0.0.3", "fd00::3"] {
        rig.lab.peer.ip(&format!("addr add {host} dev peer0")).unwrap();
        rig.lab.gateway.ip(&format!("route add {host} dev gw0 mtu 1400")).unwrap();
    }
    let mut refused = 0;
    for (family, narrow) in [(V4, "10.0.0.3"), (V6, "fd00::3")] {
        let port = rig.open(family.gateway, 20000);
        for (to, mtu) in [(family.peer, 1500), (address(narrow), 1400)] {
            let peer = rig.lab.peer_socket(to, 9000);
            for flow in [flow((family.any, 0), (to, 9000)), flow(port, (to, 9000))].repeat(2) {
                let fits = mtu - ip::overhead(to) - 28;
                for length in [fits + 1, 4000, fits] {
                    let packet =
                        Outgoing { flow: &flow, header: &[1; 28], payload: &vec![2; length] };
                    rig.backend().send(packet);
                }
                rig.backend().flush();
                let whole = std::iter::repeat_with(|| next(&peer).0).find(|bytes| bytes[0] == 1);
                assert_eq!(whole.unwrap().len(), fits + 28);
                refused += 2;
                assert_eq!(rig.backend().unsent().get(DropReason::OverMtu), refused, "{flow:?}");
                rig.settle(&flow, 0, |_| true);
            }
        }
    }
}

fn a_burst_leaves_whole_and_in_order_on_one_flush(kind: BackendKind) {
    let Some(mut rig) = Rig::new(kind) else { return };
    let flows = [egress(V4), flow(rig.open(V4.gateway, 20000), (V4.peer, 9000))];
    flows.iter().for_each(|flow| rig.settle(flow, 0, |_| true));
    let peer = rig.lab.peer_socket(V4.peer, 9000);
    // More than a batch, a kick or a ring holds, and a multiple of none.
    let numbers = 0..3003_usize;
    for number in numbers.clone() {
        let flow = &flows[number / 3 % 2];
        rig.backend().send(Outgoing { flow, header: b"#", payload: &number.to_be_bytes() });
    }
    rig.backend().flush();
    let arrived = std::iter::repeat_with(|| next(&peer).0).filter(|bytes| bytes[0] == b'#');
    for (number, bytes) in numbers.zip(arrived) {
        assert_eq!(bytes[1..], number.to_be_bytes());
    }
    assert_eq!(rig.backend().unsent().total(), 0);
}

fn a_failure_is_counted_and_spares_the_rest_of_its_batch(kind: BackendKind) {
    let Some(mut rig) = Rig::new(kind) else { return };
    let peer = rig.lab.peer_socket(V4.peer, 9000);
    let unrouted = flow((V4.any, 0), (address("10.9.9.9"), 9000));
    let mixed = flow((V6.gateway, 0), (V4.peer, 9000));
    for (number, flow) in (0..).zip([egress(V4), unrouted, mixed, egress(V4), unrouted]) {
        rig.backend().send(Outgoing { flow: &flow, header: &[], payload: &[number] });
    }
    rig.backend().flush();
    assert_eq!([next(&peer).0, next(&peer).0], [[0], [3]]);
    assert_eq!(rig.backend().unsent().to_string(), "no_route=3");
}

fn a_destination_on_this_host_is_reached(kind: BackendKind) {
    let Some(mut rig) = Rig::new(kind) else { return };
    let local = rig.lab.gateway.enter(|| std::net::UdpSocket::bind("127.0.0.1:9470")).unwrap();
    local.set_read_timeout(Some(crate::rig::DEADLINE)).unwrap();
    let flow = flow((V4.any, 0), local.local_addr().unwrap());
    for number in 0..20 {
        rig.send(&flow, &[number]);
        assert_eq!(next(&local).0, [number]);
        rig.backend().wait(Some(std::time::Duration::from_millis(1)));
    }
}

fn voice_resumes_after_the_link_flaps(kind: BackendKind) {
    let Some(mut rig) = Rig::new(kind) else { return };
    let local = rig.open(V4.gateway, 20000);
    let flow = egress(V4);
    rig.settle(&flow, 0, |_| true);
    rig.lab.gateway.ip("link set gw0 down").unwrap();
    rig.run_until(|rig| {
        rig.send(&flow, b"lost");
        rig.backend().unsent().get(DropReason::NoRoute) > 0
    });
    rig.lab.gateway.ip("link set gw0 up").unwrap();
    rig.lab.peer.wait_until_up("peer0").unwrap();
    rig.settle(&flow, 0, |frame| frame.payload.starts_with(b"probe"));
    rig.lab.peer_socket(V4.peer, 0).send_to(b"back", local).unwrap();
    assert_eq!(rig.payloads(1), [b"back"]);
}
