//! What a fan-out does for one listener.

use mbms_wire::floor::Kind;
use mbms_wire::{Flow, Outgoing, Ssrc};

use super::fan_out::{FanOutPass, UnicastRecipients};
use super::listener::{PendingRepeats, UnicastListener};
use super::requests::OpenFloorRequests;
use super::roster::RosterIndex;
use super::speakers::ROUND_TRIP;
use super::{note_move, send_control};
use crate::group::state_log::RelayedMessage;
use crate::group::subchannels::StreamKind;
use crate::output::{CountingSink, Sink};
use crate::spec::GroupSpec;

/// A new state is sent this many times more.
const RESENDS: u8 = 2;

pub(super) struct UnicastSender<'a> {
    pub(super) group: &'a GroupSpec,
    /// Made once for all copies of media, which then differ only in where they go.
    pub(super) flow: Flow,
    pub(super) recipients: &'a UnicastRecipients,
    pub(super) packet: &'a [u8],
    /// The latest Taken or Idle, while it is true.
    pub(super) current: Option<RelayedMessage<'a>>,
    /// The open requests, if `current` is a Taken, which a requester could mistake for a refusal.
    pub(super) requests: Option<&'a OpenFloorRequests>,
    /// The listener whom `current` names as the talker.
    pub(super) current_speaker: Option<RosterIndex>,
    /// The latest state of any kind.
    pub(super) latest: Option<RelayedMessage<'a>>,
    pub(super) pass: FanOutPass,
    /// Whether the first pass has left anyone for the second.
    pub(super) has_overlap: bool,
    pub(super) copies: usize,
    pub(super) repeats_remain: bool,
}

impl UnicastSender<'_> {
    #[inline]
    pub(super) fn media(
        &mut self,
        index: RosterIndex,
        listener: &mut UnicastListener,
        stream: StreamKind,
        talker: Option<Ssrc>,
        is_alone: bool,
        out: &mut CountingSink<'_, impl Sink>,
    ) {
        if !self.recipients.includes(index, listener) {
            listener.on_unicast &= !is_alone || self.recipients.never.contains(&index);
            return;
        }
        let is_overlap =
            self.pass != FanOutPass::All && self.recipients.is_overlap(index, listener);
        if is_overlap != (self.pass == FanOutPass::Overlap) {
            self.has_overlap |= is_overlap;
            return;
        }
        // Its own voice can come back before anything has said who talks.
        let own = listener.voice_ssrc.filter(|own| Some(own.ssrc) == talker);
        let is_own = own.is_some_and(|own| self.recipients.at < own.at + ROUND_TRIP);
        if is_own && self.recipients.never.is_empty() {
            return;
        }
        self.arrive(index, listener, out);
        self.flow.to = if stream == StreamKind::Voice { listener.media } else { listener.floor };
        out.send(Outgoing { flow: &self.flow, header: &[], payload: self.packet });
        self.copies += 1;
    }

    pub(super) fn state(
        &mut self,
        index: RosterIndex,
        listener: &mut UnicastListener,
        (kind, sender): (Kind, Ssrc),
        probes: bool,
        out: &mut CountingSink<'_, impl Sink>,
    ) {
        if probes {
            listener.awaits_ack =
                listener.spec.connected && self.recipients.leaves_to_bearer(index, listener);
        }
        listener.repeats = PendingRepeats::default();
        // With no fallback, one who was told of a talker must still be told that the turn is over.
        let is_left_behind = !self.recipients.falls_back
            && listener.on_unicast
            && !self.recipients.never.contains(&index);
        let gets_it = self.recipients.includes(index, listener) || is_left_behind;
        listener.on_unicast = gets_it && (self.recipients.falls_back || kind != Kind::IDLE);
        // A Floor Granted does not wait in line, and must not be followed by an older state.
        let is_overtaken = kind != Kind::RELEASE_MULTI_TALKER
            && listener.granted.is_some_and(|at| at > self.recipients.at);
        if gets_it && !is_overtaken {
            let waits =
                self.pass == FanOutPass::Needed && self.recipients.is_overlap(index, listener);
            if !waits {
                let state = RelayedMessage { bytes: self.packet, sender };
                // A failure has been counted.
                let _ = send_control(self.group, listener, state, out);
                self.copies += 1;
            }
            let is_release = kind == Kind::RELEASE_MULTI_TALKER;
            (listener.repeats, self.repeats_remain) =
                (PendingRepeats { copies: RESENDS + u8::from(waits), is_release }, true);
        }
    }

    /// Brings a listener to unicast, if it is not there.
    #[inline]
    pub(super) fn arrive(
        &mut self,
        index: RosterIndex,
        listener: &mut UnicastListener,
        out: &mut CountingSink<'_, impl Sink>,
    ) {
        if !std::mem::replace(&mut listener.on_unicast, true) {
            if !listener.places().is_empty() {
                out.counters.fallbacks += 1;
            }
            listener.repeats = PendingRepeats { copies: RESENDS + 1, is_release: false };
            self.resend(index, listener, out);
        }
    }

    pub(super) fn catch_up(
        &mut self,
        index: RosterIndex,
        listener: &mut UnicastListener,
        out: &mut CountingSink<'_, impl Sink>,
    ) {
        listener.on_unicast |= self.recipients.includes(index, listener);
        if listener.on_unicast {
            listener.repeats = PendingRepeats { copies: RESENDS + 1, is_release: false };
            self.resend(index, listener, out);
        }
    }

    pub(super) fn resend(
        &mut self,
        index: RosterIndex,
        listener: &mut UnicastListener,
        out: &mut CountingSink<'_, impl Sink>,
    ) {
        let current = self.current.filter(|_| self.current_speaker != Some(index));
        let state = if listener.repeats.is_release { self.latest } else { current };
        let is_asking =
            || self.requests.is_some_and(|all| all.is_asking(index, self.recipients.at));
        match state.zip(listener.repeats.copies.checked_sub(1)) {
            Some(_) if is_asking() => self.repeats_remain = true,
            Some((state, left)) => {
                // A failure has been counted.
                let _ = send_control(self.group, listener, state, out);
                (listener.repeats.copies, self.copies) = (left, self.copies + 1);
                self.repeats_remain |= left > 0;
            }
            None => listener.repeats = PendingRepeats::default(),
        }
    }

    pub(super) fn judge(
        &mut self,
        index: RosterIndex,
        listener: &mut UnicastListener,
        out: &mut CountingSink<'_, impl Sink>,
    ) {
        if !std::mem::take(&mut listener.awaits_ack)
            || !self.recipients.leaves_to_bearer(index, listener)
        {
            return;
        }
        listener.missed_probes = listener.missed_probes.saturating_add(1);
        if self.group.probe.is_some_and(|probe| listener.missed_probes >= probe.misses) {
            listener.give_up_on_bearers();
            listener.note_change(out);
            note_move(self.group, listener, out);
            self.arrive(index, listener, out);
        }
    }
}
