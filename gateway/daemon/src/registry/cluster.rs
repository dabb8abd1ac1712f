//! Takes pools in from the shared store, and lets them go.

use std::sync::Arc;
use std::time::Instant;

use mbms_engine::Name;
use rustc_hash::FxHashMap;
use tracing::warn;

use super::entries::outdated;
use super::{RegistryError, ResourceRegistry};
use crate::catalog::{AllPortsFree, CatalogChanges, StoredResources, pool_name};
use crate::data_plane::RetryingPorts;
use crate::store::{StoreContents, StoreError, StoreKey};

const RACES_FOR_POOLS: usize = 8;

impl ResourceRegistry {
    /// Nodes that start together race to store the file's pools. The loser builds on the winner's.
    pub(super) fn settle_pools(
        &mut self,
        mut saved: Result<(), StoreError>,
    ) -> Result<(), RegistryError> {
        for _ in 0..RACES_FOR_POOLS {
            if !matches!(saved, Err(StoreError::Conflict)) {
                break;
            }
            saved = match self.reload(Arc::clone(&self.config)) {
                Err(RegistryError::Store(error)) => Err(error),
                other => return other,
            };
        }
        Ok(saved?)
    }

    /// Brings the list of pools in line with the store's.
    pub(super) fn sync_pools(&mut self) -> Result<(), RegistryError> {
        let stored = StoreContents::of(self.store.load(&["pools/".into()])?)?.resources.pools;
        self.unsaved.retain(|key| !matches!(key, StoreKey::Pool(_)));
        let known: Vec<String> =
            self.catalog.pools().map(|pool| pool.resource.id.clone()).collect();
        for id in known.iter().filter(|id| !stored.iter().any(|pool| pool.id == **id)) {
            self.release(id);
            self.catalog.remove_pool(&pool_name(id))?;
        }
        for pool in stored {
            let (id, before) = (pool.id.clone(), self.catalog.savepoint());
            if let Err(misfit) = self.catalog.learn_pool(pool, &mut AllPortsFree) {
                self.catalog.roll_back(before);
                warn!("pool {id} does not fit this node: {misfit}");
            }
        }
        let changes = self.catalog.uncommitted();
        self.catalog.commit();
        self.apply(&changes, &FxHashMap::default());
        Ok(())
    }

    /// Begins to serve a pool that this node has claimed.
    pub(super) fn adopt(&mut self, pool: &str) -> Result<(), RegistryError> {
        let StoreContents { resources, mut numbers, common_numbers, .. } =
            StoreContents::of(self.store.load(&StoreKey::prefixes_of(pool))?)?;
        let ports = &mut RetryingPorts::new(&mut self.data_plane);
        let outcome = self.config.add_pool_contents(&mut self.catalog, pool, &resources, ports);
        if let Err(misfit) = outcome {
            self.catalog.roll_back(Default::default());
            self.catalog.set_served(pool, false);
            self.data_plane.close_unattached();
            return Err(misfit.into());
        }
        let changes = self.catalog.uncommitted();
        self.catalog.commit();

        numbers.retain(|group, _| group.pool() == pool);
        self.ceilings.open(pool, common_numbers.get(pool).copied().unwrap_or(0), numbers);
        self.unsaved.insert(StoreKey::CommonNumber(pool.into()));
        self.unsaved.extend(outdated(&resources, &StoredResources::put_by(&changes)));
        let resumed = self.resume_numbers(&changes);
        self.reserve_for_new_keys(&changes);
        let saved = self.save();
        self.apply(&changes, &resumed);
        // Unlike a gateway that is alone, this one can leave the pool to a node that can store.
        Ok(saved?)
    }

    /// Stops serving a pool, and sends nothing more for it: not even an Unmap.
    pub(super) fn release(&mut self, pool: &str) {
        self.catalog.unload(pool);
        let changes = self.catalog.uncommitted();
        self.catalog.commit();
        self.unsaved.retain(|key| key.pool() != Some(pool));
        self.ceilings.close(pool);
        changes.keys.iter().for_each(|change| self.indexes.forget(&change.name));
        let changes = CatalogChanges { is_silent: true, ..changes };
        self.indexes.follow(&changes, &self.catalog);
        self.data_plane.apply(&changes, &FxHashMap::default(), Vec::new());
        self.observer.settings_changed();
    }

    /// Sets the waiting blocks of indexes aside anew, after whatever other nodes have reserved.
    /// Says whether there were any.
    pub(super) fn reserve_again(&mut self) -> Result<bool, StoreError> {
        let keys: Vec<Name> = self.indexes.cancel();
        let counts = self.unsaved.iter().filter(|key| matches!(key, StoreKey::Indexes(_)));
        let counts: Vec<String> = counts.map(StoreKey::to_string).collect();
        if counts.is_empty() {
            return Ok(false);
        }
        let stored = self.store.load(&counts).and_then(StoreContents::of);
        stored.iter().for_each(|stored| self.indexes.raise(&stored.indexes, 0));
        for key in keys {
            self.indexes.reserve(&key, &self.catalog, Instant::now());
        }
        stored.map(|_| true)
    }
}
