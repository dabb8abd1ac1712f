//! The scheduler's own clock, by which jobs grow old.

use std::time::Duration;

use super::CopyClass;

/// Stands still while the worker does, since that is no fault of the load.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Clock {
    all: Duration,
    /// The part that went to floor messages.
    floor: Duration,
}

impl Clock {
    /// Adds a turn in which `floor` of so many `copies` were of floor messages.
    pub(super) fn advance(&mut self, length: Duration, floor: usize, copies: usize) {
        self.all += length;
        self.floor += length * floor as u32 / copies.max(1) as u32;
    }

    /// A rush of floor messages makes an emergency late, but costs it no frame.
    pub(super) fn age(self, since: Self, class: CopyClass) -> Duration {
        let excused = if class == CopyClass::Emergency {
            self.floor.saturating_sub(since.floor)
        } else {
            Duration::ZERO
        };
        self.all.saturating_sub(since.all + excused)
    }
}
