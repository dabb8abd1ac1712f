//! One group's floor states on one path: their order, their repeats, and a listener who joins late.

use std::time::Duration;

use crate::air::StateOrder;
use crate::load::scenario::Scenario;
use crate::load::times::TimeHistogram;

/// What is measured on all bearers together.
pub(super) struct FloorTimes {
    pub(super) taken: TimeHistogram,
    pub(super) idle: TimeHistogram,
    pub(super) late_entry: TimeHistogram,
    replay_taken: Duration,
    replay_idle: Duration,
    map: Duration,
}

#[derive(Clone, Default)]
pub(super) struct FloorVerifier {
    pub(super) states_seen: u64,
    order: StateOrder,
    taken: bool,
    repeated: bool,
    heard: Option<Duration>,
    joiner: Option<LateJoiner>,
}

#[derive(Clone, Copy)]
struct LateJoiner {
    since: Duration,
    mapped: bool,
}

impl FloorTimes {
    pub(super) fn new(scenario: &Scenario) -> Self {
        let Scenario { replay_taken, replay_idle, map, .. } = *scenario;
        let (taken, idle, late_entry) = Default::default();
        Self { taken, idle, late_entry, replay_taken, replay_idle, map }
    }

    /// A gap that is not between two repeats is rightly short, so it counts only when too long.
    fn gap(&mut self, taken: bool, gap: Duration, between_repeats: bool) {
        let (times, period) = match taken {
            true => (&mut self.taken, self.replay_taken),
            false => (&mut self.idle, self.replay_idle),
        };
        if between_repeats || gap > period {
            times.record(gap);
        }
    }
}

impl FloorVerifier {
    pub(super) fn tune_in(&mut self, now: Duration) {
        if self.taken {
            self.joiner.get_or_insert(LateJoiner { since: now, mapped: false });
        }
    }

    pub(super) fn mapped(&mut self) {
        if let Some(joiner) = &mut self.joiner {
            joiner.mapped = true;
        }
    }

    /// Nothing need be repeated for a talker who has fallen silent, so the waits start afresh.
    pub(super) fn resume(&mut self, now: Duration) {
        (self.heard, self.repeated, self.joiner) = (self.heard.map(|_| now), false, None);
    }

    /// Takes a copy of a state, and says whether it is the newest. Only bearers have `times`.
    pub(super) fn hear(
        &mut self,
        now: Duration,
        state: u64,
        taken: bool,
        times: Option<&mut FloorTimes>,
    ) -> bool {
        let order = self.order.hear(state);
        if order.is_lt() {
            return false;
        }
        let repeat = order.is_eq();
        match (times, self.heard) {
            (Some(times), Some(heard)) if repeat => {
                times.gap(self.taken, now.saturating_sub(heard), self.repeated);
                if let Some(joiner) = self.joiner.take_if(|joiner| joiner.mapped) {
                    times.late_entry.record(now.saturating_sub(joiner.since));
                }
            }
            (Some(times), _) => self.end_state(now, times),
            (None, _) => {}
        }
        self.states_seen += u64::from(!repeat);
        (self.taken, self.repeated, self.heard) = (taken, repeat, Some(now));
        true
    }

    /// Counts the waits that never ended, or a relay that repeats nothing would look perfect.
    pub(super) fn end_state(&mut self, now: Duration, times: &mut FloorTimes) {
        if let Some(heard) = self.heard {
            times.gap(self.taken, now.saturating_sub(heard), false);
        }
        let waited = self.joiner.take().map(|joiner| now.saturating_sub(joiner.since));
        if let Some(waited) = waited.filter(|&waited| waited > times.map + times.replay_taken) {
            times.late_entry.record(waited);
        }
    }
}
