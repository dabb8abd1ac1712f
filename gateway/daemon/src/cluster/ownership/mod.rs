//! Makes what this node serves agree with what etcd says that it owns, and records its takeovers.
//!
//! Each round reads the whole view and acts on it alone, so no event can be missed for good.

mod moves;
pub(super) mod plan;
mod serving;
mod standing_by;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use etcd_client::{Compare, PutOptions, TxnOp};
use tokio::sync::mpsc;
use tracing::{error, warn};

pub(super) use self::moves::PoolMove;
use self::plan::{PoolStanding, PoolStep, PoolTenure, next_step};
use self::standing_by::StandbyDuties;
use super::heartbeat::PoolLoss;
use super::mirrors::MirrorList;
use super::view::ClusterView;
use super::{ClusterHandle, NodeParts};

const ROUND_EVERY: Duration = Duration::from_millis(500);
/// How long the node that is dealt a pool has to take it, before any other may.
const DEAL_PATIENCE: Duration = Duration::from_secs(1);
/// A claim that gets no answer shows in the next view if it was made, so it need not be waited for.
const CLAIM_PATIENCE: Duration = Duration::from_secs(1);
/// How long a node leaves alone a pool that it could not serve.
const SHUNNED_FOR: Duration = Duration::from_secs(5);

/// What the controller must hear of at once.
#[derive(Debug)]
pub(super) enum OwnershipEvent {
    /// Another host claims an address that this one had no right to defend.
    AddressTaken(IpAddr),
    /// The process has stood still for so long that the lease may have ended.
    Paused,
    /// As the standby, this node has begun to serve a pool.
    TookOver {
        pool: String,
        from: String,
    },
    Deposed(PoolLoss),
}

struct ServedPool {
    tenure: PoolTenure,
    address: IpAddr,
    /// The latest revision up to which no other node is known to have had it.
    seen: i64,
    /// After a takeover: the head of its mirror, until the store has been compared with that.
    mirror_head: Option<u64>,
    /// False between a takeover and the pool's entry into the catalog.
    is_adopted: bool,
    /// Set from its claim in an etcd that has lost it, until it is stored again.
    needs_rewrite: bool,
    /// Set while it is being handed over: to whom, and by when that is to be done.
    handover: Option<(String, Instant)>,
    /// Since when its standby could serve more of it.
    outdone_since: Option<Instant>,
}

pub(super) struct OwnershipController {
    cluster: ClusterHandle,
    parts: NodeParts,
    duties: StandbyDuties,
    held: BTreeMap<String, ServedPool>,
    /// The pools as the registry last read them.
    synced: BTreeMap<String, i64>,
    orphaned_since: BTreeMap<String, Instant>,
    shunned_until: BTreeMap<String, Instant>,
    /// By pool: who took it from this node, and from which claim.
    heirs: BTreeMap<String, (String, i64)>,
}

impl OwnershipController {
    pub(super) fn new(cluster: ClusterHandle, parts: NodeParts, mirrors: MirrorList) -> Self {
        let (held, synced, orphaned_since, shunned_until, heirs) = Default::default();
        Self {
            cluster,
            parts,
            duties: StandbyDuties::new(mirrors),
            held,
            synced,
            orphaned_since,
            shunned_until,
            heirs,
        }
    }

    pub(super) async fn run(
        mut self,
        mut events: mpsc::UnboundedReceiver<OwnershipEvent>,
        mut requests: mpsc::Receiver<PoolMove>,
    ) {
        let cluster = self.cluster.clone();
        loop {
            // An event does not wait for an etcd that may not answer.
            let next_view = async {
                tokio::select! {
                    () = cluster.0.nudge.notified() => {}
                    () = tokio::time::sleep(ROUND_EVERY) => {}
                }
                cluster.look().await
            };
            tokio::select! {
                biased;
                Some(event) = events.recv() => self.act_on(event),
                Some(PoolMove { pool_and_node, done }) = requests.recv() => drop(done.send(self.move_pools(pool_and_node).await)),
                view = next_view => {
                    if let Ok(view) = view && let Err(problem) = self.round(&view).await {
                        warn!("{problem:#}");
                    }
                    self.adopt_unrecorded().await;
                    self.finish_overdue_handovers().await;
                    self.leave_to_fitter_standbys();
                    continue;
                }
            }
            cluster.0.nudge.notify_one();
        }
    }

    fn act_on(&mut self, event: OwnershipEvent) {
        match event {
            OwnershipEvent::AddressTaken(address) => {
                self.give_up_where("another node has its address", |held| held.address == address)
            }
            OwnershipEvent::Paused => {
                self.give_up_where("this node was paused past its lease", |_| true)
            }
            OwnershipEvent::TookOver { pool, from } => self.note_takeover(pool, from),
            OwnershipEvent::Deposed(loss) => {
                let revision = self.held.get(&loss.pool).map_or(0, |held| held.tenure.revision);
                self.duties.note_loss(&loss, self.faults_of(&loss.pool));
                self.give_up(&loss.pool, None, &format!("node {} has taken it over", loss.heir));
                self.heirs.insert(loss.pool, (loss.heir, revision));
            }
        }
    }

    async fn round(&mut self, view: &ClusterView) -> anyhow::Result<()> {
        let (lease, heads) = (self.cluster.lease(), &self.cluster.0.heads);
        heads.give_up_waiting(&view.heads, |pool| self.held.contains_key(pool));
        self.heirs
            .retain(|pool, (_, lost)| view.owners.get(pool).is_some_and(|it| it.revision == *lost));
        for (pool, held) in &mut self.held {
            if view.owners.get(pool).is_some_and(|claim| claim.revision == held.tenure.revision) {
                held.seen = view.revision;
                self.parts.heartbeat.roles().note_claim_stands(pool, self.parts.heartbeat.now());
            }
        }
        // What is served here comes first: loading other pools takes long.
        let held: Vec<String> = self.held.keys().cloned().collect();
        for pool in &held {
            self.take_step(view, pool, false).await?;
        }
        let is_sound = |(pool, ServedPool { tenure, .. }): (&String, &ServedPool)| {
            tenure.taken_from.is_some()
                || tenure.lease == lease
                    && (view.owners.contains_key(pool) || tenure.revision > view.revision)
        };
        self.cluster.0.lease_status.doubt(!self.held.iter().all(is_sound));
        // Nothing can be stored until every pool has its claim.
        for pool in &held {
            if let Err(problem) = self.settle(pool).await {
                self.note_failure(pool, &problem);
            }
        }

        if self.synced != view.pools && view.lost.is_empty() {
            self.parts.registry.sync_pools().await?;
            self.follow_pool_settings(view);
            self.synced = view.pools.clone();
        }
        let claimable = self.claimable(view, lease);
        let pools: BTreeSet<&String> = view.pools.keys().chain(view.owners.keys()).collect();
        for pool in pools {
            if !self.held.contains_key(pool) {
                self.take_step(view, pool, claimable.contains(pool)).await?;
            }
        }
        self.follow_standbys(view);
        self.stand_by(view).await
    }

    async fn take_step(
        &mut self,
        view: &ClusterView,
        pool: &str,
        may_claim: bool,
    ) -> anyhow::Result<()> {
        let (lease, name) = (self.cluster.lease(), self.cluster.name().to_owned());
        let (tenure, heir) =
            (self.held.get(pool).map(|held| held.tenure.clone()), self.heirs.get(pool).cloned());
        let heir = heir.as_ref().map(|(heir, lost)| (heir.as_str(), *lost));
        match next_step(
            view,
            pool,
            PoolStanding { lease, tenure: tenure.as_ref(), heir, may_claim },
        ) {
            PoolStep::Wait => return Ok(()),
            PoolStep::Claim(old) => _ = self.replace_claim(pool, old, (&name, lease), None).await?,
            PoolStep::Record(old) => self.record(pool, old).await?,
            // Its claim has been made, and it is being stored again.
            PoolStep::Restore(old)
                if self.held.get(pool).is_some_and(|it| {
                    it.needs_rewrite && (it.tenure.revision, it.tenure.lease) == (old, lease)
                }) =>
            {
                return Ok(());
            }
            PoolStep::Restore(old) => _ = self.claim_served(pool, old, None).await?,
            PoolStep::GiveUp(heir) => {
                if !self.give_up(pool, heir, "it has another owner, or is gone") {
                    return Ok(());
                }
            }
            PoolStep::Bequeath(old, heir) => {
                self.replace_claim(pool, old, (heir, view.nodes[heir].lease), None).await?;
            }
            PoolStep::Abandon(old) => {
                self.abandon(pool, old, self.cluster.delete_calls(pool)).await?
            }
            // A standby has newer calls than etcd. The event of its takeover follows.
            PoolStep::Adopt(_)
                if self.parts.heartbeat.roles().take_over_if_ready(pool)
                    || !self.stand_down(pool) =>
            {
                return Ok(());
            }
            // It has been claimed for a takeover that has failed.
            PoolStep::Adopt(revision) if self.shunned_until.contains_key(pool) => {
                self.abandon(pool, revision, Vec::new()).await?
            }
            PoolStep::Adopt(revision) => {
                if let Err(problem) = self.adopt(pool, revision, lease).await {
                    error!("cannot serve pool {pool}: {problem:#}");
                    self.give_up(pool, None, "it cannot be served");
                    self.shunned_until.insert(pool.into(), Instant::now() + SHUNNED_FOR);
                    self.abandon(pool, revision, Vec::new()).await?;
                }
            }
        }
        self.cluster.0.nudge.notify_one();
        Ok(())
    }

    /// The pools without an owner that it is this node's turn to claim.
    fn claimable(&mut self, view: &ClusterView, lease: i64) -> BTreeSet<String> {
        let (now, cluster) = (Instant::now(), &self.cluster);
        self.shunned_until.retain(|_, until| now < *until);
        // Nodes that start together are to see each other before any takes all. After an outage of
        // etcd, each is to have the time to claim its own again.
        let began =
            cluster.0.last_cut_off.borrow().or(view.owners.is_empty().then_some(cluster.0.started));
        let holds_back = began.is_some_and(|began| now < began + cluster.settings().lease);
        let since = |pool: &String| {
            self.orphaned_since.get(pool).copied().filter(|_| !holds_back).unwrap_or(now)
        };
        self.orphaned_since = view.orphans().map(|pool| (pool.clone(), since(pool))).collect();

        let deal = view.deal(view.orphans(), "");
        // Even a node that drains is better than none.
        let patience =
            if *cluster.0.is_draining.borrow() { 2 * DEAL_PATIENCE } else { DEAL_PATIENCE };
        let turns = self.orphaned_since.iter().filter(|&(pool, &since)| {
            let is_dealt = deal.iter().any(|(dealt, to)| *dealt == pool && to.lease == lease);
            (is_dealt || now - since > patience)
                && !holds_back
                && !self.shunned_until.contains_key(pool)
        });
        turns.map(|(pool, _)| pool.clone()).collect()
    }

    /// Gives a node a claim in place of that of revision `old`, and returns the new one's revision.
    async fn replace_claim(
        &self,
        pool: &str,
        old: i64,
        (node, lease): (&str, i64),
        condition: Option<Compare>,
    ) -> anyhow::Result<Option<i64>> {
        let conditions = condition.into_iter().chain([self.cluster.fence(pool, old)]).collect();
        let claim = TxnOp::put(
            self.cluster.owner_key(pool),
            node,
            Some(PutOptions::new().with_lease(lease)),
        );
        Ok(self.cluster.0.etcd.write_within(CLAIM_PATIENCE, conditions, vec![claim]).await?)
    }

    async fn abandon(
        &self,
        pool: &str,
        revision: i64,
        mut operations: Vec<TxnOp>,
    ) -> anyhow::Result<()> {
        operations.push(TxnOp::delete(self.cluster.owner_key(pool), None));
        self.cluster.0.etcd.write(vec![self.cluster.fence(pool, revision)], operations).await?;
        Ok(())
    }
}
