//! What the kernel tells of the gateway's process, and whether that shows a leak.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, Result};
use procfs::process::Process;
use serde::Serialize;

use super::findings::SoakInvariant;
use super::signalling::InvariantBreach;

/// Room for an allocator's arenas and the store's cache to settle.
const MEMORY_SLACK_KIB: u64 = 2048;

/// How long each thread has been ready to run, and had no core.
#[derive(Default)]
pub(crate) struct RunQueueWaits(BTreeMap<i32, u64>);

impl RunQueueWaits {
    /// The most that one thread has waited since the last call. A thread that hangs by its own
    /// fault is asleep or running, so this is the host's doing alone.
    pub(crate) fn longest_wait(&mut self, process: u32) -> Duration {
        let threads = Process::new(process.cast_signed()).and_then(|process| process.tasks());
        let threads = threads.into_iter().flatten().flatten();
        let waits = threads.filter_map(|it| Some((it.tid, it.schedstat().ok()?.run_delay)));
        let before = std::mem::replace(&mut self.0, waits.collect());
        let since =
            |(thread, wait): (_, &u64)| wait.saturating_sub(*before.get(thread).unwrap_or(&0));
        Duration::from_nanos(self.0.iter().map(since).max().unwrap_or(0))
    }
}

#[derive(Clone, Copy, Debug, Default, Serialize)]
pub(super) struct ResourceUsage {
    pub(super) memory_kib: u64,
    pub(super) descriptors: u64,
}

impl ResourceUsage {
    /// Memory is the anonymous part, since the kernel drops and rereads the program's pages.
    pub(super) fn read(process: u32) -> Result<Self> {
        let process = Process::new(process.cast_signed())?;
        let status = process.status()?;
        let resident = status.rssanon.context("the gateway has ended")?;
        let descriptors = process.fd_count()? as u64;
        Ok(Self { memory_kib: resident + status.vmswap.unwrap_or(0), descriptors })
    }

    /// The medians of the second quarter and of the last. The first is for warming up.
    pub(super) fn trend(samples: &[Self]) -> Option<[Self; 2]> {
        let quarter = Some(samples.len() / 4).filter(|&it| it > 0)?;
        Some([&samples[quarter..2 * quarter], &samples[samples.len() - quarter..]].map(|part| {
            let median = |read: fn(&Self) -> u64| {
                let mut values = Vec::from_iter(part.iter().map(read));
                values.sort_unstable();
                values[quarter / 2]
            };
            let memory_kib = median(|it| it.memory_kib);
            Self { memory_kib, descriptors: median(|it| it.descriptors) }
        }))
    }
}

pub(super) fn leaks([early, late]: [ResourceUsage; 2]) -> impl Iterator<Item = InvariantBreach> {
    let leak = |invariant, early: u64, late: u64, slack: u64| {
        (late > early + slack).then(|| (invariant, format!("grew from {early} to {late}")))
    };
    let memory = leak(SoakInvariant::Memory, early.memory_kib, late.memory_kib, MEMORY_SLACK_KIB);
    memory.into_iter().chain(leak(
        SoakInvariant::Descriptors,
        early.descriptors,
        late.descriptors,
        0,
    ))
}
