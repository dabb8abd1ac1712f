//! The tester's own machine: what it is, and whether it was the limit.

use std::fs;

use super::checks::milliseconds;
use super::outcome::{Setup, Tester};

const NOTABLE_LAG_MICROS: u64 = 2000;
const NOTABLY_BUSY: f64 = 0.9;
const NOTABLY_STOLEN: f64 = 0.02;

/// The ticks of all cores since boot.
#[derive(Clone, Copy)]
pub(super) struct CpuTime {
    all: u64,
    stolen: u64,
}

impl CpuTime {
    pub(super) fn read() -> Self {
        Self::parse(&fs::read_to_string("/proc/stat").unwrap_or_default())
    }

    /// Stolen time is the eighth number. Those after it are counted in the first two as well.
    pub(super) fn parse(stat: &str) -> Self {
        let numbers = stat.split_whitespace().skip(1).take(8);
        let ticks: Vec<u64> = numbers.map_while(|number| number.parse().ok()).collect();
        Self { all: ticks.iter().sum(), stolen: ticks.get(7).copied().unwrap_or(0) }
    }

    pub(super) fn stolen_since(self, before: Self) -> f64 {
        let all = self.all.saturating_sub(before.all).max(1);
        self.stolen.saturating_sub(before.stolen) as f64 / all as f64
    }
}

/// The hardware's part of a setup.
pub(super) fn describe() -> Setup {
    let read = |path| fs::read_to_string(path).unwrap_or_default();
    let cpus = read("/proc/cpuinfo");
    let model = cpus.lines().find_map(|line| line.strip_prefix("model name")?.split_once(':'));
    Setup {
        cpu: model.map_or(std::env::consts::ARCH, |(_, name)| name.trim()).into(),
        cores: std::thread::available_parallelism().map_or(1, usize::from),
        kernel: read("/proc/sys/kernel/osrelease").trim().into(),
        ..Setup::default()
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
