//! The Internet checksum (RFC 1071).

use std::net::IpAddr;
use std::ops::Add;

/// A ones' complement sum in the making. Sums of parts add up, provided that every part but the
/// last has an even length.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sum(u64);

impl Sum {
    /// Sums bytes. An odd length is padded with a zero.
    #[inline]
    pub fn of(bytes: &[u8]) -> Self {
        // The sum is the same in either byte order (RFC 1071 2B), so words are added as the
        // processor loads them, and swapped once in `fold`.
        let (words, rest) = bytes.as_chunks::<8>();
        let tail = match bytes.last_chunk::<8>() {
            Some(last) => (u64::from_le_bytes(*last) >> 8) >> (56 - 8 * rest.len()),
            None => rest.iter().rfold(0, |word, &byte| word << 8 | u64::from(byte)),
        };
        let words = words.iter().map(|word| u128::from(u64::from_le_bytes(*word)));
        let sum = words.fold(u128::from(tail), Add::add);
        let (low, carries) = (sum as u64, (sum >> 64) as u64);
        Self((low >> 32) + (low & 0xffff_ffff) + carries)
    }

    /// The sum of one 16-bit field.
    #[inline]
    pub fn of_word(word: u16) -> Self {
        Self(word.swap_bytes().into())
    }

    /// The sum of an address.
    #[inline]
    pub fn of_address(address: IpAddr) -> Self {
        match address {
            IpAddr::V4(address) => Self(u32::from_le_bytes(address.octets()).into()),
            IpAddr::V6(address) => Self::of(&address.octets()),
        }
    }

    /// The 16-bit sum. Data that includes its own correct checksum folds to `0xffff`.
    #[inline]
    pub fn fold(self) -> u16 {
        let (sum, carry) = (self.0 as u32).overflowing_add((self.0 >> 32) as u32);
        let sum = sum + u32::from(carry);
        let (sum, carry) = (sum as u16).overflowing_add((sum >> 16) as u16);
        (sum + u16::from(carry)).swap_bytes()
    }

    /// The value for a checksum field.
    #[inline]
    pub fn checksum(self) -> u16 {
        !self.fold()
    }
}

impl Add for Sum {
    type Output = Self;

    #[inline]
    fn add(self, other: Self) -> Self {
        Self(self.0 + other.0)
    }
}
