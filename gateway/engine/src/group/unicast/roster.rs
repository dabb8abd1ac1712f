//! Who listens to a group, and where each is.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use arrayvec::ArrayVec;
use mbms_wire::Ssrc;
use rustc_hash::FxHashMap;
use slab::Slab;
use smallvec::SmallVec;

use crate::group::media::Stream;
use crate::group::talkers::UserHash;
use crate::keyring::Party;
use crate::rate_limit::Limit;
use crate::{GroupSpec, ListenerSpec, Path, Time};

/// The most of a group's bearers in whose coverage one listener counts.
const MAX_HEARD: usize = 8;

/// A listener's place in its roster, which does not change while it is there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Index(pub(super) usize);

/// One bit for each of a group's voice subchannels.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Coverage([u64; 16]);

impl Coverage {
    pub(super) fn add(&mut self, place: usize) {
        if let Some(word) = self.0.get_mut(place / 64) {
            *word |= 1 << (place % 64);
        }
    }

    pub(super) fn intersect(&mut self, other: &Self) {
        self.0.iter_mut().zip(other.0).for_each(|(word, other)| *word &= other);
    }

    #[inline]
    fn has(&self, place: u16) -> bool {
        self.0.get(usize::from(place / 64)).is_some_and(|word| word >> (place % 64) & 1 == 1)
    }
}

/// A bearer in whose coverage a listener is.
#[derive(Clone, Copy, Debug)]
struct Heard {
    /// The position of the group's subchannel on it.
    place: u16,
    /// Its position in the listener's own list.
    listed: u16,
    /// When the overlap of the move to it ends.
    settled: Time,
}

/// The floor state that a listener is still owed copies of.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Owed {
    pub(super) copies: u8,
    pub(super) is_release: bool,
}

/// An SSRC that a listener has sent under, and when it last did.
#[derive(Clone, Copy, Debug)]
pub(super) struct Used {
    pub(super) ssrc: Ssrc,
    pub(super) at: Time,
}

#[derive(Debug)]
pub(super) struct Listener {
    pub(super) media: SocketAddr,
    pub(super) floor: SocketAddr,
    heard: SmallVec<[Heard; 2]>,
    /// Its reception is poor, or it has stopped answering probes.
    distrusts_bearers: bool,
    /// Whether the last packet for it went by unicast.
    pub(super) on_unicast: bool,
    pub(super) owed: Owed,
    pub(super) voice_ssrc: Option<Used>,
    pub(super) floor_ssrc: Option<Used>,
    /// When a Floor Granted last passed to it.
    pub(super) granted: Option<Time>,
    pub(super) awaits_ack: bool,
    pub(super) missed_probes: u8,
    pub(super) user: UserHash,
    /// What stands for it in Track Info.
    pub(super) reference: u32,
    pub(super) limit: Limit,
    /// Set if it uses SRTCP.
    pub(super) keys: Option<Box<Party<4>>>,
    pub(super) spec: Arc<ListenerSpec>,
}

impl Listener {
    /// Whether it can be left to a bearer among those in `coverage`.
    #[inline]
    pub(super) fn is_covered(&self, coverage: &Coverage, now: Time) -> bool {
        !self.distrusts_bearers
            && self.heard.iter().any(|h| now >= h.settled && coverage.has(h.place))
    }

    pub(super) fn path(&self) -> Path {
        match (self.heard.is_empty() || self.spec.poor_reception, self.distrusts_bearers) {
            (true, _) => Path::Unicast,
            (false, true) => Path::Unanswered,
            (false, false) => Path::Bearer,
        }
    }

    /// The subchannels in whose audience it counts.
    pub(super) fn places(&self) -> ArrayVec<u16, MAX_HEARD> {
        self.heard.iter().map(|heard| heard.place).take(MAX_HEARD).collect()
    }

    pub(super) fn give_up_on_bearers(&mut self) {
        self.distrusts_bearers = true;
    }

    /// Whether signalling or its own packets have shown the SSRC to be its.
    pub(super) fn is_known_by(&self, ssrc: Ssrc) -> bool {
        self.spec.ssrc == Some(ssrc) || self.last_use_of(ssrc).is_some()
    }

    pub(super) fn used(&mut self, stream: Stream) -> &mut Option<Used> {
        if stream == Stream::Voice { &mut self.voice_ssrc } else { &mut self.floor_ssrc }
    }

    pub(super) fn last_use_of(&self, ssrc: Ssrc) -> Option<Time> {
        let uses = [self.voice_ssrc, self.floor_ssrc].into_iter().flatten();
        uses.filter(|used| used.ssrc == ssrc).map(|used| used.at).max()
    }

    pub(super) fn follow_group(&mut self, group: &GroupSpec, now: Time) {
        let spec = Arc::clone(&self.spec);
        self.update(spec, group, now);
    }

    fn update(&mut self, spec: Arc<ListenerSpec>, group: &GroupSpec, now: Time) {
        let old = std::mem::replace(&mut self.spec, spec);
        let (new, was_trusting) = (&self.spec, !self.distrusts_bearers);
        // What NAT has taught holds until signalling says otherwise.
        if (old.media, old.floor) != (new.media, new.floor) || !group.follow_nat {
            (self.media, self.floor) = (new.media, new.floor);
        }
        if (old.report, old.poor_reception) != (new.report, new.poor_reception)
            || group.probe.is_none()
        {
            (self.distrusts_bearers, self.missed_probes) = (new.poor_reception, 0);
        }
        self.awaits_ack &= Arc::ptr_eq(&old, new);

        let before = std::mem::take(&mut self.heard);
        let heard = new.bearers.iter().zip(0..).filter_map(|(bearer, listed)| {
            let place = group.subchannels.iter().position(|p| p.voice && p.bearer == *bearer)?;
            let same = before
                .iter()
                .find(|heard| old.bearers.get(usize::from(heard.listed)) == Some(bearer));
            let settled = same
                .filter(|_| was_trusting)
                .map_or(now + group.timers.overlap, |heard| heard.settled);
            Some(Heard { place: place as u16, listed, settled })
        });
        self.heard = heard.take(MAX_HEARD).collect();
    }
}

/// The lookups change only by command, so no packet makes them allocate.
#[derive(Debug, Default)]
pub(super) struct Roster {
    listeners: Slab<Listener>,
    /// One past the highest index ever used.
    end: usize,
    by_name: FxHashMap<Arc<str>, Index>,
    by_user: FxHashMap<UserHash, Index>,
    by_reference: FxHashMap<u32, Index>,
    by_address: FxHashMap<IpAddr, SmallVec<[Index; 1]>>,
}

impl Roster {
    pub(super) fn put(&mut self, spec: Arc<ListenerSpec>, group: &GroupSpec, now: Time) -> Index {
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
            listener.update(spec, group, now);
        }
        index
    }

    pub(super) fn remove(&mut self, user: &str) -> Option<(Index, Listener)> {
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

    pub(super) fn get(&self, index: Index) -> Option<&Listener> {
        self.listeners.get(index.0)
    }

    #[inline]
    pub(super) fn get_mut(&mut self, index: Index) -> Option<&mut Listener> {
        self.listeners.get_mut(index.0)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (Index, &Listener)> {
        self.listeners.iter().map(|(index, listener)| (Index(index), listener))
    }

    pub(super) fn iter_mut(&mut self) -> impl Iterator<Item = &mut Listener> {
        self.listeners.iter_mut().map(|(_, listener)| listener)
    }

    pub(super) fn named(&self, user: &str) -> Option<Index> {
        self.by_name.get(user).copied()
    }

    pub(super) fn with_user(&self, user: UserHash) -> Option<Index> {
        self.by_user.get(&user).copied()
    }

    pub(super) fn with_reference(&self, reference: u32) -> Option<Index> {
        self.by_reference.get(&reference).copied()
    }

    /// The listener that has the SSRC by signalling, or else the one that used it last.
    pub(super) fn with_ssrc(&self, ssrc: Ssrc) -> Option<Index> {
        let known = self.iter().filter(|(_, listener)| listener.is_known_by(ssrc));
        known
            .max_by_key(|(_, l)| (l.spec.ssrc == Some(ssrc), l.last_use_of(ssrc)))
            .map(|(index, _)| index)
    }

    pub(super) fn at_address(&self, address: IpAddr) -> &[Index] {
        self.by_address.get(&address).map_or(&[], SmallVec::as_slice)
    }

    /// Makes every listener but `owner` forget that it has used an SSRC.
    pub(super) fn take_from_others(&mut self, ssrc: Ssrc, owner: Index) {
        for (_, other) in self.listeners.iter_mut().filter(|(index, _)| *index != owner.0) {
            other.voice_ssrc.take_if(|used| used.ssrc == ssrc);
            other.floor_ssrc.take_if(|used| used.ssrc == ssrc);
        }
    }

    /// Signalling outranks what NAT has taught of a port.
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
            }
        }
    }

    fn add(&mut self, spec: &Arc<ListenerSpec>) -> Index {
        let user = UserHash::of(spec.user.as_bytes());
        // It comes from the name, so that an answer finds its way even across a restart.
        let mut reference = user.folded();
        while self.by_reference.contains_key(&reference) {
            reference = reference.wrapping_add(1);
        }
        let index = Index(self.listeners.insert(Listener {
            media: spec.media,
            floor: spec.floor,
            heard: SmallVec::new(),
            distrusts_bearers: spec.poor_reception,
            on_unicast: false,
            owed: Owed::default(),
            voice_ssrc: None,
            floor_ssrc: None,
            granted: None,
            awaits_ack: false,
            missed_probes: 0,
            user,
            reference,
            limit: Limit::default(),
            keys: None,
            spec: Arc::clone(spec),
        }));
        self.end = self.end.max(index.0 + 1);
        self.by_name.insert(Arc::clone(&spec.user), index);
        self.by_user.insert(user, index);
        self.by_reference.insert(reference, index);
        index
    }

    fn unlist_addresses(&mut self, index: Index) {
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
