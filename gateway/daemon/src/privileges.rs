//! Gives up the capabilities that only the start needs.

use anyhow::Context;
use caps::{CapSet, Capability, CapsHashSet};

/// What the running gateway goes on using, if it was given it. The unit gives none of these.
fn kept() -> CapsHashSet {
    CapsHashSet::from([
        // A group may be given a port below 1024 at any time.
        Capability::CAP_NET_BIND_SERVICE,
        // Root must be able to reload the files that it could read at the start.
        Capability::CAP_DAC_OVERRIDE,
        Capability::CAP_DAC_READ_SEARCH,
    ])
}

/// Capabilities belong to threads, so this covers the caller and the threads that it starts later.
pub(crate) fn shed() -> anyhow::Result<()> {
    // The kernel wants the effective set within the permitted one, and trims the ambient set itself.
    [CapSet::Effective, CapSet::Inheritable, CapSet::Permitted]
        .into_iter()
        .try_for_each(|set| {
            let held = caps::read(None, set)?;
            if held.is_subset(&kept()) { Ok(()) } else { caps::set(None, set, &(&held & &kept())) }
        })
        .context("cannot give up capabilities; allow `capget` and `capset` in the seccomp profile")
}
