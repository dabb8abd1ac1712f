//! Requests, and answers that name nobody.

use mbms_engine::ListenerSpec;
use mbms_wire::DropReason::NoListener;
use mbms_wire::floor::{Field, Kind, Message};
use mbms_wire::{Ssrc, app};

use crate::listeners::*;
use crate::packets::*;
use crate::rig::*;

const GRANTED: Got = Got::Floor(Kind::GRANTED);
const DENY: Got = Got::Floor(Kind::DENY);
const QUEUED: Got = Got::Floor(Kind::QUEUE_POSITION_INFO);

/// Units 1 to 3, on the bearer.
fn crew() -> Rig {
    let mut rig = Rig::of([bearer(0, 4)], [served_group(0)]);
    (1..=3).for_each(|unit| rig.put_listener(listener(0, unit, &[0])));
    rig.settle();
    rig
}

fn press(rig: &mut Rig, unit: u32) {
    assert_eq!(rig.send_as(floor_of(unit), &request(unit)), Ok(()));
}

fn bare(kind: Kind) -> Vec<u8> {
    floor(kind, &[])
}

/// With an SSRC that the server has picked.
fn granted(ssrc: u32) -> Vec<u8> {
    floor(Kind::GRANTED, &[Field::Ssrc(Ssrc(ssrc))])
}

fn got(rig: &mut Rig) -> [Vec<Got>; 3] {
    [1, 2, 3].map(|unit| rig.got(unit))
}

#[test]
fn granted_deny_and_revoke_arrive_without_track_info() {
    let mut rig = crew();
    press(&mut rig, 2);
    rig.pass(0, &granted(500));
    rig.pass(0, &granted(500));
    rig.pass(0, &taken_without_ssrc(1, 2));
    [3, 1].into_iter().for_each(|unit| press(&mut rig, unit));
    rig.pass(0, &bare(Kind::DENY));
    assert_eq!(got(&mut rig), [vec![], vec![GRANTED; 2], vec![DENY]]);
    rig.pass(0, &bare(Kind::QUEUE_POSITION_INFO));
    rig.pass(0, &bare(Kind::REVOKE));
    assert_eq!(got(&mut rig), [vec![QUEUED], vec![Got::Floor(Kind::REVOKE)], vec![]]);
    rig.wait(10_000);
    rig.pass(0, &granted(501));
    assert_eq!(got(&mut rig), [vec![GRANTED], vec![], vec![]]);
}

#[test]
fn with_several_asking_a_granted_goes_to_the_one_whom_the_taken_names() {
    for is_granted_first in [true, false] {
        let mut rig = crew();
        [1, 2].into_iter().for_each(|unit| press(&mut rig, unit));
        let mut messages = [granted(2000), taken_without_ssrc(1, 2)];
        messages.rotate_left(usize::from(!is_granted_first));
        for message in messages {
            rig.pass(0, &message);
            rig.wait(99);
        }
        rig.pass(0, &bare(Kind::DENY));
        assert_eq!(got(&mut rig), [vec![DENY], vec![GRANTED], vec![]]);
    }
}

#[test]
fn the_loser_gets_the_deny_in_whatever_order_the_three_come() {
    let (taken, deny) = (taken_without_ssrc(1, 1), bare(Kind::DENY));
    for order in [[&taken, &deny, &granted(500)], [&granted(500), &deny, &taken]] {
        let mut rig = crew();
        [1, 2].into_iter().for_each(|unit| press(&mut rig, unit));
        order.iter().for_each(|message| rig.pass(0, message));
        assert_eq!(got(&mut rig), [vec![GRANTED], vec![DENY], vec![]]);
    }
}

#[test]
fn the_granted_for_a_quick_tap_does_not_go_to_the_next_who_asks() {
    let mut rig = crew();
    press(&mut rig, 1);
    rig.send_as(floor_of(1), &from_unit(1, Kind::RELEASE, &[])).unwrap();
    press(&mut rig, 2);
    [granted(500), taken_without_ssrc(1, 1)].iter().for_each(|message| rig.pass(0, message));
    assert_eq!(got(&mut rig), [vec![GRANTED], vec![], vec![]]);
}

#[test]
fn a_place_in_the_queue_does_not_outlast_an_idle() {
    let mut rig = crew();
    press(&mut rig, 2);
    [bare(Kind::QUEUE_POSITION_INFO), idle(1)].iter().for_each(|message| rig.pass(0, message));
    rig.wait(1000);
    assert_eq!(rig.send(0, &granted(500)), Err(NoListener));
}

#[test]
fn the_next_granted_is_for_the_one_who_waits_once_the_holder_has_let_go_or_been_revoked() {
    for is_revoked in [true, false] {
        let mut rig = crew();
        press(&mut rig, 1);
        rig.pass(0, &bare(Kind::GRANTED));
        // This retry crosses its answer.
        press(&mut rig, 1);
        rig.pass(0, &taken_without_ssrc(1, 1));
        rig.wait(200);
        press(&mut rig, 2);
        match is_revoked {
            true => rig.pass(0, &bare(Kind::REVOKE)),
            false => rig.send_as(floor_of(1), &from_unit(1, Kind::RELEASE, &[])).unwrap(),
        }
        rig.pass(0, &bare(Kind::GRANTED));
        assert_eq!(rig.got(2), [GRANTED]);
    }
}

#[test]
fn a_revoke_for_sending_without_permission_goes_to_the_one_who_does() {
    let mut rig = crew();
    rig.pass(0, &taken(1, 1));
    [2, 1].into_iter().for_each(|unit| rig.send_as(media_of(unit), &voice(unit, 1)).unwrap());
    rig.pass(0, &floor(Kind::REVOKE, &[Field::RejectCause(3, b"")]));
    assert_eq!(got(&mut rig), [vec![], vec![Got::Floor(Kind::REVOKE)], vec![]]);
}

#[test]
fn the_last_talker_hears_the_next_under_the_same_ssrc() {
    let mut rig = crew();
    rig.put_listener(listener(0, 1, &[]));
    rig.pass(0, &taken_without_ssrc(1, 1));
    rig.send_as(media_of(1), &voice(500, 1)).unwrap();
    [voice(500, 1), idle(2), taken_without_ssrc(3, 77), voice(500, 2)]
        .iter()
        .for_each(|p| rig.pass(0, p));
    assert_eq!(rig.got(1)[1..], [IDLE, TAKEN, Got::Voice(500)]);
}

#[test]
fn a_granted_is_never_guessed() {
    let mut rig = crew();
    [1, 2].into_iter().for_each(|unit| press(&mut rig, unit));
    rig.pass(0, &granted(2000));
    rig.wait(100);
    rig.pass(0, &taken(1, 77));
    assert_eq!(rig.engine.counters().unsent.get(NoListener), 1);
    rig.wait(3000);
    assert_eq!(rig.send(0, &granted(2001)), Err(NoListener));
    assert_eq!(got(&mut rig), [vec![], vec![], vec![]]);
}

#[test]
fn nor_does_a_repeat_go_to_the_next_who_asks() {
    let mut rig = crew();
    press(&mut rig, 1);
    rig.pass(0, &granted(500));
    press(&mut rig, 2);
    rig.pass(0, &granted(500));
    rig.pass(0, &taken_without_ssrc(1, 1));
    rig.wait(200);
    assert_eq!(rig.got(2), []);
}

#[test]
fn a_server_that_picks_one_ssrc_for_all_grants_the_floor_to_whoever_asks() {
    let mut rig = crew();
    for (number, unit) in [(1, 1), (3, 2)] {
        press(&mut rig, unit);
        rig.pass(0, &granted(500));
        assert_eq!(rig.got(unit), [GRANTED]);
        rig.pass(0, &taken_without_ssrc(number, unit));
        assert_eq!(rig.send_as(media_of(unit), &voice(500, number)), Ok(()));
        rig.pass(0, &idle(number + 1));
    }
}

#[test]
fn a_floor_ack_goes_to_the_one_who_asked_for_it() {
    let mut rig = crew();
    rig.send_as(floor_of(3), &wanting_ack(from_unit(3, Kind::RELEASE, &[]))).unwrap();
    rig.pass(0, &bare(Kind::ACK));
    assert_eq!(got(&mut rig), [vec![], vec![], vec![Got::Floor(Kind::ACK)]]);
}

#[test]
fn no_taken_is_repeated_while_a_request_is_unanswered_for_three_seconds_at_most() {
    for (answer_after, first_replay) in [(Some(1200), 1500), (None, 3010)] {
        let mut rig = crew();
        rig.put_listener(listener(0, 1, &[]));
        let start = rig.ms();
        rig.pass(0, &taken(1, 77));
        rig.wait(10);
        press(&mut rig, 1);
        rig.forget();
        rig.wait(answer_after.unwrap_or(2000));
        assert_eq!(rig.got(1), []);
        match answer_after {
            Some(_) => rig.pass(0, &bare(Kind::DENY)),
            None => press(&mut rig, 1),
        }
        rig.wait(1500);
        assert_eq!(rig.timeline(is_state)[0], (start + first_replay, What::Taken(1)));
    }
}

#[test]
pub(crate) fn floor_ssrc_and_server_ssrc_go_in_the_headers_and_else_the_servers_own_stays() {
    let mut rig = Rig::of([bearer(0, 4)], []);
    rig.put_group_with(served_group(0), |options| options.server_ssrc = Some(Ssrc(900)));
    rig.put_listener_with(listener(0, 1, &[]), |options| options.floor_ssrc = Some(Ssrc(901)));
    rig.put_listener(listener(0, 2, &[]));
    rig.pass(0, &wanting_ack(taken(1, 77)));
    rig.wait(300);
    rig.pass(0, &under(Ssrc(901), bare(Kind::DENY)));
    [1, 2].into_iter().for_each(|unit| rig.pass(0, &granted_to(unit)));
    let mut senders = |to| -> Vec<Ssrc> {
        rig.sent_to(to).iter().map(|message| Message::parse(message).unwrap().sender()).collect()
    };
    assert_eq!(senders(floor_of(1)), [Ssrc(901); 5]);
    assert_eq!(senders(floor_of(2)), [SERVER_SSRC; 4]);
    assert_eq!(senders(SERVER.parse().unwrap()), [Ssrc(900)]);
    assert_eq!([1, 2].map(|unit| rig.send_as(floor_of(unit), &request(900))), [Ok(()); 2]);
}

#[test]
pub(crate) fn call_control_passes_both_ways_and_never_goes_on_a_bearer() {
    let mcpc = |subtype, ssrc| {
        let mut message = app::Builder::new(*b"MCPC", subtype, Ssrc(ssrc));
        message.field(6, &[&[0, 1]]).finish().unwrap().to_vec()
    };
    let mut rig = crew();
    rig.put_listener(ListenerSpec { ssrc: Some(Ssrc(2)), ..listener(0, 2, &[0]) });
    rig.pass(0, &taken(1, 77));
    rig.forget();
    rig.pass(0, &mcpc(16, 2));
    assert_eq!(rig.send(0, &mcpc(16, 5)), Err(NoListener));
    assert_eq!(rig.send_as(floor_of(3), &mcpc(2, 3)), Ok(()));
    assert_eq!(rig.sent_to(floor_of(2)), [mcpc(16, 2)]);
    assert_eq!(rig.sent_to(UPLINK_FLOOR.parse().unwrap()), [mcpc(2, 3)]);
    assert!(rig.air().is_empty() && rig.out.unicast.is_empty());
}

#[test]
fn nor_does_it_ride_there_with_a_sender_report() {
    let mut rig = Rig::new(1, 1);
    rig.pass(0, &voice(7, 1));
    let connect = app::Builder::new(*b"MCPC", 0, Ssrc(2));
    rig.pass(0, &[&sender_report(7, 1), connect.finish().unwrap()].concat());
    assert_eq!(rig.air().pop().unwrap().payload, sender_report(7, 1));
}
