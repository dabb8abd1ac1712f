//! The keys of a link or a bearer, and what has been seen under them.

use mbms_wire::rtcp::{Compound, PacketType};
use mbms_wire::srtcp::{Buffer, Cipher, INDEX_LIMIT, OVERHEAD, ReplayList, Sealed};
use mbms_wire::{DropReason, Ssrc};

use crate::SetupError;
use crate::settings::require;

const MAX_KEYS: usize = 64;
const MAX_SENDERS: usize = 128;

/// The SRTCP keys of floor messages. All are accepted, and the first protects what is sent.
/// With none, which is the default, messages are plain.
#[derive(Debug, Default)]
pub struct Keys {
    ciphers: Vec<Cipher>,
    replays: Box<ReplayList<MAX_SENDERS>>,
    next_index: u32,
}

impl Keys {
    /// Takes up to 64 keys.
    ///
    /// Members share a key and store nothing, so only chance keeps their nonces apart: both
    /// `random` and the member's SSRC must be drawn afresh at each start.
    pub fn new(ciphers: Vec<Cipher>, random: u32) -> Result<Self, SetupError> {
        let count = ciphers.len();
        require(count <= MAX_KEYS, || format!("there are {count} keys; give {MAX_KEYS} at most"))?;
        for (position, cipher) in ciphers.iter().enumerate() {
            let mki = cipher.mki();
            require(ciphers.iter().take(position).all(|other| other.mki() != mki), || {
                format!("two keys have the MKI {:#010x}; give each its own", mki.0)
            })?;
        }
        Ok(Self { ciphers, next_index: random % (INDEX_LIMIT / 2), ..Self::default() })
    }

    pub(crate) fn protect(&self) -> bool {
        !self.ciphers.is_empty()
    }

    /// Whole RTCP packets, from a datagram that is protected if and only if there are keys.
    pub(crate) fn open(&mut self, datagram: &[u8]) -> Result<Buffer, DropReason> {
        let known = Sealed::parse(datagram).ok().and_then(|sealed| {
            Some((sealed, self.ciphers.iter().find(|cipher| cipher.mki() == sealed.mki)?))
        });
        let Some((sealed, cipher)) = known else {
            return match Compound::parse(datagram) {
                Err(_) if looks_sealed(datagram) => Err(DropReason::UnknownKey),
                Err(reason) => Err(reason),
                Ok(_) if self.protect() => Err(DropReason::Unprotected),
                Ok(_) => Buffer::try_from(datagram).map_err(|_| DropReason::Oversize),
            };
        };
        self.replays.check(&sealed)?;
        let plain = cipher.open(&sealed)?;
        self.replays.note(&sealed);
        Ok(plain)
    }

    /// Protects a datagram under the SSRC `sender`, if there is a key.
    pub(crate) fn seal(&mut self, plain: Buffer, sender: Ssrc) -> Result<Buffer, DropReason> {
        let Some(cipher) = self.ciphers.first() else { return Ok(plain) };
        let index = self.next_index;
        self.next_index = index.saturating_add(1);
        cipher.seal(&plain, Some(sender), index)
    }
}

/// Whether this has the shape of a protected floor message, whatever its key.
pub(crate) fn looks_sealed(datagram: &[u8]) -> bool {
    let &[first, packet_type, high, low, ..] = datagram else { return false };
    let length = (usize::from(u16::from_be_bytes([high, low])) + 1) * 4;
    first >> 6 == 2
        && packet_type == PacketType::APP.0
        && length + OVERHEAD <= datagram.len()
        && datagram.len().is_multiple_of(4)
        && Sealed::parse(datagram).is_ok()
}
