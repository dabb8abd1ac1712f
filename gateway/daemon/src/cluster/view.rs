//! Who is in the cluster and who owns what, at one revision; and who should own the rest.

use std::collections::BTreeMap;

use mbms_control_api::v1 as api;
use prost::Message;

use crate::catalog::OlderNodes;
use crate::etcd::{BRIEF, EtcdClient, EtcdError};
use crate::store::etcd_keys::{NODES, OWNERS, STATE};

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct ClusterView {
    pub(crate) nodes: BTreeMap<String, LiveNode>,
    /// Each pool, with the revision of its last change.
    pub(crate) pools: BTreeMap<String, i64>,
    pub(crate) owners: BTreeMap<String, PoolClaim>,
    pub(crate) older_nodes: OlderNodes,
    pub(super) revision: i64,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct LiveNode {
    pub(crate) node: api::Node,
    pub(super) lease: i64,
}

/// One node's hold on one pool.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct PoolClaim {
    pub(crate) node: String,
    pub(super) lease: i64,
    /// When it began. Every write to the pool is on condition that this still stands.
    pub(super) revision: i64,
}

impl ClusterView {
    pub(super) async fn read(etcd: &EtcdClient) -> Result<Self, EtcdError> {
        let pools = format!("{STATE}pools/");
        let (entries, revision) =
            etcd.read(BRIEF, &[NODES.into(), OWNERS.into(), pools.clone()]).await?;
        let mut view = Self { revision, ..Self::default() };
        for entry in entries {
            let (name, lease, revision) = (etcd.name(&entry), entry.lease(), entry.mod_revision());
            if let Some(pool) = name.strip_prefix(&pools) {
                view.pools.insert(pool.into(), revision);
            } else if let Some(pool) = name.strip_prefix(OWNERS) {
                let node = entry.value_str().unwrap_or_default().into();
                view.owners.insert(pool.into(), PoolClaim { node, lease, revision });
            } else if let Ok(node) = api::Node::decode(entry.value()) {
                view.older_nodes.note(&node.name, entry.value());
                view.nodes.insert(node.name.clone(), LiveNode { node, lease });
            }
        }
        Ok(view)
    }

    pub(crate) fn pools_of<'a>(&'a self, node: &'a str) -> impl Iterator<Item = &'a String> {
        self.owners.iter().filter(move |(_, claim)| claim.node == node).map(|(pool, _)| pool)
    }

    pub(super) fn orphans(&self) -> impl Iterator<Item = &String> {
        self.pools.keys().filter(|pool| !self.owners.contains_key(*pool))
    }

    /// Deals pools, each to the node that then has the fewest. Every node comes to the same deal.
    /// One that drains gets none, and nor does `except`.
    pub(super) fn deal<'a>(
        &'a self,
        pools: impl Iterator<Item = &'a String>,
        except: &str,
    ) -> Vec<(&'a String, &'a LiveNode)> {
        let can_take = |member: &&LiveNode| !member.node.draining && member.node.name != except;
        let takers = self.nodes.values().filter(can_take);
        let mut loads: Vec<_> =
            takers.map(|member| (self.pools_of(&member.node.name).count(), member)).collect();
        let deal = pools.map_while(|pool| {
            let (load, member) = loads.iter_mut().min_by_key(|(load, _)| *load)?;
            *load += 1;
            Some((pool, *member))
        });
        deal.collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn orphans_go_to_the_least_loaded_and_never_to_a_node_that_drains() {
        let member = |name: &str| {
            let node = api::Node { name: name.into(), draining: name == "c", ..Default::default() };
            (name.to_string(), LiveNode { node, lease: 1 })
        };
        let claim =
            |pool: &str| (pool.into(), PoolClaim { node: "a".into(), lease: 1, revision: 1 });
        let view = ClusterView {
            nodes: ["a", "b", "c"].map(member).into(),
            pools: ["p", "q", "r", "s", "t"].map(|pool| (pool.into(), 1)).into(),
            owners: ["p", "q"].map(claim).into(),
            older_nodes: OlderNodes::default(),
            revision: 1,
        };
        let deal = |except| {
            view.deal(view.orphans(), except)
                .iter()
                .map(|(pool, to)| format!("{pool}{}", to.node.name))
                .collect::<Vec<_>>()
        };
        assert_eq!(deal(""), ["rb", "sb", "ta"]);
        assert_eq!(deal("b"), ["ra", "sa", "ta"]);
    }
}
