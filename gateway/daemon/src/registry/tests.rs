//! The registry on a store whose every write the test holds up and then decides.

use std::path::Path;
use std::pin::pin;

use crossbeam::channel::{self, Receiver, Sender};
use futures_util::FutureExt;
use futures_util::future::try_join_all;

use mbms_control_api::v1 as api;

use super::*;
use crate::store::StoreWrite;

const PATIENCE: Duration = Duration::from_secs(30);

struct HeldStore {
    begun: Sender<Vec<StoreWrite>>,
    outcomes: Receiver<Result<(), StoreError>>,
}

impl StateStore for HeldStore {
    fn load(&mut self, _: &[String]) -> Result<Vec<crate::store::StoreEntry>, StoreError> {
        Ok(Vec::new())
    }

    fn commit(&mut self, writes: &[StoreWrite]) -> Result<(), StoreError> {
        self.begun.send(writes.into()).unwrap();
        self.outcomes.recv_timeout(PATIENCE).unwrap()
    }
}

struct Unobserved;

impl RegistryObserver for Unobserved {
    fn changed(&self, _: &CatalogChanges, _: &ResourceCatalog) {}
    fn settings_changed(&self) {}
}

struct Rig {
    registry: RegistryHandle,
    begun: Receiver<Vec<StoreWrite>>,
    outcomes: Sender<Result<(), StoreError>>,
}

impl Rig {
    fn start() -> Self {
        let text = "[data_plane]\nbackend = \"sockets\"";
        let config = Arc::new(Config::parse(Path::new("gateway.toml"), text).unwrap());
        let (data_plane, _) = DataPlane::start(&config.data_plane, None).unwrap();
        let (begun, outcomes) = (channel::unbounded(), channel::unbounded());
        let store = Box::new(HeldStore { begun: begun.0, outcomes: outcomes.1 });
        outcomes.0.send(Ok(())).unwrap();
        let registry = ResourceRegistry::restore(
            &config,
            StoreContents::default(),
            store,
            data_plane,
            Box::new(Unobserved),
        )
        .unwrap();
        let rig =
            Self { registry: registry.spawn().unwrap(), begun: begun.1, outcomes: outcomes.0 };
        rig.next_write();
        rig
    }

    async fn add_pool(&self, id: String) -> Result<(), RegistryError> {
        let pool = api::Pool { id, origin: api::Origin::Api.into(), ..api::Pool::default() };
        self.registry.change(|edit| edit.catalog.put_pool(pool, None, edit.ports), |()| ()).await
    }

    /// Waits for a write to begin, and returns its keys, each with whether it has a value.
    fn next_write(&self) -> Vec<(String, bool)> {
        let writes = self.begun.recv_timeout(PATIENCE).unwrap();
        writes.into_iter().map(|(key, value)| (key, value.is_some())).collect()
    }
}

#[tokio::test]
async fn changes_that_arrive_during_one_write_share_the_next_and_wait_for_it() {
    let rig = Rig::start();
    let mut first = pin!(rig.add_pool("first".into()));
    assert!(first.as_mut().now_or_never().is_none());
    assert_eq!(rig.next_write().len(), 1);
    let mut others = pin!(try_join_all((0..25).map(|number| rig.add_pool(format!("p{number}")))));
    assert!(others.as_mut().now_or_never().is_none() && first.as_mut().now_or_never().is_none());

    rig.outcomes.send(Ok(())).unwrap();
    first.await.unwrap();
    assert_eq!(rig.next_write().len(), 25);
    assert!(others.as_mut().now_or_never().is_none());
    rig.outcomes.send(Ok(())).unwrap();
    others.await.unwrap();
    assert!(rig.begun.is_empty());
}

#[tokio::test]
async fn a_write_that_failed_is_undone_in_memory_and_then_in_the_store() {
    let rig = Rig::start();
    rig.outcomes.send(Err(StoreError::Full)).unwrap();
    assert!(matches!(
        rig.add_pool("lost".into()).await,
        Err(RegistryError::Store(StoreError::Full))
    ));
    assert_eq!(rig.next_write(), [("pools/lost".into(), true)]);
    assert!(rig.registry.read(|registry| registry.catalog.pool("lost").is_none()).await.unwrap());

    rig.outcomes.send(Ok(())).unwrap();
    assert_eq!(rig.next_write(), [("pools/lost".into(), false)]);
}
