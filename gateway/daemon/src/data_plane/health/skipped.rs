//! Tells the log of the listeners that the workers skip.

use std::time::{Duration, Instant};

use mbms_io::UnreachableAddresses;
use tracing::{info, warn};

const BETWEEN_LINES: Duration = Duration::from_secs(10);

/// What the log last said.
#[derive(Default)]
pub(super) struct SkippedLog {
    count: usize,
    at: Option<Instant>,
}

impl SkippedLog {
    pub(super) fn follow(&mut self, unreachable: &UnreachableAddresses) {
        let count = unreachable.count();
        if count == self.count || self.at.is_some_and(|at| at.elapsed() < BETWEEN_LINES) {
            return;
        }
        *self = Self { count, at: Some(Instant::now()) };
        match unreachable.example() {
            Some(example) => warn!(
                addresses = count,
                %example,
                "skipping listeners whose next hop does not answer ARP or neighbour discovery; \
                 `mbmsctl listener list` marks them"
            ),
            None => info!("no listener is skipped any more"),
        }
    }
}
