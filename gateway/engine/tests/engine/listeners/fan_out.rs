//! Groups with many listeners.

use mbms_wire::DropReason::FanOutBacklog;

use super::*;

const CROWD: u32 = 2000;

fn crowd() -> Rig {
    let mut rig = Rig::of([bearer(0, 4)], [served_group(0), served_group(1)]);
    (1..=CROWD).for_each(|unit| rig.put_listener(listener(0, unit, &[])));
    rig.put_listener(listener(1, CROWD + 1, &[]));
    rig
}

#[test]
fn two_thousand_listeners_each_get_every_packet_once_and_in_order() {
    let mut rig = crowd();
    let call = [taken(1, 7777), voice(7777, 1), voice(7777, 2), idle(2)];
    call.iter().for_each(|packet| rig.pass(0, packet));
    rig.wait(1);
    rig.out.unicast.sort_by_key(|(flow, _)| flow.to.ip());
    assert_eq!(rig.out.unicast.len(), call.len() * CROWD as usize);
    for (unit, got) in (1..).zip(rig.out.unicast.chunks(call.len())) {
        assert!(
            got.iter()
                .zip(&call)
                .all(|((flow, got), sent)| flow.to.ip() == media_of(unit).ip() && got == sent)
        );
    }
}

#[test]
fn a_large_fan_out_lets_other_groups_go_between_its_turns() {
    let mut rig = crowd();
    rig.pass(0, &voice(7777, 1));
    rig.stall(0);
    assert_eq!(rig.out.unicast.len(), 128);
    rig.pass(1, &voice(8888, 1));
    assert_eq!(rig.got(CROWD + 1), [Got::Voice(8888)]);
    rig.wait(0);
    assert_eq!(rig.out.unicast.len(), CROWD as usize);
}

#[test]
fn a_backlog_of_voice_is_bounded_and_leaves_room_for_the_floor_state() {
    let mut rig = crowd();
    (0..100).for_each(|sequence| _ = rig.send(0, &voice(7777, sequence)));
    rig.pass(0, &idle(1));
    rig.wait(0);
    assert_eq!(rig.engine.counters().unsent.get(FanOutBacklog), 44);
    assert_eq!(rig.got(CROWD).last(), Some(&IDLE));
}

#[test]
fn a_floor_granted_is_not_followed_by_an_older_idle() {
    let mut rig = crowd();
    rig.pass(0, &idle(1));
    rig.stall(1);
    rig.pass(0, &granted_to(CROWD));
    rig.wait(500);
    assert_eq!((rig.got(CROWD), rig.got(CROWD - 1)), (vec![Got::Floor(Kind::GRANTED)], vec![IDLE]));
}
