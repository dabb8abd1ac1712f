//! A model of what etcd holds of one pool.

use std::collections::BTreeMap;
use std::time::Duration;

use mbms_control_api::v1 as api;
use mbms_engine::Time;

use super::POOL;
use crate::cluster::view::{ClusterView, LiveNode, PoolClaim};

pub(super) const LEASE: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(super) struct ModelEtcd {
    pub(super) revision: i64,
    /// Each with its node and its end.
    leases: BTreeMap<i64, (String, Time)>,
    owner: Option<PoolClaim>,
    pub(super) standby: Option<PoolClaim>,
    /// The revision of the last owner's first write.
    pub(super) adoption: i64,
    /// How many changes it has stored.
    pub(super) head: u64,
    next_index: u64,
}

impl ModelEtcd {
    pub(super) fn expire(&mut self, now: Time) {
        self.leases.retain(|_, (_, end)| now < *end);
        for claim in [&mut self.owner, &mut self.standby] {
            self.revision +=
                i64::from(claim.take_if(|it| !self.leases.contains_key(&it.lease)).is_some());
        }
    }

    /// Returns the node's lease: the same, a new one, or 0 while its last run still has one.
    pub(super) fn renew(&mut self, node: &str, mut lease: i64, now: Time) -> i64 {
        if !self.leases.contains_key(&lease) {
            if self.leases.values().any(|(other, _)| other == node) {
                return 0;
            }
            self.revision += 1;
            lease = self.revision;
        }
        self.leases.insert(lease, (node.into(), now + LEASE));
        lease
    }

    pub(super) fn view(&self) -> ClusterView {
        let node = |(&lease, (name, _)): (&i64, &(String, Time))| {
            (
                name.clone(),
                LiveNode { node: api::Node { name: name.clone(), ..Default::default() }, lease },
            )
        };
        let of_pool =
            |claim: &Option<PoolClaim>| claim.iter().map(|it| (POOL.into(), it.clone())).collect();
        ClusterView {
            nodes: self.leases.iter().map(node).collect(),
            pools: [(POOL.into(), 1)].into(),
            owners: of_pool(&self.owner),
            standbys: of_pool(&self.standby),
            revision: self.revision,
            ..ClusterView::default()
        }
    }

    pub(super) fn has_claim(&self, revision: i64) -> bool {
        self.owner.as_ref().map_or(0, |claim| claim.revision) == revision
    }

    pub(super) fn new_claim(&mut self, node: &str, lease: i64) -> Option<PoolClaim> {
        self.revision += 1;
        self.leases.contains_key(&lease).then(|| PoolClaim {
            node: node.into(),
            lease,
            revision: self.revision,
        })
    }

    pub(super) fn replace_claim(&mut self, old: i64, node: &str, lease: i64) -> Option<i64> {
        self.owner = Some(self.new_claim(node, lease).filter(|_| self.has_claim(old))?);
        Some(self.revision)
    }

    pub(super) fn note_adoption(&mut self) {
        self.revision += 1;
        self.adoption = self.revision;
    }

    /// The first of a block of SRTCP indexes that outlasts any run.
    pub(super) fn reserve_indexes(&mut self) -> u64 {
        self.next_index += 1 << 20;
        self.next_index
    }
}
