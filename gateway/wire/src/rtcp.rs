//! Compound RTCP (RFC 3550 6.1).

use crate::{DropReason, Ssrc};

/// Whether a datagram is RTCP rather than RTP, by its second byte (RFC 5761 4).
#[inline]
pub fn is_rtcp(datagram: &[u8]) -> bool {
    matches!(datagram, [_, 192..=223, ..])
}

/// Puts another SSRC in the header of a datagram's first packet.
#[inline]
pub fn set_sender(datagram: &mut [u8], sender: Ssrc) {
    if let Some(word) = datagram.get_mut(4..8) {
        word.copy_from_slice(&sender.0.to_be_bytes());
    }
}

/// The type of an RTCP packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PacketType(pub u8);

impl PacketType {
    /// A sender report.
    pub const SENDER_REPORT: Self = Self(200);
    /// An application-defined packet, such as a floor message.
    pub const APP: Self = Self(204);
}

/// The packets of one datagram. Any type may come first, as floor messages do (TS 24.380 8.1.1).
#[derive(Clone, Debug)]
pub struct Compound<'a>(&'a [u8]);

impl<'a> Compound<'a> {
    /// Checks that the datagram is one or more whole packets.
    pub fn parse(datagram: &'a [u8]) -> Result<Self, DropReason> {
        let mut packets = Self(datagram);
        if packets.by_ref().count() == 0 || !packets.0.is_empty() {
            return Err(DropReason::MalformedRtcp);
        }
        Ok(Self(datagram))
    }
}

impl<'a> Iterator for Compound<'a> {
    type Item = Packet<'a>;

    fn next(&mut self) -> Option<Packet<'a>> {
        let &[first, packet_type, high, low] = self.0.first_chunk()?;
        let words = usize::from(u16::from_be_bytes([high, low])) + 1;
        let (bytes, rest) = self.0.split_at_checked(words * 4)?;
        let padding = if first & 0x20 == 0 { 0 } else { *bytes.last()? };
        let body = bytes.get(4..bytes.len().checked_sub(padding.into())?)?;
        if first >> 6 != 2 {
            return None;
        }
        self.0 = rest;
        Some(Packet { packet_type: PacketType(packet_type), subtype: first & 0x1f, body, bytes })
    }
}

/// One packet of a compound.
#[derive(Clone, Copy, Debug)]
pub struct Packet<'a> {
    /// What it is.
    pub packet_type: PacketType,
    /// The five bits that are a report count or an APP subtype.
    pub subtype: u8,
    /// What follows the first word, without padding.
    pub body: &'a [u8],
    /// The whole packet.
    pub bytes: &'a [u8],
}

impl Packet<'_> {
    /// The sender, if this is a sender report.
    pub fn reporting_sender(&self) -> Option<Ssrc> {
        const SSRC_AND_SENDER_INFO: usize = 24;
        let report: &[u8; SSRC_AND_SENDER_INFO] = self.body.first_chunk()?;
        let ssrc = Ssrc(u32::from_be_bytes([report[0], report[1], report[2], report[3]]));
        (self.packet_type == PacketType::SENDER_REPORT).then_some(ssrc)
    }
}
