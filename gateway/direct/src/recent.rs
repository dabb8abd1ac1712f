//! The datagrams that have just passed, so that none passes twice.

use std::collections::{HashMap, VecDeque};
use std::hash::BuildHasher;
use std::time::Duration;

use mbms_wire::DropReason;

use crate::Reason;

/// How long a datagram is remembered. No copy takes this long to come back through relays.
pub(crate) const DUPLICATE_WINDOW: Duration = Duration::from_secs(2);

#[derive(Debug)]
pub(crate) struct DuplicateFilter<Mark> {
    marks: HashMap<u64, Mark>,
    /// Digests and their times, oldest first.
    order: VecDeque<(u64, Duration)>,
    capacity: usize,
}

impl<Mark: Copy> DuplicateFilter<Mark> {
    pub(crate) fn new(capacity: usize) -> Self {
        // A table that is at most half full clears its tombstones in place, and never grows.
        let marks = HashMap::with_capacity(2 * (capacity + 1));
        Self { marks, order: VecDeque::with_capacity(capacity), capacity }
    }

    /// Refuses bytes that have passed. They are an echo if their mark says that we sent them here.
    pub(crate) fn check(
        &mut self,
        now: Duration,
        datagram: &[u8],
        is_echo: impl FnOnce(Mark) -> bool,
    ) -> Result<(), Reason> {
        while self.order.front().is_some_and(|&(_, at)| at + DUPLICATE_WINDOW <= now) {
            self.forget_oldest();
        }
        match self.marks.get(&self.marks.hasher().hash_one(datagram)).copied().map(is_echo) {
            Some(true) => Err(Reason::Echo),
            Some(false) => Err(DropReason::Duplicate.into()),
            None => Ok(()),
        }
    }

    pub(crate) fn note(&mut self, now: Duration, datagram: &[u8], mark: Mark) {
        if self.order.len() >= self.capacity {
            self.forget_oldest();
        }
        let digest = self.marks.hasher().hash_one(datagram);
        if self.marks.insert(digest, mark).is_none() {
            self.order.push_back((digest, now));
        }
    }

    fn forget_oldest(&mut self) {
        if let Some((digest, _)) = self.order.pop_front() {
            self.marks.remove(&digest);
        }
    }
}
