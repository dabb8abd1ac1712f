//! Who owns each pool and who stands by for it, as a node tells.

use std::array;

use mbms_control_api::v1 as api;

use super::control;
use super::network::{NODES, POOLS, node_name, pool_id};

/// The owner of each pool.
pub(super) type PoolOwners = [Option<usize>; POOLS];

pub(super) struct ClusterView(pub(super) Vec<api::Node>);

impl ClusterView {
    pub(super) fn through(node: usize) -> Option<Self> {
        control::nodes(node).ok().map(Self)
    }

    pub(super) fn owners(&self) -> PoolOwners {
        array::from_fn(|pool| {
            let owner = self.0.iter().find(|node| node.pools.contains(&pool_id(pool)))?;
            (0..NODES).find(|&node| node_name(node) == owner.name)
        })
    }

    /// The owners, if every node is there and every pool has one.
    pub(super) fn whole(&self) -> Option<PoolOwners> {
        let owners = self.owners();
        (self.0.len() == NODES && owners.iter().all(Option::is_some)).then_some(owners)
    }

    /// How many pools have a ready standby. One that has just taken its pool over is none.
    pub(super) fn pools_with_standby(&self) -> usize {
        let has_standby = |pool: &String| {
            self.0.iter().any(|it| it.standby_pools.contains(pool) && !it.pools.contains(pool))
        };
        (0..POOLS).map(pool_id).filter(has_standby).count()
    }
}

/// Updates the last known owners, and returns how many pools have a new one.
pub(super) fn follow(known: &mut PoolOwners, seen: PoolOwners) -> usize {
    let moved = known.iter_mut().zip(seen).filter(|(old, new)| new.is_some() && *old != new);
    moved.map(|(old, new)| *old = new).count()
}
