//! Pools.

use std::sync::Arc;
use std::time::SystemTime;

use mbms_control_api::v1 as api;
use mbms_engine::Name;

use super::{DEFAULT_POOL, MAX_POOLS, PoolRecord, PortOpener, ResourceCatalog, fields, pool_name};
use crate::violation::{Violation, quoted};

/// Ends below Linux's ephemeral ports, and has room for 11,384 groups.
pub(super) const DEFAULT_PORTS: api::PortRange = api::PortRange { first: 10_000, last: 32_767 };

impl ResourceCatalog {
    /// Creates or changes a pool. Unless it names a worker, it stays with `previous_worker`.
    pub(crate) fn put_pool(
        &mut self,
        mut pool: api::Pool,
        previous_worker: Option<usize>,
        ports: &mut dyn PortOpener,
    ) -> Result<(), Violation> {
        fields::id("id", &pool.id)?;
        let name = pool_name(&pool.id);
        self.check_count(&self.pools, &name, MAX_POOLS, "pools")?;
        let address = match pool.address.as_str() {
            "" => self.defaults.address,
            text => fields::host("address", text)?,
        };
        self.check_address(&name, address)?;
        let range = *pool.ports.get_or_insert(DEFAULT_PORTS);
        let first = fields::number("ports", range.first, 1..=65_535)?;
        let last = fields::number("ports", range.last, range.first..=65_535)?;
        let worker = match pool.worker {
            Some(worker) => fields::number("worker", worker, 0..=self.defaults.workers as u32 - 1)
                .map_err(|it| {
                    Violation::invalid("worker", it.problem + ", or add to `data_plane.cores`")
                })?,
            None => previous_worker.unwrap_or_else(|| self.least_loaded_worker()),
        };
        if !pool.origin_host.is_empty() {
            fields::host_name("origin_host", &pool.origin_host)?;
            if self.pools().any(|other| {
                other.resource.id != pool.id && other.resource.origin_host == pool.origin_host
            }) {
                let problem = "another pool has it; give each its own";
                return Err(Violation::conflict("origin_host", problem));
            }
        }
        // Whatever state a gateway had before, its counter was lower than the time is now.
        let seconds = SystemTime::UNIX_EPOCH.elapsed().map_or(1, |age| age.as_secs() as u32);
        fields::or_default(&mut pool.restart_counter, seconds);
        let old = self.pools.get(&name).cloned();
        if let Some(old) = &old {
            self.check_identity(&old.resource, &pool)?;
        }
        if old.as_ref().is_some_and(|old| old.worker != worker) {
            self.check_empty("worker", &name, "can change its worker")?;
        }

        (pool.address, pool.serving_worker) = (address.to_string(), worker as u32);
        pool.node.clear();
        let record = PoolRecord { resource: pool, address, ports: first..=last, worker };
        self.check_pool_reach(&record)?;
        self.set_pool(&name, Some(Arc::new(record)));
        if old.is_some_and(|old| old.address != address) {
            let blame = |violation: Violation| Violation { field: "address".into(), ..violation };
            let bearers: Vec<_> =
                self.bearers_in(name.pool(), "").map(|b| b.resource.clone()).collect();
            bearers
                .into_iter()
                .try_for_each(|bearer| self.put_bearer(bearer, ports))
                .map_err(blame)?;
            let groups = self.groups_in(name.pool(), "").map(|group| group.spec.name.clone());
            self.put_groups_again(groups.collect(), ports).map_err(blame)?;
        }
        Ok(())
    }

    pub(crate) fn remove_pool(&mut self, name: &Name) -> Result<(), Violation> {
        self.check_empty("id", name, "can be deleted")?;
        if let Some(held) = self.tmgis_in(name.pool(), "").next() {
            let problem = format!(
                "the pool still holds TMGI {}; release it, or wait until it has been",
                held.tmgi
            );
            return Err(Violation::conflict("id", problem));
        }
        self.set_pool(name, None);
        Ok(())
    }

    /// Fills in a resource's pool if it is left out, and finds it.
    pub(crate) fn pool_named(&self, id: &mut String) -> Result<Arc<PoolRecord>, Violation> {
        if id.is_empty() {
            *id = DEFAULT_POOL.into();
        }
        // No other pool is suggested, since the caller may not be allowed to know of it.
        let pool = self.pools.get(&pool_name(id)).cloned().ok_or_else(|| {
            Violation::missing("pool", format!("there is no pool {}; create it first", quoted(id)))
        })?;
        self.check_served(id).map(|()| pool)
    }

    /// A BM-SC lets only the identity that got a TMGI refresh it or give it back.
    pub(crate) fn check_identity(&self, old: &api::Pool, new: &api::Pool) -> Result<(), Violation> {
        if old.origin_host == new.origin_host || self.tmgis_in(&old.id, "").next().is_none() {
            return Ok(());
        }
        let problem = "the pool holds TMGIs under its old one; first delete its bearers at \
                       BM-SCs, and release its TMGIs";
        Err(Violation::conflict("origin_host", problem))
    }

    pub(super) fn check_empty(
        &self,
        field: &str,
        name: &Name,
        action: &str,
    ) -> Result<(), Violation> {
        let pool = name.pool();
        let group = self.groups_in(pool, "").map(|group| ("group", group.spec.name.id()));
        let bearer = self.bearers_in(pool, "").map(|bearer| ("bearer", bearer.spec.name.id()));
        let key = self.keys_in(pool, "").map(|key| ("key", key.resource.id.as_str()));
        let Some((kind, id)) = group.chain(bearer).chain(key).next() else { return Ok(()) };
        let problem =
            format!("only an empty pool {action}, and {pool} has {kind} {id}; delete that first");
        Err(Violation::conflict(field, problem))
    }

    fn least_loaded_worker(&self) -> usize {
        let pools_on = |worker: &usize| self.pools().filter(|pool| pool.worker == *worker).count();
        (0..self.defaults.workers).min_by_key(pools_on).unwrap_or(0)
    }
}
