//! The metrics of the store, the pools and the bearers.

use std::sync::Arc;

use futures_util::future::join_all;
use mbms_engine::BearerSpec;
use tokio::time::timeout;

use super::page::MetricsPage;
use super::{MetricSources, PATIENCE};
use crate::data_plane::PacketWorker;
use crate::registry::ResourceRegistry;

/// A worker answers for this many bearers between two batches of voice.
const BEARERS_PER_JOB: usize = 64;

pub(super) struct ResourceMetrics {
    store_works: bool,
    /// Each pool's ID, and how many groups it has.
    pools: Vec<(String, usize)>,
    bearers: Vec<BearerMetrics>,
}

struct BearerMetrics {
    spec: Arc<BearerSpec>,
    worker: usize,
    groups: usize,
    suspended: bool,
    is_blocked: bool,
    /// `None` if its worker has not answered.
    usage: Option<BearerLoad>,
}

#[derive(Clone, Copy)]
struct BearerLoad {
    on_air: usize,
    waiting: usize,
    bytes: u64,
}

/// A name, its help, and how to read it.
type BearerMetricDefinition = (&'static str, &'static str, fn(&BearerMetrics) -> Option<u64>);

const OF_BEARERS: &[BearerMetricDefinition] = &[
    ("bearer_up", "Whether the bearer is on the air.", |b| {
        Some((b.spec.up && b.spec.tmgi.is_some() && !b.is_blocked).into())
    }),
    ("bearer_suspended", "Whether the bearer is suspended.", |b| Some(b.suspended.into())),
    ("bearer_groups", "Groups whose voice the bearer carries.", |b| Some(b.groups as u64)),
    ("bearer_slots", "Bursts that the bearer can carry at once.", |b| {
        Some(b.spec.max_bursts.into())
    }),
    ("bearer_used_slots", "Bursts that hold a slot.", |b| Some(b.usage?.on_air as u64)),
    ("bearer_waiting_bursts", "Bursts that wait for a slot.", |b| Some(b.usage?.waiting as u64)),
    ("bearer_capacity_bytes_per_second", "The bearer's bit rate, divided by 8.", |b| {
        Some((b.spec.bitrate / 8).into())
    }),
    ("bearer_sent_bytes_total", "Inner IP packets, as the bit rate counts them.", |b| {
        Some(b.usage?.bytes)
    }),
];

/// Gives nothing if the registry does not answer, as when its disk hangs.
pub(super) async fn gather(sources: &MetricSources) -> Option<ResourceMetrics> {
    let mut resources =
        timeout(PATIENCE, sources.registry.read(ResourceMetrics::of)).await.ok()?.ok()?;
    for bearer in &mut resources.bearers {
        bearer.is_blocked = sources.health.bearer_problem(&bearer.spec.name).is_some();
    }
    resources.bearers.sort_by_key(|bearer| bearer.worker);
    let shares = resources.bearers.chunk_by_mut(|a, b| a.worker == b.worker);
    join_all(shares.map(|share| timeout(PATIENCE, add_usage(sources, share)))).await;
    Some(resources)
}

/// The bearers are all one worker's.
async fn add_usage(sources: &MetricSources, bearers: &mut [BearerMetrics]) {
    for bearers in bearers.chunks_mut(BEARERS_PER_JOB) {
        let names: Vec<_> = bearers.iter().map(|bearer| bearer.spec.name.clone()).collect();
        let job = move |worker: &mut PacketWorker| -> Vec<Option<BearerLoad>> {
            let usage = |name| {
                let status = worker.engine().bearer_status(name)?;
                let (on_air, waiting) = (status.on_air.len(), status.waiting.len());
                Some(BearerLoad { on_air, waiting, bytes: status.bytes })
            };
            names.iter().map(usage).collect()
        };
        let Ok(usages) = sources.workers.ask(bearers[0].worker, job).await else { return };
        bearers.iter_mut().zip(usages).for_each(|(bearer, usage)| bearer.usage = usage);
    }
}

impl ResourceMetrics {
    fn of(registry: &ResourceRegistry) -> Self {
        let catalog = &registry.catalog;
        let pools = catalog.pools().map(|pool| &pool.resource.id);
        let bearers = catalog.bearers().map(|bearer| BearerMetrics {
            spec: Arc::clone(&bearer.spec),
            worker: bearer.worker,
            groups: catalog.voices_on(&bearer.spec.name),
            suspended: bearer.resource.suspended,
            is_blocked: false,
            usage: None,
        });
        Self {
            store_works: registry.store_error.is_none(),
            pools: pools.map(|id| (id.clone(), catalog.count_in(id, "groups"))).collect(),
            bearers: bearers.collect(),
        }
    }

    pub(super) fn write(&self, page: &mut MetricsPage) {
        page.metric("store_up", "0 while the state cannot be stored and changes are refused.")
            .sample(&[], u8::from(self.store_works));
        let mut groups = page.metric("pool_groups", "Groups in the pool.");
        self.pools.iter().for_each(|(pool, count)| groups.sample(&[("pool", pool)], count));
        for &(name, help, read) in OF_BEARERS {
            let mut family = page.metric(name, help);
            for bearer in &self.bearers {
                let labels = [("pool", bearer.spec.name.pool()), ("bearer", bearer.spec.name.id())];
                read(bearer).inspect(|value| family.sample(&labels, value));
            }
        }
    }
}
