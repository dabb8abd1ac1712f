//! The machine: its cores, its clocks of CPU time, and its description.

use std::fs;
use std::time::Duration;

use anyhow::{Context, Result};
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::time::{ClockId, clock_getcpuclockid, clock_gettime};
use nix::unistd::Pid;

/// Where a run takes place.
#[derive(Clone, Copy)]
pub(super) struct Cores {
    pub(super) relay: usize,
    /// For a paced sender, if the machine has another core.
    pub(super) sender: Option<usize>,
}

impl Cores {
    /// The relays get the last core, unless one is `chosen`.
    pub(super) fn choose(chosen: Option<usize>) -> Result<Self> {
        let set = sched_getaffinity(Pid::from_raw(0))?;
        let mut allowed = (0..CpuSet::count()).filter(|&core| set.is_set(core) == Ok(true));
        let relay = chosen.or_else(|| allowed.next_back()).context("no core")?;
        Ok(Self { relay, sender: allowed.rfind(|&core| core != relay) })
    }
}

/// Keeps this thread, and the threads and processes that it starts, to one core.
pub(super) fn pin(core: usize) -> Result<()> {
    let mut set = CpuSet::new();
    let pinned = set.set(core).and_then(|()| sched_setaffinity(Pid::from_raw(0), &set));
    pinned.with_context(|| format!("core {core} is not available; choose another with --core"))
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
    let name = format!("ksoftirqd/{core}\n");
    fs::read_dir("/proc").ok()?.flatten().find_map(|entry| {
        let id = entry.file_name().to_str()?.parse().ok()?;
        (fs::read_to_string(entry.path().join("comm")).ok()? == name).then_some(id)
    })
}

/// A core's ticks so far: those that a hypervisor took, and all.
pub(super) fn ticks(core: usize) -> Result<(u64, u64)> {
    let (stat, name) = (fs::read_to_string("/proc/stat")?, format!("cpu{core} "));
    let line = stat.lines().find_map(|line| line.strip_prefix(&name)).unwrap_or_default();
    let ticks: Vec<u64> = line.split(' ').take(8).flat_map(str::parse).collect();
    Ok((ticks.get(7).copied().unwrap_or_default(), ticks.iter().sum()))
}

pub(super) fn description() -> String {
    let read = |path| fs::read_to_string(path).unwrap_or_default();
    let (processors, kernel) = (read("/proc/cpuinfo"), read("/proc/sys/kernel/osrelease"));
    let model = field(&processors, "model name").unwrap_or(std::env::consts::ARCH);
    format!("{model}, Linux {}", kernel.split('-').next().unwrap_or_default().trim())
}

/// Reads `name: value` from a file of `/proc`.
pub(super) fn field<'a>(text: &'a str, name: &str) -> Option<&'a str> {
    let mut pairs = text.lines().filter_map(|line| line.split_once(':'));
    pairs.find(|(key, _)| key.trim() == name).map(|(_, value)| value.trim())
}
