//! The AVPs of MB2-C: their keys, and the values that have an encoding of their own.

mod keys;

use std::time::Duration;

pub use keys::*;
use mbms_wire::Tmgi;

use crate::diameter::{Decode, Encode};

/// The Vendor-Id of 3GPP.
pub const THREE_GPP: u32 = 10_415;
/// The Application-ID of MB2-C.
pub const MB2C: u32 = 16_777_335;

const DAY: u64 = 86_400;
const MAX_DAYS: u64 = 18;

/// MBMS-Flow-Identifier: with its TMGI, the name of a bearer at the BM-SC.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct FlowId(pub u16);

/// MBMS-Session-Duration, which on MB2-C is how long a TMGI lives. `None` is for ever.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Lifetime(pub Option<Duration>);

/// MBMS-Service-Area: 1 to 256 codes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ServiceAreas(pub Vec<u16>);

/// MBMS-Cell-List: 1 to 4,096 cells, each a PLMN and a cell ID.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Cells(pub Vec<[u8; 7]>);

/// MBMS-StartStop-Indication.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StartStop {
    /// Activate.
    Start = 0,
    /// Deactivate.
    Stop = 1,
    /// Modify.
    Update = 2,
}

impl Encode for Tmgi {
    fn encode(&self) -> Vec<u8> {
        self.as_bytes().into()
    }
}

impl Decode for Tmgi {
    fn decode(data: &[u8]) -> Option<Self> {
        Self::from_bytes(data).ok()
    }
}

impl Encode for FlowId {
    fn encode(&self) -> Vec<u8> {
        self.0.to_be_bytes().into()
    }
}

impl Decode for FlowId {
    fn decode(data: &[u8]) -> Option<Self> {
        data.try_into().ok().map(u16::from_be_bytes).map(Self)
    }
}

/// 17 bits of seconds, then 7 of days.
impl Encode for Lifetime {
    fn encode(&self) -> Vec<u8> {
        let total = self.0.map_or(0, |span| span.as_secs().clamp(1, (MAX_DAYS + 1) * DAY));
        let days = (total / DAY).min(MAX_DAYS);
        ((total - days * DAY) << 7 | days).to_be_bytes()[5..].into()
    }
}

impl Decode for Lifetime {
    fn decode(data: &[u8]) -> Option<Self> {
        let &[high, middle, low] = data else { return None };
        let bits = u64::from(u32::from_be_bytes([0, high, middle, low]));
        Some(Self((bits != 0).then(|| Duration::from_secs((bits >> 7) + (bits & 0x7f) * DAY))))
    }
}

/// The count less one, then the codes.
impl Encode for ServiceAreas {
    fn encode(&self) -> Vec<u8> {
        let codes = self.0.iter().flat_map(|code| code.to_be_bytes());
        [self.0.len().saturating_sub(1) as u8].into_iter().chain(codes).collect()
    }
}

impl Decode for ServiceAreas {
    fn decode(data: &[u8]) -> Option<Self> {
        let (&last, codes) = data.split_first()?;
        let (codes, []) = codes.as_chunks() else { return None };
        let codes: Vec<u16> = codes.iter().copied().map(u16::from_be_bytes).collect();
        (codes.len() == usize::from(last) + 1).then_some(Self(codes))
    }
}

/// The count less one, then the cells.
impl Encode for Cells {
    fn encode(&self) -> Vec<u8> {
        [&(self.0.len().saturating_sub(1) as u16).to_be_bytes(), self.0.as_flattened()].concat()
    }
}

impl Decode for Cells {
    fn decode(data: &[u8]) -> Option<Self> {
        let (&last, cells) = data.split_first_chunk()?;
        let (cells, []) = cells.as_chunks() else { return None };
        (cells.len() == usize::from(u16::from_be_bytes(last)) + 1).then(|| Self(cells.into()))
    }
}

impl Encode for StartStop {
    fn encode(&self) -> Vec<u8> {
        (*self as u32).encode()
    }
}

impl Decode for StartStop {
    fn decode(data: &[u8]) -> Option<Self> {
        [Self::Start, Self::Stop, Self::Update].get(u32::decode(data)? as usize).copied()
    }
}
