//! Asks running workers to do something, without a turn in the line for the store.

use std::sync::atomic::AtomicBool;
use std::sync::{Arc, PoisonError, RwLock};

use crossbeam::channel::{self, Receiver, Sender};
use mbms_io::Waker;
use mbms_wire::Ssrc;
use rustc_hash::FxHashMap;
use tokio::sync::{Semaphore, oneshot};

use super::worker::{PacketWorker, WorkerJob};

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
    pub(super) fn new(ssrc: Ssrc, handles: Vec<WorkerHandle>) -> Self {
        Self { ssrc, handles: handles.into(), pools: Arc::default() }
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
    waker: Waker,
    /// The worker sets it, so that it need not be woken to be asked.
    pub(super) has_failing_sends: Arc<AtomicBool>,
}

impl WorkerHandle {
    pub(super) fn new(waker: Waker) -> (Self, Receiver<WorkerJob>) {
        let (jobs, queue) = channel::bounded(QUEUED_JOBS);
        (Self { jobs, waker, has_failing_sends: Arc::default() }, queue)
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
