//! What the engine shows of itself: explanations, taps and counts.

use std::time::Duration;

use mbms_engine::*;
use mbms_wire::DropReason;
use mbms_wire::floor::Kind;

use crate::packets::*;
use crate::rig::*;

fn shown(rig: &Rig, tap: usize) -> Vec<&str> {
    rig.out.tapped.iter().filter(|(to, _)| *to == tap).map(|(_, what)| what.as_str()).collect()
}

#[test]
fn an_explanation_names_the_last_sender_the_floor_and_who_has_the_slot() {
    let mut rig =
        Rig::of([bearer(0, 1)], [GroupSpec { priority: 5, ..group(0, &[0]) }, group(1, &[0])]);
    rig.pass(0, &taken(1, 10));
    rig.pass(1, &taken(1, 11));
    assert_eq!(rig.send(1, &voice(11, 1)), Err(DropReason::NoSlot));
    rig.wait(30);
    rig.send_from("127.0.0.66:1", group_address(1), &voice(11, 2)).unwrap_err();
    rig.wait(20);

    let why = rig.engine.explain(&group_name(1), rig.now()).unwrap();
    let arrival =
        |ms, from: &str| Arrival { age: Duration::from_millis(ms), from: from.parse().unwrap() };
    let expected = (Some(arrival(50, SERVER)), Some(arrival(20, "127.0.0.66:1")));
    assert_eq!((why.from_server, why.from_stranger), expected);
    assert_eq!(why.last_drop, Some((arrival(50, SERVER), DropReason::NoSlot)));
    assert_eq!(why.drops.to_string(), "stranger=1 no_slot=1");
    assert_eq!((why.floor, why.granted_party), (Some(Kind::TAKEN), Some(user(11).into_bytes())));
    let BearerStatus { on_air, waiting, .. } = &why.places[0].status;
    let expected = (&group_name(0), 5, &group_name(1));
    assert_eq!((&on_air[0].group, on_air[0].priority, &waiting[0].group), expected);
}

#[test]
fn a_tap_is_shown_its_own_group_or_bearer_alone() {
    let mut rig = Rig::of([bearer(0, 1), bearer(1, 1)], [group(0, &[0, 1]), group(1, &[0])]);
    rig.pass(0, &voice(10, 1));
    rig.command(Command::Tap(0, Some(Subject::Group(group_name(1))))).unwrap();
    rig.command(Command::Tap(1, Some(Subject::Bearer(bearer_name(1))))).unwrap();
    rig.pass(0, &voice(10, 2));
    rig.send(1, &voice(11, 1)).unwrap_err();
    // Each group's Map is repeated once, and the refused one is paged.
    rig.wait(500);
    assert_eq!(shown(&rig, 0), ["in 20002", "out 9000", "Err(NoSlot)", "out 9000", "out 9000"]);
    assert_eq!(shown(&rig, 1), ["in 20000", "out 9001", "Ok(())", "out 9001"]);
}

#[test]
fn a_tap_does_not_pass_to_the_group_that_takes_its_subjects_place() {
    let mut rig = Rig::new(1, 1);
    rig.command(Command::Tap(0, Some(Subject::Group(group_name(0))))).unwrap();
    rig.command(Command::RemoveGroup(group_name(0))).unwrap();
    rig.put_group(group(1, &[0]));
    rig.pass(1, &voice(11, 1));
    assert_eq!(rig.out.tapped, []);
}

#[test]
fn bytes_preemptions_and_the_lateness_of_replays_are_counted() {
    let mut rig =
        Rig::of([bearer(0, 1)], [group(0, &[0]), GroupSpec { priority: 5, ..group(1, &[0]) }]);
    rig.pass(0, &taken(1, 10));
    (1..=3).for_each(|sequence| _ = rig.send(1, &voice(11, sequence)));
    rig.stall(530);
    assert_eq!(rig.out.lateness, [Duration::from_millis(30)]);
    let aired: usize = rig.air().iter().map(|packet| packet.ip_length).sum();
    assert_eq!(rig.engine.bearer_status(&bearer_name(0)).unwrap().bytes, aired as u64);
    let counters = rig.engine.counters();
    assert_eq!((counters.sent_bytes, counters.preemptions), (aired as u64, 1));
    assert_eq!(counters.received_bytes, taken(1, 10).len() as u64 + 3 * 45);
}
