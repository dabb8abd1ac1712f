//! Which floor state is repeated for late joiners, and when.

use std::time::Duration;

use super::state_log::FloorStateSerial;
use crate::ids::GroupKey;
use crate::spec::Timers;
use crate::time::Time;

/// With `replays_taken` off, a Taken is repeated this many times, [`QUICK_PERIOD`] apart.
pub(super) const QUICK_REPEATS: u8 = 2;
pub(super) const QUICK_PERIOD: Duration = Duration::from_millis(100);

/// What the latest Taken or Idle says.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum ReplayedState {
    /// Something has contradicted it.
    #[default]
    Nothing,
    Idle,
    /// A talker who has a burst.
    Talker,
    /// A talker who has the floor, but is silent. It may speak again.
    SilentTalker,
}

#[derive(Debug, Default)]
pub(super) struct FloorReplay {
    state: FloorStateSerial,
    subject: ReplayedState,
    /// Until when a Taken is not repeated: a listener who has asked for the floor could take it for a refusal.
    held_until: Time,
    /// When the oldest repeat that has not gone out was due.
    due: Time,
}

impl FloorReplay {
    pub(super) fn start_taken(&mut self, state: FloorStateSerial, now: Time) {
        (self.state, self.subject, self.due) = (state, ReplayedState::Talker, now);
    }

    pub(super) fn start_idle(&mut self, state: FloorStateSerial, now: Time) {
        (self.state, self.subject, self.due) = (state, ReplayedState::Idle, now);
    }

    /// Keeps a Taken in step with its talker, who has a burst, is silent, or (`None`) has left.
    pub(super) fn follow_talker(&mut self, has_burst: Option<bool>) {
        if self.is_taken() {
            self.subject = match has_burst {
                Some(true) => ReplayedState::Talker,
                Some(false) => ReplayedState::SilentTalker,
                None => ReplayedState::Nothing,
            };
        }
    }

    pub(super) fn stop(&mut self) {
        self.subject = ReplayedState::Nothing;
    }

    pub(super) fn stop_idle(&mut self) {
        if self.subject == ReplayedState::Idle {
            self.stop();
        }
    }

    pub(super) fn hold_until(&mut self, until: Time) {
        self.held_until = until;
    }

    pub(super) fn is_taken(&self) -> bool {
        matches!(self.subject, ReplayedState::Talker | ReplayedState::SilentTalker)
    }

    /// The latest Taken or Idle, unless something has contradicted it.
    pub(super) fn standing(&self) -> Option<FloorStateSerial> {
        (self.subject != ReplayedState::Nothing).then_some(self.state)
    }

    /// The latest Taken or Idle, while it is known to be true: not while its talker is silent.
    pub(super) fn current(&self) -> Option<FloorStateSerial> {
        matches!(self.subject, ReplayedState::Idle | ReplayedState::Talker).then_some(self.state)
    }

    /// The current Taken or Idle, if it may be repeated on the bearers now.
    pub(super) fn repeatable(&self, now: Time) -> Option<FloorStateSerial> {
        self.current().filter(|_| self.hold(now).is_none())
    }

    /// When the hold on repeats ends, if there is one.
    pub(super) fn hold(&self, now: Time) -> Option<Time> {
        (self.is_taken() && now < self.held_until).then_some(self.held_until)
    }

    pub(super) fn note_due(&mut self, due: Time) {
        self.due = due;
    }

    pub(super) fn lateness(&self, now: Time) -> Duration {
        now.since(self.due)
    }

    pub(super) fn period(&self, timers: &Timers) -> Duration {
        if self.is_taken() { timers.replay_taken } else { timers.replay_idle }
    }

    /// Between half a period and a whole one. Steps of the golden ratio spread any run of groups
    /// evenly, even when their states all arrive together.
    pub(super) fn first_delay(&self, timers: &Timers, group: GroupKey) -> Duration {
        const GOLDEN_FRACTION: u16 = 40_503;
        let (fraction, period) =
            ((group.0 as u16).wrapping_mul(GOLDEN_FRACTION), self.period(timers));
        period - (period / (2 << u16::BITS)).saturating_mul(fraction.into())
    }
}
