//! Keeps a scoped client from taking the ports of other pools at the same address.

use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;

use mbms_engine::Name;
use rustc_hash::FxHashMap;

use super::pool::DEFAULT_PORTS;
use super::quota::has_had_its_share;
use super::{DEFAULT_POOL, PoolRecord, ResourceCatalog};
use crate::violation::Violation;

type PortRange = RangeInclusive<u16>;

/// The ports that the author of an edit may not give to one pool's groups.
#[derive(Default)]
pub(super) struct BarredPorts {
    everywhere: Vec<PortRange>,
    outside_own_range: Vec<PortRange>,
}

impl ResourceCatalog {
    pub(super) fn barred_ports(&self, own: &PoolRecord) -> BarredPorts {
        let mut barred = BarredPorts::default();
        for other in self.foreign_pools_at(own.address) {
            let is_shared = !gives_way(other, own);
            if gives_way(own, other) || is_shared && self.has_its_share_of(&own.resource.id, other)
            {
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

    /// Whether a pool may send to this endpoint, which no group has. Servers on the gateway's own host
    /// often have ports in the default range; each then counts toward the pool's share of it.
    pub(super) fn may_aim_at(&self, own: &str, to: SocketAddr) -> bool {
        let mut others = self.foreign_pools_at(to.ip()).filter(|it| it.ports.contains(&to.port()));
        others.all(|other| has_default_ports(other) && !self.has_its_share_of(own, other))
    }

    /// Refuses a new range that would take ports from another pool.
    pub(super) fn check_port_range(&self, own: &PoolRecord) -> Result<(), Violation> {
        let takes_from = |other: &PoolRecord| match has_default_ports(other) {
            true => gives_way(other, own) && !self.leaves_half(own, other),
            false => !gives_way(own, other),
        };
        let others = self.foreign_pools_at(own.address);
        let mut overlapping = others.filter(|other| overlap(&own.ports, &other.ports));
        if !has_default_ports(own) && overlapping.any(takes_from) {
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
                && !self.defaults.client_pools.contains(DEFAULT_POOL)
        };
        let pools = self.pools().take_while(|_| self.client().is_some_and(|it| it.is_scoped()));
        pools.filter(move |it| {
            it.address == address && self.is_foreign(&it.resource.id) && !is_unused(it)
        })
    }

    /// Whether `other` keeps the ports of its groups and half of its range, beside this new range
    /// and all that the author's pools have already.
    fn leaves_half(&self, new: &PoolRecord, other: &PoolRecord) -> bool {
        let is_sibling = |it: &&PoolRecord| {
            it.resource.id != new.resource.id && !self.is_foreign(&it.resource.id)
        };
        let siblings = self.pools().filter(is_sibling).filter(|it| it.address == other.address);
        let chosen: Vec<_> = siblings.filter(|it| gives_way(other, it)).chain([new]).collect();
        let mut lost = 0;
        for pair in other.ports.clone().step_by(2).map(|first| [first, first + 1]) {
            let mut holders =
                pair.iter().filter_map(|&port| self.ports.get(&(other.address, port)));
            let is_in = |pool: &PoolRecord| pair.iter().any(|port| pool.ports.contains(port));
            if is_in(new) && holders.clone().any(|group| group.pool() == other.resource.id) {
                return false;
            }
            lost += usize::from(
                chosen.iter().any(|it| is_in(it)) || holders.any(|it| !self.is_foreign(it.pool())),
            );
        }
        lost <= other.ports.len() / 4
    }

    /// Ports count in pairs, as most groups need them. One to which a pool sends counts as taken.
    fn has_its_share_of(&self, own: &str, other: &PoolRecord) -> bool {
        let (pairs, most_taken) =
            (other.ports.len() / 2, self.ports.len() + self.local_targets.len());
        // While the whole gateway has few ports, there is no need to count.
        if !has_had_its_share(most_taken, pairs.saturating_sub(most_taken + 1)) {
            return false;
        }
        let groups = other
            .ports
            .clone()
            .filter_map(|port| Some((port, self.ports.get(&(other.address, port))?)));
        let senders = self.local_targets.iter().filter(|(to, _)| to.ip() == other.address);
        let senders =
            senders.map(|(to, by)| (to.port(), by)).filter(|(port, _)| other.ports.contains(port));
        let mut taken = FxHashMap::<u16, bool>::default();
        for (port, user) in groups.chain(senders) {
            *taken.entry(port / 2).or_default() |= user.pool() == own;
        }
        let held = taken.values().filter(|&&is_own| is_own).count();
        held > 0 && has_had_its_share(held, pairs.saturating_sub(taken.len() + 1))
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

pub(super) fn overlap<T: Ord>(one: &RangeInclusive<T>, other: &RangeInclusive<T>) -> bool {
    one.start() <= other.end() && other.start() <= one.end()
}
