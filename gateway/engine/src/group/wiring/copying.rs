//! Makes a group's copies: at once where they are few and nothing waits, and else in the scheduler's slices.

use mbms_wire::{DropReason, Ssrc};

use crate::bearer::{BurstId, ChecksummedPayload, SignalKind, SignalUrgency};
use crate::event::SheddingEvent;
use crate::group::subchannels::StreamKind;
use crate::group::talkers::{BurstEnds, TalkerTurn, VoiceSlot};
use crate::group::unicast::FanOut;
use crate::group::{AwakeGroup, GroupCall, GroupContext};
use crate::output::Sink;
use crate::scheduler::{GroupQueueKind, JobProgress, VoiceRank};
use crate::spec::Class;

/// What a queued job is to do, and how far it has come.
#[derive(Clone, Debug)]
pub(crate) struct CopyWork(CopyStep);

#[derive(Clone, Debug)]
#[expect(clippy::large_enum_variant, reason = "a box would allocate on the packet path")]
enum CopyStep {
    /// Send what is due on the bearers, from this place on.
    Signal(SignalUrgency, usize),
    /// Send a burst's packet on the bearers, from this place on. The listeners come next.
    Broadcast((VoiceSlot, Ssrc, StreamKind), usize),
    Listeners(FanOut),
}

impl CopyWork {
    pub(in crate::group) fn for_listeners(fan_out: FanOut) -> Self {
        Self(CopyStep::Listeners(fan_out))
    }

    /// The subchannels' positions have changed, so send to all listeners rather than to the wrong ones.
    pub(in crate::group) fn forget_coverage(&mut self) {
        if let CopyStep::Listeners(fan_out) = &mut self.0 {
            fan_out.forget_coverage();
        }
    }
}

impl GroupCall {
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

impl AwakeGroup {
    /// Gives a burst's packet to its bearers, and to the listeners whom those do not serve.
    #[inline]
    pub(super) fn copy(
        &mut self,
        (voice, sender, stream): (VoiceSlot, Ssrc, StreamKind),
        payload: ChecksummedPayload<'_>,
        cx: &mut GroupContext<'_, impl Sink>,
    ) -> Result<(), DropReason> {
        let GroupCall { subchannels, talkers, .. } = &mut self.call;
        let listeners = self.unicast.as_ref().map_or(0, |unicast| unicast.end());
        if !cx.scheduler.may_copy_now(subchannels.count() + listeners) {
            return self.queue_voice((voice, sender, stream), payload.bytes, cx);
        }
        let all = 0..subchannels.count();
        let mut verdict =
            subchannels.broadcast((voice, stream, payload), all, talkers, &mut self.history, cx);
        if let Some(unicast) = &mut self.unicast {
            verdict.add(unicast.send_media((voice, sender, stream), payload.bytes, &self.call, cx));
        }
        verdict.or(DropReason::NoSlot)
    }

    /// Sends all that is due on the bearers.
    pub(super) fn signal(&mut self, cx: &mut GroupContext<'_, impl Sink>) {
        self.signal_in(&[SignalKind::Map, SignalKind::Floor], SignalUrgency::New, cx);
    }

    pub(super) fn signal_in(
        &mut self,
        kinds: &[SignalKind],
        urgency: SignalUrgency,
        cx: &mut GroupContext<'_, impl Sink>,
    ) {
        let places = self.call.subchannels.count();
        if places == 0 || cx.scheduler.may_copy_now(places) || !self.queue_signal(urgency, cx) {
            self.signal_now(kinds, 0..places, cx);
        }
    }

    /// Does one slice of a job. Returns what that cost, in copies, and what is left.
    pub(crate) fn work(
        &mut self,
        work: &mut CopyWork,
        bytes: &[u8],
        limit: usize,
        cx: &mut GroupContext<'_, impl Sink>,
    ) -> (usize, JobProgress) {
        let end = self.call.subchannels.count();
        let advance = |next: &mut usize| {
            let places = end.min(*next)..end.min(*next + limit);
            *next = places.end;
            (places.clone(), if places.end < end { JobProgress::More } else { JobProgress::Done })
        };
        match &mut work.0 {
            CopyStep::Signal(urgency, next) => {
                if *next == 0 {
                    *self.is_signal_queued(*urgency) = false;
                }
                let ((places, progress), before) = (advance(next), cx.out.counters.sent);
                self.signal_now(&[SignalKind::Map, SignalKind::Floor], places.clone(), cx);
                (places.len().div_ceil(8).max((cx.out.counters.sent - before) as usize), progress)
            }
            CopyStep::Broadcast(media, next) => {
                media.0.burst = self.call.slot_for_queued(media.0.burst);
                let (media @ (voice, _, stream), (places, progress)) = (*media, advance(next));
                let (cost, packet) =
                    (places.len(), (voice, stream, ChecksummedPayload::new(bytes)));
                let GroupCall { subchannels, talkers, .. } = &mut self.call;
                // A copy that fails has been counted.
                let _ = subchannels.broadcast(packet, places, talkers, &mut self.history, cx);
                let unicast = self.unicast.as_ref().filter(|_| progress == JobProgress::Done);
                let fan_out =
                    unicast.and_then(|unicast| unicast.media_fan_out(media, &self.call, cx));
                let Some(fan_out) = fan_out else { return (cost, progress) };
                work.0 = CopyStep::Listeners(fan_out);
                let (more, progress) = self.work(work, bytes, limit - cost, cx);
                (cost + more, progress)
            }
            CopyStep::Listeners(fan_out) => match &mut self.unicast {
                Some(unicast) => unicast.continue_fan_out(fan_out, bytes, limit, &self.call, cx),
                None => (0, JobProgress::Done),
            },
        }
    }

    /// Frees the slots of bursts that have ended, or keeps them until their queued voice has gone.
    pub(super) fn release_slots(
        &mut self,
        ended: &BurstEnds,
        cx: &mut GroupContext<'_, impl Sink>,
    ) {
        let is_last = self.call.talkers.bursts().next().is_none();
        if is_last {
            cx.scheduler.end_bursts(self.call.key, cx.now);
        }
        let is_last = is_last && self.conversation.is_on();
        let may_drain = is_last && !ended.is_empty() && self.call.floor.draining.is_empty();
        if may_drain && cx.scheduler.has_voice(self.call.key) {
            self.call.floor.draining.clone_from(ended);
        } else {
            self.call.subchannels.release(ended, cx);
        }
    }

    pub(crate) fn release_drained(&mut self, cx: &mut GroupContext<'_, impl Sink>) {
        let is_needed = self.conversation.is_on() && self.call.talkers.bursts().next().is_none();
        let must_wait = is_needed && cx.scheduler.has_voice(self.call.key);
        if !must_wait && !self.call.floor.draining.is_empty() {
            let ended = self.call.floor.draining.take();
            self.call.subchannels.release(&ended, cx);
        }
    }

    /// Reports a burst that the scheduler has shed or taken up again.
    pub(crate) fn follow_scheduler(&mut self, cx: &mut GroupContext<'_, impl Sink>) {
        self.release_drained(cx);
        let GroupCall { key, spec, talkers, .. } = &self.call;
        let Some(turn) = talkers.bursts().next() else { return };
        let (burst, is_shed) = (turn.burst(), cx.scheduler.is_shed(*key));
        let (talker, class) = (turn.talker(), self.call.voice_class());
        let shedding =
            SheddingEvent { group: spec.name.clone(), burst: burst.0, talker, class, is_shed };
        let told = std::mem::replace(&mut self.call.floor.shed, is_shed.then_some(burst));
        if (told == Some(burst)) != is_shed {
            cx.out.sink.shedding(shedding);
        }
    }

    #[inline(never)]
    fn queue_voice(
        &mut self,
        media: (VoiceSlot, Ssrc, StreamKind),
        packet: &[u8],
        cx: &mut GroupContext<'_, impl Sink>,
    ) -> Result<(), DropReason> {
        let GroupCall { key, spec, talkers, subchannels, .. } = &self.call;
        let burst = talkers.bursts().next().map_or(media.0.burst, TalkerTurn::burst).0;
        let rank = VoiceRank { class: self.call.voice_class(), priority: spec.priority, burst };
        let estimate = || {
            subchannels.count() + self.unicast.as_ref().map_or(0, |it| it.usual_cost(&self.call))
        };
        let job = (CopyWork(CopyStep::Broadcast(media, 0)), packet);
        let queued = cx.scheduler.push_voice((*key, rank), job, estimate, cx.now);
        queued.inspect_err(|_| cx.out.sink.shed(rank.class.into(), 1))
    }

    /// Queues a job to send the bearers' signalling, unless one waits. Says whether there is one now.
    fn queue_signal(
        &mut self,
        urgency: SignalUrgency,
        cx: &mut GroupContext<'_, impl Sink>,
    ) -> bool {
        let (key, work) = (self.call.key, CopyWork(CopyStep::Signal(urgency, 0)));
        let queue = if urgency == SignalUrgency::New {
            GroupQueueKind::Floor
        } else {
            GroupQueueKind::Repeats
        };
        let is_queued = self.is_signal_queued(urgency);
        *is_queued = *is_queued || cx.scheduler.push(key, queue, work, &[], cx.now).is_ok();
        *is_queued
    }

    fn is_signal_queued(&mut self, urgency: SignalUrgency) -> &mut bool {
        match urgency {
            SignalUrgency::New => &mut self.is_signal_queued.0,
            SignalUrgency::Repeat => &mut self.is_signal_queued.1,
        }
    }
}
