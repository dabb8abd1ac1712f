//! How the named interfaces are served, for any thread that asks.

use std::sync::{Arc, Mutex, PoisonError};

/// The state of the interfaces that AF_XDP serves. With another backend it is empty.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct LinkReport {
    /// The mode and queues of each, for people.
    pub description: String,
    /// Why one is not served, or cannot receive: each a cause, a semicolon and a mend.
    pub faults: Vec<String>,
    /// How many packets have met a queue without a socket, and so went through the kernel.
    pub packets_without_socket: u64,
}

/// Gives the latest [`LinkReport`], and never waits for the kernel.
#[derive(Clone, Debug, Default)]
pub struct LinkWatch {
    backend: String,
    latest: Arc<Mutex<LinkReport>>,
}

impl LinkWatch {
    /// The state at the last change of a link, and at most about half a second ago.
    pub fn report(&self) -> LinkReport {
        self.latest.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// One line on which backend is in use and why, with the mode and queues of each interface.
    pub fn describe(&self) -> String {
        match self.report().description.as_str() {
            "" => self.backend.clone(),
            links => format!("{} on {links}", self.backend),
        }
    }

    pub(crate) fn of_backend(self, backend: String) -> Self {
        Self { backend, ..self }
    }

    pub(crate) fn set(&self, report: LinkReport) {
        *self.latest.lock().unwrap_or_else(PoisonError::into_inner) = report;
    }
}
