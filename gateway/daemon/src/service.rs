//! The life of the process: start, serve, reload, stop.

use std::io::ErrorKind;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, bail};
use mbms_engine::{Event, Notice};
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{oneshot, watch};
use tokio::task::spawn_blocking;
use tracing::{debug, error, info, warn};

use crate::Config;
use crate::api::{self, About, Api, Gate, Hub, Socket};
use crate::bmsc::{Observer, Reconciler};
use crate::data_plane::{DataPlane, Events, News, Totals};
use crate::logging::{self, UNLIMITED};
use crate::metrics::{self, Calls, Metrics};
use crate::registry::{self, Registry};
use crate::store::{Embedded, State};
use crate::supervisor::Supervisor;

/// How long the calls that are under way at a stop have to finish.
const CLOSING_TIME: Duration = Duration::from_millis(500);

/// Carries voice and serves the API until SIGTERM or SIGINT, then unmaps every group and returns.
/// SIGHUP reloads the configuration.
pub fn run(config: Config) -> anyhow::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let outcome = runtime.block_on(serve(Arc::new(config)));
    runtime.shutdown_timeout(CLOSING_TIME);
    outcome
}

async fn serve(mut config: Arc<Config>) -> anyhow::Result<()> {
    let supervisor = Supervisor::from_environment()?;
    let mut hangup = signal(SignalKind::hangup())?;
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let (reload_error, reload_errors) = watch::channel(String::new());
    tokio::spawn(logging::keep_periods());
    let (api, sockets, scrape_sockets) = start(&config, reload_errors).await?;
    let calls = Calls::new()?;
    let metrics = Metrics::start(api.clone(), calls.clone(), scrape_sockets);
    let (registry, gate, hub) = (api.registry.clone(), Arc::clone(&api.gate), Arc::clone(&api.hub));
    let reconciler = api.reconciler.clone();
    let (workers, backend) = (api.workers.clone(), api.about.backend_detail.clone());
    let watchdog = supervisor.clone().feed_watchdog(workers, config.data_plane.cores.len());
    let watchdog = tokio::spawn(watchdog);
    supervisor.ready(&backend);
    let (close, closed) = oneshot::channel::<()>();
    let server = tokio::spawn(api::serve(api, sockets, calls, async { drop(closed.await) }));

    loop {
        tokio::select! {
            _ = terminate.recv() => break,
            _ = interrupt.recv() => break,
            _ = hangup.recv() => supervisor.reloading(),
        }
        let (running, registry, gate) = (Arc::clone(&config), registry.clone(), Arc::clone(&gate));
        match spawn_blocking(move || reload(&running, &registry, &gate)).await? {
            Ok(new) => {
                config = new;
                reload_error.send_replace(String::new());
                info!("reloaded {}", config.path().display());
                supervisor.ready(&backend);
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
    info!("stopping: sending Unmaps");
    let totals =
        spawn_blocking(move || registry.stop()).await?.context("the registry has failed")?;
    reconciler.disconnect().await;
    hub.close();
    drop(close);
    if let Ok(Ok(Err(problem))) = tokio::time::timeout(CLOSING_TIME, server).await {
        error!("the API has failed: {problem}");
    }
    log_totals(&totals);
    Ok(())
}

async fn start(
    config: &Config,
    reload_error: watch::Receiver<String>,
) -> anyhow::Result<(Api, Vec<Socket>, Vec<TcpListener>)> {
    let (start_time, started) = (SystemTime::now(), Instant::now());
    config.check_for_host()?.iter().for_each(|advice| warn!(target: UNLIMITED, "{advice}"));
    let gate = Arc::new(Gate::new(Gate::rules(&config.control)?));

    let unusable = || format!("cannot use the state in {}", config.state_directory.display());
    let mut store = Embedded::open(&config.state_directory).with_context(unusable)?;
    let state = State::load(&mut store).with_context(unusable)?;
    let sockets = listen(&config.control).await?;
    let scrape_sockets = metrics::listen(&config.metrics).await?;

    let (data_plane, events) = DataPlane::start(&config.data_plane)?;
    let (network, workers) = (data_plane.network(), data_plane.workers().clone());
    let (backend, backend_detail) = (network.kind().to_string(), network.describe());
    info!("{backend_detail}");
    let (observer, wakes) = Observer::new();
    let registry = Registry::restore(config, state, Box::new(store), data_plane, observer)?;
    let (bearers, groups) = (registry.catalog.bearers().count(), registry.catalog.groups().count());
    let registry = registry.spawn()?;
    mbms_io::release_freed_memory();

    let hub = Arc::new(Hub::new(start_time));
    let (to_hub, to_registry) = (Arc::clone(&hub), registry.clone());
    thread::Builder::new()
        .name("events".into())
        .spawn(move || pass_on(events, &to_hub, &to_registry))?;

    let reconciler = Reconciler::start(registry.clone(), Arc::clone(&hub), wakes);

    let cores = config.data_plane.cores.clone();
    let control: Vec<String> = sockets.iter().map(|socket| socket.endpoint.to_string()).collect();
    info!(%backend, ?cores, bearers, groups, control = %control.join(","), "ready");
    let about = Arc::new(About { start_time, started, backend, backend_detail, cores });
    let api = Api { registry, reconciler, workers, gate, hub, about, reload_error };
    Ok((api, sockets, scrape_sockets))
}

async fn listen(settings: &api::Settings) -> anyhow::Result<Vec<Socket>> {
    let mut sockets = Vec::new();
    for endpoint in &settings.listen {
        match Socket::bind(endpoint).await {
            Ok(socket) => sockets.push(socket),
            // A file that does not ask for the API has no reason to fail for the want of it.
            Err(error)
                if settings.listen_is_default
                    && matches!(
                        error.kind(),
                        ErrorKind::AddrInUse | ErrorKind::AddrNotAvailable
                    ) =>
            {
                warn!("this gateway has no API: {endpoint}: {error}; set `control.listen`");
            }
            Err(error) => bail!("cannot listen at {endpoint}: {error}; change `control.listen`"),
        }
    }
    Ok(sockets)
}

fn reload(
    running: &Config,
    registry: &registry::Handle,
    gate: &Gate,
) -> anyhow::Result<Arc<Config>> {
    let config = Arc::new(Config::load(running.path())?);
    config.check_reload(running)?;
    let advice = config.check_for_host()?;
    let rules = Gate::rules(&config.control)?;
    registry.reload(Arc::clone(&config))?;
    gate.replace(rules);
    mbms_io::release_freed_memory();
    advice.iter().for_each(|advice| warn!(target: UNLIMITED, "{advice}"));
    Ok(config)
}

/// Takes what the workers tell to those whom it concerns.
fn pass_on(mut events: Events, hub: &Hub, registry: &registry::Handle) {
    while let Some((mut news, lost)) = events.wait() {
        let mut numbers = Vec::new();
        news.retain(|news| {
            match news {
                News::Other(Notice::Numbered(group, number)) => numbers.push((group.clone(), *number)),
                News::Other(Notice::IndexesLow(key)) => registry.indexes_low(key.clone()),
                News::Other(Notice::BearerUp(bearer, true)) => info!(%bearer, "bearer up"),
                News::Other(Notice::BearerUp(bearer, false)) => warn!(%bearer, "bearer down"),
                News::Other(Notice::TmgiChanged(bearer, tmgi)) => info!(%bearer, %tmgi, "TMGI changed"),
News::ClockStepped => warn!("the system clock has stepped, and SYNC follows it"),
                News::Other(Notice::ListenerMoved { group, user, path }) => debug!(%group, ?user, ?path, "listener moved"),
                News::Burst(Event { kind, group, bearer, talker, class, .. }) => {
                    debug!(%group, %bearer, talker = talker.map(tracing::field::display), ?class, "burst {kind}");
                }
            }
            !matches!(news, News::ClockStepped | News::Other(Notice::Numbered(..) | Notice::IndexesLow(_)))
        });
        if !numbers.is_empty() {
            registry.numbered(numbers);
        }
        hub.publish(news, lost);
    }
}

fn log_totals(Totals { counters, handed_over, kernel_drops, .. }: &Totals) {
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
