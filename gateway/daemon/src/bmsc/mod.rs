//! Keeps bearers up at their BM-SCs.
//!
//! The catalog holds both what is wanted and what has been granted. For one bearer or one TMGI, a
//! *step* compares the two and does what is missing, so a step can be repeated at any time and after
//! any crash. The `scheduler` runs one whenever something changes, falls due or has failed.

mod bearers;
mod links;
mod scheduler;
mod settings;
mod tmgis;

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use mbms_control_api::v1 as api;
use mbms_engine::Name;
use rustc_hash::FxHashMap;
use tokio::sync::{mpsc, oneshot};

pub(crate) use settings::{Bmsc, Credentials};

use self::links::Links;
use self::scheduler::{Subject, Wake};
use crate::api::Hub;
use crate::catalog::{Catalog, Changes, TmgiRecord, Violation};
use crate::registry::{self, Edit, Refusal};

/// Why a step did not get through.
#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum Failure {
    #[error(transparent)]
    Bmsc(#[from] mbms_mb2::Error),
    #[error(transparent)]
    Gateway(#[from] Refusal),
}

impl From<Violation> for Failure {
    fn from(violation: Violation) -> Self {
        Refusal::from(violation).into()
    }
}

/// Tells the reconciler of changes in the catalog.
pub(crate) struct Observer(mpsc::UnboundedSender<Wake>);

/// The other end of an [`Observer`], until the reconciler starts.
pub(crate) struct Wakes(mpsc::UnboundedSender<Wake>, mpsc::UnboundedReceiver<Wake>);

impl Observer {
    pub(crate) fn new() -> (Self, Wakes) {
        let (sender, receiver) = mpsc::unbounded_channel();
        (Self(sender.clone()), Wakes(sender, receiver))
    }

    pub(crate) fn changed(&self, changes: &Changes, catalog: &Catalog) {
        // Nobody listens once the gateway is stopping.
        let wake = |wake: Wake| drop(self.0.send(wake));
        for change in &changes.bearers {
            let [old, new] =
                [&change.old, &change.new].map(|record| record.as_ref().map(|r| &r.resource));
            if old != new && old.into_iter().chain(new).any(|bearer| !bearer.bmsc.is_empty()) {
                wake(Wake::Afresh(Subject::Bearer(change.name.clone()), None));
                catalog
                    .tmgis_of(&change.name)
                    .for_each(|held| wake(Wake::Changed(Subject::Tmgi(held.name()))));
            }
        }
        for change in &changes.tmgis {
            wake(Wake::Changed(Subject::Tmgi(change.name.clone())));
            let bearers = change.old.iter().chain(&change.new).filter_map(|record| record.bearer());
            bearers.for_each(|bearer| wake(Wake::Changed(Subject::Bearer(bearer))));
        }
        if !changes.pools.is_empty() {
            self.settings_changed();
        }
    }

    pub(crate) fn settings_changed(&self) {
        drop(self.0.send(Wake::Settings));
    }
}

#[derive(Clone)]
pub(crate) struct Reconciler(Arc<Shared>);

struct Shared {
    registry: registry::Handle,
    hub: Arc<Hub>,
    wakes: mpsc::UnboundedSender<Wake>,
    links: Mutex<Links>,
    /// Why the last step of each bearer or TMGI failed.
    problems: Mutex<FxHashMap<Name, String>>,
}

impl Reconciler {
    pub(crate) fn start(
        registry: registry::Handle,
        hub: Arc<Hub>,
        Wakes(wakes, queue): Wakes,
    ) -> Self {
        let reconciler = Self(Arc::new(Shared {
            registry,
            hub,
            wakes,
            links: Mutex::default(),
            problems: Mutex::default(),
        }));
        tokio::spawn(scheduler::run(reconciler.clone(), queue));
        reconciler
    }

    /// Takes a step for a bearer now, and waits for its outcome.
    pub(crate) async fn settle_bearer(&self, name: Name) -> Result<(), Failure> {
        self.settle(Subject::Bearer(name)).await
    }

    /// Takes a step for a TMGI now, and waits for its outcome.
    pub(crate) async fn settle_tmgi(&self, name: Name) -> Result<(), Failure> {
        self.settle(Subject::Tmgi(name)).await
    }

    pub(crate) fn problem_of(&self, subject: &Name) -> Option<String> {
        lock(&self.0.problems).get(subject).cloned()
    }

    async fn settle(&self, subject: Subject) -> Result<(), Failure> {
        let (answer, outcome) = oneshot::channel();
        self.wake(Wake::Afresh(subject, Some(answer)));
        outcome.await.map_err(|_| Refusal::Stopping)?
    }

    fn wake(&self, wake: Wake) {
        drop(self.0.wakes.send(wake));
    }

    async fn read<T: Send + 'static>(
        &self,
        read: impl FnOnce(&Catalog) -> T + Send + 'static,
    ) -> Result<T, Failure> {
        Ok(self.0.registry.read(|registry| read(&registry.catalog)).await?)
    }

    /// Makes a change that must be on disk before the BM-SC is asked for more.
    async fn store<T: Send + 'static>(
        &self,
        change: impl FnOnce(&mut Catalog) -> Result<T, Violation> + Send + 'static,
    ) -> Result<T, Failure> {
        Ok(self.0.registry.change(|edit: &mut Edit<'_>| change(edit.catalog), |_| ()).await?)
    }

    /// Notes what has already happened at the BM-SC. It holds even if the disk fails.
    async fn note(
        &self,
        change: impl FnOnce(&mut Catalog) -> Result<(), Violation> + Clone + Send + 'static,
    ) -> Result<(), Failure> {
        loop {
            let change = change.clone();
            match self
                .0
                .registry
                .change_at_once(|edit: &mut Edit<'_>| change(edit.catalog), |()| ())
                .await
            {
                Ok(()) | Err(Refusal::Store(_)) => return Ok(()),
                Err(Refusal::Busy) => {
                    tokio::time::sleep(std::time::Duration::from_millis(10)).await
                }
                Err(refusal) => return Err(refusal.into()),
            }
        }
    }
}

/// Changes a TMGI's record, if it is still there.
fn amend(
    catalog: &mut Catalog,
    name: &Name,
    change: impl FnOnce(&mut api::Tmgi),
) -> Result<(), Violation> {
    let Some(mut resource) =
        catalog.tmgi(name).map(|record: &Arc<TmgiRecord>| record.resource.clone())
    else {
        return Ok(());
    };
    change(&mut resource);
    catalog.put_tmgi(resource)
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
