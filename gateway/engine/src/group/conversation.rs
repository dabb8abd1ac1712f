//! The life of a conversation: Map, silence and Unmap (TS 24.380 10.2.3).

use std::time::Duration;

use super::Group;
use crate::bearer::{Lane, Urgency};
use crate::context::Context;
use crate::{Class, Sink, Time};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Phase {
    Quiet,
    Mapped,
    Unmapping { repeats_left: u8 },
}

impl Group {
    /// Starts a conversation, or keeps one going.
    pub(super) fn note_input(&mut self, cx: &mut Context<'_, impl Sink>) {
        self.last_input = cx.now;
        if self.phase == Phase::Mapped {
            return;
        }
        self.phase = Phase::Mapped;
        for subchannel in self.subchannels.iter_mut().filter(|s| s.in_use) {
            (subchannel.map, subchannel.unmap) = (Some(Urgency::New), None);
        }
        cx.wheel.arm(self.mapping_timer, cx.now + self.spec.timers.map);
        self.watch_for_silence(cx);
        self.signal(cx);
    }

    /// Sets the timer for the first deadline as it stands. Packets only move deadlines later, so
    /// they need not touch the wheel: the timer finds nothing to do, and is set again.
    pub(super) fn watch_for_silence(&mut self, cx: &mut Context<'_, impl Sink>) {
        if self.phase == Phase::Mapped {
            let conversation = self.last_input + self.spec.timers.conversation;
            let burst = self.talkers.next_expiry(self.spec.timers.burst);
            cx.wheel.arm(self.silence_timer, burst.map_or(conversation, |at| at.min(conversation)));
        }
    }

    pub(crate) fn check_silence(&mut self, cx: &mut Context<'_, impl Sink>) {
        let ended = self.talkers.expire(self.spec.timers.burst, cx.now);
        self.release_slots(&ended, cx);
        if !ended.is_empty() {
            self.note_floor_change(cx);
        }
        if cx.now >= self.last_input + self.spec.timers.conversation {
            self.end_conversation(cx);
        }
        self.watch_for_silence(cx);
    }

    pub(crate) fn repeat_mapping(&mut self, due: Time, cx: &mut Context<'_, impl Sink>) {
        match self.phase {
            Phase::Quiet => {}
            Phase::Mapped => {
                for subchannel in self.subchannels.iter_mut().filter(|s| s.in_use) {
                    subchannel.map.get_or_insert(Urgency::Repeat);
                }
                cx.wheel.arm(self.mapping_timer, next_period(due, self.spec.timers.map, cx.now));
                self.signal_in(Lane::Map, cx);
            }
            Phase::Unmapping { repeats_left } => {
                self.unmap(Urgency::Repeat, repeats_left.saturating_sub(1), cx);
            }
        }
    }

    pub(crate) fn end_call(&mut self, cx: &mut Context<'_, impl Sink>) {
        self.end_conversation(cx);
        (self.call_class, self.call_delivery) = (Class::Normal, None);
        self.subchannels.iter_mut().for_each(|subchannel| subchannel.told_audience = None);
        self.choose_bearers(cx);
    }

    pub(crate) fn end_conversation(&mut self, cx: &mut Context<'_, impl Sink>) {
        if self.phase != Phase::Mapped {
            return;
        }
        let ended = self.talkers.clear();
        self.release_slots(&ended, cx);
        self.duplicates.forget();
        self.floor.forget();
        self.note_floor_change(cx);
        cx.wheel.cancel(self.silence_timer);
        cx.wheel.cancel(self.replay_timer);
        self.unmap(Urgency::New, self.spec.timers.unmap_repeats, cx);
    }

    fn unmap(&mut self, urgency: Urgency, repeats_left: u8, cx: &mut Context<'_, impl Sink>) {
        for subchannel in self.subchannels.iter_mut().filter(|s| s.in_use) {
            (subchannel.map, subchannel.unmap) = (None, subchannel.unmap.max(Some(urgency)));
        }
        if repeats_left == 0 {
            self.phase = Phase::Quiet;
            cx.wheel.cancel(self.mapping_timer);
        } else {
            self.phase = Phase::Unmapping { repeats_left };
            cx.wheel.arm(self.mapping_timer, cx.now + self.spec.timers.unmap);
        }
        self.signal(cx);
    }
}

/// The next deadline of a periodic timer: it does not drift, and does not catch up after a stall.
pub(super) fn next_period(due: Time, period: Duration, now: Time) -> Time {
    let period = period.max(Duration::from_millis(1));
    if due + period > now { due + period } else { now + period }
}
