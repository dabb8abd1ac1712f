//! The scenario `overload`: a major incident that wants three times what one worker can send.
//!
//! The load is fan-out, so that the tester needs little time. It reads a few bearers, the witnesses,
//! and has the kernel count the packets of the rest.

mod capacity;
mod figures;
mod ledger;
mod own_gateway;
mod play;
mod script;
mod stage;
mod steal;
mod table;
#[cfg(test)]
mod tests;
mod verdict;

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::AtomicBool;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, ensure};
use indicatif::{ProgressBar, ProgressFinish};
use serde::Serialize;

use self::capacity::CapacityTrial;
pub(crate) use self::figures::OverloadStats;
pub(super) use self::own_gateway::run as run_on_own_gateway;
use self::play::ScriptPlayer;
use self::script::OverloadScript;
use self::stage::IncidentPool;
pub(crate) use self::table::{BURST_HEADINGS, CLASS_HEADINGS, STEP_HEADINGS};
use super::command::drops_between;
use super::host;
use super::outcome::{Check, Setup};
use crate::control::ApiCaller;

pub(super) const NAME: &str = "overload";
pub(super) const DURATION: Duration = Duration::from_secs(20);
/// How many times its capacity the worker is offered.
const FACTOR: f64 = 3.0;

/// What the user chooses.
#[derive(Clone, Copy, Debug)]
pub(super) struct OverloadPlan {
    pub(super) duration: Duration,
    pub(super) seed: u64,
}

/// Where the two ends are.
#[derive(Clone, Copy)]
pub(super) struct OverloadHosts<'a> {
    pub(super) control: &'a ApiCaller,
    /// The first of the tester's three ports.
    pub(super) tester: SocketAddr,
    pub(super) gateway: Option<IpAddr>,
    /// Whether this host's stolen time is the gateway's too.
    pub(super) shares_host: bool,
}

/// All that a run found.
#[derive(Clone, Debug, Default, Serialize)]
pub(crate) struct OverloadReport {
    pub(crate) scenario: &'static str,
    pub(crate) seconds: f64,
    pub(crate) seed: u64,
    pub(crate) setup: Setup,
    pub(crate) bearers_per_group: usize,
    pub(crate) groups: usize,
    pub(crate) steps: Vec<CapacityTrial>,
    /// The most voice copies a second that a step delivered without loss.
    pub(crate) capacity: f64,
    pub(crate) incident: OverloadStats,
    pub(crate) gateway_drops: BTreeMap<String, u64>,
    /// How the tester may have been the limit.
    pub(crate) limits: Vec<String>,
    pub(crate) checks: Vec<Check>,
}

impl OverloadReport {
    pub(crate) fn passed(&self) -> bool {
        self.checks.iter().all(|check| check.passed)
    }
}

/// Finds the worker's capacity, plays the incident, and leaves the gateway as it was.
pub(super) fn run(
    plan: OverloadPlan,
    place: OverloadHosts<'_>,
    interrupted: &AtomicBool,
) -> Result<OverloadReport> {
    // A longer one could have more bursts than there are talkers' numbers.
    let allowed = Duration::from_secs(3)..=Duration::from_secs(120);
    ensure!(allowed.contains(&plan.duration), "--duration: give {NAME} from 3s to 2m");
    let control = place.control;
    let core = match &control.status()?.workers[..] {
        [worker] if place.shares_host => Some(worker.core),
        _ => None,
    };
    let mut player = ScriptPlayer::open(place.tester, core)?;
    let mut stage = IncidentPool::new(place, player.addresses()?)?;
    let progress = ProgressBar::new_spinner().with_finish(ProgressFinish::AndClear);
    let (started, mut random) = (SystemTime::now(), fastrand::Rng::with_seed(plan.seed));

    let mut steps = Vec::new();
    while let Some(talkers) = capacity::next_talkers(&steps) {
        progress.set_message(format!("finding the capacity: {talkers} talkers"));
        let targets = stage.groups(talkers, interrupted)?;
        let (figures, _) =
            player.play(OverloadScript::steady(talkers, &mut random), targets, interrupted)?;
        steps.push(CapacityTrial::new(talkers, &figures));
    }
    let capacity = capacity::found(&steps).context(
        "the gateway lost voice even under the least load; check the path with another scenario",
    )?;

    let script = OverloadScript::incident(FACTOR * capacity, plan.duration, &mut random);
    let groups = script.groups;
    progress.set_message(format!("the incident: {groups} groups"));
    let targets = stage.groups(groups, interrupted)?;
    let before = control.status()?;
    let (incident, limits) = player.play(script, targets, interrupted)?;
    // A gateway that has died under the load still gets its report.
    let gateway_drops = control.status().map(|after| drops_between(&before, &after));
    let mut report = OverloadReport {
        scenario: NAME,
        seconds: plan.duration.as_secs_f64(),
        seed: plan.seed,
        setup: host::setup(started, "sockets".into(), control, before),
        bearers_per_group: script::FAN_OUT,
        groups,
        steps,
        capacity,
        incident,
        gateway_drops: gateway_drops.unwrap_or_default(),
        limits,
        checks: Vec::new(),
    };
    report.checks = verdict::checks(&report);
    report.checks.extend(stage.pools.finish(&progress));
    Ok(report)
}
