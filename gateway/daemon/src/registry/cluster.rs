//! Takes pools in from the shared store, and lets them go.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use mbms_engine::Name;
use rustc_hash::FxHashMap;
use tracing::warn;

use super::backup::INDEX_MARGIN;
use super::entries::{outdated, writes};
use super::indexes::fingerprint;
use super::numbers::standby_number;
use super::{RETRY, RegistryError, ResourceRegistry};
use crate::catalog::{
    AllPortsFree, CatalogChanges, PoolRecord, PortOpener, ResourceCatalog, StoredResources, name,
    pool_name,
};
use crate::data_plane::{PoolMode, RetryingPorts};
use crate::store::{self, StoreContents, StoreError, StoreKey};
use crate::violation::Violation;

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
        let stored = self.load(&["pools/".into()])?.resources.pools;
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

    /// Begins to serve a pool that this node has claimed, from what the store has of it.
    pub(super) fn adopt(&mut self, pool: &str) -> Result<(), RegistryError> {
        self.drop_mirror(pool);
        let StoreContents { resources, numbers, common_numbers, .. } =
            self.load(&StoreKey::prefixes_of(pool))?;
        self.open_stored_ports(pool, &resources);
        let common = common_numbers.get(pool).copied().unwrap_or(0);
        let (changes, resumed) = self.take_in(pool, &resources, common, numbers)?;
        self.reserve_for_new_keys(&changes);
        let saved = self.save();
        self.apply(&changes, &resumed);
        // Unlike a gateway that is alone, this one can leave the pool to a node that can store.
        Ok(saved?)
    }

    /// Takes into the catalog a pool that the workers have taken over. This needs no store.
    pub(super) fn adopt_mirror(&mut self, pool: &str) -> Result<(), RegistryError> {
        let missing = || Violation::missing("pool", "it is no longer loaded");
        let mirror = self.mirrors.get(pool).ok_or_else(missing)?;
        let (common, numbers) = (mirror.common_number, mirror.numbers.clone());
        let is_as_stored = Arc::ptr_eq(&mirror.config, &self.config)
            && !self.config.has_contents_for(pool)
            && !mirror.catalog.has_contents_of_a_file();
        let (changes, mut resumed, lacking) = if is_as_stored {
            let changes = self.catalog.absorb(&mirror.catalog, pool);
            let resumed = self.open_numbers(pool, common, numbers, &changes);
            (changes, resumed, CatalogChanges::default())
        } else {
            let resources = StoredResources { pools: Vec::new(), ..mirror.catalog.resources() };
            let (changes, resumed) = self.take_in(pool, &resources, common, numbers)?;
            let mirror = self.mirrors.get(pool).ok_or_else(missing)?;
            (changes, resumed, self.catalog.changes_in_pool_since(&mirror.catalog, pool))
        };
        let mirror = self.mirrors.remove(pool).ok_or_else(missing)?;
        self.unknown_fields.replace(&StoreKey::prefixes_of(pool), mirror.unknown_fields);
        let made = lacking.groups.iter().filter(|change| !change.is_in_place());
        let resumed = made.filter_map(|change| resumed.remove_entry(&change.name)).collect();
        self.reserve_for_new_keys(&lacking);
        self.apply_loaded(&changes, &lacking, &resumed);
        self.retry_at.get_or_insert_with(|| Instant::now() + RETRY);
        Ok(())
    }

    /// Stores what a takeover has left unsaved. If the last owner wrote more than the mirror had, the
    /// store has the last word.
    pub(super) fn confirm(
        &mut self,
        pool: &str,
        has_missed_writes: bool,
    ) -> Result<(), RegistryError> {
        let mut renewed = CatalogChanges::default();
        if has_missed_writes {
            self.catch_up(pool)?;
            // The last owner may have gone on to indexes above the standby's.
            let keys: Vec<Name> =
                self.catalog.keys_in(pool, "").map(|key| name(pool, &key.resource.id)).collect();
            self.catalog.renew_keys(&mut renewed, keys.iter());
            self.reserve_for_new_keys(&renewed);
        }
        self.save()?;
        self.apply(&renewed, &FxHashMap::default());
        Ok(())
    }

    /// Keeps what was changed on top of an outdated mirror from overwriting the last owner's writes.
    pub(super) fn forget_unsaved(&mut self, pool: &str) {
        let is_count = |key: &StoreKey| matches!(key, StoreKey::CommonNumber(_));
        self.unsaved.retain(|key| key.pool() != Some(pool) || is_count(key));
    }

    fn catch_up(&mut self, pool: &str) -> Result<(), RegistryError> {
        let StoreContents { resources: stored, mut numbers, .. } =
            self.load(&StoreKey::prefixes_of(pool))?;
        let present = self.catalog.changes_in_pool_since(&ResourceCatalog::default(), pool);
        let differing = outdated(&stored, &StoredResources::put_by(&present));
        numbers.retain(|group, _| group.pool() == pool);
        numbers.iter().for_each(|(group, &ceiling)| _ = self.ceilings.raise(group, ceiling));
        self.open_stored_ports(pool, &stored);
        let mut resources = self.catalog.resources();
        resources.replace_pool(pool, stored);
        self.rebuild(&Arc::clone(&self.config), &resources)?;

        numbers.retain(|group, _| self.catalog.group(group).is_some());
        self.unsaved
            .extend(differing.into_iter().chain(numbers.keys().cloned().map(StoreKey::Numbers)));
        numbers.values_mut().for_each(|number| *number = standby_number(*number));
        self.catalog.pool(pool).inspect(|pool| self.data_plane.raise_numbers(pool.worker, numbers));
        Ok(())
    }

    /// Stores a pool again, with its keys' counts moved beyond whatever other nodes had reserved.
    pub(super) fn rewrite(&mut self, pool: &str) -> Result<(), RegistryError> {
        let contents = self.catalog.changes_in_pool_since(&ResourceCatalog::default(), pool);
        let counts = contents.keys.iter().filter_map(|key| fingerprint(&key.name, &self.catalog));
        let counts = counts.filter_map(|of| Some((of, *self.indexes.next.get(&of)?))).collect();
        self.indexes.raise(&counts, INDEX_MARGIN);
        self.reserve_again()?;
        self.read_counts(&["indexes/".into()])?;

        let mut keys = outdated(&StoredResources::default(), &StoredResources::put_by(&contents));
        keys.extend(counts.into_keys().map(StoreKey::Indexes));
        keys.extend([StoreKey::Pool(pool_name(pool)), StoreKey::CommonNumber(pool.into())]);
        let mut entries = vec![store::format()];
        entries.extend(self.unknown_fields.merged_into(writes(
            &keys,
            &self.catalog,
            &self.ceilings,
            &self.indexes,
        )));
        self.store.rewrite(pool, &entries)?;
        self.retry_at = self.retry_at.map(|_| Instant::now());
        Ok(())
    }

    /// Stops serving a pool, and sends nothing more for it: not even an Unmap.
    pub(super) fn release(&mut self, pool: &str) {
        self.drop_mirror(pool);
        self.catalog.unload(pool);
        let changes = CatalogChanges { is_silent: true, ..self.catalog.uncommitted() };
        self.catalog.commit();
        self.unsaved.retain(|key| key.pool() != Some(pool));
        self.ceilings.close(pool);
        self.indexes.follow(&changes, &self.catalog);
        self.unload(pool, changes);
        self.observer.settings_changed();
    }

    /// Takes all of a pool from the workers.
    pub(super) fn unload(&mut self, pool: &str, removals: CatalogChanges) {
        removals.keys.iter().for_each(|change| self.indexes.forget(&change.name));
        let removals = CatalogChanges { is_silent: true, ..removals };
        self.data_plane.apply(&removals, &FxHashMap::default(), Vec::new());
        let workers = self.data_plane.workers();
        if let Some(address) = workers.passive_address(pool) {
            workers.set_pool_mode(pool, address, PoolMode::Serving);
        }
    }

    /// Joins a pool's stored contents to the file's. Returns them, and where the groups' counts resume.
    fn take_in(
        &mut self,
        pool: &str,
        stored: &StoredResources,
        common_number: u16,
        numbers: FxHashMap<Name, u16>,
    ) -> Result<(CatalogChanges, FxHashMap<Name, u16>), RegistryError> {
        let ports = &mut RetryingPorts::new(&mut self.data_plane);
        if let Err(misfit) = self.config.add_pool_contents(&mut self.catalog, pool, stored, ports) {
            self.catalog.roll_back(Default::default());
            self.catalog.set_served(pool, false);
            self.data_plane.close_unattached();
            return Err(misfit.into());
        }
        let changes = self.catalog.uncommitted();
        self.catalog.commit();
        self.unsaved.extend(outdated(stored, &StoredResources::put_by(&changes)));
        let resumed = self.open_numbers(pool, common_number, numbers, &changes);
        Ok((changes, resumed))
    }

    /// Reserves numbers beyond a pool's stored ceilings, and returns where its groups' counts resume.
    fn open_numbers(
        &mut self,
        pool: &str,
        common: u16,
        mut own: FxHashMap<Name, u16>,
        contents: &CatalogChanges,
    ) -> FxHashMap<Name, u16> {
        own.retain(|group, _| group.pool() == pool);
        self.ceilings.open(pool, common, own);
        self.unsaved.insert(StoreKey::CommonNumber(pool.into()));
        self.resume_numbers(contents)
    }

    /// A port that this host has given to another program costs only its own group.
    fn open_stored_ports(&mut self, pool: &str, stored: &StoredResources) {
        let Some(&PoolRecord { address, worker, .. }) = self.catalog.pool(pool) else { return };
        let ports = stored.groups.iter().flat_map(|it| it.port..=it.port + u32::from(!it.mux));
        let ports = ports.filter_map(|port| Some(SocketAddr::new(address, port.try_into().ok()?)));
        // On loopback the last owner may be on this host, and is only now closing them.
        if address.is_loopback() {
            let mut retrying = RetryingPorts::new(&mut self.data_plane);
            ports.clone().for_each(|local| drop(retrying.open(worker, local)));
        }
        ports.for_each(|local| self.data_plane.open_or_miss(worker, local));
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
        let stored = self.load(&counts);
        stored.iter().for_each(|stored| self.indexes.raise(&stored.indexes, 0));
        for key in keys {
            self.indexes.reserve(&key, &self.catalog, Instant::now());
        }
        stored.map(|_| true)
    }
}
