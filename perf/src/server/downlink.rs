//! What a plain server's packets become under its manners. When they are sent is up to the caller.

use mbms_wire::floor::{Builder, Field, FieldId, Kind, Message};
use mbms_wire::{Ssrc, rtp};

use super::{PAYLOAD_TYPE, SAMPLES_PER_FRAME, wanting_ack};
use crate::manners::{MannerSet, ServerManner};

/// The dynamic payload type of telephone events here.
pub const DTMF_PAYLOAD_TYPE: u8 = 101;

// Streams differ from the server's SSRC only in the top bits, so the rest still names the group.
const RELAY_STREAM: u32 = 0xfff0_0000;
const DTMF_STREAM: u32 = 0xffe0_0000;
const KEEP_ALIVE_STREAM: u32 = 0xffd0_0000;
const REWRITTEN: u32 = 0x8000_0000;

/// One call's way from its server to the gateway.
#[derive(Clone, Debug)]
pub struct ServerDownlink {
    manners: MannerSet<ServerManner>,
    ssrc: Ssrc,
    count: u16,
    /// Each participant's header SSRC and count.
    legs: Vec<(Ssrc, u16)>,
    relayed: u32,
    extras: u16,
}

impl ServerDownlink {
    /// For a server with this SSRC, whose participants expect `legs`. Every count follows `last`.
    pub fn new(manners: MannerSet<ServerManner>, ssrc: Ssrc, legs: &[Ssrc], last: u16) -> Self {
        let legs = legs.iter().map(|&leg| (leg, last)).collect();
        Self { manners, ssrc, count: last, legs, relayed: 0, extras: 0 }
    }

    /// Whether the server has this manner.
    pub fn has(&self, manner: ServerManner) -> bool {
        self.manners.has(manner)
    }

    /// The copies of a new state, numbered afresh. `talker` is the leg of a Taken's talker.
    pub fn state(&mut self, state: &Message, talker: Option<Ssrc>) -> Vec<Vec<u8>> {
        let is_taken = state.kind() == Kind::TAKEN;
        let is_numbered = is_taken || !self.has(ServerManner::UnnumberedIdle);
        let mut left_out = vec![FieldId::SEQUENCE_NUMBER];
        left_out.extend(self.has(ServerManner::BareTaken).then_some(FieldId::SSRC));
        let write =
            |sender, number: u16| copy(state, sender, is_numbered.then_some(number), &left_out);

        self.count = self.count.wrapping_add(is_numbered.into());
        let mut copies = Vec::new();
        if self.has_legs() {
            let counts_apart = self.has(ServerManner::LegCounts);
            for (leg, count) in self.legs.iter_mut().filter(|leg| Some(leg.0) != talker) {
                *count = count.wrapping_add(is_numbered.into());
                copies.push(write(*leg, if counts_apart { *count } else { self.count }));
            }
        } else {
            copies.push(write(self.ssrc, self.count));
        }
        if let Some(first) = copies.first_mut().filter(|_| self.has(ServerManner::AsksForAcks)) {
            *first = wanting_ack(first);
        }
        copies
    }

    /// A message for the participant of one leg.
    pub fn answer(&self, answer: &Message, leg: Ssrc) -> Vec<u8> {
        let is_anonymous = self.has(ServerManner::AnonymousAnswers);
        let left_out = if is_anonymous { &[FieldId::TRACK_INFO, FieldId::USER][..] } else { &[] };
        copy(answer, if self.has_legs() { leg } else { self.ssrc }, None, left_out)
    }

    /// The SSRC under which a talker is heard. One who overrides never shares the other's.
    pub fn stream_of(&self, talker: Ssrc, overrides: bool) -> Ssrc {
        if self.has(ServerManner::OneSsrc) && !overrides {
            Ssrc(self.ssrc.0 ^ RELAY_STREAM)
        } else if self.has(ServerManner::RewrittenSsrc) {
            Ssrc(talker.0 ^ REWRITTEN)
        } else {
            talker
        }
    }

    /// A talker's packet as it goes down. A stream that all talkers share is numbered through.
    pub fn voice(&mut self, mut header: rtp::Header, frames: &[u8], overrides: bool) -> Vec<u8> {
        header.ssrc = self.stream_of(header.ssrc, overrides);
        if header.ssrc.0 == self.ssrc.0 ^ RELAY_STREAM {
            self.relayed = self.relayed.wrapping_add(1);
            header.sequence = self.relayed as u16;
            header.timestamp = self.relayed.wrapping_mul(SAMPLES_PER_FRAME);
        }
        [&header.to_bytes(), frames].concat()
    }

    /// A telephone event: the digit 5, ended (RFC 4733 2.3).
    pub fn dtmf(&mut self) -> Vec<u8> {
        self.extra(DTMF_STREAM, DTMF_PAYLOAD_TYPE, &[5, 0x8a, 0x01, 0x40])
    }

    /// An RTP packet without payload (RFC 6263 4.6).
    pub fn keep_alive(&mut self) -> Vec<u8> {
        self.extra(KEEP_ALIVE_STREAM, PAYLOAD_TYPE, &[])
    }

    /// The sender report of a stream that has sent nothing yet. No two are alike.
    pub fn early_report(&mut self, stream: Ssrc) -> Vec<u8> {
        self.extras = self.extras.wrapping_add(1);
        [0x80c8_0006, stream.0, self.extras.into(), 0, 0, 0, 0].map(u32::to_be_bytes).concat()
    }

    fn has_legs(&self) -> bool {
        self.has(ServerManner::LegCopies) || self.has(ServerManner::LegCounts)
    }

    fn extra(&mut self, stream: u32, payload_type: u8, payload: &[u8]) -> Vec<u8> {
        self.extras = self.extras.wrapping_add(1);
        let (sequence, ssrc) = (self.extras, Ssrc(self.ssrc.0 ^ stream));
        let timestamp = u32::from(sequence) * SAMPLES_PER_FRAME;
        let header = rtp::Header { marker: false, payload_type, sequence, timestamp, ssrc };
        [&header.to_bytes(), payload].concat()
    }
}

fn copy(message: &Message, sender: Ssrc, number: Option<u16>, left_out: &[FieldId]) -> Vec<u8> {
    let mut copy = Builder::new(message.kind(), sender);
    if let Some(number) = number {
        copy.field(Field::SequenceNumber(number));
    }
    for field in message.raw_fields().filter(|it| !left_out.contains(&FieldId::from_wire(it.id))) {
        copy.copy(field);
    }
    copy.finish().expect("no longer than the original, but for a number").to_vec()
}
