//! The workers, as the control plane sees them.

mod affinity;
mod events;
mod hand_over;
mod worker;

use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Instant;

use anyhow::{Context, anyhow};
use crossbeam::channel::{self, Receiver, Sender};
use mbms_engine::Command;
use mbms_io::{BackendKind, Network, Port, Waker};
use tracing::{error, info};

pub(crate) use affinity::usable_cores;
pub(crate) use events::Events;
pub(crate) use hand_over::MAX_WORKERS;
pub(crate) use worker::Totals;

use self::hand_over::{Directory, HandOver, Inbox};
use self::worker::{Job, Worker};
use crate::catalog::Changes;

/// A worker takes one job of this many steps between batches of voice.
const STEPS_PER_JOB: usize = 64;
const QUEUED_JOBS: usize = 64;

/// The `[data_plane]` settings that hold until the process ends.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Settings {
    pub(crate) backend: Option<BackendKind>,
    pub(crate) interfaces: Vec<String>,
    pub(crate) cores: Vec<usize>,
    pub(crate) busy_poll: bool,
}

pub(crate) struct DataPlane {
    workers: Vec<WorkerHandle>,
    threads: Vec<JoinHandle<Totals>>,
    directory: Directory,
    network: Network,
}

impl DataPlane {
    /// Starts the workers, and keeps this thread and its later ones off their cores.
    pub(crate) fn start(settings: &Settings) -> anyhow::Result<(Self, Events)> {
        affinity::avoid(&settings.cores);
        let (network, backends) = Network::start(&mbms_io::Settings {
            backend: settings.backend,
            interfaces: settings.interfaces.clone(),
            workers: settings.cores.len(),
            busy_poll: settings.busy_poll,
        })?;
        info!("{}", network.describe());

        let inboxes: Arc<[Inbox]> =
            backends.iter().map(|backend| Inbox::new(backend.waker())).collect();
        let mut events = Events::new().context("cannot make an event queue")?;
        let epoch = Instant::now();
        let (mut workers, mut threads) = (Vec::new(), Vec::new());
        for (index, (backend, &core)) in backends.into_iter().zip(&settings.cores).enumerate() {
            let (jobs, job_queue) = channel::bounded(QUEUED_JOBS);
            let handle = WorkerHandle { jobs, waker: backend.waker() };
            let hand_over = HandOver::new(index, Arc::clone(&inboxes));
            let worker = Worker::new(backend, hand_over, events.outbox(), epoch);
            let thread = thread::Builder::new().name(format!("worker-{index}"));
            threads.push(
                thread.spawn(move || worker.run(&job_queue)).context("cannot start a worker")?,
            );
            if handle.call(move |_| affinity::pin(core)).recv() != Ok(true) {
                return Err(anyhow!(
                    "cannot pin a worker to core {core}; change `data_plane.cores`"
                ));
            }
            workers.push(handle);
        }
        Ok((Self { workers, threads, directory: Directory::default(), network }, events))
    }

    pub(crate) fn backend(&self) -> BackendKind {
        self.network.kind()
    }

    /// Makes the changes, and returns when the workers have them.
    pub(crate) fn apply(&mut self, changes: &Changes) -> anyhow::Result<()> {
        let mut steps: Vec<Vec<Step>> = self.workers.iter().map(|_| Vec::new()).collect();
        let gained = changes.ports_gained();
        for &((worker, local), group) in &gained {
            let port = self.network.open(local);
            let port = port.with_context(|| format!("group {} cannot receive", group.spec.name))?;
            steps[worker].push(Step::Attach(port));
        }
        for (worker, command) in changes.commands() {
            steps[worker].push(Step::Command(command));
        }
        let lost = changes.ports_lost();
        for &((worker, local), _) in &lost {
            steps[worker].push(Step::Detach(local));
            self.network.close(local);
        }
        if self.workers.len() > 1 {
            let lost = lost.iter().map(|&((_, local), _)| (local, None));
            let gained = gained.iter().map(|&((worker, local), _)| (local, Some(worker)));
            if self.directory.update(lost.chain(gained)) {
                steps
                    .iter_mut()
                    .for_each(|steps| steps.insert(0, Step::Directory(self.directory.clone())));
            }
        }
        self.run_steps(steps);
        Ok(())
    }

    /// Ends every conversation, waits for the Unmaps, and adds up the workers' counters.
    pub(crate) fn stop(self) -> Totals {
        for worker in self.workers {
            worker.call(Worker::stop);
        }
        let totals = self.threads.into_iter().filter_map(|thread| thread.join().ok());
        totals.fold(Totals::default(), Totals::plus)
    }

    fn run_steps(&self, steps: Vec<Vec<Step>>) {
        let mut outcomes = Vec::new();
        for (worker, steps) in self.workers.iter().zip(steps) {
            let mut steps = steps.into_iter().peekable();
            while steps.peek().is_some() {
                let job: Vec<Step> = steps.by_ref().take(STEPS_PER_JOB).collect();
                outcomes.push(worker.call(|worker| {
                    job.into_iter().filter_map(|step| worker.step(step).err()).collect::<Vec<_>>()
                }));
            }
        }
        for refusal in outcomes.iter().flat_map(Receiver::recv).flatten() {
            error!("a worker refused a change that had been validated: {refusal}");
        }
    }
}

/// One part of a change.
enum Step {
    Directory(Directory),
    Attach(Port),
    Command(Command),
    Detach(std::net::SocketAddr),
}

struct WorkerHandle {
    jobs: Sender<Job>,
    waker: Waker,
}

impl WorkerHandle {
    /// Has the worker run `job` between two batches. The answer never comes if it has stopped.
    fn call<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Worker) -> T + Send + 'static,
    ) -> Receiver<T> {
        let (answer, outcome) = channel::bounded(1);
        // Either end being gone means that nobody waits for the other.
        let _ = self.jobs.send(Box::new(move |worker| drop(answer.send(job(worker)))));
        self.waker.wake();
        outcome
    }
}
