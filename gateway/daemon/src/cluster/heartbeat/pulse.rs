//! When a worker's heartbeats are due, and for how long they keep the standbys from its pools.

use std::time::Duration;

use mbms_engine::Time;

use crate::settings::HeartbeatTiming;

#[derive(Clone, Default)]
pub(super) struct WorkerPulse {
    turns: u64,
    /// When it was last seen to take a turn.
    seen: Time,
    /// Whether it has taken one since the last heartbeat.
    has_turned: bool,
    last_beat: Time,
    next_beat: Time,
    /// The end and the length of the last gap in its heartbeats that a standby may have acted on.
    lapse: (Time, Duration),
}

impl WorkerPulse {
    /// Says whether heartbeats are to go out now. A frozen worker has none.
    pub(super) fn is_due(&mut self, turns: u64, timing: HeartbeatTiming, now: Time) -> bool {
        if std::mem::replace(&mut self.turns, turns) != turns {
            (self.seen, self.has_turned) = (now, true);
        }
        if now < self.next_beat || !std::mem::take(&mut self.has_turned) {
            return false;
        }
        let gap = now.since(std::mem::replace(&mut self.last_beat, now));
        if gap > safe_gap(timing) {
            self.lapse = (now, gap);
        }
        self.next_beat = (self.next_beat + timing.period).max(now + timing.period / 2);
        true
    }

    pub(super) fn is_beating(&self, timing: HeartbeatTiming, now: Time) -> bool {
        now.since(self.last_beat) <= 2 * timing.period
    }

    /// Whether it could serve a pool.
    pub(super) fn is_running(&self, now: Time) -> bool {
        now.since(self.seen) < Duration::from_secs(1)
    }

    /// Until when the worker may send. After a lapse it waits a period for a standby's claim.
    pub(super) fn unchallenged_until(&self, timing: HeartbeatTiming, now: Time) -> Time {
        let (end, length) = self.lapse;
        if now < end + timing.period {
            Time::ZERO + end.since(Time::ZERO + length)
        } else {
            self.last_beat + safe_gap(timing)
        }
    }

    /// For how long the packets in its queues may have waited.
    pub(super) fn standstill(&self, timing: HeartbeatTiming, now: Time) -> Duration {
        let (end, length) = self.lapse;
        now.since(self.last_beat).max(if now < end + 2 * timing.period {
            length
        } else {
            Duration::ZERO
        })
    }
}

fn safe_gap(timing: HeartbeatTiming) -> Duration {
    timing.silence - timing.period / 2
}
