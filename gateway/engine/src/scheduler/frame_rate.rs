//! How often a burst's packets come.

use std::time::Duration;

use crate::time::Time;

/// Speech mostly comes as one frame in each packet.
const USUAL: Duration = Duration::from_millis(20);
/// Older packets count for half after this many new ones.
const HALF_LIFE: u32 = 16;

#[derive(Clone, Copy, Debug)]
pub(super) struct FrameRate {
    pub(super) last: Time,
    span: Duration,
    gaps: u32,
}

impl FrameRate {
    pub(super) fn new(now: Time) -> Self {
        Self { last: now, span: USUAL, gaps: 1 }
    }

    pub(super) fn note(&mut self, now: Time) {
        self.span += now.since(std::mem::replace(&mut self.last, now));
        self.gaps += 1;
        if self.gaps == HALF_LIFE {
            (self.span, self.gaps) = (self.span / 2, self.gaps / 2);
        }
    }

    /// Its rate as a part of the usual one, if it is clearly less: longer packets, silence frames, or none.
    pub(super) fn share(self, now: Time) -> f64 {
        let overdue = now.since(self.last).saturating_sub(USUAL);
        let share = (USUAL * self.gaps).div_duration_f64(self.span + overdue);
        if share < 0.7 { share } else { 1.0 }
    }
}
