//! Opens ports at the start, when the run before may not quite have let go of them.

use std::net::SocketAddr;
use std::thread;
use std::time::{Duration, Instant};

use crate::catalog::{PortOpener, PortRefusal};

/// The kernel closes the sockets of a killed process's io_uring some time after the process.
const PATIENCE: Duration = Duration::from_secs(3);

/// Waits for ports that are in use, for `PATIENCE` in all.
pub(crate) struct RetryingPorts<'a> {
    ports: &'a mut dyn PortOpener,
    deadline: Option<Instant>,
}

impl<'a> RetryingPorts<'a> {
    pub(crate) fn new(ports: &'a mut dyn PortOpener) -> Self {
        Self { ports, deadline: None }
    }

    fn has_time(&mut self) -> bool {
        let now = Instant::now();
        now < *self.deadline.get_or_insert(now + PATIENCE)
    }
}

impl PortOpener for RetryingPorts<'_> {
    fn open(&mut self, worker: usize, local: SocketAddr) -> Result<(), PortRefusal> {
        loop {
            match self.ports.open(worker, local) {
                Err(refusal) if refusal.in_use && self.has_time() => {
                    thread::sleep(Duration::from_millis(5));
                }
                outcome => return outcome,
            }
        }
    }
}
