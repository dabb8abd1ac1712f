//! Which threads run on which cores.

use std::sync::LazyLock;

use core_affinity::CoreId;
use nix::sched::{CpuSet, sched_setaffinity};
use nix::unistd::Pid;

/// The cores that the process was given, before any thread narrowed its own set.
pub(crate) fn usable_cores() -> Vec<usize> {
    static CORES: LazyLock<Vec<CoreId>> =
        LazyLock::new(|| core_affinity::get_core_ids().unwrap_or_default());
    CORES.iter().map(|core| core.id).collect()
}

pub(crate) fn pin(core: usize) -> bool {
    core_affinity::set_for_current(CoreId { id: core })
}

/// Keeps this thread, and those it starts, off the workers' cores if there are any others.
pub(crate) fn avoid(worker_cores: &[usize]) {
    let mut others = CpuSet::new();
    let free = usable_cores().into_iter().filter(|core| !worker_cores.contains(core));
    if free.filter(|&core| others.set(core).is_ok()).count() > 0
        && let Err(error) = sched_setaffinity(Pid::from_raw(0), &others)
    {
        tracing::warn!("the control plane may share the workers' cores: {error}");
    }
}
