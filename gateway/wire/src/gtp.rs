//! The GTP-U header (TS 29.281 5.1).

/// The length of a header without optional fields.
pub const HEADER: usize = 8;

/// A tunnel endpoint identifier. On M1 it names a bearer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Teid(pub u32);

/// The header of a G-PDU with a payload of this length.
#[inline]
pub fn header(teid: Teid, payload_length: u16) -> [u8; HEADER] {
    const VERSION_1_G_PDU: u64 = 0x30ff;
    (VERSION_1_G_PDU << 48 | u64::from(payload_length) << 32 | u64::from(teid.0)).to_be_bytes()
}
