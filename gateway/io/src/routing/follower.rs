//! The follower: a thread that updates the workers' next hops as routes and neighbours change.

use std::collections::VecDeque;
use std::collections::hash_map::Entry;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};
use std::{io, iter, mem};

use crossbeam::queue::ArrayQueue;
use rustc_hash::{FxHashMap, FxHashSet};

use super::netlink::{KernelRoute, NetlinkEvent, NetlinkSocket};
use super::silent_hops::{SilentNextHops, UnreachableAddresses};
use super::table::RouteTable;
use super::{
    AddressBlockSize, FollowerChannel, NextHop, NextHopCache, PathReport, PathUpdate, RouteKey,
};
use crate::Waker;
use crate::background::BackgroundThread;
use crate::waker::WakeableSleeper;

/// How often a worker reports each path that it uses.
const PERIOD: Duration = Duration::from_secs(2);
/// A path in use is routed again this often, since a redirect or a path MTU comes unannounced.
const ROUTE_PERIODS: u32 = 15;
/// A path is forgotten when it has gone unused for this long.
const IDLE_PERIODS: u32 = 150;
const QUEUE: usize = 4096;
/// How much of each kind of work one round does, so that none holds up the others.
const ROUND: usize = 512;

struct RouteFollower {
    events: NetlinkSocket,
    table: RouteTable,
    silent_hops: SilentNextHops,
    workers: Vec<FollowedCache>,
    period: u32,
    period_ends: Instant,
}

/// The follower's view of one cache.
struct FollowedCache {
    channel: Arc<FollowerChannel>,
    paths: FxHashMap<RouteKey, FollowedPath>,
    /// The paths that have `pending` set, each once.
    pending: VecDeque<RouteKey>,
}

struct FollowedPath {
    route: Option<KernelRoute>,
    /// The period in which `route` was read, or `None` if it must be read again.
    routed: Option<u32>,
    used: u32,
    /// What the cache holds.
    told: Option<NextHop>,
    confirm: bool,
    is_skipped: bool,
    pending: bool,
}

/// Starts to follow the ways out, and makes a cache for each worker.
pub(crate) fn start_follower(
    workers: &[Waker],
    unreachable: &UnreachableAddresses,
) -> io::Result<(BackgroundThread, Vec<NextHopCache>)> {
    let waker = Waker::new()?;
    let workers: Vec<_> = workers.iter().map(|worker| FollowedCache::new(worker, &waker)).collect();
    let caches = workers.iter().map(|worker| NextHopCache::new(worker.channel.clone())).collect();
    // Subscribe before the first query, so that no change is missed between the two.
    let events = NetlinkSocket::subscribe()?;
    let mut sleeper = WakeableSleeper::new(waker.clone(), [events.as_raw_fd()]);
    let (mut table, period_ends) =
        (RouteTable::new(NetlinkSocket::open()?), Instant::now() + PERIOD);
    let silent_hops = SilentNextHops::new(unreachable.clone(), &mut table);
    let mut state = RouteFollower { events, table, silent_hops, workers, period: 0, period_ends };
    let round = move || sleeper.sleep(Some(state.round()));
    Ok((BackgroundThread::start("netlink", &[], waker, round)?, caches))
}

impl RouteFollower {
    /// Returns how long there is nothing more to do.
    fn round(&mut self) -> Duration {
        self.read_events();
        self.silent_hops.probe();
        if Instant::now() >= self.period_ends {
            self.period_ends = Instant::now() + PERIOD;
            self.next_period();
        }
        let mut pause = self.period_ends.saturating_duration_since(Instant::now());
        for worker in &mut self.workers {
            worker.read_reports(&mut self.table, &self.silent_hops, self.period);
            worker.answer(&mut self.table, &mut self.silent_hops, self.period);
            pause = pause.min(worker.idle_time());
        }
        pause.min(self.silent_hops.idle_time())
    }

    fn read_events(&mut self) {
        let mut rerouted = false;
        let mut moved = self.silent_hops.judge(&mut self.table, ROUND);
        for event in iter::from_fn(|| self.events.event()).take(ROUND) {
            match event {
                NetlinkEvent::Neighbour(peer, state) => {
                    let old = self.table.note(peer, state);
                    if state.mac.is_some() {
                        self.silent_hops.forget(peer);
                    }
                    moved.extend(old.filter(|old| old.mac != state.mac).map(|_| peer));
                }
                NetlinkEvent::Routing => rerouted = true,
                NetlinkEvent::Overrun => {
                    self.table.keep_neighbours(&FxHashSet::default());
                    rerouted = true;
                }
            }
        }
        if rerouted {
            self.table.forget_links();
        } else if moved.is_empty() {
            return;
        }
        for FollowedCache { paths, pending, .. } in &mut self.workers {
            for (path, followed) in paths {
                if rerouted {
                    followed.routed = None;
                }
                if rerouted || followed.route.is_some_and(|route| moved.contains(&route.next)) {
                    followed.review(*path, pending);
                }
            }
        }
    }

    fn next_period(&mut self) {
        self.period = self.period.wrapping_add(1);
        for worker in &self.workers {
            worker.channel.period.store(self.period, Ordering::Relaxed);
        }
        if !self.period.is_multiple_of(ROUTE_PERIODS) {
            return;
        }
        self.table.forget_splits();
        let mut wanted = FxHashSet::default();
        for FollowedCache { paths, pending, .. } in &mut self.workers {
            for (path, followed) in paths {
                if followed.is_idle(self.period) {
                    followed.review(*path, pending);
                }
                wanted.extend(followed.route.map(|route| route.next));
            }
        }
        self.table.keep_neighbours(&wanted);
        self.silent_hops.keep(&wanted);
    }
}

impl FollowedCache {
    fn new(worker: &Waker, follower: &Waker) -> Self {
        let channel = FollowerChannel {
            reports: ArrayQueue::new(QUEUE),
            updates: ArrayQueue::new(QUEUE),
            period: AtomicU32::new(0),
            worker: worker.clone(),
            follower: follower.clone(),
        };
        Self { channel: Arc::new(channel), paths: FxHashMap::default(), pending: VecDeque::new() }
    }

    fn read_reports(&mut self, table: &mut RouteTable, silent_hops: &SilentNextHops, period: u32) {
        for (path, report) in iter::from_fn(|| self.channel.reports.pop()).take(QUEUE) {
            let followed = self.paths.entry(path).or_insert(FollowedPath {
                route: None,
                routed: None,
                used: period,
                told: None,
                confirm: false,
                is_skipped: false,
                pending: false,
            });
            followed.used = period;
            if report == PathReport::Missing {
                followed.told = None;
            }
            followed.routed = followed.routed.filter(|&at| period.wrapping_sub(at) < ROUTE_PERIODS);
            let next = followed.route.map(|route| route.next);
            followed.confirm |= next.is_some_and(|next| {
                table.take_confirmation(next, period) || silent_hops.needs_a_packet(next)
            });
            // The kernel does not announce that a packet has made it ask for a neighbour.
            let is_in_doubt = followed.told == Some(NextHop::Kernel)
                && next.is_some_and(|next| path.is_unicast && table.is_unresolved(next));
            let is_unknown = followed.told.is_none() || followed.routed.is_none();
            if is_in_doubt || is_unknown || followed.confirm {
                followed.review(path, &mut self.pending);
            }
        }
    }

    /// Works out the pending paths, as far as the queue to the worker has room.
    fn answer(&mut self, table: &mut RouteTable, silent_hops: &mut SilentNextHops, period: u32) {
        let room = QUEUE - self.channel.updates.len();
        for path in self.pending.drain(..self.pending.len().min(room).min(ROUND)) {
            let Entry::Occupied(mut entry) = self.paths.entry(path) else { continue };
            let update = if entry.get().is_idle(period) {
                entry.remove().show(path, false, silent_hops);
                Some(PathUpdate::Forget)
            } else {
                entry.get_mut().settle(path, table, silent_hops, period)
            };
            if let Some(update) = update {
                // Only this thread pushes, and it has counted the room.
                let _ = self.channel.updates.push((path, update));
            }
        }
        if !self.channel.updates.is_empty() {
            self.channel.worker.wake();
        }
    }

    /// The longest that the follower may sleep, as far as this worker is concerned.
    fn idle_time(&self) -> Duration {
        match (self.pending.is_empty(), self.channel.updates.is_full()) {
            (true, _) => Duration::MAX,
            (false, true) => Duration::from_millis(5),
            (false, false) => Duration::ZERO,
        }
    }
}

impl FollowedPath {
    fn review(&mut self, path: RouteKey, pending: &mut VecDeque<RouteKey>) {
        if !mem::replace(&mut self.pending, true) {
            pending.push_back(path);
        }
    }

    fn show(&mut self, path: RouteKey, is_skipped: bool, silent_hops: &SilentNextHops) {
        if mem::replace(&mut self.is_skipped, is_skipped) != is_skipped {
            silent_hops.shown.note(path.to, is_skipped);
        }
    }

    fn is_idle(&self, period: u32) -> bool {
        period.wrapping_sub(self.used) > IDLE_PERIODS
    }

    /// What the cache must be told, if anything.
    fn settle(
        &mut self,
        path: RouteKey,
        table: &mut RouteTable,
        silent_hops: &mut SilentNextHops,
        period: u32,
    ) -> Option<PathUpdate> {
        self.pending = false;
        if self.routed.is_none() {
            (self.route, self.routed) = (table.route(path).unwrap_or(None), Some(period));
        }
        let hop = self.route.map_or(NextHop::Kernel, |route| table.next_hop(path, route));
        let may_skip =
            path.is_unicast && path.size == AddressBlockSize::One && hop == NextHop::Kernel;
        let route = self.route.filter(|_| may_skip);
        let is_skipped =
            route.is_some_and(|it| silent_hops.check(it.next, it.next.address != path.to, table));
        self.show(path, is_skipped, silent_hops);
        let hop = if is_skipped { NextHop::Silent } else { hop };
        let confirm = mem::take(&mut self.confirm);
        (self.told.replace(hop) != Some(hop) || confirm).then_some(PathUpdate::Set { hop, confirm })
    }
}
