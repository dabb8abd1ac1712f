//! What workers have counted and timed since the start.

use std::time::Duration;

use hdrhistogram::Histogram;
use mbms_engine::{CopyClass, Counters};

/// Longer times count as this.
const LONGEST_MICROSECONDS: u64 = 60_000_000;

/// The counters of one worker, or of several.
#[derive(Clone, Debug)]
pub(crate) struct WorkerTotals {
    /// The engine's, with what was dropped before it and after it.
    pub(crate) counters: Counters,
    pub(crate) handed_over: u64,
    pub(crate) kernel_drops: u64,
    /// What AF_XDP has received by way of the kernel's stack.
    pub(crate) through_kernel: u64,
    /// The time spent on work, rather than waiting for some.
    pub(crate) busy: Duration,
    /// For each packet, the microseconds from the start of its batch until all of that was sent.
    pub(crate) in_gateway: Histogram<u64>,
    /// For each replay, the microseconds from when it was due until it went out.
    pub(crate) replay_lateness: Histogram<u64>,
    /// In the order of [`CopyClass::ALL`].
    pub(crate) classes: [ClassTotals; CopyClass::ALL.len()],
}

/// What has become of the packets of one class that could not be copied at once.
#[derive(Clone, Debug)]
pub(crate) struct ClassTotals {
    /// For each, the microseconds until its last copy was made.
    pub(crate) delay: Histogram<u64>,
    pub(crate) shed: u64,
}

impl Default for WorkerTotals {
    fn default() -> Self {
        // With its bounds given, recording never allocates.
        let histogram = || Histogram::new_with_max(LONGEST_MICROSECONDS, 2).expect("valid bounds");
        Self {
            counters: Counters::default(),
            handed_over: 0,
            kernel_drops: 0,
            through_kernel: 0,
            busy: Duration::ZERO,
            in_gateway: histogram(),
            replay_lateness: histogram(),
            classes: std::array::from_fn(|_| ClassTotals { delay: histogram(), shed: 0 }),
        }
    }
}

impl WorkerTotals {
    pub(crate) fn plus(mut self, other: Self) -> Self {
        self.counters.merge(&other.counters);
        self.handed_over += other.handed_over;
        self.kernel_drops += other.kernel_drops;
        self.through_kernel += other.through_kernel;
        self.busy += other.busy;
        self.in_gateway += other.in_gateway;
        self.replay_lateness += other.replay_lateness;
        for (own, other) in self.classes.iter_mut().zip(other.classes) {
            own.delay += other.delay;
            own.shed += other.shed;
        }
        self
    }

    #[inline]
    pub(super) fn note_turn(&mut self, length: Duration, packets: usize) {
        self.busy += length;
        if packets > 0 {
            self.in_gateway.saturating_record_n(length.as_micros() as u64, packets as u64);
        }
    }

    pub(super) fn note_delay(&mut self, class: CopyClass, delay: Duration) {
        if let Some(totals) = self.classes.get_mut(class as usize) {
            totals.delay.saturating_record(delay.as_micros() as u64);
        }
    }

    pub(super) fn note_shed(&mut self, class: CopyClass, packets: u32) {
        if let Some(totals) = self.classes.get_mut(class as usize) {
            totals.shed += u64::from(packets);
        }
    }

    pub(super) fn note_replay(&mut self, lateness: Duration) {
        self.replay_lateness.saturating_record(lateness.as_micros() as u64);
    }
}
