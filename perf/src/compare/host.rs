//! The machine: its cores, its clocks of CPU time, and its description.

use std::time::Duration;

use anyhow::{Context, Result};
use nix::time::{ClockId, clock_getcpuclockid, clock_gettime};
use nix::unistd::Pid;

use crate::host;

/// Where a run takes place.
#[derive(Clone, Copy)]
pub(super) struct BenchmarkCores {
    pub(super) relay: usize,
    /// For a paced sender, if the machine has another core.
    pub(super) sender: Option<usize>,
}

impl BenchmarkCores {
    /// The relays get the last core, unless one is `chosen`.
    pub(super) fn choose(chosen: Option<usize>) -> Result<Self> {
        let mut allowed = host::usable_cores()?.into_iter();
        let relay = chosen.or_else(|| allowed.next_back()).context("no core")?;
        Ok(Self { relay, sender: allowed.rfind(|&core| core != relay) })
    }
}

pub(super) fn pin(core: usize) -> Result<()> {
    host::pin(&[core])
        .with_context(|| format!("core {core} is not available; choose another with --core"))
}

/// What these processes have used, in all their threads.
pub(super) fn cpu_time(processes: &[u32]) -> Result<Duration> {
    let time = |id: &u32| clock_gettime(clock_getcpuclockid(Pid::from_raw(id.cast_signed()))?);
    processes.iter().map(|id| Ok(Duration::from(time(id)?))).sum()
}

/// What this thread has used.
pub(super) fn own_cpu_time() -> Result<Duration> {
    Ok(clock_gettime(ClockId::CLOCK_THREAD_CPUTIME_ID)?.into())
}

/// The kernel thread that takes over a core's packet work under load. A container may hide it.
pub(super) fn softirq_thread(core: usize) -> Option<u32> {
    let mut stats = procfs::process::all_processes().ok()?.flatten().flat_map(|it| it.stat());
    stats.find(|it| it.comm == format!("ksoftirqd/{core}")).map(|it| it.pid.cast_unsigned())
}

pub(super) fn description() -> String {
    let kernel = host::kernel_release();
    format!("{}, Linux {}", host::processor(), kernel.split('-').next().unwrap_or_default())
}
