//! The life of a conversation: Map, silence and Unmap (TS 24.380 10.2.3).

use std::time::Duration;

use crate::ids::GroupKey;
use crate::spec::Timers;
use crate::time::Time;
use crate::timer_kind::TimerKind;
use crate::wheel::{TimerHandle, TimerWheel};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum ConversationPhase {
    Quiet,
    Mapped,
    Unmapping { repeats_left: u8 },
}

/// What the mapping timer calls for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum MappingRepeat {
    Map,
    Unmap,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Conversation {
    last_input: Time,
    phase: ConversationPhase,
    timer: TimerHandle,
}

impl Conversation {
    pub(super) fn new(group: GroupKey, wheel: &mut TimerWheel<TimerKind>) -> Self {
        Self {
            last_input: Time::ZERO,
            phase: ConversationPhase::Quiet,
            timer: wheel.create(TimerKind::Mapping(group)),
        }
    }

    pub(super) fn destroy(&self, wheel: &mut TimerWheel<TimerKind>) {
        wheel.destroy(self.timer);
    }

    #[inline]
    pub(super) fn is_on(&self) -> bool {
        self.phase == ConversationPhase::Mapped
    }

    /// Restarts T15.
    #[inline]
    pub(super) fn note_input(&mut self, now: Time) {
        self.last_input = now;
    }

    /// When T15 runs out, if no more input comes.
    pub(super) fn deadline(&self, timers: &Timers) -> Option<Time> {
        self.is_on().then(|| self.last_input + timers.conversation)
    }

    /// Begins it, with the next Map due at `next_map`.
    pub(super) fn begin(&mut self, next_map: Time, wheel: &mut TimerWheel<TimerKind>) {
        self.phase = ConversationPhase::Mapped;
        wheel.arm(self.timer, next_map);
    }

    /// Ends it. The first Unmap is the caller's to send.
    pub(super) fn end(&mut self, timers: &Timers, now: Time, wheel: &mut TimerWheel<TimerKind>) {
        self.unmap(timers.unmap_repeats, now + timers.unmap, wheel);
    }

    /// Stops repeating its Unmap.
    pub(super) fn fall_quiet(&mut self, wheel: &mut TimerWheel<TimerKind>) {
        self.unmap(0, Time::ZERO, wheel);
    }

    /// Says what to repeat now that the timer has fired, and sets it again.
    pub(super) fn repeat(
        &mut self,
        timers: &Timers,
        (due, now): (Time, Time),
        wheel: &mut TimerWheel<TimerKind>,
    ) -> Option<MappingRepeat> {
        match self.phase {
            ConversationPhase::Quiet => None,
            ConversationPhase::Mapped => {
                wheel.arm(self.timer, next_period(due, timers.map, now));
                Some(MappingRepeat::Map)
            }
            ConversationPhase::Unmapping { repeats_left } => {
                self.unmap(repeats_left.saturating_sub(1), now + timers.unmap, wheel);
                Some(MappingRepeat::Unmap)
            }
        }
    }

    fn unmap(&mut self, repeats_left: u8, next: Time, wheel: &mut TimerWheel<TimerKind>) {
        if repeats_left == 0 {
            self.phase = ConversationPhase::Quiet;
            wheel.cancel(self.timer);
        } else {
            self.phase = ConversationPhase::Unmapping { repeats_left };
            wheel.arm(self.timer, next);
        }
    }
}

/// The next deadline of a periodic timer: it does not drift, and does not catch up after a stall.
pub(super) fn next_period(due: Time, period: Duration, now: Time) -> Time {
    let period = period.max(Duration::from_millis(1));
    if due + period > now { due + period } else { now + period }
}
