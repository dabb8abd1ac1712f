//! The RTCP APP packet and field framing that all MCPTT control messages share (TS 24.380 8.1).

use arrayvec::ArrayVec;

use crate::rtcp::{Packet, PacketType};
use crate::{DropReason, MAX_PAYLOAD, Ssrc};

/// From this ID on, a field's length takes two bytes.
const FIRST_LONG_ID: u8 = 192;

/// An APP packet whose data is a list of fields.
#[derive(Clone, Debug)]
pub struct App<'a> {
    /// The five-bit subtype.
    pub subtype: u8,
    /// The sender of the message.
    pub ssrc: Ssrc,
    /// The fields, in the order sent.
    pub fields: Fields<'a>,
}

impl<'a> App<'a> {
    /// Reads a packet if it is an APP packet of this name.
    pub fn parse(packet: &Packet<'a>, name: [u8; 4]) -> Option<Result<Self, DropReason>> {
        let (ssrc, rest) = packet.body.split_first_chunk()?;
        let data = rest.strip_prefix(&name)?;
        if packet.packet_type != PacketType::APP {
            return None;
        }
        let mut unread = Fields(data);
        unread.by_ref().for_each(drop);
        if !unread.0.is_empty() {
            return Some(Err(DropReason::MalformedFloor));
        }
        let ssrc = Ssrc(u32::from_be_bytes(*ssrc));
        Some(Ok(Self { subtype: packet.subtype, ssrc, fields: Fields(data) }))
    }
}

/// A field as framed, whatever it means.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RawField<'a> {
    /// The ID on the wire.
    pub id: u8,
    /// The value, without padding.
    pub value: &'a [u8],
    /// The whole field, with ID, length and padding.
    pub bytes: &'a [u8],
}

/// The fields of one message.
#[derive(Clone, Debug)]
pub struct Fields<'a>(&'a [u8]);

impl<'a> Iterator for Fields<'a> {
    type Item = RawField<'a>;

    fn next(&mut self) -> Option<RawField<'a>> {
        let (id, start, length) = match *self.0 {
            [id @ FIRST_LONG_ID..=u8::MAX, high, low, ..] => {
                (id, 3, usize::from(u16::from_be_bytes([high, low])))
            }
            [id @ ..FIRST_LONG_ID, length, ..] => (id, 2, usize::from(length)),
            _ => return None,
        };
        let value = self.0.get(start..start + length)?;
        // RTCP padding may have taken the last field's own.
        let padded = (start + length).next_multiple_of(4).min(self.0.len());
        let (bytes, rest) = self.0.split_at_checked(padded)?;
        self.0 = rest;
        Some(RawField { id, value, bytes })
    }
}

/// Writes one message on the stack.
#[derive(Clone, Debug)]
pub struct Builder {
    bytes: ArrayVec<u8, MAX_PAYLOAD>,
    too_long: bool,
}

impl Builder {
    /// Starts a message.
    pub fn new(name: [u8; 4], subtype: u8, ssrc: Ssrc) -> Self {
        let mut builder = Self { bytes: ArrayVec::new(), too_long: false };
        builder.append(&[
            &[0x80 | subtype & 0x1f, PacketType::APP.0, 0, 0],
            &ssrc.0.to_be_bytes(),
            &name,
        ]);
        builder
    }

    /// Adds a field whose value is `parts` joined.
    pub fn field(&mut self, id: u8, parts: &[&[u8]]) -> &mut Self {
        let length: usize = parts.iter().map(|part| part.len()).sum();
        let [.., high, low] = length.to_be_bytes();
        if id >= FIRST_LONG_ID {
            self.extend(&[id, high, low]);
        } else {
            self.too_long |= length > usize::from(u8::MAX);
            self.extend(&[id, low]);
        }
        self.append(parts)
    }

    /// Adds a field of another message, byte for byte.
    pub fn copy(&mut self, field: RawField<'_>) -> &mut Self {
        self.append(&[field.bytes])
    }

    /// The message, unless it or one of its fields has grown too long.
    pub fn finish(&self) -> Result<&[u8], DropReason> {
        if self.too_long { Err(DropReason::FloorTooLong) } else { Ok(&self.bytes) }
    }

    /// Adds bytes, pads them to a word and brings the packet's length up to date.
    fn append(&mut self, parts: &[&[u8]]) -> &mut Self {
        parts.iter().for_each(|part| self.extend(part));
        while !self.bytes.len().is_multiple_of(4) && self.bytes.try_push(0).is_ok() {}
        let words = (self.bytes.len() / 4).saturating_sub(1) as u16;
        if let [_, _, high, low, ..] = self.bytes.as_mut_slice() {
            [*high, *low] = words.to_be_bytes();
        }
        self
    }

    fn extend(&mut self, bytes: &[u8]) {
        self.too_long |= self.bytes.try_extend_from_slice(bytes).is_err();
    }
}
