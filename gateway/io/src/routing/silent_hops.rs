//! Finds the next hops that do not answer, and asks them again until they do.
//!
//! The kernel keeps the packets for such a neighbour, and charges them to the socket that all of a
//! group's listeners share. So the workers skip it.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use rustc_hash::{FxHashMap, FxHashSet};

use super::netlink::NeighbourKey;
use super::obstacles::probe;
use super::table::RouteTable;

/// A neighbour that answers within this loses nothing, since the kernel keeps its packets.
const GRACE: Duration = Duration::from_millis(250);
/// The grace while many neighbours are unresolved, whose packets would otherwise fill a socket.
const CROWD: usize = 64;
const GRACE_IN_A_CROWD: Duration = Duration::from_millis(20);
/// After a probe the kernel asks each second, three times.
const PROBE_EVERY: Duration = Duration::from_secs(2);
const MOST_PROBES_A_SECOND: u32 = 1024;
const DEFAULT_TABLE_SIZE: u32 = 1024;
const TICK: Duration = Duration::from_millis(50);

/// The addresses to which no unicast is sent, because their next hop does not answer ARP or
/// neighbour discovery. Any thread may look.
#[derive(Clone, Debug, Default)]
pub struct UnreachableAddresses(Arc<Mutex<FxHashMap<IpAddr, usize>>>);

/// The follower's knowledge of unresolved next hops.
pub(super) struct SilentNextHops {
    pub(super) shown: UnreachableAddresses,
    /// Those that are to be judged, with the time at which each was first found unresolved.
    doubts: VecDeque<(NeighbourKey, Instant)>,
    doubted: FxHashSet<NeighbourKey>,
    silent: FxHashMap<NeighbourKey, ProbeStatus>,
    /// Each of `silent` once, with the time of its next probe.
    probes: VecDeque<(NeighbourKey, Instant)>,
    /// The same for routers, in a queue of their own so that listeners do not delay them.
    router_probes: VecDeque<(NeighbourKey, Instant)>,
    routers: FxHashSet<NeighbourKey>,
    probes_per_tick: usize,
    next_tick: Instant,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum ProbeStatus {
    Works,
    /// The host refuses the probe, so only the worker's own packets can make the kernel ask.
    Refused,
    /// It has answered, or is no longer used.
    Over,
}

impl UnreachableAddresses {
    /// Whether unicast to this address is being skipped.
    pub fn contains(&self, address: IpAddr) -> bool {
        self.paths().contains_key(&address)
    }

    /// How many there are.
    pub fn count(&self) -> usize {
        self.paths().len()
    }

    /// One of them.
    pub fn example(&self) -> Option<IpAddr> {
        self.paths().keys().next().copied()
    }

    /// Notes that one path to `address` has begun or ceased to be skipped.
    pub(super) fn note(&self, address: IpAddr, is_skipped: bool) {
        let mut paths = self.paths();
        let count = paths.entry(address).or_default();
        *count = if is_skipped { *count + 1 } else { count.saturating_sub(1) };
        if *count == 0 {
            paths.remove(&address);
        }
    }

    fn paths(&self) -> MutexGuard<'_, FxHashMap<IpAddr, usize>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl SilentNextHops {
    pub(super) fn new(shown: UnreachableAddresses, table: &mut RouteTable) -> Self {
        // A probe holds an entry for 3 s, so this leaves most of the table to those that answer.
        let rate =
            (table.most_neighbours().unwrap_or(DEFAULT_TABLE_SIZE) / 8).min(MOST_PROBES_A_SECOND);
        let probes_per_tick = (TICK * rate).as_secs().max(1) as usize;
        let (doubts, doubted, silent, probes, router_probes, routers) = Default::default();
        Self {
            shown,
            doubts,
            doubted,
            silent,
            probes,
            router_probes,
            routers,
            probes_per_tick,
            next_tick: Instant::now(),
        }
    }

    /// Whether to skip `peer`. One that is unresolved but not yet known as silent is judged soon.
    pub(super) fn check(
        &mut self,
        peer: NeighbourKey,
        is_router: bool,
        table: &mut RouteTable,
    ) -> bool {
        if !table.is_unresolved(peer) {
            self.forget(peer);
            return false;
        }
        self.routers.extend(is_router.then_some(peer));
        let is_silent = self.silent.get(&peer).is_some_and(|&probing| probing != ProbeStatus::Over);
        if !is_silent && self.doubted.insert(peer) {
            self.doubts.push_back((peer, Instant::now()));
        }
        is_silent
    }

    pub(super) fn needs_a_packet(&self, peer: NeighbourKey) -> bool {
        self.silent.get(&peer) == Some(&ProbeStatus::Refused)
    }

    pub(super) fn forget(&mut self, peer: NeighbourKey) {
        self.silent.entry(peer).and_modify(|probing| *probing = ProbeStatus::Over);
    }

    pub(super) fn keep(&mut self, wanted: &FxHashSet<NeighbourKey>) {
        self.routers.retain(|router| wanted.contains(router));
        let unwanted = self.silent.iter_mut().filter(|(peer, _)| !wanted.contains(peer));
        unwanted.for_each(|(_, probing)| *probing = ProbeStatus::Over);
    }

    /// Checks up to `most` unresolved neighbours whose grace is over, and returns those that have changed.
    pub(super) fn judge(&mut self, table: &mut RouteTable, most: usize) -> FxHashSet<NeighbourKey> {
        let (now, grace, mut news) = (Instant::now(), self.grace(), FxHashSet::default());
        for _ in 0..most {
            let Some(&(peer, _)) = self.doubts.front().filter(|(_, since)| *since + grace <= now)
            else {
                break;
            };
            self.doubts.pop_front();
            self.doubted.remove(&peer);
            if !table.is_unresolved(peer) {
                continue;
            }
            // Trust only the kernel's neighbour entry: if there is none, the packets may be going another way.
            let neighbour = table.reread_neighbour(peer);
            if neighbour.unanswered && self.silent.insert(peer, ProbeStatus::Works).is_none() {
                let is_router = self.routers.contains(&peer);
                let probes = if is_router { &mut self.router_probes } else { &mut self.probes };
                probes.push_back((peer, now + PROBE_EVERY));
            }
            news.extend((neighbour.unanswered || neighbour.mac.is_some()).then_some(peer));
        }
        news
    }

    /// Has the kernel resolve again the silent neighbours that are due. An answer comes as a notification.
    pub(super) fn probe(&mut self) {
        let now = Instant::now();
        if now < self.next_tick {
            return;
        }
        self.next_tick = now + TICK;
        for probes in [&mut self.router_probes, &mut self.probes] {
            for _ in 0..self.probes_per_tick {
                let Some(&(peer, _)) = probes.front().filter(|(_, due)| *due <= now) else { break };
                probes.pop_front();
                if self.silent.remove(&peer).is_some_and(|probing| probing != ProbeStatus::Over) {
                    let status = probe(peer).map_or(ProbeStatus::Refused, |()| ProbeStatus::Works);
                    self.silent.insert(peer, status);
                    probes.push_back((peer, now + PROBE_EVERY));
                }
            }
        }
    }

    /// How long there is nothing to judge or probe.
    pub(super) fn idle_time(&self) -> Duration {
        let judgement = self.doubts.front().map(|(_, since)| *since + self.grace());
        let first = self.probes.front().into_iter().chain(self.router_probes.front());
        let probe = first.map(|(_, due)| self.next_tick.max(*due));
        let next = judgement.into_iter().chain(probe).min();
        next.map_or(Duration::MAX, |next| next.saturating_duration_since(Instant::now()))
    }

    fn grace(&self) -> Duration {
        if self.doubts.len() > CROWD { GRACE_IN_A_CROWD } else { GRACE }
    }
}
