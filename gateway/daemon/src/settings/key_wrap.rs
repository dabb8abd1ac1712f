//! Wraps secrets under the operator's key, wherever they leave the machine.

use std::fmt;

use aes_gcm::aead::{Aead, AeadCore, OsRng, Payload};
use aes_gcm::{Aes256Gcm, KeyInit};
use zeroize::Zeroizing;

const NONCE: usize = 12;

/// The key in `state.key_file`, if there is one.
#[derive(Clone, Default)]
pub(crate) struct KeyWrap(Option<Box<Aes256Gcm>>);

impl KeyWrap {
    /// Takes a key of 32 bytes.
    pub(crate) fn new(key: &[u8]) -> Option<Self> {
        Aes256Gcm::new_from_slice(key).ok().map(|cipher| Self(Some(cipher.into())))
    }

    pub(crate) fn has_key(&self) -> bool {
        self.0.is_some()
    }

    pub(crate) fn is_same_as(&self, other: &Self) -> bool {
        const PROBE: &str = "secrets/";
        self.wrap(PROBE, &[])
            .map_or(other.0.is_none(), |wrapped| other.unwrap(PROBE, &wrapped).is_some())
    }

    /// An entry's value as it may leave. A secret is bound to its entry's name; with no key it
    /// gives `None`.
    pub(crate) fn wrap(&self, entry: &str, value: &[u8]) -> Option<Vec<u8>> {
        if !is_secret(entry) {
            return Some(value.into());
        }
        let nonce = Aes256Gcm::generate_nonce(OsRng);
        let payload = Payload { msg: value, aad: entry.as_bytes() };
        let wrapped = self.0.as_ref().and_then(|cipher| cipher.encrypt(&nonce, payload).ok());
        wrapped.map(|wrapped| [&nonce[..], &wrapped].concat())
    }

    /// `None` for a secret that this key does not open.
    pub(crate) fn unwrap(&self, entry: &str, value: &[u8]) -> Option<Zeroizing<Vec<u8>>> {
        if !is_secret(entry) {
            return Some(value.to_vec().into());
        }
        let (nonce, msg) = value.split_first_chunk::<NONCE>()?;
        let payload = Payload { msg, aad: entry.as_bytes() };
        self.0.as_ref()?.decrypt(nonce.into(), payload).ok().map(Into::into)
    }
}

impl fmt::Debug for KeyWrap {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("KeyWrap").finish_non_exhaustive()
    }
}

fn is_secret(entry: &str) -> bool {
    entry.starts_with("secrets/")
}
