//! The command `status`.

use std::collections::BTreeMap;

use mbms_control_api::v1 as api;

use crate::failure::CommandFailure;
use crate::output::{self, DetailLines};
use crate::session::ApiSession;
use crate::values;

const LINK_HEADINGS: [&str; 4] = ["POOL", "BM-SC", "ORIGIN HOST", "LINK"];
const WORKER_HEADINGS: [&str; 8] =
    ["CORE", "RECEIVED", "FORWARDED", "DROPPED", "SENT", "UNSENT", "HANDED", "KERNEL DROPS"];

pub(crate) async fn show(session: &ApiSession) -> Result<(), CommandFailure> {
    let status = session.answer(session.client().get_status(api::GetStatusRequest {})).await?;
    session.report(&status, describe)
}

fn describe(status: &api::GatewayStatus) -> String {
    let uptime = status.uptime.map(|uptime| prost_types::Duration { nanos: 0, ..uptime });
    let summary = DetailLines::default()
        .add("version", &status.version)
        .add("node", &status.node)
        .add("started", values::instant(status.start_time))
        .add_each("uptime", uptime.map(values::time))
        .add_each("backend", [&status.backend, &status.backend_detail])
        .add("pools", status.pools)
        .add("bearers", status.bearers)
        .add("groups", status.groups)
        .add_each("dropped", reasons(status.workers.iter().flat_map(|worker| &worker.dropped)))
        .add_each("unsent", reasons(status.workers.iter().flat_map(|worker| &worker.unsent)))
        .add("not ready", &status.receive_error)
        .add("reload error", &status.reload_error)
        .add("store error", &status.store_error)
        .add("cluster error", &status.cluster_error)
        .render();
    let mut parts = vec![summary];
    if !status.bmscs.is_empty() {
        parts.push(output::table(&LINK_HEADINGS, status.bmscs.iter().map(link_row)));
    }
    if !status.workers.is_empty() {
        parts.push(output::table(&WORKER_HEADINGS, status.workers.iter().map(worker_row)));
    }
    parts.join("\n\n")
}

fn link_row(link: &api::BmscStatus) -> Vec<String> {
    let state = if link.reachable { "up".into() } else { format!("down: {}", link.problem) };
    vec![link.pool.clone(), link.bmsc.clone(), link.origin_host.clone(), state]
}

/// The totals of all workers, for each reason that has any.
fn reasons<'a>(counts: impl Iterator<Item = (&'a String, &'a u64)>) -> Vec<String> {
    let mut totals = BTreeMap::<_, u64>::new();
    for (reason, count) in counts.filter(|&(_, &count)| count > 0) {
        *totals.entry(reason).or_default() += count;
    }
    totals.iter().map(|(reason, count)| format!("{count} {reason}")).collect()
}

fn worker_row(worker: &api::WorkerStatus) -> Vec<String> {
    let numbers = [
        worker.core.into(),
        worker.received,
        worker.forwarded,
        worker.dropped.values().sum(),
        worker.sent,
        worker.unsent.values().sum(),
        worker.handed_over,
        worker.kernel_drops,
    ];
    numbers.iter().map(u64::to_string).collect()
}
