//! What a controlling server sends.

use mbms_wire::floor::{Builder, Field, Indicator, Kind};
use mbms_wire::{Ssrc, rtp};

pub(crate) const SERVER_SSRC: Ssrc = Ssrc(0xc0de_0001);

/// One frame of AMR-WB 12.65: 73 bytes over IPv4.
pub(crate) fn voice(talker: u32, sequence: u16) -> Vec<u8> {
    voice_of_length(talker, sequence, 45)
}

pub(crate) fn voice_of_length(talker: u32, sequence: u16, length: usize) -> Vec<u8> {
    let timestamp = u32::from(sequence) * 320;
    let header =
        rtp::Header { marker: false, payload_type: 97, sequence, timestamp, ssrc: Ssrc(talker) };
    let mut packet = header.to_bytes().to_vec();
    packet.resize(length, 0x55);
    packet
}

pub(crate) fn sender_report(talker: u32, packets: u8) -> Vec<u8> {
    [&[0x80, 200, 0, 6][..], &talker.to_be_bytes(), &[packets; 20]].concat()
}

pub(crate) fn user(talker: u32) -> String {
    format!("sip:unit-{talker}@example.org")
}

pub(crate) fn floor(kind: Kind, fields: &[Field<'_>]) -> Vec<u8> {
    let mut message = Builder::new(kind, SERVER_SSRC);
    for &field in fields {
        message.field(field);
    }
    message.finish().unwrap().to_vec()
}

pub(crate) fn wanting_ack(mut message: Vec<u8>) -> Vec<u8> {
    message[0] |= 0x10;
    message
}

/// The same message under another header SSRC.
pub(crate) fn under(sender: Ssrc, mut message: Vec<u8>) -> Vec<u8> {
    mbms_wire::rtcp::set_sender(&mut message, sender);
    message
}

/// A server's state as it goes on a bearer.
pub(crate) fn on_air(state: Vec<u8>) -> Vec<u8> {
    under(crate::rig::GATEWAY_SSRC, state)
}

/// One RFC 4733 event.
pub(crate) fn dtmf(ssrc: u32, sequence: u16) -> Vec<u8> {
    let mut packet = voice_of_length(ssrc, sequence, 16);
    packet[1] = 101;
    packet
}

pub(crate) fn keep_alive(ssrc: u32, sequence: u16) -> Vec<u8> {
    voice_of_length(ssrc, sequence, 12)
}

pub(crate) fn idle_as(number: u16, indicator: Indicator) -> Vec<u8> {
    floor(Kind::IDLE, &[Field::SequenceNumber(number), Field::Indicator(indicator)])
}

pub(crate) fn taken(number: u16, talker: u32) -> Vec<u8> {
    taken_as(number, talker, Indicator::NORMAL)
}

pub(crate) fn taken_as(number: u16, talker: u32, indicator: Indicator) -> Vec<u8> {
    let user = user(talker);
    let (number, ssrc) = (Field::SequenceNumber(number), Field::Ssrc(Ssrc(talker)));
    let fields = [Field::GrantedParty(user.as_bytes()), number, Field::Indicator(indicator), ssrc];
    floor(Kind::TAKEN, &fields)
}

pub(crate) fn taken_without_ssrc(number: u16, talker: u32) -> Vec<u8> {
    let user = user(talker);
    floor(Kind::TAKEN, &[Field::GrantedParty(user.as_bytes()), Field::SequenceNumber(number)])
}

pub(crate) fn idle(number: u16) -> Vec<u8> {
    floor(Kind::IDLE, &[Field::SequenceNumber(number)])
}

pub(crate) fn release(talker: u32) -> Vec<u8> {
    floor(Kind::RELEASE_MULTI_TALKER, &[Field::User(user(talker).as_bytes())])
}
