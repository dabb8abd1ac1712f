//! The packets that did not leave: how many, and to which bearers' destinations none has lately.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use mbms_wire::{DropCounts, DropReason, Flow};
use rustc_hash::{FxBuildHasher, FxHashMap};

/// The most destinations that one worker keeps. Failures to further ones are only counted.
const MAX_FAILING: usize = 8192;
/// A failure says nothing of a destination that has had no packet for this long.
const MEMORY: Duration = Duration::from_secs(30);

/// Where a bearer's packets go. All ports of a multicast group share one fate.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Destination(SocketAddr);

/// A run of sends to one destination that have all failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SendFailure {
    /// Why the last one did.
    pub reason: DropReason,
    /// When the first did.
    pub first: Instant,
    /// When the last did.
    pub last: Instant,
}

pub(crate) struct Unsent {
    pub(crate) counts: DropCounts,
    failing: FxHashMap<Destination, SendFailure>,
}

impl Destination {
    /// That of a bearer's flow; `None` for a flow from a group's own port.
    #[inline]
    pub fn of(flow: &Flow) -> Option<Self> {
        let port = if flow.to.ip().is_multicast() { 0 } else { flow.to.port() };
        (flow.from.port() == 0).then(|| Self(SocketAddr::new(flow.to.ip(), port)))
    }
}

impl Unsent {
    pub(crate) fn new() -> Self {
        // A table that stays under half full reclaims removed entries in place, and so never grows.
        let failing = FxHashMap::with_capacity_and_hasher(2 * (MAX_FAILING + 1), FxBuildHasher);
        Self { counts: DropCounts::default(), failing }
    }

    /// Takes note of how one send ended.
    #[inline]
    pub(crate) fn note(&mut self, flow: &Flow, outcome: Result<(), DropReason>) {
        match outcome {
            Ok(()) if self.failing.is_empty() => {}
            Ok(()) => drop(Destination::of(flow).map(|to| self.failing.remove(&to))),
            Err(reason) => self.note_failure(flow, reason),
        }
    }

    pub(crate) fn has_failures(&self) -> bool {
        !self.failing.is_empty()
    }

    pub(crate) fn failures(&mut self) -> Vec<(Destination, SendFailure)> {
        let now = Instant::now();
        self.failing.retain(|_, failure| now - failure.last < MEMORY);
        self.failing.iter().map(|(&to, &failure)| (to, failure)).collect()
    }

    #[cold]
    fn note_failure(&mut self, flow: &Flow, reason: DropReason) {
        self.counts.count(reason);
        let Some(to) = Destination::of(flow) else { return };
        let now = Instant::now();
        if let Some(failure) = self.failing.get_mut(&to) {
            (failure.reason, failure.last) = (reason, now);
        } else if self.failing.len() < MAX_FAILING {
            self.failing.insert(to, SendFailure { reason, first: now, last: now });
        }
    }
}
