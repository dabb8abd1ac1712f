//! Whether this node may speak for its pools. The workers read it on every turn, without a lock.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

const RENEWALS_PER_LEASE: u32 = 5;

#[derive(Debug)]
pub(crate) struct LeaseStatus {
    lease: Duration,
    epoch: Instant,
    /// The nanoseconds from `epoch` before which etcd cannot have ended the lease.
    until: AtomicU64,
    /// Set while the node holds a pool that its lease does not cover.
    is_in_doubt: AtomicBool,
    /// Set while a standby may have taken a pool unheard. It concerns only what the workers send.
    is_unheard: AtomicBool,
}

impl LeaseStatus {
    pub(crate) fn new(lease: Duration) -> Self {
        let (until, is_in_doubt, is_unheard) = Default::default();
        Self { lease, epoch: Instant::now(), until, is_in_doubt, is_unheard }
    }

    pub(crate) fn renewal_period(&self) -> Duration {
        self.lease / RENEWALS_PER_LEASE
    }

    /// The longest that the process can stand still and be sure that etcd has kept its lease. The
    /// worst pause begins just before a renewal.
    pub(crate) fn longest_pause(&self) -> Duration {
        self.lease - self.renewal_period()
    }

    /// Takes note of a renewal. etcd's count began no sooner than the request.
    pub(crate) fn extend(&self, asked: Instant) {
        self.until.store(self.nanoseconds(asked + self.lease), Ordering::Release);
    }

    pub(crate) fn doubt(&self, is_in_doubt: bool) {
        self.is_in_doubt.store(is_in_doubt, Ordering::Release);
    }

    pub(crate) fn set_unheard(&self, is_unheard: bool) {
        self.is_unheard.store(is_unheard, Ordering::Release);
    }

    #[inline]
    pub(super) fn may_send_unasked(&self, now: Instant) -> bool {
        self.is_confirmed_at(now) && !self.is_unheard.load(Ordering::Acquire)
    }

    pub(crate) fn is_confirmed(&self) -> bool {
        self.is_confirmed_at(Instant::now())
    }

    #[inline]
    fn is_confirmed_at(&self, now: Instant) -> bool {
        self.nanoseconds(now) < self.until.load(Ordering::Acquire)
            && !self.is_in_doubt.load(Ordering::Acquire)
    }

    #[inline]
    fn nanoseconds(&self, instant: Instant) -> u64 {
        instant.saturating_duration_since(self.epoch).as_nanos() as u64
    }
}
