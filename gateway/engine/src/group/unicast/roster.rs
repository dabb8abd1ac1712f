//! Who listens to a group, and the ways to find each.

use std::net::IpAddr;
use std::sync::Arc;

use mbms_wire::Ssrc;
use rustc_hash::FxHashMap;
use slab::Slab;
use smallvec::SmallVec;

use super::listener::UnicastListener;
use crate::group::talkers::UserHash;
use crate::options::ListenerOptions;
use crate::spec::{GroupSpec, ListenerSpec};
use crate::time::Time;

/// A listener's place in its roster, which does not change while it is there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::group) struct RosterIndex(pub(super) usize);

/// The lookups change only by command, so no packet makes them allocate.
#[derive(Debug, Default)]
pub(super) struct ListenerRoster {
    listeners: Slab<UnicastListener>,
    /// One past the highest index ever used.
    end: usize,
    by_name: FxHashMap<Arc<str>, RosterIndex>,
    by_user: FxHashMap<UserHash, RosterIndex>,
    by_reference: FxHashMap<u32, RosterIndex>,
    by_address: FxHashMap<IpAddr, SmallVec<[RosterIndex; 1]>>,
}

impl ListenerRoster {
    pub(super) fn put(
        &mut self,
        spec: Arc<ListenerSpec>,
        options: &ListenerOptions,
        group: &GroupSpec,
        now: Time,
    ) -> RosterIndex {
        let known_ssrc = self.named(&spec.user).and_then(|index| self.get(index)?.spec.ssrc);
        let index = self.named(&spec.user).unwrap_or_else(|| self.add(&spec));
        if let Some(ssrc) = spec.ssrc.filter(|_| spec.ssrc != known_ssrc) {
            self.take_from_others(ssrc, index);
        }
        if group.follow_nat {
            self.unlearn(&spec);
        }
        self.unlist_addresses(index);
        for address in addresses(&spec) {
            self.by_address.entry(address).or_default().push(index);
        }
        if let Some(listener) = self.get_mut(index) {
            listener.update(spec, options, group, now);
        }
        index
    }

    pub(super) fn remove(&mut self, user: &str) -> Option<(RosterIndex, UnicastListener)> {
        let index = self.by_name.remove(user)?;
        self.unlist_addresses(index);
        let listener = self.listeners.try_remove(index.0)?;
        self.by_user.remove(&listener.user);
        self.by_reference.remove(&listener.reference);
        Some((index, listener))
    }

    pub(super) fn count(&self) -> usize {
        self.listeners.len()
    }

    pub(super) fn end(&self) -> usize {
        self.end
    }

    pub(super) fn get(&self, index: RosterIndex) -> Option<&UnicastListener> {
        self.listeners.get(index.0)
    }

    #[inline]
    pub(super) fn get_mut(&mut self, index: RosterIndex) -> Option<&mut UnicastListener> {
        self.listeners.get_mut(index.0)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (RosterIndex, &UnicastListener)> {
        self.listeners.iter().map(|(index, listener)| (RosterIndex(index), listener))
    }

    pub(super) fn iter_mut(&mut self) -> impl Iterator<Item = &mut UnicastListener> {
        self.listeners.iter_mut().map(|(_, listener)| listener)
    }

    pub(super) fn named(&self, user: &str) -> Option<RosterIndex> {
        self.by_name.get(user).copied()
    }

    pub(super) fn with_user(&self, user: UserHash) -> Option<RosterIndex> {
        self.by_user.get(&user).copied()
    }

    pub(super) fn with_reference(&self, reference: u32) -> Option<RosterIndex> {
        self.by_reference.get(&reference).copied()
    }

    /// The listener that has the SSRC by signalling, or else the one that used it last.
    pub(super) fn with_ssrc(&self, ssrc: Ssrc) -> Option<RosterIndex> {
        let known = self.iter().filter(|(_, listener)| listener.is_known_by(ssrc));
        let claim = |l: &UnicastListener| {
            (l.signalled_floor_ssrc == Some(ssrc), l.spec.ssrc == Some(ssrc), l.last_use_of(ssrc))
        };
        known.max_by_key(|(_, listener)| claim(listener)).map(|(index, _)| index)
    }

    pub(super) fn at_address(&self, address: IpAddr) -> &[RosterIndex] {
        self.by_address.get(&address).map_or(&[], SmallVec::as_slice)
    }

    /// Makes every listener but `owner` forget that it has used an SSRC.
    pub(super) fn take_from_others(&mut self, ssrc: Ssrc, owner: RosterIndex) {
        for (_, other) in self.listeners.iter_mut().filter(|(index, _)| *index != owner.0) {
            other.has_changed |= other.voice_ssrc.take_if(|used| used.ssrc == ssrc).is_some();
            other.has_changed |= other.floor_ssrc.take_if(|used| used.ssrc == ssrc).is_some();
        }
    }

    /// Resets other listeners' NAT-learned ports that signalling has now given to this one.
    fn unlearn(&mut self, signalled: &ListenerSpec) {
        let endpoints = [signalled.media, signalled.floor];
        for index in
            addresses(signalled).filter_map(|address| self.by_address.get(&address)).flatten()
        {
            if let Some(other) = self.listeners.get_mut(index.0)
                && other.spec.user != signalled.user
                && (endpoints.contains(&other.media) || endpoints.contains(&other.floor))
            {
                (other.media, other.floor) = (other.spec.media, other.spec.floor);
                other.has_changed = true;
            }
        }
    }

    fn add(&mut self, spec: &Arc<ListenerSpec>) -> RosterIndex {
        let user = UserHash::of(spec.user.as_bytes());
        // The reference derives from the user's ID, so that an answer finds its listener after a restart too.
        let mut reference = user.folded();
        while self.by_reference.contains_key(&reference) {
            reference = reference.wrapping_add(1);
        }
        let index = RosterIndex(self.listeners.insert(UnicastListener::new(spec, user, reference)));
        self.end = self.end.max(index.0 + 1);
        self.by_name.insert(Arc::clone(&spec.user), index);
        self.by_user.insert(user, index);
        self.by_reference.insert(reference, index);
        index
    }

    fn unlist_addresses(&mut self, index: RosterIndex) {
        let Some(listener) = self.listeners.get(index.0) else { return };
        for address in addresses(&listener.spec) {
            let Some(sharing) = self.by_address.get_mut(&address) else { continue };
            sharing.retain(|other| *other != index);
            if sharing.is_empty() {
                self.by_address.remove(&address);
            }
        }
    }
}

fn addresses(spec: &ListenerSpec) -> impl Iterator<Item = IpAddr> + use<> {
    let (media, floor) = (spec.media.ip(), spec.floor.ip());
    [media].into_iter().chain((floor != media).then_some(floor))
}
