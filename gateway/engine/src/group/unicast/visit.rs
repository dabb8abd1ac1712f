//! What a round does for one listener.

use mbms_wire::floor::Kind;
use mbms_wire::{Flow, Outgoing, Ssrc};

use super::listener::{Listener, Owed};
use super::requests::Requests;
use super::roster::Index;
use super::round::{Pass, Reach};
use super::speakers::ROUND_TRIP;
use super::{note_move, tell};
use crate::group::state_log::Relayed;
use crate::group::subchannels::Stream;
use crate::output::{Output, Sink};
use crate::spec::GroupSpec;

/// A new state is sent this many times more.
const RESENDS: u8 = 2;

pub(super) struct Visit<'a> {
    pub(super) group: &'a GroupSpec,
    /// Made once for all copies of media, which then differ only in where they go.
    pub(super) flow: Flow,
    pub(super) reach: &'a Reach,
    pub(super) packet: &'a [u8],
    /// The latest Taken or Idle, while it is true.
    pub(super) current: Option<Relayed<'a>>,
    /// The open requests, if `current` is a Taken, which a requester could mistake for a refusal.
    pub(super) requests: Option<&'a Requests>,
    /// The listener whom `current` names as the talker.
    pub(super) current_speaker: Option<Index>,
    /// The latest state of any kind.
    pub(super) latest: Option<Relayed<'a>>,
    pub(super) pass: Pass,
    /// Whether the first pass has left anyone for the second.
    pub(super) has_overlap: bool,
    pub(super) copies: usize,
    pub(super) owes_more: bool,
}

impl Visit<'_> {
    #[inline]
    pub(super) fn media(
        &mut self,
        index: Index,
        listener: &mut Listener,
        stream: Stream,
        talker: Option<Ssrc>,
        is_alone: bool,
        out: &mut Output<'_, impl Sink>,
    ) {
        if !self.reach.includes(index, listener) {
            listener.on_unicast &= !is_alone || self.reach.never.contains(&index);
            return;
        }
        let is_overlap = self.pass != Pass::All && self.reach.is_overlap(index, listener);
        if is_overlap != (self.pass == Pass::Overlap) {
            self.has_overlap |= is_overlap;
            return;
        }
        // Its own voice can come back before anything has said who talks.
        let is_own = listener
            .voice_ssrc
            .is_some_and(|own| Some(own.ssrc) == talker && self.reach.at < own.at + ROUND_TRIP);
        if is_own && self.reach.never.is_empty() {
            return;
        }
        self.arrive(index, listener, out);
        self.flow.to = if stream == Stream::Voice { listener.media } else { listener.floor };
        out.send(Outgoing { flow: &self.flow, header: &[], payload: self.packet });
        self.copies += 1;
    }

    pub(super) fn state(
        &mut self,
        index: Index,
        listener: &mut Listener,
        (kind, sender): (Kind, Ssrc),
        probes: bool,
        out: &mut Output<'_, impl Sink>,
    ) {
        if probes {
            listener.awaits_ack =
                listener.spec.connected && self.reach.leaves_to_bearer(index, listener);
        }
        listener.owed = Owed::default();
        // With no fallback, one who was told of a talker must still be told that the turn is over.
        let is_left_behind =
            !self.reach.falls_back && listener.on_unicast && !self.reach.never.contains(&index);
        let gets_it = self.reach.includes(index, listener) || is_left_behind;
        listener.on_unicast = gets_it && (self.reach.falls_back || kind != Kind::IDLE);
        // A Floor Granted does not wait in line, and must not be followed by an older state.
        let is_overtaken = kind != Kind::RELEASE_MULTI_TALKER
            && listener.granted.is_some_and(|at| at > self.reach.at);
        if gets_it && !is_overtaken {
            let waits = self.pass == Pass::Needed && self.reach.is_overlap(index, listener);
            if !waits {
                // A failure has been counted.
                let _ = tell(self.group, listener, Relayed { bytes: self.packet, sender }, out);
                self.copies += 1;
            }
            let is_release = kind == Kind::RELEASE_MULTI_TALKER;
            (listener.owed, self.owes_more) =
                (Owed { copies: RESENDS + u8::from(waits), is_release }, true);
        }
    }

    /// Brings a listener to unicast, if it is not there.
    #[inline]
    pub(super) fn arrive(
        &mut self,
        index: Index,
        listener: &mut Listener,
        out: &mut Output<'_, impl Sink>,
    ) {
        if !std::mem::replace(&mut listener.on_unicast, true) {
            if !listener.places().is_empty() {
                out.fell_back();
            }
            listener.owed = Owed { copies: RESENDS + 1, is_release: false };
            self.resend(index, listener, out);
        }
    }

    pub(super) fn catch_up(
        &mut self,
        index: Index,
        listener: &mut Listener,
        out: &mut Output<'_, impl Sink>,
    ) {
        listener.on_unicast |= self.reach.includes(index, listener);
        if listener.on_unicast {
            listener.owed = Owed { copies: RESENDS + 1, is_release: false };
            self.resend(index, listener, out);
        }
    }

    pub(super) fn resend(
        &mut self,
        index: Index,
        listener: &mut Listener,
        out: &mut Output<'_, impl Sink>,
    ) {
        let current = self.current.filter(|_| self.current_speaker != Some(index));
        let state = if listener.owed.is_release { self.latest } else { current };
        let is_asking = || self.requests.is_some_and(|all| all.is_asking(index, self.reach.at));
        match state.zip(listener.owed.copies.checked_sub(1)) {
            Some(_) if is_asking() => self.owes_more = true,
            Some((state, left)) => {
                // A failure has been counted.
                let _ = tell(self.group, listener, state, out);
                (listener.owed.copies, self.copies) = (left, self.copies + 1);
                self.owes_more |= left > 0;
            }
            None => listener.owed = Owed::default(),
        }
    }

    pub(super) fn judge(
        &mut self,
        index: Index,
        listener: &mut Listener,
        out: &mut Output<'_, impl Sink>,
    ) {
        if !std::mem::take(&mut listener.awaits_ack)
            || !self.reach.leaves_to_bearer(index, listener)
        {
            return;
        }
        listener.missed_probes = listener.missed_probes.saturating_add(1);
        if self.group.probe.is_some_and(|probe| listener.missed_probes >= probe.misses) {
            listener.give_up_on_bearers();
            note_move(self.group, listener, out);
            self.arrive(index, listener, out);
        }
    }
}
