//! Back-off for work that succeeds, and is at once undone or called for again.

use std::time::Duration;

use tokio::time::Instant;

pub(super) const LONGEST_PAUSE: Duration = Duration::from_secs(30);
const FIRST_PAUSE: Duration = Duration::from_millis(250);
/// So many times in a row need no pause.
const FREE: u32 = 3;
/// A row ends after so long.
const CALM: Duration = Duration::from_secs(60);

/// The pause that follows so many earlier ones.
pub(super) fn pause_after(pauses: u32) -> Duration {
    FIRST_PAUSE.saturating_mul(2u32.saturating_pow(pauses)).min(LONGEST_PAUSE)
}

/// How often something has been done in a row.
#[derive(Clone, Copy, Default)]
pub(super) struct Pace {
    times: u32,
    last: Option<Instant>,
}

impl Pace {
    pub(super) fn count(&mut self, now: Instant) {
        let is_in_row = self.last.is_some_and(|last| now < last + CALM);
        (self.times, self.last) =
            (if is_in_row { self.times.saturating_add(1) } else { 1 }, Some(now));
    }

    /// How long the next must wait. The pause counts from the last, so what has lasted waits for none.
    pub(super) fn wait(&self, now: Instant, longest: Duration) -> Duration {
        let pause = self.times.checked_sub(FREE).map_or(Duration::ZERO, pause_after).min(longest);
        self.last.map_or(Duration::ZERO, |last| (last + pause).saturating_duration_since(now))
    }
}
