//! Calls on a host whose cores are all busy, where a slow owner may be taken for a dead one.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;

use super::owners::{self, ClusterView};
use super::rig::{CALM, FailoverRig, LOOK_EVERY};
use crate::host;

pub(super) struct BusyRecord {
    pub(super) time: Duration,
    pub(super) takeovers: usize,
    pub(super) longest_stall: Duration,
}

/// Spins on every core for `time`, or until the drill is interrupted.
pub(super) fn run(rig: &FailoverRig, time: Duration) -> Result<BusyRecord> {
    let (mut known, cores) = (rig.wait_until_ready()?, host::usable_cores()?);
    eprintln!("Busy on {} cores for {}", cores.len(), humantime::format_duration(time));
    rig.stalls.take();
    let (start, is_over, mut takeovers) = (Instant::now(), &AtomicBool::new(false), 0);
    let mut watch_for = |time: Duration| {
        let end = Instant::now() + time;
        while Instant::now() < end && rig.sleep(LOOK_EVERY).is_ok() {
            if let Some(view) = ClusterView::through(0) {
                takeovers += owners::follow(&mut known, view.owners());
            }
        }
    };
    thread::scope(|scope| {
        let spinners = cores.iter().map(|&core| scope.spawn(move || spin(core, is_over)));
        let spinners = Vec::from_iter(spinners);
        watch_for(time);
        is_over.store(true, Ordering::Relaxed);
        spinners.into_iter().try_for_each(crate::subcommand::joined)
    })?;
    let time = start.elapsed().min(time);
    // etcd records a takeover only afterwards.
    watch_for(CALM);
    Ok(BusyRecord { time, takeovers, longest_stall: rig.stalls.take() })
}

/// Pinned, or the scheduler could put two on one core and leave another to the gateways.
fn spin(core: usize, is_over: &AtomicBool) -> nix::Result<()> {
    host::pin(&[core])?;
    while !is_over.load(Ordering::Relaxed) {
        // Not `spin_loop`: a hypervisor answers its PAUSE by giving the core away.
        std::hint::black_box(());
    }
    Ok(())
}
