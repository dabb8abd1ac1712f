//! Asks running workers to do something, without a turn in the line for the store.

use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex, PoisonError, RwLock};
use std::time::Instant;

use crossbeam::channel::{self, Receiver, Sender};
use mbms_io::Waker;
use mbms_wire::{Datagram, Ssrc};
use rustc_hash::FxHashMap;
use tokio::sync::{Semaphore, oneshot};

use super::pool_mode::{PoolMode, RelayQueue};
use super::redirect::{QUEUED_PACKETS, RedirectedPacket};
use super::signals::WorkerSignals;
use super::worker::{JobQueues, PacketWorker, WorkerJob};
use crate::host::lock;

const QUEUED_JOBS: usize = 1024;
/// The rest of a pool's jobs wait outside the worker's queue, and so hold up no other pool.
const JOBS_PER_POOL: usize = 16;

/// The workers, and which of them serves each pool.
#[derive(Clone)]
pub(crate) struct WorkerHandles {
    /// The sender of the gateway's own messages.
    pub(crate) ssrc: Ssrc,
    pub(super) handles: Arc<[WorkerHandle]>,
    pools: Arc<RwLock<FxHashMap<String, PoolAssignment>>>,
    /// The address of each pool that is loaded here, and served at another node.
    passive: Arc<Mutex<FxHashMap<String, IpAddr>>>,
    relay: Option<Arc<RelayQueue>>,
    epoch: Instant,
}

#[derive(Clone)]
struct PoolAssignment {
    worker: usize,
    room: Arc<Semaphore>,
}

/// The worker has too many jobs, or has stopped.
#[derive(Clone, Copy, Debug)]
pub(crate) struct WorkerUnavailable;

impl WorkerHandles {
    pub(super) fn new(
        ssrc: Ssrc,
        handles: Vec<WorkerHandle>,
        relay: Option<Arc<RelayQueue>>,
        epoch: Instant,
    ) -> Self {
        let (pools, passive) = Default::default();
        Self { ssrc, handles: handles.into(), pools, passive, relay, epoch }
    }

    pub(crate) fn count(&self) -> usize {
        self.handles.len()
    }

    pub(crate) fn serving(&self, pool: &str) -> Option<usize> {
        self.pools.read().unwrap_or_else(PoisonError::into_inner).get(pool).map(|it| it.worker)
    }

    /// Has a worker run `job` between two batches of voice.
    pub(crate) async fn ask<T: Send + 'static>(
        &self,
        worker: usize,
        job: impl FnOnce(&mut PacketWorker) -> T + Send + 'static,
    ) -> Result<T, WorkerUnavailable> {
        let (answer, outcome) = oneshot::channel();
        let handle = self.handles.get(worker).ok_or(WorkerUnavailable)?;
        let job: WorkerJob = Box::new(move |worker| drop(answer.send(job(worker))));
        handle.jobs.try_send(job).map_err(|_| WorkerUnavailable)?;
        handle.waker.wake();
        outcome.await.map_err(|_| WorkerUnavailable)
    }

    /// Like [`ask`](Self::ask), of a pool's worker and in that pool's turn. `None` if there is no
    /// such pool.
    pub(crate) async fn ask_about<T: Send + 'static>(
        &self,
        pool: &str,
        job: impl FnOnce(&mut PacketWorker) -> T + Send + 'static,
    ) -> Result<Option<T>, WorkerUnavailable> {
        let found = self.pools.read().unwrap_or_else(PoisonError::into_inner).get(pool).cloned();
        let Some(PoolAssignment { worker, room }) = found else { return Ok(None) };
        // The permit travels with the job, so that a caller who gives up frees no room early.
        let permit = room.acquire_owned().await;
        Ok(Some(self.ask(worker, |worker| (job(worker), permit)).await?.0))
    }

    /// Like [`ask`](Self::ask), for a thread that waits or polls for the answer itself.
    pub(crate) fn try_call<T: Send + 'static>(
        &self,
        worker: usize,
        job: impl FnOnce(&mut PacketWorker) -> T + Send + 'static,
    ) -> Result<Receiver<T>, WorkerUnavailable> {
        let (answer, outcome) = channel::bounded(1);
        let handle = self.handles.get(worker).ok_or(WorkerUnavailable)?;
        let job: WorkerJob = Box::new(move |worker| drop(answer.send(job(worker))));
        handle.jobs.try_send(job).map_err(|_| WorkerUnavailable)?;
        handle.waker.wake();
        Ok(outcome)
    }

    /// Whether a worker has call state to be saved, since this was last asked.
    pub(crate) fn take_unsaved_calls(&self, worker: usize) -> bool {
        self.handles[worker].signals.has_unsaved_calls.swap(false, Ordering::Relaxed)
    }

    /// In a cluster: a count that rises while a worker runs.
    pub(crate) fn turns(&self, worker: usize) -> u64 {
        self.handles[worker].signals.turns.load(Ordering::Relaxed)
    }

    pub(crate) fn wake(&self, worker: usize) {
        self.handles[worker].waker.wake();
    }

    /// Says until when no standby can take a pool from a worker; `None` is for ever.
    pub(crate) fn set_unchallenged(&self, worker: usize, until: Option<Instant>) {
        let until =
            until.map_or(u64::MAX, |it| it.saturating_duration_since(self.epoch).as_nanos() as u64);
        self.handles[worker].signals.unchallenged_until.store(until, Ordering::Release);
    }

    /// It holds before the worker next takes in a packet. This never waits.
    pub(crate) fn set_pool_mode(&self, pool: &str, address: IpAddr, mode: PoolMode) {
        let mut passive = lock(&self.passive);
        match mode {
            PoolMode::Serving => passive.remove(pool),
            _ => passive.insert(pool.into(), address),
        };
        // All are told, since an empty pool can change its worker.
        for handle in self.handles.iter() {
            let pool = pool.to_owned();
            handle.urge(Box::new(move |worker| worker.set_pool_mode(&pool, address, mode)));
        }
    }

    /// The address of each pool that is loaded here, and served at another node.
    pub(crate) fn passive_pools(&self) -> FxHashMap<String, IpAddr> {
        lock(&self.passive).clone()
    }

    pub(crate) fn passive_address(&self, pool: &str) -> Option<IpAddr> {
        lock(&self.passive).get(pool).copied()
    }

    /// The next packet that has come for a pool that another node has just taken.
    pub(crate) fn next_to_relay(&self) -> Option<RedirectedPacket> {
        self.relay.as_ref()?.pop()
    }

    /// Gives a pool's worker a packet from the pool's last owner.
    pub(crate) fn receive_relayed(
        &self,
        pool: &str,
        from: SocketAddr,
        to: SocketAddr,
        payload: Vec<u8>,
    ) {
        let handle = self.serving(pool).and_then(|worker| self.handles.get(worker));
        // Only a worker that is frozen has so many waiting, and it could count nothing.
        if let Some(handle) = handle.filter(|handle| handle.urgent.len() < 2 * QUEUED_PACKETS) {
            handle.urge(Box::new(move |it| {
                it.receive_relayed(Datagram { from, to, payload: &payload })
            }));
        }
    }

    pub(super) fn assign(&self, pool: &str, worker: Option<usize>) {
        let mut pools = self.pools.write().unwrap_or_else(PoisonError::into_inner);
        match worker {
            Some(worker) => {
                let new = || PoolAssignment { worker, room: Semaphore::new(JOBS_PER_POOL).into() };
                pools.entry(pool.into()).or_insert_with(new).worker = worker;
            }
            None => _ = pools.remove(pool),
        }
    }
}

pub(super) struct WorkerHandle {
    jobs: Sender<WorkerJob>,
    urgent: Sender<WorkerJob>,
    waker: Waker,
    pub(super) signals: Arc<WorkerSignals>,
}

impl WorkerHandle {
    pub(super) fn new(waker: Waker) -> (Self, JobQueues) {
        let ((jobs, ordinary), (urgent, urgent_queue)) =
            (channel::bounded(QUEUED_JOBS), channel::unbounded());
        (
            Self { jobs, urgent, waker, signals: Arc::default() },
            JobQueues { urgent: urgent_queue, ordinary },
        )
    }

    fn urge(&self, job: WorkerJob) {
        // It fails only when the worker has stopped.
        drop(self.urgent.send(job));
        self.waker.wake();
    }

    /// Like [`WorkerHandles::ask`] for a thread that may block. The answer never comes if the
    /// worker has stopped.
    pub(super) fn call<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut PacketWorker) -> T + Send + 'static,
    ) -> Receiver<T> {
        let (answer, outcome) = channel::bounded(1);
        // Either end being gone means that nobody waits for the other.
        let _ = self.jobs.send(Box::new(move |worker| drop(answer.send(job(worker)))));
        self.waker.wake();
        outcome
    }
}
