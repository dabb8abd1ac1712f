//! The packets that did not leave: how many, and to which bearers' destinations none has lately.

use std::mem;
use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU32;
use std::time::{Duration, Instant};

use mbms_wire::{DropCounts, DropReason, Flow};
use rustc_hash::{FxBuildHasher, FxHashMap};

/// The most destinations that one worker keeps. Failures to further ones are only counted.
const MAX_FAILING: usize = 8192;
/// A failure says nothing of a destination that has had no packet for this long.
const MEMORY: Duration = Duration::from_secs(30);

/// Where a bearer's packets go, and by which way. All ports of a multicast group share one fate.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct SendDestination {
    to: SocketAddr,
    from: IpAddr,
    interface: Option<NonZeroU32>,
}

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

pub(crate) struct UnsentPackets {
    pub(crate) counts: DropCounts,
    failing: FxHashMap<SendDestination, FailingDestination>,
}

struct FailingDestination {
    run: SendFailure,
    /// Whether the last packet failed in a ring. One packet through the kernel, such as checks a
    /// stale neighbour, does not show that the ring works.
    in_ring: bool,
}

impl SendDestination {
    /// The destination of a bearer's flow; `None` for a flow from a group's own port.
    #[inline]
    pub fn of(flow: &Flow) -> Option<Self> {
        let port = if flow.to.ip().is_multicast() { 0 } else { flow.to.port() };
        let to = SocketAddr::new(flow.to.ip(), port);
        (flow.from.port() == 0).then(|| Self {
            to,
            from: flow.from.ip(),
            interface: flow.interface,
        })
    }
}

impl UnsentPackets {
    pub(crate) fn new() -> Self {
        // A table that stays under half full reclaims removed entries in place, and so never grows.
        let failing = FxHashMap::with_capacity_and_hasher(2 * (MAX_FAILING + 1), FxBuildHasher);
        Self { counts: DropCounts::default(), failing }
    }

    /// Takes note of how one send ended, other than in a ring.
    #[inline]
    pub(crate) fn note(&mut self, flow: &Flow, outcome: Result<(), DropReason>) {
        match outcome {
            Ok(()) if self.failing.is_empty() => {}
            Ok(()) => SendDestination::of(flow).into_iter().for_each(|to| self.note_success(to)),
            Err(reason) => {
                self.counts.count(reason);
                SendDestination::of(flow)
                    .into_iter()
                    .for_each(|to| self.note_failure(to, reason, false));
            }
        }
    }

    /// Takes note of how a ring did with frames for `destinations`. The caller counts the lost.
    #[inline]
    pub(crate) fn note_ring(
        &mut self,
        destinations: &[SendDestination],
        outcome: Result<(), DropReason>,
    ) {
        match outcome {
            Ok(()) if self.failing.is_empty() => {}
            Ok(()) => destinations.iter().for_each(|to| _ = self.failing.remove(to)),
            Err(reason) => destinations.iter().for_each(|&to| self.note_failure(to, reason, true)),
        }
    }

    pub(crate) fn has_failures(&self) -> bool {
        !self.failing.is_empty()
    }

    pub(crate) fn failures(&mut self) -> Vec<(SendDestination, SendFailure)> {
        let now = Instant::now();
        self.failing.retain(|_, failure| now - failure.run.last < MEMORY);
        self.failing.iter().map(|(&to, failure)| (to, failure.run)).collect()
    }

    fn note_success(&mut self, to: SendDestination) {
        if self.failing.get_mut(&to).is_some_and(|failure| !mem::take(&mut failure.in_ring)) {
            self.failing.remove(&to);
        }
    }

    #[cold]
    fn note_failure(&mut self, to: SendDestination, reason: DropReason, in_ring: bool) {
        let now = Instant::now();
        if let Some(failure) = self.failing.get_mut(&to) {
            (failure.run.reason, failure.run.last, failure.in_ring) = (reason, now, in_ring);
        } else if self.failing.len() < MAX_FAILING {
            let run = SendFailure { reason, first: now, last: now };
            self.failing.insert(to, FailingDestination { run, in_ring });
        }
    }
}

#[cfg(test)]
mod tests {
    use mbms_wire::Marking;

    use super::*;

    #[test]
    fn a_ring_s_failure_outlasts_one_packet_through_the_kernel_but_not_two() {
        let (from, to) = (([0; 4], 0).into(), ([192, 0, 2, 1], 9000).into());
        let flow = Flow { from, to, marking: Marking::default(), interface: None };
        let mut unsent = UnsentPackets::new();
        for _ in 0..2 {
            unsent.note_ring(SendDestination::of(&flow).as_slice(), Err(DropReason::SendQueueFull));
            unsent.note(&flow, Ok(()));
            assert!(unsent.has_failures());
        }
        unsent.note(&flow, Ok(()));
        assert!(!unsent.has_failures());
    }
}
