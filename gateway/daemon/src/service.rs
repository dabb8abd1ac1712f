//! The life of the process: start, serve, reload, stop.

use std::io::ErrorKind;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, bail};
use mbms_engine::{Event, Notice};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{oneshot, watch};
use tokio::task::spawn_blocking;
use tracing::{debug, error, info, warn};

use crate::Config;
use crate::api::{self, About, Api, Gate, Hub, Socket};
use crate::data_plane::{DataPlane, Events, News, Totals};
use crate::registry::{self, Registry};
use crate::store::{Embedded, State};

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
    let mut hangup = signal(SignalKind::hangup())?;
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let (reload_error, reload_errors) = watch::channel(String::new());
    let (api, sockets) = start(&config, reload_errors).await?;
    let (registry, gate, hub) = (api.registry.clone(), Arc::clone(&api.gate), Arc::clone(&api.hub));
    let (close, closed) = oneshot::channel::<()>();
    let server = tokio::spawn(api::serve(api, sockets, async { drop(closed.await) }));

    loop {
        tokio::select! {
            _ = terminate.recv() => break,
            _ = interrupt.recv() => break,
            _ = hangup.recv() => {}
        }
        let (running, registry, gate) = (Arc::clone(&config), registry.clone(), Arc::clone(&gate));
        match spawn_blocking(move || reload(&running, &registry, &gate)).await? {
            Ok(new) => {
                config = new;
                reload_error.send_replace(String::new());
                info!("reloaded {}", config.path().display());
            }
            Err(problem) => {
                reload_error.send_replace(problem.to_string());
                error!("the reload changed nothing: {problem}");
            }
        }
    }

    info!("stopping: sending Unmaps");
    let totals =
        spawn_blocking(move || registry.stop()).await?.context("the registry has failed")?;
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
) -> anyhow::Result<(Api, Vec<Socket>)> {
    let (start_time, started) = (SystemTime::now(), Instant::now());
    config.check_for_host()?.iter().for_each(|advice| warn!("{advice}"));
    let gate = Arc::new(Gate::new(Gate::rules(&config.control)?));

    let unusable = || format!("cannot use the state in {}", config.state_directory.display());
    let mut store = Embedded::open(&config.state_directory).with_context(unusable)?;
    let state = State::load(&mut store).with_context(unusable)?;
    let sockets = listen(&config.control).await?;

    let (data_plane, events) = DataPlane::start(&config.data_plane)?;
    let (network, workers) = (data_plane.network(), data_plane.workers().clone());
    let (backend, backend_detail) = (network.kind().to_string(), network.describe());
    info!("{backend_detail}");
    let registry = Registry::restore(config, state, Box::new(store), data_plane)?;
    let (bearers, groups) = (registry.catalog.bearers().count(), registry.catalog.groups().count());
    let registry = registry.spawn()?;

    let hub = Arc::new(Hub::new(start_time));
    let (to_hub, to_registry) = (Arc::clone(&hub), registry.clone());
    thread::Builder::new()
        .name("events".into())
        .spawn(move || pass_on(events, &to_hub, &to_registry))?;

    let cores = config.data_plane.cores.clone();
    let control: Vec<String> = sockets.iter().map(|socket| socket.endpoint.to_string()).collect();
    info!(%backend, ?cores, bearers, groups, control = %control.join(","), "ready");
    let about = About { start_time, started, backend, backend_detail, cores };
    Ok((Api { registry, workers, gate, hub, about, reload_error }, sockets))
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
    advice.iter().for_each(|advice| warn!("{advice}"));
    Ok(config)
}

/// Takes what the workers tell to those whom it concerns.
fn pass_on(mut events: Events, hub: &Hub, registry: &registry::Handle) {
    while let Some((mut news, lost)) = events.wait() {
        let mut numbers = Vec::new();
        news.retain(|news| {
            match news {
                News::Other(Notice::Numbered(group, number)) => numbers.push((group.clone(), *number)),
                News::Other(Notice::BearerUp(bearer, true)) => info!(%bearer, "bearer up"),
                News::Other(Notice::BearerUp(bearer, false)) => warn!(%bearer, "bearer down"),
                News::Other(Notice::TmgiChanged(bearer)) => info!(%bearer, "TMGI changed"),
                News::Other(Notice::ListenerMoved { group, user, path }) => debug!(%group, ?user, ?path, "listener moved"),
                News::Burst(Event { kind, group, bearer, talker, class, .. }) => {
                    debug!(%group, %bearer, talker = talker.map(tracing::field::display), ?class, "burst {kind}");
                }
            }
            !matches!(news, News::Other(Notice::Numbered(..)))
        });
        if !numbers.is_empty() {
            registry.numbered(numbers);
        }
        hub.publish(news, lost);
    }
}

fn log_totals(Totals { counters, handed_over, kernel_drops }: &Totals) {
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
