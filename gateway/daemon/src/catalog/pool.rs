//! Pools, and the ports that they hand out.

use std::net::IpAddr;
use std::sync::Arc;

use mbms_control_api::v1 as api;
use mbms_engine::Name;

use super::violation::{Violation, nearest, quoted};
use super::{Catalog, DEFAULT_POOL, PoolRecord, fields};

/// Ends below Linux's ephemeral ports, and has room for 11,384 groups.
const DEFAULT_PORTS: api::PortRange = api::PortRange { first: 10_000, last: 32_767 };

impl Catalog {
    pub(crate) fn put_pool(&mut self, mut pool: api::Pool) -> Result<(), Violation> {
        fields::id("id", &pool.id)?;
        let address = match pool.address.as_str() {
            "" => self.defaults.address,
            text => fields::host("address", text)?,
        };
        let range = *pool.ports.get_or_insert(DEFAULT_PORTS);
        let first = fields::number("ports", range.first, 1..=65_535)?;
        let last = fields::number("ports", range.last, range.first..=65_535)?;
        let worker = match pool.worker {
            Some(worker) => fields::number("worker", worker, 0..=self.defaults.workers as u32 - 1)?,
            None => self.least_loaded_worker(),
        };
        (pool.address, pool.serving_worker) = (address.to_string(), worker as u32);
        let record = PoolRecord { resource: pool, address, ports: first..=last, worker };
        self.pools.insert(record.resource.id.clone(), Arc::new(record));
        Ok(())
    }

    /// Keeps a group's own ports from being handed to a group that is put before it.
    pub(crate) fn reserve_ports(&mut self, group: &api::Group) {
        let pool = self.pools.get(super::name(&group.pool, "").pool());
        if let (Some(pool), Ok(port @ 1..)) = (pool, u16::try_from(group.port)) {
            let second = if group.mux { port } else { port.saturating_add(1) };
            self.reserved_ports.extend([(pool.address, port), (pool.address, second)]);
        }
    }

    /// Fills in a resource's pool if it is left out, and finds it.
    pub(super) fn pool_named(&self, id: &mut String) -> Result<Arc<PoolRecord>, Violation> {
        if id.is_empty() {
            *id = DEFAULT_POOL.into();
        }
        self.pools.get(id).cloned().ok_or_else(|| {
            let mend = match nearest(id, self.pools.keys().map(String::as_str)) {
                Some(pool) => format!("did you mean \"{pool}\"?"),
                None => "create it first".into(),
            };
            Violation::missing("pool", format!("there is no pool {}; {mend}", quoted(id)))
        })
    }

    /// Checks the port that a group asks for, or finds it one.
    pub(super) fn port_for(
        &mut self,
        name: &Name,
        group: &api::Group,
        pool: &PoolRecord,
    ) -> Result<u16, Violation> {
        let extra = u16::from(!group.mux);
        if group.port != 0 {
            let port: u16 = fields::number("port", group.port, 1..=(u16::MAX - extra).into())?;
            let Some((taken, owner)) = self.port_owner(name, pool.address, port, extra) else {
                return Ok(port);
            };
            let owner = if owner.pool() == name.pool() { owner.id() } else { "in another pool" };
            let problem = format!(
                "group {owner} already has port {taken} (a group has `port` and the next, unless \
                 it sets `mux`); choose another, or leave `port` out"
            );
            return Err(Violation::conflict("port", problem));
        }

        // Going on from the last port, rather than from the lowest, keeps a deleted group's late
        // packets from reaching its successor.
        let (first, last) = (*pool.ports.start(), pool.ports.end() - extra);
        let cursor = self.port_cursors.get(name.pool()).map_or(first, |&next| next.max(first));
        let mut candidates = (cursor..=last).chain((first..=last).take_while(|&p| p < cursor));
        let port = candidates.find(|&port| {
            (group.mux || port.is_multiple_of(2)) && self.is_free(name, pool.address, port, extra)
        });
        let port = port.ok_or_else(|| {
            let (id, last) = (name.pool(), pool.ports.end());
            let problem = format!(
                "pool {id} has no port left in {first}-{last}; widen its `ports`, or add a pool \
                 with another address"
            );
            Violation::exhausted("port", problem)
        })?;
        self.port_cursors.insert(name.pool().into(), port.saturating_add(extra + 1));
        Ok(port)
    }

    fn is_free(&self, name: &Name, address: IpAddr, port: u16, extra: u16) -> bool {
        let reserved = |port: u16| self.reserved_ports.contains(&(address, port));
        !(port..=port + extra).any(reserved)
            && self.port_owner(name, address, port, extra).is_none()
    }

    /// The first of these ports that a group other than `name` has.
    fn port_owner(
        &self,
        name: &Name,
        address: IpAddr,
        port: u16,
        extra: u16,
    ) -> Option<(u16, &Name)> {
        let mut owners =
            (port..=port + extra).filter_map(|p| Some((p, self.ports.get(&(address, p))?)));
        owners.find(|(_, owner)| *owner != name)
    }

    fn least_loaded_worker(&self) -> usize {
        let pools_on = |worker: &usize| self.pools().filter(|pool| pool.worker == *worker).count();
        (0..self.defaults.workers).min_by_key(pools_on).unwrap_or(0)
    }
}
