//! Who is in the cluster and who owns what, at one revision; and who should own the rest.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use mbms_control_api::v1 as api;
use prost::Message;

use super::heartbeat::HeartbeatEndpoint;
use crate::catalog::OlderNodes;
use crate::etcd::{BRIEF, EtcdClient, EtcdError};
use crate::store::etcd_keys::{HEADS, HEARTBEATS, LIVE, NODES, OWNERS, STANDBYS, STATE};
use crate::store::{HeadsByPool, PoolHeads, head_in};

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct ClusterView {
    pub(crate) nodes: BTreeMap<String, LiveNode>,
    /// Each pool, with the revision of its last change.
    pub(crate) pools: BTreeMap<String, i64>,
    pub(crate) owners: BTreeMap<String, PoolClaim>,
    pub(super) addresses: BTreeMap<String, IpAddr>,
    pub(super) standbys: BTreeMap<String, PoolClaim>,
    /// The nodes that send and take heartbeats.
    pub(super) heartbeats: BTreeMap<String, HeartbeatEndpoint>,
    pub(super) heads: HeadsByPool,
    /// The pools of which etcd has lost writes, and so may show the wrong owner.
    pub(super) lost: BTreeSet<String>,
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
    pub(super) async fn read(etcd: &EtcdClient, heads: &PoolHeads) -> Result<Self, EtcdError> {
        let (pools, known_heads) = (format!("{STATE}pools/"), heads.known());
        let (entries, revision) =
            etcd.read(BRIEF, &[LIVE.into(), HEADS.into(), pools.clone()]).await?;
        let (mut view, mut reports) = (Self { revision, ..Self::default() }, Vec::new());
        for entry in entries {
            let (name, lease, revision) = (etcd.name(&entry), entry.lease(), entry.mod_revision());
            if let Some(pool) = name.strip_prefix(&pools) {
                view.pools.insert(pool.into(), revision);
                let address =
                    api::Pool::decode(entry.value()).ok().and_then(|it| it.address.parse().ok());
                view.addresses.extend(address.map(|address| (pool.into(), address)));
            } else if let Some((pool, head)) = head_in(etcd, &entry) {
                view.heads.insert(pool, head);
            } else if let Some(node) = name.strip_prefix(HEARTBEATS) {
                view.heartbeats
                    .extend(Message::decode(entry.value()).ok().map(|it| (node.into(), it)));
            } else if let Some(pool) = name.strip_prefix(STANDBYS) {
                let report = api::Node::decode(entry.value()).unwrap_or_default();
                view.standbys
                    .insert(pool.into(), PoolClaim { node: report.name.clone(), lease, revision });
                reports.push(report);
            } else if let Some(pool) = name.strip_prefix(OWNERS) {
                let node = entry.value_str().unwrap_or_default().into();
                view.owners.insert(pool.into(), PoolClaim { node, lease, revision });
            } else if name.starts_with(NODES)
                && let Ok(node) = api::Node::decode(entry.value())
            {
                view.older_nodes.note(&node.name, entry.value());
                view.nodes.insert(node.name.clone(), LiveNode { node, lease });
            }
        }
        for report in reports {
            if let Some(LiveNode { node, .. }) = view.nodes.get_mut(&report.name) {
                node.standby_pools.extend(report.standby_pools);
                node.standby_problems.extend(report.standby_problems);
            }
        }
        view.lost = heads.compare(&known_heads, &view.heads);
        Ok(view)
    }

    pub(crate) fn pools_of<'a>(&'a self, node: &'a str) -> impl Iterator<Item = &'a String> {
        self.owners.iter().filter(move |(_, claim)| claim.node == node).map(|(pool, _)| pool)
    }

    pub(super) fn orphans(&self) -> impl Iterator<Item = &String> {
        self.pools.keys().filter(|pool| !self.owners.contains_key(*pool))
    }

    /// The nodes that could stand by for a pool.
    pub(super) fn standby_candidates(&self, pool: &str) -> impl Iterator<Item = &LiveNode> {
        let moves = self.addresses.get(pool).is_some_and(|address| !address.is_loopback());
        let owner = self.owners.get(pool).map(|claim| &claim.node);
        let owner = owner.filter(|owner| moves && self.heartbeats.contains_key(*owner));
        self.nodes.values().filter(move |LiveNode { node, .. }| {
            owner.is_some_and(|owner| *owner != node.name)
                && !node.draining
                && self.heartbeats.contains_key(&node.name)
        })
    }

    /// For each pool that has no standby, the candidate that then has the fewest pools loaded.
    pub(super) fn deal_standbys(&self) -> BTreeMap<&String, &LiveNode> {
        let mut loads: BTreeMap<&str, usize> = BTreeMap::new();
        for claim in self.owners.values().chain(self.standbys.values()) {
            *loads.entry(&claim.node).or_default() += 1;
        }
        let deal = self.pools.keys().filter(|pool| !self.standbys.contains_key(*pool)).filter_map(
            |pool| {
                let member = self
                    .standby_candidates(pool)
                    .min_by_key(|it| loads.get(it.node.name.as_str()).copied())?;
                *loads.entry(&member.node.name).or_default() += 1;
                Some((pool, member))
            },
        );
        deal.collect()
    }

    /// Deals pools, each to its standby or else to the node that then has the fewest. Every node comes
    /// to the same deal. One that drains gets none, and nor does `except`.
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
            let standby = self.standbys.get(pool).map(|claim| &claim.node);
            let (load, member) = loads
                .iter_mut()
                .min_by_key(|(load, it)| (Some(&it.node.name) != standby, *load))?;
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
            ..ClusterView::default()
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
