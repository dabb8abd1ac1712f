//! Hands pools over: to a standby by heartbeat, and to any other node through etcd.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;
use etcd_client::{Compare, CompareOp};
use tokio::sync::oneshot;
use tokio::time::timeout;
use tracing::warn;

use super::OwnershipController;
use crate::cluster::view::LiveNode;
use crate::store::etcd_keys::NODES;

/// How long a standby has to take a pool that it is offered, before it is sent the slow way.
const STANDBY_PATIENCE: Duration = Duration::from_secs(3);
/// How long a pool whose claim has moved is served, if its next owner does not speak up.
const LINGER: Duration = Duration::from_secs(30);
/// How long the changes that are under way have to finish. A frozen worker holds them up for good.
const FLUSH_PATIENCE: Duration = Duration::from_secs(5);
/// For how long a standby must be the fitter, so that it has had the time to find its own faults.
const OUTDONE_FOR: Duration = Duration::from_secs(2);

/// A request to hand pools over: those named, to that node, or else all, as they are dealt.
pub(in crate::cluster) struct PoolMove {
    pub(in crate::cluster) pool_and_node: Option<(String, String)>,
    pub(in crate::cluster) done: oneshot::Sender<anyhow::Result<()>>,
}

impl OwnershipController {
    pub(super) async fn move_pools(
        &mut self,
        pool_and_node: Option<(String, String)>,
    ) -> anyhow::Result<()> {
        let view = self.cluster.look().await?;
        let staying = self.held.iter().filter(|(_, held)| held.handover.is_none());
        let own: Vec<String> = staying.map(|(pool, _)| pool.clone()).collect();
        let moves = match &pool_and_node {
            Some((pool, node)) => vec![(pool, view.nodes.get(node).context("that node has left")?)],
            None => view.deal(own.iter(), self.cluster.name()),
        };
        let has_takers = pool_and_node.is_some() || moves.len() == own.len();
        anyhow::ensure!(has_takers, "no other node can take its pools; start one");
        for (pool, to) in moves {
            anyhow::ensure!(own.contains(pool), "the pool has just moved");
            self.cluster.stop_answering_for(pool);
            drop(timeout(FLUSH_PATIENCE, self.parts.registry.for_pool(pool).read(|_| ())).await);
            let heartbeat = &self.parts.heartbeat;
            let standby = heartbeat.roles().ready_standby(pool, heartbeat.now());
            if standby.is_some_and(|(standby, _)| standby == to.node.name) {
                self.offer_to_standby(pool, &to.node.name, self.cluster.0.heads.of(pool));
            } else {
                self.transfer(pool, to).await?;
            }
        }
        Ok(())
    }

    pub(super) async fn finish_overdue_handovers(&mut self) {
        let overdue = self.held.iter().filter_map(|(pool, held)| {
            let (to, _) = held.handover.as_ref().filter(|(_, by)| *by < Instant::now())?;
            Some((pool.clone(), to.clone(), held.tenure.is_leaving))
        });
        for (pool, to, is_leaving) in overdue.collect::<Vec<_>>() {
            if is_leaving {
                self.give_up(&pool, None, "its next owner is silent");
                continue;
            }
            // A move that nobody has asked for is not worth the slow way.
            let is_draining = *self.cluster.0.is_draining.borrow();
            let is_asked_for = is_draining || !self.cluster.0.served.borrow().contains(&pool);
            self.parts.heartbeat.roles().hand_over(&pool, None);
            self.held.get_mut(&pool).into_iter().for_each(|held| held.handover = None);
            let view = Arc::clone(&self.cluster.0.view.borrow());
            let dealt = || Some(view.deal([&pool].into_iter(), self.cluster.name()).pop()?.1);
            let Some(next) = view.nodes.get(&to).or_else(dealt).filter(|_| is_asked_for) else {
                self.answer_again(&pool);
                continue;
            };
            if let Err(problem) = self.transfer(&pool, next).await {
                warn!(pool, "cannot move a pool: {problem:#}");
                let retry = is_draining.then(|| (to, Instant::now() + STANDBY_PATIENCE));
                self.held
                    .get_mut(&pool)
                    .into_iter()
                    .for_each(|held| held.handover.clone_from(&retry));
            }
        }
    }

    /// Hands over each pool of which the standby could serve more: more bearers or more ports.
    pub(super) fn leave_to_fitter_standbys(&mut self) {
        for pool in self.held.keys().cloned().collect::<Vec<_>>() {
            let (heartbeat, own) = (&self.parts.heartbeat, self.faults_of(&pool));
            let fitter = heartbeat
                .roles()
                .ready_standby(&pool, heartbeat.now())
                .filter(|(_, faults)| *faults < own);
            let Some(held) = self.held.get_mut(&pool).filter(|held| held.handover.is_none()) else {
                continue;
            };
            held.outdone_since =
                fitter.as_ref().map(|_| held.outdone_since.unwrap_or_else(Instant::now));
            if let Some((standby, _)) = fitter
                && held.outdone_since.is_some_and(|since| since.elapsed() >= OUTDONE_FOR)
            {
                warn!(
                    pool,
                    "node {standby} can serve bearers or ports that this one cannot, and gets the pool"
                );
                self.offer_to_standby(&pool, &standby, 0);
            }
        }
    }

    fn offer_to_standby(&mut self, pool: &str, standby: &str, head: u64) {
        self.parts.heartbeat.roles().hand_over(pool, Some(head));
        if let Some(held) = self.held.get_mut(pool) {
            held.handover = Some((standby.into(), Instant::now() + STANDBY_PATIENCE));
        }
    }

    /// Moves ownership first and voice last, so that packets always have a node to go to.
    async fn transfer(&mut self, pool: &str, to: &LiveNode) -> anyhow::Result<()> {
        let outcome = self.give_claim(pool, to).await;
        let Some(held) = self.held.get_mut(pool).filter(|_| outcome.is_ok()) else {
            self.answer_again(pool);
            return outcome;
        };
        (held.tenure.is_leaving, held.handover) =
            (true, Some((to.node.name.clone(), Instant::now() + LINGER)));
        self.parts.heartbeat.roles().set_standby(pool, None);
        if !self.parts.addresses.stop_defending(held.address) {
            self.give_up(pool, None, "it has been handed over");
        }
        Ok(())
    }

    async fn give_claim(&self, pool: &str, to: &LiveNode) -> anyhow::Result<()> {
        let held = self.held.get(pool).context("the pool has just moved")?;
        drop(timeout(Duration::from_millis(100), self.parts.calls.collection()).await);
        self.cluster.save_calls(&self.parts.calls).await?;
        let entry = self.cluster.0.etcd.key(&format!("{NODES}{}", to.node.name));
        let is_there = Compare::lease(entry, CompareOp::Equal, to.lease);
        let write = self.replace_claim(
            pool,
            held.tenure.revision,
            (&to.node.name, to.lease),
            Some(is_there),
        );
        write.await?.map(drop).context("the pool or the node has just changed; try again")
    }

    fn answer_again(&self, pool: &str) {
        if self.parts.calls.books().contains_key(pool) {
            self.cluster.0.served.send_modify(|served| _ = served.insert(pool.into()));
        }
    }
}
