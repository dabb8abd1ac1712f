//! The workers, as the control plane sees them.

mod capture;
mod directory;
mod events;
mod gathering;
mod health;
mod lease_status;
mod pipeline;
mod pool_mode;
mod ports;
mod redirect;
mod retrying_ports;
mod signals;
mod totals;
mod wall_clock;
mod worker;
mod workers;

use std::collections::VecDeque;
use std::net::{IpAddr, SocketAddr};
use std::ops::Range;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow};
use mbms_engine::{Command, CommandError, Engine, Name};
use mbms_io::{Network, Port};
use mbms_wire::Ssrc;
use rustc_hash::FxHashMap;
use tracing::error;

pub(crate) use capture::CaptureBuffer;
pub(crate) use events::{EventReceiver, WorkerEvent};
pub(crate) use health::{DataPlaneHealth, ReceiveStatus};
pub(crate) use lease_status::LeaseStatus;
pub(crate) use pool_mode::PoolMode;
pub(crate) use retrying_ports::RetryingPorts;
pub(crate) use totals::{ClassTotals, WorkerTotals};
pub(crate) use worker::PacketWorker;
pub(crate) use workers::{WorkerHandles, WorkerUnavailable};

use self::directory::{DirectoryEditor, PortDirectory};
use self::gathering::WakeupCoalescer;
use self::health::HealthWatchList;
use self::pool_mode::{PassivePools, RelayQueue};
use self::redirect::{PacketRedirector, QUEUED_PACKETS, RedirectQueue};
use self::workers::WorkerHandle;
use crate::catalog::{CatalogChanges, EngineCommand};
use crate::host::{affinity, privileges};
use crate::settings::DataPlaneSettings;

/// A worker takes one job of this many steps between batches of voice.
const STEPS_PER_JOB: usize = 64;
/// A large change has no more jobs than this waiting, so that calls need not queue behind it.
const JOBS_IN_FLIGHT: usize = 8;

/// A handset's word that it has joined its group's subchannel on some bearers, or has left it. It is
/// call state, and no part of the listener's resource.
pub(crate) struct SessionReport {
    pub(crate) worker: usize,
    pub(crate) group: Name,
    pub(crate) user: Arc<str>,
    pub(crate) bearers: Vec<Name>,
    pub(crate) has_joined: bool,
}

pub(crate) struct DataPlane {
    workers: WorkerHandles,
    threads: Vec<JoinHandle<WorkerTotals>>,
    directory: DirectoryEditor,
    network: Network,
    health: DataPlaneHealth,
    watched: HealthWatchList,
    /// Until the first change is applied, an address that the host lacks is waited for.
    is_starting: bool,
    /// How many ports are open at each address.
    addresses: FxHashMap<IpAddr, usize>,
    /// The worker of each open port.
    open: FxHashMap<SocketAddr, u8>,
    /// Those that no applied change has yet given to their worker; `None` if it is missing.
    unattached: FxHashMap<SocketAddr, Option<Port>>,
}

impl DataPlane {
    /// Starts the workers, and keeps this thread and its later ones off their cores. A node of a
    /// cluster has a lease.
    pub(crate) fn start(
        settings: &DataPlaneSettings,
        lease_status: Option<&Arc<LeaseStatus>>,
    ) -> anyhow::Result<(Self, EventReceiver)> {
        affinity::avoid(&settings.cores);
        let (network, backends) = Network::start_awaiting(&mbms_io::Settings {
            backend: settings.backend,
            interfaces: settings.interfaces.clone(),
            workers: settings.cores.len(),
            busy_poll: settings.busy_poll,
        })?;
        // Here, so that every later thread is born without them.
        privileges::shed(lease_status.is_some())?;

        let inboxes: Arc<[RedirectQueue]> =
            backends.iter().map(|backend| RedirectQueue::new(backend.waker())).collect();
        let mut events = EventReceiver::new().context("cannot make an event queue")?;
        let (epoch, ssrc) = (Instant::now(), Ssrc(fastrand::u32(..)));
        let relay = lease_status.map(|_| Arc::new(RelayQueue::new(QUEUED_PACKETS)));
        let (mut workers, mut threads) = (Vec::new(), Vec::new());
        for (index, (backend, &core)) in backends.into_iter().zip(&settings.cores).enumerate() {
            let (handle, job_queue) = WorkerHandle::new(backend.waker());
            let redirector = PacketRedirector::new(
                index,
                Arc::clone(&inboxes),
                PassivePools::new(relay.clone()),
            );
            let mut engine = Engine::new(ssrc);
            engine.use_huge_pages(mbms_io::ask_for_huge_pages);
            let gathering = WakeupCoalescer::new(if settings.busy_poll {
                Duration::ZERO
            } else {
                settings.gather
            });
            let worker = PacketWorker::new(
                engine,
                backend,
                redirector,
                events.sender(),
                epoch,
                lease_status.cloned(),
                Arc::clone(&handle.signals),
            );
            let thread = thread::Builder::new().name(format!("worker-{index}"));
            threads.push(
                thread
                    .spawn(move || worker.run(&job_queue, gathering))
                    .context("cannot start a worker")?,
            );
            if handle.call(move |_| affinity::pin(core)).recv() != Ok(true) {
                return Err(anyhow!(
                    "cannot pin a worker to core {core}; change `data_plane.cores`"
                ));
            }
            workers.push(handle);
        }
        let (workers, directory) =
            (WorkerHandles::new(ssrc, workers, relay, epoch), DirectoryEditor::default());
        let (health, watched) = DataPlaneHealth::start(&network, workers.clone(), events.sender())?;
        let (addresses, open, unattached) = Default::default();
        let data_plane = Self {
            workers,
            threads,
            directory,
            network,
            health,
            watched,
            is_starting: true,
            addresses,
            open,
            unattached,
        };
        Ok((data_plane, events))
    }

    pub(crate) fn health(&self) -> &DataPlaneHealth {
        &self.health
    }

    pub(crate) fn network(&self) -> &Network {
        &self.network
    }

    pub(crate) fn workers(&self) -> &WorkerHandles {
        &self.workers
    }

    /// Makes changes whose ports have been opened, and returns when the workers have them. Each
    /// group in `resumed` goes on counting from its number there, and keys are granted `indexes`.
    pub(crate) fn apply(
        &mut self,
        changes: &CatalogChanges,
        resumed: &FxHashMap<Name, u16>,
        indexes: Vec<(usize, Name, Range<u32>)>,
    ) {
        let grants = indexes
            .into_iter()
            .map(|(worker, key, block)| (worker, Command::GrantIndexes(key, block)));
        let keys = changes.key_commands().chain(grants);
        let mut steps: Vec<(usize, WorkerUpdate)> = keys
            .map(|(worker, command)| {
                (worker, WorkerUpdate::EngineCommand(EngineCommand::Other(command)))
            })
            .collect();
        let (gained, lost) = (changes.ports_gained(), changes.ports_lost());
        let worker_at =
            |local: &SocketAddr| self.open.get(local).map(|&worker| usize::from(worker));
        if let Some(directory) = self.directory.follow(changes, &lost) {
            steps.extend(
                (0..self.threads.len()).map(|w| (w, WorkerUpdate::Directory(directory.clone()))),
            );
        }
        steps.extend(changes.orders().map(|(worker, order)| match &order {
            EngineCommand::Group(spec, _) if let Some(&last) = resumed.get(&spec.name) => {
                let group = spec.name.clone();
                (worker, WorkerUpdate::ResumedGroup(order, group, last))
            }
            _ if changes.is_silent => (worker, WorkerUpdate::Silently(order)),
            _ => (worker, WorkerUpdate::EngineCommand(order)),
        }));
        for local in &gained {
            steps.extend(
                worker_at(local)
                    .zip(self.unattached.remove(local).flatten().map(WorkerUpdate::Attach)),
            );
        }
        for group in changes.groups.iter().filter_map(|change| change.new.as_deref()) {
            let mut ports = group.spec.addresses();
            let pair = ports.next().zip(ports.next());
            steps.extend(pair.map(|(one, other)| (group.worker, WorkerUpdate::Pair(one, other))));
        }
        for local in lost {
            steps.extend(self.close(local).map(|worker| (worker, WorkerUpdate::Detach(local))));
        }
        self.run_steps(steps);
        self.close_unattached();
        for pool in &changes.pools {
            self.workers.assign(pool.name.pool(), pool.new.as_ref().map(|new| new.worker));
        }
        self.watched.follow_bearers(changes);
        if std::mem::take(&mut self.is_starting) {
            self.watched.settle();
        }
    }

    /// Gives the workers changes that move no port, while another change is under way.
    pub(crate) fn preview(&self, changes: &CatalogChanges) {
        self.run_steps(
            changes
                .orders()
                .map(|(worker, it)| (worker, WorkerUpdate::EngineCommand(it)))
                .collect(),
        );
    }

    /// Moves groups' own counts on to these numbers, unless they are further.
    pub(crate) fn raise_numbers(&self, worker: usize, numbers: FxHashMap<Name, u16>) {
        let steps =
            numbers.into_iter().map(|(group, last)| WorkerUpdate::RaisedNumbers(group, last));
        self.run_steps(steps.map(|step| (worker, step)).collect());
    }

    /// Returns when the workers have these, in this order.
    pub(crate) fn report_sessions(&self, reports: Vec<SessionReport>) {
        self.run_steps(
            reports.into_iter().map(|it| (it.worker, WorkerUpdate::Session(it))).collect(),
        );
    }

    /// Ends every conversation and waits for the Unmaps. Returns the workers' totals, and the last
    /// number of each group's own count.
    pub(crate) fn stop(self) -> (WorkerTotals, Vec<(Name, u16)>) {
        let answers: Vec<_> =
            self.workers.handles.iter().map(|worker| worker.call(PacketWorker::stop)).collect();
        let numbers = answers.iter().flat_map(|answer| answer.recv()).flatten().collect();
        let totals = self.threads.into_iter().filter_map(|thread| thread.join().ok());
        (totals.fold(WorkerTotals::default(), WorkerTotals::plus), numbers)
    }

    fn run_steps(&self, mut steps: Vec<(usize, WorkerUpdate)>) {
        steps.sort_by_key(|(worker, _)| *worker);
        let mut steps = steps.into_iter().peekable();
        let mut in_flight = VecDeque::new();
        while steps.peek().is_some() || !in_flight.is_empty() {
            if let Some(&(worker, _)) = steps.peek().filter(|_| in_flight.len() < JOBS_IN_FLIGHT) {
                let own = std::iter::from_fn(|| steps.next_if(|(next, _)| *next == worker));
                let job: Vec<WorkerUpdate> =
                    own.take(STEPS_PER_JOB).map(|(_, step)| step).collect();
                in_flight.push_back(self.workers.handles[worker].call(
                    |worker| -> Vec<CommandError> {
                        job.into_iter().filter_map(|step| worker.step(step).err()).collect()
                    },
                ));
                continue;
            }
            for refusal in in_flight.pop_front().and_then(|job| job.recv().ok()).unwrap_or_default()
            {
                error!("a worker refused a change that had been validated: {refusal}");
            }
        }
    }
}

/// One part of a change.
enum WorkerUpdate {
    Directory(PortDirectory),
    EngineCommand(EngineCommand),
    Session(SessionReport),
    /// With no packet and no event.
    Silently(EngineCommand),
    /// Puts a group and sets its count, with no packet between the two.
    ResumedGroup(EngineCommand, Name, u16),
    RaisedNumbers(Name, u16),
    Attach(Port),
    /// The two ports of one group.
    Pair(SocketAddr, SocketAddr),
    Detach(SocketAddr),
}
