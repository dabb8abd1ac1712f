//! Ends a worker's sleep from another thread.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;
use std::{io, ptr};

use nix::sys::eventfd::{EfdFlags, EventFd};
use nix::sys::time::TimeSpec;

/// Ends the current or the next [`Backend::wait`](crate::Backend::wait).
#[derive(Clone, Debug)]
pub struct Waker(Arc<WakeSignal>);

#[derive(Debug)]
struct WakeSignal {
    event: EventFd,
    raised: AtomicBool,
}

impl Waker {
    /// Wakes the worker. Only the first call between two waits makes a system call.
    #[inline]
    pub fn wake(&self) {
        if !self.0.raised.swap(true, Ordering::AcqRel) {
            // This fails only when the counter is full, and then the sleeper wakes anyway.
            let _ = self.0.event.write(1);
        }
    }

    pub(crate) fn new() -> io::Result<Self> {
        let event = EventFd::from_flags(EfdFlags::EFD_NONBLOCK | EfdFlags::EFD_CLOEXEC)?;
        Ok(Self(Arc::new(WakeSignal { event, raised: AtomicBool::new(false) })))
    }

    pub(crate) fn fd(&self) -> BorrowedFd<'_> {
        self.0.event.as_fd()
    }

    /// Takes the wake. The sleeper must look for work after this, not before.
    pub(crate) fn reset(&self) {
        let _ = self.0.event.read();
        // A swap, so that the work of a `wake` that found the flag still raised is visible.
        self.0.raised.swap(false, Ordering::AcqRel);
    }
}

/// Sleeps on a waker and a few descriptors, which the owner keeps open.
pub(crate) struct WakeableSleeper {
    waker: Waker,
    watched: Vec<libc::pollfd>,
}

impl WakeableSleeper {
    pub(crate) fn new(waker: Waker, sources: impl IntoIterator<Item = RawFd>) -> Self {
        let mut sleeper = Self { watched: Vec::new(), waker };
        sleeper.watch(sources);
        sleeper
    }

    /// Makes room for so many more descriptors that [`watch`](Self::watch) need not allocate.
    pub(crate) fn reserve(&mut self, sources: usize) {
        self.watched.reserve(sources);
    }

    /// Replaces the descriptors.
    pub(crate) fn watch(&mut self, sources: impl IntoIterator<Item = RawFd>) {
        let descriptors = [self.waker.fd().as_raw_fd()].into_iter().chain(sources);
        self.watched.clear();
        let for_input = |fd| libc::pollfd { fd, events: libc::POLLIN, revents: 0 };
        self.watched.extend(descriptors.map(for_input));
    }

    /// Whether the last sleep found input on one of the first `count` descriptors.
    pub(crate) fn has_input_in_first(&self, count: usize) -> bool {
        self.watched.iter().skip(1).take(count).any(|source| source.revents != 0)
    }

    /// Returns on input, a wake, a signal or the timeout.
    pub(crate) fn sleep(&mut self, timeout: Option<Duration>) {
        let timeout = timeout.map(TimeSpec::from_duration);
        let timeout = timeout.as_ref().map_or(ptr::null(), |timeout| timeout.as_ref());
        let count = self.watched.len() as libc::nfds_t;
        // SAFETY: `watched` holds `count` entries, and `timeout` is null or outlives the call.
        let ready = unsafe { libc::ppoll(self.watched.as_mut_ptr(), count, timeout, ptr::null()) };
        if ready > 0 && self.watched.first().is_some_and(|waker| waker.revents != 0) {
            self.waker.reset();
        }
    }
}
