//! Moves between bearer and unicast.

use mbms_engine::{BearerSpec, CallState, Command, GroupSpec, ListenerSpec, Notice, Path};
use mbms_wire::floor::Indicator;

use super::*;

const VOICE: Got = Got::Voice(77);

/// Unit 1 listens on the bearer, whose one slot group 0 holds.
fn in_mid_burst() -> Rig {
    let mut rig = Rig::of([bearer(0, 1)], [served_group(0), served_group(1)]);
    rig.put_listener(listener(0, 1, &[0]));
    rig.settle();
    rig.pass(0, &taken(1, 77));
    assert_eq!(frames_by_unicast(&mut rig, 5), 0);
    rig.forget();
    rig
}

fn frames_by_unicast(rig: &mut Rig, frames: u64) -> usize {
    for _ in 0..frames {
        rig.pass(0, &voice(77, (rig.ms() / 20) as u16));
        rig.wait(20);
    }
    rig.got(1).into_iter().filter(|got| *got == VOICE).count()
}

fn moved(path: Path) -> Notice {
    Notice::ListenerMoved { group: group_name(0), user: user(1).into(), path }
}

#[test]
fn the_start_of_a_conversation_is_on_unicast_too_for_the_overlap() {
    let mut rig = Rig::of([bearer(0, 1)], [served_group(0)]);
    rig.put_listener(listener(0, 1, &[0]));
    rig.wait(5000);
    assert_eq!(frames_by_unicast(&mut rig, 80), 50);
}

#[test]
fn a_listener_who_leaves_coverage_gets_the_state_at_once_and_the_very_next_packet() {
    for report in
        [listener(0, 1, &[]), ListenerSpec { poor_reception: true, ..listener(0, 1, &[0]) }]
    {
        let mut rig = in_mid_burst();
        rig.put_listener(report);
        assert_eq!((rig.got(1), &rig.out.notices[..]), (vec![TAKEN], &[moved(Path::Unicast)][..]));
        assert_eq!(frames_by_unicast(&mut rig, 100), 100);

        rig.put_listener(listener(0, 1, &[0]));
        assert_eq!(rig.out.notices.last(), Some(&moved(Path::Bearer)));
        assert_eq!(frames_by_unicast(&mut rig, 100), 50);
    }
}

#[test]
fn a_report_that_changes_nothing_starts_no_overlap() {
    let mut rig = in_mid_burst();
    rig.put_listener(ListenerSpec { report: 1, ..listener(0, 1, &[0]) });
    assert_eq!((frames_by_unicast(&mut rig, 10), rig.out.notices.len()), (0, 0));
}

#[test]
fn a_move_from_one_bearer_to_another_overlaps() {
    let spec = GroupSpec { subchannels: group(0, &[0, 1]).subchannels, ..served_group(0) };
    let mut rig = Rig::of([bearer(0, 1), bearer(1, 1)], [spec]);
    rig.put_listener(listener(0, 1, &[0]));
    rig.settle();
    rig.put_listener(listener(0, 1, &[1]));
    assert_eq!(frames_by_unicast(&mut rig, 80), 50);
}

#[test]
fn a_preempted_burst_goes_on_by_unicast_and_overlaps_its_promotion() {
    let mut rig = in_mid_burst();
    rig.pass(1, &taken_as(1, 88, Indicator::EMERGENCY));
    rig.pass(0, &voice(77, 5000));
    assert_eq!(rig.got(1), [TAKEN, VOICE]);
    assert_eq!(frames_by_unicast(&mut rig, 100), 100);
    rig.pass(1, &idle(2));
    assert_eq!(frames_by_unicast(&mut rig, 100), 50);
}

#[test]
fn a_bearer_that_goes_down_moves_its_listeners_until_it_is_back() {
    let mut rig = in_mid_burst();
    rig.put_bearer(BearerSpec { up: false, ..bearer(0, 1) });
    assert_eq!((rig.got(1), rig.events()), (vec![TAKEN], vec!["g0 pre-empted".into()]));
    assert_eq!(frames_by_unicast(&mut rig, 100), 100);
    assert!(!rig.air().iter().any(|aired| matches!(aired.what, What::Voice(..))));
    rig.put_bearer(bearer(0, 1));
    assert_eq!(frames_by_unicast(&mut rig, 100), 50);
    assert_eq!(rig.out.notices, [false, true].map(|up| Notice::BearerUp(bearer_name(0), up)));
}

#[test]
fn a_blocked_bearer_moves_its_listeners_and_still_sends() {
    let mut rig = in_mid_burst();
    let block = |rig: &mut Rig, is_blocked| {
        rig.engine.block_bearer(rig.now(), &bearer_name(0), is_blocked, &mut rig.out).unwrap();
    };
    block(&mut rig, true);
    assert_eq!((rig.got(1), rig.events()), (vec![TAKEN], vec![]));
    assert_eq!(frames_by_unicast(&mut rig, 100), 100);
    assert_eq!(rig.timeline(|what| matches!(what, What::Voice(..))).len(), 100);
    // It is not up again merely because a suspension ends.
    rig.put_bearer(BearerSpec { up: false, ..bearer(0, 1) });
    rig.put_bearer(bearer(0, 1));
    assert_eq!(rig.out.notices, [Notice::BearerUp(bearer_name(0), false)]);
    block(&mut rig, false);
    assert_eq!(frames_by_unicast(&mut rig, 100), 50);
    assert_eq!(rig.out.notices[1..], [Notice::BearerUp(bearer_name(0), true)]);
}

#[test]
fn a_listener_who_joins_in_mid_call_gets_the_state_at_once_and_one_who_left_gets_nothing() {
    let mut rig = in_mid_burst();
    rig.put_listener(listener(0, 2, &[0]));
    assert_eq!(rig.sent_to(floor_of(2)), [taken(1, 77)]);
    rig.command(Command::RemoveListener(group_name(0), user(2).into())).unwrap();
    frames_by_unicast(&mut rig, 20);
    assert_eq!(rig.got(2), []);
    assert_eq!(rig.send_as(floor_of(2), &request(2)), Err(DropReason::Stranger));
}

#[test]
fn a_new_address_works_at_once_and_the_old_one_stops() {
    let mut rig = in_mid_burst();
    let moved_away = ListenerSpec { media: media_of(9), floor: floor_of(9), ..listener(0, 1, &[]) };
    rig.put_listener(moved_away);
    assert_eq!((frames_by_unicast(&mut rig, 1), rig.got(9)), (0, vec![TAKEN, VOICE]));
    assert_eq!(rig.send_as(floor_of(1), &request(1)), Err(DropReason::Stranger));
    assert_eq!(rig.send_as(floor_of(9), &request(1)), Ok(()));
}

#[test]
fn listeners_in_coverage_are_the_audience_whichever_path_they_are_on() {
    let mut rig = in_mid_burst();
    rig.wait(1000);
    rig.pass(1, &taken(1, 88));
    for unit in 11..=13 {
        assert_eq!(rig.events().iter().filter(|event| event.contains("promoted")).count(), 0);
        rig.put_listener(ListenerSpec { poor_reception: true, ..listener(1, unit, &[0]) });
    }
    assert_eq!(rig.events(), ["g0 pre-empted by default/g1", "g1 promoted"]);
}

#[test]
fn a_small_call_stays_off_the_bearer_until_its_audience_is_enough() {
    let mut rig = Rig::of([bearer(0, 1)], [GroupSpec { min_audience: 2, ..served_group(0) }]);
    rig.put_listener(listener(0, 1, &[0]));
    rig.pass(0, &taken(1, 77));
    assert_eq!((frames_by_unicast(&mut rig, 100), rig.air().len()), (100, 0));

    rig.put_listener(listener(0, 2, &[0]));
    assert_eq!(rig.timeline(|_| true), [(2000, What::Map(0)), (2000, What::Taken(1))]);
    assert_eq!(frames_by_unicast(&mut rig, 100), 50);

    rig.air();
    let state = CallState { audience: vec![(bearer_name(0), 1)], ..CallState::default() };
    rig.command(Command::SetCallState(group_name(0), state)).unwrap();
    assert_eq!(frames_by_unicast(&mut rig, 100), 100);
    assert_eq!(rig.timeline(|_| true), [(4000, What::Unmap)]);
}

#[test]
fn a_bearer_without_a_tmgi_is_silent_and_is_mapped_at_once_when_it_gets_one() {
    let mut rig = in_mid_burst();
    rig.put_bearer(BearerSpec { tmgi: None, up: false, ..bearer(0, 1) });
    assert_eq!((frames_by_unicast(&mut rig, 100), rig.air().len()), (100, 0));
    let tmgi = bearer(9, 1).tmgi;
    rig.put_bearer(BearerSpec { tmgi, ..bearer(0, 1) });
    assert_eq!(rig.air()[0].what, What::Map(9));
    assert!(rig.out.notices.contains(&Notice::TmgiChanged(bearer_name(0), tmgi.unwrap())));
}
