//! Follows the wall clocks for SYNC, without reading them for each packet.
//!
//! They run at the pace of the monotonic clock, so their distance from it changes only by a step.

use std::time::{Duration, Instant};

use mbms_engine::{Time, WallClock};
use nix::time::ClockId;

const CHECK_EVERY: Duration = Duration::from_millis(100);
/// A smaller difference is the noise of reading three clocks in turn.
const LEAST_STEP: Duration = Duration::from_millis(1);

pub(super) struct ClockStepDetector {
    epoch: Instant,
    known: Option<WallClock>,
    next_check: Time,
}

impl ClockStepDetector {
    pub(super) fn new(epoch: Instant) -> Self {
        Self { epoch, known: None, next_check: Time::ZERO }
    }

    /// The clocks, at the start and after a step, and whether this is a step.
    #[inline]
    pub(super) fn check(&mut self, now: Time) -> Option<(WallClock, bool)> {
        if now < self.next_check {
            return None;
        }
        let clock = read(self.epoch)?;
        self.next_check = now + CHECK_EVERY;
        let moved = |old: i64, new: i64| Duration::from_nanos(old.abs_diff(new)) >= LEAST_STEP;
        let has_changed = self
            .known
            .is_none_or(|known| moved(known.tai, clock.tai) || moved(known.utc, clock.utc));
        has_changed.then(|| (clock, self.known.replace(clock).is_some()))
    }
}

/// Gives nothing if the thread is interrupted between the readings each time.
fn read(epoch: Instant) -> Option<WallClock> {
    (0..3).find_map(|_| {
        let before = epoch.elapsed();
        let [tai, utc] = [ClockId::CLOCK_TAI, ClockId::CLOCK_REALTIME].map(|clock| {
            clock.now().map(|time| {
                time.tv_sec() * 1_000_000_000 + time.tv_nsec() - before.as_nanos() as i64
            })
        });
        (epoch.elapsed() - before < LEAST_STEP / 10)
            .then_some(WallClock { tai: tai.ok()?, utc: utc.ok()? })
    })
}
