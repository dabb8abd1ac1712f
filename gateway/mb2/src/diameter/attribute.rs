//! AVPs, lists of them, and the basic types of their data.

use std::fmt;
use std::net::IpAddr;

use super::Malformed;

const VENDOR_FLAG: u8 = 0x80;
const MANDATORY_FLAG: u8 = 0x40;

/// What an AVP is. Two are equal if their codes and vendors are: peers disagree on the M flag.
#[derive(Clone, Copy, Debug, Eq)]
pub struct Key {
    /// The AVP Code.
    pub code: u32,
    /// The Vendor-ID, or 0 for none.
    pub vendor: u32,
    /// The M flag: a receiver that does not know the AVP must refuse the request.
    pub mandatory: bool,
}

/// One attribute and its value.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Avp {
    /// What it is.
    pub key: Key,
    /// Its data, without padding.
    pub data: Vec<u8>,
}

/// The AVPs of a message or of a grouped AVP, in order.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Avps(pub Vec<Avp>);

/// A value that can be an AVP's data.
pub trait Encode {
    /// The data.
    fn encode(&self) -> Vec<u8>;
}

/// A value that an AVP's data can be read as.
pub trait Decode: Sized {
    /// `None` if the data is not of this type.
    fn decode(data: &[u8]) -> Option<Self>;
}

impl Avps {
    /// Adds an AVP at the end.
    #[must_use]
    pub fn with(mut self, key: Key, value: impl Encode) -> Self {
        self.0.push(Avp { key, data: value.encode() });
        self
    }

    /// Adds an AVP for each value, of which an `Option` has one or none.
    #[must_use]
    pub fn with_each(self, key: Key, values: impl IntoIterator<Item: Encode>) -> Self {
        values.into_iter().fold(self, |avps, value| avps.with(key, value))
    }

    /// Adds other AVPs at the end.
    #[must_use]
    pub fn and(mut self, more: Self) -> Self {
        self.0.extend(more.0);
        self
    }

    /// The value of the first AVP with this key, if there is one.
    pub fn get<T: Decode>(&self, key: Key) -> Result<Option<T>, Malformed> {
        self.values(key).next().transpose()
    }

    /// The value of the first AVP with this key.
    pub fn require<T: Decode>(&self, key: Key) -> Result<T, Malformed> {
        self.get(key)?.ok_or(Malformed::Missing(key))
    }

    /// The values of all AVPs with this key.
    pub fn all<T: Decode>(&self, key: Key) -> Result<Vec<T>, Malformed> {
        self.values(key).collect()
    }

    /// Reads AVPs up to the first whose length does not fit, and gives that one's key too.
    pub fn salvage(mut bytes: &[u8]) -> (Self, Option<Key>) {
        let mut avps = Vec::new();
        while !bytes.is_empty() {
            // A header that is cut short is filled with zeros (RFC 6733 7.1.5).
            let header: [u8; 12] = std::array::from_fn(|at| bytes.get(at).copied().unwrap_or(0));
            let [a, b, c, d, flags, high, middle, low, vendor @ ..] = header;
            let length = u32::from_be_bytes([0, high, middle, low]) as usize;
            let (vendor, start) =
                if flags & VENDOR_FLAG == 0 { (0, 8) } else { (u32::from_be_bytes(vendor), 12) };
            let code = u32::from_be_bytes([a, b, c, d]);
            let key = Key { code, vendor, mandatory: flags & MANDATORY_FLAG != 0 };
            let Some(data) = bytes.get(start..length) else { return (Self(avps), Some(key)) };
            avps.push(Avp { key, data: data.to_vec() });
            // Some stacks leave the last member's padding out of a group's length.
            bytes = bytes.get(length.next_multiple_of(4)..).unwrap_or_default();
        }
        (Self(avps), None)
    }

    fn values<T: Decode>(&self, key: Key) -> impl Iterator<Item = Result<T, Malformed>> {
        let matching = self.0.iter().filter(move |avp| avp.key == key);
        matching.map(move |avp| T::decode(&avp.data).ok_or(Malformed::Value(key)))
    }
}

impl Encode for Avps {
    fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        for Avp { key, data } in &self.0 {
            let (vendor_flag, header) = if key.vendor == 0 { (0, 8) } else { (VENDOR_FLAG, 12) };
            bytes.extend(key.code.to_be_bytes());
            bytes.push(vendor_flag | if key.mandatory { MANDATORY_FLAG } else { 0 });
            bytes.extend(&((header + data.len()) as u32).to_be_bytes()[1..]);
            if key.vendor != 0 {
                bytes.extend(key.vendor.to_be_bytes());
            }
            bytes.extend(data);
            bytes.resize(bytes.len().next_multiple_of(4), 0);
        }
        bytes
    }
}

impl Decode for Avps {
    fn decode(bytes: &[u8]) -> Option<Self> {
        let (avps, misfit) = Self::salvage(bytes);
        misfit.is_none().then_some(avps)
    }
}

impl PartialEq for Key {
    fn eq(&self, other: &Self) -> bool {
        (self.code, self.vendor) == (other.code, other.vendor)
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.vendor {
            0 => write!(f, "{}", self.code),
            vendor => write!(f, "{} of vendor {vendor}", self.code),
        }
    }
}

impl<T: Encode + ?Sized> Encode for &T {
    fn encode(&self) -> Vec<u8> {
        T::encode(self)
    }
}

impl Encode for u32 {
    fn encode(&self) -> Vec<u8> {
        self.to_be_bytes().into()
    }
}

impl Decode for u32 {
    fn decode(data: &[u8]) -> Option<Self> {
        data.try_into().ok().map(Self::from_be_bytes)
    }
}

impl Encode for f32 {
    fn encode(&self) -> Vec<u8> {
        self.to_be_bytes().into()
    }
}

impl Encode for str {
    fn encode(&self) -> Vec<u8> {
        self.as_bytes().into()
    }
}

impl Encode for String {
    fn encode(&self) -> Vec<u8> {
        self.as_bytes().into()
    }
}

impl Decode for String {
    fn decode(data: &[u8]) -> Option<Self> {
        Self::from_utf8(data.into()).ok()
    }
}

impl Encode for IpAddr {
    fn encode(&self) -> Vec<u8> {
        match self {
            Self::V4(address) => [&[0, 1], &address.octets()[..]].concat(),
            Self::V6(address) => [&[0, 2], &address.octets()[..]].concat(),
        }
    }
}

impl Decode for IpAddr {
    fn decode(data: &[u8]) -> Option<Self> {
        match data {
            [0, 1, address @ ..] => <[u8; 4]>::try_from(address).ok().map(Self::from),
            [0, 2, address @ ..] => <[u8; 16]>::try_from(address).ok().map(Self::from),
            _ => None,
        }
    }
}
