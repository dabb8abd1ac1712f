//! No voice is dropped for its SSRC.

use mbms_engine::{BearerSpec, CallState, Class, Command, GroupSpec};
use mbms_wire::DropReason::{KeepAlive, NoSlot, UnusedRtcp};

use crate::packets::*;
use crate::rig::*;

/// One slot, with a share that is barely more than one talker needs.
fn tight() -> Rig {
    Rig::of([BearerSpec { bitrate: 82_000, ..bearer(0, 1) }], [group(0, &[0])])
}

#[test]
fn five_turns_under_one_ssrc_are_heard_whole_whatever_their_takens_name() {
    for has_idles in [true, false] {
        let mut rig = tight();
        for turn in 1..=5 {
            rig.pass(0, &taken(2 * turn, 100 + u32::from(turn)));
            rig.talk(50, &[(0, 1)]);
            has_idles.then(|| rig.pass(0, &idle(2 * turn + 1)));
        }
        assert_eq!(rig.frames_of(1), 250);
    }
}

#[test]
fn keep_alives_open_nothing() {
    let mut rig = Rig::new(4, 5);
    let padding_only = [&[0xa0][..], &keep_alive(1, 2)[1..], &[0, 0, 0, 4]].concat();
    for group in 0..4 {
        let outcomes = [keep_alive(1, 1), padding_only.clone()].map(|p| rig.send(group, &p));
        assert_eq!(outcomes, [Err(KeepAlive); 2]);
    }
    assert!(rig.air().is_empty());
    rig.talk(250, &[(4, 7)]);
    assert_eq!(rig.frames_of(7), 250);
}

#[test]
fn a_talkers_keep_alives_pass_and_do_not_keep_its_slot() {
    let mut rig = Rig::new(1, 1);
    rig.pass(0, &voice(7, 0));
    let outcomes = [1, 2, 3].map(|sequence| {
        rig.wait(1500);
        rig.send(0, &keep_alive(7, sequence))
    });
    assert_eq!(outcomes, [Ok(()), Ok(()), Err(KeepAlive)]);
}

#[test]
fn a_stray_packet_takes_only_a_free_slot_and_yields_it_to_a_real_burst() {
    let important = GroupSpec { priority: 9, ..group(0, &[0]) };
    for is_announced in [true, false] {
        let mut rig = Rig::of([bearer(0, 1)], [important.clone(), group(1, &[0])]);
        rig.pass(0, &voice(1, 1));
        is_announced.then(|| rig.pass(1, &taken(1, 7)));
        rig.talk(50, &[(1, 7)]);
        assert_eq!(rig.frames_of(7), if is_announced { 50 } else { 48 });
        assert_eq!([2, 3].map(|n| rig.send(0, &voice(1, n))), [Err(NoSlot); 2]);
        rig.pass(0, &voice(1, 4));
    }
}

#[test]
fn an_emergency_call_is_spared_that_wait() {
    let mut rig = Rig::new(1, 2);
    rig.pass(0, &taken(1, 7));
    let state = CallState { class: Some(Class::Emergency), ..CallState::default() };
    rig.command(Command::SetCallState(group_name(1), state)).unwrap();
    rig.pass(1, &voice(8, 1));
}

#[test]
fn dtmf_under_its_own_ssrc_rides_on_what_the_talker_leaves() {
    for (mut rig, has_room) in [(Rig::new(1, 1), true), (tight(), false)] {
        for (number, named) in [(1, 7), (2, 8)] {
            rig.air();
            rig.pass(0, &taken(number, named));
            rig.talk(1, &[(0, 7)]);
            rig.every_frame(99, &[&|n| dtmf(99, n), &|n| voice(7, n)]);
            assert_eq!((rig.frames_of(7), rig.frames_of(99) == 99), (100, has_room));
        }
    }
}

#[test]
fn a_flood_under_another_ssrc_costs_the_holder_nothing() {
    let mut rig = tight();
    rig.pass(0, &taken(1, 7));
    rig.talk(1, &[(0, 7)]);
    rig.every_frame(199, &[&|n| voice_of_length(9, n, 200), &|n| voice(7, n)]);
    assert_eq!(rig.frames_of(7), 200);
}

#[test]
fn a_new_talker_comes_before_its_predecessors_overrun_however_its_taken_names_it() {
    for second in [taken(2, 8), taken(2, 88), taken_without_ssrc(2, 8)] {
        let mut rig = tight();
        rig.pass(0, &taken(1, 7));
        rig.talk(10, &[(0, 7)]);
        rig.pass(0, &second);
        rig.talk(150, &[(0, 7), (0, 8)]);
        assert_eq!(rig.frames_of(8), 150);
    }
}

#[test]
fn a_talker_whose_taken_is_late_loses_nothing() {
    for has_idle in [true, false] {
        let mut rig = tight();
        rig.pass(0, &taken(1, 7));
        rig.talk(20, &[(0, 7)]);
        has_idle.then(|| rig.pass(0, &idle(2)));
        rig.talk(10, &[(0, 8)]);
        rig.pass(0, &taken(3, 8));
        rig.talk(40, &[(0, 8)]);
        assert_eq!(rig.frames_of(8), 50);
    }
}

#[test]
fn a_sender_report_just_before_its_burst_follows_it() {
    let mut rig = Rig::new(1, 1);
    rig.pass(0, &sender_report(7, 0));
    rig.wait(5);
    assert!(rig.air().is_empty());
    rig.pass(0, &voice(7, 1));
    let expected = [What::Map(0), What::Report, What::Voice(7, 1)].map(|what| (5, what));
    assert_eq!(rig.timeline(|_| true), expected);
}

#[test]
fn one_whose_burst_never_comes_is_counted() {
    let mut rig = Rig::new(1, 1);
    rig.pass(0, &sender_report(7, 0));
    rig.wait(1000);
    let unused = rig.engine.counters().unsent.get(UnusedRtcp);
    assert_eq!((unused, rig.engine.next_deadline()), (1, None));
    rig.pass(0, &voice(7, 1));
    assert_eq!(rig.timeline(|what| what == What::Report), []);
}
