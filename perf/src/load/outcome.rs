//! The result of a run, as `--json` prints it and the reports read it.

use std::collections::BTreeMap;
use std::fmt::Display;

use serde::{Deserialize, Serialize};

use super::scenario::Scenario;

/// All that one run found.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Outcome {
    /// What was played.
    pub scenario: Scenario,
    /// The hardware and software that played it.
    pub setup: Setup,
    /// What was sent and what came back.
    pub totals: Totals,
    /// The share of the voice meant for bearers that found no slot, from 0 to 1.
    pub no_slot_share: f64,
    /// Of voice, from its scheduled time to its return.
    pub latency: Distribution,
    /// Between repeats of one Floor Taken.
    pub replay_taken: Distribution,
    /// Between repeats of one Floor Idle.
    pub replay_idle: Distribution,
    /// From tuning in during a burst to having a Map, and after it the talker's name.
    pub late_entry: Distribution,
    /// The run, second by second of scheduled time.
    pub seconds: Vec<Second>,
    /// The first bearer's slots.
    pub timeline: Timeline,
    /// How well the tester kept up.
    pub tester: Tester,
    /// Each threshold, and whether it held.
    pub checks: Vec<Check>,
    /// The trials of a search for the loss-free rate, in order. Empty without one.
    pub search: Vec<Trial>,
}

impl Outcome {
    /// Whether every check held.
    pub fn passed(&self) -> bool {
        self.checks.iter().all(|check| check.passed)
    }

    /// Counts as lost whatever seemed to find no slot beyond the copies that the gateway `refused`.
    pub(super) fn limit_no_slot(&mut self, refused: u64) {
        let totals = &mut self.totals;
        if totals.no_slot > refused {
            self.no_slot_share *= refused as f64 / totals.no_slot as f64;
            totals.lost += totals.no_slot - refused;
            totals.no_slot = refused;
        }
    }
}

/// Hardware and settings.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Setup {
    /// When the run began, in RFC 3339.
    pub started: String,
    /// The tester's processor.
    pub cpu: String,
    /// How many cores the tester may use.
    pub cores: usize,
    /// The tester's kernel release.
    pub kernel: String,
    /// How the tester moves packets.
    pub tester_backend: String,
    /// Where the gateway's API is.
    pub gateway: String,
    /// The gateway's version.
    pub gateway_version: String,
    /// How the gateway moves packets.
    pub gateway_backend: String,
    /// How many workers it has.
    pub gateway_workers: usize,
}

/// Counts over the run. A copy is one voice packet on one bearer or to one listener.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Totals {
    /// Talk bursts begun.
    pub bursts: u64,
    /// Voice packets sent.
    pub sent: u64,
    /// Copies that came back, each counted once.
    pub delivered: u64,
    /// Copies missing from a bearer that was full of other bursts.
    pub no_slot: u64,
    /// Copies missing without that excuse.
    pub lost: u64,
    /// Copies that came again.
    pub duplicates: u64,
    /// Copies that came after a later one.
    pub reordered: u64,
    /// Packets that were altered, never sent, or on the wrong bearer or subchannel.
    pub corrupt: u64,
    /// Copies that came on a bearer before their group's first Map there.
    pub unmapped: u64,
    /// The most bursts that any bearer carried at once.
    pub peak_slots: u32,
    /// The most bits of IP packets that any bearer carried in one second.
    pub peak_bitrate: u64,
    /// Bearers that went over their bit rate.
    pub over_bitrate: u64,
    /// New floor states that a bearer or unicast listener never got.
    pub floor_lost: u64,
    /// Floor messages that differ from the one sent under their number, or follow a newer one.
    pub miscorrelated: u64,
    /// What the gateway says it dropped meanwhile, by reason, in all pools.
    pub gateway_drops: BTreeMap<String, u64>,
}

impl Totals {
    /// The share of the copies due that were lost, from 0 to 1.
    pub fn loss(&self) -> f64 {
        self.lost as f64 / (self.delivered + self.lost).max(1) as f64
    }
}

/// A distribution of times, in microseconds.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Distribution {
    /// How many were measured.
    pub count: u64,
    /// The median.
    pub p50_us: u64,
    /// The 99th percentile.
    pub p99_us: u64,
    /// The 99.9th percentile.
    pub p999_us: u64,
    /// The longest.
    pub max_us: u64,
    /// Rising pairs of a percentile, from 0 to 100, and its time. Empty if none was measured.
    pub curve: Vec<(f64, u64)>,
}

/// The voice that was scheduled in one second.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Second {
    /// Packets sent.
    pub sent: u64,
    /// Copies that came back.
    pub delivered: u64,
    /// Copies that found no slot.
    pub no_slot: u64,
    /// Copies lost.
    pub lost: u64,
    /// The longest latency.
    pub max_latency_us: u64,
}

/// Who was on one bearer, and when.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Timeline {
    /// The bearer's name.
    pub bearer: String,
    /// How many slots it has.
    pub slots: u32,
    /// In order of their start.
    pub spans: Vec<Span>,
}

/// A stretch of one burst, all on air or all off it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Span {
    /// The group's name.
    pub group: String,
    /// The lowest row, from 0, that was free when it went on air. `None`: it was not on air.
    pub slot: Option<u32>,
    /// Whether it is an emergency call.
    pub emergency: bool,
    /// Its first packet, in seconds from the start of the run.
    pub start: f64,
    /// Its last packet.
    pub end: f64,
}

/// The tester's account of itself.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Tester {
    /// How far behind schedule packets left. It is part of the latency.
    pub send_lag: Distribution,
    /// The share of the time in which it had packets to handle.
    pub busy_share: f64,
    /// The share of its host's CPU time that a hypervisor gave to others.
    pub stolen_share: f64,
    /// Packets that it failed to send.
    pub unsent: u64,
    /// Packets that reached its host and were dropped there.
    pub receive_drops: u64,
    /// One sentence for each way in which it, and not the gateway, may have been the limit.
    pub limits: Vec<String>,
}

/// One threshold.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Check {
    /// What is checked, such as `loss`.
    pub name: String,
    /// What was found, for people.
    pub found: String,
    /// What is allowed, for people.
    pub allowed: String,
    /// False if it fails the run.
    pub passed: bool,
}

impl Check {
    /// What is `found` when the run gave no samples.
    pub const NOT_MEASURED: &str = "not measured";

    pub(super) fn new(
        name: &str,
        found: impl Display,
        allowed: impl Display,
        passed: bool,
    ) -> Self {
        Self { name: name.into(), found: found.to_string(), allowed: allowed.to_string(), passed }
    }

    /// Whether there was anything to judge.
    pub fn measured(&self) -> bool {
        self.found != Self::NOT_MEASURED
    }
}

/// One step of a search.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Trial {
    /// The scenario's `pace`.
    pub pace: f64,
    /// Voice packets sent each second.
    pub rate: f64,
    /// The share lost.
    pub loss: f64,
    /// Whether every check held.
    pub passed: bool,
    /// Whether the tester or its host was a limit.
    pub tester_limited: bool,
}
