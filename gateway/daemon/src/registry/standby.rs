//! Keeps the workers loaded with the pools of which this node is the standby.
//!
//! A [mirror](PoolMirror) is apart from the catalog, so nothing but the workers knows of its contents.

use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use mbms_control_api::v1 as api;
use mbms_engine::Name;
use rustc_hash::FxHashMap;

use super::entries::writes;
use super::indexes::fingerprint;
use super::mirror::MirrorNews;
use super::{MirrorSummary, PoolMirror, RACES_FOR_INDEXES, RegistryError, ResourceRegistry};
use crate::catalog::{CatalogChanges, ResourceCatalog, name};
use crate::config::Config;
use crate::data_plane::PoolMode;
use crate::store::{StoreError, StoreKey, StoreWrite};

/// For more keys than this, all the counts are read.
const COUNTS_READ_SINGLY: usize = 4;
const COUNTS_PER_WRITE: usize = 4096;

type IndexGrants = Vec<(usize, Name, Range<u32>)>;

impl ResourceRegistry {
    /// What [`PoolMirror::build`] needs.
    pub(crate) fn mirror_basis(&self, pool: &str) -> Option<(Arc<Config>, api::Pool)> {
        Some((Arc::clone(&self.config), self.catalog.pool(pool)?.resource.clone()))
    }

    /// Loads a mirror, in place of an older one if there is one. `None` if the pool is served here.
    pub(super) fn install_mirror(
        &mut self,
        new: PoolMirror,
    ) -> Result<Option<MirrorSummary>, RegistryError> {
        let pool = new.pool.clone();
        let Some(summary) = new.summary().filter(|_| !self.is_served(&pool)) else {
            return Ok(None);
        };
        let keys = new.catalog.keys().map(|key| name(&pool, &key.resource.id)).collect();
        let numbers = new.catalog.groups().map(|group| group.spec.name.clone()).collect();
        let news = MirrorNews { keys, numbers };
        let grants = self.reserve_for_standby(&new.catalog, &news.keys)?;
        if self.is_served(&pool) {
            return Ok(None);
        }
        let old = self.mirrors.remove(&pool).map(|old| old.catalog).unwrap_or_else(|| {
            self.data_plane.workers().set_pool_mode(&pool, summary.address, PoolMode::StandingBy);
            ResourceCatalog::default()
        });
        self.load_mirror(&new, new.catalog.changes_in_pool_since(&old, &pool), news, grants);
        self.mirrors.insert(pool, new);
        Ok(Some(summary))
    }

    /// Makes the owner's writes in a mirror, all or none. `None` if the pool is served here by now.
    pub(super) fn update_mirror(
        &mut self,
        pool: &str,
        writes: Vec<StoreWrite>,
    ) -> Result<Option<MirrorSummary>, RegistryError> {
        let is_served = self.is_served(pool);
        let Some(mut mirror) = (!is_served).then(|| self.mirrors.remove(pool)).flatten() else {
            return Ok(None);
        };
        let outcome = mirror.follow(&self.config, writes).and_then(|news| {
            let grants = self.reserve_for_standby(&mirror.catalog, &news.keys)?;
            self.load_mirror(&mirror, mirror.catalog.uncommitted(), news, grants);
            Ok(mirror.summary())
        });
        if outcome.is_err() {
            mirror.catalog.roll_back(Default::default());
        }
        mirror.catalog.commit();
        self.mirrors.insert(pool.into(), mirror);
        outcome
    }

    /// Leaves alone one that has just been taken over.
    pub(super) fn drop_idle_mirror(&mut self, pool: &str) {
        if !self.is_served(pool) {
            self.drop_mirror(pool);
        }
    }

    pub(super) fn drop_mirror(&mut self, pool: &str) {
        if let Some(mirror) = self.mirrors.remove(pool) {
            self.unload(
                pool,
                ResourceCatalog::default().changes_in_pool_since(&mirror.catalog, pool),
            );
        }
    }

    /// Whether the workers serve it: it is in the catalog, or has been taken over and is about to be.
    fn is_served(&self, pool: &str) -> bool {
        self.catalog.serves(pool)
            || self.mirrors.contains_key(pool)
                && self.data_plane.workers().passive_address(pool).is_none()
    }

    fn load_mirror(
        &mut self,
        mirror: &PoolMirror,
        mut changes: CatalogChanges,
        news: MirrorNews,
        grants: IndexGrants,
    ) {
        let Some(worker) = mirror.catalog.pool(&mirror.pool).map(|pool| pool.worker) else {
            return;
        };
        mirror.catalog.renew_keys(&mut changes, news.keys.iter());
        changes.is_silent = true;
        changes
            .ports_gained()
            .into_iter()
            .for_each(|local| self.data_plane.open_or_miss(worker, local));
        let number = |group: &Name| (group.clone(), mirror.standby_number_of(group));
        let made = changes.groups.iter().filter(|it| it.new.is_some() && !it.is_in_place());
        let resumed: FxHashMap<Name, u16> = made.map(|change| number(&change.name)).collect();
        self.data_plane.apply(&changes, &resumed, grants);
        let others = news.numbers.iter().filter(|group| !resumed.contains_key(group));
        self.data_plane.raise_numbers(worker, others.map(number).collect());
    }

    /// Stores a block for each key above all that its owner has, since receivers refuse a lower index.
    fn reserve_for_standby(
        &mut self,
        catalog: &ResourceCatalog,
        keys: &[Name],
    ) -> Result<IndexGrants, StoreError> {
        let known =
            |key: &Name| Some((catalog.key(key)?.worker, key.clone(), fingerprint(key, catalog)?));
        let keys: Vec<(usize, Name, u128)> = keys.iter().filter_map(known).collect();
        if keys.is_empty() {
            return Ok(Vec::new());
        }
        // A block that waits for its write was chosen without what is about to be read.
        self.save()?;
        let counts: Vec<String> = match keys.len() <= COUNTS_READ_SINGLY {
            true => keys.iter().map(|(.., of)| StoreKey::Indexes(*of).to_string()).collect(),
            false => vec!["indexes/".into()],
        };
        let (mut grants, mut races) = (Vec::new(), 0);
        self.read_counts(&counts)?;
        for part in keys.chunks(COUNTS_PER_WRITE) {
            loop {
                let block = |(worker, key, of): &(usize, Name, u128)| {
                    Some((*worker, key.clone(), self.indexes.next_block(key, *of, Instant::now())?))
                };
                let blocks: IndexGrants = part.iter().filter_map(block).collect();
                let moved = part.iter().map(|(.., of)| StoreKey::Indexes(*of)).collect();
                let writes = writes(&moved, &self.catalog, &self.ceilings, &self.indexes);
                match self.commit_writes(&writes) {
                    Ok(()) => break grants.extend(blocks),
                    Err(error) => {
                        // A try that failed says nothing of how fast a key is used.
                        part.iter().for_each(|(_, key, _)| self.indexes.forget(key));
                        races += 1;
                        if !matches!(error, StoreError::Conflict) || races > RACES_FOR_INDEXES {
                            return Err(error);
                        }
                        self.read_counts(&counts)?;
                    }
                }
            }
        }
        Ok(grants)
    }

    pub(super) fn read_counts(&mut self, prefixes: &[String]) -> Result<(), StoreError> {
        let stored = self.load(prefixes)?;
        self.indexes.raise(&stored.indexes, 0);
        Ok(())
    }
}
