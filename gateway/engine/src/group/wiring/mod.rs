//! Passes a group's packets, commands and timers among its parts.
//!
//! This file has the steps that the others share.

mod commands;
mod copying;
mod explain;
mod floor;
mod listeners;
mod saved_call;
mod snapshot;
mod timers;
mod voice;

use std::net::SocketAddr;
use std::ops::Range;

use mbms_wire::floor::Message;
use mbms_wire::rtcp::{self, Compound};
use mbms_wire::{Datagram, DropReason, MAX_PAYLOAD, mcpc, srtcp};

pub(crate) use self::copying::CopyWork;
pub(crate) use self::explain::GroupView;
use super::subchannels::{GroupSubchannels, SignalData};
use super::talkers::{BurstEnds, TurnState};
use super::{AwakeGroup, GroupCall, GroupFloor};
use crate::bearer::{BacklogEntry, ClaimRank, SignalKind, SignalUrgency, SlotClaim};
use crate::group::GroupContext;
use crate::keyring::is_ours;
use crate::output::{PacketVerdict, Sink};
use crate::spec::Class;
use crate::time::Time;

impl AwakeGroup {
    #[inline]
    pub(crate) fn receive(
        &mut self,
        datagram: &Datagram<'_>,
        cx: &mut GroupContext<'_, impl Sink>,
    ) -> Result<(), DropReason> {
        if !self.call.servers.recognise(datagram.from, cx.now) {
            return self.receive_from_listener(datagram, cx);
        }
        if datagram.payload.len() > MAX_PAYLOAD {
            return Err(DropReason::Oversize);
        }
        if rtcp::is_rtcp(datagram.payload) {
            self.receive_rtcp(datagram, cx)
        } else {
            self.receive_voice(datagram, cx)
        }
    }

    #[cold]
    pub(crate) fn note_drop(&mut self, reason: DropReason, from: SocketAddr, now: Time) {
        self.history.note_drop(reason, from, now);
    }

    /// Sends one message for the entry at the head of a backlog. Returns false if there is no room yet.
    pub(crate) fn serve_backlog(
        &mut self,
        entry: BacklogEntry,
        urgency: SignalUrgency,
        cx: &mut GroupContext<'_, impl Sink>,
    ) -> bool {
        cx.out.group = Some(self.call.key);
        let (subchannels, signals) = self.signals(cx.is_confirmed, cx.now);
        subchannels.serve_backlog((entry, urgency), &signals, cx)
    }

    #[inline(never)]
    fn receive_rtcp(
        &mut self,
        datagram: &Datagram<'_>,
        cx: &mut GroupContext<'_, impl Sink>,
    ) -> Result<(), DropReason> {
        let opened = self.call.servers.open(datagram.payload, cx.out.keyring);
        if !is_ours(opened.as_ref())
            && let Some(sender) = srtcp::opaque_reporter(datagram.payload)
        {
            // Like voice, it cannot be verified here.
            self.call.servers.limit_voice(cx.now)?;
            return self.receive_report(sender, datagram.payload, cx);
        }
        let opened = opened.transpose()?;
        if opened.is_some() {
            cx.out.call_changed();
        }
        let compound = Compound::parse(opened.as_deref().unwrap_or(datagram.payload))?;
        // Limit only after verifying, or forgeries could use up the rate and silence the server's floor control.
        self.call.servers.limit_rtcp(cx.now)?;
        let mut verdict = PacketVerdict::default();
        for packet in compound.clone() {
            if let Some(message) = Message::from_packet(&packet) {
                verdict.add(
                    message.and_then(|it| self.receive_floor(&it, packet.bytes, datagram, cx)),
                );
            } else if let Some(sender) = mcpc::sender(&packet) {
                verdict.add(self.receive_call_control(sender, packet.bytes, datagram.from, cx));
            }
        }
        if !self.call.spec.is_protected() {
            verdict.add(self.receive_plain_report(compound, cx));
        }
        verdict.or(DropReason::UnusedRtcp)
    }

    /// Starts a conversation, or keeps one going.
    fn note_input(&mut self, cx: &mut GroupContext<'_, impl Sink>) {
        self.conversation.note_input(cx.now);
        if !self.conversation.is_on() {
            self.conversation.begin(cx.now + self.call.spec.timers.map, cx.wheel);
            self.call.subchannels.map(SignalUrgency::New);
            self.watch_for_silence(cx);
            self.signal(cx);
        }
    }

    /// Updates the replay, the speakers and the slots after a change among the talkers.
    fn follow_talkers(&mut self, ended: &BurstEnds, cx: &mut GroupContext<'_, impl Sink>) {
        let GroupCall { talkers, floor, .. } = &mut self.call;
        floor.replay.follow_talker(talkers.latest().map(|turn| turn.state().is_burst()));
        self.unicast.iter_mut().for_each(|unicast| unicast.find_speakers(talkers, cx.now));
        self.release_slots(ended, cx);
        self.claim_slots(cx);
        self.note_floor_change(cx);
    }

    /// Tells every bearer of every burst, with its present rank and talker.
    fn claim_slots(&mut self, cx: &mut GroupContext<'_, impl Sink>) {
        self.release_drained(cx);
        let GroupCall { talkers, subchannels, spec, key, class, .. } = &self.call;
        for turn in talkers.bursts() {
            let class = turn.grant().class.max(*class);
            let is_firm = turn.state() != TurnState::OnTrial || class == Class::Emergency;
            let rank = ClaimRank { is_firm, class, priority: spec.priority, audience: 0 };
            let (burst, talker) = (turn.burst(), turn.talker());
            subchannels
                .claim(&SlotClaim { burst, rank, group: spec.name.clone(), key: *key, talker }, cx);
        }
        self.watch_for_silence(cx);
    }

    fn signal_now(
        &mut self,
        kinds: &[SignalKind],
        places: Range<usize>,
        cx: &mut GroupContext<'_, impl Sink>,
    ) {
        let (subchannels, signals) = self.signals(cx.is_confirmed, cx.now);
        kinds.iter().for_each(|&kind| subchannels.signal(kind, places.clone(), &signals, cx));
    }

    #[inline]
    fn signals(
        &mut self,
        is_confirmed: bool,
        now: Time,
    ) -> (&mut GroupSubchannels, SignalData<'_>) {
        let GroupCall { servers, subchannels, floor, spec, key, .. } = &mut self.call;
        let GroupFloor { log, replay, probe, .. } = &*floor;
        // Without a lease, only a server can vouch that the group is still this gateway's.
        let is_vouched_for = is_confirmed || servers.vouch(now);
        let seal = self.bearer_seal;
        (subchannels, SignalData { group: *key, spec, log, replay, probe, seal, is_vouched_for })
    }
}
