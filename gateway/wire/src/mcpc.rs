//! Call control for pre-established sessions: RTCP APP packets named `MCPC` (TS 24.380 8.3).
//!
//! They share the floor port. Their field IDs are their own, and the gateway reads none.

use crate::Ssrc;
use crate::rtcp::{Packet, PacketType};

const NAME: [u8; 4] = *b"MCPC";

/// The SSRC in the header, if the packet is such a message.
pub fn sender(packet: &Packet<'_>) -> Option<Ssrc> {
    let (ssrc, rest) = packet.body.split_first_chunk()?;
    (packet.packet_type == PacketType::APP && rest.starts_with(&NAME))
        .then_some(Ssrc(u32::from_be_bytes(*ssrc)))
}
