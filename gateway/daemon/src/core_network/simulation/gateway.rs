//! The real reconciler and catalog, with no registry thread, so that paused time holds for all.

use std::path::Path;
use std::sync::{Arc, Mutex};

use mbms_control_api::v1 as api;
use tokio::task::JoinHandle;

use crate::catalog::{self, AllPortsFree, ResourceCatalog, StoredResources};
use crate::config::Config;
use crate::core_network::keeper::{CatalogChange, CatalogKeeper, CatalogReading};
use crate::core_network::links::Connector;
use crate::core_network::{BmscReconciler, CatalogObserver, clock};
use crate::events::EventLog;
use crate::host::lock;
use crate::registry::{RegistryError, RegistryObserver};
use crate::violation::Violation;

/// Nothing connects to this peer: the driver is the test's.
const FILE: &str = r#"
[[bmsc]]
id = "core"
peers = ["127.0.0.1:3868"]
realm = "example.org"
"#;

/// Empty once its gateway has crashed.
#[derive(Clone)]
struct Keeper(Arc<Mutex<Option<(ResourceCatalog, CatalogObserver)>>>);

impl Keeper {
    fn edit(
        &self,
        change: impl FnOnce(&mut ResourceCatalog) -> Result<(), Violation>,
    ) -> Result<(), RegistryError> {
        let mut state = lock(&self.0);
        let (catalog, observer) = state.as_mut().ok_or(RegistryError::Stopping)?;
        change(catalog).inspect_err(|_| catalog.roll_back(Default::default()))?;
        let changes = catalog.uncommitted();
        catalog.commit();
        observer.changed(&changes, catalog);
        Ok(())
    }
}

#[tonic::async_trait]
impl CatalogKeeper for Keeper {
    fn of_pool(&self, _: &str) -> Arc<dyn CatalogKeeper> {
        Arc::new(self.clone())
    }

    async fn look(&self, reading: CatalogReading) -> Result<(), RegistryError> {
        tokio::task::yield_now().await;
        reading(&lock(&self.0).as_ref().ok_or(RegistryError::Stopping)?.0);
        Ok(())
    }

    async fn store(&self, change: CatalogChange) -> Result<(), RegistryError> {
        self.apply(change).await
    }

    async fn apply(&self, change: CatalogChange) -> Result<(), RegistryError> {
        tokio::task::yield_now().await;
        self.edit(change)
    }
}

pub(super) struct Gateway {
    pub(super) reconciler: BmscReconciler,
    keeper: Keeper,
    scheduler: JoinHandle<()>,
}

impl Gateway {
    /// Starts with any driver.
    pub(super) fn start(stored: &StoredResources, connect: Connector) -> Self {
        let config = Config::parse(Path::new("gateway.toml"), FILE).unwrap();
        let catalog = config.catalog(stored, false, &mut AllPortsFree).unwrap();
        let (observer, inbox) = CatalogObserver::new();
        observer.changed(&catalog.changes_since(&ResourceCatalog::default()), &catalog);
        let keeper = Keeper(Arc::new(Mutex::new(Some((catalog, observer)))));
        let events = Arc::new(EventLog::new(clock::now(), None));
        let (reconciler, work) =
            BmscReconciler::new(Arc::new(keeper.clone()), connect, events, inbox);
        Self { reconciler, keeper, scheduler: tokio::spawn(work) }
    }

    pub(super) fn stored(&self) -> StoredResources {
        lock(&self.keeper.0).as_ref().unwrap().0.resources()
    }

    pub(super) fn want(&self, number: u32, area: u32, qci: u32) {
        let bearer = api::Bearer {
            id: format!("b{number}"),
            origin: api::Origin::Api.into(),
            bmsc: "core".into(),
            multicast: format!("239.1.0.{}", number + 1),
            bitrate: 260_000,
            service_areas: vec![area],
            qci,
            ..api::Bearer::default()
        };
        self.keeper.edit(|catalog| catalog.put_bearer(bearer, &mut AllPortsFree)).unwrap();
    }

    pub(super) fn delete(&self, number: u32) {
        let name = catalog::name("", &format!("b{number}"));
        let remove = |catalog: &mut ResourceCatalog| match catalog.bearer(&name) {
            Some(_) => catalog.remove_bearer(&name),
            None => Ok(()),
        };
        self.keeper.edit(remove).unwrap();
    }
}

impl Drop for Gateway {
    fn drop(&mut self) {
        self.scheduler.abort();
        lock(&self.keeper.0).take();
        lock(&self.reconciler.0.links).clear();
    }
}
