//! Only floor messages and the API change a grant.

use mbms_engine::{CallState, Class, Command};
use mbms_wire::Ssrc;
use mbms_wire::floor::{Field, Indicator, Kind, Message};

use crate::packets::*;
use crate::rig::What::*;
use crate::rig::*;

const DUAL: Indicator = Indicator::DUAL_FLOOR;

#[test]
fn an_emergency_talker_who_pauses_frees_its_slot_and_takes_it_back() {
    for (pause, repeats) in [(5, true), (5, false), (45, true)] {
        let mut rig = Rig::new(1, 2);
        let emergency = taken_as(1, 7, Indicator::EMERGENCY);
        rig.pass(0, &emergency);
        rig.talk(10, &[(0, 7)]);
        rig.pass(1, &taken(1, 9));
        for _ in 0..pause {
            rig.talk(50, &[(1, 9)]);
            repeats.then(|| rig.send(0, &emergency));
        }
        assert!(rig.frames_of(9) >= 50);
        rig.air();
        rig.talk(100, &[(0, 7), (1, 9)]);
        assert_eq!((rig.frames_of(7), rig.frames_of(9)), (100, 0));
        let names =
            rig.air().into_iter().filter(|aired| aired.group == 0 && aired.what == Taken(1));
        assert_eq!(names.count(), 5);
    }
}

/// Talker 7 is overridden by 8, on a full bearer where group 1 waits.
fn dual_floor(slots: u8, overrider: Indicator) -> Rig {
    let mut rig = Rig::new(slots, 2);
    rig.pass(0, &taken(1, 7));
    rig.pass(0, &taken_as(2, 8, overrider));
    rig.pass(1, &taken(1, 9));
    rig.talk(10, &[(0, 7), (0, 8), (1, 9)]);
    rig.air();
    rig
}

#[test]
fn an_idle_with_the_dual_bit_ends_the_overrider_alone_and_is_not_replayed() {
    for (slots, overrider) in [(1, DUAL), (2, DUAL), (1, DUAL | Indicator::EMERGENCY)] {
        let mut rig = dual_floor(slots, overrider);
        rig.pass(0, &idle_as(3, DUAL));
        rig.talk(100, &[(0, 7), (1, 9)]);
        assert_eq!(rig.frames_of(7), 100);
        assert_eq!(rig.timeline(|what| what == Idle(3)).len(), 1);
    }
}

#[test]
fn one_without_it_ends_the_other_alone_and_the_next_taken_is_matched_by_user() {
    let mut rig = dual_floor(2, DUAL | Indicator::EMERGENCY);
    rig.events();
    rig.pass(0, &idle(3));
    let (overrider, indicator) = (user(8), Field::Indicator(Indicator::EMERGENCY));
    let fields = [
        Field::GrantedParty(overrider.as_bytes()),
        Field::SequenceNumber(4),
        Field::Ssrc(Ssrc(7)),
        indicator,
    ];
    rig.pass(0, &floor(Kind::TAKEN, &fields));
    rig.talk(100, &[(0, 8), (1, 9)]);
    let expected = (100, vec!["g0 ended".into(), "g1 promoted".into()]);
    assert_eq!((rig.frames_of(8), rig.events()), expected);
    rig.pass(0, &idle(5));
    assert_eq!(rig.events(), ["g0 ended"]);
}

#[test]
fn an_idle_with_the_dual_bit_never_ends_a_talker_announced_without_it() {
    let mut rig = Rig::new(1, 1);
    rig.pass(0, &taken(1, 7));
    rig.pass(0, &idle_as(3, DUAL));
    assert_eq!(rig.events(), ["g0 admitted"]);
}

#[test]
fn the_overridden_talkers_own_taken_does_not_end_the_overrider() {
    let mut rig = dual_floor(2, DUAL);
    rig.events();
    rig.pass(0, &taken(3, 7));
    assert_eq!(rig.events(), [""; 0]);
}

#[test]
fn a_second_talker_gets_its_own_slot_though_the_firsts_taken_was_lost() {
    for indicator in [DUAL, Indicator::MULTI_TALKER] {
        let mut rig = Rig::new(2, 1);
        rig.talk(10, &[(0, 7)]);
        rig.pass(0, &taken_as(2, 8, indicator));
        rig.talk(200, &[(0, 7), (0, 8)]);
        assert_eq!((rig.frames_of(7), rig.frames_of(8)), (210, 200));
    }
}

#[test]
fn two_talkers_whom_a_relay_mixes_into_one_stream_are_heard_in_the_slot_that_is_left() {
    let mut rig = Rig::new(1, 1);
    rig.pass(0, &taken(1, 7));
    rig.talk(10, &[(0, 1)]);
    rig.pass(0, &taken_as(2, 8, DUAL | Indicator::EMERGENCY));
    rig.talk(90, &[(0, 1)]);
    assert_eq!(rig.frames_of(1), 100);
}

#[test]
fn a_published_state_has_the_class_of_the_call() {
    let mut rig = Rig::new(1, 1);
    let set_class = |rig: &mut Rig, class| {
        let state = CallState { class: Some(class), ..CallState::default() };
        rig.command(Command::SetCallState(group_name(0), state)).unwrap();
    };
    set_class(&mut rig, Class::Emergency);
    let message = taken_as(1, 7, Indicator::NORMAL | Indicator::QUEUEING);
    rig.command(Command::PublishFloor { group: group_name(0), message }).unwrap();
    let aired = rig.air().pop().unwrap();
    let indicator = Message::parse(&aired.payload).unwrap().indicator();
    assert_eq!(indicator, Indicator::EMERGENCY | Indicator::QUEUEING);
    set_class(&mut rig, Class::Normal);
    assert_eq!(rig.engine.group_status(&group_name(0)).unwrap().bursts[0].class, Class::Normal);
}
