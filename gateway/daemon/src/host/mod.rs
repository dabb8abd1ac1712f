//! The process and its host: cores, capabilities, clocks, listening sockets and the log.

pub(crate) mod affinity;
pub(crate) mod privileges;

use std::fmt::Display;
use std::io::{self, ErrorKind};
use std::sync::{Mutex, MutexGuard, PoisonError};

use anyhow::bail;
use nix::time::ClockId;
use tracing::warn;

/// The target of log lines that are never left out, such as the answer to an operator's request.
pub(crate) const UNLIMITED: &str = "mbms_gateway::unlimited";

/// Whether the host's time service has told the kernel how far TAI is ahead of UTC.
pub(crate) fn knows_tai() -> bool {
    let clocks = ClockId::CLOCK_REALTIME.now().ok().zip(ClockId::CLOCK_TAI.now().ok());
    clocks.is_none_or(|(utc, tai)| (tai - utc).tv_sec() >= 1)
}

/// Judges an attempt to listen for a service, which `section` of the file sets up. A file that
/// does not ask for the service has no reason to fail for the want of it.
pub(crate) fn judge_bind<T>(
    outcome: io::Result<T>,
    place: impl Display,
    is_default: bool,
    service: &str,
    section: &str,
) -> anyhow::Result<Option<T>> {
    match outcome {
        Ok(socket) => Ok(Some(socket)),
        Err(error)
            if is_default
                && matches!(error.kind(), ErrorKind::AddrInUse | ErrorKind::AddrNotAvailable) =>
        {
            warn!("this gateway has no {service}: {place}: {error}; set `{section}.listen`");
            Ok(None)
        }
        Err(error) => bail!("cannot listen at {place}: {error}; change `{section}.listen`"),
    }
}

/// Locks a mutex even if a thread has panicked while holding it.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
