//! SRTCP with AEAD_AES_128_GCM (RFC 7714 9) and an MKI of four bytes, as MCPTT uses it.
//!
//! `8 clear bytes | ciphertext | tag (16) | E bit and index (4) | MKI (4)`

mod master;
mod replay;
mod secret;

use std::fmt;

use aes_gcm::{AeadInPlace, Aes128Gcm, KeyInit};
use arrayvec::ArrayVec;
use zeroize::Zeroizing;

pub use master::Master;
pub use replay::ReplayList;
pub use secret::{Secret, SecretError};

use crate::rtcp::{Compound, PacketType};
use crate::{DropReason, MAX_PAYLOAD, Ssrc};

/// The bytes that protection adds.
pub const OVERHEAD: usize = TAG + 8;
/// One more than the highest index. A key is used up there (RFC 3711 9.2).
pub const INDEX_LIMIT: u32 = ENCRYPTED;

const TAG: usize = 16;
const CLEAR: usize = 8;
const ENCRYPTED: u32 = 1 << 31;

/// A datagram on the stack.
pub type Buffer = ArrayVec<u8, MAX_PAYLOAD>;

/// The Master Key Identifier, which in MCPTT is the key's ID.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Mki(pub u32);

/// A protected datagram, of which nothing has been verified.
#[derive(Clone, Copy, Debug)]
pub struct Sealed<'a> {
    /// Who claims to have sent it.
    pub sender: Ssrc,
    /// Its number among that sender's.
    pub index: u32,
    /// The key that it claims.
    pub mki: Mki,
    clear: &'a [u8; CLEAR],
    ciphertext: &'a [u8],
    tag: &'a [u8; TAG],
}

impl<'a> Sealed<'a> {
    /// Takes a datagram apart. One that is only authenticated, not encrypted, counts as plain.
    pub fn parse(datagram: &'a [u8]) -> Result<Self, DropReason> {
        let parts = || {
            let (clear, rest) = datagram.split_first_chunk::<CLEAR>()?;
            let (rest, &[a, b, c, d, mki @ ..]) = rest.split_last_chunk::<8>()?;
            let (ciphertext, tag) = rest.split_last_chunk()?;
            let index = u32::from_be_bytes([a, b, c, d]).checked_sub(ENCRYPTED)?;
            let sender = Ssrc(u32::from_be_bytes(*clear.last_chunk()?));
            Some(Self { sender, index, mki: Mki(u32::from_be_bytes(mki)), clear, ciphertext, tag })
        };
        parts().ok_or(DropReason::Unprotected)
    }
}

/// The session key and salt of one master key. They are wiped when it is dropped.
#[derive(Clone)]
pub struct Cipher {
    aead: Aes128Gcm,
    salt: Zeroizing<[u8; 12]>,
    mki: Mki,
}

impl Cipher {
    /// Derives the session key and salt (RFC 3711 4.3, with a derivation rate of 0).
    pub fn new(master: &Master, mki: Mki) -> Self {
        let (key, salt) = master.session();
        Self::from_session(&key, &salt, mki)
    }

    /// Takes a session key and salt as they are.
    pub fn from_session(key: &[u8; 16], salt: &[u8; 12], mki: Mki) -> Self {
        Self { aead: Aes128Gcm::new(key.into()), salt: Zeroizing::new(*salt), mki }
    }

    /// The key's ID.
    pub fn mki(&self) -> Mki {
        self.mki
    }

    /// Tells two keys with one MKI apart. It is made from the salt, which need not be secret
    /// (RFC 3711 3.2.1).
    pub fn check_value(&self) -> u32 {
        self.salt.as_chunks().0.iter().fold(0, |sum, word| sum ^ u32::from_be_bytes(*word))
    }

    /// Protects RTCP, with `sender` in place of its first SSRC if one is given. The caller must
    /// never use an SSRC and index twice under one key.
    pub fn seal(
        &self,
        plain: &[u8],
        sender: Option<Ssrc>,
        index: u32,
    ) -> Result<Buffer, DropReason> {
        if index >= INDEX_LIMIT {
            return Err(DropReason::KeyUsedUp);
        }
        let mut sealed = Buffer::try_from(plain).map_err(|_| DropReason::FloorTooLong)?;
        let (clear, secret) =
            sealed.split_first_chunk_mut::<CLEAR>().ok_or(DropReason::MalformedRtcp)?;
        if let Some(sender) = sender {
            clear[4..].copy_from_slice(&sender.0.to_be_bytes());
        }
        let (nonce, associated) = self.inputs(clear, index);
        let tag = self.aead.encrypt_in_place_detached(&nonce.into(), &associated, secret);
        let tag = tag.map_err(|_| DropReason::FloorTooLong)?;
        for part in [&tag[..], &(ENCRYPTED | index).to_be_bytes(), &self.mki.0.to_be_bytes()] {
            sealed.try_extend_from_slice(part).map_err(|_| DropReason::FloorTooLong)?;
        }
        Ok(sealed)
    }

    /// Verifies and decrypts. It does not look for replays.
    pub fn open(&self, sealed: &Sealed<'_>) -> Result<Buffer, DropReason> {
        let mut plain = Buffer::from_iter(*sealed.clear);
        plain.try_extend_from_slice(sealed.ciphertext).map_err(|_| DropReason::Oversize)?;
        let (nonce, associated) = self.inputs(sealed.clear, sealed.index);
        let secret = plain.get_mut(CLEAR..).unwrap_or_default();
        let opened = self.aead.decrypt_in_place_detached(
            &nonce.into(),
            &associated,
            secret,
            sealed.tag.into(),
        );
        opened.map(|()| plain).map_err(|_| DropReason::BadTag)
    }

    /// The nonce and the associated data (RFC 7714 9.1 and 9.2).
    fn inputs(&self, clear: &[u8; CLEAR], index: u32) -> ([u8; 12], [u8; 12]) {
        let (mut nonce, mut associated) = ([0; 12], [0; 12]);
        nonce[2..6].copy_from_slice(&clear[4..]);
        nonce[8..].copy_from_slice(&index.to_be_bytes());
        nonce.iter_mut().zip(*self.salt).for_each(|(byte, salt)| *byte ^= salt);
        associated[..CLEAR].copy_from_slice(clear);
        associated[CLEAR..].copy_from_slice(&(ENCRYPTED | index).to_be_bytes());
        (nonce, associated)
    }
}

impl fmt::Debug for Cipher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cipher").field("mki", &self.mki).finish_non_exhaustive()
    }
}

/// The sender, if this has the shape of a sender report under a key that we lack: the group's
/// media key, whose MKI has 8 bytes.
pub fn opaque_reporter(datagram: &[u8]) -> Option<Ssrc> {
    const SHORTEST_REPORT: usize = 28;
    let &[first, packet_type, high, low, ssrc @ ..] = datagram.first_chunk::<CLEAR>()?;
    let length = (usize::from(u16::from_be_bytes([high, low])) + 1) * 4;
    let &[flag, ..] = datagram.get(length + TAG..)?.last_chunk::<12>()?;
    let is_report =
        first >> 6 == 2 && packet_type == PacketType::SENDER_REPORT.0 && length >= SHORTEST_REPORT;
    (is_report && flag & 0x80 != 0 && Compound::parse(datagram).is_err())
        .then_some(Ssrc(u32::from_be_bytes(ssrc)))
}
