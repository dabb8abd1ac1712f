//! In a cluster, which pools have their contents in this catalog.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;

use mbms_control_api::v1 as api;
use mbms_engine::Name;

use super::{CatalogChanges, PortOpener, ResourceCatalog, ResourceDefaults, name};
use crate::violation::{Violation, ViolationKind};

impl ResourceCatalog {
    /// With `None` for `served`, it holds the contents of every pool.
    pub(crate) fn serving(defaults: ResourceDefaults, served: Option<BTreeSet<String>>) -> Self {
        Self { served, ..Self::new(defaults) }
    }

    pub(crate) fn is_shared(&self) -> bool {
        self.served.is_some()
    }

    pub(crate) fn serves(&self, pool: &str) -> bool {
        self.served.as_ref().is_none_or(|served| served.contains(name(pool, "").pool()))
    }

    pub(crate) fn set_served(&mut self, pool: &str, is_served: bool) {
        match &mut self.served {
            Some(served) if is_served => served.insert(pool.into()),
            served => served.as_mut().is_some_and(|served| served.remove(pool)),
        };
    }

    /// Takes a pool as another node has stored it.
    pub(crate) fn learn_pool(
        &mut self,
        pool: api::Pool,
        ports: &mut dyn PortOpener,
    ) -> Result<(), Violation> {
        let worker = self.pool(&pool.id).map(|known| known.worker);
        self.put_pool(pool, worker, ports)
    }

    /// Whether any of its bearers, groups, listeners or keys comes from a configuration file.
    pub(crate) fn has_contents_of_a_file(&self) -> bool {
        let origins = self
            .bearers()
            .map(|it| it.resource.origin())
            .chain(self.keys().map(|it| it.resource.origin()));
        let origins = origins.chain(self.groups().map(|it| it.resource.unpack().origin()));
        origins
            .chain(self.listeners().map(|it| it.resource.origin()))
            .any(|it| it == api::Origin::File)
    }

    /// Takes in a catalog of one pool as it is, with no checks, and commits. Returns its contents.
    pub(crate) fn absorb(&mut self, other: &Self, pool: &str) -> CatalogChanges {
        self.set_served(pool, true);
        other.keys.iter().for_each(|(name, it)| self.set_key(name, Some(Arc::clone(it))));
        other.tmgis.iter().for_each(|(name, it)| self.set_tmgi(name, Some(Arc::clone(it))));
        other.bearers.iter().for_each(|(name, it)| self.set_bearer(name, Some(Arc::clone(it))));
        other.groups.iter().for_each(|(name, it)| self.set_group(name, Some(Arc::clone(it))));
        other.listeners.iter().for_each(|(name, it)| self.set_listener(name, Some(Arc::clone(it))));
        self.commit();
        other.changes_in_pool_since(&Self::default(), pool)
    }

    /// Forgets all that a pool holds.
    pub(crate) fn unload(&mut self, pool: &str) {
        let groups: Vec<Name> =
            self.groups_in(pool, "").map(|group| group.spec.name.clone()).collect();
        groups.iter().for_each(|group| self.remove_group(group));
        let bearers: Vec<Name> =
            self.bearers_in(pool, "").map(|bearer| bearer.spec.name.clone()).collect();
        bearers.iter().for_each(|bearer| self.set_bearer(bearer, None));
        let tmgis: Vec<Name> = self.tmgis_in(pool, "").map(|held| held.name()).collect();
        tmgis.iter().for_each(|held| self.set_tmgi(held, None));
        let keys: Vec<Name> =
            self.keys_in(pool, "").map(|key| name(pool, &key.resource.id)).collect();
        keys.iter().for_each(|key| self.set_key(key, None));
        self.set_served(pool, false);
    }

    pub(super) fn check_served(&self, pool: &str) -> Result<(), Violation> {
        if self.serves(pool) {
            return Ok(());
        }
        let problem = format!("pool {pool} has just moved; try again");
        Err(Violation::new(ViolationKind::Elsewhere, "pool", problem))
    }

    /// An address moves with its pool, so it can have no other.
    pub(super) fn check_address(&self, pool: &Name, address: IpAddr) -> Result<(), Violation> {
        if !self.defaults.is_clustered {
            return Ok(());
        }
        if self.pool(pool.id()).is_some_and(|old| old.address != address) {
            self.check_empty("address", pool, "can change its address in a cluster")?;
        }
        if self.pools().any(|other| other.address == address && other.resource.id != pool.id()) {
            let problem = format!(
                "in a cluster each pool needs an address of its own, and another has {address}; give one"
            );
            return Err(Violation::conflict("address", problem));
        }
        Ok(())
    }
}
