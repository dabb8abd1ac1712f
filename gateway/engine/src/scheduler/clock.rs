//! The clock by which the age of a queued job is measured.

use std::time::Duration;

use super::CopyClass;

/// It skips stalls of the host, since those are not a sign of overload.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct AgeClock {
    all: Duration,
    /// The part that went to floor messages.
    floor: Duration,
}

impl AgeClock {
    /// Adds a turn of the loop that made `copies`, of which `floor` were floor messages.
    pub(super) fn advance(&mut self, length: Duration, floor: usize, copies: usize) {
        self.all += length;
        self.floor += length * floor as u32 / copies.max(1) as u32;
    }

    /// A job's age. For an emergency, time spent on floor messages is left out, so they cost it no frame.
    pub(super) fn age(self, since: Self, class: CopyClass) -> Duration {
        let excused = if class == CopyClass::Emergency {
            self.floor.saturating_sub(since.floor)
        } else {
            Duration::ZERO
        };
        self.all.saturating_sub(since.all + excused)
    }
}
