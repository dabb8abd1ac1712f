//! How the reconciler reads and changes the catalog.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::oneshot;

use super::{BmscReconciler, ReconcileError};
use crate::catalog::ResourceCatalog;
use crate::registry::{CatalogEdit, RegistryError, RegistryHandle};
use crate::violation::Violation;

pub(super) type CatalogReading = Box<dyn FnOnce(&ResourceCatalog) + Send>;
pub(super) type CatalogChange =
    Box<dyn FnOnce(&mut ResourceCatalog) -> Result<(), Violation> + Send>;

/// Whoever has the catalog: the registry, or in a simulation something with no thread.
#[tonic::async_trait]
pub(super) trait CatalogKeeper: Send + Sync {
    /// The same, for work on one pool.
    fn of_pool(&self, pool: &str) -> Arc<dyn CatalogKeeper>;
    async fn look(&self, reading: CatalogReading) -> Result<(), RegistryError>;
    /// The change holds only if it is stored.
    async fn store(&self, change: CatalogChange) -> Result<(), RegistryError>;
    /// The change holds even if it cannot be stored.
    async fn apply(&self, change: CatalogChange) -> Result<(), RegistryError>;
}

#[tonic::async_trait]
impl CatalogKeeper for RegistryHandle {
    fn of_pool(&self, pool: &str) -> Arc<dyn CatalogKeeper> {
        Arc::new(self.for_pool(pool))
    }

    async fn look(&self, reading: CatalogReading) -> Result<(), RegistryError> {
        self.read(|registry| reading(&registry.catalog)).await
    }

    async fn store(&self, change: CatalogChange) -> Result<(), RegistryError> {
        self.change(|edit: &mut CatalogEdit<'_>| change(edit.catalog), |()| ()).await
    }

    async fn apply(&self, change: CatalogChange) -> Result<(), RegistryError> {
        self.change_at_once(|edit: &mut CatalogEdit<'_>| change(edit.catalog), |()| ()).await
    }
}

impl BmscReconciler {
    pub(super) async fn read<T: Send + 'static>(
        &self,
        read: impl FnOnce(&ResourceCatalog) -> T + Send + 'static,
    ) -> Result<T, ReconcileError> {
        let (answer, value) = oneshot::channel();
        self.1.look(Box::new(|catalog| drop(answer.send(read(catalog))))).await?;
        Ok(value.await.map_err(|_| RegistryError::Stopping)?)
    }

    /// Makes a change that must be on disk before the BM-SC is asked for more.
    pub(super) async fn store<T: Send + 'static>(
        &self,
        change: impl FnOnce(&mut ResourceCatalog) -> Result<T, Violation> + Send + 'static,
    ) -> Result<T, ReconcileError> {
        let (answer, value) = oneshot::channel();
        self.1.store(Box::new(|catalog| change(catalog).map(|it| drop(answer.send(it))))).await?;
        Ok(value.await.map_err(|_| RegistryError::Stopping)?)
    }

    /// Notes what has already happened at the BM-SC. It holds even if the disk fails.
    pub(super) async fn note(
        &self,
        change: impl FnOnce(&mut ResourceCatalog) -> Result<(), Violation> + Clone + Send + 'static,
    ) -> Result<(), ReconcileError> {
        loop {
            match self.1.apply(Box::new(change.clone())).await {
                Ok(()) | Err(RegistryError::Store(_)) => return Ok(()),
                Err(RegistryError::Busy) => tokio::time::sleep(Duration::from_millis(10)).await,
                Err(refusal) => return Err(refusal.into()),
            }
        }
    }
}
