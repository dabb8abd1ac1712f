//! Shares pools between gateways through etcd.
//!
//! A node knows every pool, and holds the contents of those that it owns. Only a pool's owner
//! writes them, on condition that its claim stands. Each pool also has a standby, which takes its
//! voice over by `heartbeat` alone; etcd records that afterwards.
//!
//! All of this runs on threads of its own, so that a busy API cannot cost the lease.

mod address_check;
mod addresses;
mod etcd_quota;
mod etcd_space;
mod fitness;
mod heartbeat;
mod membership;
mod mirrors;
mod ownership;
#[cfg(test)]
mod simulation;
mod stored_calls;
mod view;

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use anyhow::Context;
use etcd_client::{Compare, CompareOp, WatchOptions};
use mbms_control_api::v1 as api;
use mbms_io::Floating;
use tokio::runtime;
use tokio::sync::{Mutex, Notify, mpsc, oneshot, watch};
use tracing::warn;

pub(crate) use view::ClusterView;

use self::addresses::FloatingAddresses;
use self::heartbeat::{HeartbeatEndpoint, HeartbeatHandle, HeartbeatLink, HeartbeatThread};
use self::mirrors::{MirrorFollower, MirrorList};
use self::ownership::{OwnershipController, OwnershipEvent, PoolMove};
use crate::calls::CallKeeper;
use crate::data_plane::{DataPlaneHealth, LeaseStatus, WorkerHandles};
use crate::etcd::{BRIEF, EtcdClient, EtcdError};
use crate::events::EventLog;
use crate::registry;
use crate::settings::{ClusterSettings, KeyWrap};
use crate::store::etcd_keys::{LIVE, OWNERS, STATE};
use crate::store::{EtcdStore, PoolHeads, WriteOwnership};

/// How long a node that stops without etcd waits for its standbys to take over.
const ABDICATION_TIME: Duration = Duration::from_secs(1);

/// This node's part in the cluster.
#[derive(Clone)]
pub(crate) struct ClusterHandle(Arc<ClusterState>);

struct ClusterState {
    settings: ClusterSettings,
    endpoint: SocketAddr,
    started: Instant,
    runtime: runtime::Handle,
    etcd: EtcdClient,
    etcd_space: watch::Sender<Option<etcd_space::EtcdSpace>>,
    lease_status: Arc<LeaseStatus>,
    lease: watch::Sender<i64>,
    /// Why the last renewal of the lease failed.
    problem: watch::Sender<Option<String>>,
    /// When one last failed with the lease unconfirmed.
    last_cut_off: watch::Sender<Option<Instant>>,
    is_draining: watch::Sender<bool>,
    view: watch::Sender<Arc<ClusterView>>,
    /// The pools in the registry, each with the revision of its claim.
    claims: watch::Sender<BTreeMap<String, i64>>,
    /// Those of them whose calls this node answers.
    served: watch::Sender<BTreeSet<String>>,
    /// Set once the node has begun to take pools.
    addresses: OnceLock<FloatingAddresses>,
    heads: PoolHeads,
    key_wrap: KeyWrap,
    heartbeat: HeartbeatHandle,
    /// `None` if this node sends and takes no heartbeats.
    heartbeat_endpoint: Option<HeartbeatEndpoint>,
    /// When the latest view was asked for. Revisions go back when etcd is restored.
    view_asked: std::sync::Mutex<Instant>,
    compared_calls: Mutex<stored_calls::ComparedCalls>,
    /// Has the ownership controller begin a round.
    nudge: Notify,
    pool_moves: mpsc::Sender<PoolMove>,
}

/// What the cluster needs to take pools, until the registry is there.
pub(crate) struct JoinedNode {
    pool_moves: mpsc::Receiver<PoolMove>,
    interface: Option<Floating>,
    heartbeats: Option<(HeartbeatLink, Floating)>,
}

/// `cluster.interface`, opened while the process still has the capabilities for that.
pub(crate) struct ClusterInterface {
    addresses: Floating,
    neighbours: Floating,
}

impl ClusterInterface {
    pub(crate) fn open(name: &str) -> std::io::Result<Self> {
        Ok(Self { addresses: Floating::open(name)?, neighbours: Floating::open(name)? })
    }
}

/// The rest of the gateway, as the cluster's tasks use it.
#[derive(Clone)]
struct NodeParts {
    registry: registry::RegistryHandle,
    workers: WorkerHandles,
    health: DataPlaneHealth,
    calls: CallKeeper,
    event_log: Arc<EventLog>,
    addresses: FloatingAddresses,
    heartbeat: HeartbeatHandle,
    events: mpsc::UnboundedSender<OwnershipEvent>,
}

impl NodeParts {
    fn tell(&self, event: OwnershipEvent) {
        // It fails only when the gateway is stopping.
        drop(self.events.send(event));
    }
}

impl ClusterHandle {
    pub(crate) async fn join(
        settings: ClusterSettings,
        endpoint: SocketAddr,
        lease_status: Arc<LeaseStatus>,
        interface: Option<ClusterInterface>,
        (key_wrap, workers): (KeyWrap, usize),
    ) -> anyhow::Result<(Self, JoinedNode)> {
        let (interface, neighbours) = interface.map(|it| (it.addresses, it.neighbours)).unzip();
        let link = settings.interface.as_ref().filter(|_| settings.heartbeat.is_some()).and_then(|name| {
            let link = HeartbeatLink::open(&settings.node, name, endpoint.port(), key_wrap.clone());
            let mend = "give it a permanent address, and restart";
            link.inspect_err(|error| warn!("pools will fail over slowly, since {name} carries no heartbeats: {error}; {mend}")).ok()
        });
        let heartbeat_endpoint = link.as_ref().map(|link| link.endpoint.clone());
        let own = runtime::Builder::new_current_thread().enable_all().build()?;
        let runtime = own.handle().clone();
        std::thread::Builder::new()
            .name("cluster".into())
            .spawn(move || own.block_on(std::future::pending::<()>()))?;
        let (pool_moves, requests) = mpsc::channel(16);
        let joining = runtime.clone().spawn(async move {
            let cluster = Self(Arc::new(ClusterState {
                etcd: EtcdClient::new(&settings).await?,
                heartbeat: HeartbeatHandle::new(&settings.node, settings.heartbeat, workers),
                etcd_space: watch::Sender::default(),
                settings,
                endpoint,
                started: Instant::now(),
                runtime,
                lease_status,
                lease: watch::Sender::default(),
                problem: watch::Sender::default(),
                last_cut_off: watch::Sender::default(),
                is_draining: watch::Sender::default(),
                view: watch::Sender::default(),
                claims: watch::Sender::default(),
                served: watch::Sender::default(),
                addresses: OnceLock::new(),
                heads: PoolHeads::default(),
                key_wrap,
                heartbeat_endpoint,
                view_asked: Instant::now().into(),
                compared_calls: Mutex::default(),
                nudge: Notify::new(),
                pool_moves,
            }));
            cluster.enrol().await?;
            tokio::spawn(cluster.clone().keep_lease());
            tokio::spawn(cluster.clone().tend_etcd_space());
            anyhow::Ok(cluster)
        });
        let joined =
            JoinedNode { pool_moves: requests, interface, heartbeats: link.zip(neighbours) };
        Ok((joining.await?.context("cannot join the cluster")?, joined))
    }

    /// Begins to take pools.
    pub(crate) fn serve(
        &self,
        joined: JoinedNode,
        registry: registry::RegistryHandle,
        (workers, health): (WorkerHandles, DataPlaneHealth),
        calls: CallKeeper,
        event_log: Arc<EventLog>,
    ) -> std::io::Result<()> {
        let (runtime, mirrors) = (&self.0.runtime, MirrorList::default());
        let (addresses, heartbeat) =
            (FloatingAddresses::new(joined.interface), self.0.heartbeat.clone());
        self.0.addresses.get_or_init(|| addresses.clone());
        let (events, event_queue) = mpsc::unbounded_channel();
        let parts =
            NodeParts { registry, workers, health, calls, event_log, addresses, heartbeat, events };
        if let Some(((link, neighbours), timing)) = joined.heartbeats.zip(self.settings().heartbeat)
        {
            let thread = HeartbeatThread {
                cluster: self.clone(),
                parts: parts.clone(),
                link,
                neighbours,
                timing,
            };
            std::thread::Builder::new().name("heartbeat".into()).spawn(|| thread.run())?;
            runtime.spawn(
                MirrorFollower::new(self.clone(), parts.registry.clone(), mirrors.clone()).run(),
            );
        }
        runtime
            .spawn(parts.addresses.clone().tend(Arc::clone(&self.0.lease_status), parts.clone()));
        runtime.spawn(self.clone().follow_fitness(parts.clone()));
        runtime.spawn(self.clone().keep_saving_calls(parts.calls.clone()));
        runtime.spawn(
            OwnershipController::new(self.clone(), parts, mirrors)
                .run(event_queue, joined.pool_moves),
        );
        for prefix in [LIVE.to_owned(), format!("{STATE}pools/")] {
            runtime.spawn(self.clone().nudge_at_changes(prefix));
        }
        Ok(())
    }

    pub(crate) fn name(&self) -> &str {
        &self.0.settings.node
    }

    pub(crate) fn settings(&self) -> &ClusterSettings {
        &self.0.settings
    }

    pub(crate) fn etcd(&self) -> &EtcdClient {
        &self.0.etcd
    }

    /// The store that this node shares with the others.
    pub(crate) fn store(&self, key_wrap: KeyWrap) -> EtcdStore {
        EtcdStore::new(self.0.etcd.clone(), Box::new(self.clone()), key_wrap)
    }

    /// The latest view, and those to come.
    pub(crate) fn views(&self) -> watch::Receiver<Arc<ClusterView>> {
        self.0.view.subscribe()
    }

    pub(crate) fn served(&self) -> watch::Receiver<BTreeSet<String>> {
        self.0.served.subscribe()
    }

    /// Asks etcd for the view as it is now.
    pub(crate) async fn look(&self) -> Result<Arc<ClusterView>, EtcdError> {
        let (asked, known) = (Instant::now(), self.0.view.borrow().revision);
        let view = Arc::new(ClusterView::read(&self.0.etcd, &self.0.heads).await?);
        if view.revision < known {
            self.0.heads.note_rewind();
        }
        let mut latest = crate::host::lock(&self.0.view_asked);
        if asked >= *latest {
            *latest = asked;
            self.0.view.send_if_modified(|known| {
                std::mem::replace(known, Arc::clone(&view)).revision != view.revision
            });
        }
        Ok(view)
    }

    /// The node that answers for a pool: its owner in this view, unless a standby has taken over since.
    pub(crate) fn serving_node<'a>(
        &self,
        view: &'a ClusterView,
        pool: &str,
    ) -> Option<&'a api::Node> {
        let claim = view.owners.get(pool)?;
        let taker = self.0.heartbeat.roles().taker(pool, claim.revision);
        Some(&view.nodes.get(taker.as_ref().unwrap_or(&claim.node))?.node)
    }

    /// Whether each pool that this node serves has a standby that is ready, of those that should.
    pub(crate) fn standby_readiness(&self) -> Vec<(String, bool)> {
        let (view, served) = (Arc::clone(&self.0.view.borrow()), self.0.served.borrow().clone());
        let moves =
            |pool: &String| view.addresses.get(pool).is_some_and(|address| !address.is_loopback());
        let (roles, now) = (self.0.heartbeat.roles(), self.0.heartbeat.now());
        let pools =
            served.into_iter().filter(|pool| self.settings().heartbeat.is_some() && moves(pool));
        pools
            .map(|pool| {
                (
                    pool.clone(),
                    roles.ready_standby(&pool, now).is_some_and(|(_, faults)| faults == 0),
                )
            })
            .collect()
    }

    /// Whether etcd has lost writes of a pool, which its owner is yet to make again.
    pub(crate) fn is_lost(&self, pool: &str) -> bool {
        self.0.heads.lost().contains(pool)
    }

    /// Why changes are refused although the lease is confirmed.
    pub(crate) fn lost_state(&self) -> Option<String> {
        (!self.0.heads.lost().is_empty()).then(|| crate::store::StoreError::Rewound.to_string())
    }

    /// For a node that must stop and cannot drain: leaves its pools to their standbys, without etcd.
    pub(crate) async fn abdicate(&self) {
        let ready = self.standby_readiness().into_iter().filter(|(pool, _)| {
            self.0.heartbeat.roles().ready_standby(pool, self.0.heartbeat.now()).is_some()
        });
        let pools: Vec<String> = ready.map(|(pool, _)| pool).collect();
        pools.iter().for_each(|pool| self.0.heartbeat.roles().hand_over(pool, Some(0)));
        let mut claims = self.0.claims.subscribe();
        let gone = claims.wait_for(|claims| pools.iter().all(|pool| !claims.contains_key(pool)));
        drop(tokio::time::timeout(ABDICATION_TIME, gone).await);
    }

    /// Hands one of this node's pools to another, and returns once that serves it.
    pub(crate) async fn move_pool(&self, pool: String, node: String) -> anyhow::Result<()> {
        self.move_pools(Some((pool.clone(), node))).await?;
        self.0.claims.subscribe().wait_for(|claims| !claims.contains_key(&pool)).await?;
        Ok(())
    }

    /// Hands all its pools to others and takes no more; or with `false`, takes pools again.
    pub(crate) async fn drain(&self, is_draining: bool) -> anyhow::Result<()> {
        if !is_draining {
            return Ok(self.set_draining(false).await?);
        }
        self.begin_drain().await?;
        self.0.claims.subscribe().wait_for(BTreeMap::is_empty).await?;
        Ok(())
    }

    async fn begin_drain(&self) -> anyhow::Result<()> {
        let outcome = async {
            self.set_draining(true).await?;
            self.move_pools(None).await
        };
        let outcome = outcome.await;
        if outcome.is_err() {
            drop(self.set_draining(false).await);
        }
        outcome
    }

    async fn set_draining(&self, is_draining: bool) -> Result<(), EtcdError> {
        self.0.is_draining.send_replace(is_draining);
        self.publish_entry().await
    }

    async fn move_pools(&self, pool_and_node: Option<(String, String)>) -> anyhow::Result<()> {
        let (done, outcome) = oneshot::channel();
        let sent = self.0.pool_moves.send(PoolMove { pool_and_node, done }).await;
        sent.ok().context("the gateway is stopping")?;
        outcome.await?
    }

    /// The ownership controller's rounds would find each change too, only later.
    async fn nudge_at_changes(self, prefix: String) {
        loop {
            let (key, options) = (self.0.etcd.key(&prefix), WatchOptions::new().with_prefix());
            let watch = |mut client: etcd_client::Client| async move {
                client.watch(key, Some(options)).await
            };
            if let Ok(mut changes) = self.0.etcd.once(BRIEF, watch).await {
                while let Ok(Some(change)) = changes.message().await
                    && !change.canceled()
                {
                    self.0.nudge.notify_one();
                }
            }
            tokio::time::sleep(BRIEF).await;
        }
    }

    fn stop_answering_for(&self, pool: &str) {
        self.0.served.send_modify(|served| _ = served.remove(pool));
    }

    fn lease(&self) -> i64 {
        *self.0.lease.borrow()
    }

    fn owner_key(&self, pool: &str) -> String {
        self.0.etcd.key(&format!("{OWNERS}{pool}"))
    }

    /// The condition that a pool's claim is still that of this revision; with 0, that it has none.
    fn fence(&self, pool: &str, revision: i64) -> Compare {
        Compare::mod_revision(self.owner_key(pool), CompareOp::Equal, revision)
    }
}

impl WriteOwnership for ClusterHandle {
    fn fence_of(&self, pool: &str) -> Option<Compare> {
        self.0.claims.borrow().get(pool).map(|&revision| self.fence(pool, revision))
    }

    fn problem(&self) -> Option<String> {
        let cause = self.0.problem.borrow().clone();
        (!self.0.lease_status.is_confirmed())
            .then(|| cause.unwrap_or_else(|| "the lease is not confirmed".into()))
    }

    fn heads(&self) -> &PoolHeads {
        &self.0.heads
    }
}
