//! Notices when the host keeps a gateway, an etcd member or the drill itself from running.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use crate::soak::calls::TICKS_PER_SECOND;
use crate::soak::process::RunQueueWaits;
use crate::soak::traffic::{STALL, TrafficState};

const LOOK_EVERY: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct StallWatcher {
    processes: Mutex<BTreeMap<u32, RunQueueWaits>>,
    longest_wait_micros: AtomicU64,
}

impl StallWatcher {
    /// Watches these processes too, from now on.
    pub(super) fn watch(&self, processes: impl Iterator<Item = u32>) {
        for process in processes {
            self.processes().entry(process).or_insert_with(|| {
                let mut queue = RunQueueWaits::default();
                queue.longest_wait(process);
                queue
            });
        }
    }

    /// The longest wait for a core within one second, since the last call.
    pub(super) fn take(&self) -> Duration {
        Duration::from_micros(self.longest_wait_micros.swap(0, Ordering::Relaxed))
    }

    pub(super) fn run(&self, pools: &[TrafficState], is_over: &AtomicBool) {
        while !is_over.load(Ordering::Relaxed) {
            let start = Instant::now();
            thread::sleep(LOOK_EVERY);
            let own = start.elapsed().saturating_sub(LOOK_EVERY);
            let mut processes = self.processes();
            let waits = processes.iter_mut().map(|(process, queue)| queue.longest_wait(*process));
            let longest = waits.fold(own, Duration::max);
            self.longest_wait_micros.fetch_max(longest.as_micros() as u64, Ordering::Relaxed);
            if longest > STALL {
                for mut ledger in pools.iter().map(TrafficState::ledger) {
                    let since = ledger.now().saturating_sub(TICKS_PER_SECOND);
                    ledger.stall(since);
                }
            }
        }
    }

    fn processes(&self) -> MutexGuard<'_, BTreeMap<u32, RunQueueWaits>> {
        self.processes.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
