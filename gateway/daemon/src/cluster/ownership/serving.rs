//! Begins and ends this node's service of a pool.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow};
use etcd_client::{Compare, CompareOp};
use mbms_control_api::v1 as api;
use tokio::task::spawn_blocking;
use tokio::time::timeout;
use tracing::{error, info, warn};

use super::plan::PoolTenure;
use super::{OwnershipController, SHUNNED_FOR, ServedPool};
use crate::cluster::ClusterView;
use crate::data_plane::PoolMode;
use crate::registry::RegistryError;
use crate::store::StoreKey;
use crate::store::etcd_keys::STATE;

/// Longer than a worker takes to report the calls that it has been given.
const COLLECTION_TIME: Duration = Duration::from_millis(200);

impl ServedPool {
    fn new(tenure: PoolTenure, address: IpAddr, seen: i64, mirror_head: Option<u64>) -> Self {
        let is_adopted = mirror_head.is_none();
        Self {
            tenure,
            address,
            seen,
            mirror_head,
            is_adopted,
            needs_rewrite: false,
            handover: None,
            outdone_since: None,
        }
    }
}

impl OwnershipController {
    /// Loads a pool from etcd, and only then announces its address.
    pub(super) async fn adopt(
        &mut self,
        pool: &str,
        revision: i64,
        lease: i64,
    ) -> anyhow::Result<()> {
        let id = pool.to_owned();
        let place = self
            .parts
            .registry
            .read(move |it| it.catalog.pool(&id).map(|it| (it.address, it.worker)));
        let (address, worker) = place
            .await?
            .with_context(|| format!("pool {pool} does not fit this node's configuration"))?;
        self.cluster.check_first_claim(pool, address).await?;
        let tenure = PoolTenure { revision, lease, ..PoolTenure::default() };
        self.held.insert(pool.into(), ServedPool::new(tenure, address, revision, None));
        let book = self.cluster.load_calls(pool).await?;
        self.parts.addresses.expect(pool, address);
        self.parts.addresses.hold(address).map_err(|problem| anyhow!(problem))?;
        self.cluster.0.claims.send_modify(|claims| _ = claims.insert(pool.into(), revision));
        self.parts.registry.adopt(pool.into()).await?;

        let (parts, id) = (self.parts.clone(), pool.to_owned());
        let claim = move || {
            parts.calls.restore(&id, book, true, || {
                parts.heartbeat.roles().serve(&id, revision, worker);
                parts.addresses.claim(address, false);
            });
        };
        spawn_blocking(claim).await?;
        self.begin_answering(pool, address).await;
        Ok(())
    }

    /// The workers serve it already. The next round records that, or finds that etcd cannot.
    pub(super) fn note_takeover(&mut self, pool: String, from: String) {
        let Some(mirror) = self.duties.take_mirror(&pool) else {
            self.parts.heartbeat.roles().stop_serving(&pool, None, self.parts.heartbeat.now());
            return error!(pool, "cannot take over a pool that is not loaded");
        };
        warn!(pool, "took a pool over from node {from}");
        let tenure = PoolTenure { taken_from: Some(from), ..PoolTenure::default() };
        let (address, head) = (mirror.summary.address, Some(mirror.head));
        self.held.insert(pool.clone(), ServedPool::new(tenure, address, mirror.revision, head));
        if !self.parts.heartbeat.roles().has_role(&pool) {
            self.give_up(&pool, None, "another node has a newer claim");
        }
    }

    /// Claims a pool that is served here. If another node may have had it in between, it is given up,
    /// to be loaded afresh.
    pub(super) async fn record(&mut self, pool: &str, old: i64) -> anyhow::Result<()> {
        let Some(held) = self.held.get(pool) else { return Ok(()) };
        // Every owner's first write, and every import, includes this entry.
        let witness =
            self.cluster.0.etcd.key(&format!("{STATE}{}", StoreKey::CommonNumber(pool.into())));
        let is_untouched = Compare::mod_revision(witness, CompareOp::Less, held.seen + 1);
        if !self.claim_served(pool, old, Some(is_untouched.clone())).await?
            && self.cluster.0.etcd.write(vec![is_untouched], Vec::new()).await?.is_none()
        {
            self.give_up(pool, None, "another node has had it meanwhile");
        }
        Ok(())
    }

    /// Does what a pool's new claim has left to do.
    pub(super) async fn settle(&mut self, pool: &str) -> anyhow::Result<()> {
        if !self.held.get(pool).is_some_and(|held| held.needs_rewrite) {
            return self.confirm(pool).await;
        }
        self.adopt_mirror(pool).await?;
        self.parts.registry.rewrite(pool.into()).await?;
        self.held
            .get_mut(pool)
            .into_iter()
            .for_each(|held| (held.mirror_head, held.needs_rewrite) = (None, false));
        self.begin_answering_again(pool).await;
        info!(pool, "stored a pool again, which etcd had lost");
        Ok(())
    }

    /// A pool that does not fit this node goes to another. Any other failure is tried again.
    pub(super) fn note_failure(&mut self, pool: &str, problem: &anyhow::Error) {
        if let Some(RegistryError::Violation(_) | RegistryError::File(_)) = problem.downcast_ref() {
            error!("cannot serve pool {pool}: {problem:#}");
            self.give_up(pool, None, "it cannot be served");
            self.shunned_until.insert(pool.into(), Instant::now() + SHUNNED_FOR);
        } else {
            warn!(pool, "a pool is served, and takes no change yet: {problem:#}");
        }
    }

    /// Brings a pool whose takeover has been recorded in line with the store.
    async fn confirm(&mut self, pool: &str) -> anyhow::Result<()> {
        let recorded = self.held.get(pool).filter(|held| held.tenure.taken_from.is_none());
        let Some(head) = recorded.and_then(|held| held.mirror_head) else { return Ok(()) };
        // The last owner can write no more, so this head is its last.
        let has_missed_writes =
            self.cluster.look().await?.heads.get(pool).copied().unwrap_or(0) != head;
        if has_missed_writes {
            self.cluster.stop_answering_for(pool);
            self.adopt_mirror(pool).await?;
            self.parts.registry.forget_unsaved(pool.into()).await?;
        }
        self.publish_claim(pool);
        self.adopt_mirror(pool).await?;
        self.parts.registry.confirm(pool.into(), has_missed_writes).await?;
        self.held.get_mut(pool).into_iter().for_each(|held| held.mirror_head = None);
        self.begin_answering_again(pool).await;
        Ok(())
    }

    /// Without etcd, a pool that has been taken over still needs its reports and its BM-SC.
    pub(super) async fn adopt_unrecorded(&mut self) {
        let waiting =
            self.held.iter().filter(|(_, held)| !held.is_adopted).map(|(pool, _)| pool.clone());
        for pool in waiting.collect::<Vec<_>>() {
            match self.adopt_mirror(&pool).await {
                Ok(()) => self.begin_answering_again(&pool).await,
                Err(problem) => self.note_failure(&pool, &problem),
            }
        }
    }

    /// Only an empty pool can change its address or its worker, so nothing else need move.
    pub(super) fn follow_pool_settings(&mut self, view: &ClusterView) {
        for (pool, address) in &view.addresses {
            let Some(held) = self.held.get(pool) else { continue };
            if held.address != *address {
                self.give_up(pool, None, "its address has changed");
            } else if let Some(worker) = self.parts.workers.serving(pool) {
                self.parts.heartbeat.roles().set_worker(pool, worker);
            }
        }
    }

    pub(super) fn give_up_where(&mut self, cause: &str, is_lost: impl Fn(&ServedPool) -> bool) {
        let lost = self.held.iter().filter(|(_, held)| is_lost(held)).map(|(pool, _)| pool.clone());
        lost.collect::<Vec<_>>().iter().for_each(|pool| _ = self.give_up(pool, None, cause));
    }

    /// Says whether it is done. If not, its last packets are being passed on, and an event follows.
    pub(super) fn give_up(&mut self, pool: &str, heir: Option<&str>, cause: &str) -> bool {
        let parts = &self.parts;
        if !parts.heartbeat.roles().stop_serving(pool, heir, parts.heartbeat.now()) {
            return false;
        }
        let Some(held) = self.held.remove(pool) else { return true };
        parts.calls.books().remove(pool);
        // The registry may be busy, and nothing more is to be sent meanwhile.
        parts.workers.set_pool_mode(pool, held.address, PoolMode::StandingBy);
        parts.addresses.remove(held.address);
        self.cluster.stop_answering_for(pool);
        self.cluster.0.claims.send_modify(|claims| _ = claims.remove(pool));
        parts.registry.release(pool.into());
        info!(pool, "gave up a pool: {cause}");
        true
    }

    /// Says whether the claim was made. It has no condition in an etcd that has lost the pool.
    pub(super) async fn claim_served(
        &mut self,
        pool: &str,
        old: i64,
        condition: Option<Compare>,
    ) -> anyhow::Result<bool> {
        let (lease, is_restoring) = (self.cluster.lease(), condition.is_none());
        let revision =
            self.replace_claim(pool, old, (self.cluster.name(), lease), condition).await?;
        let (Some(revision), Some(held)) = (revision, self.held.get_mut(pool)) else {
            return Ok(false);
        };
        let old = std::mem::replace(
            &mut held.tenure,
            PoolTenure { revision, lease, ..PoolTenure::default() },
        );
        (held.seen, held.needs_rewrite) = (revision, held.needs_rewrite || is_restoring);
        self.parts.heartbeat.roles().renew_term(pool, revision);
        if old.taken_from.is_some() && self.parts.addresses.claimed_for(pool).is_some() {
            self.parts.addresses.claim(held.address, false);
        }
        // After a takeover no change may be stored until the mirror is known to be whole.
        if held.mirror_head.is_none() || is_restoring {
            self.publish_claim(pool);
        }
        Ok(true)
    }

    fn publish_claim(&self, pool: &str) {
        if let Some(held) = self.held.get(pool) {
            self.cluster
                .0
                .claims
                .send_modify(|claims| _ = claims.insert(pool.into(), held.tenure.revision));
        }
    }

    async fn adopt_mirror(&mut self, pool: &str) -> anyhow::Result<()> {
        if let Some(held) = self.held.get_mut(pool).filter(|held| !held.is_adopted) {
            self.parts.registry.adopt_mirror(pool.into()).await?;
            held.is_adopted = true;
        }
        Ok(())
    }

    async fn begin_answering_again(&self, pool: &str) {
        if let Some(held) =
            self.held.get(pool).filter(|_| !self.cluster.0.served.borrow().contains(pool))
        {
            self.begin_answering(pool, held.address).await;
        }
    }

    async fn begin_answering(&self, pool: &str, address: IpAddr) {
        drop(timeout(COLLECTION_TIME, self.parts.calls.collection()).await);
        // It has no book if it has been lost again.
        let Some(()) = self.parts.calls.books().get_mut(pool).map(|book| book.is_whole = true)
        else {
            return;
        };
        self.cluster.0.served.send_modify(|served| _ = served.insert(pool.into()));
        info!(pool, %address, "serving a pool");
        let (kind, node) = (api::EventKind::PoolMoved.into(), self.cluster.name().into());
        self.parts.event_log.announce(api::Event {
            kind,
            pool: pool.into(),
            node,
            ..api::Event::default()
        });
    }
}
