//! The life of the process: start, serve, reload, stop.

mod cluster_reload;
mod logging;
mod start;
mod supervisor;

use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{oneshot, watch};
use tokio::task::spawn_blocking;
use tracing::{error, info, warn};

pub use logging::start_log;

use self::start::start;
use self::supervisor::SystemdNotifier;
use crate::api::{self, AccessControl, NodeClients};
use crate::call_counts::RpcCounts;
use crate::config::{Config, ListedClients};
use crate::data_plane::{ReceiveStatus, WorkerTotals};
use crate::host::UNLIMITED;
use crate::metrics::{self, MetricsExporter};
use crate::registry;

/// How long the calls that are under way at a stop have to finish.
const CLOSING_TIME: Duration = Duration::from_millis(500);

/// How long a node of a cluster has, at a stop, to hand its pools over. With the rest of a stop it
/// must fit inside the unit's `TimeoutStopSec`.
const DRAINING_TIME: Duration = Duration::from_secs(15);

/// Carries voice and serves the API until SIGTERM or SIGINT, then unmaps every group and returns.
/// SIGHUP reloads the configuration.
pub fn run(config: Config) -> anyhow::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let outcome = runtime.block_on(serve(Arc::new(config)));
    runtime.shutdown_timeout(CLOSING_TIME);
    outcome
}

async fn serve(mut config: Arc<Config>) -> anyhow::Result<()> {
    let supervisor = SystemdNotifier::from_environment()?;
    let mut hangup = signal(SignalKind::hangup())?;
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let (reload_error, reload_errors) = watch::channel(String::new());
    tokio::spawn(logging::keep_periods());
    let (api, sockets, scrape_sockets) = start(&config, reload_errors).await?;
    let calls = RpcCounts::new()?;
    let (registry, access, event_log) =
        (api.registry.clone(), Arc::clone(&api.access), Arc::clone(&api.event_log));
    let (reconciler, cluster) =
        (api.reconciler.clone(), api.other_nodes.clone().map(|peers| peers.cluster));
    let other_nodes = api.other_nodes.clone();
    let sources = metrics::MetricSources {
        start_time: api.info.start_time,
        backend: api.info.backend.clone(),
        workers: api.workers.clone(),
        health: api.health.clone(),
        registry: registry.clone(),
        reconciler: reconciler.clone(),
        cluster: cluster.clone(),
        calls: calls.clone(),
        reload_error: api.reload_error.clone(),
    };
    let metrics = MetricsExporter::start(sources, scrape_sockets);
    let call_keeper = api.calls.clone();
    let (workers, mut reception) = (api.workers.clone(), api.health.reception());
    let watchdog = supervisor.clone().feed_watchdog(workers, config.data_plane.cores.len());
    let watchdog = tokio::spawn(watchdog);
    supervisor.ready(&summary(&reception.borrow_and_update()));
    let (close, closed) = oneshot::channel::<()>();
    let server = tokio::spawn(api::serve(api, sockets, calls, async { drop(closed.await) }));

    loop {
        tokio::select! {
            _ = terminate.recv() => break,
            _ = interrupt.recv() => break,
            _ = hangup.recv() => supervisor.reloading(),
            Ok(()) = reception.changed() => {
                supervisor.status(&summary(&reception.borrow()));
                continue;
            }
        }
        let (running, registry, access) =
            (Arc::clone(&config), registry.clone(), Arc::clone(&access));
        let nodes = other_nodes.clone();
        let reload = move || reload_or_withdraw(&running, &registry, &access, nodes.as_ref());
        match spawn_blocking(reload).await? {
            Ok(new) => {
                config = new;
                reload_error.send_replace(String::new());
                info!("reloaded {}", config.path().display());
                supervisor.ready(&summary(&reception.borrow()));
            }
            Err(problem) => {
                reload_error.send_replace(problem.to_string());
                error!(target: UNLIMITED, "the reload changed nothing: {problem}");
                supervisor.ready(&format!("the reload changed nothing: {problem}"));
            }
        }
    }

    watchdog.abort();
    supervisor.stopping();
    metrics.note_stop();
    if let Some(cluster) = &cluster {
        match tokio::time::timeout(DRAINING_TIME, cluster.drain(true)).await {
            Ok(Ok(())) => {}
            Ok(Err(problem)) => {
                warn!("its pools stop with this node, unless they have a standby: {problem:#}")
            }
            Err(_) => warn!("not every pool has moved in time"),
        }
        cluster.abdicate().await;
    }
    call_keeper.stop_saving().await;
    info!("stopping: sending Unmaps");
    let totals =
        spawn_blocking(move || registry.stop()).await?.context("the registry has failed")?;
    reconciler.disconnect().await;
    if let Some(cluster) = &cluster {
        cluster.resign().await;
    }
    event_log.close();
    drop(close);
    if let Ok(Ok(Err(problem))) = tokio::time::timeout(CLOSING_TIME, server).await {
        error!("the API has failed: {problem}");
    }
    log_totals(&totals);
    Ok(())
}

fn summary(ReceiveStatus { backend, problem }: &ReceiveStatus) -> String {
    problem.as_ref().map_or_else(|| backend.clone(), |problem| format!("not ready: {problem}"))
}

/// A file that is refused still takes away the rights that it no longer gives.
fn reload_or_withdraw(
    running: &Arc<Config>,
    registry: &registry::RegistryHandle,
    access: &AccessControl,
    nodes: Option<&NodeClients>,
) -> anyhow::Result<Arc<Config>> {
    reload(running, registry, access, nodes).inspect_err(|_| {
        if let Some(listed) = ListedClients::read(running.path()) {
            access.withdraw(|client| listed.remaining(client));
        }
    })
}

fn reload(
    running: &Arc<Config>,
    registry: &registry::RegistryHandle,
    access: &AccessControl,
    nodes: Option<&NodeClients>,
) -> anyhow::Result<Arc<Config>> {
    // In a cluster, another node may have changed the pools that this file has.
    if running.cluster.is_none()
        && running.is_current()
        && let Ok(rules) = AccessControl::rules(&running.control)
    {
        tokio::runtime::Handle::current().block_on(registry.reload_unchanged(running))?;
        access.replace(rules);
        return Ok(Arc::clone(running));
    }
    let config = Arc::new(Config::load(running.path())?);
    config.check_reload(running)?;
    let advice = config.check_for_host()?;
    let rules = AccessControl::rules(&config.control)?;
    let tls = nodes.map(|_| cluster_reload::tls_toward_nodes(&config)).transpose()?;
    nodes.map_or(Ok(()), |nodes| cluster_reload::prepare(&config, nodes))?;
    registry.reload(Arc::clone(&config))?;
    nodes.inspect(|nodes| nodes.renew_tls(tls.flatten()));
    access.replace(rules);
    mbms_io::release_freed_memory();
    advice.iter().for_each(|advice| warn!(target: UNLIMITED, "{advice}"));
    Ok(config)
}

fn log_totals(WorkerTotals { counters, handed_over, kernel_drops, .. }: &WorkerTotals) {
    info!(
        received = counters.received,
        forwarded = counters.forwarded,
        dropped = counters.dropped.to_string(),
        sent = counters.sent,
        unsent = counters.unsent.to_string(),
        handed_over,
        kernel_drops,
        "stopped"
    );
}
