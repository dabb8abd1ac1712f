//! What the gateway, its bearers and its groups are doing.

use std::collections::BTreeMap;
use std::time::{Instant, SystemTime};

use mbms_control_api::v1 as api;
use mbms_engine::{BearerStatus, CallState, Delivery, Engine, GroupStatus, Name};
use mbms_wire::DropCounts;
use tonic::Status;

use super::ApiService;
use super::resources::NamedResource;
use crate::catalog::{ResourceCatalog, tmgi_name};
use crate::data_plane::{PacketWorker, WorkerTotals};
use crate::events::describe::{burst, call_class, path};
use crate::settings::{ClientRights, PoolScope};
use crate::store::WriteOwnership;

const MAX_WAITING_LISTED: usize = 64;
/// A worker answers for this many resources between two batches of voice.
const STATUSES_PER_JOB: usize = 64;

/// What does not change while the gateway runs.
pub(crate) struct GatewayInfo {
    pub(crate) start_time: SystemTime,
    pub(crate) started: Instant,
    pub(crate) backend: String,
    pub(crate) cores: Vec<usize>,
}

impl ApiService {
    pub(super) async fn gateway_status(
        &self,
        caller: ClientRights,
    ) -> Result<api::GatewayStatus, Status> {
        let scope = caller.scope.clone();
        let stored = self.registry_for_listing(&scope, "").costing(1);
        let stored = stored.read(move |registry| {
            let mut status = api::GatewayStatus::default();
            let catalog = &registry.catalog;
            for pool in
                catalog.pools().map(|pool| &pool.resource.id).filter(|pool| scope.includes(pool))
            {
                status.pools += 1;
                status.bearers += catalog.count_in(pool, "bearers") as u32;
                status.groups += catalog.count_in(pool, "groups") as u32;
            }
            status.store_error =
                registry.store_error.as_ref().map(ToString::to_string).unwrap_or_default();
            status
        });
        let mut status = api::GatewayStatus {
            version: env!("CARGO_PKG_VERSION").into(),
            start_time: Some(self.info.start_time.into()),
            uptime: self.info.started.elapsed().try_into().ok(),
            backend: self.info.backend.clone(),
            backend_detail: self.health.links.describe(),
            receive_error: self.health.receive_problem().unwrap_or_default(),
            ..stored.await?
        };
        if let Some(peers) = &self.other_nodes {
            status.node = peers.cluster.name().into();
            let cluster = &peers.cluster;
            let problem = cluster.problem().or(cluster.space_problem()).or(cluster.lost_state());
            status.cluster_error = problem.unwrap_or_default();
        }
        status.bmscs = self.reconciler.link_statuses();
        status.bmscs.retain(|link| caller.scope.includes(&link.pool));
        if matches!(caller.scope, PoolScope::All) {
            status.reload_error = self.reload_error.borrow().clone();
            for (worker, &core) in self.info.cores.iter().enumerate() {
                status.workers.push(worker_status(
                    core,
                    &self.workers.ask(worker, PacketWorker::totals).await?,
                ));
            }
        }
        Ok(status)
    }

    pub(super) async fn add_bearer_status(
        &self,
        bearers: &mut [api::Bearer],
    ) -> Result<(), Status> {
        let names: Vec<Name> = bearers.iter().map(NamedResource::name).collect();
        let statuses = self.ask_each(&names, Engine::bearer_status).await?;
        let Some(first) = names.first() else { return Ok(()) };
        let registry = self.registry.for_pool(first.pool());
        let stored = registry.read(move |registry| {
            names.iter().map(|name| stored_status(&registry.catalog, name)).collect::<Vec<_>>()
        });
        for ((bearer, status), stored) in bearers.iter_mut().zip(statuses).zip(stored.await?) {
            self.set_bearer_status(bearer, stored, &status);
        }
        Ok(())
    }

    pub(super) fn set_bearer_status(
        &self,
        bearer: &mut api::Bearer,
        stored: api::BearerStatus,
        live: &BearerStatus,
    ) {
        let subjects = [bearer.name(), tmgi_name(&bearer.pool, &bearer.bmsc, &stored.tmgi)];
        let problem = subjects.iter().find_map(|name| self.reconciler.problem_of(name));
        let is_active = stored.state() == api::BearerState::Active;
        let blocked = self.health.bearer_problem(&bearer.name()).filter(|_| is_active);
        let state = if blocked.is_some() { api::BearerState::Down.into() } else { stored.state };
        let problem = blocked.map(|cause| cause.to_string()).or(problem);
        bearer.status = Some(Box::new(api::BearerStatus {
            state,
            on_air: live.on_air.iter().map(burst).collect(),
            waiting: live.waiting.iter().take(MAX_WAITING_LISTED).map(burst).collect(),
            sent_bytes: live.bytes,
            problem: problem.unwrap_or(stored.problem),
            ..stored
        }));
    }

    pub(super) async fn add_group_status(&self, groups: &mut [api::Group]) -> Result<(), Status> {
        let names: Vec<Name> = groups.iter().map(NamedResource::name).collect();
        for (group, status) in
            groups.iter_mut().zip(self.ask_each(&names, Engine::group_status).await?)
        {
            group.status = Some(self::group(&status).into());
        }
        Ok(())
    }

    pub(super) async fn add_listener_status(
        &self,
        listeners: &mut [api::Listener],
    ) -> Result<(), Status> {
        let names: Vec<Name> = listeners.iter().map(NamedResource::name).collect();
        let statuses = self.ask_each(&names, |engine, name| {
            let (group, user) = name.id().split_once('/')?;
            engine.listener_status(&Name::new(name.pool(), group), user).map(Some)
        });
        for (listener, status) in listeners.iter_mut().zip(statuses.await?) {
            let status = status.map(|it| api::ListenerStatus {
                path: path(it.path).into(),
                media: it.media.to_string(),
                floor: it.floor.to_string(),
                unreachable: [it.media, it.floor]
                    .iter()
                    .any(|to| self.health.unreachable.contains(to.ip())),
            });
            listener.status = Some(status.unwrap_or_default().into());
        }
        Ok(())
    }

    /// One answer for each name. A resource that has just been deleted is doing nothing.
    async fn ask_each<T: Default + Send + 'static>(
        &self,
        names: &[Name],
        ask: fn(&Engine, &Name) -> Option<T>,
    ) -> Result<Vec<T>, Status> {
        let mut answers = Vec::with_capacity(names.len());
        for names in names
            .chunk_by(|a, b| a.pool() == b.pool())
            .flat_map(|pool| pool.chunks(STATUSES_PER_JOB))
        {
            let (pool, count, names) = (names[0].pool(), names.len(), names.to_vec());
            let job = move |worker: &mut PacketWorker| -> Vec<T> {
                names.iter().map(|name| ask(worker.engine(), name).unwrap_or_default()).collect()
            };
            let found = self.workers.ask_about(pool, job).await?.unwrap_or_default();
            answers.extend(found.into_iter().chain(std::iter::repeat_with(T::default)).take(count));
        }
        Ok(answers)
    }
}

/// What the catalog knows of a bearer's status.
pub(super) fn stored_status(catalog: &ResourceCatalog, name: &Name) -> api::BearerStatus {
    let Some(bearer) = catalog.bearer(name) else { return api::BearerStatus::default() };
    let (tmgi, to) = (bearer.spec.tmgi, bearer.spec.egress.flow.to);
    let held = catalog.active_tmgi(name, &bearer.resource.bmsc);
    let active = held.and_then(|held| held.resource.activation.as_ref());
    let (state, problem) = match (tmgi, active) {
        (None, Some(_)) => {
            (api::BearerState::Down, "the BM-SC has no address of the family of `egress.source`")
        }
        (None, None) => (api::BearerState::Down, "the BM-SC has not brought it up yet"),
        _ if bearer.resource.suspended => (api::BearerState::Suspended, ""),
        _ => (api::BearerState::Active, ""),
    };
    let extras = active.iter().flat_map(|a| [("ROHC", &a.rohc_problem), ("FEC", &a.fec_problem)]);
    let failing = extras.filter(|(_, problem)| !problem.is_empty());
    let problems: Vec<String> =
        failing.map(|(what, problem)| format!("{what}: {problem}")).collect();
    api::BearerStatus {
        state: state.into(),
        groups: catalog.voices_on(name) as u32,
        tmgi: tmgi.map(|tmgi| tmgi.to_string()).unwrap_or_default(),
        destination: if to.port() == 0 { String::new() } else { to.to_string() },
        problem: if problem.is_empty() { problems.join("; ") } else { problem.into() },
        ..api::BearerStatus::default()
    }
}

pub(super) fn group(status: &GroupStatus) -> api::GroupStatus {
    api::GroupStatus {
        in_conversation: status.in_conversation,
        bursts: status.bursts.iter().map(burst).collect(),
        call_state: Some(call_state(&status.call)),
        sequence_number: status.number.map(u32::from),
        listeners: status.listeners as u32,
    }
}

pub(super) fn by_reason(counts: &DropCounts) -> BTreeMap<String, u64> {
    counts.iter().map(|(reason, count)| (reason.label().into(), count)).collect()
}

pub(super) fn call_state(call: &CallState) -> api::CallState {
    let delivery = match call.delivery {
        None => api::Delivery::Unspecified,
        Some(Delivery::Mixed) => api::Delivery::Mixed,
        Some(Delivery::Unicast) => api::Delivery::Unicast,
        Some(Delivery::Broadcast) => api::Delivery::Broadcast,
    };
    api::CallState {
        call_class: call_class(call.class.unwrap_or_default()).into(),
        audience: call.audience.iter().map(|(bearer, size)| (bearer.id().into(), *size)).collect(),
        delivery: delivery.into(),
    }
}

fn worker_status(core: usize, totals: &WorkerTotals) -> api::WorkerStatus {
    let counters = &totals.counters;
    api::WorkerStatus {
        core: core as u32,
        received: counters.received,
        forwarded: counters.forwarded,
        dropped: by_reason(&counters.dropped),
        sent: counters.sent,
        unsent: by_reason(&counters.unsent),
        handed_over: totals.handed_over,
        kernel_drops: totals.kernel_drops,
        busy_time: totals.busy.try_into().ok(),
    }
}
