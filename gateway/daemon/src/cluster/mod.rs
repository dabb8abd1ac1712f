//! Shares pools between gateways through etcd.
//!
//! A node knows every pool, and holds the contents of those that it owns. Only a pool's owner
//! writes them, on condition that its claim stands. Under the cluster's prefix are:
//!
//! | Key | Value |
//! |---|---|
//! | `state/...` | the entries of the [store](crate::store) |
//! | `live/nodes/NODE` | an `mbms.v1.Node`, under that node's lease |
//! | `live/owners/POOL` | a node's name, under that node's lease |
//! | `floors/POOL/GROUP` | the group's latest floor state |
//!
//! All of this runs on a thread of its own, so that a busy API cannot cost the lease.

mod addresses;
mod carrier;
pub(crate) mod etcd;
mod floors;
mod keeper;
mod membership;
mod view;

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;
use etcd_client::{Compare, CompareOp, WatchOptions};
use mbms_io::Floating;
use tokio::runtime;
use tokio::sync::{Mutex, Notify, mpsc, oneshot, watch};

pub(crate) use view::View;

use self::addresses::Addresses;
use self::etcd::{BRIEF, Etcd, Failure, TlsFiles};
use self::keeper::{HandOver, Keeper};
use crate::api::Hub;
use crate::data_plane::{Tenure, Workers};
use crate::registry;

pub(crate) const STATE: &str = "state/";
pub(crate) const OWNERS: &str = "live/owners/";
const NODES: &str = "live/nodes/";
const LIVE: &str = "live/";
pub(crate) const FLOORS: &str = "floors/";

/// The section `[cluster]`.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Settings {
    pub(crate) node: String,
    pub(crate) endpoints: Vec<String>,
    pub(crate) prefix: String,
    pub(crate) interface: Option<String>,
    /// Where the other nodes reach this one's API.
    pub(crate) advertise: Option<SocketAddr>,
    pub(crate) lease: Duration,
    pub(crate) tls: Option<TlsFiles>,
}

/// This node's part in the cluster.
#[derive(Clone)]
pub(crate) struct Cluster(Arc<Shared>);

struct Shared {
    settings: Settings,
    endpoint: SocketAddr,
    started: Instant,
    runtime: runtime::Handle,
    etcd: Etcd,
    tenure: Arc<Tenure>,
    lease: watch::Sender<i64>,
    /// Why the last renewal of the lease failed.
    problem: watch::Sender<Option<String>>,
    /// When one last failed with the lease unconfirmed.
    last_cut_off: watch::Sender<Option<Instant>>,
    is_draining: watch::Sender<bool>,
    view: watch::Sender<Arc<View>>,
    /// The pools in the registry, each with the revision of its claim.
    claims: watch::Sender<BTreeMap<String, i64>>,
    /// Those of them whose calls this node answers.
    served: watch::Sender<BTreeSet<String>>,
    unsaved_floors: Mutex<floors::Unsaved>,
    /// Has the keeper begin a round.
    nudge: Notify,
    hand_overs: mpsc::Sender<HandOver>,
}

/// What the keeper needs, until the registry is there.
pub(crate) struct Joined(mpsc::Receiver<HandOver>);

impl Cluster {
    pub(crate) async fn join(
        settings: Settings,
        endpoint: SocketAddr,
        tenure: Arc<Tenure>,
    ) -> anyhow::Result<(Self, Joined)> {
        let own = runtime::Builder::new_current_thread().enable_all().build()?;
        let runtime = own.handle().clone();
        std::thread::Builder::new()
            .name("cluster".into())
            .spawn(move || own.block_on(std::future::pending::<()>()))?;
        let (hand_overs, requests) = mpsc::channel(16);
        let joining = runtime.clone().spawn(async move {
            let cluster = Self(Arc::new(Shared {
                etcd: Etcd::new(&settings).await?,
                settings,
                endpoint,
                started: Instant::now(),
                runtime,
                tenure,
                lease: watch::Sender::default(),
                problem: watch::Sender::default(),
                last_cut_off: watch::Sender::default(),
                is_draining: watch::Sender::default(),
                view: watch::Sender::default(),
                claims: watch::Sender::default(),
                served: watch::Sender::default(),
                unsaved_floors: Mutex::default(),
                nudge: Notify::new(),
                hand_overs,
            }));
            cluster.enrol().await?;
            tokio::spawn(cluster.clone().keep_lease());
            anyhow::Ok(cluster)
        });
        Ok((joining.await?.context("cannot join the cluster")?, Joined(requests)))
    }

    /// Begins to take pools.
    pub(crate) fn serve(
        &self,
        Joined(requests): Joined,
        interface: Option<Floating>,
        registry: registry::Handle,
        workers: Workers,
        hub: Arc<Hub>,
    ) {
        let (runtime, addresses, (alarm, alarms)) =
            (&self.0.runtime, Addresses::new(interface), mpsc::unbounded_channel());
        runtime.spawn(addresses.clone().tend(Arc::clone(&self.0.tenure), alarm));
        runtime.spawn(self.clone().follow_carrier(addresses.clone()));
        runtime.spawn(self.clone().keep_saving_floors(workers.clone()));
        runtime.spawn(
            Keeper::new(self.clone(), registry, workers, hub, addresses).run(alarms, requests),
        );
        for prefix in [LIVE.to_owned(), format!("{STATE}pools/")] {
            runtime.spawn(self.clone().nudge_at_changes(prefix));
        }
    }

    pub(crate) fn name(&self) -> &str {
        &self.0.settings.node
    }

    pub(crate) fn settings(&self) -> &Settings {
        &self.0.settings
    }

    pub(crate) fn etcd(&self) -> &Etcd {
        &self.0.etcd
    }

    /// Why this node cannot be sure of its pools, if it cannot.
    pub(crate) fn problem(&self) -> Option<String> {
        let cause = self.0.problem.borrow().clone();
        (!self.0.tenure.is_confirmed())
            .then(|| cause.unwrap_or_else(|| "the lease is not confirmed".into()))
    }

    /// The latest view, and those to come.
    pub(crate) fn views(&self) -> watch::Receiver<Arc<View>> {
        self.0.view.subscribe()
    }

    pub(crate) fn served(&self) -> watch::Receiver<BTreeSet<String>> {
        self.0.served.subscribe()
    }

    /// Asks etcd for the view as it is now.
    pub(crate) async fn look(&self) -> Result<Arc<View>, Failure> {
        let view = Arc::new(View::read(&self.0.etcd).await?);
        self.0.view.send_if_modified(|known| {
            let is_newer = view.revision > known.revision;
            is_newer.then(|| *known = Arc::clone(&view)).is_some()
        });
        Ok(view)
    }

    /// The condition on which this node writes to a pool, if it has a claim.
    pub(crate) fn fence_of(&self, pool: &str) -> Option<Compare> {
        self.0.claims.borrow().get(pool).map(|&revision| self.fence(pool, revision))
    }

    /// Runs work on the cluster's thread, and blocks the caller's until it is done.
    pub(crate) fn wait_for<T: Send + 'static>(
        &self,
        work: impl Future<Output = T> + Send + 'static,
    ) -> Option<T> {
        let (answer, outcome) = crossbeam::channel::bounded(1);
        self.0.runtime.spawn(async move { drop(answer.send(work.await)) });
        outcome.recv().ok()
    }

    /// Hands one of this node's pools to another, and returns once that serves it.
    pub(crate) async fn move_pool(&self, pool: String, node: String) -> anyhow::Result<()> {
        self.hand_over(Some((pool.clone(), node))).await?;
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
            self.hand_over(None).await
        };
        let outcome = outcome.await;
        if outcome.is_err() {
            drop(self.set_draining(false).await);
        }
        outcome
    }

    async fn set_draining(&self, is_draining: bool) -> Result<(), Failure> {
        self.0.is_draining.send_replace(is_draining);
        self.publish_entry().await
    }

    async fn hand_over(&self, pool_and_node: Option<(String, String)>) -> anyhow::Result<()> {
        let (done, outcome) = oneshot::channel();
        self.0
            .hand_overs
            .send(HandOver { pool_and_node, done })
            .await
            .ok()
            .context("the gateway is stopping")?;
        outcome.await?
    }

    /// The keeper's rounds would find each change too, only later.
    async fn nudge_at_changes(self, prefix: String) {
        loop {
            let (key, options) = (self.0.etcd.key(&prefix), WatchOptions::new().with_prefix());
            let watch = self
                .0
                .etcd
                .once(BRIEF, |mut client| async move { client.watch(key, Some(options)).await });
            if let Ok(mut changes) = watch.await {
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
