//! SYNC, which tells base stations when to send each packet (TS 25.446 5.5).

use arrayvec::ArrayVec;
use crc::{Algorithm, CRC_10_ATM, Crc, Table};

/// The header of a data PDU.
pub const DATA_HEADER: usize = 11;
/// The longest closing PDU that is built. It fits any way out, with its tunnel.
pub const MAX_CLOSING: usize = 500;
/// The most packets whose lengths fit in that.
pub const MAX_LENGTHS: usize = (MAX_CLOSING - 19) * 2 / 3;

const HEADER_CRC: Crc<u8> = Crc::<u8>::new(&Algorithm {
    width: 6,
    poly: 0x2f,
    init: 0,
    refin: false,
    refout: false,
    xorout: 0,
    check: 0x2c,
    residue: 0,
});
static PAYLOAD_CRC: Crc<u16, Table<16>> = Crc::<u16, Table<16>>::new(&CRC_10_ATM);

/// The start of a synchronisation sequence, in tens of milliseconds within its period.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Timestamp(pub u16);

/// A number of data PDUs, and of the bytes in their payloads.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Count {
    /// The PDUs.
    pub packets: u32,
    /// Their payloads' bytes.
    pub octets: u64,
}

/// The header of a type 1 PDU whose payload is `parts` joined. `before` counts what came before
/// it in its sequence.
#[inline]
pub fn data_header(timestamp: Timestamp, before: Count, parts: [&[u8]; 2]) -> [u8; DATA_HEADER] {
    let mut header = [0; DATA_HEADER];
    header[..9].copy_from_slice(&lead(1, timestamp, before));
    let crcs = crcs(&header[..9], parts);
    header[9..].copy_from_slice(&crcs);
    header
}

/// The PDU that closes a sequence: type 3 if the packets' `lengths` are given, else type 0.
/// `period` counts all since the start of the synchronisation period.
pub fn closing(
    timestamp: Timestamp,
    sequence: Count,
    period: Count,
    lengths: Option<&ArrayVec<u16, MAX_LENGTHS>>,
) -> ArrayVec<u8, MAX_CLOSING> {
    let mut header = [0; 17];
    header[..9].copy_from_slice(&lead(if lengths.is_some() { 3 } else { 0 }, timestamp, sequence));
    header[9..12].copy_from_slice(&period.packets.to_be_bytes()[1..]);
    header[12..].copy_from_slice(&period.octets.to_be_bytes()[3..]);

    let mut pdu: ArrayVec<u8, MAX_CLOSING> = header.into_iter().collect();
    let Some(lengths) = lengths else {
        pdu.extend([HEADER_CRC.checksum(&header) << 2]);
        return pdu;
    };
    // Twelve bits each, and four of padding after an odd number.
    let mut packed = ArrayVec::<u8, MAX_CLOSING>::new();
    for pair in lengths.chunks(2) {
        let bits = |index: usize| pair.get(index).map_or(0, |&length| u32::from(length & 0xfff));
        let [_, bytes @ ..] = (bits(0) << 12 | bits(1)).to_be_bytes();
        packed.extend(bytes.into_iter().take(pair.len() + 1));
    }
    pdu.extend(crcs(&header, [&packed, &[]]).into_iter().chain(packed));
    pdu
}

#[inline]
fn lead(pdu_type: u8, timestamp: Timestamp, count: Count) -> [u8; 9] {
    let mut lead = [pdu_type << 4; 9];
    lead[1..3].copy_from_slice(&timestamp.0.to_be_bytes());
    lead[3..5].copy_from_slice(&(count.packets as u16).to_be_bytes());
    lead[5..].copy_from_slice(&(count.octets as u32).to_be_bytes());
    lead
}

#[inline]
fn crcs(header: &[u8], payload: [&[u8]; 2]) -> [u8; 2] {
    let mut digest = PAYLOAD_CRC.digest();
    payload.iter().for_each(|part| digest.update(part));
    (u16::from(HEADER_CRC.checksum(header)) << 10 | digest.finalize()).to_be_bytes()
}
