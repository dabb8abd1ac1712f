//! Brings the gateway up: its store, workers, registry and sockets.

use std::collections::BTreeSet;
use std::fmt::Display;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::Arc;
use std::thread;
use std::time::{Instant, SystemTime};

use anyhow::{Context, bail};
use mbms_engine::{Event, Notice, Shedding};
use mbms_io::Floating;
use tokio::net::TcpListener;
use tokio::sync::watch;
use tracing::{debug, info, warn};

use crate::api::{self, About, Api, Endpoint, Gate, Hub, Peers, Socket};
use crate::bmsc::{Observer, Reconciler};
use crate::cluster::etcd::TlsFiles;
use crate::cluster::{self, Cluster, Joined};
use crate::data_plane::{DataPlane, Events, Health, News, Tenure};
use crate::logging::UNLIMITED;
use crate::registry::{self, Registry};
use crate::store::{Embedded, Shared, State, Store};
use crate::{Config, metrics};

pub(crate) async fn start(
    config: &Arc<Config>,
    reload_error: watch::Receiver<String>,
) -> anyhow::Result<(Api, Vec<Socket>, Vec<TcpListener>)> {
    let (start_time, started) = (SystemTime::now(), Instant::now());
    config.check_for_host()?.iter().for_each(|advice| warn!(target: UNLIMITED, "{advice}"));
    let gate = Arc::new(Gate::new(Gate::rules(&config.control)?));

    let own_store = config.cluster.is_none().then(|| open_embedded(config)).transpose()?;
    let sockets = listen(&config.control).await?;
    let scrape_sockets = metrics::listen(&config.metrics).await?;
    let interface = config.cluster.as_ref().and_then(|cluster| cluster.interface.as_deref());
    let interface = interface.map(open_interface).transpose()?;

    mbms_io::release_freed_memory();
    // The capabilities go here, so the cluster's thread must start after it.
    let tenure = config.cluster.as_ref().map(|cluster| Arc::new(Tenure::new(cluster.lease)));
    let (data_plane, events) = DataPlane::start(&config.data_plane, tenure.as_ref())?;
    let (health, workers) = (data_plane.health().clone(), data_plane.workers().clone());
    let backend = data_plane.network().kind().to_string();
    info!("{}", health.links.describe());
    let membership = match config.cluster.as_ref().zip(tenure) {
        Some((settings, tenure)) => Some(join(config, settings, &sockets, tenure).await?),
        None => None,
    };
    let (store, state) = match &membership {
        Some((peers, _)) => open_shared(config, &peers.cluster)?,
        None => own_store.context("there is no store")?,
    };

    let (observer, wakes) = Observer::new();
    let registry = Registry::restore(config, state, store, data_plane, observer)?;
    let (bearers, groups) = (registry.catalog.bearers().count(), registry.catalog.groups().count());
    let registry = registry.spawn()?;
    mbms_io::release_freed_memory();

    let hub = Arc::new(Hub::new(
        start_time,
        config.cluster.as_ref().map(|cluster| cluster.node.as_str()),
    ));
    let (to_hub, to_registry, causes) = (Arc::clone(&hub), registry.clone(), health.clone());
    thread::Builder::new()
        .name("events".into())
        .spawn(move || pass_on(events, &to_hub, &to_registry, &causes))?;
    let reconciler = Reconciler::start(registry.clone(), Arc::clone(&hub), wakes);
    let peers = membership.map(|(peers, joined)| {
        tokio::spawn(peers.clone().gather_events(Arc::clone(&hub)));
        peers.cluster.serve(joined, interface, registry.clone(), workers.clone(), Arc::clone(&hub));
        peers
    });

    let cores = config.data_plane.cores.clone();
    let control: Vec<String> = sockets.iter().map(|socket| socket.endpoint.to_string()).collect();
    info!(%backend, ?cores, bearers, groups, control = %control.join(","), "ready");
    let about = Arc::new(About { start_time, started, backend, cores });
    let api = Api { peers, registry, reconciler, workers, health, gate, hub, about, reload_error };
    Ok((api, sockets, scrape_sockets))
}

fn open_embedded(config: &Config) -> anyhow::Result<(Box<dyn Store>, State)> {
    let unusable = || format!("cannot use the state in {}", config.state_directory.display());
    let mut store = Embedded::open(&config.state_directory).with_context(unusable)?;
    let state = State::load(&mut store, &[String::new()]).with_context(unusable)?;
    Ok((Box::new(store), state))
}

/// A node starts with the list of pools, and with the contents of none.
fn open_shared(config: &Config, cluster: &Cluster) -> anyhow::Result<(Box<dyn Store>, State)> {
    let mut store = Shared::new(cluster.clone(), config.wrapper.clone());
    let state = State::load(&mut store, &["format".into(), "pools/".into()]);
    let mut state = state.context("cannot use the state in etcd")?;
    state.resources.served = Some(BTreeSet::new());
    Ok((Box::new(store), state))
}

fn open_interface(name: &str) -> anyhow::Result<Floating> {
    let mend = "name an Ethernet interface, and grant CAP_NET_RAW and CAP_NET_ADMIN";
    Floating::open(name)
        .with_context(|| format!("`cluster.interface` {name} cannot be used; {mend}"))
}

async fn join(
    config: &Config,
    settings: &cluster::Settings,
    sockets: &[Socket],
    tenure: Arc<Tenure>,
) -> anyhow::Result<(Peers, Joined)> {
    let own = sockets.iter().filter_map(|socket| match socket.endpoint {
        Endpoint::Tcp(address) if !address.ip().is_unspecified() => Some(address),
        _ => None,
    });
    let own: Option<SocketAddr> =
        settings.advertise.or(own.min_by_key(|address| address.ip().is_loopback()));
    let endpoint = own.context("the other nodes could not reach this one; set `control.listen`")?;
    // Toward the other nodes, this one is a client with the certificate that it serves under.
    let tls = config
        .control
        .tls
        .clone()
        .map(|tls| TlsFiles { ca: tls.client_ca, own: Some((tls.certificate, tls.key)) });
    let tls = tls.as_ref().map(TlsFiles::load).transpose()?;
    let (cluster, joined) = Cluster::join(settings.clone(), endpoint, tenure).await?;
    info!(node = settings.node, %endpoint, "joined the cluster");
    Ok((Peers::new(cluster, tls), joined))
}

async fn listen(settings: &api::Settings) -> anyhow::Result<Vec<Socket>> {
    let mut sockets = Vec::new();
    for endpoint in &settings.listen {
        let outcome = Socket::bind(endpoint).await;
        sockets.extend(bound(outcome, endpoint, settings.listen_is_default, "API", "control")?);
    }
    Ok(sockets)
}

/// Judges an attempt to listen for a service, which `section` of the file sets up. A file that
/// does not ask for the service has no reason to fail for the want of it.
pub(crate) fn bound<T>(
    outcome: io::Result<T>,
    place: impl Display,
    is_default: bool,
    service: &str,
    section: &str,
) -> anyhow::Result<Option<T>> {
    match outcome {
        Ok(socket) => Ok(Some(socket)),
        Err(error)
            if is_default
                && matches!(error.kind(), ErrorKind::AddrInUse | ErrorKind::AddrNotAvailable) =>
        {
            warn!("this gateway has no {service}: {place}: {error}; set `{section}.listen`");
            Ok(None)
        }
        Err(error) => bail!("cannot listen at {place}: {error}; change `{section}.listen`"),
    }
}

/// Takes what the workers tell to those whom it concerns.
fn pass_on(mut events: Events, hub: &Hub, registry: &registry::Handle, health: &Health) {
    while let Some((mut news, lost)) = events.wait() {
        let mut numbers = Vec::new();
        news.retain_mut(|news| {
            if let News::Other(Notice::BearerUp(bearer, false)) = news
                && let Some(cause) = health.bearer_problem(bearer)
            {
                *news = News::BearerBlocked(bearer.clone(), cause);
            }
            match news {
                News::Other(Notice::Numbered(group, number)) => numbers.push((group.clone(), *number)),
                News::Other(Notice::IndexesLow(key)) => registry.indexes_low(key.clone()),
                News::Other(Notice::BearerUp(bearer, true)) => info!(%bearer, "bearer up"),
                News::Other(Notice::BearerUp(bearer, false)) => warn!(%bearer, "bearer down"),
                News::Other(Notice::TmgiChanged(bearer, tmgi)) => info!(%bearer, %tmgi, "TMGI changed"),
                News::BearerBlocked(bearer, cause) => warn!(%bearer, "bearer down: {cause}"),
                News::InterfaceChanged => registry.follow_interfaces(),
                News::ClockStepped => warn!("the system clock has stepped, and SYNC follows it"),
                News::Other(Notice::ListenerMoved { group, user, path }) => debug!(%group, ?user, ?path, "listener moved"),
                News::Shedding(Shedding { group, class, is_shed: true, .. }) => {
                    warn!(%group, ?class, "burst shed: its worker has more to send than it can; spread the pools over more workers");
                }
                News::Shedding(Shedding { group, .. }) => debug!(%group, "burst heard again"),
                News::Burst(Event { kind, group, bearer, talker, class, .. }) => {
                    debug!(%group, %bearer, talker = talker.map(tracing::field::display), ?class, "burst {kind}");
                }
            }
            !matches!(news, News::ClockStepped | News::InterfaceChanged | News::Other(Notice::Numbered(..) | Notice::IndexesLow(_)))
        });
        if !numbers.is_empty() {
            registry.numbered(numbers);
        }
        hub.publish(news, lost);
    }
}
