//! Groups with many listeners.

use mbms_wire::DropReason::FanOutBacklog;
use mbms_wire::floor::Indicator;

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
        let mut pairs = got.iter().zip(&call);
        assert!(
            pairs.all(|((flow, got), sent)| flow.to.ip() == media_of(unit).ip() && got == sent)
        );
    }
}

#[test]
fn a_large_fan_out_lets_a_more_urgent_group_go_between_its_slices() {
    let mut rig = crowd();
    rig.pass(0, &voice(7777, 1));
    rig.stall(0);
    assert!((100..=128).contains(&rig.out.unicast.len()));
    rig.pass(1, &taken_as(1, 8888, Indicator::EMERGENCY));
    rig.pass(1, &voice(8888, 1));
    rig.stall(0);
    assert_eq!(rig.got(CROWD + 1), [TAKEN, Got::Voice(8888)]);
    rig.wait(0);
    assert_eq!(rig.out.unicast.len(), CROWD as usize);
}

#[test]
fn a_flood_of_states_is_bounded_and_its_last_reaches_everyone() {
    let mut rig = crowd();
    (1..=100).for_each(|number| rig.pass(0, &idle(number)));
    rig.wait(0);
    assert!(rig.engine.counters().unsent.get(FanOutBacklog) > 80);
    assert_eq!(rig.sent_to(floor_of(CROWD)).last(), Some(&idle(100)));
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
