//! The engine's SRTCP keys, and the indexes that it may use with each.
//!
//! A key's indexes are never used twice, whatever the SSRC, because the engine only spends those
//! that its caller has reserved for it.

use std::ops::Range;
use std::sync::Arc;

use mbms_wire::srtcp::{Buffer, Cipher, ReplayList, Sealed};
use mbms_wire::{DropReason, Ssrc, rtcp};
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use crate::arena::Arena;
use crate::command::CommandError;
use crate::saved_call::SavedReplayWindow;
use crate::spec::{KeySpec, Name};

/// A key that is short of indexes repeats its notice after this many uses, in case one is lost.
const USES_PER_NOTICE: u32 = 256;

/// Whether a message leaves under SRTCP, and under which key.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum SealMode {
    #[default]
    Plain,
    With(KeyRef),
    /// It must be protected and cannot be, so it does not leave.
    Missing,
}

/// A key's place in the keyring.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct KeyRef(u32);

#[derive(Debug, Default)]
pub(crate) struct Keyring {
    keys: Arena<Option<KeyringEntry>>,
    by_name: FxHashMap<Name, KeyRef>,
}

#[derive(Debug)]
struct KeyringEntry {
    spec: Arc<KeySpec>,
    current: Range<u32>,
    next: Range<u32>,
    /// When only this many indexes are left, the key asks for more.
    low: usize,
    uses_while_low: u32,
}

/// The keys under which one party may send, of which the first is also the one to answer under.
#[derive(Debug, Default)]
pub(crate) struct PeerKeys<const SENDERS: usize> {
    keys: SmallVec<[SealMode; 2]>,
    replays: ReplayList<SENDERS>,
}

impl Keyring {
    pub(crate) fn put(&mut self, spec: Arc<KeySpec>) {
        let vacant = || KeyRef(self.keys.insert(|_| None));
        let place = *self.by_name.entry(spec.name.clone()).or_insert_with(vacant);
        let key = KeyringEntry { spec, current: 0..0, next: 0..0, low: 0, uses_while_low: 0 };
        if let Some(place) = self.keys.get_mut(place.0) {
            *place = Some(key);
        }
    }

    /// The caller has checked that no group, bearer or listener uses the key.
    pub(crate) fn remove(&mut self, name: &Name) {
        self.by_name.remove(name).and_then(|place| self.keys.free(place.0)?.take());
    }

    /// Adds a block of indexes above all earlier ones. A key holds two blocks: a third replaces the second.
    pub(crate) fn grant(&mut self, name: &Name, indexes: Range<u32>) -> Result<(), CommandError> {
        let key = self.by_name.get(name).and_then(|place| self.keys.get_mut(place.0)?.as_mut());
        let key = key.ok_or_else(|| CommandError::UnknownKey(name.clone()))?;
        if key.current.is_empty() {
            key.current = key.next.clone();
        }
        (key.low, key.uses_while_low, key.next) = (indexes.len() / 2, 0, indexes);
        Ok(())
    }

    /// How to protect under the key of this name, if one is named.
    pub(crate) fn seal_for(&self, name: Option<&Name>) -> SealMode {
        name.map_or(SealMode::Plain, |name| {
            self.by_name.get(name).map_or(SealMode::Missing, |&key| SealMode::With(key))
        })
    }

    /// Protects a message. `ask` is called when the key needs more indexes.
    pub(crate) fn seal(
        &mut self,
        key: KeyRef,
        message: &[u8],
        ask: impl FnOnce(&Name),
    ) -> Result<Buffer, DropReason> {
        let key = self.keys.get_mut(key.0).and_then(Option::as_mut).ok_or(DropReason::NoKey)?;
        let cipher = key.spec.cipher.as_ref().ok_or(DropReason::NoKey)?;
        if key.current.len() + key.next.len() <= key.low {
            if key.uses_while_low.is_multiple_of(USES_PER_NOTICE) {
                ask(&key.spec.name);
            }
            key.uses_while_low = key.uses_while_low.wrapping_add(1);
        }
        let index = key.current.next().or_else(|| key.next.next()).ok_or(DropReason::KeyUsedUp)?;
        cipher.seal(message, None, index)
    }

    /// The key's own SSRC.
    pub(crate) fn sender(&self, seal: SealMode) -> Option<Ssrc> {
        Some(self.spec(seal)?.ssrc)
    }

    fn cipher(&self, seal: SealMode) -> Option<&Cipher> {
        self.spec(seal)?.cipher.as_ref()
    }

    fn spec(&self, seal: SealMode) -> Option<&KeySpec> {
        let SealMode::With(key) = seal else { return None };
        Some(&self.keys.get(key.0)?.as_ref()?.spec)
    }
}

impl<const SENDERS: usize> PeerKeys<SENDERS> {
    /// Sets a peer's keys. Its replay list is kept unless it is left with no key.
    pub(crate) fn update(party: &mut Option<Box<Self>>, names: &[Name], keyring: &Keyring) {
        if names.is_empty() {
            *party = None;
            return;
        }
        let party = party.get_or_insert_default();
        let keys = names.iter().map(|name| keyring.seal_for(Some(name))).collect();
        let old = std::mem::replace(&mut party.keys, keys);
        // A key that takes over the MKI of another starts its count anew.
        let mki = |key: &SealMode| keyring.cipher(*key).map(Cipher::mki);
        for new in party.keys.iter().filter(|key| !old.contains(key)).filter_map(mki) {
            if old.iter().any(|key| mki(key) == Some(new)) {
                party.replays.forget(new);
            }
        }
    }

    pub(crate) fn seal(&self) -> SealMode {
        self.keys.first().copied().unwrap_or(SealMode::Missing)
    }

    /// This allocates.
    pub(crate) fn save_windows(&self, keyring: &Keyring) -> Vec<SavedReplayWindow> {
        let ciphers = self.keys.iter().filter_map(|&key| keyring.cipher(key));
        let windows = ciphers.flat_map(|cipher| {
            self.replays.windows(cipher.mki()).map(|(sender, highest, seen)| SavedReplayWindow {
                key: cipher.check_value(),
                sender: sender.0,
                highest,
                seen: seen.to_be_bytes().into(),
            })
        });
        windows.collect()
    }

    /// Takes the windows of the keys that it still has.
    pub(crate) fn restore_windows(&mut self, saved: &[SavedReplayWindow], keyring: &Keyring) {
        for cipher in self.keys.iter().filter_map(|&key| keyring.cipher(key)) {
            for window in saved.iter().filter(|window| window.key == cipher.check_value()) {
                let seen = window.seen.first_chunk().copied().map_or(1, u128::from_be_bytes);
                self.replays.merge(cipher.mki(), (Ssrc(window.sender), window.highest, seen));
            }
        }
    }

    /// Verifies and decrypts a datagram, and records it so that a second copy is refused as a replay.
    pub(crate) fn open(
        &mut self,
        datagram: &[u8],
        keyring: &Keyring,
    ) -> Result<Buffer, DropReason> {
        let (sealed, plain) = self.peek(datagram, keyring)?;
        self.replays.note(&sealed);
        Ok(plain)
    }

    pub(crate) fn peek<'a>(
        &self,
        datagram: &'a [u8],
        keyring: &Keyring,
    ) -> Result<(Sealed<'a>, Buffer), DropReason> {
        let sealed = Sealed::parse(datagram)?;
        let mut ciphers = self.keys.iter().filter_map(|&key| keyring.cipher(key));
        let Some(cipher) = ciphers.find(|cipher| cipher.mki() == sealed.mki) else {
            let is_plain = rtcp::Compound::parse(datagram).is_ok();
            return Err(if is_plain { DropReason::Unprotected } else { DropReason::UnknownKey });
        };
        self.replays.check(&sealed)?;
        Ok((sealed, cipher.open(&sealed)?))
    }
}

/// Whether a datagram bore the MKI of one of our keys, and so is not protected end to end.
pub(crate) fn is_ours(opened: Option<&Result<Buffer, DropReason>>) -> bool {
    matches!(opened, Some(Ok(_) | Err(DropReason::Replayed | DropReason::BadTag)))
}
