//! The handset against packets written for the purpose.

use mbms_wire::floor::Indicator;
use mbms_wire::subchannel::Dialect;

use super::*;
use crate::server::{Server, Talker, wanting_ack};

const GROUP: &str = "sip:fire-1@example.org";
const GENERAL: u16 = 41000;
const MEDIA: u16 = 41002;
const FLOOR: u16 = 41004;
const NORTH: u8 = 1;
const SOUTH: u8 = 2;
const OWN_UNIT: u16 = 9;
const START: Duration = Duration::ZERO;
const LATER: Duration = Duration::from_secs(60);

#[test]
fn voice_is_heard_only_on_the_mapped_port_between_map_and_unmap() {
    let (mut handset, mut talker) = (mapped_on(&[]), Talker::new(1));
    assert_eq!(hear(&mut handset, NORTH, GENERAL, &map("sip:other@example.org", NORTH)), None);
    assert_eq!(hear(&mut handset, NORTH, MEDIA, &talker.voice()), None);
    let mapped = hear(&mut handset, NORTH, GENERAL, &map(GROUP, NORTH));
    assert_eq!(mapped, Some(Heard::Mapped(subchannel(NORTH))));
    assert_eq!(hear(&mut handset, NORTH, GENERAL, &map(GROUP, NORTH)), None);
    assert!(hear(&mut handset, NORTH, MEDIA, &talker.voice()).is_some());
    assert_eq!(hear(&mut handset, NORTH, MEDIA + 4, &talker.voice()), None);
    assert_eq!(hear(&mut handset, SOUTH, MEDIA, &talker.voice()), None);
    assert_eq!(hear(&mut handset, NORTH, FLOOR, &unmap()), Some(Heard::Unmapped));
    assert_eq!(hear(&mut handset, NORTH, MEDIA, &talker.voice()), None);
}

#[test]
fn an_unmap_on_one_bearer_leaves_the_other() {
    let mut handset = mapped_on(&[NORTH, SOUTH]);
    hear(&mut handset, NORTH, FLOOR, &unmap());
    assert!(hear(&mut handset, SOUTH, MEDIA, &Talker::new(1).voice()).is_some());
}

#[test]
fn three_paths_merge_into_one_stream_across_the_wrap() {
    let (mut handset, frames) = (mapped_on(&[NORTH, SOUTH]), frames(6));
    for frame in &frames[3..] {
        handset.receive_unicast(START, frame);
    }
    for (bearer, frame) in [(NORTH, 0), (SOUTH, 2), (NORTH, 1), (NORTH, 2), (SOUTH, 3)] {
        hear(&mut handset, bearer, MEDIA, &frames[frame]);
    }
    assert_eq!(handset.play(BUFFER / 2).count(), 0);
    assert_eq!(Vec::from_iter(handset.play(BUFFER)), frames);
    assert_eq!(handset.tally(), Tally { played: 6, discarded: 2, ..Tally::default() });
}

#[test]
fn a_frame_that_comes_after_its_turn_is_missed() {
    let (mut handset, frames) = (mapped_on(&[]), frames(3));
    for (at, frame) in [(START, 0), (START, 2), (BUFFER, 1)] {
        handset.receive_unicast(at, &frames[frame]);
    }
    assert_eq!(handset.play(LATER).count(), 2);
    assert_eq!(handset.tally(), Tally { played: 2, missed: 1, played_twice: 0, discarded: 1 });
}

#[test]
fn a_copy_under_another_number_is_played_twice() {
    let (mut handset, mut frame) = (mapped_on(&[]), frames(1).remove(0));
    handset.receive_unicast(START, &frame);
    frame[3] += 1;
    handset.receive_unicast(START, &frame);
    assert_eq!(handset.play(LATER).count(), 2);
    assert_eq!(handset.tally().played_twice, 1);
}

#[test]
fn a_talker_may_number_a_later_burst_afresh() {
    let (mut handset, frames) = (mapped_on(&[]), frames(2));
    handset.receive_unicast(START, &frames[1]);
    assert!(handset.receive_unicast(LATER, &frames[0]).is_some());
}

#[test]
fn its_own_voice_and_taken_are_no_news() {
    let (mut handset, mut server) = (mapped_on(&[NORTH]), Server::new(Ssrc(1)));
    let (mut own, idle) = (Talker::new(OWN_UNIT), server.idle());
    hear(&mut handset, NORTH, FLOOR, &idle);
    let request = own.request(Indicator::NORMAL);
    let granted = server.answer(Kind::GRANTED, &Message::parse(&request).unwrap());
    assert_eq!(hear(&mut handset, NORTH, FLOOR, &granted), None);
    assert_eq!(handset.receive_unicast(START, &granted), Some(Heard::Floor(FloorState::Granted)));
    let taken = server.taken(&own, Indicator::NORMAL);
    for (port, packet) in [(FLOOR, idle), (FLOOR, taken), (MEDIA, own.voice())] {
        assert_eq!(hear(&mut handset, NORTH, port, &packet), None);
        assert_eq!(handset.floor(), Some(&FloorState::Granted));
    }
}

#[test]
fn a_state_that_was_overtaken_is_discarded_until_the_server_may_have_restarted() {
    let (mut handset, mut server) = (mapped_on(&[NORTH]), Server::new(Ssrc(1)));
    let (taken, idle) = (server.taken(&Talker::new(1), Indicator::NORMAL), server.idle());
    assert_eq!(handset.receive_unicast(START, &idle), Some(Heard::Floor(FloorState::Idle)));
    assert_eq!(hear(&mut handset, NORTH, FLOOR, &taken), None);
    assert_eq!(handset.receive_unicast(LATER, &idle), None);
    assert!(handset.receive_unicast(LATER, &taken).is_some());
}

#[test]
fn an_override_that_overtakes_the_grant_is_shown_after_the_revoke() {
    let (mut handset, mut server) = (mapped_on(&[NORTH]), Server::new(Ssrc(1)));
    hear(&mut handset, NORTH, FLOOR, &server.taken(&Talker::new(1), Indicator::EMERGENCY));
    for kind in [Kind::GRANTED, Kind::REVOKE] {
        handset.receive_unicast(START, Builder::new(kind, Ssrc(1)).finish().unwrap());
    }
    assert!(matches!(handset.floor(), Some(FloorState::Taken(floor)) if floor.emergency));
}

#[test]
fn a_state_that_asks_is_acknowledged_even_if_it_is_known() {
    let (mut handset, idle) = (mapped_on(&[NORTH]), Server::new(Ssrc(1)).idle());
    handset.receive_unicast(START, &idle);
    hear(&mut handset, NORTH, FLOOR + 4, &wanting_ack(&idle));
    assert_eq!(handset.take_ack(), None);
    assert_eq!(hear(&mut handset, NORTH, FLOOR, &wanting_ack(&idle)), None);
    let ack = handset.take_ack().unwrap();
    let ack = Message::parse(&ack).unwrap();
    assert_eq!((ack.acknowledged(), ack.sender()), (Some(Kind::IDLE), handset.ssrc));
}

#[test]
fn a_talker_s_name_cannot_drive_the_terminal() {
    let (mut handset, mut taken) = (mapped_on(&[]), Builder::new(Kind::TAKEN, Ssrc(1)));
    taken.field(Field::GrantedParty(b"\x1b[2J\n\xff"));
    handset.receive_unicast(START, taken.finish().unwrap());
    assert_eq!(handset.floor().unwrap().to_string(), r"\x1b[2J\n\xff is talking");
}

#[test]
fn a_taken_that_comes_before_the_answer_loses_the_request() {
    let (mut handset, mut server) = (mapped_on(&[NORTH]), Server::new(Ssrc(1)));
    handset.press();
    hear(&mut handset, NORTH, FLOOR, &server.idle());
    assert_eq!(handset.request(), FloorRequestStatus::Pending);
    hear(&mut handset, NORTH, FLOOR, &server.taken(&Talker::new(1), Indicator::NORMAL));
    assert_eq!(handset.receive_unicast(START, &granted()), None);
    assert_eq!(handset.request(), FloorRequestStatus::Lost { to_repeat: false });
}

#[test]
fn a_repeated_taken_loses_the_request_only_of_a_handset_that_heeds_repeats() {
    let taken = Server::new(Ssrc(1)).taken(&Talker::new(1), Indicator::NORMAL);
    for (manner, talks) in [("heeds-repeats", false), ("rising-numbers", true), ("last-map", true)]
    {
        let mut handset = mannered(manner, &[NORTH]);
        hear(&mut handset, NORTH, FLOOR, &taken);
        handset.press();
        hear(&mut handset, NORTH, FLOOR, &taken);
        assert_eq!(handset.receive_unicast(START, &granted()).is_some(), talks, "{manner}");
    }
}

#[test]
fn a_handset_that_takes_only_rising_numbers_misses_a_new_count() {
    let (mut handset, mut server) = (mannered("rising-numbers", &[]), Server::new(Ssrc(1)));
    let taken = server.taken(&Talker::new(1), Indicator::NORMAL);
    handset.receive_unicast(START, &server.idle());
    assert_eq!(handset.receive_unicast(LATER, &taken), None);
}

#[test]
fn a_handset_may_need_the_ssrc_of_the_map() {
    let mut handset = mannered("map-ssrc", &[NORTH]);
    assert_eq!(hear(&mut handset, NORTH, FLOOR, &Server::new(Ssrc(1)).idle()), None);
    assert!(hear(&mut handset, NORTH, FLOOR, &Server::new(Ssrc(2)).idle()).is_some());
}

#[test]
fn a_handset_may_keep_only_the_first_map_or_the_last() {
    for (manner, kept, dropped) in [("first-map", NORTH, SOUTH), ("last-map", SOUTH, NORTH)] {
        let (mut handset, voice) = (mannered(manner, &[NORTH, SOUTH]), Talker::new(1).voice());
        assert_eq!(hear(&mut handset, dropped, MEDIA, &voice), None, "{manner}");
        assert!(hear(&mut handset, kept, MEDIA, &voice).is_some(), "{manner}");
    }
}

fn granted() -> Vec<u8> {
    Builder::new(Kind::GRANTED, Ssrc(1)).finish().unwrap().to_vec()
}

fn mapped_on(bearers: &[u8]) -> Handset {
    mannered("", bearers)
}

fn mannered(manners: &str, bearers: &[u8]) -> Handset {
    let manners = MannerSet::named(manners.split_whitespace()).unwrap();
    let mut handset = Handset::new(GROUP, Talker::new(OWN_UNIT).ssrc()).with_manners(manners);
    for &bearer in bearers {
        hear(&mut handset, bearer, GENERAL, &map(GROUP, bearer));
    }
    handset
}

fn frames(count: usize) -> Vec<Vec<u8>> {
    let mut talker = Talker::new(2);
    (0..count).map(|_| talker.voice()).collect()
}

fn hear(handset: &mut Handset, bearer: u8, port: u16, payload: &[u8]) -> Option<Heard> {
    let (from, to) = (([192, 0, 2, 1], port).into(), (subchannel(bearer).address, port).into());
    handset.receive_broadcast(START, &Datagram { from, to, payload })
}

fn subchannel(bearer: u8) -> Subchannel {
    let address = [239, 1, 0, bearer].into();
    Subchannel { address, media_port: MEDIA, floor_port: FLOOR, audio_line: 1, floor_line: 2 }
}

fn map(group: &str, bearer: u8) -> Vec<u8> {
    let (group, tmgi) = (group.as_bytes(), format!("{bearer:06x}").parse().unwrap());
    build(subchannel::Message::Map { group, tmgi, subchannel: subchannel(bearer) })
}

fn unmap() -> Vec<u8> {
    build(subchannel::Message::Unmap { group: GROUP.as_bytes() })
}

fn build(message: subchannel::Message) -> Vec<u8> {
    message.build(Dialect::Mcmc, Ssrc(2)).finish().unwrap().to_vec()
}
