//! Prometheus metrics, and the probes of liveness and readiness.
//!
//! Nothing is kept for them on the packet path: a scrape asks each worker for its own totals.

mod calls;
mod gateway;
mod http;
mod page;
mod resources;
mod workers;

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures_util::future::join_all;
use tokio::net::TcpListener;
use tokio::sync::Mutex;
use tokio::time::timeout;
use tracing::info;

pub(crate) use self::calls::Calls;
use self::page::Page;
use crate::api::Api;
use crate::data_plane::Worker;
use crate::start::bound;

/// How long a worker or the registry has to answer, before the rest is reported without it.
const PATIENCE: Duration = Duration::from_secs(2);

/// The section `[metrics]`.
#[derive(Clone, Debug)]
pub(crate) struct Settings {
    pub(crate) listen: Vec<SocketAddr>,
    pub(crate) listen_is_default: bool,
}

pub(crate) struct Metrics {
    api: Api,
    calls: Calls,
    stopping: AtomicBool,
    /// One scrape at a time, so that a crowd of scrapers cannot fill the workers' queues.
    turn: Mutex<()>,
}

pub(crate) async fn listen(settings: &Settings) -> anyhow::Result<Vec<TcpListener>> {
    let mut sockets = Vec::new();
    for address in &settings.listen {
        let outcome = TcpListener::bind(address).await;
        if let Some(socket) =
            bound(outcome, address, settings.listen_is_default, "metrics", "metrics")?
        {
            info!(address = %socket.local_addr()?, "serving metrics");
            sockets.push(socket);
        }
    }
    Ok(sockets)
}

impl Metrics {
    /// Serves the sockets for as long as the runtime lives.
    pub(crate) fn start(api: Api, calls: Calls, sockets: Vec<TcpListener>) -> Arc<Self> {
        let metrics = Arc::new(Self { api, calls, stopping: false.into(), turn: Mutex::new(()) });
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
            tokio::join!(self.ask_all(Worker::totals), resources::gather(&self.api));
        let mut page = Page::default();
        gateway::write(&mut page, &self.api, resources.is_some());
        workers::write(&mut page, &totals);
        resources.inspect(|resources| resources.write(&mut page));
        self.calls.write(&mut page);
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
        self.api.health.receive_problem().map_or(Ok(()), Err)
    }

    async fn workers_answer(&self) -> Result<(), String> {
        match self.ask_all(|_| ()).await.iter().position(Option::is_none) {
            Some(worker) => Err(format!("worker {worker} does not answer; restart the gateway")),
            None => Ok(()),
        }
    }

    /// Each worker's answer, if it gives one in time.
    async fn ask_all<T: Send + 'static>(&self, job: fn(&mut Worker) -> T) -> Vec<Option<T>> {
        let ask = |worker| async move {
            timeout(PATIENCE, self.api.workers.ask(worker, job)).await.ok()?.ok()
        };
        join_all((0..self.api.about.cores.len()).map(ask)).await
    }
}
