//! The control datagrams of a link: a floor message, then a tag.
//!
//! Floor messages have no field for a group, and a repeat has the bytes of the first. The tag, an
//! RTCP APP packet of our own, adds what is missing. A field of our own would do harm: one known
//! client discards a message that has an unknown field.

use mbms_wire::app::{App, Builder};
use mbms_wire::floor::{Field, Kind, Message};
use mbms_wire::rtcp::Compound;
use mbms_wire::srtcp::Buffer;
use mbms_wire::{DropReason, Ssrc};

use crate::{Class, Rank};

const NAME: [u8; 4] = *b"MBDT";
const SUBTYPE: u8 = 0;
const SERIAL_FIELD: u8 = 0;
const GROUP_FIELD: u8 = 1;
const VOICE_FIELD: u8 = 2;

/// Names the sender and the group of a control datagram.
#[derive(Clone, Copy, Debug)]
pub(crate) struct SenderTag<'a> {
    /// The handset, or the relay's stand-in for one group of the network.
    pub(crate) origin: Ssrc,
    /// Steps by one for each datagram of that origin.
    pub(crate) serial: u16,
    pub(crate) group: Option<&'a [u8]>,
    /// The source of that origin's voice.
    pub(crate) voice: Option<Ssrc>,
}

impl<'a> SenderTag<'a> {
    /// The datagram of `message`, which may be empty, and this tag.
    pub(crate) fn behind(&self, message: &[u8]) -> Result<Buffer, DropReason> {
        let mut tag = Builder::new(NAME, SUBTYPE, self.origin);
        tag.field(SERIAL_FIELD, &[&self.serial.to_be_bytes()]);
        if let Some(group) = self.group {
            tag.field(GROUP_FIELD, &[group]);
        }
        if let Some(voice) = self.voice {
            tag.field(VOICE_FIELD, &[&voice.0.to_be_bytes()]);
        }
        let mut datagram = Buffer::new();
        for part in [message, tag.finish()?] {
            datagram.try_extend_from_slice(part).map_err(|_| DropReason::FloorTooLong)?;
        }
        Ok(datagram)
    }

    fn decode(app: &App<'a>) -> Option<Self> {
        let value = |id: u8| Some(app.fields.clone().find(|field| field.id == id)?.value);
        let voice = value(VOICE_FIELD).map(<[u8; 4]>::try_from).transpose().ok()?;
        Some(Self {
            origin: app.ssrc,
            serial: u16::from_be_bytes(value(SERIAL_FIELD)?.try_into().ok()?),
            group: value(GROUP_FIELD),
            voice: voice.map(|bytes| Ssrc(u32::from_be_bytes(bytes))),
        })
    }
}

/// What one datagram says.
#[derive(Clone, Debug)]
pub(crate) struct FloorPacket<'a> {
    pub(crate) origin: Ssrc,
    /// `None` if a relay only says whose voice follows.
    pub(crate) message: Option<Message<'a>>,
    /// `None` from another implementation.
    pub(crate) tag: Option<SenderTag<'a>>,
}

impl<'a> FloorPacket<'a> {
    pub(crate) fn parse(datagram: &'a [u8]) -> Result<Self, DropReason> {
        let mut packets = Compound::parse(datagram)?;
        let message = packets.clone().find_map(|packet| Message::from_packet(&packet));
        let message = message.transpose()?;
        let app = packets.find_map(|packet| App::parse(&packet, NAME)).transpose()?;
        let tag = app.filter(|app| app.subtype == SUBTYPE);
        let tag =
            tag.map(|app| SenderTag::decode(&app).ok_or(DropReason::MalformedFloor)).transpose()?;
        let origin = tag.map(|tag| tag.origin).or(message.as_ref().map(Message::sender));
        let notice = Self { origin: origin.ok_or(DropReason::UnusedRtcp)?, message, tag };
        // Only the network, whose messages a relay tags, may keep a talker's name to itself.
        let is_nameless = notice.rank().is_some() && notice.user().is_none() && tag.is_none();
        if is_nameless { Err(DropReason::MalformedFloor) } else { Ok(notice) }
    }

    pub(crate) fn kind(&self) -> Option<Kind> {
        self.message.as_ref().map(Message::kind)
    }

    /// The user whom the message concerns.
    pub(crate) fn user(&self) -> Option<&'a [u8]> {
        self.message.as_ref().and_then(|message| message.granted_party().or(message.user()))
    }

    /// The rank of a Floor Request or Taken.
    pub(crate) fn rank(&self) -> Option<Rank> {
        let message = self.message.as_ref()?;
        let unstated = match message.kind() {
            Kind::REQUEST => u8::MIN,
            // Such a talker is on the network, and cannot be asked to stop.
            Kind::TAKEN => u8::MAX,
            _ => return None,
        };
        let priority = message.fields().find_map(|field| match field {
            Field::Priority(priority) => Some(priority),
            _ => None,
        });
        Some(Rank { class: Class::of(message.indicator()), priority: priority.unwrap_or(unstated) })
    }
}
