//! What a protected group takes in, and what it refuses.

use std::time::Duration;

use mbms_engine::{Event, GroupSpec, ListenerSpec, Sink, Time};
use mbms_wire::DropReason::*;
use mbms_wire::Outgoing;

use super::*;
use crate::listeners::*;

fn forged(mut sealed: Vec<u8>) -> Vec<u8> {
    sealed[12] ^= 1;
    sealed
}

#[test]
fn plain_replayed_forged_and_unknown_messages_are_refused_by_name() {
    for (from, message) in [(server(), taken(1, 7)), (floor_of(1), request(1))] {
        let (mut rig, key) = (Rig::protected(), key_of(from));
        (1..=2).for_each(|unit| rig.put_listener(listener(0, unit, &[])));
        for (packet, reason) in [
            (message.clone(), Unprotected),
            (forged(seal(key, 900, &message)), BadTag),
            (seal(key_of(floor_of(2)), 1, &message), UnknownKey),
            (seal(MUSIK, 1, &message), UnknownKey),
        ] {
            assert_eq!(rig.send_raw(from, &packet), Err(reason));
        }
        assert_eq!(rig.engine.counters().sent, 0);
        // The forgery has not moved the window.
        let sealed = seal(key, 1, &message);
        assert_eq!([0; 2].map(|_| rig.send_raw(from, &sealed)), [Ok(()), Err(Replayed)]);
    }
}

#[test]
fn srtp_and_reports_under_the_talkers_key_pass_untouched() {
    let mut rig = Rig::protected();
    (1..=2).for_each(|unit| rig.put_listener(listener(0, unit, &[])));
    rig.pass(0, &taken(1, 1));
    rig.forget();
    rig.out.protection = None;
    let (srtp, report) = (voice_of_length(1, 1, 73), end_to_end(1, &sender_report(1, 1)));
    for (packet, from, to, uplink) in [
        (srtp, media_of(1), media_of(2), UPLINK_MEDIA),
        (report, floor_of(1), floor_of(2), UPLINK_FLOOR),
    ] {
        assert_eq!([from, server()].map(|from| rig.send_raw(from, &packet)), [Ok(()); 2]);
        let aired = rig.air().into_iter().map(|aired| aired.payload).collect();
        let copies = [rig.sent_to(uplink.parse().unwrap()), rig.sent_to(to), aired];
        assert_eq!(copies.concat(), vec![packet; 3]);
    }
    assert_eq!(rig.send_raw(server(), &sender_report(1, 2)), Err(Unprotected));
}

#[test]
fn a_refused_report_under_our_key_does_not_pass_for_the_talkers() {
    let mut rig = Rig::protected();
    rig.pass(0, &taken(1, 7));
    let compound = [sender_report(7, 1), idle(1)].concat();
    // Which of them look like the talker's depends on a bit of the tag.
    for index in 10..40 {
        assert_eq!(rig.send_raw(server(), &forged(seal(SPK, index, &compound))), Err(BadTag));
    }
}

#[test]
fn nat_is_followed_on_fresh_srtcp_alone_even_at_a_shared_address() {
    let mut rig = Rig::protected();
    let (key, port) = (key_of(floor_of(1)), |port| SocketAddr::new(floor_of(1).ip(), port));
    rig.put_group(GroupSpec { follow_nat: true, ..served_group(0) });
    let keys = vec![rig.key(next(key))];
    let second = ListenerSpec { media: port(50), floor: port(51), keys, ..listener(0, 2, &[]) };
    rig.put_listener(second);
    rig.put_listener(listener(0, 1, &[]));
    let first = seal(key, 1, &request(1));
    assert_eq!(rig.send_raw(floor_of(1), &first), Ok(()));
    for packet in [request(1), first, forged(seal(key, 2, &request(1)))] {
        assert_eq!(rig.send_raw(port(61000), &packet), Err(Stranger));
    }
    assert_eq!(rig.send_raw(port(61000), &seal(key, 2, &request(1))), Ok(()));
    rig.pass(0, &granted_to(1));
    assert_eq!(rig.sent_to(port(61000)), [granted_to(1)]);
}

#[test]
fn no_protected_packet_or_repeat_allocates() {
    struct Nowhere;
    impl Sink for Nowhere {
        fn send(&mut self, _: Outgoing<'_>) {}
        fn event(&mut self, _: Event) {}
    }
    let mut rig = Rig::protected();
    (1..=5).for_each(|unit| rig.put_listener(listener(0, unit, &[])));
    let down = [granted_to(1), wanting_ack(taken(1, 1)), voice(1, 1), sender_report(1, 1), idle(2)];
    let script =
        [(floor_of(1), request(1))].into_iter().chain(down.map(|packet| (server(), packet)));
    let script: Vec<_> =
        script.map(|(from, packet)| (from, rig.out.sealed(from, &packet))).collect();
    let mut engine = rig.engine;

    let allocations = allocation_counter::measure(|| {
        for (step, (from, payload)) in script.iter().enumerate() {
            let now = Time::ZERO + Duration::from_millis(step as u64);
            let datagram = Datagram { from: *from, to: group_address(0), payload };
            assert_eq!(engine.receive(now, datagram, &mut Nowhere), Ok(()));
            assert!(engine.receive(now, datagram, &mut Nowhere).is_err());
        }
        while let Some(now) = engine.next_deadline() {
            engine.advance(now, &mut Nowhere);
        }
    });

    assert_eq!(allocations.count_total, 0);
    assert!(engine.counters().sent > 100 && engine.counters().unsent.total() == 0);
}
