//! A group's timers: repeats, and the ends of bursts and conversations after silence.

use mbms_wire::DropReason;

use crate::bearer::{SignalKind, SignalUrgency, SlotChange};
use crate::group::conversation::{MappingRepeat, next_period};
use crate::group::order::FloorOrder;
use crate::group::replay::QUICK_PERIOD;
use crate::group::subchannels::SubchannelSet;
use crate::group::talkers::GroupTalkers;
use crate::group::{AwakeGroup, GroupCall, GroupContext};
use crate::ids::BearerKey;
use crate::output::Sink;
use crate::spec::Delivery;
use crate::time::Time;

impl AwakeGroup {
    /// Sets the timer for the first deadline as it stands. Packets only move deadlines later, so
    /// they need not touch the wheel: the timer finds nothing to do, and is set again.
    pub(super) fn watch_for_silence(&mut self, cx: &mut GroupContext<'_, impl Sink>) {
        let GroupCall { spec, talkers, floor, .. } = &self.call;
        let deadlines = [
            self.conversation.deadline(&spec.timers),
            talkers.next_expiry(spec.timers.burst),
            floor.reports.deadline(),
        ];
        match deadlines.into_iter().flatten().min() {
            Some(first) => cx.wheel.arm(self.silence_timer, first),
            None => cx.wheel.cancel(self.silence_timer),
        }
    }

    pub(crate) fn check_silence(&mut self, cx: &mut GroupContext<'_, impl Sink>) {
        if self.call.floor.reports.expire(cx.now) {
            cx.out.unsent(DropReason::UnusedRtcp);
        }
        let ended = self.call.talkers.expire(self.call.spec.timers.burst, cx.now);
        if !ended.is_empty() {
            self.follow_talkers(&ended, cx);
        }
        if self.conversation.deadline(&self.call.spec.timers).is_some_and(|end| end <= cx.now) {
            self.end_conversation(cx);
        }
        self.watch_for_silence(cx);
    }

    pub(crate) fn end_conversation(&mut self, cx: &mut GroupContext<'_, impl Sink>) {
        if !self.conversation.is_on() {
            return;
        }
        let GroupCall { spec, talkers, floor, .. } = &mut self.call;
        self.conversation.end(&spec.timers, cx.now, cx.wheel);
        let ended = std::mem::take::<GroupTalkers>(talkers).all_ending();
        (floor.order, floor.relayed_states) = (FloorOrder::default(), 0);
        floor.replay.stop();
        floor.numbers.end_conversation();
        cx.wheel.cancel(self.replay_timer);
        self.duplicates.forget();
        self.unicast.iter_mut().for_each(|unicast| unicast.end_conversation());
        self.follow_requests();
        self.follow_talkers(&ended, cx);
        self.unmap(SignalUrgency::New, cx);
    }

    /// Ends the conversation with all that is left of it, which a long pause has made stale.
    pub(crate) fn abandon_conversation(&mut self, cx: &mut GroupContext<'_, impl Sink>) {
        self.end_conversation(cx);
        self.signal_now(&[SignalKind::Floor], 0..self.call.subchannels.count(), cx);
        cx.scheduler.discard(self.call.key);
        self.is_signal_queued = (false, false);
        self.unicast.iter_mut().for_each(|unicast| unicast.forget_fan_outs());
    }

    /// Like `abandon_conversation`, with no Unmap to follow: the call goes on at another gateway.
    pub(crate) fn abandon_call(&mut self, cx: &mut GroupContext<'_, impl Sink>) {
        self.abandon_conversation(cx);
        self.conversation.fall_quiet(cx.wheel);
        self.call.subchannels.forget_signalling(&self.call.floor.log);
    }

    pub(crate) fn repeat_mapping(&mut self, due: Time, cx: &mut GroupContext<'_, impl Sink>) {
        match self.conversation.repeat(&self.call.spec.timers, (due, cx.now), cx.wheel) {
            Some(MappingRepeat::Map) => {
                self.call.subchannels.map(SignalUrgency::Repeat);
                self.signal_in(&[SignalKind::Map], SignalUrgency::Repeat, cx);
            }
            Some(MappingRepeat::Unmap) => self.unmap(SignalUrgency::Repeat, cx),
            None => {}
        }
    }

    /// Sets the first repeat of a new Taken or Idle.
    pub(super) fn start_repeats(&mut self, cx: &mut GroupContext<'_, impl Sink>) {
        self.call.subchannels.start_quick_repeats();
        self.await_first_repeat(cx);
    }

    pub(crate) fn repeat_state(&mut self, due: Time, cx: &mut GroupContext<'_, impl Sink>) {
        let is_periodic = self.is_replay_periodic();
        let GroupCall { spec, floor, subchannels, .. } = &mut self.call;
        if floor.replay.current().is_none() {
            return;
        }
        let period = if is_periodic { floor.replay.period(&spec.timers) } else { QUICK_PERIOD };
        let next = next_period(due, period, cx.now);
        if let Some(end) = floor.replay.hold(cx.now) {
            return cx.wheel.arm(self.replay_timer, next.min(end));
        }
        if !subchannels.owe_replay() {
            floor.replay.note_due(due);
        }
        if is_periodic {
            subchannels.replay();
        }
        if is_periodic || subchannels.repeat_quickly() {
            cx.wheel.arm(self.replay_timer, next);
        }
        self.signal_in(&[SignalKind::Floor], SignalUrgency::Repeat, cx);
    }

    /// Names the talker to those who are about to hear it, on one bearer or on all.
    pub(super) fn repeat_taken_now(
        &mut self,
        only: Option<BearerKey>,
        cx: &mut GroupContext<'_, impl Sink>,
    ) {
        if self.call.floor.replay.is_taken() {
            self.call.subchannels.replay_now(only);
            self.call.floor.replay.note_due(cx.now);
            self.await_first_repeat(cx);
            self.signal_in(&[SignalKind::Floor], SignalUrgency::New, cx);
        }
    }

    pub(crate) fn note_slot_change(
        &mut self,
        bearer: BearerKey,
        change: SlotChange,
        cx: &mut GroupContext<'_, impl Sink>,
    ) {
        match change {
            SlotChange::Denied => self.page(bearer, cx),
            SlotChange::Gained if self.is_replay_periodic() => {}
            SlotChange::Gained => self.repeat_taken_now(Some(bearer), cx),
        }
    }

    /// Tells the idle handsets on a bearer to connect, since the voice is going to unicast.
    pub(crate) fn page(&mut self, bearer: BearerKey, cx: &mut GroupContext<'_, impl Sink>) {
        if self.conversation.is_on() && self.call.delivery() == Delivery::Mixed {
            self.call.subchannels.page(bearer, cx);
            self.signal_in(&[SignalKind::Floor], SignalUrgency::New, cx);
        }
    }

    pub(super) fn await_first_repeat(&mut self, cx: &mut GroupContext<'_, impl Sink>) {
        let GroupCall { spec, floor, key, .. } = &self.call;
        let delay = match self.is_replay_periodic() {
            true => floor.replay.first_delay(&spec.timers, *key),
            false => QUICK_PERIOD,
        };
        cx.wheel.arm(self.replay_timer, cx.now + delay);
    }

    pub(super) fn is_replay_periodic(&self) -> bool {
        self.call.options.replays_taken || !self.call.floor.replay.is_taken()
    }

    fn unmap(&mut self, urgency: SignalUrgency, cx: &mut GroupContext<'_, impl Sink>) {
        self.call.subchannels.unmap(urgency);
        self.end_sessions(&SubchannelSet::ALL, cx);
        self.signal_in(&[SignalKind::Floor], urgency, cx);
    }
}
