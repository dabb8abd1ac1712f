//! What a node is to do about one pool, given what etcd shows. This has no I/O and no clock.

use crate::cluster::view::{ClusterView, PoolClaim};

/// A node's hold on a pool that it serves.
#[derive(Clone, Debug, Default)]
pub(in crate::cluster) struct PoolTenure {
    /// The revision and the lease of its claim; 0 before etcd has recorded a takeover.
    pub(in crate::cluster) revision: i64,
    pub(in crate::cluster) lease: i64,
    /// The node from which it was taken by heartbeat, until etcd has recorded that.
    pub(in crate::cluster) taken_from: Option<String>,
    /// Set once its claim has been given to another node, which is loading it.
    pub(in crate::cluster) is_leaving: bool,
}

/// What a node knows of a pool beside the view.
#[derive(Clone, Copy, Debug, Default)]
pub(in crate::cluster) struct PoolStanding<'a> {
    pub(in crate::cluster) lease: i64,
    pub(in crate::cluster) tenure: Option<&'a PoolTenure>,
    /// The node that took it from this one, and the revision of the claim that this one had.
    pub(in crate::cluster) heir: Option<(&'a str, i64)>,
    /// Whether it is this node's turn to claim it, if it has no owner.
    pub(in crate::cluster) may_claim: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::cluster) enum PoolStep<'a> {
    Wait,
    /// Claim it for this node, in place of the claim of this revision.
    Claim(i64),
    /// The same for a pool that is served here, if no other node has had it in between.
    Record(i64),
    /// The same, and then store it again.
    Restore(i64),
    /// Load and serve it, under the claim of this revision.
    Adopt(i64),
    /// Stop serving it. Another node may have it.
    GiveUp(Option<&'a str>),
    /// Give the claim of this revision to the node that has taken the pool.
    Bequeath(i64, &'a str),
    /// Delete the claim of this revision, since the pool is gone.
    Abandon(i64),
}

pub(in crate::cluster) fn next_step<'a>(
    view: &'a ClusterView,
    pool: &str,
    standing: PoolStanding<'a>,
) -> PoolStep<'a> {
    let (claim, exists) = (view.owners.get(pool), view.pools.contains_key(pool));
    let (revision, is_lost) = (claim.map_or(0, |claim| claim.revision), view.lost.contains(pool));
    let is_own = |claim: &PoolClaim| claim.lease == standing.lease;
    match (standing.tenure, claim) {
        // What etcd shows of it is from the past, and this node has the present.
        (Some(tenure), _) if is_lost && !tenure.is_leaving => PoolStep::Restore(revision),
        (_, _) if is_lost => PoolStep::Wait,
        (Some(_), _) if !exists => PoolStep::GiveUp(None),
        (Some(tenure), None) if tenure.is_leaving => PoolStep::GiveUp(None),
        // Voice comes first, so it is served on meanwhile.
        (Some(_), None) => PoolStep::Record(0),
        (Some(PoolTenure { taken_from: Some(last), .. }), Some(claim))
            if claim.node == *last || is_own(claim) =>
        {
            PoolStep::Record(revision)
        }
        (Some(tenure), Some(claim)) if claim.revision == tenure.revision => PoolStep::Wait,
        (Some(tenure), Some(claim)) if tenure.is_leaving && !is_own(claim) => PoolStep::Wait,
        // A write that got no answer has been made all the same.
        (Some(tenure), Some(claim)) if is_own(claim) && !tenure.is_leaving => {
            PoolStep::Record(revision)
        }
        (Some(_), Some(claim)) => PoolStep::GiveUp((!is_own(claim)).then_some(&claim.node)),
        (None, Some(claim)) if is_own(claim) => match standing.heir {
            _ if !exists => PoolStep::Abandon(revision),
            Some((heir, lost)) if lost == revision && view.nodes.contains_key(heir) => {
                PoolStep::Bequeath(revision, heir)
            }
            // A new claim outranks the heir's, should that be alive without etcd.
            Some((_, lost)) if lost == revision => PoolStep::Claim(revision),
            _ => PoolStep::Adopt(revision),
        },
        (None, None) if exists && standing.may_claim => PoolStep::Claim(0),
        (None, _) => PoolStep::Wait,
    }
}
