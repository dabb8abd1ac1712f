//! Each of the demo's checks passes on a faultless bearer, and fails on its own fault.

use std::net::SocketAddr;
use std::ops::Range;
use std::time::Duration;

use mbms_wire::floor::{self, Kind};
use mbms_wire::subchannel::{Dialect, Message, Subchannel};
use mbms_wire::{Marking, Ssrc, ip, rtcp};

use super::air::BroadcastAudience;
use super::script::{self, FOLLOWED, GROUPS, LATE_JOINER, LENGTH, ScriptedDatagram};
use super::summary::{DemoSummary, PacketRecord};
use super::timeline::DemoTimeline;
use super::view;
use crate::capture::Packet;

const BEARER: [u8; 4] = [239, 1, 0, 1];
/// When, in milliseconds, a group of the script rightly has no slot.
const FIFTH_TALKER_WAITS: Gap = (7, 2200..3701);
const PRE_EMPTED: Gap = (3, 5700..7201);
/// How long, in milliseconds, unicast goes on after a gap.
const OVERLAP: u128 = 1000;

type Gap = (u16, Range<u128>);

#[test]
fn a_faultless_bearer_passes() {
    assert_eq!(failures(&faultless()), [""; 0]);
}

#[test]
fn silence_fails() {
    let record = PacketRecord { sent: faultless().sent, ..PacketRecord::default() };
    let expected = [
        "voice",
        "loss",
        "floor",
        "acks",
        "maps",
        "waiting",
        "fifth talker",
        "emergency",
        "pre-empted",
        "late entry",
    ];
    assert_eq!(failures(&record), expected);
}

#[test]
fn five_bursts_on_air_fail() {
    assert_eq!(failures(&broadcast(&[PRE_EMPTED])), ["slots", "waiting", "fifth talker"]);
}

#[test]
fn five_bursts_for_one_frame_of_a_hand_over_fail() {
    assert!(failures(&broadcast(&[FIFTH_TALKER_WAITS, (3, 5741..7201)])).contains(&"slots"));
}

#[test]
fn an_emergency_that_is_kept_waiting_fails() {
    let record = broadcast(&[FIFTH_TALKER_WAITS, (6, 5700..7200)]);
    assert_eq!(failures(&record), ["emergency", "pre-empted"]);
}

#[test]
fn a_talker_left_waiting_beside_a_free_slot_fails() {
    let record = broadcast(&[(7, 2200..5150), PRE_EMPTED]);
    assert_eq!(failures(&record), ["loss", "waiting", "fifth talker"]);
}

#[test]
fn one_lost_frame_fails() {
    assert_eq!(failures(&broadcast(&[FIFTH_TALKER_WAITS, PRE_EMPTED, (1, 3600..3601)])), ["loss"]);
}

#[test]
fn one_frame_that_a_listener_misses_fails() {
    for (listener, check) in ["fifth talker", "pre-empted"].into_iter().enumerate() {
        let mut record = faultless();
        record.unicast[listener].remove(0);
        assert_eq!(failures(&record), [check]);
    }
}

#[test]
fn a_repeated_frame_fails() {
    let mut record = faultless();
    let frame = record.bearer.iter().position(|packet| !rtcp::is_rtcp(inner(packet))).unwrap();
    record.bearer.insert(frame, record.bearer[frame].clone());
    assert_eq!(failures(&record), ["voice"]);
}

#[test]
fn a_changed_frame_fails() {
    let mut record = faultless();
    record.sent.iter_mut().find(|packet| !rtcp::is_rtcp(&packet.payload)).unwrap().payload[20] ^= 1;
    assert!(failures(&record).contains(&"voice"));
}

#[test]
fn a_stale_replay_fails() {
    let mut record = faultless();
    let first_taken = record.bearer.iter().find(|packet| is_taken(packet)).unwrap().clone();
    record.bearer.push(Packet { at: LENGTH, ..first_taken });
    assert_eq!(failures(&record), ["floor"]);
}

#[test]
fn no_replay_for_the_late_handset_fails() {
    let mut record = faultless();
    record.bearer.retain(|packet| !(is_taken(packet) && packet.at.as_millis() == 8000));
    assert_eq!(failures(&record), ["late entry"]);
}

#[test]
fn a_missing_ack_or_unmap_fails() {
    let mut record = faultless();
    record.answers.pop();
    record.bearer.pop();
    assert_eq!(failures(&record), ["acks", "maps"]);
}

#[test]
fn a_flood_fails() {
    let mut record = faultless();
    record.bearer.extend(vec![record.bearer.last().unwrap().clone(); 1000]);
    assert_eq!(failures(&record), ["bit rate"]);
}

#[test]
fn the_table_tells_the_story_in_80_columns() {
    let record = faultless();
    let air = listen(&record);
    let mut out = anstream::StripStream::new(Vec::new());
    for row in 1..=30 {
        view::row(&mut out, &DemoTimeline::of(&air), view::ROW * row).unwrap();
    }
    view::summary(&mut out, &DemoSummary::of(&record, &air)).unwrap();
    let text = String::from_utf8(out.into_inner()).unwrap();
    for line in [
        "  3.0 s  fire-1       police-1     medic-1      transit-1    transit-2 unicast",
        "  2.2 s  > a listener of transit-2 hears it by unicast",
        "  4.7 s  > unicast ends, and the listener of transit-2 has the bearer alone",
        "  3.7 s  > fire-1 ends, and transit-2 has its slot after waiting 1.5 s",
        "  5.7 s  > an emergency call in medic-2 pre-empts transit-1",
        "  6.5 s  fire-2       police-1     medic-1      medic-2 SOS  transit-1 unicast",
        "  8.0 s  > after 400 ms it learns from a replay that unit-2 is talking",
    ] {
        assert!(text.lines().any(|shown| shown == line), "{line} is not in\n{text}");
    }
    assert!(text.lines().all(|line| line.len() < 80), "{text}");
}

fn listen(record: &PacketRecord) -> BroadcastAudience {
    let mut air = BroadcastAudience::new();
    let mut packets = Vec::from_iter(record.bearer.iter().map(|packet| (None, packet)));
    for (listener, unicast) in record.unicast.iter().enumerate() {
        packets.extend(unicast.iter().map(|packet| (Some(listener), packet)));
    }
    packets.sort_by_key(|(_, packet)| packet.at);
    for (listener, packet) in packets {
        match listener {
            Some(listener) => air.followers[listener].receive_unicast(packet.at, &packet.payload),
            None => air.receive(packet),
        }
    }
    air
}

fn failures(record: &PacketRecord) -> Vec<&'static str> {
    let summary = DemoSummary::of(record, &listen(record));
    let failed: Vec<_> = summary.checks.iter().filter(|check| !check.passed).collect();
    assert_eq!(summary.passed(), failed.is_empty());
    failed.iter().map(|check| check.name).collect()
}

fn faultless() -> PacketRecord {
    broadcast(&[FIFTH_TALKER_WAITS, PRE_EMPTED])
}

/// The script as a gateway carries it, with the voice in `gaps` on unicast, and a replay at 8 s.
fn broadcast(gaps: &[Gap]) -> PacketRecord {
    let mut record = PacketRecord::default();
    let mut cues = script::cues();
    for ScriptedDatagram { at, port, payload } in &cues {
        record.sent.push(packet(*at, payload.clone()));
        if let Some(asking) = floor::Message::parse(payload).ok().filter(|it| it.wants_ack()) {
            record.answers.push(packet(*at, asking.ack(Ssrc(0)).finish().unwrap().to_vec()));
        } else if port % 2 == 1 {
            record.bearer.push(control(*at, port / 2, true));
        }
    }
    let taken = cues.iter().find(|cue| cue.port == 2 * LATE_JOINER.0 + 1).unwrap().clone();
    cues.push(ScriptedDatagram { at: Duration::from_secs(8), ..taken });
    record.bearer.push(control(Duration::from_secs(8), LATE_JOINER.0, true));
    for ScriptedDatagram { at, port, payload } in cues {
        let held = |(group, time): &Gap| port == 2 * group && time.contains(&at.as_millis());
        let overlaps = |(group, time): &Gap| held(&(*group, time.start..time.end + OVERLAP));
        let listener = FOLLOWED.iter().position(|group| port == 2 * group);
        if let Some(listener) = listener.filter(|_| gaps.iter().any(overlaps)) {
            record.unicast[listener].push(packet(at, payload.clone()));
        }
        if !gaps.iter().any(held) && !floor::Message::parse(&payload).is_ok_and(|it| it.wants_ack())
        {
            record.bearer.push(tunnelled(at, 41_002 + 2 * port, &payload));
        }
    }
    record.bearer.extend((0..GROUPS).map(|group| control(LENGTH, group, false)));
    record.bearer.sort_by_key(|packet| packet.at);
    record
}

fn control(at: Duration, group: u16, mapped: bool) -> Packet {
    let (media_port, floor_port) = (41_002 + 4 * group, 41_004 + 4 * group);
    let address = BEARER.into();
    let subchannel = Subchannel { address, media_port, floor_port, audio_line: 1, floor_line: 2 };
    let uri = script::group_uri(group);
    let (group, tmgi) = (uri.as_bytes(), "000001".parse().unwrap());
    let (port, message) = match mapped {
        true => (41_000, Message::Map { group, tmgi, subchannel }),
        false => (floor_port, Message::Unmap { group }),
    };
    tunnelled(at, port, message.build(Dialect::Mcmc, Ssrc(0)).finish().unwrap())
}

fn tunnelled(at: Duration, port: u16, payload: &[u8]) -> Packet {
    let to = SocketAddr::from((BEARER, port));
    let headers = ip::Headers::for_payload(to, to, Marking::default(), payload);
    packet(at, [headers.as_bytes(), payload].concat())
}

fn packet(at: Duration, payload: Vec<u8>) -> Packet {
    let anywhere = ([192, 0, 2, 1], 9).into();
    Packet { at, from: anywhere, to: anywhere, payload }
}

fn inner(packet: &Packet) -> &[u8] {
    ip::parse(&packet.payload).unwrap().payload
}

fn is_taken(packet: &Packet) -> bool {
    floor::Message::parse(inner(packet)).is_ok_and(|message| message.kind() == Kind::TAKEN)
}
