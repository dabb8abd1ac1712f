//! What handsets need of a bearer.

use mbms_engine::{BearerSpec, Command, Delivery, GroupSpec, SavedFloor};
use mbms_wire::floor::Indicator;
use mbms_wire::subchannel::{Dialect, Message};
use mbms_wire::{Ssrc, rtcp};

use crate::packets::*;
use crate::rig::What::*;
use crate::rig::*;

fn pagings(rig: &mut Rig) -> Vec<usize> {
    rig.wait(1000);
    rig.air().into_iter().filter(|aired| aired.what == Paging).map(|aired| aired.group).collect()
}

fn takens(rig: &mut Rig, ms: u64) -> Vec<u64> {
    let start = rig.ms();
    rig.wait(ms);
    let takens = rig.air().into_iter().filter(|p| p.group == 0 && matches!(p.what, Taken(_)));
    takens.map(|aired| aired.ms - start).collect()
}

#[test]
pub(crate) fn every_control_message_on_a_bearer_bears_the_gateways_ssrc() {
    let mut rig = Rig::new(1, 2);
    for (group, state) in [(0, taken(1, 7)), (1, taken(1, 8)), (0, release(7)), (1, idle(2))] {
        rig.pass(group, &state);
        rig.wait(1100);
    }
    rig.command(Command::Stop).unwrap();
    let air = rig.air();
    for what in [Map(0), Taken(1), Paging, Release, Idle(2), Unmap] {
        assert!(air.iter().any(|aired| aired.what == what), "{what:?}");
    }
    assert!(air.iter().all(|aired| aired.payload[4..8] == GATEWAY_SSRC.0.to_be_bytes()));
}

#[test]
fn a_signalling_bearer_alone_carries_one_map_for_a_group_and_nothing_else() {
    let mut spec = group(0, &[0]);
    spec.subchannels[0].mapped_on = bearer_name(1);
    let mut rig = Rig::of([bearer(0, 4), bearer(1, 0)], [spec]);
    rig.pass(0, &taken(1, 7));
    rig.command(Command::EndCall(group_name(0))).unwrap();
    let air: Vec<_> = rig.air().iter().map(|aired| (aired.bearer, aired.what)).collect();
    assert_eq!(air, [(1, Map(0)), (0, Taken(1)), (0, Unmap)]);
}

#[test]
fn with_mux_a_subchannel_has_one_port_and_its_map_says_so_at_once() {
    let mut rig = Rig::new(1, 1);
    rig.pass(0, &idle(1));
    rig.air();
    rig.put_bearer_with(bearer(0, 1), |options| options.mux = true);
    [taken(2, 7), voice(7, 1), sender_report(7, 1)].iter().for_each(|packet| rig.pass(0, packet));
    rig.command(Command::EndCall(group_name(0))).unwrap();
    let air = rig.air();
    let Ok((Message::Map { subchannel, .. }, _)) = Message::parse(&air[0].payload) else {
        panic!()
    };
    assert_eq!((subchannel.floor_line, subchannel.floor_port), (0, 41002));
    let ports: Vec<_> =
        air[1..].iter().map(|aired| (aired.port, rtcp::is_rtcp(&aired.payload))).collect();
    assert_eq!(ports, [true, false, true, true].map(|is_rtcp| (41002, is_rtcp)));
}

#[test]
pub(crate) fn a_mixed_group_is_paged_once_where_its_burst_is_refused_or_preempted() {
    let mut rig = Rig::new(1, 3);
    rig.pass(0, &taken(1, 7));
    assert_eq!(pagings(&mut rig), []);
    rig.pass(1, &taken(1, 8));
    assert_eq!(pagings(&mut rig), [1]);
    rig.pass(2, &taken_as(1, 9, Indicator::EMERGENCY));
    assert_eq!(pagings(&mut rig), [0]);
}

#[test]
fn every_conversation_is_paged_once_on_a_bearer_that_is_to_be_suspended() {
    let mut rig = Rig::new(1, 3);
    rig.pass(0, &taken(1, 7));
    rig.pass(1, &idle(1));
    rig.put_bearer(BearerSpec { up: false, ..bearer(0, 1) });
    assert_eq!(pagings(&mut rig), [0, 1]);
}

#[test]
fn nobody_is_paged_without_a_fallback_in_the_early_dialect_or_when_it_is_off() {
    for (delivery, dialect, paging) in [
        (Delivery::Broadcast, Dialect::Mcmc, true),
        (Delivery::Mixed, Dialect::Mccp, true),
        (Delivery::Mixed, Dialect::Mcmc, false),
    ] {
        let mut rig = Rig::new(1, 1);
        rig.put_bearer_with(BearerSpec { dialect, ..bearer(0, 1) }, |options| {
            options.paging = paging
        });
        rig.put_group(GroupSpec { delivery, ..group(1, &[0]) });
        (0..2).for_each(|group| rig.pass(group, &taken(1, 7)));
        assert_eq!((rig.events().pop().unwrap(), pagings(&mut rig)), ("g1 refused".into(), vec![]));
    }
}

#[test]
fn with_replay_off_a_taken_is_repeated_twice_when_new_and_on_gaining_a_slot_or_a_bearer() {
    let mut rig = Rig::of([bearer(0, 1), bearer(1, 1)], [group(1, &[0])]);
    rig.put_group_with(group(0, &[0]), |options| options.replays_taken = false);
    rig.pass(1, &taken(1, 8));
    rig.pass(0, &taken(1, 7));
    assert_eq!(takens(&mut rig, 1000), [0, 100, 200]);
    rig.pass(1, &idle(2));
    assert_eq!(takens(&mut rig, 1000), [0, 100]);
    rig.put_group_with(group(0, &[0, 1]), |options| options.replays_taken = false);
    assert_eq!(takens(&mut rig, 1000), [0, 100]);
    rig.pass(0, &idle(2));
    rig.wait(3000);
    let repeats =
        rig.air().iter().filter(|p| (p.group, p.bearer, p.what) == (0, 0, Idle(2))).count();
    assert_eq!(repeats, 4);
}

#[test]
fn and_after_a_takeover() {
    let mut rig = Rig::new(1, 0);
    rig.put_group_with(group(0, &[0]), |options| options.replays_taken = false);
    let saved = SavedFloor { message: taken(1, 7), talker: Some(Ssrc(7)) };
    rig.command(Command::RestoreFloor(group_name(0), saved)).unwrap();
    assert_eq!(takens(&mut rig, 500), []);
    rig.pass(0, &voice(7, 1));
    assert_eq!(takens(&mut rig, 2000), [0, 100]);
}
