//! Who gets a packet from the server by unicast.

use std::time::Duration;

use mbms_wire::floor::Kind;
use mbms_wire::{DropReason, Ssrc};

use super::UnicastDelivery;
use super::fan_out::{FanOut, FanOutTask, UnicastRecipients};
use super::listener::UnicastListener;
use super::roster::RosterIndex;
use crate::bearer::SlotRole;
use crate::group::state_log::FloorStateSerial;
use crate::group::subchannels::StreamKind;
use crate::group::talkers::{FloorGrant, GroupTalkers, TalkerTurn, VoiceSlot};
use crate::group::{GroupCall, GroupContext};
use crate::output::Sink;
use crate::spec::Delivery;

/// How long a listener has to answer a probe. It covers the radio's scheduling delay.
const PROBE_TIMEOUT: Duration = Duration::from_millis(1500);

impl UnicastDelivery {
    /// Gives a burst's voice or report at once to those who will not hear it on a bearer.
    #[inline(never)]
    pub(in crate::group) fn send_media(
        &mut self,
        media: (VoiceSlot, Ssrc, StreamKind),
        packet: &[u8],
        call: &GroupCall,
        cx: &mut GroupContext<'_, impl Sink>,
    ) -> Result<(), DropReason> {
        let fan_out = self.media_fan_out(media, call, cx).ok_or(DropReason::NoSlot)?;
        if self.run_all(fan_out, packet, call, cx) > 0 { Ok(()) } else { Err(DropReason::NoSlot) }
    }

    /// Who is to get a burst's voice or report, unless nobody is.
    pub(in crate::group) fn media_fan_out(
        &self,
        (voice, talker, stream): (VoiceSlot, Ssrc, StreamKind),
        call: &GroupCall,
        cx: &mut GroupContext<'_, impl Sink>,
    ) -> Option<FanOut> {
        if call.delivery() == Delivery::Broadcast {
            return None;
        }
        let coverage =
            call.subchannels.coverage([voice.burst].into_iter(), call.spec.timers.overlap, cx);
        let mut recipients = UnicastRecipients::beyond(coverage, cx.now);
        let turn = call.talkers.turn_of(voice.burst);
        // A rider may be the next talker, whom the turn's own speaker must hear.
        if let Some(turn) = turn.filter(|_| voice.role == SlotRole::Holder) {
            // Once the floor is granted to another, this may be that one's voice, ahead of its Taken.
            let is_sole = call.talkers.current().count() <= 1;
            let successor = self.floor_holder.filter(|_| is_sole).map(|holder| holder.listener);
            let speaker = self.speakers.of(turn);
            recipients.never.extend(speaker.filter(|&it| successor.is_none_or(|next| next == it)));
            let others =
                self.speakers.current(&call.talkers).filter(|(own, _)| own.id() != turn.id());
            for (own, speaker) in others {
                let UnicastRecipients { always, never, .. } = &mut recipients;
                let list = if GroupTalkers::hears(own, turn) { always } else { never };
                list.extend([speaker]);
            }
        }
        let is_alone = call.talkers.bursts().count() <= 1;
        // A server may use one SSRC for all, so that tells nothing of a talker who has been named.
        let is_named = turn.is_some_and(|t| t.state().has_floor() && t.grant().user.is_some());
        let talker = Some(talker).filter(|_| !is_named || voice.role == SlotRole::Rider);
        Some(FanOut::new(FanOutTask::Media { stream, talker, is_alone }, recipients))
    }

    /// Who is to get a new state: those who need unicast now, or did `before` it ended their bursts.
    pub(in crate::group) fn state_fan_out(
        &mut self,
        (kind, grant, sender): (Kind, FloorGrant, Ssrc),
        before: UnicastRecipients,
        call: &GroupCall,
        cx: &mut GroupContext<'_, impl Sink>,
    ) -> FanOut {
        if kind == Kind::TAKEN {
            self.note_taken(grant, call, cx);
        } else if kind == Kind::IDLE && !call.talkers.are_any() {
            self.speakers.withdraw_grant(None);
            (self.floor_holder, self.last_taken) = (None, None);
            self.requests.note_idle(cx.now);
        }
        let mut recipients = self.state_recipients(call, cx);
        recipients.coverage.intersect(&before.coverage);
        recipients.carrying.intersect(&before.carrying);
        recipients.always.extend(before.always);
        let own_taken = call.talkers.latest().filter(|_| kind == Kind::TAKEN);
        recipients.never.extend(own_taken.and_then(|turn| self.speakers.of(turn)));
        // In dual floor an Idle ends one talker, and must not end the other's turn on its handset.
        let remaining = self.speakers.current(&call.talkers).filter(|_| kind == Kind::IDLE);
        recipients.never.extend(
            remaining.filter(|(turn, _)| turn.state().has_floor()).map(|(_, speaker)| speaker),
        );

        let can_answer = |(index, listener): (RosterIndex, &UnicastListener)| {
            listener.spec.connected && recipients.leaves_to_bearer(index, listener)
        };
        let probe = call.spec.probe.filter(|_| {
            kind != Kind::RELEASE_MULTI_TALKER
                && cx.now >= self.next_probe
                && self.roster.iter().any(can_answer)
        });
        if let Some(probe) = probe {
            self.next_probe = cx.now + probe.interval.max(PROBE_TIMEOUT * 4 / 3);
            cx.wheel.arm(self.probe_timer, cx.now + PROBE_TIMEOUT);
        }
        FanOut::new(FanOutTask::State { kind, sender, probes: probe.is_some() }, recipients)
    }

    /// Sends the floor state to those who have come to unicast.
    pub(in crate::group) fn review(
        &mut self,
        call: &GroupCall,
        cx: &mut GroupContext<'_, impl Sink>,
    ) {
        let fan_out = FanOut::new(FanOutTask::Review, self.state_recipients(call, cx));
        self.begin_fan_out(fan_out, &[], call, cx);
    }

    /// Sends the floor state to a listener who has just joined, or moved to unicast.
    pub(in crate::group) fn send_state_to(
        &mut self,
        index: RosterIndex,
        is_new: bool,
        call: &GroupCall,
        cx: &mut GroupContext<'_, impl Sink>,
    ) {
        let mut recipients = self.state_recipients(call, cx);
        recipients.always.extend(is_new.then_some(index));
        self.roster.get_mut(index).into_iter().for_each(|listener| listener.on_unicast = false);
        let mut fan_out = FanOut::new(FanOutTask::Review, recipients);
        self.run_range(&mut fan_out, &[], index.0..index.0 + 1, call, cx);
    }

    pub(in crate::group) fn resend_state(
        &mut self,
        call: &GroupCall,
        cx: &mut GroupContext<'_, impl Sink>,
    ) {
        self.resend_is_armed = false;
        let everyone = UnicastRecipients::beyond(Default::default(), cx.now);
        self.begin_fan_out(FanOut::new(FanOutTask::Resend, everyone), &[], call, cx);
    }

    /// Counts a miss for each listener who has not answered, where the probe did go out.
    pub(in crate::group) fn judge_probe(
        &mut self,
        probe: FloorStateSerial,
        call: &GroupCall,
        cx: &mut GroupContext<'_, impl Sink>,
    ) {
        let (mut aired, _) =
            call.subchannels.coverage(std::iter::empty(), call.spec.timers.overlap, cx);
        aired.intersect(&call.subchannels.having_sent(probe));
        let fan_out =
            FanOut::new(FanOutTask::Judge, UnicastRecipients::beyond((aired, aired), cx.now));
        self.begin_fan_out(fan_out, &[], call, cx);
    }

    /// A state goes to whoever talks, and to whoever lacks a bearer that carries every burst.
    pub(in crate::group) fn state_recipients(
        &self,
        call: &GroupCall,
        cx: &mut GroupContext<'_, impl Sink>,
    ) -> UnicastRecipients {
        let bursts = call.talkers.bursts().map(TalkerTurn::burst);
        let coverage = call.subchannels.coverage(bursts, call.spec.timers.overlap, cx);
        let mut recipients = UnicastRecipients::beyond(coverage, cx.now);
        recipients.falls_back = call.delivery() != Delivery::Broadcast;
        recipients.always.extend(self.speakers.current(&call.talkers).map(|(_, speaker)| speaker));
        recipients
    }
}
