//! Floods, and a caller who sheds by class.

use mbms_engine::{CallState, Class, Command, GroupSpec};
use mbms_wire::DropReason::{self, *};
use mbms_wire::floor::Indicator;

use crate::listeners::*;
use crate::packets::*;
use crate::rig::*;

const RATE: u32 = 100;
/// A sender may be two seconds ahead of its rate.
const AT_ONCE: usize = 2 * RATE as usize;

fn limited(groups: usize) -> Rig {
    let specs = (0..groups).map(|index| GroupSpec { max_packet_rate: RATE, ..served_group(index) });
    Rig::of([bearer(0, 4)], specs)
}

/// How many of a thousand packets, sent in one instant, the limit lets by.
fn let_by(send: impl FnMut(u16) -> Result<(), DropReason>) -> usize {
    (0..1000).map(send).filter(|outcome| *outcome != Err(OverRate)).count()
}

fn is_voice(what: What) -> bool {
    matches!(what, What::Voice(..))
}

fn aired(rig: &mut Rig, keep: impl Fn(What) -> bool) -> Vec<What> {
    rig.timeline(keep).into_iter().map(|(_, what)| what).collect()
}

#[test]
fn a_flood_is_held_to_its_groups_rate_and_costs_a_neighbour_nothing() {
    let mut rig = limited(2);
    assert_eq!(let_by(|n| rig.send(0, &voice(10, n))), AT_ONCE);
    for frame in 1..=50 {
        rig.wait(20);
        assert_eq!(let_by(|n| rig.send(0, &voice(10, 1000 * frame + n))), 2);
        rig.pass(1, &voice(11, frame));
    }
    assert_eq!(aired(&mut rig, |what| matches!(what, What::Voice(11, _))).len(), 50);
}

#[test]
fn a_long_silence_saves_up_no_more_than_two_seconds() {
    let mut rig = limited(1);
    for _ in 0..2 {
        assert_eq!(let_by(|n| rig.send(0, &voice(10, n))), AT_ONCE);
        rig.wait(60_000);
    }
}

#[test]
fn a_new_rate_applies_to_a_running_flood() {
    let mut rig = limited(1);
    let_by(|n| rig.send(0, &voice(10, n)));
    rig.put_group(GroupSpec { max_packet_rate: 5 * RATE, ..served_group(0) });
    rig.wait(1000);
    assert_eq!(let_by(|n| rig.send(0, &voice(10, n))), 5 * RATE as usize);
}

#[test]
fn a_flood_of_voice_leaves_the_groups_floor_messages_alone() {
    let mut rig = limited(1);
    assert_eq!(let_by(|n| rig.send(0, &voice(10, n))), AT_ONCE);
    rig.pass(0, &taken(1, 10));
    rig.pass(0, &idle(2));
    assert_eq!(aired(&mut rig, is_state), [What::Taken(1), What::Idle(2)]);
}

#[test]
fn a_flood_of_floor_messages_leaves_the_groups_voice_alone() {
    let mut rig = limited(1);
    assert_eq!(let_by(|_| rig.send(0, &wanting_ack(taken(1, 10)))), AT_ONCE);
    assert_eq!(rig.out.unicast.len(), AT_ONCE, "what is over the rate is not acknowledged");
    rig.pass(0, &voice(10, 1));
}

#[test]
fn a_listeners_flood_costs_nobody_else() {
    let mut rig = limited(1);
    (1..=2).for_each(|unit| rig.put_listener(listener(0, unit, &[])));
    assert_eq!(let_by(|_| rig.send_as(floor_of(1), &request(1))), 400);
    assert_eq!(rig.sent_to(UPLINK_FLOOR.parse().unwrap()).len(), 400);

    assert_eq!(rig.send_as(floor_of(2), &request(2)), Ok(()));
    assert_eq!(let_by(|_| rig.send(0, &taken(1, 10))), AT_ONCE);
    assert_eq!(let_by(|n| rig.send(0, &voice(10, n))), AT_ONCE);
    rig.wait(1000);
    assert_eq!(let_by(|_| rig.send_as(floor_of(1), &request(1))), 200);
}

#[test]
fn strangers_spend_no_ones_limit() {
    let mut rig = limited(1);
    rig.put_listener(listener(0, 1, &[]));
    for stranger in [media_of(2), (media_of(1).ip(), 9).into()] {
        for n in 0..1000 {
            assert_eq!(rig.send_as(stranger, &voice(1, n)), Err(Stranger));
            assert_eq!(rig.send_as(stranger, &request(1)), Err(Stranger));
        }
    }
    assert_eq!(let_by(|_| rig.send_as(floor_of(1), &request(1))), 400);
    assert_eq!(let_by(|_| rig.send(0, &taken(1, 10))), AT_ONCE);
    assert_eq!(let_by(|n| rig.send(0, &voice(10, n))), AT_ONCE);
}

#[test]
fn rubbish_from_the_servers_address_does_not_spend_its_limit() {
    let mut rig = limited(1);
    for _ in 0..1000 {
        assert_eq!(rig.send(0, &voice(10, 1)[..11]), Err(MalformedRtp));
        assert_eq!(rig.send(0, &idle(1)[..14]), Err(MalformedRtcp));
    }
    assert_eq!(let_by(|_| rig.send(0, &taken(1, 10))), AT_ONCE);
    assert_eq!(let_by(|n| rig.send(0, &voice(10, n))), AT_ONCE);
}

#[test]
fn shedding_takes_ordinary_voice_then_imminent_peril_and_never_an_emergency() {
    let mut rig = Rig::new(4, 4);
    let indicators = [Indicator::NORMAL, Indicator::IMMINENT_PERIL, Indicator::EMERGENCY];
    for (group, indicator) in indicators.into_iter().enumerate() {
        rig.pass(group, &taken_as(1, 10, indicator));
    }
    let state = CallState { class: Some(Class::Emergency), ..CallState::default() };
    rig.command(Command::SetCallState(group_name(3), state)).unwrap();

    let steps = [(Class::ImminentPeril, 1), (Class::Emergency, 2), (Class::Normal, 0)];
    for (frame, (least, shed)) in (1..).zip(steps) {
        rig.engine.shed_below(least);
        for group in 0..4 {
            let expected = if group < shed { Err(Overload) } else { Ok(()) };
            assert_eq!(rig.send(group, &voice(10, frame)), expected, "{least:?}, group {group}");
        }
        assert_eq!(aired(&mut rig, is_voice).len(), 4 - shed);
    }
}

#[test]
fn a_shed_burst_keeps_its_slot_and_its_floor_messages() {
    let mut rig = Rig::new(1, 2);
    rig.engine.shed_below(Class::Emergency);
    rig.pass(0, &taken(1, 10));
    rig.pass(1, &taken(1, 11));
    assert_eq!(aired(&mut rig, is_state), [What::Taken(1); 2]);
    rig.events();

    let twice_its_timer = 2 * group(0, &[]).timers.burst.as_millis() as u16 / 20;
    for frame in 0..twice_its_timer {
        assert_eq!(rig.send(0, &voice(10, frame)), Err(Overload));
        assert_eq!(rig.send(1, &voice(11, frame)), Err(Overload));
        rig.wait(20);
    }
    assert_eq!(rig.events(), [""; 0]);
    let out = aired(&mut rig, |what| is_state(what) || is_voice(what));
    assert!(!out.is_empty() && out.iter().all(|what| *what == What::Taken(1)), "{out:?}");

    rig.engine.shed_below(Class::Normal);
    rig.pass(0, &voice(10, twice_its_timer));
    assert_eq!(rig.send(1, &voice(11, twice_its_timer)), Err(NoSlot));
}

#[test]
fn a_listener_can_ask_for_the_floor_under_shedding_and_is_heard_in_an_emergency() {
    let mut rig = limited(1);
    rig.put_listener(listener(0, 1, &[]));
    rig.engine.shed_below(Class::Emergency);
    assert_eq!(rig.send_as(floor_of(1), &request(1)), Ok(()));
    rig.pass(0, &granted_to(1));
    assert_eq!(rig.send_as(media_of(1), &voice(1, 1)), Err(Overload));

    rig.pass(0, &taken_as(1, 1, Indicator::EMERGENCY));
    assert_eq!(rig.send_as(media_of(1), &voice(1, 2)), Ok(()));
    assert_eq!(rig.sent_to(UPLINK_MEDIA.parse().unwrap()), [voice(1, 2)]);
}
