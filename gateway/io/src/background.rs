//! A thread that serves a backend, away from the packet path.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};

use caps::{CapSet, Capability, CapsHashSet};

use crate::Waker;

/// The running thread. Dropping this ends it.
pub(crate) struct BackgroundThread {
    stop: Arc<AtomicBool>,
    waker: Waker,
    thread: Option<JoinHandle<()>>,
}

impl BackgroundThread {
    /// Repeats `round`, which must return soon after a wake, with no capability but those `kept`.
    pub(crate) fn start(
        name: &'static str,
        kept: &[Capability],
        waker: Waker,
        mut round: impl FnMut() + Send + 'static,
    ) -> io::Result<Self> {
        let (stop, kept) = (Arc::new(AtomicBool::new(false)), kept.iter().copied().collect());
        let stopped = Arc::clone(&stop);
        let thread = thread::Builder::new().name(name.into()).spawn(move || {
            // Capabilities belong to threads, so this one would keep all that the process gives up.
            if let Err(error) = keep_only(&kept) {
                tracing::warn!("the {name} thread keeps all its capabilities: {error}");
            }
            while !stopped.load(Ordering::Relaxed) {
                round();
            }
        })?;
        Ok(Self { stop, waker, thread: Some(thread) })
    }
}

impl Drop for BackgroundThread {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::Relaxed);
        self.waker.wake();
        if let Some(thread) = self.thread.take() {
            // A panic has been reported where it happened.
            let _ = thread.join();
        }
    }
}

/// Whether the calling thread can use a capability.
pub(crate) fn has(capability: Capability) -> bool {
    caps::has_cap(None, CapSet::Effective, capability).unwrap_or(false)
}

fn keep_only(kept: &CapsHashSet) -> Result<(), caps::errors::CapsError> {
    caps::clear(None, CapSet::Inheritable)?;
    // The kernel wants the effective set within the permitted one.
    [CapSet::Effective, CapSet::Permitted]
        .into_iter()
        .try_for_each(|set| caps::set(None, set, &(&caps::read(None, set)? & kept)))
}
