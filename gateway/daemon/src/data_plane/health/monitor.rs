//! The thread that finds out whether packets can leave and arrive.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use crossbeam::channel::{Receiver, RecvTimeoutError};
use mbms_engine::Name;
use mbms_io::{ReachabilityChecker, SendDestination, SendFailure};
use rustc_hash::FxHashMap;
use tracing::{error, info};

use super::skipped::SkippedLog;
use super::verdict::BearerHealth;
use super::{DataPlaneHealth, ReceiveStatus, WatchListUpdate};
use crate::catalog::{BearerRecord, InterfaceIndexes, fields};
use crate::data_plane::events::EventSender;
use crate::data_plane::{PacketWorker, WorkerEvent, WorkerHandles};
use crate::host::UNLIMITED;

const LOOK_EVERY: Duration = Duration::from_millis(100);
/// A worker blocks or frees this many bearers between two batches of voice.
const BEARERS_PER_JOB: usize = 16;

pub(super) struct HealthMonitor {
    health: DataPlaneHealth,
    /// `None` if the host forbids netlink.
    ways: Option<ReachabilityChecker>,
    workers: WorkerHandles,
    events: EventSender,
    bearers: FxHashMap<Name, (Arc<BearerRecord>, BearerHealth)>,
    addresses: BTreeSet<IpAddr>,
    /// Whether the bearers must be judged although the kernel has no news.
    is_unsettled: bool,
    /// Whether each of these is blocked, for a worker that is yet to be told.
    untold: Vec<(usize, Name, bool)>,
    skipped: SkippedLog,
}

impl HealthMonitor {
    pub(super) fn new(
        health: DataPlaneHealth,
        ways: Option<ReachabilityChecker>,
        workers: WorkerHandles,
        events: EventSender,
    ) -> Self {
        let (bearers, addresses, is_unsettled, untold, skipped) = Default::default();
        Self { health, ways, workers, events, bearers, addresses, is_unsettled, untold, skipped }
    }

    pub(super) fn run(mut self, updates: &Receiver<WatchListUpdate>) {
        let mut next_look = Instant::now();
        loop {
            let mut waiter = None;
            match updates.recv_deadline(next_look) {
                Ok(WatchListUpdate::Bearer(name, record)) => self.follow_bearer(name, record),
                Ok(WatchListUpdate::Address(address, true)) => drop(self.addresses.insert(address)),
                Ok(WatchListUpdate::Address(address, false)) => {
                    self.addresses.remove(&address);
                }
                Ok(WatchListUpdate::Settle(answer)) => waiter = Some(answer),
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return,
            }
            if waiter.is_some() || next_look <= Instant::now() {
                self.look();
                next_look = Instant::now() + LOOK_EVERY;
            }
        }
    }

    fn follow_bearer(&mut self, name: Name, record: Option<Arc<BearerRecord>>) {
        let old = self.bearers.remove(&name);
        let same_way = |new: &BearerRecord, old: &BearerRecord| {
            (new.worker, new.spec.egress.flow) == (old.worker, old.spec.egress.flow)
        };
        let verdict = match old {
            Some((old, verdict)) if record.as_ref().is_some_and(|new| same_way(new, &old)) => {
                verdict
            }
            // One with another way out stays down, if it was, until that way has been looked at.
            Some((old, verdict)) if record.as_ref().is_some_and(|new| new.worker == old.worker) => {
                verdict.for_another_way(Instant::now())
            }
            Some((old, _)) => {
                let was_blocked = self.health.blocked().remove(&name).is_some();
                self.untold.extend(was_blocked.then(|| (old.worker, name.clone(), false)));
                BearerHealth::default()
            }
            None => BearerHealth::default(),
        };
        self.bearers.extend(record.map(|record| (name, (record, verdict))));
        self.is_unsettled = true;
    }

    fn look(&mut self) {
        let has_news = self.ways.as_mut().is_some_and(ReachabilityChecker::refresh);
        let failures = self.send_failures();
        if has_news || self.is_unsettled || !failures.is_empty() {
            self.judge_bearers(&failures);
        }
        self.tell_workers();
        self.judge_reception();
        self.skipped.follow(&self.health.unreachable);
    }

    /// Only a worker that has any is asked, so that an idle one sleeps.
    fn send_failures(&self) -> FxHashMap<(usize, SendDestination), SendFailure> {
        let workers = self.workers.handles.iter().enumerate();
        let failing =
            workers.filter(|(_, handle)| handle.signals.has_failing_sends.load(Ordering::Relaxed));
        let answers = failing.flat_map(|(worker, handle)| {
            let failures = handle.call(PacketWorker::failing_sends).recv().unwrap_or_default();
            failures.into_iter().map(move |(to, failure)| ((worker, to), failure))
        });
        answers.collect()
    }

    fn judge_bearers(&mut self, failures: &FxHashMap<(usize, SendDestination), SendFailure>) {
        let (now, mut indexes) = (Instant::now(), InterfaceIndexes::default());
        self.is_unsettled = false;
        let (mut has_outdated_interface, passive) = (false, self.workers.passive_pools());
        for (name, (record, verdict)) in &mut self.bearers {
            has_outdated_interface |= indexes.outdates(record);
            let flow = &mut { record.spec.egress.flow };
            // A standby does not have the pool's address yet.
            if passive.get(name.pool()) == Some(&flow.from.ip()) {
                flow.from.set_ip(fields::unspecified(flow.from.ip()));
            }
            // Without a TMGI it has nowhere to send, and is down for that.
            let has_far_end = record.spec.tmgi.is_some();
            let obstacle = match record.host_problem() {
                _ if !has_far_end => None,
                Some(violation) => Some(violation.problem),
                None => {
                    self.ways.as_mut().and_then(|ways| ways.outward(flow)).map(|o| o.to_string())
                }
            };
            let failure =
                SendDestination::of(flow).and_then(|to| failures.get(&(record.worker, to)));
            let failure = failure.filter(|_| has_far_end).map(|f| (f.reason, f.first..f.last));
            let cause = verdict.judge(now, obstacle, failure);
            self.is_unsettled |= verdict.is_in_doubt();

            let mut blocked = self.health.blocked();
            let was_blocked = match &cause {
                Some(cause) => blocked.insert(name.clone(), cause.as_str().into()),
                None => blocked.remove(name),
            };
            if was_blocked.is_some() != cause.is_some() {
                self.untold.push((record.worker, name.clone(), cause.is_some()));
            }
        }
        if has_outdated_interface {
            self.is_unsettled = true;
            self.events.push(WorkerEvent::InterfaceChanged);
            self.events.announce();
        }
    }

    fn tell_workers(&mut self) {
        self.untold.sort_by_key(|(worker, ..)| *worker);
        let shares = self.untold.chunk_by(|a, b| a.0 == b.0);
        for job in shares.flat_map(|share| share.chunks(BEARERS_PER_JOB)).map(<[_]>::to_vec) {
            let done = self.workers.handles[job[0].0].call(move |worker| {
                job.iter().for_each(|(_, bearer, blocked)| worker.block_bearer(bearer, *blocked));
            });
            // One job at a time, so that calls find room. A worker that has stopped needs none.
            let _ = done.recv();
        }
        self.untold.clear();
    }

    fn judge_reception(&mut self) {
        let mut faults = self.health.links.report().faults;
        let mut served = self.addresses.clone();
        self.workers.passive_pools().values().for_each(|address| _ = served.remove(address));
        faults.extend(served.iter().filter_map(|&address| self.health.port_problem(address)));
        if let Some(ways) = &mut self.ways {
            let obstacles = served.iter().filter_map(|&address| ways.inward(address));
            for fault in obstacles.map(|obstacle| obstacle.to_string()) {
                faults.extend((!faults.contains(&fault)).then_some(fault));
            }
        }
        let problem = (!faults.is_empty()).then(|| faults.join(". Also, "));
        let new = ReceiveStatus { backend: self.health.links.describe(), problem };
        self.health.reception.send_if_modified(|known| {
            match &new.problem {
                problem if *problem == known.problem => {}
                Some(problem) => error!(target: UNLIMITED, "not ready: {problem}"),
                None => info!(target: UNLIMITED, "receiving on every interface and address"),
            }
            std::mem::replace(known, new) != *known
        });
    }
}
