//! One worker's next hops.

use std::mem;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use mbms_wire::Flow;
use rustc_hash::{FxBuildHasher, FxHashMap};

use super::{AddressBlockSize, FollowerChannel, NextHop, PathReport, PathUpdate, RouteKey};

/// The most paths that a worker keeps. Packets on further ones go through the kernel.
const MAX_PATHS: usize = 110_000;
/// Paths to single listeners may fill only this much of the cache; the rest is for bearers and blocks.
const MAX_LISTENERS: usize = 100_000;

/// Answers from memory, and never allocates, locks or waits for the follower.
pub(crate) struct NextHopCache {
    entries: FxHashMap<RouteKey, CachedNextHop>,
    channel: Arc<FollowerChannel>,
    /// The latest answer, since a bearer's packets, and most bearers, go one way.
    last: Option<(RouteKey, NextHop)>,
    period: u32,
    /// Whether the follower has yet to be woken for what was last queued.
    reported: bool,
}

struct CachedNextHop {
    hop: NextHop,
    confirm: bool,
    /// The period in which the follower last heard of this path.
    period: u32,
}

impl NextHopCache {
    pub(super) fn new(channel: Arc<FollowerChannel>) -> Self {
        // A table that stays under half full reclaims removed entries in place, and so never
        // grows. Its pages are touched only as it fills.
        let entries = FxHashMap::with_capacity_and_hasher(2 * (MAX_PATHS + 1), FxBuildHasher);
        Self { entries, channel, last: None, period: 0, reported: false }
    }

    /// How to send the next packet of `flow`, which `is_short` if it [fits every
    /// path](super::FITS_EVERY_PATH). When the queue to the follower is full, a later packet repeats
    /// the report.
    #[inline]
    pub(crate) fn next_hop(&mut self, flow: &Flow, is_short: bool) -> NextHop {
        let path = RouteKey::of(flow);
        match &self.last {
            Some((last, hop)) if *last == path => *hop,
            Some((last, hop)) if is_short && *last == path.widened(last.size) => *hop,
            _ => self.look_up(path, is_short),
        }
    }

    /// Takes the widest block that has a router to send to, or else the destination's own entry.
    #[inline(never)]
    fn look_up(&mut self, path: RouteKey, is_short: bool) -> NextHop {
        let may_share = is_short && path.is_unicast && !path.to.is_multicast();
        let blocks = AddressBlockSize::BLOCKS
            .into_iter()
            .filter(|_| may_share)
            .map(|size| path.widened(size));
        for path in blocks.chain([path]) {
            let Some(entry) = self.entries.get_mut(&path) else {
                self.ask(path);
                continue;
            };
            if entry.period != self.period
                && self.channel.reports.push((path, PathReport::Used)).is_ok()
            {
                entry.period = self.period;
                self.reported = true;
            }
            if path.size == AddressBlockSize::One || matches!(entry.hop, NextHop::Direct(_)) {
                self.last = Some((path, entry.hop));
                return if mem::take(&mut entry.confirm) { NextHop::Kernel } else { entry.hop };
            }
        }
        NextHop::Kernel
    }

    /// Whether [`exchange`](Self::exchange) would change a next hop.
    #[inline]
    pub(crate) fn has_updates(&self) -> bool {
        !self.channel.updates.is_empty()
    }

    /// Wakes the follower if need be, and takes its answers. Call it only when nothing is queued to
    /// send, so that a flow that moves between the kernel and a ring stays in order.
    #[inline]
    pub(crate) fn exchange(&mut self) {
        if mem::take(&mut self.reported) {
            self.channel.follower.wake();
        }
        let period = self.channel.period.load(Ordering::Relaxed);
        if mem::replace(&mut self.period, period) != period {
            self.last = None;
        }
        for _ in 0..self.channel.updates.len() {
            self.last = None;
            match self.channel.updates.pop() {
                Some((path, PathUpdate::Set { hop, confirm })) => {
                    if let Some(entry) = self.entries.get_mut(&path) {
                        (entry.hop, entry.confirm) = (hop, confirm);
                    }
                }
                Some((path, PathUpdate::Forget)) => drop(self.entries.remove(&path)),
                None => break,
            }
        }
    }

    #[cold]
    fn ask(&mut self, path: RouteKey) {
        let most = if path.is_unicast && path.size == AddressBlockSize::One {
            MAX_LISTENERS
        } else {
            MAX_PATHS
        };
        if self.entries.len() < most
            && self.channel.reports.push((path, PathReport::Missing)).is_ok()
        {
            let entry = CachedNextHop { hop: NextHop::Kernel, confirm: false, period: self.period };
            self.entries.insert(path, entry);
            self.reported = true;
        }
    }
}
