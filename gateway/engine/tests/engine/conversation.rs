//! Map, T15 and Unmap.

use mbms_engine::{Command, SubchannelSpec};
use mbms_wire::DropReason;

use crate::packets::*;
use crate::rig::What::*;
use crate::rig::*;

fn mapping(what: What) -> bool {
    matches!(what, Map(_) | Unmap)
}

#[test]
fn a_quiet_group_sends_nothing_and_needs_no_timer() {
    let mut rig = Rig::new(4, 20);
    assert_eq!(rig.engine.next_deadline(), None);
    rig.wait(60_000);
    assert!(rig.air().is_empty());
}

#[test]
fn map_precedes_the_first_packet_and_repeats_every_t16() {
    let mut rig = Rig::new(4, 1);
    rig.pass(0, &voice(7, 1));
    rig.wait(1200);
    let expected = [(0, Map(0)), (0, Voice(7, 1)), (500, Map(0)), (1000, Map(0))];
    assert_eq!(rig.timeline(|_| true), expected);
}

#[test]
fn silence_ends_the_conversation_with_four_unmaps_despite_our_own_repeats() {
    let mut rig = Rig::new(4, 1);
    rig.pass(0, &idle(1));
    rig.wait(100);
    let _ = rig.send(0, &idle(1));
    rig.wait(29_999);
    assert!(!rig.air().iter().any(|aired| aired.what == Unmap));
    rig.wait(60_000);
    assert_eq!(rig.timeline(|_| true), [30_100, 30_300, 30_500, 30_700].map(|ms| (ms, Unmap)));
    assert_eq!(rig.engine.next_deadline(), None);
}

#[test]
fn a_pool_that_begins_to_stand_by_repeats_no_unmap() {
    let mut rig = Rig::new(4, 3);
    (0..3).for_each(|group| rig.pass(group, &idle(1)));
    rig.command(Command::EndConversations).unwrap();
    rig.engine.stand_by(rig.now(), "default", true, &mut rig.out);
    rig.air();
    rig.wait(5000);
    assert!(rig.air().is_empty());
}

#[test]
fn new_input_cancels_the_unmaps_and_maps_again() {
    let mut rig = Rig::new(4, 1);
    rig.pass(0, &voice(7, 1));
    rig.wait(10);
    rig.command(Command::EndCall(group_name(0))).unwrap();
    rig.wait(250);
    rig.pass(0, &voice(7, 2));
    rig.wait(600);
    let expected = [(0, Map(0)), (10, Unmap), (210, Unmap), (260, Map(0)), (760, Map(0))];
    assert_eq!(rig.timeline(mapping), expected);
}

#[test]
fn a_stop_unmaps_every_conversation_and_refuses_input() {
    let mut rig = Rig::new(1, 3);
    rig.pass(0, &taken(1, 7));
    rig.pass(1, &taken(1, 8));
    rig.air();
    rig.command(Command::Stop).unwrap();
    assert_eq!(rig.send(2, &voice(9, 1)), Err(DropReason::Stopping));
    rig.wait(600);
    let aired: Vec<_> = rig.air().iter().map(|aired| (aired.group, aired.what)).collect();
    assert_eq!(aired, [(0, Unmap), (1, Unmap)].repeat(4));
    assert_eq!(rig.engine.next_deadline(), None);
}

#[test]
fn repeats_do_not_catch_up_after_a_stall() {
    let mut rig = Rig::new(4, 1);
    rig.pass(0, &idle(1));
    rig.air();
    rig.stall(10_000);
    assert_eq!(rig.timeline(|_| true), [(10_000, Map(0)), (10_000, Idle(1))]);
}

#[test]
fn a_signalling_bearer_carries_the_maps_and_a_second_copy_of_the_floor() {
    let mut spec = group(0, &[0]);
    spec.subchannels[0].mapped_on = bearer_name(1);
    let signalling =
        SubchannelSpec { bearer: bearer_name(1), voice: false, ..spec.subchannels[0].clone() };
    spec.subchannels.push(signalling);
    let mut rig = Rig::of([bearer(0, 4), bearer(1, 0)], [spec]);
    rig.pass(0, &taken(1, 7));
    rig.pass(0, &voice(7, 1));
    rig.command(Command::EndCall(group_name(0))).unwrap();
    let air = rig.air();
    let on = |bearer| air.iter().filter(|p| p.bearer == bearer).map(|p| p.what).collect::<Vec<_>>();
    assert_eq!(on(0), [Taken(1), Voice(7, 1), Unmap]);
    assert_eq!(on(1), [Map(0), Map(1), Taken(1), Unmap]);
}
