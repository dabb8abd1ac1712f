//! The reconciler, which keeps bearers up in the carrier's core network. It asks through a
//! [`driver::CoreNetworkDriver`]; `mb2` is the one for a BM-SC.
//!
//! The catalog holds both what is wanted and what has been granted. For one bearer or one TMGI, a
//! *step* compares the two and does what is missing, so a step can be repeated at any time and after
//! any crash. The `scheduler` runs one whenever something changes, falls due or has failed.
//!
//! The aim is that in the end the BM-SC holds exactly what is wanted. So a record is dropped only
//! when its TMGI is known to be gone. Otherwise it is checked (`doubts`), or the TMGI is given back.

mod bearers;
mod clock;
mod dialing;
mod doubts;
mod driver;
mod keeper;
mod leases;
mod links;
mod mb2;
mod memory;
mod notices;
mod pace;
mod records;
mod scheduler;
#[cfg(test)]
mod simulation;
mod tmgis;

use std::sync::{Arc, Mutex};

use mbms_control_api::v1 as api;
use mbms_engine::Name;
use rustc_hash::FxHashMap;
use tokio::sync::{mpsc, oneshot};

pub(crate) use driver::{DriverError, DriverFault, RefusalCause};

use self::keeper::CatalogKeeper;
use self::links::{BmscLinks, Connector};
use self::pace::Pace;
use self::scheduler::{BearerOrTmgi, ReconcileTrigger};
use crate::catalog::{CatalogChanges, ResourceCatalog};
use crate::events::EventLog;
use crate::host::lock;
use crate::registry::{self, RegistryError};
use crate::violation::Violation;

/// Why a step did not get through.
#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum ReconcileError {
    #[error(transparent)]
    Core(#[from] DriverError),
    #[error(transparent)]
    Gateway(#[from] RegistryError),
}

impl From<Violation> for ReconcileError {
    fn from(violation: Violation) -> Self {
        RegistryError::from(violation).into()
    }
}

/// Tells the reconciler of changes in the catalog.
pub(crate) struct CatalogObserver(mpsc::UnboundedSender<ReconcileTrigger>);

/// The other end of an [`CatalogObserver`], until the reconciler starts.
pub(crate) struct ReconcilerInbox(
    mpsc::UnboundedSender<ReconcileTrigger>,
    mpsc::UnboundedReceiver<ReconcileTrigger>,
);

impl CatalogObserver {
    pub(crate) fn new() -> (Self, ReconcilerInbox) {
        let (sender, receiver) = mpsc::unbounded_channel();
        (Self(sender.clone()), ReconcilerInbox(sender, receiver))
    }
}

impl registry::RegistryObserver for CatalogObserver {
    fn changed(&self, changes: &CatalogChanges, catalog: &ResourceCatalog) {
        // Nobody listens once the gateway is stopping.
        let trigger = |trigger: ReconcileTrigger| drop(self.0.send(trigger));
        for change in &changes.bearers {
            let [old, new] =
                [&change.old, &change.new].map(|record| record.as_ref().map(|r| &r.resource));
            if old != new && old.into_iter().chain(new).any(|bearer| !bearer.bmsc.is_empty()) {
                trigger(ReconcileTrigger::Afresh(BearerOrTmgi::Bearer(change.name.clone()), None));
                catalog.tmgis_of(&change.name).for_each(|held| {
                    trigger(ReconcileTrigger::Changed(BearerOrTmgi::Tmgi(held.name())))
                });
            }
        }
        for change in &changes.tmgis {
            trigger(ReconcileTrigger::Changed(BearerOrTmgi::Tmgi(change.name.clone())));
            let [old, new] = [&change.old, &change.new].map(|record| {
                record.as_ref().filter(|it| it.resource.state() == api::TmgiState::Active)?.bearer()
            });
            if let (Some(bearer), None) = (old, new) {
                trigger(ReconcileTrigger::Down(bearer));
            }
            let bearers = change.old.iter().chain(&change.new).filter_map(|record| record.bearer());
            bearers.for_each(|bearer| {
                trigger(ReconcileTrigger::Changed(BearerOrTmgi::Bearer(bearer)))
            });
        }
        if !changes.pools.is_empty() {
            self.settings_changed();
        }
    }

    fn settings_changed(&self) {
        drop(self.0.send(ReconcileTrigger::Settings));
    }
}

#[derive(Clone)]
pub(crate) struct BmscReconciler(Arc<ReconcilerState>, Arc<dyn CatalogKeeper>);

struct ReconcilerState {
    event_log: Arc<EventLog>,
    triggers: mpsc::UnboundedSender<ReconcileTrigger>,
    connect: Connector,
    links: Mutex<BmscLinks>,
    /// How often each bearer has been brought up of late.
    paces: Mutex<FxHashMap<Name, Pace>>,
    /// Why the last step of each bearer or TMGI failed.
    problems: Mutex<FxHashMap<Name, String>>,
}

impl BmscReconciler {
    pub(crate) fn start(
        registry: registry::RegistryHandle,
        event_log: Arc<EventLog>,
        inbox: ReconcilerInbox,
    ) -> Self {
        let (reconciler, work) =
            Self::new(Arc::new(registry), Box::new(mb2::connect), event_log, inbox);
        tokio::spawn(work);
        reconciler
    }

    /// It takes steps while the future runs.
    fn new(
        keeper: Arc<dyn CatalogKeeper>,
        connect: Connector,
        event_log: Arc<EventLog>,
        ReconcilerInbox(triggers, queue): ReconcilerInbox,
    ) -> (Self, impl Future<Output = ()>) {
        let state = ReconcilerState {
            event_log,
            triggers,
            connect,
            links: Mutex::default(),
            paces: Mutex::default(),
            problems: Mutex::default(),
        };
        let reconciler = Self(Arc::new(state), keeper);
        (reconciler.clone(), scheduler::run(reconciler, queue))
    }

    /// The same reconciler, which reads and writes through this handle.
    pub(crate) fn through(&self, registry: registry::RegistryHandle) -> Self {
        Self(Arc::clone(&self.0), Arc::new(registry))
    }

    fn for_pool(&self, pool: &str) -> Self {
        Self(Arc::clone(&self.0), self.1.of_pool(pool))
    }

    /// Takes a step for a bearer now, and waits for its outcome.
    pub(crate) async fn settle_bearer(&self, name: Name) -> Result<(), ReconcileError> {
        self.settle(BearerOrTmgi::Bearer(name)).await
    }

    /// Takes a step for a TMGI now, and waits for its outcome.
    pub(crate) async fn settle_tmgi(&self, name: Name) -> Result<(), ReconcileError> {
        self.settle(BearerOrTmgi::Tmgi(name)).await
    }

    pub(crate) fn problem_of(&self, subject: &Name) -> Option<String> {
        lock(&self.0.problems).get(subject).cloned()
    }

    async fn settle(&self, subject: BearerOrTmgi) -> Result<(), ReconcileError> {
        let (answer, outcome) = oneshot::channel();
        self.trigger(ReconcileTrigger::Afresh(subject, Some(answer)));
        outcome.await.map_err(|_| RegistryError::Stopping)?
    }

    fn trigger(&self, trigger: ReconcileTrigger) {
        drop(self.0.triggers.send(trigger));
    }
}
