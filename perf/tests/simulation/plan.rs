//! How a run is set up, and what comes of it.

use std::ops::RangeInclusive;
use std::time::Duration;

use mbms_engine::{GroupOptions, GroupSpec, ListenerOptions};

use crate::equipment::Equipment;
use crate::ledger::Faults;
use crate::network::{BEARERS, Decisions};

/// The most by which one path lags behind another.
pub(crate) const SKEW_MS: u64 = 320;

#[derive(Clone)]
pub(crate) struct Plan {
    pub(crate) seed: u64,
    pub(crate) length: Duration,
    pub(crate) bearer_lag_ms: [u64; BEARERS],
    /// How long a handset that has reported a move still hears its old bearers.
    pub(crate) warning_ms: RangeInclusive<u64>,
    /// How long its report takes to reach the gateway.
    pub(crate) report_lag: Duration,
    pub(crate) equipment: fn(usize) -> Equipment,
    /// A last word on the settings.
    pub(crate) adjust: fn(&mut GroupSpec),
    pub(crate) adjust_options: fn(&mut GroupOptions),
    pub(crate) adjust_listener: fn(&mut ListenerOptions),
    pub(crate) may_mux: bool,
}

impl Plan {
    pub(crate) fn sound(seed: u64, length: Duration) -> Self {
        Self {
            seed,
            length,
            bearer_lag_ms: [SKEW_MS, 0, SKEW_MS / 2],
            warning_ms: SKEW_MS + 1..=1500,
            report_lag: Duration::ZERO,
            equipment: Equipment::mixed,
            adjust: |_| {},
            adjust_options: |_| {},
            adjust_listener: |_| {},
            may_mux: true,
        }
    }
}

#[derive(Debug, Default)]
pub(crate) struct Outcome {
    pub(crate) faults: Faults,
    pub(crate) decisions: Decisions,
    pub(crate) frames_due: u64,
    pub(crate) frames_spoken: u64,
    pub(crate) frames_at_servers: u64,
    /// Frames that a handset got first from a bearer.
    pub(crate) frames_broadcast: u64,
    pub(crate) floors_checked: u64,
    pub(crate) requests: u64,
    pub(crate) grants: u64,
    /// Granted requests that a change of the floor had cancelled. No setting saves these.
    pub(crate) grants_crossed: u64,
    pub(crate) bursts: u64,
    pub(crate) sessions: u64,
    pub(crate) pauses: u64,
    pub(crate) overrides: u64,
    pub(crate) unmaps: u64,
    pub(crate) acks: u64,
    pub(crate) outages: u64,
}
