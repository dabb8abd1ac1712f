//! Floor control messages: RTCP APP packets named `MCPT` (TS 24.380 8.2).

mod field;
mod indicator;
mod track_info;

pub use field::{Field, FieldId, NameList, Source};
pub use indicator::Indicator;
pub use track_info::TrackInfo;

use crate::app::{self, App, Fields, RawField};
use crate::rtcp::{Compound, Packet};
use crate::{DropReason, Ssrc};

const NAME: [u8; 4] = *b"MCPT";
const ACK_WANTED: u8 = 0x10;

/// Which floor message this is: the subtype without its acknowledgement bit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Kind(pub u8);

impl Kind {
    /// Floor Request.
    pub const REQUEST: Self = Self(0);
    /// Floor Granted.
    pub const GRANTED: Self = Self(1);
    /// Floor Taken.
    pub const TAKEN: Self = Self(2);
    /// Floor Deny.
    pub const DENY: Self = Self(3);
    /// Floor Release.
    pub const RELEASE: Self = Self(4);
    /// Floor Idle.
    pub const IDLE: Self = Self(5);
    /// Floor Revoke.
    pub const REVOKE: Self = Self(6);
    /// Floor Revoke Request.
    pub const REVOKE_REQUEST: Self = Self(7);
    /// Floor Queue Position Request.
    pub const QUEUE_POSITION_REQUEST: Self = Self(8);
    /// Floor Queue Position Info.
    pub const QUEUE_POSITION_INFO: Self = Self(9);
    /// Floor Ack.
    pub const ACK: Self = Self(10);
    /// Unicast Media Flow Control.
    pub const MEDIA_FLOW_CONTROL: Self = Self(11);
    /// Queued Floor Requests.
    pub const QUEUED_REQUESTS: Self = Self(14);
    /// Floor Release Multi Talker.
    pub const RELEASE_MULTI_TALKER: Self = Self(15);

    /// Whether the message tells the whole group its state, rather than one participant.
    pub fn is_state(self) -> bool {
        matches!(self, Self::TAKEN | Self::IDLE | Self::RELEASE_MULTI_TALKER)
    }

    /// Whether a client on the network may send it.
    pub fn is_from_client(self) -> bool {
        matches!(
            self,
            Self::REQUEST
                | Self::RELEASE
                | Self::REVOKE_REQUEST
                | Self::QUEUE_POSITION_REQUEST
                | Self::ACK
                | Self::MEDIA_FLOW_CONTROL
                | Self::QUEUED_REQUESTS
        )
    }
}

/// A floor message whose framing has been checked.
///
/// The getters give the first well-formed field of their kind.
#[derive(Clone, Debug)]
pub struct Message<'a>(App<'a>);

impl<'a> Message<'a> {
    /// Reads a packet if it is a floor message.
    pub fn from_packet(packet: &Packet<'a>) -> Option<Result<Self, DropReason>> {
        App::parse(packet, NAME).map(|app| app.map(Self))
    }

    /// Reads the first floor message of a datagram.
    pub fn parse(datagram: &'a [u8]) -> Result<Self, DropReason> {
        let message = Compound::parse(datagram)?.find_map(|packet| Self::from_packet(&packet));
        message.unwrap_or(Err(DropReason::UnusedRtcp))
    }

    /// Which message this is.
    pub fn kind(&self) -> Kind {
        Kind(self.0.subtype & !ACK_WANTED)
    }

    /// Whether the sender asks for a Floor Ack.
    pub fn wants_ack(&self) -> bool {
        self.0.subtype & ACK_WANTED != 0
    }

    /// The SSRC in the header: the sender of the message, not the talker.
    pub fn sender(&self) -> Ssrc {
        self.0.ssrc
    }

    /// The fields as framed.
    pub fn raw_fields(&self) -> Fields<'a> {
        self.0.fields.clone()
    }

    /// The fields, decoded.
    pub fn fields(&self) -> impl Iterator<Item = Field<'a>> + use<'a> {
        self.raw_fields().map(Field::decode)
    }

    /// The Message Sequence Number.
    pub fn number(&self) -> Option<u16> {
        self.fields().find_map(|field| match field {
            Field::SequenceNumber(number) => Some(number),
            _ => None,
        })
    }

    /// The Floor Indicator; empty when the field is missing.
    pub fn indicator(&self) -> Indicator {
        let indicator = self.fields().find_map(|field| match field {
            Field::Indicator(indicator) => Some(indicator),
            _ => None,
        });
        indicator.unwrap_or_default()
    }

    /// The SSRC of the talker's voice.
    pub fn talker(&self) -> Option<Ssrc> {
        self.fields().find_map(|field| match field {
            Field::Ssrc(ssrc) => Some(ssrc),
            _ => None,
        })
    }

    /// The Granted Party's Identity.
    pub fn granted_party(&self) -> Option<&'a [u8]> {
        self.value(FieldId::GRANTED_PARTY)
    }

    /// The User ID.
    pub fn user(&self) -> Option<&'a [u8]> {
        self.value(FieldId::USER)
    }

    /// The Floor Ack with which a participating function answers this message (8.2.13).
    pub fn ack(&self, sender: Ssrc) -> Builder {
        let mut ack = Builder::new(Kind::ACK, sender);
        ack.field(Field::Source(Source::PARTICIPATING_FUNCTION));
        ack.field(Field::MessageType(self.kind()));
        if let Some(track_info) = self.raw_field(FieldId::TRACK_INFO) {
            ack.copy(track_info);
        }
        ack
    }

    /// This message without its acknowledgement bit, and with `number`, if given, as its one
    /// Message Sequence Number. Every other field stays as and where it is.
    pub fn stamped(&self, number: Option<u16>) -> Builder {
        let mut copy = Builder::new(self.kind(), self.sender());
        let mut unwritten = number;
        for field in self.raw_fields() {
            if number.is_none() || FieldId::from_wire(field.id) != FieldId::SEQUENCE_NUMBER {
                copy.copy(field);
            } else if let Some(number) = unwritten.take() {
                copy.0.field(field.id, &[&number.to_be_bytes()]);
            }
        }
        if let Some(number) = unwritten {
            copy.0.field(self.wire_id(FieldId::SEQUENCE_NUMBER), &[&number.to_be_bytes()]);
        }
        copy
    }

    /// This message without its acknowledgement bit, and with `indicator` as its Floor Indicator.
    pub fn with_indicator(&self, indicator: Indicator) -> Builder {
        let mut copy = Builder::new(self.kind(), self.sender());
        for field in self.raw_fields().filter(|f| FieldId::from_wire(f.id) != FieldId::INDICATOR) {
            copy.copy(field);
        }
        copy.0.field(self.wire_id(FieldId::INDICATOR), &[&indicator.0.to_be_bytes()]);
        copy
    }

    /// This message, asking for a Floor Ack.
    pub fn asking_for_ack(&self) -> Builder {
        let mut copy = Builder::wanting_ack(self.kind(), self.sender());
        for field in self.raw_fields() {
            copy.copy(field);
        }
        copy
    }

    /// The message that a Floor Ack answers.
    pub fn acknowledged(&self) -> Option<Kind> {
        self.fields().find_map(|field| match field {
            Field::MessageType(kind) if self.kind() == Kind::ACK => Some(kind),
            _ => None,
        })
    }

    /// The ID to give a new field: a client that uses the early IDs knows no others.
    fn wire_id(&self, id: FieldId) -> u8 {
        let early = self.raw_fields().any(|field| FieldId::from_wire(field.id).0 != field.id);
        if early { id.0 + FieldId::EARLY_OFFSET } else { id.0 }
    }

    fn raw_field(&self, id: FieldId) -> Option<RawField<'a>> {
        self.raw_fields().find(|field| FieldId::from_wire(field.id) == id)
    }

    fn value(&self, id: FieldId) -> Option<&'a [u8]> {
        self.raw_field(id).map(|field| field.value)
    }
}

/// Writes a floor message on the stack.
#[derive(Clone, Debug)]
pub struct Builder(app::Builder);

impl Builder {
    /// Starts a message.
    pub fn new(kind: Kind, sender: Ssrc) -> Self {
        Self(app::Builder::new(NAME, kind.0, sender))
    }

    /// Starts a message that asks for a Floor Ack.
    pub fn wanting_ack(kind: Kind, sender: Ssrc) -> Self {
        Self(app::Builder::new(NAME, kind.0 | ACK_WANTED, sender))
    }

    /// Adds a field.
    pub fn field(&mut self, field: Field<'_>) -> &mut Self {
        field.encode(&mut self.0);
        self
    }

    /// Adds a field of another message, byte for byte.
    pub fn copy(&mut self, field: RawField<'_>) -> &mut Self {
        self.0.copy(field);
        self
    }

    /// The message, unless it or one of its fields has grown too long.
    pub fn finish(&self) -> Result<&[u8], DropReason> {
        self.0.finish()
    }
}
