//! Replay protection (RFC 3711 3.3.2).

use arrayvec::ArrayVec;

use super::{Mki, Sealed};
use crate::{DropReason, Ssrc};

/// The indexes that have come from each of the last `N` pairs of key and sender.
#[derive(Clone, Debug, Default)]
pub struct ReplayList<const N: usize>(ArrayVec<ReplayWindow, N>);

#[derive(Clone, Copy, Debug)]
struct ReplayWindow {
    stream: (Mki, Ssrc),
    highest: u32,
    /// Bit n stands for `highest - n`.
    seen: u128,
}

impl<const N: usize> ReplayList<N> {
    /// Refuses a packet that has come before, or is too old to tell.
    pub fn check(&self, packet: &Sealed<'_>) -> Result<(), DropReason> {
        let window = self.0.iter().find(|window| window.stream == (packet.mki, packet.sender));
        let is_seen = window.is_some_and(|window| {
            let age = window.highest.checked_sub(packet.index);
            age.is_some_and(|age| window.seen.checked_shr(age).is_none_or(|bits| bits & 1 != 0))
        });
        if is_seen { Err(DropReason::Replayed) } else { Ok(()) }
    }

    /// Forgets an MKI that has passed to another key.
    pub fn forget(&mut self, mki: Mki) {
        self.0.retain(|window| window.stream.0 != mki);
    }

    /// Takes note of a packet that has passed `check` and has been verified.
    pub fn note(&mut self, packet: &Sealed<'_>) {
        self.merge(packet.mki, (packet.sender, packet.index, 1));
    }

    /// For each sender under a key: its highest index, and a bit for that and each lower one.
    pub fn windows(&self, mki: Mki) -> impl Iterator<Item = (Ssrc, u32, u128)> {
        let own = self.0.iter().filter(move |window| window.stream.0 == mki);
        own.map(|window| (window.stream.1, window.highest, window.seen))
    }

    /// Adds what another list's [`windows`](Self::windows) has seen.
    pub fn merge(&mut self, mki: Mki, (sender, index, bits): (Ssrc, u32, u128)) {
        let stream = (mki, sender);
        let known = self.0.iter().position(|window| window.stream == stream);
        let known = known.and_then(|position| self.0.pop_at(position));
        let ReplayWindow { highest, seen, .. } =
            known.unwrap_or(ReplayWindow { stream, highest: index, seen: 0 });
        let latest = highest.max(index);
        let shifted = |bits: u128, by: u32| bits.checked_shl(by).unwrap_or(0);
        let seen = shifted(seen, latest - highest) | shifted(bits, latest - index);
        if self.0.is_full() {
            self.0.pop_at(0);
        }
        self.0.extend([ReplayWindow { stream, highest: latest, seen }]);
    }
}
