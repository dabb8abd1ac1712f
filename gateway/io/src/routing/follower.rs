//! The thread that keeps the workers' next hops true.

use std::collections::VecDeque;
use std::collections::hash_map::Entry;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};
use std::{io, iter, mem};

use caps::CapSet;
use crossbeam::queue::ArrayQueue;
use rustc_hash::{FxHashMap, FxHashSet};

use super::netlink::{Event, Netlink, Peer, Route};
use super::table::Table;
use super::{Cache, Channel, NextHop, Path, Report, Update};
use crate::Waker;
use crate::waker::Sleeper;

/// How often a worker reports each path that it uses.
const PERIOD: Duration = Duration::from_secs(2);
/// A path in use is routed again this often, since a redirect or a path MTU comes unannounced.
const ROUTE_PERIODS: u32 = 15;
/// A path is forgotten when it has gone unused for this long.
const IDLE_PERIODS: u32 = 150;
const QUEUE: usize = 4096;
/// How much of each kind of work one round does, so that none holds up the others.
const ROUND: usize = 512;

/// The running thread. Dropping this ends it.
pub(crate) struct Follower {
    stop: Arc<AtomicBool>,
    waker: Waker,
    thread: Option<JoinHandle<()>>,
}

struct State {
    events: Netlink,
    table: Table,
    workers: Vec<Worker>,
    period: u32,
}

/// The follower's view of one cache.
struct Worker {
    channel: Arc<Channel>,
    paths: FxHashMap<Path, Followed>,
    /// The paths that have `pending` set, each once.
    pending: VecDeque<Path>,
}

struct Followed {
    route: Option<Route>,
    /// The period in which `route` was read, or `None` if it must be read again.
    routed: Option<u32>,
    used: u32,
    /// What the cache holds.
    told: Option<NextHop>,
    confirm: bool,
    pending: bool,
}

impl Follower {
    /// Starts to follow the ways out through `interfaces`, and makes a cache for each worker.
    pub(crate) fn start(interfaces: &[u32], workers: &[Waker]) -> io::Result<(Self, Vec<Cache>)> {
        let waker = Waker::new()?;
        let workers: Vec<_> = workers.iter().map(|worker| Worker::new(worker, &waker)).collect();
        let caches = workers.iter().map(|worker| Cache::new(worker.channel.clone())).collect();
        // Subscribing comes first, so that no change falls between a question and the news.
        let events = Netlink::subscribe()?;
        let sleeper = Sleeper::new(waker.clone(), [events.as_raw_fd()]);
        let state =
            State { events, table: Table::new(Netlink::open()?, interfaces), workers, period: 0 };
        let stop = Arc::new(AtomicBool::new(false));
        let stopped = stop.clone();
        let thread = thread::Builder::new().name("netlink".into());
        let thread = thread.spawn(move || state.run(sleeper, &stopped))?;
        Ok((Self { stop, waker, thread: Some(thread) }, caches))
    }
}

impl Drop for Follower {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::Relaxed);
        self.waker.wake();
        if let Some(thread) = self.thread.take() {
            // A panic has been reported where it happened.
            let _ = thread.join();
        }
    }
}

impl State {
    fn run(mut self, mut sleeper: Sleeper, stop: &AtomicBool) {
        // Capabilities belong to threads, so this one would keep those that the process gives up.
        let sets = [CapSet::Inheritable, CapSet::Permitted];
        if let Err(error) = sets.into_iter().try_for_each(|set| caps::clear(None, set)) {
            tracing::warn!("the netlink thread keeps its capabilities: {error}");
        }
        let mut period_ends = Instant::now() + PERIOD;
        while !stop.load(Ordering::Relaxed) {
            self.read_events();
            if Instant::now() >= period_ends {
                period_ends = Instant::now() + PERIOD;
                self.next_period();
            }
            let mut pause = period_ends.saturating_duration_since(Instant::now());
            for worker in &mut self.workers {
                worker.read_reports(&mut self.table, self.period);
                worker.answer(&mut self.table, self.period);
                pause = pause.min(worker.patience());
            }
            sleeper.sleep(Some(pause));
        }
    }

    fn read_events(&mut self) {
        let mut rerouted = false;
        let mut moved = FxHashSet::<Peer>::default();
        for event in iter::from_fn(|| self.events.event()).take(ROUND) {
            match event {
                Event::Neighbour(peer, state) => {
                    moved.extend(self.table.note(peer, state).then_some(peer))
                }
                Event::Routing => rerouted = true,
                Event::Overrun => {
                    self.table.keep_neighbours(&FxHashSet::default());
                    rerouted = true;
                }
            }
        }
        if rerouted {
            // This also waits for the kernel's routing lock, and so for the end of a change that
            // was announced before it was complete.
            self.table.read_links();
        } else if moved.is_empty() {
            return;
        }
        for Worker { paths, pending, .. } in &mut self.workers {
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
        let mut wanted = FxHashSet::default();
        for Worker { paths, pending, .. } in &mut self.workers {
            for (path, followed) in paths {
                if followed.is_idle(self.period) {
                    followed.review(*path, pending);
                }
                wanted.extend(followed.route.map(|route| route.next));
            }
        }
        self.table.keep_neighbours(&wanted);
    }
}

impl Worker {
    fn new(worker: &Waker, follower: &Waker) -> Self {
        let channel = Channel {
            reports: ArrayQueue::new(QUEUE),
            updates: ArrayQueue::new(QUEUE),
            period: AtomicU32::new(0),
            worker: worker.clone(),
            follower: follower.clone(),
        };
        Self { channel: Arc::new(channel), paths: FxHashMap::default(), pending: VecDeque::new() }
    }

    fn read_reports(&mut self, table: &mut Table, period: u32) {
        for (path, report) in iter::from_fn(|| self.channel.reports.pop()).take(QUEUE) {
            let followed = self.paths.entry(path).or_insert(Followed {
                route: None,
                routed: None,
                used: period,
                told: None,
                confirm: false,
                pending: false,
            });
            followed.used = period;
            if report == Report::Missing {
                followed.told = None;
            }
            followed.routed = followed.routed.filter(|&at| period.wrapping_sub(at) < ROUTE_PERIODS);
            followed.confirm |=
                followed.route.is_some_and(|route| table.take_confirmation(route.next, period));
            if followed.told.is_none() || followed.routed.is_none() || followed.confirm {
                followed.review(path, &mut self.pending);
            }
        }
    }

    /// Works out the pending paths, as far as the queue to the worker has room.
    fn answer(&mut self, table: &mut Table, period: u32) {
        let room = QUEUE - self.channel.updates.len();
        for path in self.pending.drain(..self.pending.len().min(room).min(ROUND)) {
            let Entry::Occupied(mut entry) = self.paths.entry(path) else { continue };
            let update = if entry.get().is_idle(period) {
                entry.remove();
                Some(Update::Forget)
            } else {
                entry.get_mut().settle(path, table, period)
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

    /// How long the follower may sleep for all this worker cares.
    fn patience(&self) -> Duration {
        match (self.pending.is_empty(), self.channel.updates.is_full()) {
            (true, _) => Duration::MAX,
            (false, true) => Duration::from_millis(5),
            (false, false) => Duration::ZERO,
        }
    }
}

impl Followed {
    fn review(&mut self, path: Path, pending: &mut VecDeque<Path>) {
        if !mem::replace(&mut self.pending, true) {
            pending.push_back(path);
        }
    }

    fn is_idle(&self, period: u32) -> bool {
        period.wrapping_sub(self.used) > IDLE_PERIODS
    }

    /// What the cache must be told, if anything.
    fn settle(&mut self, path: Path, table: &mut Table, period: u32) -> Option<Update> {
        self.pending = false;
        if self.routed.is_none() {
            (self.route, self.routed) = (table.route(path), Some(period));
        }
        let hop = self.route.map_or(NextHop::Kernel, |route| table.next_hop(route));
        let confirm = mem::take(&mut self.confirm);
        (self.told.replace(hop) != Some(hop) || confirm).then_some(Update::Set { hop, confirm })
    }
}
