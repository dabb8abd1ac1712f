//! A group's passage from one gateway to another.

use mbms_engine::{Command, GroupSpec, Numbering, SavedFloor};

use crate::packets::*;
use crate::rig::What::*;
use crate::rig::*;

/// What a gateway saves after it has had these packets.
fn saved_after(packets: &[Vec<u8>]) -> Option<SavedFloor> {
    let mut rig = Rig::new(4, 1);
    rig.engine.changed_floors();
    packets.iter().for_each(|packet| rig.pass(0, packet));
    let [(group, floor)] = rig.engine.changed_floors().try_into().unwrap();
    assert_eq!((group, rig.engine.changed_floors()), (group_name(0), vec![]));
    floor
}

fn successor(packets: &[Vec<u8>]) -> Rig {
    let mut rig = Rig::new(4, 1);
    rig.command(Command::RestoreFloor(group_name(0), saved_after(packets).unwrap())).unwrap();
    rig
}

fn states(rig: &mut Rig, ms: u64) -> Vec<What> {
    rig.wait(ms);
    let mut states: Vec<_> = rig.timeline(is_state).into_iter().map(|(_, what)| what).collect();
    states.dedup();
    states
}

#[test]
fn the_next_gateway_replays_the_latest_idle() {
    assert_eq!(states(&mut successor(&[taken(1, 7), idle(2)]), 2000), [Idle(2)]);
}

#[test]
fn a_saved_taken_is_replayed_only_once_its_talker_is_heard() {
    let mut rig = successor(&[taken(1, 7), voice(7, 1)]);
    assert_eq!(states(&mut rig, 600), []);
    rig.pass(0, &voice(7, 2));
    assert_eq!(states(&mut rig, 600), [Taken(1)]);
}

#[test]
fn a_saved_state_takes_the_next_of_the_gateways_own_numbers() {
    let spec = GroupSpec { numbering: Numbering::Gateway, ..group(0, &[0]) };
    let mut rig = Rig::of([bearer(0, 4)], [spec]);
    rig.command(Command::ResumeNumbers { group: group_name(0), last: 100 }).unwrap();
    rig.command(Command::RestoreFloor(group_name(0), saved_after(&[idle(2)]).unwrap())).unwrap();
    assert_eq!(states(&mut rig, 2000), [Idle(101)]);
    rig.pass(0, &taken(4, 7));
    assert_eq!(states(&mut rig, 100), [Taken(102)]);
}

#[test]
fn a_saved_taken_gets_a_slot_only_once_its_talker_is_heard() {
    for (first, second) in [(0, 1), (1, 0)] {
        let mut rig = Rig::new(1, 2);
        let saved = saved_after(&[taken(1, 7), voice(7, 1)]).unwrap();
        rig.command(Command::RestoreFloor(group_name(0), saved)).unwrap();
        (2..5).for_each(|sequence| rig.pass(first, &voice(7, sequence)));
        assert_eq!(rig.send(second, &voice(7, 2)), Err(mbms_wire::DropReason::NoSlot));
    }
}

#[test]
fn a_saved_state_is_not_replayed_over_another_talker() {
    for saved in [taken(1, 7), idle(1)] {
        let mut rig = successor(&[saved]);
        rig.pass(0, &voice(8, 1));
        assert_eq!(states(&mut rig, 1500), []);
    }
}

#[test]
fn a_saved_state_never_replaces_one_from_the_server() {
    let mut rig = Rig::new(4, 1);
    rig.pass(0, &idle(5));
    let saved = saved_after(&[idle(1)]).unwrap();
    assert!(rig.command(Command::RestoreFloor(group_name(0), saved)).is_err());
    assert_eq!(states(&mut rig, 2000), [Idle(5)]);
}

#[test]
fn an_idle_that_voice_has_contradicted_is_not_saved() {
    assert_eq!(saved_after(&[idle(1), voice(7, 1)]), None);
}

#[test]
fn without_a_lease_the_gateway_signals_only_beside_fresh_packets() {
    let mut rig = Rig::new(4, 1);
    rig.engine.set_confirmed(false);
    rig.pass(0, &taken(1, 7));
    rig.air();
    for sequence in 0..60 {
        rig.pass(0, &voice(7, sequence));
        rig.wait(20);
    }
    assert_eq!(states(&mut rig, 0), [Taken(1)]);
    rig.pass(0, &idle(2));
    rig.wait(500);
    rig.air();
    rig.wait(5000);
    assert_eq!(rig.timeline(|_| true), []);
    rig.engine.set_confirmed(true);
    assert_eq!(states(&mut rig, 1500), [Idle(2)]);
}

#[test]
fn once_conversations_are_ended_nothing_of_them_is_repeated() {
    let mut rig = Rig::new(4, 1);
    rig.pass(0, &taken(1, 7));
    rig.command(Command::EndConversations).unwrap();
    rig.air();
    assert_eq!(states(&mut rig, 5000), []);
}
