//! The reconciler's only reading of the wall clock, so that tests can run it on tokio's time.

use std::time::SystemTime;

#[cfg(not(test))]
pub(super) fn now() -> SystemTime {
    SystemTime::now()
}

#[cfg(test)]
pub(super) fn now() -> SystemTime {
    thread_local!(static START: tokio::time::Instant = tokio::time::Instant::now());
    SystemTime::UNIX_EPOCH + START.with(tokio::time::Instant::elapsed)
}
