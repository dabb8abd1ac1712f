//! The invariants, and the record of those that broke.

use std::collections::BTreeMap;

use serde::Serialize;

use super::calls::{FrameTick, TICKS_PER_SECOND};

const EXAMPLES: usize = 5;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum SoakInvariant {
    Slots,
    Once,
    Intact,
    Placed,
    Recovery,
    Loss,
    Numbers,
    Indexes,
    Protection,
    Durability,
    Accounting,
    Service,
    Memory,
    Descriptors,
    Frames,
}

#[derive(Debug, Default, Serialize)]
pub(crate) struct InvariantBreaches {
    pub(crate) count: u64,
    pub(crate) first: Vec<String>,
}

#[derive(Debug, Default, Serialize)]
pub(crate) struct SoakFindings(pub(crate) BTreeMap<SoakInvariant, InvariantBreaches>);

impl SoakFindings {
    pub(crate) fn note(&mut self, invariant: SoakInvariant, tick: FrameTick, what: String) {
        let breaches = self.0.entry(invariant).or_default();
        breaches.count += 1;
        if breaches.first.len() < EXAMPLES {
            breaches.first.push(format!("at {:.2} s: {what}", seconds(tick)));
        }
    }
}

pub(crate) fn seconds(ticks: FrameTick) -> f64 {
    f64::from(ticks) / f64::from(TICKS_PER_SECOND)
}
