//! What a controlling server sends for one group: floor states, and its talkers' voice.

mod downlink;

use std::time::Duration;

use mbms_wire::floor::{Builder, Field, Indicator, Kind, Message};
use mbms_wire::{Ssrc, rtp};

pub use self::downlink::{DTMF_PAYLOAD_TYPE, ServerDownlink};

/// The time that one voice packet covers.
pub const FRAME: Duration = Duration::from_millis(20);
/// The dynamic payload type of AMR-WB here, which is also the one that ffmpeg picks.
pub const PAYLOAD_TYPE: u8 = 97;

const SAMPLES_PER_FRAME: u32 = 320;
/// No mode request, then one good frame at 12.65 kbit/s, octet-aligned (RFC 4867 4.4).
const AMR_WB_HEADER: [u8; 2] = [0xf0, 0x14];
const AMR_WB_FRAME: usize = 32;

/// The floor control of one call. Taken and Idle share one counter.
#[derive(Clone, Debug)]
pub struct Server {
    ssrc: Ssrc,
    number: u16,
}

impl Server {
    /// A server whose first state has the number 1.
    pub fn new(ssrc: Ssrc) -> Self {
        Self { ssrc, number: 0 }
    }

    /// The Floor Taken that gives `talker` the floor.
    pub fn taken(&mut self, talker: &Talker, indicator: Indicator) -> Vec<u8> {
        let user = talker.user();
        let fields = [
            Field::GrantedParty(user.as_bytes()),
            Field::Permission(true),
            Field::Indicator(indicator),
            Field::Ssrc(talker.ssrc()),
        ];
        self.state(Kind::TAKEN, &fields)
    }

    /// The Floor Idle that ends a burst.
    pub fn idle(&mut self) -> Vec<u8> {
        self.state(Kind::IDLE, &[])
    }

    /// A message for the sender of `request` alone, such as Floor Granted. It returns the
    /// request's Track Info, and names no one.
    pub fn answer(&self, kind: Kind, request: &Message) -> Vec<u8> {
        let track_info = request.fields().filter(|field| matches!(field, Field::TrackInfo(_)));
        message(kind, self.ssrc, track_info)
    }

    fn state(&mut self, kind: Kind, fields: &[Field]) -> Vec<u8> {
        self.number = self.number.wrapping_add(1);
        let number = Field::SequenceNumber(self.number);
        message(kind, self.ssrc, [number].into_iter().chain(fields.iter().copied()))
    }
}

/// The copy of a floor message that asks for a Floor Ack.
pub fn wanting_ack(message: &[u8]) -> Vec<u8> {
    let mut copy = message.to_vec();
    if let Some(subtype) = copy.first_mut() {
        *subtype |= 0x10;
    }
    copy
}

/// One user's voice for one burst. The frames have the form of AMR-WB, but hold no speech.
#[derive(Clone, Debug)]
pub struct Talker {
    unit: u16,
    frames: u32,
}

impl Talker {
    /// The user `unit-N`.
    pub fn new(unit: u16) -> Self {
        Self { unit, frames: 0 }
    }

    /// The MCPTT ID.
    pub fn user(&self) -> String {
        format!("sip:unit-{}@example.org", self.unit)
    }

    /// The source of the voice.
    pub fn ssrc(&self) -> Ssrc {
        Ssrc(0x7a1c_0000 | u32::from(self.unit))
    }

    /// The Floor Request with which the user asks to talk.
    pub fn request(&self, indicator: Indicator) -> Vec<u8> {
        let user = self.user();
        let fields = [Field::User(user.as_bytes()), Field::Indicator(indicator)];
        message(Kind::REQUEST, self.ssrc(), fields)
    }

    /// The Floor Release with which the user stops.
    pub fn release(&self) -> Vec<u8> {
        message(Kind::RELEASE, self.ssrc(), [Field::User(self.user().as_bytes())])
    }

    /// The next RTP packet. No two are alike, and the first has the marker bit.
    pub fn voice(&mut self) -> Vec<u8> {
        let header = rtp::Header {
            marker: self.frames == 0,
            payload_type: PAYLOAD_TYPE,
            // Close below the wrap, so that every burst of some length crosses it.
            sequence: (self.frames as u16).wrapping_sub(self.unit),
            timestamp: self.timestamp(),
            ssrc: self.ssrc(),
        };
        let filler = (self.frames ^ self.ssrc().0).to_le_bytes().repeat(AMR_WB_FRAME / 4);
        self.frames = self.frames.wrapping_add(1);
        [&header.to_bytes()[..], &AMR_WB_HEADER, &filler].concat()
    }

    /// An RTCP sender report on the voice so far. Its wall-clock time is zero, which is how a
    /// sender without a clock writes it (RFC 3550 6.4.1).
    pub fn sender_report(&self) -> Vec<u8> {
        let octets = self.frames.wrapping_mul((AMR_WB_HEADER.len() + AMR_WB_FRAME) as u32);
        let words = [0x80c8_0006, self.ssrc().0, 0, 0, self.timestamp(), self.frames, octets];
        words.map(u32::to_be_bytes).concat()
    }

    fn timestamp(&self) -> u32 {
        self.frames.wrapping_mul(SAMPLES_PER_FRAME)
    }
}

fn message<'a>(kind: Kind, sender: Ssrc, fields: impl IntoIterator<Item = Field<'a>>) -> Vec<u8> {
    let mut message = Builder::new(kind, sender);
    for field in fields {
        message.field(field);
    }
    message.finish().expect("a few short fields fit").to_vec()
}
