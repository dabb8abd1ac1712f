//! The bit rate of a bearer.

use mbms_engine::BearerSpec;
use mbms_wire::DropReason::{OverShare, SignallingOverflow};
use mbms_wire::floor::Indicator;

use crate::packets::*;
use crate::rig::What::*;
use crate::rig::*;

/// With its headers, 20 ms of a share of 52 kbit/s.
const FULL_SHARE: usize = 130 - 28;

fn starved_of_signalling(groups: usize) -> Rig {
    let spec =
        BearerSpec { bitrate: 4 * 52_000 + 8_000, signalling_bitrate: 8_000, ..bearer(0, 4) };
    Rig::of([spec], (0..groups).map(|index| group(index, &[0])))
}

#[test]
fn half_a_second_of_a_share_may_come_at_once() {
    let mut rig = Rig::new(4, 1);
    let passed = (0..40).filter(|&n| rig.send(0, &voice_of_length(7, n, FULL_SHARE - 1)).is_ok());
    assert_eq!(passed.count(), 25);
    assert_eq!(rig.engine.counters().dropped.get(OverShare), 15);
}

#[test]
fn a_talker_within_its_share_loses_nothing_beside_floods() {
    let mut rig = Rig::new(4, 5);
    for frame in 0..500 {
        for flood in 0..10 {
            (1..4).for_each(|group| _ = rig.send(group, &voice(7, frame * 10 + flood)));
            rig.pass(4, &idle(frame * 10 + flood));
        }
        rig.pass(0, &voice_of_length(7, frame, FULL_SHARE - 1));
        rig.wait(20);
    }
    let bits: usize = rig.air().iter().map(|aired| aired.ip_length * 8).sum();
    assert!((250_000 * 10..=260_000 * 21 / 2).contains(&bits), "{bits}");
}

#[test]
fn an_emergency_that_takes_a_flooders_slot_loses_nothing() {
    let mut rig = Rig::new(1, 2);
    (0..200).for_each(|sequence| _ = rig.send(0, &voice(7, sequence)));
    rig.pass(1, &taken_as(1, 8, Indicator::EMERGENCY));
    for sequence in 0..100 {
        rig.pass(1, &voice(8, sequence));
        rig.wait(20);
    }
}

#[test]
fn new_states_wait_for_room_rather_than_being_dropped() {
    let mut rig = starved_of_signalling(20);
    (0..20).for_each(|group| rig.pass(group, &idle(1)));
    rig.wait(2200);
    let air = rig.air();
    let expected: Vec<_> = (0..20).flat_map(|group| [(group, Map(0)), (group, Idle(1))]).collect();
    let first = air.iter().map(|aired| (aired.group, aired.what)).take(40).collect::<Vec<_>>();
    assert_eq!(first, expected);
    assert_eq!(rig.engine.counters().unsent.total(), 0);
}

#[test]
fn repeats_take_turns_and_a_new_state_overtakes_them() {
    let mut rig = starved_of_signalling(20);
    (0..20).for_each(|group| rig.pass(group, &idle(1)));
    rig.wait(5000);
    rig.air();
    rig.wait(20_000);
    let air = rig.air();
    let repeats =
        |group| air.iter().filter(|aired| aired.group == group && aired.what == Idle(1)).count();
    assert!((0..20).all(|group| (6..=9).contains(&repeats(group))));

    rig.pass(13, &taken(2, 7));
    assert_eq!(rig.timeline(|_| true), [(25_000, Taken(2))]);
}

#[test]
fn a_group_that_floods_loses_old_states_but_not_its_last_and_delays_nobody() {
    let mut rig = Rig::new(4, 2);
    (1..=1000).for_each(|number| rig.pass(0, &idle(number)));
    rig.wait(30);
    rig.pass(1, &taken(1, 7));
    assert_eq!(rig.air().last().map(|aired| (aired.group, aired.what)), Some((1, Taken(1))));
    rig.wait(450);
    let last = rig.air().into_iter().rfind(|aired| aired.group == 0 && is_state(aired.what));
    assert_eq!(last.map(|aired| aired.what), Some(Idle(1000)));
    assert!(rig.engine.counters().unsent.get(SignallingOverflow) > 900);
}

#[test]
fn a_map_precedes_its_voice_even_when_signalling_has_no_room() {
    let mut rig = starved_of_signalling(20);
    (0..19).for_each(|group| rig.pass(group, &idle(1)));
    rig.air();
    rig.pass(19, &voice(7, 1));
    assert_eq!(rig.timeline(|_| true), [(0, Map(0)), (0, Voice(7, 1))]);
}

#[test]
fn floods_that_change_talker_take_nothing_from_the_last_slot() {
    let mut rig = Rig::new(16, 16);
    for talker in 1..4 {
        for (group, sequence) in (0..15).flat_map(|group| (0..100).map(move |n| (group, n))) {
            let _ = rig.send(group, &voice(talker, sequence));
        }
    }
    (0..40).for_each(|sequence| rig.pass(15, &voice(7, sequence)));
}
