//! SYNC and GTP-U, read by a decoder that works bit by bit and shares nothing with the encoder.

use std::time::Duration;

use mbms_engine::{BearerSpec, Closing, Encapsulation, SyncSpec, WallClock};
use mbms_wire::gtp::Teid;
use mbms_wire::{DropReason, ip};

use crate::packets::*;
use crate::rig::*;

const MS: i64 = 1_000_000;
const SYNC: SyncSpec = SyncSpec {
    sequence: Duration::from_millis(80),
    period: Duration::from_millis(800),
    delay: Duration::from_millis(160),
    epoch: 0,
    uses_tai: false,
    closing: Closing::Totals,
    closing_copies: 1,
};

#[derive(Debug, Default, PartialEq)]
struct Pdu {
    kind: u64,
    timestamp: u64,
    number: u64,
    elapsed: u64,
    totals: (u64, u64),
    lengths: Vec<u64>,
    payload: Vec<u8>,
}

fn bits(bytes: &[u8]) -> impl Iterator<Item = u64> {
    bytes.iter().flat_map(|byte| (0..8).rev().map(move |bit| u64::from(byte >> bit & 1)))
}

/// The remainder of a long division by the polynomial with these exponents.
fn crc(bytes: &[u8], exponents: &[u32]) -> u64 {
    let (degree, divisor) =
        (exponents[0], exponents.iter().map(|exponent| 1 << exponent).sum::<u64>());
    bits(bytes).chain((0..degree).map(|_| 0)).fold(0, |rest, bit| {
        let rest = rest << 1 | bit;
        if rest >> degree == 1 { rest ^ divisor } else { rest }
    })
}

fn decode(bytes: &[u8]) -> Pdu {
    let mut unread = bits(bytes);
    let mut take = |count| unread.by_ref().take(count).fold(0, |value, bit| value << 1 | bit);
    let (kind, spare) = (take(4), take(4));
    let mut pdu =
        Pdu { kind, timestamp: take(16), number: take(16), elapsed: take(32), ..Pdu::default() };
    let header = if kind == 1 { 9 } else { 17 };
    if kind != 1 {
        pdu.totals = (take(24), take(40));
    }
    assert_eq!((spare, take(6)), (0, crc(&bytes[..header], &[6, 5, 3, 2, 1, 0])));
    if kind == 0 {
        assert_eq!((take(2), bytes.len()), (0, 18));
        return pdu;
    }
    let payload = &bytes[header + 2..];
    assert_eq!(take(10), crc(payload, &[10, 9, 5, 4, 1, 0]));
    match kind {
        1 => pdu.payload = payload.into(),
        _ => pdu.lengths = (0..payload.len() * 8 / 12).map(|_| take(12)).collect(),
    }
    pdu
}

fn framed(teid: Option<Teid>, sync: Option<SyncSpec>) -> BearerSpec {
    let mut spec = BearerSpec { bitrate: 100_000_000, ..bearer(0, 4) };
    spec.egress.encapsulation =
        Encapsulation::Tunnel { inner_source: [127, 0, 0, 1].into(), teid, sync };
    spec.egress.flow.to.set_port(2152);
    spec
}

fn rig_at(clock: WallClock, sync: SyncSpec) -> Rig {
    let mut rig = Rig::of([], []);
    rig.engine.set_wall_clock(clock);
    rig.put_bearer(framed(None, Some(sync)));
    rig.put_group(group(0, &[0]));
    rig
}

fn pdus(rig: &mut Rig) -> Vec<Pdu> {
    rig.out.unicast.drain(..).map(|(_, bytes)| decode(&bytes)).collect()
}

fn stamp_of_next_frame(rig: &mut Rig) -> u64 {
    rig.pass(0, &voice(7, rig.ms() as u16));
    pdus(rig).pop().unwrap().timestamp
}

#[test]
fn the_decoder_knows_the_check_values_of_both_polynomials() {
    let checks = [crc(b"123456789", &[6, 5, 3, 2, 1, 0]), crc(b"123456789", &[10, 9, 5, 4, 1, 0])];
    assert_eq!(checks, [0x2c, 0x199]);
}

#[test]
fn every_counter_agrees_with_the_packets_through_sequences_and_periods() {
    for closing in [Closing::Totals, Closing::Lengths, Closing::LengthsNumberedAsLast] {
        let mut rig = rig_at(WallClock::default(), SyncSpec { closing, ..SYNC });
        for sequence in 0..150 {
            rig.pass(0, &voice_of_length(7, sequence, 13 + usize::from(sequence * 7 % 200)));
            rig.wait(if sequence % 40 == 39 { 300 } else { u64::from(sequence % 31) });
        }
        rig.wait(80);

        let (mut stamp, mut lengths, mut totals, mut voices) = (24, Vec::new(), (0, 0), 0);
        for pdu in pdus(&mut rig) {
            let (count, octets) = (lengths.len() as u64, lengths.iter().sum::<u64>());
            let less = u64::from(pdu.kind == 3 && closing == Closing::LengthsNumberedAsLast);
            assert_eq!((pdu.timestamp, pdu.number + less, pdu.elapsed), (stamp, count, octets));
            if pdu.kind == 1 {
                voices += usize::from(ip::parse(&pdu.payload).unwrap().to.port() == 41002);
                lengths.push(pdu.payload.len() as u64);
                continue;
            }
            totals = (totals.0 + count, totals.1 + octets);
            let listed = if closing == Closing::Totals { Vec::new() } else { lengths.clone() };
            let kind = if listed.is_empty() { 0 } else { 3 };
            assert_eq!((pdu.kind, pdu.totals, &pdu.lengths), (kind, totals, &listed));
            (stamp, lengths) = ((stamp + 8) % 80, Vec::new());
            totals = if stamp == 0 { (0, 0) } else { totals };
        }
        assert_eq!((voices, lengths.len()), (150, 0));
    }
}

#[test]
fn a_stamp_is_the_first_sequence_start_after_the_delay() {
    let mut rig =
        rig_at(WallClock { utc: 1000 * MS, tai: 0 }, SyncSpec { epoch: 990 * MS, ..SYNC });
    let stamps = [0, 69, 1, 480].map(|pause| {
        rig.wait(pause);
        stamp_of_next_frame(&mut rig)
    });
    assert_eq!(stamps, [24, 24, 32, 0]);
}

#[test]
fn engines_that_started_at_different_times_stamp_one_instant_alike() {
    let tai = 1_800_000_000_123 * MS;
    let spec = SyncSpec { uses_tai: true, period: Duration::from_secs(600), ..SYNC };
    let mut old = rig_at(WallClock { tai, utc: 0 }, spec);
    old.wait(12_345);
    let mut new = rig_at(WallClock { tai: tai + 12_345 * MS, utc: 5 * MS }, spec);
    for _ in 0..20 {
        assert_eq!(stamp_of_next_frame(&mut old), stamp_of_next_frame(&mut new));
        [&mut old, &mut new].into_iter().for_each(|rig| rig.wait(17));
    }
}

#[test]
fn a_clock_step_closes_the_sequence_and_is_followed_unless_it_would_reopen_the_last() {
    for (step, expected) in
        [(400, vec![(0, 24), (1, 64)]), (-160, vec![(0, 24), (1, 8)]), (-30, vec![(1, 24)])]
    {
        let mut rig = rig_at(WallClock::default(), SYNC);
        stamp_of_next_frame(&mut rig);
        rig.engine.set_wall_clock(WallClock { utc: step * MS, tai: 0 });
        rig.pass(0, &voice(7, 99));
        let stamps: Vec<_> = pdus(&mut rig).iter().map(|pdu| (pdu.kind, pdu.timestamp)).collect();
        assert_eq!(stamps, expected);
    }
}

#[test]
fn empty_sequences_are_closed_too_as_often_as_is_set() {
    let mut rig = rig_at(WallClock::default(), SyncSpec { closing_copies: 2, ..SYNC });
    rig.wait(160);
    let expected = [24, 24, 32, 32].map(|timestamp| Pdu { timestamp, ..Pdu::default() });
    assert_eq!(pdus(&mut rig), expected);
}

#[test]
fn a_sequence_with_more_lengths_than_fit_is_closed_with_totals() {
    for (frames, kind) in [(319, 3), (320, 0)] {
        let mut rig = rig_at(WallClock::default(), SyncSpec { closing: Closing::Lengths, ..SYNC });
        (0..frames).for_each(|sequence| rig.pass(0, &voice(7, sequence)));
        rig.wait(80);
        let closing = pdus(&mut rig).pop().unwrap();
        assert_eq!((closing.kind, closing.number), (kind, u64::from(frames) + 1));
    }
}

#[test]
fn m1_puts_gtp_in_front_with_or_without_sync_and_fills_the_mtu_exactly() {
    for (sync, extra) in [(Some(SYNC), 11), (None, 0)] {
        let mut rig = Rig::of([framed(Some(Teid(0x1234)), sync)], [group(0, &[0])]);
        let largest = 1500 - 28 - 8 - extra - 28;
        assert_eq!(rig.send(0, &voice_of_length(7, 1, largest + 1)), Err(DropReason::OverMtu));
        rig.pass(0, &voice_of_length(7, 2, largest));
        let (_, packet) = rig.out.unicast.pop().unwrap();
        let header = [0x30, 0xff, 0x05, 0xb8, 0, 0, 0x12, 0x34];
        assert_eq!((packet.len(), &packet[..8]), (1472, &header[..]));
        assert_eq!(ip::parse(&packet[8 + extra..]).unwrap().payload.len(), largest);
    }
}
