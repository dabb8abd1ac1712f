//! Who gets what, cell by cell.

use mbms_engine::{CallState, Command, Delivery, GroupSpec};
use mbms_wire::DropReason::NoSlot;
use mbms_wire::floor::{Indicator, Kind};

use super::*;

const TALKING: u32 = 1;
const ON_UNICAST: u32 = 2;
const ON_FREE_BEARER: u32 = 3;
const ON_FULL_BEARER: u32 = 4;
const ON_BOTH: u32 = 5;
const ALL: [u32; 5] = [TALKING, ON_UNICAST, ON_FREE_BEARER, ON_FULL_BEARER, ON_BOTH];

/// Group 0 is on bearers 0 and 1, and group 1 has the one slot of bearer 1.
fn scene(delivery: Delivery) -> Rig {
    let own = GroupSpec { delivery, subchannels: group(0, &[0, 1]).subchannels, ..served_group(0) };
    let mut other = GroupSpec { priority: 9, ..group(1, &[1]) };
    other.timers.burst *= 5;
    let mut rig = Rig::of([bearer(0, 2), bearer(1, 1)], [own, other]);
    for (unit, bearers) in ALL.into_iter().zip([&[0][..], &[], &[0], &[1], &[1, 0]]) {
        rig.put_listener(listener(0, unit, bearers));
    }
    rig.pass(1, &taken(1, 99));
    rig.settle();
    rig
}

fn who_got(rig: &mut Rig, what: Got) -> Vec<u32> {
    let once = |unit: &u32| match rig.got(*unit)[..] {
        [] => false,
        [got] if got == what => true,
        ref other => panic!("unit {unit} got {other:?}"),
    };
    ALL.into_iter().filter(once).collect()
}

fn bearers_of_group_0(rig: &mut Rig) -> Vec<usize> {
    rig.air().iter().filter(|aired| aired.group == 0).map(|aired| aired.bearer).collect()
}

/// Who gets a Taken, voice, a report and an Idle: by unicast, and on which bearers.
fn call(rig: &mut Rig) -> [(Vec<u32>, Vec<usize>); 4] {
    let packets = [taken(1, TALKING), voice(TALKING, 1), sender_report(TALKING, 1), idle(2)];
    let mut kinds = [TAKEN, Got::Voice(TALKING), Got::Report, IDLE].into_iter();
    packets.map(|packet| {
        let _ = rig.send(0, &packet);
        (who_got(rig, kinds.next().unwrap()), bearers_of_group_0(rig))
    })
}

#[test]
pub(crate) fn in_a_mixed_group_unicast_goes_to_those_whom_no_bearer_serves() {
    let [taken, voice, report, idle] = call(&mut scene(Delivery::Mixed));
    assert_eq!(taken, (vec![ON_UNICAST, ON_FULL_BEARER], vec![0, 1]));
    assert_eq!(voice, (vec![ON_UNICAST, ON_FULL_BEARER], vec![0]));
    assert_eq!(report, voice);
    assert_eq!(idle, (vec![TALKING, ON_UNICAST, ON_FULL_BEARER], vec![0, 1]));
}

#[test]
pub(crate) fn a_unicast_group_uses_no_bearer() {
    let mut rig = scene(Delivery::Unicast);
    let [taken, voice, report, idle] = call(&mut rig);
    assert_eq!(taken, (ALL[1..].to_vec(), vec![]));
    assert_eq!([&voice, &report], [&taken; 2]);
    assert_eq!(idle, (ALL.to_vec(), vec![]));
    rig.wait(60_000);
    assert_eq!(bearers_of_group_0(&mut rig), []);
}

#[test]
pub(crate) fn a_broadcast_group_has_no_fallback() {
    let mut rig = scene(Delivery::Broadcast);
    let [taken, voice, report, idle] = call(&mut rig);
    let expected = [(vec![], vec![0, 1]), (vec![], vec![0]), (vec![], vec![0])];
    assert_eq!([taken, voice, report], expected);
    assert_eq!(idle, (vec![TALKING], vec![0, 1]));
    assert!(rig.events().contains(&"g0 refused".into()));
    assert_eq!(rig.engine.counters().unsent.get(NoSlot), 2);
}

#[test]
pub(crate) fn the_server_overrides_the_delivery_for_one_call() {
    let mut rig = scene(Delivery::Mixed);
    rig.pass(0, &floor(Kind::IDLE, &[]));
    rig.forget();
    let state = CallState { delivery: Some(Delivery::Unicast), ..CallState::default() };
    rig.command(Command::SetCallState(group_name(0), state)).unwrap();
    assert_eq!(rig.timeline(|_| true), [(1500, What::Unmap); 2]);
    assert_eq!(who_got(&mut rig, IDLE), [TALKING, ON_FREE_BEARER, ON_FULL_BEARER, ON_BOTH]);
    assert_eq!(call(&mut rig)[1], (ALL[1..].to_vec(), vec![]));

    rig.command(Command::EndCall(group_name(0))).unwrap();
    rig.settle();
    assert_eq!(call(&mut rig)[1], (vec![ON_UNICAST, ON_FULL_BEARER], vec![0]));
}

#[test]
pub(crate) fn wherever_a_listener_is_its_own_messages_come_and_go_by_unicast() {
    for delivery in [Delivery::Mixed, Delivery::Unicast, Delivery::Broadcast] {
        let mut rig = scene(delivery);
        rig.pass(0, &taken(1, TALKING));
        rig.forget();
        for unit in ALL {
            for kind in [Kind::GRANTED, Kind::DENY, Kind::REVOKE, Kind::QUEUE_POSITION_INFO] {
                rig.pass(0, &floor(kind, &[Field::User(user(unit).as_bytes())]));
                assert_eq!(who_got(&mut rig, Got::Floor(kind)), [unit]);
            }
            for kind in [Kind::REQUEST, Kind::RELEASE] {
                assert_eq!(rig.send_as(floor_of(unit), &from_unit(unit, kind, &[])), Ok(()));
                assert_eq!(rig.sent_to(UPLINK_FLOOR.parse().unwrap()).len(), 1);
            }
            assert_eq!(rig.send_as(media_of(unit), &voice(unit, 1)), Ok(()));
            assert_eq!(rig.sent_to(UPLINK_MEDIA.parse().unwrap()), [voice(unit, 1)]);
        }
        assert!(rig.air().is_empty() && rig.out.unicast.is_empty());
    }
}

#[test]
pub(crate) fn an_overridden_talker_hears_the_overriding_one_and_not_the_other_way_round() {
    for (indicator, second_hears) in
        [(Indicator::DUAL_FLOOR, vec![]), (Indicator::MULTI_TALKER, vec![Got::Voice(TALKING)])]
    {
        let mut rig = scene(Delivery::Mixed);
        rig.pass(0, &taken(1, TALKING));
        rig.pass(0, &taken_as(2, ON_FREE_BEARER, indicator));
        rig.pass(0, &voice(TALKING, 1));
        rig.pass(0, &voice(ON_FREE_BEARER, 1));
        assert_eq!(rig.got(TALKING), [TAKEN, Got::Voice(ON_FREE_BEARER)]);
        assert_eq!(rig.got(ON_FREE_BEARER), second_hears);
    }
}

#[test]
pub(crate) fn a_talker_who_is_replaced_hears_its_successor() {
    let mut rig = scene(Delivery::Mixed);
    rig.pass(0, &taken(1, ON_UNICAST));
    rig.pass(0, &voice(ON_UNICAST, 1));
    rig.pass(0, &taken(2, 77));
    rig.pass(0, &voice(77, 1));
    assert_eq!(rig.got(ON_UNICAST), [TAKEN, Got::Voice(77)]);
}

#[test]
pub(crate) fn a_talker_gets_no_echo_however_little_the_server_says_of_it() {
    let anonymous = floor(Kind::TAKEN, &[Field::SequenceNumber(1)]);
    let by_name = vec![taken_without_ssrc(1, ON_UNICAST)];
    let by_grant = vec![granted_to(ON_UNICAST), anonymous];
    for (from_server, returned_as) in [(by_name, 55), (by_grant, 55), (vec![], ON_UNICAST)] {
        let mut rig = scene(Delivery::Mixed);
        from_server.iter().for_each(|packet| rig.pass(0, packet));
        for sequence in 0..100 {
            rig.send_as(media_of(ON_UNICAST), &voice(ON_UNICAST, sequence)).unwrap();
            rig.pass(0, &voice(returned_as, sequence));
            rig.wait(20);
        }
        rig.pass(0, &idle(2));
        rig.pass(0, &voice(returned_as, 100));
        let got = rig.got(ON_UNICAST).into_iter().filter(|got| *got != Got::Floor(Kind::GRANTED));
        assert_eq!(got.collect::<Vec<_>>(), [IDLE]);
    }
}

#[test]
pub(crate) fn a_state_is_sent_twice_more_unless_it_has_become_untrue() {
    let mut rig = scene(Delivery::Mixed);
    rig.pass(0, &taken(1, 77));
    rig.wait(2000);
    assert_eq!(rig.sent_to(floor_of(ON_UNICAST)), vec![taken(1, 77); 3]);
    rig.pass(0, &release(77));
    rig.wait(2000);
    assert_eq!(rig.sent_to(floor_of(ON_UNICAST)), vec![release(77); 3]);
    rig.pass(0, &idle(2));
    rig.pass(0, &granted_to(TALKING));
    rig.wait(2000);
    assert_eq!(rig.got(ON_UNICAST), [IDLE]);
}

#[test]
pub(crate) fn a_grant_that_came_to_nothing_does_not_make_its_listener_deaf_to_the_next_talker() {
    let mut rig = scene(Delivery::Mixed);
    for packet in [granted_to(ON_UNICAST), idle(1), voice(77, 1), taken(2, 77), voice(77, 2)] {
        rig.pass(0, &packet);
    }
    assert_eq!(rig.got(ON_UNICAST)[1..], [IDLE, Got::Voice(77), TAKEN, Got::Voice(77)]);
}

#[test]
pub(crate) fn a_listener_is_not_told_of_the_last_talker_after_its_own_grant() {
    let mut rig = scene(Delivery::Mixed);
    rig.pass(0, &taken(1, 77));
    rig.wait(50);
    rig.pass(0, &granted_to(ON_UNICAST));
    rig.wait(500);
    assert_eq!(rig.got(ON_UNICAST), [TAKEN, Got::Floor(Kind::GRANTED)]);
}

#[test]
pub(crate) fn one_who_joins_a_broadcast_group_in_mid_burst_also_learns_of_its_end() {
    let mut rig = scene(Delivery::Broadcast);
    rig.pass(0, &taken(1, 77));
    rig.put_listener(listener(0, 9, &[]));
    [voice(77, 1), idle(2), taken(3, 77)].iter().for_each(|packet| rig.pass(0, packet));
    assert_eq!(rig.got(9), [TAKEN, IDLE]);
}
