//! Brings the gateway up: its store, workers, registry and sockets.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::Arc;
use std::thread;
use std::time::{Instant, SystemTime};

use anyhow::Context;
use mbms_engine::{Event, Notice, SheddingEvent};
use tokio::net::TcpListener;
use tokio::sync::watch;
use tracing::{debug, info, warn};

use super::cluster_reload::tls_toward_nodes;
use crate::api::{AccessControl, ApiService, ApiSocket, GatewayInfo, NodeClients, SharedLimits};
use crate::calls::CallKeeper;
use crate::cluster::{ClusterHandle, ClusterInterface, JoinedNode};
use crate::config::Config;
use crate::core_network::{BmscReconciler, CatalogObserver};
use crate::data_plane::{DataPlane, DataPlaneHealth, EventReceiver, LeaseStatus, WorkerEvent};
use crate::events::EventLog;
use crate::host::{UNLIMITED, judge_bind};
use crate::metrics;
use crate::registry::{self, ResourceRegistry};
use crate::settings::{ApiEndpoint, ClusterSettings, ControlSettings};
use crate::store::{FileStore, StateStore, StoreContents};

pub(crate) async fn start(
    config: &Arc<Config>,
    reload_error: watch::Receiver<String>,
) -> anyhow::Result<(ApiService, Vec<ApiSocket>, Vec<TcpListener>)> {
    let (start_time, started) = (SystemTime::now(), Instant::now());
    config.check_for_host()?.iter().for_each(|advice| warn!(target: UNLIMITED, "{advice}"));
    let access = Arc::new(AccessControl::new(AccessControl::rules(&config.control)?));

    let own_store = config.cluster.is_none().then(|| open_file_store(config)).transpose()?;
    let sockets = listen(&config.control).await?;
    let scrape_sockets = metrics::listen(&config.metrics).await?;
    let interface = config.cluster.as_ref().and_then(|cluster| cluster.interface.as_deref());
    let interface = interface.map(open_interface).transpose()?;

    mbms_io::release_freed_memory();
    // The capabilities go here, so the cluster's thread must start after it.
    let lease_status =
        config.cluster.as_ref().map(|cluster| Arc::new(LeaseStatus::new(cluster.lease)));
    let (data_plane, events) = DataPlane::start(&config.data_plane, lease_status.as_ref())?;
    let (health, workers) = (data_plane.health().clone(), data_plane.workers().clone());
    let backend = data_plane.network().kind().to_string();
    info!("{}", health.links.describe());
    let membership = match config.cluster.as_ref().zip(lease_status) {
        Some((settings, lease_status)) => {
            Some(join(config, settings, &sockets, lease_status, interface).await?)
        }
        None => None,
    };
    let (store, state) = match &membership {
        Some((peers, _)) => open_etcd_store(config, &peers.cluster)?,
        None => own_store.context("there is no store")?,
    };

    let (observer, triggers) = CatalogObserver::new();
    let registry = ResourceRegistry::restore(config, state, store, data_plane, Box::new(observer))?;
    let (bearers, groups) = (registry.catalog.bearers().count(), registry.catalog.groups().count());
    let registry = registry.spawn()?;
    let directory = config.cluster.is_none().then_some(config.state_directory.as_path());
    let calls = CallKeeper::start(workers.clone(), directory)?;
    mbms_io::release_freed_memory();

    let event_log = Arc::new(EventLog::new(
        start_time,
        config.cluster.as_ref().map(|cluster| cluster.node.as_str()),
    ));
    let (to_log, to_registry, causes) = (Arc::clone(&event_log), registry.clone(), health.clone());
    thread::Builder::new()
        .name("events".into())
        .spawn(move || pass_on(events, &to_log, &to_registry, &causes))?;
    let reconciler = BmscReconciler::start(registry.clone(), Arc::clone(&event_log), triggers);
    let (peers, joined) = membership.unzip();
    if let Some((peers, joined)) = peers.as_ref().zip(joined) {
        tokio::spawn(peers.clone().gather_events(Arc::clone(&event_log)));
        let data_plane = (workers.clone(), health.clone());
        peers.cluster.serve(
            joined,
            registry.clone(),
            data_plane,
            calls.clone(),
            Arc::clone(&event_log),
        )?;
    }

    let cores = config.data_plane.cores.clone();
    let control: Vec<String> = sockets.iter().map(|socket| socket.endpoint.to_string()).collect();
    info!(%backend, ?cores, bearers, groups, control = %control.join(","), "ready");
    let info = Arc::new(GatewayInfo { start_time, started, backend, cores });
    let limits = Arc::new(SharedLimits::new(workers.count()));
    let api = ApiService {
        limits,
        calls,
        other_nodes: peers,
        registry,
        reconciler,
        workers,
        health,
        access,
        event_log,
        info,
        reload_error,
    };
    Ok((api, sockets, scrape_sockets))
}

fn open_file_store(config: &Config) -> anyhow::Result<(Box<dyn StateStore>, StoreContents)> {
    let unusable = || format!("cannot use the state in {}", config.state_directory.display());
    let mut store = FileStore::open(&config.state_directory).with_context(unusable)?;
    let state = StoreContents::load(&mut store, &[String::new()]).with_context(unusable)?;
    Ok((Box::new(store), state))
}

/// A node starts with the list of pools, and with the contents of none.
fn open_etcd_store(
    config: &Config,
    cluster: &ClusterHandle,
) -> anyhow::Result<(Box<dyn StateStore>, StoreContents)> {
    let mut store = cluster.store(config.key_wrap.clone());
    let state = StoreContents::load(&mut store, &["format".into(), "pools/".into()]);
    let mut state = state.context("cannot use the state in etcd")?;
    state.resources.served = Some(BTreeSet::new());
    Ok((Box::new(store), state))
}

fn open_interface(name: &str) -> anyhow::Result<ClusterInterface> {
    let mend = "name an Ethernet interface, and grant CAP_NET_RAW and CAP_NET_ADMIN";
    ClusterInterface::open(name)
        .with_context(|| format!("`cluster.interface` {name} cannot be used; {mend}"))
}

async fn join(
    config: &Config,
    settings: &ClusterSettings,
    sockets: &[ApiSocket],
    lease_status: Arc<LeaseStatus>,
    interface: Option<ClusterInterface>,
) -> anyhow::Result<(NodeClients, JoinedNode)> {
    let own = sockets.iter().filter_map(|socket| match socket.endpoint {
        ApiEndpoint::Tcp(address) if !address.ip().is_unspecified() => Some(address),
        _ => None,
    });
    let own: Option<SocketAddr> =
        settings.advertise.or(own.min_by_key(|address| address.ip().is_loopback()));
    let endpoint = own.context("the other nodes could not reach this one; set `control.listen`")?;
    let tls = tls_toward_nodes(config)?;
    let own = (config.key_wrap.clone(), config.data_plane.cores.len());
    let (cluster, joined) =
        ClusterHandle::join(settings.clone(), endpoint, lease_status, interface, own).await?;
    info!(node = settings.node, %endpoint, "joined the cluster");
    if let Ok(view) = cluster.look().await
        && let Err(lost) = config.check_known_to(&view.older_nodes)
    {
        warn!(target: UNLIMITED, "{lost}");
    }
    Ok((NodeClients::new(cluster, tls), joined))
}

async fn listen(settings: &ControlSettings) -> anyhow::Result<Vec<ApiSocket>> {
    let mut sockets = Vec::new();
    for endpoint in &settings.listen {
        let outcome = ApiSocket::bind(endpoint).await;
        sockets.extend(judge_bind(
            outcome,
            endpoint,
            settings.listen_is_default,
            "API",
            "control",
        )?);
    }
    Ok(sockets)
}

/// Takes the workers' events to the log, the registry and the API's watchers.
fn pass_on(
    mut events: EventReceiver,
    event_log: &EventLog,
    registry: &registry::RegistryHandle,
    health: &DataPlaneHealth,
) {
    while let Some((mut news, lost)) = events.wait() {
        let mut numbers = Vec::new();
        news.retain_mut(|news| {
            if let WorkerEvent::Other(Notice::BearerUp(bearer, false)) = news
                && let Some(cause) = health.bearer_problem(bearer)
            {
                *news = WorkerEvent::BearerBlocked(bearer.clone(), cause);
            }
            match news {
                WorkerEvent::Other(Notice::Numbered(group, number)) => numbers.push((group.clone(), *number)),
                WorkerEvent::Other(Notice::IndexesLow(key)) => registry.indexes_low(key.clone()),
                WorkerEvent::Other(Notice::BearerUp(bearer, true)) => info!(%bearer, "bearer up"),
                WorkerEvent::Other(Notice::BearerUp(bearer, false)) => warn!(%bearer, "bearer down"),
                WorkerEvent::Other(Notice::TmgiChanged(bearer, tmgi)) => info!(%bearer, %tmgi, "TMGI changed"),
                WorkerEvent::BearerBlocked(bearer, cause) => warn!(%bearer, "bearer down: {cause}"),
                WorkerEvent::Lost(name, count) => warn!(pool = name.pool(), "{count} events found no room"),
                WorkerEvent::InterfaceChanged => registry.follow_interfaces(),
                WorkerEvent::ClockStepped => warn!("the system clock has stepped, and SYNC follows it"),
                WorkerEvent::Other(Notice::ListenerMoved { group, user, path }) => debug!(%group, ?user, ?path, "listener moved"),
                WorkerEvent::Shedding(SheddingEvent { group, class, is_shed: true, .. }) => {
                    warn!(%group, ?class, "burst shed: its worker has more to send than it can; spread the pools over more workers");
                }
                WorkerEvent::Shedding(SheddingEvent { group, .. }) => debug!(%group, "burst heard again"),
                WorkerEvent::Burst(Event { kind, group, bearer, talker, class, .. }) => {
                    debug!(%group, %bearer, talker = talker.map(tracing::field::display), ?class, "burst {kind}");
                }
            }
            !matches!(news, WorkerEvent::ClockStepped | WorkerEvent::InterfaceChanged | WorkerEvent::Other(Notice::Numbered(..) | Notice::IndexesLow(_)))
        });
        if !numbers.is_empty() {
            registry.numbered(numbers);
        }
        event_log.publish(news, lost);
    }
}
