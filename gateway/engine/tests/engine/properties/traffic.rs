//! Random calls, sent over a network that loses, repeats and reorders.

use mbms_wire::Ssrc;
use mbms_wire::floor::{Field, Indicator, Kind};
use proptest::prelude::*;

use crate::packets::*;

pub(super) const GROUPS: usize = 6;

/// One packet as it reaches the gateway.
#[derive(Clone, Debug)]
pub(super) struct Arrival {
    pub(super) ms: u64,
    pub(super) group: usize,
    pub(super) packet: Vec<u8>,
}

/// Marks each floor state with its place in the server's script, to know it again on the air.
pub(super) const TAG_FIELD: u8 = 99;

#[derive(Clone, Debug)]
pub(super) struct Call {
    group: usize,
    pause_ms: u64,
    talker: u32,
    frames: u64,
    bytes: usize,
    indicator: Indicator,
    names_ssrc: bool,
    numbered: bool,
    ending: Option<Kind>,
}

/// What the network does to one packet: a delay for each copy that arrives.
type Fate = Vec<u64>;

pub(super) fn traffic() -> impl Strategy<Value = (Vec<Call>, Vec<Fate>)> {
    let indicator = prop_oneof![
        5 => Just(Indicator::NORMAL),
        1 => Just(Indicator::EMERGENCY),
        1 => Just(Indicator::IMMINENT_PERIL),
        2 => Just(Indicator::MULTI_TALKER),
    ];
    let ending = prop_oneof![4 => Just(Some(Kind::IDLE)), 1 => Just(Some(Kind::RELEASE_MULTI_TALKER)), 2 => Just(None)];
    let pause = prop_oneof![3 => 0..400u64, 1 => 400..7000u64];
    let bytes = prop_oneof![4 => Just(45), 1 => 12..600usize];
    let flags = (prop::bool::weighted(0.8), prop::bool::weighted(0.8));
    let call = (0..GROUPS, pause, 1..5u32, 0..70u64, bytes, indicator, flags, ending).prop_map(
        |(group, pause_ms, talker, frames, bytes, indicator, (names_ssrc, numbered), ending)| {
            Call { group, pause_ms, talker, frames, bytes, indicator, names_ssrc, numbered, ending }
        },
    );
    let delay = || prop_oneof![3 => Just(0), 1 => 0..150u64];
    let fate = prop_oneof![1 => Just(vec![]), 7 => prop::collection::vec(delay(), 1), 2 => prop::collection::vec(delay(), 2..4)];
    (prop::collection::vec(call, 1..30), prop::collection::vec(fate, 53))
}

pub(super) fn arrivals(calls: &[Call], fates: &[Fate]) -> Vec<Arrival> {
    let mut arrivals = Vec::new();
    let mut fates = fates.iter().cycle();
    let (mut clocks, mut numbers, mut sequence) = ([0; GROUPS], [65_530u16; GROUPS], 65_000u16);
    for call in calls {
        let group = call.group;
        let mut send = |ms: u64, packet: Vec<u8>| {
            let copies = fates.next().unwrap().iter();
            let arrival = |delay| Arrival { ms: ms + delay, group, packet: packet.clone() };
            arrivals.extend(copies.map(arrival));
        };
        let mut state = |kind| {
            numbers[group] = numbers[group].wrapping_add(1);
            state(kind, call, numbers[group])
        };
        let start = clocks[group] + call.pause_ms;
        let end = start + call.frames * 20;
        send(start, state(Kind::TAKEN));
        for ms in (start..end).step_by(20) {
            sequence = sequence.wrapping_add(1);
            send(ms, voice_of_length(call.talker, sequence, call.bytes));
        }
        if let Some(kind) = call.ending {
            send(end, state(kind));
        }
        // The next of several talkers starts before this one has finished.
        clocks[group] = if call.indicator == Indicator::MULTI_TALKER { start } else { end };
    }
    arrivals.sort_by_key(|arrival| arrival.ms);
    arrivals
}

fn state(kind: Kind, call: &Call, number: u16) -> Vec<u8> {
    let (user, tag) = (user(call.talker), number.to_be_bytes());
    let mut fields = vec![Field::Other(TAG_FIELD, &tag), Field::Indicator(call.indicator)];
    match kind {
        Kind::TAKEN => fields.push(Field::GrantedParty(user.as_bytes())),
        Kind::RELEASE_MULTI_TALKER => fields.push(Field::User(user.as_bytes())),
        _ => {}
    }
    if kind == Kind::TAKEN && call.names_ssrc {
        fields.push(Field::Ssrc(Ssrc(call.talker)));
    }
    if kind != Kind::RELEASE_MULTI_TALKER && call.numbered {
        fields.push(Field::SequenceNumber(number));
    }
    floor(kind, &fields)
}
