//! Gives up the capabilities that only the start needs, and stands in for the service.

use std::thread;

use anyhow::Context;
use caps::{CapSet, Capability, CapsHashSet};

/// What the running gateway goes on using, if it was given it. Of these the unit gives only
/// what a cluster needs.
fn kept(moves_addresses: bool) -> CapsHashSet {
    let mut kept = CapsHashSet::from([
        // A group may be given a port below 1024 at any time.
        Capability::CAP_NET_BIND_SERVICE,
        // Root must be able to reload the files that it could read at the start.
        Capability::CAP_DAC_OVERRIDE,
        Capability::CAP_DAC_READ_SEARCH,
    ]);
    kept.extend(moves_addresses.then_some(Capability::CAP_NET_ADMIN));
    kept
}

/// Capabilities belong to threads, so this covers the caller and the threads that it starts later.
pub(crate) fn shed(moves_addresses: bool) -> anyhow::Result<()> {
    let kept = kept(moves_addresses);
    // The kernel wants the effective set within the permitted one, and trims the ambient set itself.
    [CapSet::Effective, CapSet::Inheritable, CapSet::Permitted]
        .into_iter()
        .try_for_each(|set| {
            let held = caps::read(None, set)?;
            if held.is_subset(&kept) { Ok(()) } else { caps::set(None, set, &(&held & &kept)) }
        })
        .context("cannot give up capabilities; allow `capget` and `capset` in the seccomp profile")
}

/// Does `work` with no capability that the unit would not give. Root has `CAP_PERFMON`, for one,
/// with which the kernel accepts programs that it would refuse to the service.
pub(crate) fn as_the_service<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    use Capability::{CAP_BPF, CAP_IPC_LOCK, CAP_NET_ADMIN, CAP_NET_RAW};
    let restricted = || {
        let given = CapsHashSet::from([CAP_BPF, CAP_IPC_LOCK, CAP_NET_ADMIN, CAP_NET_RAW]);
        // Without CAP_BPF this is not the unit's host, and CAP_SYS_ADMIN may stand in for it.
        let held = caps::read(None, CapSet::Effective).ok().filter(|held| held.contains(&CAP_BPF));
        // If it fails, the trial is only more lenient.
        let _ = held.map(|held| caps::set(None, CapSet::Effective, &(&held & &given)));
        work()
    };
    let outcome = thread::scope(|scope| scope.spawn(restricted).join());
    outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}
