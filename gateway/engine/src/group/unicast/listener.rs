//! One listener: where it is, and what it has been sent.

use std::net::SocketAddr;
use std::sync::Arc;

use arrayvec::ArrayVec;
use mbms_wire::Ssrc;
use smallvec::SmallVec;

use crate::event::Path;
use crate::group::subchannels::{StreamKind, SubchannelSet};
use crate::group::talkers::UserHash;
use crate::keyring::PeerKeys;
use crate::options::ListenerOptions;
use crate::rate_limit::RateLimiter;
use crate::spec::{GroupSpec, ListenerSpec, Name};
use crate::time::Time;

/// The most of a group's bearers in whose coverage one listener counts.
const MAX_HEARD: usize = 8;

/// The positions of the subchannels in whose audience a listener counts.
pub(in crate::group) type SubchannelIndexes = ArrayVec<u16, MAX_HEARD>;

/// A bearer in whose coverage a listener is.
#[derive(Clone, Copy, Debug)]
struct CoveringBearer {
    /// The position of the group's subchannel on it.
    place: u16,
    /// Its position in the listener's own list.
    listed: u16,
    /// Whether the handset is known to follow the group on that bearer.
    has_joined: bool,
    /// When the overlap of the move to it ends.
    settled: Time,
}

/// How many more times a listener is to be sent the floor state.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct PendingRepeats {
    pub(super) copies: u8,
    pub(super) is_release: bool,
}

/// An SSRC that a listener has sent under, and when it last did.
#[derive(Clone, Copy, Debug)]
pub(super) struct SsrcUse {
    pub(super) ssrc: Ssrc,
    pub(super) at: Time,
}

#[derive(Debug)]
pub(super) struct UnicastListener {
    pub(super) media: SocketAddr,
    pub(super) floor: SocketAddr,
    heard: SmallVec<[CoveringBearer; 2]>,
    /// Its reception is poor, or it has stopped answering probes.
    distrusts_bearers: bool,
    /// One bit for each bearer in its own list that only the handset has reported.
    reported: u8,
    /// Whether the last packet for it went by unicast.
    pub(super) on_unicast: bool,
    pub(super) repeats: PendingRepeats,
    pub(super) voice_ssrc: Option<SsrcUse>,
    pub(super) floor_ssrc: Option<SsrcUse>,
    /// The header SSRC that it expects.
    pub(super) signalled_floor_ssrc: Option<Ssrc>,
    /// When a Floor Granted last passed to it.
    pub(super) granted: Option<Time>,
    pub(super) awaits_ack: bool,
    pub(super) missed_probes: u8,
    /// Whether its call state is to be saved, and whether it had any when it last was.
    pub(super) has_changed: bool,
    pub(super) is_saved: bool,
    pub(super) user: UserHash,
    /// The reference that identifies it in Track Info.
    pub(super) reference: u32,
    pub(super) limit: RateLimiter,
    /// Set if it uses SRTCP.
    pub(super) keys: Option<Box<PeerKeys<4>>>,
    pub(super) spec: Arc<ListenerSpec>,
}

impl UnicastListener {
    /// A listener that hears no bearer until `update`.
    pub(super) fn new(spec: &Arc<ListenerSpec>, user: UserHash, reference: u32) -> Self {
        Self {
            media: spec.media,
            floor: spec.floor,
            heard: SmallVec::new(),
            distrusts_bearers: spec.poor_reception,
            reported: 0,
            on_unicast: false,
            repeats: PendingRepeats::default(),
            voice_ssrc: None,
            floor_ssrc: None,
            signalled_floor_ssrc: None,
            granted: None,
            awaits_ack: false,
            missed_probes: 0,
            has_changed: false,
            is_saved: false,
            user,
            reference,
            limit: RateLimiter::default(),
            keys: None,
            spec: Arc::clone(spec),
        }
    }

    /// Whether it can be left to a bearer among those in `coverage`.
    #[inline]
    pub(super) fn is_covered(&self, coverage: &SubchannelSet, now: Time) -> bool {
        !self.distrusts_bearers
            && self.heard.iter().any(|h| h.has_joined && now >= h.settled && coverage.has(h.place))
    }

    pub(super) fn path(&self) -> Path {
        let has_joined = self.heard.iter().any(|heard| heard.has_joined);
        match (!has_joined || self.spec.poor_reception, self.distrusts_bearers) {
            (true, _) => Path::Unicast,
            (false, true) => Path::Unanswered,
            (false, false) => Path::Bearer,
        }
    }

    pub(super) fn places(&self) -> SubchannelIndexes {
        self.heard.iter().map(|heard| heard.place).take(MAX_HEARD).collect()
    }

    pub(super) fn give_up_on_bearers(&mut self) {
        self.distrusts_bearers = true;
    }

    /// Whether signalling or its own packets have shown the SSRC to be its.
    pub(super) fn is_known_by(&self, ssrc: Ssrc) -> bool {
        [self.spec.ssrc, self.signalled_floor_ssrc].contains(&Some(ssrc))
            || self.last_use_of(ssrc).is_some()
    }

    pub(super) fn used(&mut self, stream: StreamKind) -> &mut Option<SsrcUse> {
        if stream == StreamKind::Voice { &mut self.voice_ssrc } else { &mut self.floor_ssrc }
    }

    pub(super) fn last_use_of(&self, ssrc: Ssrc) -> Option<Time> {
        let uses = [self.voice_ssrc, self.floor_ssrc].into_iter().flatten();
        uses.filter(|used| used.ssrc == ssrc).map(|used| used.at).max()
    }

    /// Takes its handset's report that it has joined, or left, the group's subchannel on these bearers.
    pub(super) fn report_session(&mut self, bearers: &[Name], has_joined: bool, settled: Time) {
        for heard in self.heard.iter_mut().filter(|heard| is_set(self.reported, heard.listed)) {
            let bearer = self.spec.bearers.get(usize::from(heard.listed));
            let is_meant = bearer.is_some_and(|bearer| bearers.contains(bearer));
            if is_meant && heard.has_joined != has_joined {
                (heard.has_joined, heard.settled) = (has_joined, settled);
            }
        }
    }

    /// The bearers on which its handset has reported a session.
    pub(super) fn sessions(&self) -> impl Iterator<Item = &Name> {
        let joined =
            self.heard.iter().filter(|it| it.has_joined && is_set(self.reported, it.listed));
        joined.filter_map(|heard| self.spec.bearers.get(usize::from(heard.listed)))
    }

    pub(super) fn misses_probes(&self) -> bool {
        self.distrusts_bearers && !self.spec.poor_reception
    }

    /// Forgets what its handset has reported of these subchannels. Says whether a session is left.
    pub(super) fn end_sessions(&mut self, places: &SubchannelSet) -> bool {
        let reported = self.heard.iter_mut().filter(|heard| is_set(self.reported, heard.listed));
        reported.fold(false, |is_any_left, heard| {
            heard.has_joined &= !places.has(heard.place);
            is_any_left || heard.has_joined
        })
    }

    pub(super) fn follow_group(&mut self, group: &GroupSpec, now: Time) {
        self.place(Arc::clone(&self.spec), self.reported, group, now);
    }

    pub(super) fn update(
        &mut self,
        spec: Arc<ListenerSpec>,
        options: &ListenerOptions,
        group: &GroupSpec,
        now: Time,
    ) {
        let listed = spec.bearers.iter().zip(0..u8::BITS);
        let reported = listed.filter(|(bearer, _)| options.reported.contains(bearer));
        let reported = reported.fold(0, |bits, (_, position)| bits | 1 << position);
        self.signalled_floor_ssrc = options.floor_ssrc;
        self.place(spec, reported, group, now);
    }

    fn place(&mut self, spec: Arc<ListenerSpec>, reported: u8, group: &GroupSpec, now: Time) {
        let was_reported = std::mem::replace(&mut self.reported, reported);
        let old = std::mem::replace(&mut self.spec, spec);
        let (new, was_trusting) = (&self.spec, !self.distrusts_bearers);
        // Ports learned through NAT are kept until signalling gives new addresses.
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
            let has_session =
                same.is_some_and(|same| same.has_joined && is_set(was_reported, same.listed));
            let has_joined = has_session || !is_set(reported, listed);
            let settled = same
                .filter(|same| was_trusting && same.has_joined)
                .map_or(now + group.timers.overlap, |heard| heard.settled);
            Some(CoveringBearer { place: place as u16, listed, has_joined, settled })
        });
        self.heard = heard.take(MAX_HEARD).collect();
    }
}

fn is_set(bits: u8, position: u16) -> bool {
    bits.checked_shr(position.into()).is_some_and(|rest| rest & 1 == 1)
}
