//! What a worker and the control plane tell each other with no job and no lock.

use std::sync::atomic::{AtomicBool, AtomicU64};

pub(super) struct WorkerSignals {
    pub(super) has_failing_sends: AtomicBool,
    pub(super) has_unsaved_calls: AtomicBool,
    /// Counts the turns of its loop, as a sign of life.
    pub(super) turns: AtomicU64,
    /// The nanoseconds since the workers' epoch before which no standby can have taken a pool from it.
    pub(super) unchallenged_until: AtomicU64,
}

impl Default for WorkerSignals {
    fn default() -> Self {
        Self {
            has_failing_sends: false.into(),
            has_unsaved_calls: false.into(),
            turns: 0.into(),
            unchallenged_until: u64::MAX.into(),
        }
    }
}
