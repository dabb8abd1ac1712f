//! Makes what this node serves agree with what etcd says that it owns.
//!
//! Each round reads the whole view and acts on it alone, so no event can be missed for good.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow};
use etcd_client::{Compare, CompareOp, PutOptions, TxnOp};
use mbms_control_api::v1 as api;
use tokio::sync::{mpsc, oneshot};
use tracing::{error, info, warn};

use super::ClusterHandle;
use super::addresses::{AddressEvent, FloatingAddresses};
use super::view::{ClusterView, LiveNode};
use crate::data_plane::WorkerHandles;
use crate::events::EventLog;
use crate::registry;
use crate::store::StoreKey;
use crate::store::etcd_keys::{NODES, OWNERS, STATE};

const ROUND_EVERY: Duration = Duration::from_millis(500);
/// How long the node that is dealt a pool has to take it, before any other may.
const DEAL_PATIENCE: Duration = Duration::from_secs(1);
/// How long a node leaves alone a pool that it could not serve.
const SHUNNED_FOR: Duration = Duration::from_secs(5);
/// How long a pool that has been handed over is served, if its next owner does not speak up.
const LINGER: Duration = Duration::from_secs(10);

/// A request to hand pools over: those named, to that node, or else all, to whoever has the fewest.
pub(super) struct PoolMove {
    pub(super) pool_and_node: Option<(String, String)>,
    pub(super) done: oneshot::Sender<anyhow::Result<()>>,
}

struct ServedPool {
    revision: i64,
    lease: i64,
    address: IpAddr,
    /// The latest revision at which the claim was seen to stand.
    seen: i64,
    /// Set once it has been handed over.
    leave_by: Option<Instant>,
}

pub(super) struct OwnershipController {
    cluster: ClusterHandle,
    registry: registry::RegistryHandle,
    workers: WorkerHandles,
    event_log: Arc<EventLog>,
    addresses: FloatingAddresses,
    held: BTreeMap<String, ServedPool>,
    /// The pools as the registry last read them.
    synced: BTreeMap<String, i64>,
    orphaned_since: BTreeMap<String, Instant>,
    shunned_until: BTreeMap<String, Instant>,
}

impl OwnershipController {
    pub(super) fn new(
        cluster: ClusterHandle,
        registry: registry::RegistryHandle,
        workers: WorkerHandles,
        event_log: Arc<EventLog>,
        addresses: FloatingAddresses,
    ) -> Self {
        let (held, synced, orphaned_since, shunned_until) = Default::default();
        Self {
            cluster,
            registry,
            workers,
            event_log,
            addresses,
            held,
            synced,
            orphaned_since,
            shunned_until,
        }
    }

    pub(super) async fn run(
        mut self,
        mut address_events: mpsc::UnboundedReceiver<AddressEvent>,
        mut requests: mpsc::Receiver<PoolMove>,
    ) {
        let cluster = self.cluster.clone();
        loop {
            // An address event does not wait for an etcd that may not answer.
            let next_view = async {
                tokio::select! {
                    () = cluster.0.nudge.notified() => {}
                    () = tokio::time::sleep(ROUND_EVERY) => {}
                }
                cluster.look().await
            };
            tokio::select! {
                biased;
                Some(address_event) = address_events.recv() => self.act_on(address_event).await,
                Some(PoolMove { pool_and_node, done }) = requests.recv() => drop(done.send(self.move_pools(pool_and_node).await)),
                view = next_view => {
                    self.give_up_where("its next owner is silent", |_, held| held.leave_by.is_some_and(|by| by < Instant::now())).await;
                    if let Ok(view) = view && let Err(problem) = self.round(&view).await {
                        warn!("{problem:#}");
                    }
                    continue;
                }
            }
            cluster.0.nudge.notify_one();
        }
    }

    async fn act_on(&mut self, address_event: AddressEvent) {
        match address_event {
            AddressEvent::Taken(address) => {
                self.give_up_where("another node has its address", |_, held| {
                    held.address == address
                })
                .await
            }
            AddressEvent::Paused => {
                self.give_up_where("this node was paused past its lease", |_, _| true).await
            }
        }
    }

    async fn round(&mut self, view: &ClusterView) -> anyhow::Result<()> {
        let lease = self.cluster.lease();
        // One with no owner is served on: voice comes first, and it is about to be claimed.
        self.give_up_where("it has another owner, or is gone", |pool, held| {
            let claim = view.owners.get(pool).filter(|claim| claim.revision != held.revision);
            !view.pools.contains_key(pool)
                || claim.is_some_and(|claim| held.leave_by.is_none() || claim.lease == lease)
        })
        .await;
        for (pool, held) in &mut self.held {
            if view.owners.get(pool).is_some_and(|claim| claim.revision == held.revision) {
                held.seen = view.revision;
            }
        }
        let is_sound = |(pool, held): (&String, &ServedPool)| {
            held.lease == lease && view.owners.contains_key(pool)
        };
        self.cluster.0.lease_status.doubt(!self.held.iter().all(is_sound));

        if self.synced != view.pools {
            self.registry.sync_pools().await?;
            self.follow_addresses().await?;
            self.synced = view.pools.clone();
        }
        for (pool, claim) in view.owners.iter().filter(|(_, claim)| claim.lease == lease) {
            if !view.pools.contains_key(pool) {
                self.abandon(pool, claim.revision, vec![self.cluster.delete_floors(pool)]).await?;
            } else if !self.held.contains_key(pool)
                && let Err(problem) = self.adopt(pool, claim.revision, lease).await
            {
                error!("cannot serve pool {pool}: {problem:#}");
                self.give_up_where("it cannot be served", |name, _| name == pool).await;
                self.shunned_until.insert(pool.clone(), Instant::now() + SHUNNED_FOR);
                self.abandon(pool, claim.revision, Vec::new()).await?;
            }
        }
        self.claim_orphans(view, lease).await
    }

    /// Claims again a pool that it still serves. If no other node has had the pool in between, its
    /// calls go on undisturbed; if one may have, the next round loads it afresh.
    async fn reclaim(&mut self, pool: &str, lease: i64) -> anyhow::Result<()> {
        let (cluster, claim) = (&self.cluster, self.claim(pool, self.cluster.name(), lease));
        let Some(held) = self.held.get_mut(pool) else { return Ok(()) };
        // Every owner's first write, and every import, includes this entry.
        let witness =
            cluster.0.etcd.key(&format!("{STATE}{}", StoreKey::CommonNumber(pool.into())));
        let is_untouched = Compare::mod_revision(witness, CompareOp::Less, held.seen + 1);
        let conditions = vec![cluster.is_free(pool), is_untouched];
        match cluster.0.etcd.write(conditions, vec![claim.clone()]).await? {
            Some(revision) if held.leave_by.is_none() => {
                (held.revision, held.lease, held.seen) = (revision, lease, revision);
                cluster.0.claims.send_modify(|claims| _ = claims.insert(pool.into(), revision));
            }
            Some(_) => {}
            None => _ = cluster.0.etcd.write(vec![cluster.is_free(pool)], vec![claim]).await?,
        }
        cluster.0.nudge.notify_one();
        Ok(())
    }

    async fn claim_orphans(&mut self, view: &ClusterView, lease: i64) -> anyhow::Result<()> {
        for pool in view.orphans() {
            self.reclaim(pool, lease).await?;
        }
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
        for (pool, &since) in self.orphaned_since.iter().filter(|_| !holds_back) {
            let is_dealt = deal.iter().any(|(dealt, to)| *dealt == pool && to.lease == lease);
            // Even a node that drains is better than none.
            let patience =
                if *cluster.0.is_draining.borrow() { 2 * DEAL_PATIENCE } else { DEAL_PATIENCE };
            if (is_dealt || now - since > patience)
                && !self.held.contains_key(pool)
                && !self.shunned_until.contains_key(pool)
            {
                let claim = self.claim(pool, cluster.name(), lease);
                cluster.0.etcd.write(vec![cluster.is_free(pool)], vec![claim]).await?;
                cluster.0.nudge.notify_one();
            }
        }
        Ok(())
    }

    async fn adopt(&mut self, pool: &str, revision: i64, lease: i64) -> anyhow::Result<()> {
        let address = self.address_of(pool).await?;
        self.cluster.check_first_claim(pool, address).await?;
        self.held.insert(
            pool.into(),
            ServedPool { revision, lease, address, seen: revision, leave_by: None },
        );
        self.addresses.add(address).map_err(|problem| anyhow!(problem))?;
        self.cluster.0.claims.send_modify(|claims| _ = claims.insert(pool.into(), revision));
        self.registry.adopt(pool.into()).await?;
        self.cluster.restore_floors(pool, &self.workers).await?;
        self.addresses.claim(address);
        self.cluster.0.served.send_modify(|served| _ = served.insert(pool.into()));
        self.cluster.0.nudge.notify_one();
        info!(pool, %address, "serving a pool");
        let (kind, node) = (api::EventKind::PoolMoved.into(), self.cluster.name().into());
        self.event_log.announce(api::Event {
            kind,
            pool: pool.into(),
            node,
            ..api::Event::default()
        });
        Ok(())
    }

    async fn give_up_where(&mut self, cause: &str, is_lost: impl Fn(&String, &ServedPool) -> bool) {
        let lost: Vec<_> = self.held.extract_if(.., |pool, held| is_lost(pool, held)).collect();
        for (pool, held) in lost {
            self.addresses.remove(held.address);
            self.stop_answering_for(&pool);
            self.cluster.0.claims.send_modify(|claims| _ = claims.remove(&pool));
            // It fails only when the gateway is stopping.
            drop(self.registry.release(pool.clone()).await);
            info!(pool, "gave up a pool: {cause}");
        }
    }

    /// Moves ownership first and voice last, so that packets always have a node to go to.
    async fn move_pools(&mut self, pool_and_node: Option<(String, String)>) -> anyhow::Result<()> {
        let view = self.cluster.look().await?;
        let staying = self.held.iter().filter(|(_, held)| held.leave_by.is_none());
        let own: Vec<String> = staying.map(|(pool, _)| pool.clone()).collect();
        let moves = match &pool_and_node {
            Some((pool, node)) => vec![(pool, view.nodes.get(node).context("that node has left")?)],
            None => view.deal(own.iter(), self.cluster.name()),
        };
        let has_takers = pool_and_node.is_some() || moves.len() == own.len();
        anyhow::ensure!(has_takers, "no other node can take its pools; start one");
        for (pool, to) in moves {
            self.stop_answering_for(pool);
            let outcome = self.transfer(pool, to).await;
            let Some(held) = self.held.get_mut(pool) else { return outcome };
            if outcome.is_err() {
                self.cluster.0.served.send_modify(|served| _ = served.insert(pool.clone()));
                return outcome;
            }
            held.leave_by = Some(Instant::now() + LINGER);
            if !self.addresses.stop_defending(held.address) {
                self.give_up_where("it has been handed over", |name, _| name == pool).await;
            }
        }
        Ok(())
    }

    async fn transfer(&self, pool: &str, to: &LiveNode) -> anyhow::Result<()> {
        let (cluster, held) =
            (&self.cluster, self.held.get(pool).context("the pool has just moved")?);
        // The changes that are under way come first.
        self.registry.for_pool(pool).read(|_| ()).await?;
        cluster.save_floors(&self.workers).await?;
        let is_there = Compare::lease(
            cluster.0.etcd.key(&format!("{NODES}{}", to.node.name)),
            CompareOp::Equal,
            to.lease,
        );
        let write = cluster.0.etcd.write(
            vec![cluster.fence(pool, held.revision), is_there],
            vec![self.claim(pool, &to.node.name, to.lease)],
        );
        write.await?.map(drop).context("the pool or the node has just changed; try again")
    }

    /// Only an empty pool can change its address, so nothing else need move.
    async fn follow_addresses(&mut self) -> anyhow::Result<()> {
        for pool in self.held.keys().cloned().collect::<Vec<_>>() {
            let address = self.address_of(&pool).await?;
            self.give_up_where("its address has changed", |name, held| {
                *name == pool && held.address != address
            })
            .await;
        }
        Ok(())
    }

    async fn address_of(&self, pool: &str) -> anyhow::Result<IpAddr> {
        let id = pool.to_owned();
        let address =
            self.registry.read(move |registry| registry.catalog.pool(&id).map(|pool| pool.address));
        address
            .await?
            .with_context(|| format!("pool {pool} does not fit this node's configuration"))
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

    fn stop_answering_for(&self, pool: &str) {
        self.cluster.0.served.send_modify(|served| _ = served.remove(pool));
    }

    fn claim(&self, pool: &str, node: &str, lease: i64) -> TxnOp {
        TxnOp::put(
            self.cluster.0.etcd.key(&format!("{OWNERS}{pool}")),
            node,
            Some(PutOptions::new().with_lease(lease)),
        )
    }
}
