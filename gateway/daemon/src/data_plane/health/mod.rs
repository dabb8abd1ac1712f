//! Whether packets can leave for each bearer, and arrive at each address.
//!
//! A thread of its own asks the kernel and the workers, and tells the engines which bearers to
//! rely on. Everyone else reads its findings from [`DataPlaneHealth`], which never waits for
//! either.

mod monitor;
mod skipped;
mod verdict;

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread;

use anyhow::Context;
use crossbeam::channel::{self, Sender};
use mbms_engine::Name;
use mbms_io::{BackendKind, LinkWatch, Network, ReachabilityChecker, UnreachableAddresses, survey};
use rustc_hash::FxHashMap;
use tokio::sync::watch;
use tracing::warn;

use self::monitor::HealthMonitor;
use super::WorkerHandles;
use super::events::EventSender;
use crate::catalog::{BearerRecord, CatalogChanges};

/// The latest findings.
#[derive(Clone)]
pub(crate) struct DataPlaneHealth {
    pub(crate) links: LinkWatch,
    pub(crate) unreachable: UnreachableAddresses,
    /// Why each bearer that is down for want of a way out is so.
    blocked: Arc<Mutex<FxHashMap<Name, Arc<str>>>>,
    /// Why each port that a group has could not be opened.
    missing_ports: Arc<Mutex<BTreeMap<SocketAddr, String>>>,
    reception: watch::Sender<ReceiveStatus>,
}

/// How the gateway receives.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct ReceiveStatus {
    /// The backend, with the mode of each interface.
    pub(crate) backend: String,
    /// Why it does not receive all that it should, if it does not.
    pub(crate) problem: Option<String>,
}

/// Tells the monitor what to watch. The monitor ends when this is dropped.
pub(super) struct HealthWatchList(Sender<WatchListUpdate>);

enum WatchListUpdate {
    Bearer(Name, Option<Arc<BearerRecord>>),
    /// Whether any port is open at an address.
    Address(IpAddr, bool),
    /// Answered once all earlier updates show in the findings.
    Settle(Sender<()>),
}

impl DataPlaneHealth {
    pub(super) fn start(
        network: &Network,
        workers: WorkerHandles,
        events: EventSender,
    ) -> anyhow::Result<(Self, HealthWatchList)> {
        let reception = watch::Sender::new(ReceiveStatus::default());
        if network.kind() != BackendKind::AfXdp
            && let Some(problem) = survey::capped_buffers()
        {
            warn!("{problem}");
        }
        let (links, unreachable) = (network.links(), network.unreachable());
        let (blocked, missing_ports) = Default::default();
        let health = Self { links, unreachable, blocked, missing_ports, reception };
        let ways = ReachabilityChecker::open().inspect_err(|error| {
            warn!("a lost route, carrier or next hop will go unnoticed: {error}; allow AF_NETLINK");
        });
        let monitor = HealthMonitor::new(health.clone(), ways.ok(), workers, events);
        let (updates, queue) = channel::unbounded();
        let thread = thread::Builder::new().name("health".into());
        thread.spawn(move || monitor.run(&queue)).context("cannot start a thread")?;
        Ok((health, HealthWatchList(updates)))
    }

    /// Why a bearer's packets cannot leave, if they cannot.
    pub(crate) fn bearer_problem(&self, bearer: &Name) -> Option<Arc<str>> {
        self.blocked().get(bearer).cloned()
    }

    /// How many of a pool's bearers cannot send.
    pub(crate) fn blocked_in(&self, pool: &str) -> usize {
        self.blocked().keys().filter(|bearer| bearer.pool() == pool).count()
    }

    /// Why some group at an address lacks its port, if one does.
    pub(crate) fn port_problem(&self, address: IpAddr) -> Option<String> {
        let missing = self.missing_ports();
        let mut causes =
            missing.iter().filter(|(local, _)| local.ip() == address).map(|(_, it)| it);
        Some(match (causes.next()?, causes.count()) {
            (first, 0) => format!("a group {first}"),
            (first, more) => {
                format!("{} ports cannot be opened; the first group {first}", more + 1)
            }
        })
    }

    pub(super) fn missing_ports(&self) -> MutexGuard<'_, BTreeMap<SocketAddr, String>> {
        crate::host::lock(&self.missing_ports)
    }

    pub(crate) fn reception(&self) -> watch::Receiver<ReceiveStatus> {
        self.reception.subscribe()
    }

    /// Why the gateway does not receive all that it should, if it does not.
    pub(crate) fn receive_problem(&self) -> Option<String> {
        self.reception.borrow().problem.clone()
    }

    fn blocked(&self) -> MutexGuard<'_, FxHashMap<Name, Arc<str>>> {
        self.blocked.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl HealthWatchList {
    /// Follows changes that the workers have been given.
    pub(super) fn follow_bearers(&self, changes: &CatalogChanges) {
        for change in &changes.bearers {
            self.tell(WatchListUpdate::Bearer(change.name.clone(), change.new.clone()));
        }
    }

    pub(super) fn follow_address(&self, address: IpAddr, is_open: bool) {
        self.tell(WatchListUpdate::Address(address, is_open));
    }

    /// Waits until the findings cover all that the monitor has been told.
    pub(super) fn settle(&self) {
        let (answer, settled) = channel::bounded(1);
        self.tell(WatchListUpdate::Settle(answer));
        // It fails only if the monitor has panicked, which has been reported.
        let _ = settled.recv();
    }

    fn tell(&self, update: WatchListUpdate) {
        drop(self.0.send(update));
    }
}
