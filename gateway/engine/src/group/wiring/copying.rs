//! Makes a group's copies: at once where they are few and nothing waits, and else in the scheduler's slices.

use mbms_wire::{DropReason, Ssrc};

use crate::bearer::{BurstId, Lane, Payload, Urgency};
use crate::event::Shedding;
use crate::group::subchannels::Stream;
use crate::group::talkers::{Ended, Turn, Voice};
use crate::group::unicast::Round;
use crate::group::{Call, Context, Group};
use crate::output::Sink;
use crate::scheduler::{Progress, Queue, VoiceRank};
use crate::spec::Class;

/// What a queued job is to do, and how far it has come.
#[derive(Clone, Debug)]
pub(crate) struct Work(Step);

#[derive(Clone, Debug)]
#[expect(clippy::large_enum_variant, reason = "a box would allocate on the packet path")]
enum Step {
    /// Send what is due on the bearers, from this place on.
    Signal(Urgency, usize),
    /// Send a burst's packet on the bearers, from this place on. The listeners come next.
    Broadcast((Voice, Ssrc, Stream), usize),
    Listeners(Round),
}

impl Work {
    pub(in crate::group) fn for_listeners(round: Round) -> Self {
        Self(Step::Listeners(round))
    }

    /// The subchannels' positions have changed, so send to all listeners rather than to the wrong ones.
    pub(in crate::group) fn forget_coverage(&mut self) {
        if let Step::Listeners(round) = &mut self.0 {
            round.forget_coverage();
        }
    }
}

impl Call {
    /// A group counts as its most urgent talker.
    fn voice_class(&self) -> Class {
        self.talkers.most_urgent().max(self.class)
    }

    /// The slot for a queued packet. One kept for a group's queued voice serves its earlier talkers too.
    fn slot_for_queued(&self, burst: BurstId) -> BurstId {
        let mut kept = self.floor.draining.iter().map(|&(kept, _)| kept);
        kept.clone().find(|&kept| kept == burst).or_else(|| kept.next()).unwrap_or(burst)
    }
}

impl Group {
    /// Gives a burst's packet to its bearers, and to the listeners whom those do not serve.
    #[inline]
    pub(super) fn copy(
        &mut self,
        (voice, sender, stream): (Voice, Ssrc, Stream),
        payload: Payload<'_>,
        cx: &mut Context<'_, impl Sink>,
    ) -> Result<(), DropReason> {
        let Call { subchannels, talkers, .. } = &mut self.call;
        let listeners = self.unicast.as_ref().map_or(0, |unicast| unicast.end());
        if !cx.scheduler.may_copy_now(subchannels.count() + listeners) {
            return self.queue_voice((voice, sender, stream), payload.bytes, cx);
        }
        let all = 0..subchannels.count();
        let mut verdict =
            subchannels.broadcast((voice, stream, payload), all, talkers, &mut self.record, cx);
        if let Some(unicast) = &mut self.unicast {
            verdict.add(unicast.send_media((voice, sender, stream), payload.bytes, &self.call, cx));
        }
        verdict.or(DropReason::NoSlot)
    }

    /// Sends all that is due on the bearers.
    pub(super) fn signal(&mut self, cx: &mut Context<'_, impl Sink>) {
        self.signal_in(&[Lane::Map, Lane::Floor], Urgency::New, cx);
    }

    pub(super) fn signal_in(
        &mut self,
        lanes: &[Lane],
        urgency: Urgency,
        cx: &mut Context<'_, impl Sink>,
    ) {
        let places = self.call.subchannels.count();
        if places == 0 || cx.scheduler.may_copy_now(places) || !self.queue_signal(urgency, cx) {
            self.signal_now(lanes, 0..places, cx);
        }
    }

    /// Does one slice of a job. Returns what that cost, in copies, and what is left.
    pub(crate) fn work(
        &mut self,
        work: &mut Work,
        bytes: &[u8],
        limit: usize,
        cx: &mut Context<'_, impl Sink>,
    ) -> (usize, Progress) {
        let end = self.call.subchannels.count();
        let advance = |next: &mut usize| {
            let places = end.min(*next)..end.min(*next + limit);
            *next = places.end;
            (places.clone(), if places.end < end { Progress::More } else { Progress::Done })
        };
        match &mut work.0 {
            Step::Signal(urgency, next) => {
                if *next == 0 {
                    *self.is_signal_queued(*urgency) = false;
                }
                let ((places, progress), before) = (advance(next), cx.out.counters.sent);
                self.signal_now(&[Lane::Map, Lane::Floor], places.clone(), cx);
                (places.len().div_ceil(8).max((cx.out.counters.sent - before) as usize), progress)
            }
            Step::Broadcast(media, next) => {
                media.0.burst = self.call.slot_for_queued(media.0.burst);
                let (media @ (voice, _, stream), (places, progress)) = (*media, advance(next));
                let (cost, packet) = (places.len(), (voice, stream, Payload::new(bytes)));
                let Call { subchannels, talkers, .. } = &mut self.call;
                // A copy that fails has been counted.
                let _ = subchannels.broadcast(packet, places, talkers, &mut self.record, cx);
                let unicast = self.unicast.as_ref().filter(|_| progress == Progress::Done);
                let round = unicast.and_then(|unicast| unicast.media_round(media, &self.call, cx));
                let Some(round) = round else { return (cost, progress) };
                work.0 = Step::Listeners(round);
                let (more, progress) = self.work(work, bytes, limit - cost, cx);
                (cost + more, progress)
            }
            Step::Listeners(round) => match &mut self.unicast {
                Some(unicast) => unicast.continue_round(round, bytes, limit, &self.call, cx),
                None => (0, Progress::Done),
            },
        }
    }

    /// Frees the slots of bursts that have ended, or keeps them until their queued voice has gone.
    pub(super) fn release_slots(&mut self, ended: &Ended, cx: &mut Context<'_, impl Sink>) {
        let is_last = self.call.talkers.bursts().next().is_none();
        if is_last {
            cx.scheduler.end_talk(self.call.key, cx.now);
        }
        let is_last = is_last && self.conversation.is_on();
        if is_last
            && !ended.is_empty()
            && self.call.floor.draining.is_empty()
            && cx.scheduler.has_voice(self.call.key)
        {
            self.call.floor.draining.clone_from(ended);
        } else {
            self.call.subchannels.release(ended, cx);
        }
    }

    pub(crate) fn release_drained(&mut self, cx: &mut Context<'_, impl Sink>) {
        let is_needed = self.conversation.is_on() && self.call.talkers.bursts().next().is_none();
        let must_wait = is_needed && cx.scheduler.has_voice(self.call.key);
        if !must_wait && !self.call.floor.draining.is_empty() {
            let ended = self.call.floor.draining.take();
            self.call.subchannels.release(&ended, cx);
        }
    }

    /// Reports a burst that the scheduler has shed or taken up again.
    pub(crate) fn follow_scheduler(&mut self, cx: &mut Context<'_, impl Sink>) {
        self.release_drained(cx);
        let Call { key, spec, talkers, .. } = &self.call;
        let Some(turn) = talkers.bursts().next() else { return };
        let (burst, is_shed) = (turn.burst(), cx.scheduler.is_shed(*key));
        let (talker, class) = (turn.talker(), self.call.voice_class());
        let shedding =
            Shedding { group: spec.name.clone(), burst: burst.0, talker, class, is_shed };
        let told = std::mem::replace(&mut self.call.floor.shed, is_shed.then_some(burst));
        if (told == Some(burst)) != is_shed {
            cx.out.sink.shedding(shedding);
        }
    }

    #[inline(never)]
    fn queue_voice(
        &mut self,
        media: (Voice, Ssrc, Stream),
        packet: &[u8],
        cx: &mut Context<'_, impl Sink>,
    ) -> Result<(), DropReason> {
        let Call { key, spec, talkers, subchannels, .. } = &self.call;
        let burst = talkers.bursts().next().map_or(media.0.burst, Turn::burst).0;
        let rank = VoiceRank { class: self.call.voice_class(), priority: spec.priority, burst };
        let estimate = || {
            subchannels.count() + self.unicast.as_ref().map_or(0, |it| it.usual_cost(&self.call))
        };
        let job = (Work(Step::Broadcast(media, 0)), packet);
        let queued = cx.scheduler.push_voice((*key, rank), job, estimate, cx.now);
        queued.inspect_err(|_| cx.out.shed_at_intake(rank.class.into()))
    }

    /// Queues a job to send the bearers' signalling, unless one waits. Says whether there is one now.
    fn queue_signal(&mut self, urgency: Urgency, cx: &mut Context<'_, impl Sink>) -> bool {
        let (key, work) = (self.call.key, Work(Step::Signal(urgency, 0)));
        let queue = if urgency == Urgency::New { Queue::Floor } else { Queue::Repeats };
        let is_queued = self.is_signal_queued(urgency);
        *is_queued = *is_queued || cx.scheduler.push(key, queue, work, &[], cx.now).is_ok();
        *is_queued
    }

    fn is_signal_queued(&mut self, urgency: Urgency) -> &mut bool {
        match urgency {
            Urgency::New => &mut self.is_signal_queued.0,
            Urgency::Repeat => &mut self.is_signal_queued.1,
        }
    }
}
