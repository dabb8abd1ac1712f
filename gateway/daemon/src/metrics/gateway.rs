//! The metrics of the process as a whole, and of its Diameter peers.

use std::time::UNIX_EPOCH;

use super::MetricSources;
use super::page::MetricsPage;
use crate::store::WriteOwnership;

pub(super) fn write(page: &mut MetricsPage, sources: &MetricSources, registry_answers: bool) {
    page.metric("gateway_info", "The version, and the backend in use.")
        .sample(&[("version", env!("CARGO_PKG_VERSION")), ("backend", &sources.backend)], 1);
    page.metric("start_time_seconds", "When the gateway started, in Unix time.")
        .sample(&[], sources.start_time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs());
    page.metric("last_reload_successful", "0 if the last reload was refused.")
        .sample(&[], u8::from(sources.reload_error.borrow().is_empty()));
    page.metric("registry_up", "Whether the keeper of the resources answered this scrape.")
        .sample(&[], u8::from(registry_answers));
    page.metric("receive_up", "0 while an interface or address cannot receive.")
        .sample(&[], u8::from(sources.health.receive_problem().is_none()));
    page.metric("packets_without_socket_total", "Packets that met a queue with no AF_XDP socket.")
        .sample(&[], sources.health.links.report().packets_without_socket);

    let mut lease = page.metric("cluster_up", "Whether etcd has confirmed this node's lease.");
    if let Some(cluster) = &sources.cluster {
        lease.sample(&[], u8::from(cluster.problem().is_none()));
    }
    let mut served = page.metric("cluster_pools", "The pools that this node serves.");
    if let Some(cluster) = &sources.cluster {
        served.sample(&[], cluster.served().borrow().len());
    }
    let space = sources.cluster.as_ref().and_then(|cluster| cluster.etcd_space());
    let mut size = page.metric("etcd_size_bytes", "The size of etcd's database.");
    space.inspect(|space| size.sample(&[], space.size));
    let mut quota = page.metric("etcd_quota_bytes", "The size at which etcd is full.");
    space.inspect(|space| quota.sample(&[], space.quota));

    let mut standbys =
        page.metric("pool_standby_up", "Whether a pool has a standby that could serve all of it.");
    for (pool, is_ready) in sources.cluster.iter().flat_map(|cluster| cluster.standby_readiness()) {
        standbys.sample(&[("pool", &pool)], u8::from(is_ready));
    }

    let mut peers = page.metric("bmsc_up", "Whether a BM-SC answers a pool over Diameter.");
    for link in sources.reconciler.link_statuses() {
        peers.sample(&[("pool", &link.pool), ("bmsc", &link.bmsc)], u8::from(link.reachable));
    }
}
