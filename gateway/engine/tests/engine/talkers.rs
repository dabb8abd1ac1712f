//! Who is taken to be talking.

use mbms_wire::DropReason::NoSlot;
use mbms_wire::floor::{Field, Indicator, Kind};

use crate::packets::*;
use crate::rig::*;

#[test]
fn a_new_talker_keeps_the_slot_and_the_old_ones_tail_rides_in_it() {
    let mut rig = Rig::new(1, 2);
    rig.pass(0, &taken(1, 7));
    rig.pass(0, &voice(7, 1));
    rig.pass(1, &taken(1, 9));
    rig.events();
    rig.pass(0, &taken(2, 8));
    for sequence in 2..17 {
        rig.pass(0, &voice(7, sequence));
        rig.pass(0, &voice(8, sequence));
        rig.wait(20);
    }
    assert!(rig.events().is_empty());
}

#[test]
fn without_floor_messages_talkers_alternate_by_voice_alone() {
    let mut rig = Rig::new(1, 1);
    for (turn, talker) in [7, 8, 7, 8].into_iter().enumerate() {
        for frame in 0..25 {
            rig.pass(0, &voice(talker, (turn * 25 + frame) as u16));
            rig.wait(20);
        }
        let shown = rig.engine.group_status(&group_name(0)).unwrap().bursts[0].talker.unwrap().0;
        assert_eq!(shown, talker);
    }
    assert_eq!(rig.events(), ["g0 admitted"]);
}

#[test]
fn a_server_may_use_one_ssrc_for_every_talker() {
    let mut rig = Rig::new(1, 1);
    for (number, user) in [(1, 7), (3, 8), (5, 9)] {
        rig.pass(0, &taken_without_ssrc(number, user));
        rig.pass(0, &voice(1, 0));
        rig.pass(0, &idle(number + 1));
    }
}

#[test]
fn voice_that_trails_its_idle_goes_out_and_opens_no_burst() {
    let mut rig = Rig::new(1, 1);
    rig.pass(0, &voice(7, 1));
    rig.pass(0, &idle(1));
    rig.wait(299);
    rig.pass(0, &voice(7, 2));
    assert_eq!(rig.events(), ["g0 admitted", "g0 ended"]);
    rig.wait(1);
    rig.pass(0, &voice(7, 3));
    assert_eq!(rig.events(), ["g0 admitted"]);
}

#[test]
fn trailing_voice_is_dropped_once_the_slot_is_taken() {
    let mut rig = Rig::new(1, 2);
    rig.pass(0, &voice(7, 1));
    rig.pass(1, &taken(1, 8));
    rig.pass(0, &idle(1));
    assert_eq!(rig.send(0, &voice(7, 2)), Err(NoSlot));
}

#[test]
fn a_new_burst_spares_the_slot_that_voice_may_still_trail_in() {
    let mut rig = Rig::new(2, 2);
    rig.wait(10);
    rig.pass(0, &voice(7, 1));
    rig.pass(0, &idle(1));
    rig.pass(1, &voice(8, 1));
    rig.pass(0, &voice(7, 2));
}

#[test]
fn another_talker_right_after_idle_opens_a_burst() {
    let mut rig = Rig::new(1, 1);
    rig.pass(0, &voice(7, 1));
    rig.pass(0, &idle(1));
    rig.pass(0, &voice(8, 1));
    assert_eq!(rig.events(), ["g0 admitted", "g0 ended", "g0 admitted"]);
}

#[test]
fn concurrent_talkers_take_a_slot_each_and_end_separately() {
    for indicator in [Indicator::DUAL_FLOOR, Indicator::MULTI_TALKER] {
        let mut rig = Rig::new(2, 2);
        rig.pass(0, &taken(1, 7));
        rig.pass(0, &taken_as(2, 8, indicator));
        rig.pass(1, &taken(1, 9));
        rig.pass(0, &voice(7, 1));
        rig.pass(0, &voice(8, 1));
        assert_eq!(rig.events(), ["g0 admitted", "g0 admitted", "g1 refused"]);
        rig.pass(0, &release(7));
        assert_eq!(rig.events(), ["g0 ended", "g1 promoted"]);
        rig.pass(0, &voice(7, 2));
        rig.pass(0, &voice(8, 2));
    }
}

#[test]
fn an_overriding_emergency_talker_displaces_the_overridden_one_on_a_full_bearer() {
    let mut rig = Rig::new(1, 1);
    rig.pass(0, &taken(1, 7));
    rig.pass(0, &taken_as(2, 8, Indicator::DUAL_FLOOR | Indicator::EMERGENCY));
    rig.pass(0, &voice(8, 1));
    assert_eq!(rig.send(0, &voice(7, 1)), Err(NoSlot));
}

#[test]
fn a_fifth_concurrent_talker_takes_no_slot_and_is_heard_all_the_same() {
    let mut rig = Rig::new(8, 1);
    for talker in 1..=5 {
        rig.pass(0, &taken_as(talker as u16, talker, Indicator::MULTI_TALKER));
        rig.pass(0, &voice(talker, 1));
    }
    assert_eq!(rig.events(), ["g0 admitted"; 4]);
}

/// Sends so many frames, and says how many were dropped.
fn talk(rig: &mut Rig, talker: u32, frames: u16) -> usize {
    let first = (rig.ms() / 20) as u16;
    let dropped = (first..first + frames).filter(|&sequence| {
        let outcome = rig.send(0, &voice(talker, sequence));
        rig.wait(20);
        outcome.is_err()
    });
    dropped.count()
}

#[test]
fn the_announced_user_is_heard_however_long_the_last_talker_runs_on() {
    for (idle_between, pause, overrun) in [(false, 0, 17), (true, 310, 1)] {
        let mut rig = Rig::new(1, 1);
        rig.pass(0, &taken_without_ssrc(1, 8));
        talk(&mut rig, 8, 10);
        rig.pass(0, &idle(2));
        rig.pass(0, &taken_without_ssrc(3, 7));
        talk(&mut rig, 7, 10);
        if idle_between {
            rig.pass(0, &idle(4));
        }
        rig.wait(pause);
        rig.pass(0, &taken_without_ssrc(5, 8));
        talk(&mut rig, 7, overrun);
        rig.air();
        assert_eq!(talk(&mut rig, 8, 50), 0);
        assert_eq!(rig.timeline(is_state).len(), 2);
    }
}

#[test]
fn a_former_talker_whose_taken_is_lost_loses_nothing() {
    let mut rig = Rig::new(1, 1);
    rig.pass(0, &taken(1, 8));
    talk(&mut rig, 8, 10);
    rig.pass(0, &idle(2));
    rig.pass(0, &taken(3, 7));
    talk(&mut rig, 7, 25);
    rig.wait(400);
    assert_eq!(talk(&mut rig, 8, 100), 0);
}

#[test]
fn the_tail_of_the_talker_before_last_opens_no_burst_either() {
    let mut rig = Rig::new(1, 1);
    rig.pass(0, &voice(7, 1));
    rig.pass(0, &taken(1, 8));
    rig.pass(0, &idle(2));
    rig.pass(0, &voice(7, 2));
    assert_eq!(rig.events(), ["g0 admitted", "g0 ended"]);
}

#[test]
fn a_new_taken_gives_the_same_talker_its_four_seconds_again() {
    let mut rig = Rig::new(1, 1);
    rig.pass(0, &taken(1, 7));
    rig.wait(3900);
    rig.pass(0, &taken(3, 7));
    rig.wait(3900);
    assert_eq!(rig.events(), ["g0 admitted"]);
}

#[test]
fn an_emergency_whose_idle_is_lost_leaves_no_mark_on_the_next_grant() {
    let mut rig = Rig::new(2, 1);
    rig.pass(0, &taken_as(1, 7, Indicator::DUAL_FLOOR | Indicator::EMERGENCY));
    rig.wait(5000);
    rig.events();
    rig.pass(0, &taken(3, 8));
    talk(&mut rig, 8, 5);
    talk(&mut rig, 7, 5);
    assert!(rig.out.events.iter().all(|event| event.class == mbms_engine::Class::Normal));
    assert_eq!(rig.events(), ["g0 admitted"]);
}

#[test]
fn a_second_talkers_voice_may_come_before_its_taken() {
    let mut rig = Rig::new(2, 1);
    rig.pass(0, &taken(1, 7));
    rig.pass(0, &voice(7, 1));
    rig.pass(0, &voice(8, 1));
    rig.pass(0, &taken_as(2, 8, Indicator::DUAL_FLOOR));
    rig.pass(0, &voice(7, 2));
}

#[test]
fn trailing_voice_does_not_cost_the_next_of_several_talkers_a_second_slot() {
    let mut rig = Rig::new(2, 1);
    let multi = |number, talker| {
        let (user, indicator) = (user(talker), Field::Indicator(Indicator::MULTI_TALKER));
        let fields =
            [Field::GrantedParty(user.as_bytes()), Field::SequenceNumber(number), indicator];
        floor(Kind::TAKEN, &fields)
    };
    for packet in
        [multi(1, 7), voice(7, 1), release(7), multi(2, 8), voice(7, 2), voice(8, 1), release(8)]
    {
        rig.pass(0, &packet);
    }
    assert_eq!(rig.events(), ["g0 admitted", "g0 ended"].repeat(2));
}
