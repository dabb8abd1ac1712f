//! The tester's own machine: what it is, and whether it was the limit.

use std::time::SystemTime;

use mbms_control_api::v1::GatewayStatus;

use super::checks::milliseconds;
use super::outcome::{Setup, Tester};
use crate::control::ApiCaller;
use crate::host;

const NOTABLE_LAG_MICROS: u64 = 2000;
const NOTABLY_BUSY: f64 = 0.9;
const NOTABLY_STOLEN: f64 = 0.02;

/// The hardware and software of a run.
pub(super) fn setup(
    started: SystemTime,
    tester_backend: String,
    control: &ApiCaller,
    gateway: GatewayStatus,
) -> Setup {
    Setup {
        started: humantime::format_rfc3339_seconds(started).to_string(),
        cpu: host::processor(),
        cores: std::thread::available_parallelism().map_or(1, usize::from),
        kernel: host::kernel_release(),
        tester_backend,
        gateway: control.server.clone(),
        gateway_version: gateway.version,
        gateway_backend: gateway.backend,
        gateway_workers: gateway.workers.len(),
    }
}

pub(super) fn limits(tester: &Tester) -> Vec<String> {
    let Tester { send_lag, busy_share, stolen_share, unsent, receive_drops, .. } = tester;
    let (lag, busy, stolen) =
        (milliseconds(send_lag.p99_us), 100.0 * busy_share, 100.0 * stolen_share);
    let limits = [
        (send_lag.p99_us > NOTABLE_LAG_MICROS).then(|| {
            format!("One packet in 100 left {lag} late or more; give the tester a core of its own.")
        }),
        (*busy_share > NOTABLY_BUSY).then(|| {
            format!("The tester was busy {busy:.0}% of the time; use af_xdp, or several testers.")
        }),
        (*stolen_share > NOTABLY_STOLEN).then(|| {
            format!("The hypervisor took {stolen:.0}% of the CPU time; use dedicated cores.")
        }),
        (*unsent > 0).then(|| {
            format!("The tester failed to send {unsent} packets; check the route, or lower --pace.")
        }),
        (*receive_drops > 0).then(|| {
            format!("The tester's host dropped {receive_drops} packets; raise net.core.rmem_max.")
        }),
    ];
    limits.into_iter().flatten().collect()
}
