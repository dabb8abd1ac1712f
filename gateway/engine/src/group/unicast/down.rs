//! Who gets a packet from the server by unicast.

use std::time::Duration;

use mbms_wire::floor::Kind;
use mbms_wire::{DropReason, Ssrc};

use super::Unicast;
use super::listener::Listener;
use super::roster::Index;
use super::round::{Reach, Round, Task};
use crate::bearer::Role;
use crate::group::state_log::Serial;
use crate::group::subchannels::Stream;
use crate::group::talkers::{Grant, Talkers, Turn, Voice};
use crate::group::{Call, Context};
use crate::output::Sink;
use crate::spec::Delivery;

/// How long a listener has to answer a probe. It covers the radio's scheduling delay.
const PROBE_PATIENCE: Duration = Duration::from_millis(1500);

impl Unicast {
    /// Gives a burst's voice or report at once to those who will not hear it on a bearer.
    #[inline(never)]
    pub(in crate::group) fn send_media(
        &mut self,
        media: (Voice, Ssrc, Stream),
        packet: &[u8],
        call: &Call,
        cx: &mut Context<'_, impl Sink>,
    ) -> Result<(), DropReason> {
        let round = self.media_round(media, call, cx).ok_or(DropReason::NoSlot)?;
        if self.visit_all(round, packet, call, cx) > 0 { Ok(()) } else { Err(DropReason::NoSlot) }
    }

    /// Who is to get a burst's voice or report, unless nobody is.
    pub(in crate::group) fn media_round(
        &self,
        (voice, talker, stream): (Voice, Ssrc, Stream),
        call: &Call,
        cx: &mut Context<'_, impl Sink>,
    ) -> Option<Round> {
        if call.delivery() == Delivery::Broadcast {
            return None;
        }
        let coverage =
            call.subchannels.coverage([voice.burst].into_iter(), call.spec.timers.overlap, cx);
        let mut reach = Reach::beyond(coverage, cx.now);
        // A rider may be the next talker, whom the turn's own speaker must hear.
        if let Some(turn) = call.talkers.turn_of(voice.burst).filter(|_| voice.role == Role::Holder)
        {
            // Once the floor is granted to another, this may be that one's voice, ahead of its Taken.
            let is_sole = call.talkers.current().count() <= 1;
            let successor = self.floor_holder.filter(|_| is_sole).map(|holder| holder.listener);
            let speaker = self.speakers.of(turn);
            reach.never.extend(speaker.filter(|&it| successor.is_none_or(|next| next == it)));
            let others =
                self.speakers.current(&call.talkers).filter(|(own, _)| own.id() != turn.id());
            for (own, speaker) in others {
                let list =
                    if Talkers::hears(own, turn) { &mut reach.always } else { &mut reach.never };
                list.extend([speaker]);
            }
        }
        let is_alone = call.talkers.bursts().count() <= 1;
        // A server may use one SSRC for all, so that tells nothing of a talker who has been named.
        let is_named = call
            .talkers
            .turn_of(voice.burst)
            .is_some_and(|turn| turn.state().has_floor() && turn.grant().user.is_some());
        let talker = Some(talker).filter(|_| !is_named || voice.role == Role::Rider);
        Some(Round::new(Task::Media { stream, talker, is_alone }, reach))
    }

    /// Who is to get a new state: those who need unicast now, or did `before` it ended their bursts.
    pub(in crate::group) fn state_round(
        &mut self,
        (kind, grant, sender): (Kind, Grant, Ssrc),
        before: Reach,
        call: &Call,
        cx: &mut Context<'_, impl Sink>,
    ) -> Round {
        if kind == Kind::TAKEN {
            self.note_taken(grant, call, cx);
        } else if kind == Kind::IDLE && !call.talkers.are_any() {
            self.speakers.withdraw_grant(None);
            (self.floor_holder, self.last_taken) = (None, None);
            self.requests.note_idle(cx.now);
        }
        let mut reach = self.reach_of_state(call, cx);
        reach.coverage.intersect(&before.coverage);
        reach.carrying.intersect(&before.carrying);
        reach.always.extend(before.always);
        let own_taken = call.talkers.latest().filter(|_| kind == Kind::TAKEN);
        reach.never.extend(own_taken.and_then(|turn| self.speakers.of(turn)));
        // In dual floor an Idle ends one talker, and must not end the other's turn on its handset.
        let remaining = self.speakers.current(&call.talkers).filter(|_| kind == Kind::IDLE);
        reach.never.extend(
            remaining.filter(|(turn, _)| turn.state().has_floor()).map(|(_, speaker)| speaker),
        );

        let can_answer = |(index, listener): (Index, &Listener)| {
            listener.spec.connected && reach.leaves_to_bearer(index, listener)
        };
        let probe = call.spec.probe.filter(|_| {
            kind != Kind::RELEASE_MULTI_TALKER
                && cx.now >= self.next_probe
                && self.roster.iter().any(can_answer)
        });
        if let Some(probe) = probe {
            self.next_probe = cx.now + probe.interval.max(PROBE_PATIENCE * 4 / 3);
            cx.wheel.arm(self.probe_timer, cx.now + PROBE_PATIENCE);
        }
        Round::new(Task::State { kind, sender, probes: probe.is_some() }, reach)
    }

    /// Sends the floor state to those who have come to unicast.
    pub(in crate::group) fn review(&mut self, call: &Call, cx: &mut Context<'_, impl Sink>) {
        self.begin_round(Round::new(Task::Review, self.reach_of_state(call, cx)), &[], call, cx);
    }

    /// Sends the floor state to a listener who has just joined, or moved to unicast.
    pub(in crate::group) fn greet(
        &mut self,
        index: Index,
        is_new: bool,
        call: &Call,
        cx: &mut Context<'_, impl Sink>,
    ) {
        let mut reach = self.reach_of_state(call, cx);
        reach.always.extend(is_new.then_some(index));
        self.roster.get_mut(index).into_iter().for_each(|listener| listener.on_unicast = false);
        self.visit(&mut Round::new(Task::Review, reach), &[], index.0..index.0 + 1, call, cx);
    }

    pub(in crate::group) fn resend_state(&mut self, call: &Call, cx: &mut Context<'_, impl Sink>) {
        self.resend_is_armed = false;
        let everyone = Reach::beyond(Default::default(), cx.now);
        self.begin_round(Round::new(Task::Resend, everyone), &[], call, cx);
    }

    /// Counts a miss for each listener who has not answered, where the probe did go out.
    pub(in crate::group) fn judge_probe(
        &mut self,
        probe: Serial,
        call: &Call,
        cx: &mut Context<'_, impl Sink>,
    ) {
        let (mut aired, _) =
            call.subchannels.coverage(std::iter::empty(), call.spec.timers.overlap, cx);
        aired.intersect(&call.subchannels.having_sent(probe));
        let round = Round::new(Task::Judge, Reach::beyond((aired, aired), cx.now));
        self.begin_round(round, &[], call, cx);
    }

    /// A state goes to whoever talks, and to whoever lacks a bearer that carries every burst.
    pub(in crate::group) fn reach_of_state(
        &self,
        call: &Call,
        cx: &mut Context<'_, impl Sink>,
    ) -> Reach {
        let bursts = call.talkers.bursts().map(Turn::burst);
        let mut reach =
            Reach::beyond(call.subchannels.coverage(bursts, call.spec.timers.overlap, cx), cx.now);
        reach.falls_back = call.delivery() != Delivery::Broadcast;
        reach.always.extend(self.speakers.current(&call.talkers).map(|(_, speaker)| speaker));
        reach
    }
}
