//! What servers and listeners send: mostly well formed, so that it gets past the readers.

use mbms_fuzz::Input;
use mbms_wire::floor::{Builder, Field, Indicator, Kind, TrackInfo};
use mbms_wire::{Ssrc, rtp};

use crate::specs::{UNITS, user};

pub fn any(unit: u8, input: &mut Input<'_>) -> Vec<u8> {
    match input.below(12) {
        0..3 => voice(unit, input),
        3 | 4 => floor(unit, input),
        5 => report(unit),
        6 => [report(unit), floor(unit, input), floor(unit, input)].concat(),
        7..10 => state(input),
        10 => [&[0x80 | input.below(32), 204, 0, 2, 0, 0, 0, unit][..], b"MCPC"].concat(),
        _ => input.bytes().to_vec(),
    }
}

pub fn floor(unit: u8, input: &mut Input<'_>) -> Vec<u8> {
    let mut message = Builder::new(Kind(input.below(32)), Ssrc(unit.into()));
    for _ in 0..input.below(6) {
        let subject = input.below(UNITS);
        let (user, references) = (user(subject), [u32::from(subject).to_be_bytes()]);
        message.field(match input.below(9) {
            0 => Field::SequenceNumber(input.word()),
            1 => Field::Ssrc(Ssrc(subject.into())),
            2 => Field::GrantedParty(user.as_bytes()),
            3 => Field::User(user.as_bytes()),
            4 => Field::Indicator(Indicator(input.word())),
            5 => Field::MessageType(Kind(input.below(16))),
            6 => Field::TrackInfo(TrackInfo {
                queueing: 1,
                participant_type: b"",
                references: &references,
            }),
            7 => Field::Other(200, &[0; 1456][..usize::from(input.word()) % 1457]),
            _ => Field::Other(input.byte(), input.bytes()),
        });
    }
    message.finish().unwrap_or_default().to_vec()
}

/// One leg's copy of a Taken or an Idle. There are few contents and numbers, so that they recur.
fn state(input: &mut Input<'_>) -> Vec<u8> {
    let (kind, leg) = (input.pick(&[Kind::TAKEN, Kind::IDLE]), Ssrc(input.below(12).into()));
    let (mut message, talker) = (Builder::new(kind, leg), input.below(UNITS));
    let sharing = [Indicator::NORMAL, Indicator::DUAL_FLOOR, Indicator::MULTI_TALKER];
    let class = [Indicator::NORMAL, Indicator::EMERGENCY];
    let (user, indicator) = (user(talker), input.pick(&sharing) | input.pick(&class));
    let fields = [
        input.flag().then(|| Field::SequenceNumber(u16::from(input.below(8)).wrapping_sub(4))),
        (kind == Kind::TAKEN).then_some(Field::GrantedParty(user.as_bytes())),
        (kind == Kind::TAKEN && input.flag()).then_some(Field::Ssrc(Ssrc(talker.into()))),
        Some(Field::Indicator(indicator)),
    ];
    for field in fields.into_iter().flatten() {
        message.field(field);
    }
    message.finish().unwrap_or_default().to_vec()
}

fn voice(unit: u8, input: &mut Input<'_>) -> Vec<u8> {
    let (sequence, ssrc) = (input.word(), Ssrc(unit.into()));
    let timestamp = u32::from(sequence) * 320;
    let payload_type = input.pick(&[97, 101]);
    let header = rtp::Header { marker: false, payload_type, sequence, timestamp, ssrc };
    let mut packet = header.to_bytes().to_vec();
    packet.resize(input.pick(&[45, 12, 400, 1444, 1472, 1473]), 0x55);
    packet
}

fn report(unit: u8) -> Vec<u8> {
    [&[0x80, 200, 0, 6, 0, 0, 0, unit][..], &[0; 20]].concat()
}
