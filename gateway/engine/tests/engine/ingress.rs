//! What is let in, and what comes out of it.

use mbms_engine::{Encapsulation, Peer};
use mbms_wire::DropReason::*;
use mbms_wire::MAX_PAYLOAD;

use crate::packets::*;
use crate::rig::*;

#[test]
fn voice_passes_byte_for_byte_with_sources_extension_and_padding() {
    let mut rig = Rig::new(4, 1);
    let mut packet = voice_of_length(7, 1, 12);
    packet[0] |= 0x20 | 0x10 | 1;
    packet.extend([9, 9, 9, 9, 0xbe, 0xde, 0, 1, 1, 2, 3, 4, 0xaa, 0, 0, 3, 3]);
    rig.pass(0, &packet);
    let aired = rig.air().pop().unwrap();
    assert_eq!((aired.port, aired.payload), (41002, packet));
}

#[test]
fn content_tells_voice_from_floor_control_on_either_port() {
    let mut rig = Rig::new(4, 1);
    let second = "127.0.0.1:20001".parse().unwrap();
    assert_eq!(rig.send_from(SERVER, second, &voice(7, 1)), Ok(()));
    rig.pass(0, &taken(1, 7));
    let expected = [(0, What::Map(0)), (0, What::Voice(7, 1)), (0, What::Taken(1))];
    assert_eq!(rig.timeline(|_| true), expected);
}

#[test]
fn a_muxed_group_has_one_port() {
    let mut spec = group(0, &[0]);
    spec.mux = true;
    let mut rig = Rig::of([bearer(0, 4)], [spec]);
    let outcome = rig.send_from(SERVER, "127.0.0.1:20001".parse().unwrap(), &voice(7, 1));
    assert_eq!(outcome, Err(UnknownPort));
}

#[test]
fn strangers_start_nothing_and_get_no_answer() {
    let mut spec = group(0, &[0]);
    spec.servers = vec![Peer { address: [127, 0, 0, 9].into(), port: Some(5004) }];
    let mut rig = Rig::of([bearer(0, 4)], [spec]);
    for stranger in ["127.0.0.8:5004", "127.0.0.9:5005"] {
        for packet in [voice(7, 1), wanting_ack(taken(1, 7))] {
            assert_eq!(rig.send_from(stranger, group_address(0), &packet), Err(Stranger));
        }
    }
    assert!(rig.air().is_empty() && rig.out.unicast.is_empty());
    rig.pass(0, &voice(7, 1));
}

#[test]
fn bad_packets_are_counted_by_reason_and_start_nothing() {
    let mut rig = Rig::new(4, 1);
    let mut overrun = idle(1);
    overrun[13] = 200;
    let mut short_extension = voice_of_length(7, 1, 14);
    short_extension[0] |= 0x10;
    let cases = [
        (vec![], MalformedRtp),
        (vec![0; 40], MalformedRtp),
        (short_extension, MalformedRtp),
        (idle(1)[..15].to_vec(), MalformedRtcp),
        (overrun, MalformedFloor),
        (voice_of_length(7, 1, MAX_PAYLOAD + 1), Oversize),
        (vec![0x80, 210, 0, 0], UnusedRtcp),
    ];
    for (packet, reason) in &cases {
        assert_eq!(rig.send(0, packet), Err(*reason));
    }
    let counters = rig.engine.counters();
    assert_eq!((counters.received, counters.dropped.total(), counters.sent), (7, 7, 0));
    assert_eq!(counters.dropped.get(MalformedRtp), 3);
}

#[test]
fn a_packet_that_comes_twice_goes_out_once_even_when_reordered() {
    let mut rig = Rig::new(4, 1);
    let outcomes =
        [65534, 0, 65535, 0, 65534, 1, 1].map(|sequence| rig.send(0, &voice(7, sequence)).is_ok());
    assert_eq!(outcomes, [true, true, true, false, false, true, false]);
}

#[test]
fn a_talker_who_restarts_its_numbers_is_not_silenced() {
    let mut rig = Rig::new(4, 1);
    for speech in 0..3 {
        for sequence in 0..10 {
            let mut packet = voice(7, sequence);
            packet[20] = speech;
            rig.pass(0, &packet);
            rig.wait(20);
        }
    }
}

#[test]
fn the_same_bytes_are_new_after_a_new_taken_or_a_pause() {
    let mut rig = Rig::new(4, 1);
    rig.pass(0, &voice(7, 1));
    rig.pass(0, &idle(1));
    rig.pass(0, &taken(2, 7));
    rig.pass(0, &voice(7, 1));
    rig.wait(999);
    assert_eq!(rig.send(0, &voice(7, 1)), Err(Duplicate));
    rig.wait(1);
    rig.pass(0, &voice(7, 1));
}

#[test]
fn a_sender_report_follows_its_burst() {
    let mut rig = Rig::new(1, 2);
    rig.pass(0, &voice(7, 1));
    assert_eq!(rig.send(1, &voice(8, 1)), Err(NoSlot));
    assert_eq!(rig.send(1, &sender_report(8, 1)), Err(NoSlot));

    let unknown_type = [0x80, 210, 0, 1, 1, 2, 3, 4];
    let compound = [&sender_report(7, 1)[..], &unknown_type].concat();
    rig.pass(0, &compound);
    assert_eq!(rig.send(0, &compound), Err(Duplicate));
    let aired = rig.air().pop().unwrap();
    assert_eq!((aired.what, aired.port, aired.payload), (What::Report, 41003, compound));
}

#[test]
fn a_compound_is_taken_apart_and_no_private_message_rides_along() {
    let mut rig = Rig::new(4, 1);
    let granted = floor(mbms_wire::floor::Kind::GRANTED, &[]);
    rig.pass(0, &[sender_report(7, 1), granted, taken(1, 7)].concat());
    let payloads: Vec<_> = rig.air().into_iter().skip(1).map(|aired| aired.payload).collect();
    assert_eq!(payloads, [on_air(taken(1, 7)), sender_report(7, 1)]);
}

#[test]
fn the_largest_packet_fills_the_mtu_and_one_byte_more_is_counted() {
    for (multicast, tunnel_end, largest) in [
        ("239.1.0.1", "127.0.0.1:9000", 1500 - 28 - 28),
        ("ff3e::1", "127.0.0.1:9000", 1500 - 28 - 48),
        ("ff3e::1", "[::1]:9000", 1500 - 48 - 48),
    ] {
        let mut spec = bearer(0, 4);
        spec.multicast = multicast.parse().unwrap();
        spec.egress.flow.to = tunnel_end.parse().unwrap();
        let mut rig = Rig::of([spec], [group(0, &[0])]);
        assert_eq!(rig.send(0, &voice_of_length(7, 1, largest + 1)), Err(OverMtu));
        rig.pass(0, &voice_of_length(7, 2, largest));
    }
}

#[test]
fn plain_multicast_goes_to_the_subchannel_port() {
    let mut spec = bearer(0, 4);
    spec.egress.encapsulation = Encapsulation::None;
    let mut rig = Rig::of([spec], [group(0, &[0])]);
    rig.pass(0, &voice(7, 1));
    let sent: Vec<_> = rig.out.unicast.iter().map(|(flow, _)| flow.to.to_string()).collect();
    assert_eq!(sent, ["239.1.0.0:41000", "239.1.0.0:41002"]);
    assert_eq!(rig.out.unicast[1].1, voice(7, 1));
}
