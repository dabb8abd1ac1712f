//! Who gets a slot.

use mbms_engine::{CallState, Class, Command, GroupSpec, Placement, Reply};
use mbms_wire::DropReason::NoSlot;
use mbms_wire::floor::Indicator;

use crate::packets::*;
use crate::rig::*;

fn with_priorities(slots: u8, priorities: &[u32]) -> Rig {
    let groups = priorities.iter().enumerate();
    let groups = groups.map(|(i, &priority)| GroupSpec { priority, ..group(i, &[0]) });
    Rig::of([bearer(0, slots)], groups)
}

fn set_audience(rig: &mut Rig, group: usize, size: u32) {
    let audience = vec![(bearer_name(0), size)];
    let call = CallState { audience, ..CallState::default() };
    rig.command(Command::SetCallState(group_name(group), call)).unwrap();
}

#[test]
fn a_fifth_talker_waits_with_its_floor_state_on_air_and_takes_the_next_free_slot() {
    let mut rig = Rig::new(4, 5);
    (0..5).for_each(|group| rig.pass(group, &taken(1, 7)));
    let expected = ["g0 admitted", "g1 admitted", "g2 admitted", "g3 admitted", "g4 refused"];
    assert_eq!(rig.events(), expected);
    assert_eq!(rig.timeline(is_state).len(), 5);
    assert_eq!(rig.send(4, &voice(7, 1)), Err(NoSlot));
    rig.pass(2, &idle(2));
    assert_eq!(rig.events(), ["g2 ended", "g4 promoted"]);
    rig.pass(4, &voice(7, 2));
}

#[test]
fn class_outranks_priority_and_equal_rank_never_preempts() {
    let mut rig = with_priorities(1, &[1, 1, 9, 0, 0]);
    rig.pass(0, &taken(1, 7));
    rig.pass(1, &taken(1, 7));
    rig.pass(2, &taken(1, 7));
    rig.pass(3, &taken_as(1, 7, Indicator::IMMINENT_PERIL));
    rig.pass(4, &taken_as(1, 7, Indicator::EMERGENCY | Indicator::QUEUEING));
    let expected = [
        "g0 admitted",
        "g1 refused",
        "g0 pre-empted by default/g2",
        "g2 admitted",
        "g2 pre-empted by default/g3",
        "g3 admitted",
        "g3 pre-empted by default/g4",
        "g4 admitted",
    ];
    assert_eq!(rig.events(), expected);
    assert_eq!(rig.send(3, &voice(7, 1)), Err(NoSlot));
}

#[test]
fn among_equals_the_newest_is_evicted_and_the_oldest_promoted() {
    let mut rig = with_priorities(2, &[0, 0, 0, 5]);
    (0..4).for_each(|group| rig.pass(group, &taken(1, 7)));
    assert_eq!(rig.events()[3], "g1 pre-empted by default/g3");
    rig.pass(3, &idle(2));
    assert_eq!(rig.events(), ["g3 ended", "g1 promoted"]);
}

#[test]
fn an_upgrade_preempts_at_once_and_a_downgrade_yields() {
    let mut rig = with_priorities(1, &[5, 0]);
    rig.pass(0, &taken(1, 7));
    rig.pass(1, &taken(1, 8));
    rig.events();
    rig.pass(1, &taken_as(2, 8, Indicator::EMERGENCY));
    assert_eq!(rig.events(), ["g0 pre-empted by default/g1", "g1 promoted"]);
    rig.pass(1, &taken(3, 8));
    assert_eq!(rig.events(), ["g1 pre-empted by default/g0", "g0 promoted"]);
}

#[test]
fn the_class_from_the_api_holds_against_a_normal_indicator_until_the_call_ends() {
    let mut rig = with_priorities(1, &[5, 0]);
    rig.pass(0, &taken(1, 7));
    let class = Some(Class::Emergency);
    rig.command(Command::SetCallState(group_name(1), CallState { class, ..CallState::default() }))
        .unwrap();
    rig.pass(1, &taken(1, 8));
    rig.pass(1, &voice(8, 1));
    rig.command(Command::EndCall(group_name(1))).unwrap();
    assert_eq!(rig.send(1, &voice(8, 2)), Err(NoSlot));
}

#[test]
fn audience_preempts_only_at_more_than_twice_the_size_and_after_a_second() {
    let mut rig = Rig::new(1, 3);
    for (group, size) in [10, 20, 21].into_iter().enumerate() {
        set_audience(&mut rig, group, size);
    }
    rig.pass(0, &taken(1, 7));
    rig.pass(1, &taken(1, 7));
    rig.wait(1500);
    assert_eq!(rig.events(), ["g0 admitted", "g1 refused"]);

    rig.pass(1, &idle(2));
    rig.pass(0, &idle(2));
    rig.pass(0, &taken(3, 7));
    rig.pass(2, &taken(1, 7));
    rig.events();
    rig.wait(999);
    assert!(rig.events().is_empty());
    rig.wait(1);
    assert_eq!(rig.events(), ["g0 pre-empted by default/g2", "g2 promoted"]);
}

#[test]
fn each_bearer_decides_for_itself() {
    let mut rig = Rig::of([bearer(0, 1), bearer(1, 1)], [group(0, &[0]), group(1, &[0, 1])]);
    rig.pass(0, &voice(7, 1));
    rig.pass(1, &voice(8, 1));
    let voices = rig.air().into_iter().filter(|aired| matches!(aired.what, What::Voice(..)));
    let places = voices.map(|aired| (aired.group, aired.bearer)).collect::<Vec<_>>();
    assert_eq!(places, [(0, 0), (1, 1)]);
    assert_eq!(rig.engine.counters().unsent.get(NoSlot), 1);
}

#[test]
fn a_burst_outlasts_silence_frames_and_ends_four_seconds_after_its_last_voice() {
    let mut rig = Rig::new(1, 2);
    rig.pass(0, &taken(1, 7));
    for sequence in 1..50 {
        rig.wait(160);
        rig.pass(0, &voice(7, sequence));
    }
    rig.wait(3999);
    rig.pass(1, &taken(1, 8));
    assert_eq!(rig.events(), ["g0 admitted", "g1 refused"]);
    rig.wait(1);
    assert_eq!(rig.events(), ["g0 ended", "g1 promoted"]);
}

#[test]
fn a_reservation_holds_a_slot_for_its_talker_or_lapses_after_a_second() {
    let mut rig = Rig::new(1, 2);
    let placed =
        |admitted| Ok(Reply::Reserved(vec![Placement { bearer: bearer_name(0), admitted }]));
    assert_eq!(rig.command(Command::ReserveBurst(group_name(0))), placed(true));
    rig.wait(500);
    assert_eq!(rig.command(Command::ReserveBurst(group_name(1))), placed(false));
    rig.wait(500);
    assert_eq!(rig.events(), ["g0 admitted", "g1 refused", "g0 ended", "g1 promoted"]);

    rig.pass(1, &idle(1));
    rig.pass(1, &taken(2, 8));
    rig.wait(3000);
    assert!(rig.events().is_empty());
}
