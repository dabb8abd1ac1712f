//! Master keys, and what is derived from and into them.

use std::fmt;

use aes::Aes128;
use aes::cipher::{BlockEncrypt, KeyInit};
use hmac::{Hmac, Mac};
use sha2::Sha256;
use zeroize::Zeroizing;

use super::Mki;

/// The labels of RFC 3711 4.3.2.
const SRTCP_KEY: u8 = 3;
const SRTCP_SALT: u8 = 5;
/// The constants of RFC 3830 4.1.3.
const TRAFFIC_KEY: u32 = 0x2ad0_1c64;
const SALTING_KEY: u32 = 0x39a2_c14b;

/// A master key and its salt. They are wiped when it is dropped, and never printed.
#[derive(Clone, PartialEq, Eq)]
pub struct Master {
    key: Zeroizing<[u8; 16]>,
    salt: Zeroizing<[u8; 12]>,
}

impl Master {
    /// Takes a key of 16 bytes and a salt of 12.
    pub fn new(key: &[u8], salt: &[u8]) -> Option<Self> {
        Some(Self {
            key: Zeroizing::new(key.try_into().ok()?),
            salt: Zeroizing::new(salt.try_into().ok()?),
        })
    }

    /// Derives it from a CSK, SPK, MuSiK or MSCCK of 16 or 32 bytes, its MIKEY RAND and its IDs
    /// (RFC 3830 4.1.3, with the HMAC-SHA-256 of RFC 6043).
    pub fn derive(key: &[u8], rand: &[u8], cs_id: u8, id: Mki) -> Option<Self> {
        if ![16, 32].contains(&key.len()) {
            return None;
        }
        let output = |constant: u32| {
            let label = [&constant.to_be_bytes()[..], &[cs_id], &id.0.to_be_bytes(), rand].concat();
            hmac(key, &[&*hmac(key, &[&label])?, &label])
        };
        Self::new(output(TRAFFIC_KEY)?.get(..16)?, output(SALTING_KEY)?.get(..12)?)
    }

    /// The key and the salt, for storing.
    pub fn expose(&self) -> (&[u8; 16], &[u8; 12]) {
        (&self.key, &self.salt)
    }

    /// Tells master keys apart, and gives nothing of them away.
    pub fn fingerprint(&self) -> u128 {
        let digest = hmac(&*self.key, &[b"mbms-gateway fingerprint", &*self.salt]);
        digest.and_then(|digest| digest.first_chunk().copied()).map_or(0, u128::from_be_bytes)
    }

    /// The session key and salt for SRTCP. The salt is padded with zeros on the right.
    pub(super) fn session(&self) -> (Zeroizing<[u8; 16]>, Zeroizing<[u8; 12]>) {
        let aes = Aes128::new((&*self.key).into());
        let block = |label: u8| {
            let mut block = Zeroizing::new([0; 16]);
            let bytes: &mut [u8; 16] = &mut block;
            bytes[..12].copy_from_slice(&*self.salt);
            bytes[7] ^= label;
            aes.encrypt_block((&mut *block).into());
            block
        };
        let mut salt = Zeroizing::new([0; 12]);
        salt.iter_mut().zip(block(SRTCP_SALT).iter()).for_each(|(to, from)| *to = *from);
        (block(SRTCP_KEY), salt)
    }
}

impl fmt::Debug for Master {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Master").finish_non_exhaustive()
    }
}

fn hmac(key: &[u8], parts: &[&[u8]]) -> Option<Zeroizing<[u8; 32]>> {
    let mut mac = <Hmac<Sha256> as Mac>::new_from_slice(key).ok()?;
    parts.iter().for_each(|part| mac.update(part));
    Some(Zeroizing::new(mac.finalize().into_bytes().into()))
}
