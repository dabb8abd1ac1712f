//! Takes up and lays down this node's duties as a standby.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use etcd_client::{Compare, CompareOp, PutOptions, TxnOp};
use mbms_control_api::v1 as api;
use prost::Message;
use tracing::{info, warn};

use super::{DEAL_PATIENCE, OwnershipController};
use crate::cluster::heartbeat::{PoolLoss, StandbyOrders};
use crate::cluster::mirrors::{MirrorList, MirrorStatus};
use crate::cluster::{ClusterView, NodeParts};
use crate::host::lock;
use crate::store::etcd_keys::STANDBYS;

/// For how long a node remembers that it lost a pool, and what it could not serve of it.
const MEMORY: Duration = Duration::from_secs(60);
/// After so many needless takeovers in that time it rests from standing by, so that the pool stays put.
const NEEDLESS_LOSSES_TO_REST: usize = 3;
const REST: Duration = Duration::from_secs(30);
/// A standby with faults makes way for another candidate at most this often.
const MAKE_WAY_EVERY: Duration = Duration::from_secs(300);
/// A standby that has had no heartbeat for so long says so.
const SILENT_OWNER: Duration = Duration::from_secs(6);
/// How soon a standby that is not ready yet is looked at again.
const READINESS_POLL: Duration = Duration::from_millis(50);

pub(super) struct StandbyDuties {
    mirrors: MirrorList,
    pools: BTreeMap<String, StandbyHistory>,
}

#[derive(Default)]
struct StandbyHistory {
    vacant_since: Option<Instant>,
    rests_until: Option<Instant>,
    needless_losses: Vec<Instant>,
    /// Sends that fail show only at the owner, so its count stands for a while after it has left.
    faults_as_owner: Option<(u32, Instant)>,
    made_way: Option<Instant>,
    /// When it had the pool loaded for its present owner.
    loaded: Option<(String, Instant)>,
}

impl StandbyDuties {
    pub(super) fn new(mirrors: MirrorList) -> Self {
        Self { mirrors, pools: BTreeMap::new() }
    }

    /// Takes a mirror from its follower, and leaves it in the workers.
    pub(super) fn take_mirror(&mut self, pool: &str) -> Option<MirrorStatus> {
        self.mirrors.wanted.send_if_modified(|wanted| wanted.remove(pool));
        lock(&self.mirrors.loaded).remove(pool)
    }

    pub(super) fn note_loss(&mut self, loss: &PoolLoss, faults: u32) {
        let (history, now) = (self.pools.entry(loss.pool.clone()).or_default(), Instant::now());
        history.faults_as_owner = Some((faults, now));
        history.needless_losses.retain(|at| now - *at < MEMORY);
        history.needless_losses.extend(loss.was_needless.then_some(now));
        if history.needless_losses.len() >= NEEDLESS_LOSSES_TO_REST {
            let mend = "give the gateways more CPU, or raise `cluster.missed_heartbeats`";
            warn!(
                pool = loss.pool,
                "a pool keeps moving between slow nodes, and has no standby here for {REST:?}; {mend}"
            );
            history.rests_until = Some(now + REST);
        }
    }
}

impl OwnershipController {
    /// How many of a pool's bearers cannot send from here, and one more if any of its ports is missing.
    pub(super) fn faults_of(&self, pool: &str) -> u32 {
        let address = self
            .held
            .get(pool)
            .map(|it| it.address)
            .or_else(|| self.parts.workers.passive_address(pool));
        let lacks_port =
            address.and_then(|address| self.parts.health.port_problem(address)).is_some();
        self.parts.health.blocked_in(pool) as u32 + u32::from(lacks_port)
    }

    /// Sends heartbeats to the standby that etcd shows. One that has lost its lease is better than none.
    pub(super) fn follow_standbys(&self, view: &ClusterView) {
        let mut roles = self.parts.heartbeat.roles();
        for (pool, standby) in view.standbys.iter().filter(|(_, it)| it.node != self.cluster.name())
        {
            if self.held.get(pool).is_some_and(|held| !held.tenure.is_leaving) {
                roles.set_standby(pool, Some(&standby.node));
            }
        }
    }

    /// Says whether it could: if not, the pool has just been taken over.
    pub(super) fn stand_down(&mut self, pool: &str) -> bool {
        let is_idle = self.parts.heartbeat.roles().stand_down(pool);
        if is_idle && self.duties.take_mirror(pool).is_some() {
            self.parts.registry.drop_mirror(pool.into());
        }
        is_idle
    }

    pub(super) async fn stand_by(&mut self, view: &ClusterView) -> anyhow::Result<()> {
        let (lease, deal, now) = (self.cluster.lease(), view.deal_standbys(), Instant::now());
        let wanted = self.duties.mirrors.wanted.borrow().clone();
        self.duties.pools.retain(|pool, _| view.pools.contains_key(pool) || wanted.contains(pool));
        let pools: BTreeSet<&String> =
            view.pools.keys().chain(view.standbys.keys()).chain(&wanted).collect();
        for pool in pools.into_iter().filter(|pool| !view.lost.contains(*pool)) {
            let (claim, history) =
                (view.standbys.get(pool), self.duties.pools.entry(pool.clone()).or_default());
            let (is_own, is_loaded) =
                (claim.is_some_and(|claim| claim.lease == lease), wanted.contains(pool));
            // While it has no owner, its last one may be about to claim it again.
            let is_candidate = view
                .standby_candidates(pool)
                .any(|candidate| candidate.lease == lease)
                || is_loaded && view.pools.contains_key(pool) && !view.owners.contains_key(pool);
            let is_fit = is_candidate
                && !self.held.contains_key(pool)
                && history.rests_until.is_none_or(|end| end < now);
            history.vacant_since =
                (claim.is_none() && is_fit).then(|| history.vacant_since.unwrap_or(now));
            let is_turn = is_loaded
                || deal.get(pool).is_some_and(|to| to.lease == lease)
                || history.vacant_since.is_some_and(|since| now - since > DEAL_PATIENCE);
            let revision = claim.map_or(0, |claim| claim.revision);
            if is_fit && (is_own || claim.is_none() && is_turn) {
                let report = if is_own || is_loaded {
                    self.keep_standing_by(view, pool)
                } else {
                    self.report()
                };
                if !is_own || !is_published(view, pool, &report) {
                    self.write_standby(pool, revision, Some(report)).await?;
                }
            } else {
                if is_loaded {
                    self.stand_down(pool);
                }
                if is_own {
                    self.write_standby(pool, revision, None).await?;
                }
            }
        }
        Ok(())
    }

    /// Gives the heartbeats their orders, and returns what the other nodes are to know.
    fn keep_standing_by(&mut self, view: &ClusterView, pool: &str) -> api::Node {
        let (mut report, mirrors) = (self.report(), &self.duties.mirrors);
        mirrors.wanted.send_if_modified(|wanted| wanted.insert(pool.into()));
        let (mirror, mut problem) =
            (lock(&mirrors.loaded).get(pool).cloned(), lock(&mirrors.problems).get(pool).cloned());
        if let Some((MirrorStatus { summary, head, .. }, owner)) = mirror.zip(view.owners.get(pool))
        {
            let NodeParts { workers, health, addresses, heartbeat, .. } = &self.parts;
            if view.addresses.get(pool) != Some(&summary.address)
                || workers.serving(pool) != Some(summary.worker)
            {
                self.stand_down(pool);
                return report;
            }
            let faults = self.faults_of(pool);
            let host = view
                .heartbeats
                .get(&owner.node)
                .and_then(|it| it.address.parse::<SocketAddr>().ok());
            let hops = summary.peers.iter().filter_map(|&peer| addresses.next_hop(peer));
            let witnesses: BTreeSet<IpAddr> = hops.chain(host.map(|host| host.ip())).collect();
            let history = self.duties.pools.entry(pool.into()).or_default();
            let remembered = history
                .faults_as_owner
                .filter(|(_, at)| at.elapsed() < MEMORY)
                .map_or(0, |(count, _)| count);
            let orders = StandbyOrders {
                owner: owner.node.clone(),
                worker: summary.worker,
                head,
                faults: faults.max(remembered),
                witnesses,
            };
            let is_ready = heartbeat.roles().stand_by(pool, orders);
            report.standby_pools.extend(is_ready.then(|| pool.into()));

            history.loaded.take_if(|(last, _)| *last != owner.node);
            let waited = history
                .loaded
                .get_or_insert_with(|| (owner.node.clone(), Instant::now()))
                .1
                .elapsed();
            history.loaded.take_if(|_| is_ready);
            let blocked = health.blocked_in(pool);
            problem = health.port_problem(summary.address).or(problem).or_else(|| match blocked {
                _ if waited > SILENT_OWNER => Some(format!(
                    "no heartbeats come from node {}; allow UDP between the nodes",
                    owner.node
                )),
                0 => None,
                _ => Some(format!(
                    "{blocked} of its bearers could not send; run `mbms-gateway doctor` there"
                )),
            });
            if !is_ready && waited < DEAL_PATIENCE {
                let cluster = self.cluster.clone();
                tokio::spawn(async move {
                    tokio::time::sleep(READINESS_POLL).await;
                    cluster.0.nudge.notify_one();
                });
            }
        }
        let history = self.duties.pools.entry(pool.into()).or_default();
        let has_rival = view.standby_candidates(pool).count() > 1;
        if problem.is_some()
            && has_rival
            && history.made_way.is_none_or(|at| at.elapsed() > MAKE_WAY_EVERY)
        {
            (history.made_way, history.rests_until) =
                (Some(Instant::now()), Some(Instant::now() + 3 * DEAL_PATIENCE));
        }
        report.standby_problems.extend(problem.map(|problem| (pool.into(), problem)));
        report
    }

    fn report(&self) -> api::Node {
        api::Node { name: self.cluster.name().into(), ..api::Node::default() }
    }

    /// Replaces the standby's entry of this revision, or with `None` deletes it.
    async fn write_standby(
        &self,
        pool: &str,
        old: i64,
        report: Option<api::Node>,
    ) -> anyhow::Result<()> {
        let (etcd, lease) = (&self.cluster.0.etcd, self.cluster.lease());
        let key = etcd.key(&format!("{STANDBYS}{pool}"));
        let is_unchanged = Compare::mod_revision(key.clone(), CompareOp::Equal, old);
        let operation = match &report {
            Some(report) => {
                TxnOp::put(key, report.encode_to_vec(), Some(PutOptions::new().with_lease(lease)))
            }
            None => TxnOp::delete(key, None),
        };
        if let (Some(_), Some(report)) =
            (etcd.write(vec![is_unchanged], vec![operation]).await?, report)
        {
            match report.standby_problems.get(pool) {
                Some(problem) => warn!(pool, "as the standby: {problem}"),
                None if report.standby_pools.is_empty() => {}
                None => info!(pool, "standing by for a pool"),
            }
        }
        self.cluster.0.nudge.notify_one();
        Ok(())
    }
}

fn is_published(view: &ClusterView, pool: &String, report: &api::Node) -> bool {
    view.nodes.get(&report.name).is_some_and(|own| {
        own.node.standby_pools.contains(pool) == report.standby_pools.contains(pool)
            && own.node.standby_problems.get(pool) == report.standby_problems.get(pool)
    })
}
