//! Prometheus metrics, and the probes of liveness and readiness.
//!
//! Nothing is kept for them on the packet path: a scrape asks each worker for its own totals.

mod gateway;
mod http;
mod page;
mod resources;
mod workers;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, SystemTime};

use futures_util::future::join_all;
use tokio::net::TcpListener;
use tokio::sync::{Mutex, watch};
use tokio::time::timeout;
use tracing::info;

use self::page::MetricsPage;
use crate::call_counts::RpcCounts;
use crate::cluster::ClusterHandle;
use crate::core_network::BmscReconciler;
use crate::data_plane::{DataPlaneHealth, PacketWorker, WorkerHandles};
use crate::host::judge_bind;
use crate::registry;
use crate::settings::MetricsSettings;

/// How long a worker or the registry has to answer, before the rest is reported without it.
const PATIENCE: Duration = Duration::from_secs(2);

/// The parts of the gateway that a scrape asks.
pub(crate) struct MetricSources {
    pub(crate) start_time: SystemTime,
    pub(crate) backend: String,
    pub(crate) workers: WorkerHandles,
    pub(crate) health: DataPlaneHealth,
    pub(crate) registry: registry::RegistryHandle,
    pub(crate) reconciler: BmscReconciler,
    pub(crate) cluster: Option<ClusterHandle>,
    pub(crate) calls: RpcCounts,
    pub(crate) reload_error: watch::Receiver<String>,
}

pub(crate) struct MetricsExporter {
    sources: MetricSources,
    stopping: AtomicBool,
    /// One scrape at a time, so that a crowd of scrapers cannot fill the workers' queues.
    turn: Mutex<()>,
}

pub(crate) async fn listen(settings: &MetricsSettings) -> anyhow::Result<Vec<TcpListener>> {
    let mut sockets = Vec::new();
    for address in &settings.listen {
        let outcome = TcpListener::bind(address).await;
        if let Some(socket) =
            judge_bind(outcome, address, settings.listen_is_default, "metrics", "metrics")?
        {
            info!(address = %socket.local_addr()?, "serving metrics");
            sockets.push(socket);
        }
    }
    Ok(sockets)
}

impl MetricsExporter {
    /// Serves the sockets for as long as the runtime lives.
    pub(crate) fn start(sources: MetricSources, sockets: Vec<TcpListener>) -> Arc<Self> {
        let metrics = Arc::new(Self { sources, stopping: false.into(), turn: Mutex::new(()) });
        for socket in sockets {
            tokio::spawn(http::serve(socket, Arc::clone(&metrics)));
        }
        metrics
    }

    /// From now on the gateway is alive but not ready.
    pub(crate) fn note_stop(&self) {
        self.stopping.store(true, Ordering::Relaxed);
    }

    async fn scrape(&self) -> String {
        let _turn = self.turn.lock().await;
        let (totals, resources) =
            tokio::join!(self.ask_all(PacketWorker::totals), resources::gather(&self.sources));
        let mut page = MetricsPage::default();
        gateway::write(&mut page, &self.sources, resources.is_some());
        workers::write(&mut page, &totals);
        resources.inspect(|resources| resources.write(&mut page));
        let mut calls = page.metric("rpc_calls_total", "Calls of the control API, by outcome.");
        self.sources
            .calls
            .each(|method, code, n| calls.sample(&[("method", method), ("code", code)], n));
        page.into_text()
    }

    /// Workers end in the course of a stop, which is no reason to kill the process.
    async fn liveness(&self) -> Result<(), String> {
        if self.stopping.load(Ordering::Relaxed) { Ok(()) } else { self.workers_answer().await }
    }

    async fn readiness(&self) -> Result<(), String> {
        if self.stopping.load(Ordering::Relaxed) {
            return Err("the gateway is stopping".into());
        }
        self.workers_answer().await?;
        self.sources.health.receive_problem().map_or(Ok(()), Err)
    }

    async fn workers_answer(&self) -> Result<(), String> {
        match self.ask_all(|_| ()).await.iter().position(Option::is_none) {
            Some(worker) => Err(format!("worker {worker} does not answer; restart the gateway")),
            None => Ok(()),
        }
    }

    /// Each worker's answer, if it gives one in time.
    async fn ask_all<T: Send + 'static>(&self, job: fn(&mut PacketWorker) -> T) -> Vec<Option<T>> {
        let ask = |worker| async move {
            timeout(PATIENCE, self.sources.workers.ask(worker, job)).await.ok()?.ok()
        };
        join_all((0..self.sources.workers.count()).map(ask)).await
    }
}
