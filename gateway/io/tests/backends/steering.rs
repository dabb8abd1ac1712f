//! What the XDP program takes and passes, and what AF_XDP makes of unusual frames.

use std::io::{Read, Write};
use std::net::{IpAddr, TcpListener, TcpStream, UdpSocket};

use etherparse::{Ipv4Header, PacketBuilder};
use mbms_io::BackendKind::AfXdp;
use mbms_io::Settings;
use mbms_wire::DropReason;

use crate::rig::{
    DEADLINE, Family, GATEWAY_MAC, Inbox, Lab, PEER_MAC, Rig, V4, V6, address, next, settings,
};
use crate::tap::Tap;

const IP: usize = 14;
const UDP_V4: usize = IP + 20;
const UDP_V6: usize = IP + 40;

/// A good frame for port 20000.
fn frame(family: Family, payload: &[u8]) -> Vec<u8> {
    let link = PacketBuilder::ethernet2(PEER_MAC, GATEWAY_MAC);
    let network = match (family.peer, family.gateway) {
        (IpAddr::V4(from), IpAddr::V4(to)) => link.ipv4(from.octets(), to.octets(), 64),
        (IpAddr::V6(from), IpAddr::V6(to)) => link.ipv6(from.octets(), to.octets(), 64),
        _ => unreachable!("both ends are of one family"),
    };
    let mut bytes = Vec::new();
    network.udp(5004, 20000).write(&mut bytes, payload).unwrap();
    bytes
}

fn patched(mut frame: Vec<u8>, offset: usize, bytes: &[u8]) -> Vec<u8> {
    frame[offset..][..bytes.len()].copy_from_slice(bytes);
    frame
}

fn with_ipv4_header(payload: &[u8], change: impl FnOnce(&mut Ipv4Header)) -> Vec<u8> {
    let frame = frame(V4, payload);
    let (mut header, udp) = Ipv4Header::from_slice(&frame[IP..]).unwrap();
    change(&mut header);
    header.header_checksum = header.calc_header_checksum();
    [&frame[..IP], &header.to_bytes(), udp].concat()
}

fn with_ipv6_extension(kind: u8, extension: [u8; 8]) -> Vec<u8> {
    let mut frame = patched(frame(V6, b"extended"), IP + 6, &[kind]);
    frame[IP + 5] += 8;
    frame.splice(UDP_V6..UDP_V6, extension);
    frame
}

fn rig_and_tap() -> Option<(Rig, Tap)> {
    let mut rig = Rig::new(AfXdp)?;
    rig.open(V4.gateway, 20000);
    rig.open(V6.gateway, 20000);
    let tap = Tap::new(&rig.lab.peer, "peer0");
    Some((rig, tap))
}

#[test]
fn tcp_icmp_and_udp_that_is_not_ours_reach_the_kernel() {
    let Some(mut rig) = Rig::new(AfXdp) else { return };
    rig.lab.gateway.ip("addr add 10.0.0.9/16 dev gw0").unwrap();
    rig.lab.gateway.ip("addr add fd00::9/64 dev gw0 nodad").unwrap();
    // None of this works unless ARP and neighbour discovery pass as well.
    for (family, other) in [(V4, address("10.0.0.9")), (V6, address("fd00::9"))] {
        let ours = rig.open(family.gateway, 20000);
        let peer = rig.lab.peer_socket(family.peer, 0);
        for foreign in [(family.gateway, 20001), (family.gateway, 20064), (other, 20000)] {
            let socket = rig.lab.gateway.enter(|| UdpSocket::bind(foreign)).unwrap();
            socket.set_read_timeout(Some(DEADLINE)).unwrap();
            peer.send_to(b"theirs", foreign).unwrap();
            assert_eq!(next(&socket).0, b"theirs");
        }

        let listener = rig.lab.gateway.enter(|| TcpListener::bind(ours)).unwrap();
        let mut client =
            rig.lab.peer.enter(|| TcpStream::connect_timeout(&ours, DEADLINE)).unwrap();
        client.write_all(b"g").unwrap();
        listener.accept().unwrap().0.read_exact(&mut [0]).unwrap();

        let asker = rig.lab.gateway.enter(|| UdpSocket::bind((family.gateway, 0))).unwrap();
        asker.set_read_timeout(Some(DEADLINE)).unwrap();
        asker.connect((family.peer, 9)).unwrap();
        asker.send(b"anyone?").unwrap();
        let error = mbms_lab::uninterrupted(|| asker.recv(&mut [0])).unwrap_err();
        assert_eq!(error.kind(), std::io::ErrorKind::ConnectionRefused);

        peer.send_to(b"ours", ours).unwrap();
        assert_eq!(rig.payloads(1), [b"ours"]);
    }
}

#[test]
fn options_extensions_padding_and_an_absent_ipv4_checksum_are_accepted() {
    let Some((mut rig, tap)) = rig_and_tap() else { return };
    tap.inject(&[frame(V4, b"padded"), vec![0xee; 20]].concat());
    tap.inject(&[frame(V6, b"padded"), vec![0xee; 20]].concat());
    tap.inject(&patched(frame(V4, b"no sum"), UDP_V4 + 6, &[0, 0]));
    tap.inject(&with_ipv4_header(b"option", |header| {
        header.options = [1; 8].into();
        header.total_len += 8;
    }));
    tap.inject(&with_ipv6_extension(60, [17, 0, 1, 4, 0, 0, 0, 0]));
    let mut payloads = rig.payloads(5);
    payloads.sort();
    assert_eq!(payloads, [&b"extended"[..], b"no sum", b"option", b"padded", b"padded"]);
}

#[test]
fn a_bad_packet_for_our_port_is_counted_and_its_frame_returned() {
    let Some((mut rig, tap)) = rig_and_tap() else { return };
    let cases = [
        (DropReason::BadChecksum, patched(frame(V4, b"voice"), UDP_V4 + 8, b"noise")),
        (DropReason::BadChecksum, patched(frame(V4, b"voice"), IP + 8, &[1])),
        (DropReason::BadChecksum, patched(frame(V6, b"voice"), UDP_V6 + 8, b"noise")),
        (DropReason::BadChecksum, patched(frame(V6, b"voice"), UDP_V6 + 6, &[0, 0])),
        (DropReason::MalformedIp, patched(frame(V4, b"voice"), UDP_V4 + 4, &[0, 99])),
        (DropReason::MalformedIp, with_ipv4_header(b"voice", |header| header.total_len += 99)),
    ];
    // Together these are several times as many as the queue has frames.
    for (reason, bytes) in cases {
        let expected = rig.backend().dropped().get(reason) + 700;
        (0..700).for_each(|_| tap.inject(&bytes));
        rig.run_until(|rig| rig.backend().dropped().get(reason) == expected);
    }
    tap.inject(&frame(V4, b"voice"));
    assert_eq!(rig.payloads(1), [b"voice"]);
}

#[test]
fn tagged_frames_fragments_and_runts_are_passed() {
    let Some((mut rig, tap)) = rig_and_tap() else { return };
    let kernel = Tap::new(&rig.lab.gateway, "gw0");
    let mut tagged = frame(V4, b"on VLAN 7");
    tagged.splice(12..12, [0x81, 0, 0, 7]);
    for passed in [
        tagged,
        with_ipv4_header(b"8 bytes.", |header| header.more_fragments = true),
        with_ipv4_header(b"the rest", |header| header.fragment_offset = 1.try_into().unwrap()),
        with_ipv6_extension(44, [17, 0, 0, 8, 0, 0, 0, 1]),
        frame(V4, b"")[..UDP_V4 + 4].to_vec(),
    ] {
        tap.inject(&passed);
        // The kernel takes a tag off before it shows the frame.
        let tail = &passed[18..];
        rig.run_until(|_| kernel.raw_frames().iter().any(|seen| seen.ends_with(tail)));
    }
    assert!(rig.inbox.0.is_empty());
    assert_eq!(rig.backend().dropped().total(), 0);
}

#[test]
fn two_workers_hear_all_four_queues_between_them() {
    let Some(lab) = Lab::new(4) else { return };
    let mut rig = lab.start(&Settings { workers: 2, ..settings(AfXdp) });
    assert!(rig.network.describe().contains("gw0: 4 queues, native XDP, copy mode"));
    let local = rig.open(V4.gateway, 20000);
    rig.lab.peer_socket(V4.peer, 0).send_to(b"resolved", local).unwrap();
    rig.payloads(1);
    // The sender's hash of each flow picks the queue.
    for port in 5000..5128 {
        rig.lab.peer_socket(V4.peer, port).send_to(b"spread", local).unwrap();
    }
    let mut heard = [0, 0];
    let deadline = std::time::Instant::now() + DEADLINE;
    while heard[0] + heard[1] < 128 && std::time::Instant::now() < deadline {
        for (backend, count) in rig.backends.iter_mut().zip(&mut heard) {
            *count += backend.receive(&mut Inbox::default());
        }
    }
    assert!(heard[0] + heard[1] == 128 && !heard.contains(&0), "{heard:?}");
}

#[test]
fn every_named_interface_is_heard() {
    let Some(lab) = Lab::new(1) else { return };
    lab.add_second_link();
    let mut rig =
        lab.start(&Settings { interfaces: vec!["gw0".into(), "gw1".into()], ..settings(AfXdp) });
    rig.lab.peer.wait_until_up("peer1").unwrap();
    for local in [rig.open(V4.gateway, 20000), rig.open(address("10.1.0.1"), 20000)] {
        rig.lab.peer_socket(V4.any, 0).send_to(b"heard", local).unwrap();
        assert_eq!(rig.payloads(1), [b"heard"]);
    }
}
