//! What the kernel tells of this machine.

use std::fs;

use nix::sched::{CpuSet, sched_getaffinity};
use nix::unistd::Pid;
use procfs::{CpuInfo, Current};

/// Clock ticks since boot: all of them, and those that a hypervisor took.
#[derive(Clone, Copy)]
pub(crate) struct CpuTime {
    all: u64,
    pub(crate) stolen: u64,
}

impl CpuTime {
    /// Of one core, or of all. `procfs` drops the cores' numbers, which matter if one is offline.
    pub(crate) fn read(core: Option<usize>) -> Self {
        let name = core.map_or("cpu ".into(), |core| format!("cpu{core} "));
        let stat = fs::read_to_string("/proc/stat").unwrap_or_default();
        Self::parse(stat.lines().find(|line| line.starts_with(&name)).unwrap_or_default())
    }

    /// Stolen time is the eighth number. Those after it are counted in the first two as well.
    pub(crate) fn parse(line: &str) -> Self {
        let numbers = line.split_whitespace().skip(1).take(8);
        let ticks: Vec<u64> = numbers.map_while(|number| number.parse().ok()).collect();
        Self { all: ticks.iter().sum(), stolen: ticks.get(7).copied().unwrap_or(0) }
    }

    pub(crate) fn stolen_since(self, before: Self) -> f64 {
        let all = self.all.saturating_sub(before.all).max(1);
        self.stolen.saturating_sub(before.stolen) as f64 / all as f64
    }
}

pub(crate) fn processor() -> String {
    let info = CpuInfo::current().ok();
    info.as_ref().and_then(|info| info.model_name(0)).unwrap_or(std::env::consts::ARCH).into()
}

pub(crate) fn kernel_release() -> String {
    fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default().trim().into()
}

/// The cores on which this thread may run, in rising order.
pub(crate) fn usable_cores() -> nix::Result<Vec<usize>> {
    let set = sched_getaffinity(Pid::from_raw(0))?;
    Ok((0..CpuSet::count()).filter(|&core| set.is_set(core) == Ok(true)).collect())
}

/// Keeps this thread, and the threads and processes that it starts, to these cores.
pub(crate) fn pin(cores: &[usize]) -> nix::Result<()> {
    let mut set = CpuSet::new();
    cores.iter().try_for_each(|&core| set.set(core))?;
    nix::sched::sched_setaffinity(Pid::from_raw(0), &set)
}
