//! The RTP header (RFC 3550 5.1).

use std::fmt;

use crate::DropReason;

/// The length of a header without contributing sources or an extension.
pub const FIXED_HEADER: usize = 12;

const PADDING: u8 = 0x20;
const EXTENSION: u8 = 0x10;

/// A synchronisation source: the identity of a talker, or of the sender of a control message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Ssrc(pub u32);

impl fmt::Display for Ssrc {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:08x}", self.0)
    }
}

/// The fixed fields of an RTP header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    /// Set on the first frame of speech after silence.
    pub marker: bool,
    /// The payload type, 0 to 127.
    pub payload_type: u8,
    /// Steps by one for each packet.
    pub sequence: u16,
    /// The sampling instant.
    pub timestamp: u32,
    /// The talker.
    pub ssrc: Ssrc,
}

impl Header {
    /// Reads the header, and returns it with all that follows its sources and extension.
    ///
    /// Padding is left in place and unchecked, because in SRTP its count is encrypted.
    #[inline]
    pub fn parse(packet: &[u8]) -> Result<(Self, &[u8]), DropReason> {
        let malformed = DropReason::MalformedRtp;
        let (fixed, rest) = packet.split_first_chunk::<FIXED_HEADER>().ok_or(malformed)?;
        if fixed[0] >> 6 != 2 {
            return Err(malformed);
        }
        let mut payload = rest.get(usize::from(fixed[0] & 0x0f) * 4..).ok_or(malformed)?;
        if fixed[0] & EXTENSION != 0 {
            let (extension, rest) = payload.split_first_chunk::<4>().ok_or(malformed)?;
            let words = u16::from_be_bytes([extension[2], extension[3]]);
            payload = rest.get(usize::from(words) * 4..).ok_or(malformed)?;
        }
        let header = Self {
            marker: fixed[1] & 0x80 != 0,
            payload_type: fixed[1] & 0x7f,
            sequence: u16::from_be_bytes([fixed[2], fixed[3]]),
            timestamp: u32::from_be_bytes([fixed[4], fixed[5], fixed[6], fixed[7]]),
            ssrc: Ssrc(u32::from_be_bytes([fixed[8], fixed[9], fixed[10], fixed[11]])),
        };
        Ok((header, payload))
    }

    /// The header as it goes on the wire.
    pub fn to_bytes(self) -> [u8; FIXED_HEADER] {
        let mut bytes = [0; FIXED_HEADER];
        bytes[0] = 2 << 6;
        bytes[1] = u8::from(self.marker) << 7 | self.payload_type & 0x7f;
        bytes[2..4].copy_from_slice(&self.sequence.to_be_bytes());
        bytes[4..8].copy_from_slice(&self.timestamp.to_be_bytes());
        bytes[8..12].copy_from_slice(&self.ssrc.0.to_be_bytes());
        bytes
    }
}

/// Whether a packet holds nothing but padding, as a keep-alive does (RFC 6263 4.6). `payload` is
/// what [`Header::parse`] gives for it.
#[inline]
pub fn is_empty(packet: &[u8], payload: &[u8]) -> bool {
    let is_padded = packet.first().is_some_and(|first| first & PADDING != 0);
    payload.last().is_none_or(|&count| is_padded && usize::from(count) == payload.len())
}

/// Whether the 16-bit serial number `number` comes after `other` (RFC 1982).
#[inline]
pub fn is_after(number: u16, other: u16) -> bool {
    number.wrapping_sub(other).cast_signed() > 0
}
