//! Keeps a scoped client from taking the ports of other pools at the same address.

use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;

use mbms_engine::Name;

use super::pool::DEFAULT_PORTS;
use super::quota::has_had_its_share;
use super::{Catalog, DEFAULT_POOL, PoolRecord};
use crate::violation::Violation;

type PortRange = RangeInclusive<u16>;

/// The ports that the author of an edit may not give to one pool's groups.
#[derive(Default)]
pub(super) struct BarredPorts {
    everywhere: Vec<PortRange>,
    outside_own_range: Vec<PortRange>,
}

impl Catalog {
    pub(super) fn barred_ports(&self, own: &PoolRecord) -> BarredPorts {
        let mut barred = BarredPorts::default();
        for other in self.foreign_pools_at(own.address) {
            let is_shared = !gives_way(other, own);
            if gives_way(own, other) || is_shared && self.has_its_share_of(own, &other.ports) {
                barred.everywhere.push(other.ports.clone());
            } else {
                barred.outside_own_range.push(other.ports.clone());
            }
        }
        barred
    }

    /// A port to which another pool sends is barred too, since its holder would hear that.
    pub(super) fn is_barred(&self, barred: &BarredPorts, own: &PoolRecord, port: u16) -> bool {
        let is_in = |ranges: &[PortRange]| ranges.iter().any(|range| range.contains(&port));
        let local = SocketAddr::new(own.address, port);
        let is_foreign_target = || {
            let onward = self.local_targets.range((local, Name::new("", ""))..);
            onward.take_while(|(to, _)| *to == local).any(|(_, by)| self.is_foreign(by.pool()))
        };
        is_in(&barred.everywhere)
            || !own.ports.contains(&port) && is_in(&barred.outside_own_range)
            || self.client().is_some() && !self.local_targets.is_empty() && is_foreign_target()
    }

    /// Refuses a new range that would take ports from another pool.
    pub(super) fn check_port_range(&self, own: &PoolRecord) -> Result<(), Violation> {
        let takes_from = |other: &PoolRecord| {
            let first = *own.ports.start().max(other.ports.start());
            let common = (first..=*own.ports.end().min(other.ports.end())).len();
            let spare = if has_default_ports(other) { other.ports.len() / 2 } else { 0 };
            let is_shared = has_default_ports(other) && covers(&own.ports, &other.ports);
            common > spare && !is_shared && !gives_way(own, other)
        };
        if !has_default_ports(own) && self.foreign_pools_at(own.address).any(takes_from) {
            let problem =
                "another pool at this address has some of these; choose others, or another address";
            return Err(Violation::conflict("ports", problem));
        }
        Ok(())
    }

    /// The default pool always exists, and does not count while nobody uses it.
    pub(super) fn foreign_pools_at(&self, address: IpAddr) -> impl Iterator<Item = &PoolRecord> {
        let is_unused = |pool: &PoolRecord| {
            pool.resource.id == DEFAULT_POOL
                && has_default_ports(pool)
                && self.count_in(DEFAULT_POOL, "groups") == 0
        };
        let pools = self.pools().take_while(|_| self.client().is_some_and(|it| it.is_scoped()));
        pools.filter(move |it| {
            it.address == address && self.is_foreign(&it.resource.id) && !is_unused(it)
        })
    }

    fn has_its_share_of(&self, own: &PoolRecord, range: &PortRange) -> bool {
        // While the whole gateway has few ports, there is no need to count.
        if !has_had_its_share(self.ports.len(), range.len().saturating_sub(self.ports.len())) {
            return false;
        }
        let holders = range.clone().filter_map(|port| self.ports.get(&(own.address, port)));
        let (held, taken) = holders.fold((0, 0), |(held, taken), holder| {
            (held + usize::from(holder.pool() == own.resource.id), taken + 1)
        });
        // Some is left even after the two ports of one more group.
        has_had_its_share(held, (range.len() - taken).saturating_sub(2)) && held > 0
    }
}

/// Whether the ports that two ranges have in common are the second pool's alone. They are if its range
/// was chosen, and lies inside the first or overlaps a default one. Otherwise the pools share them.
fn gives_way(pool: &PoolRecord, to: &PoolRecord) -> bool {
    let is_inside = covers(&pool.ports, &to.ports) || has_default_ports(pool);
    is_inside && !has_default_ports(to) && !covers(&to.ports, &pool.ports)
}

fn has_default_ports(pool: &PoolRecord) -> bool {
    pool.resource.ports == Some(DEFAULT_PORTS)
}

fn covers(outer: &PortRange, inner: &PortRange) -> bool {
    outer.start() <= inner.start() && inner.end() <= outer.end()
}
