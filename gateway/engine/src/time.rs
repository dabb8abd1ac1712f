//! The engine's time.

use std::ops::Add;
use std::time::Duration;

/// An instant, in nanoseconds from a start that the caller chooses. It lasts 584 years.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time(pub(crate) u64);

impl Time {
    /// The start.
    pub const ZERO: Self = Self(0);

    pub(crate) const NEVER: Self = Self(u64::MAX);

    /// The time that has passed since `earlier`, or zero if that is later.
    #[inline]
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }
}

impl Add<Duration> for Time {
    type Output = Self;

    #[inline]
    fn add(self, span: Duration) -> Self {
        Self(self.0.saturating_add(u64::try_from(span.as_nanos()).unwrap_or(u64::MAX)))
    }
}

/// What the wall clocks read at [`Time::ZERO`], in nanoseconds from 1970. Only SYNC needs them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct WallClock {
    /// International atomic time.
    pub tai: i64,
    /// Coordinated universal time.
    pub utc: i64,
}
