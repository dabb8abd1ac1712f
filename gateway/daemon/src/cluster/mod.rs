//! Shares pools between gateways through etcd.
//!
//! A node knows every pool, and holds the contents of those that it owns. Only a pool's owner
//! writes them, on condition that its claim stands.
//!
//! All of this runs on a thread of its own, so that a busy API cannot cost the lease.

mod address_check;
mod addresses;
mod carrier;
mod etcd_quota;
mod etcd_space;
mod floors;
mod membership;
mod ownership;
mod view;

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use anyhow::Context;
use etcd_client::{Compare, CompareOp, WatchOptions};
use mbms_io::Floating;
use tokio::runtime;
use tokio::sync::{Mutex, Notify, mpsc, oneshot, watch};

pub(crate) use view::ClusterView;

use self::addresses::FloatingAddresses;
use self::ownership::{OwnershipController, PoolMove};
use crate::data_plane::{LeaseStatus, WorkerHandles};
use crate::etcd::{BRIEF, EtcdClient, EtcdError};
use crate::events::EventLog;
use crate::registry;
use crate::settings::{ClusterSettings, KeyWrap};
use crate::store::etcd_keys::{LIVE, OWNERS, STATE};
use crate::store::{EtcdStore, WriteOwnership};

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
    unsaved_floors: Mutex<floors::UnsavedFloors>,
    /// Has the ownership controller begin a round.
    nudge: Notify,
    pool_moves: mpsc::Sender<PoolMove>,
}

/// What the ownership controller needs, until the registry is there.
pub(crate) struct PoolMoveQueue(mpsc::Receiver<PoolMove>);

impl ClusterHandle {
    pub(crate) async fn join(
        settings: ClusterSettings,
        endpoint: SocketAddr,
        lease_status: Arc<LeaseStatus>,
    ) -> anyhow::Result<(Self, PoolMoveQueue)> {
        let own = runtime::Builder::new_current_thread().enable_all().build()?;
        let runtime = own.handle().clone();
        std::thread::Builder::new()
            .name("cluster".into())
            .spawn(move || own.block_on(std::future::pending::<()>()))?;
        let (pool_moves, requests) = mpsc::channel(16);
        let joining = runtime.clone().spawn(async move {
            let cluster = Self(Arc::new(ClusterState {
                etcd: EtcdClient::new(&settings).await?,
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
                unsaved_floors: Mutex::default(),
                nudge: Notify::new(),
                pool_moves,
            }));
            cluster.enrol().await?;
            tokio::spawn(cluster.clone().keep_lease());
            tokio::spawn(cluster.clone().tend_etcd_space());
            anyhow::Ok(cluster)
        });
        Ok((joining.await?.context("cannot join the cluster")?, PoolMoveQueue(requests)))
    }

    /// Begins to take pools.
    pub(crate) fn serve(
        &self,
        PoolMoveQueue(requests): PoolMoveQueue,
        interface: Option<Floating>,
        registry: registry::RegistryHandle,
        workers: WorkerHandles,
        event_log: Arc<EventLog>,
    ) {
        let (runtime, addresses, (address_event, address_events)) =
            (&self.0.runtime, FloatingAddresses::new(interface), mpsc::unbounded_channel());
        self.0.addresses.get_or_init(|| addresses.clone());
        runtime.spawn(addresses.clone().tend(Arc::clone(&self.0.lease_status), address_event));
        runtime.spawn(self.clone().follow_carrier(addresses.clone()));
        runtime.spawn(self.clone().keep_saving_floors(workers.clone()));
        runtime.spawn(
            OwnershipController::new(self.clone(), registry, workers, event_log, addresses)
                .run(address_events, requests),
        );
        for prefix in [LIVE.to_owned(), format!("{STATE}pools/")] {
            runtime.spawn(self.clone().nudge_at_changes(prefix));
        }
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
        let view = Arc::new(ClusterView::read(&self.0.etcd).await?);
        self.0.view.send_if_modified(|known| {
            let is_newer = view.revision > known.revision;
            is_newer.then(|| *known = Arc::clone(&view)).is_some()
        });
        Ok(view)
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

    fn lease(&self) -> i64 {
        *self.0.lease.borrow()
    }

    fn owner_key(&self, pool: &str) -> String {
        self.0.etcd.key(&format!("{OWNERS}{pool}"))
    }

    fn is_free(&self, pool: &str) -> Compare {
        Compare::create_revision(self.owner_key(pool), CompareOp::Equal, 0)
    }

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
}
