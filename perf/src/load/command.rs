//! The command line, and a run from provisioning to exit code.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, ensure};
use clap::Args;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use mbms_control_api::v1::GatewayStatus;

use super::checks::Thresholds;
use super::drive::{LoadDriver, PacketOptions};
use super::equipment::{self, GroupManners};
use super::outcome::{Outcome, Trial};
use super::overload::{OverloadHosts, OverloadPlan};
use super::provision::ProvisionedPools;
use super::scenario::Scenario;
use super::{host, overload, search, table};
use crate::control::{ApiCaller, ApiOptions};
use crate::subcommand::{self, INTERRUPTED};

const FAILED: u8 = 3;
const FAILED_IN_DOUBT: u8 = 4;

/// The options of `mbms-perf load`.
#[derive(Debug, Args)]
#[group(skip)]
pub struct Options {
    /// A TOML file, or one of 4-of-20, major-incident, mixed-manners, national, overload and
    /// saturation.
    #[arg(default_value = "4-of-20")]
    scenario: String,
    /// How long to send, in place of the scenario's time.
    #[arg(long, value_name = "TIME", value_parser = mbms_input::duration::parse)]
    duration: Option<Duration>,
    /// In place of the scenario's seed.
    #[arg(long)]
    seed: Option<u64>,
    /// How many times as often as every 20 ms a talker sends.
    #[arg(long)]
    pace: Option<f64>,
    /// Run again at other paces, to find the highest at which every check holds.
    #[arg(long)]
    search: bool,
    /// The most runs of a search.
    #[arg(long, default_value_t = 12, requires = "search")]
    #[arg(value_parser = clap::value_parser!(u8).range(1..))]
    trials: u8,
    /// Print JSON instead of tables.
    #[arg(long)]
    json: bool,
    /// Write a self-contained report.
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    /// Write each second's latencies, as an HdrHistogram interval log.
    #[arg(long, value_name = "FILE")]
    latency_log: Option<PathBuf>,
    /// For overload: start a gateway on this backend, in network namespaces. Needs root.
    #[arg(long, value_name = "BACKEND", value_parser = ["sockets", "io_uring", "af_xdp"])]
    #[arg(conflicts_with_all = ["server", "ca", "address", "port", "gateway_address"])]
    own_gateway: Option<String>,
    #[command(flatten)]
    access: ApiOptions,
    #[command(flatten)]
    path: PacketOptions,
    #[command(flatten)]
    thresholds: Thresholds,
}

/// Runs a scenario against a gateway, and leaves the gateway as it was.
pub fn run(options: &Options, interrupted: &AtomicBool, out: &mut impl Write) -> Result<ExitCode> {
    let is_overload = options.scenario == overload::NAME;
    let run = if is_overload { Options::run_overload } else { Options::run_scenario };
    match run(options, interrupted, out) {
        Err(_) if interrupted.load(Ordering::Relaxed) => Ok(INTERRUPTED.into()),
        result => result,
    }
}

impl Options {
    fn run_scenario(&self, interrupted: &AtomicBool, out: &mut impl Write) -> Result<ExitCode> {
        let mend = "start a gateway, and give --server";
        ensure!(self.own_gateway.is_none(), "--own-gateway is for overload; {mend}");
        let (mut scenario, equipment) = equipment::find(&self.scenario)?;
        scenario.duration = self.duration.unwrap_or(scenario.duration);
        scenario.seed = self.seed.unwrap_or(scenario.seed);
        scenario.pace = self.pace.unwrap_or(scenario.pace);
        scenario.validate()?;
        check_files(self)?;
        let control = ApiCaller::new(&self.access)?;
        let run_once = |scenario: &_| run_once(self, scenario, &equipment, &control, interrupted);
        let (outcome, log) = best_run(self, scenario, run_once)?;
        subcommand::print(out, &outcome, self.json, table::write)?;
        if let Some(path) = &self.html {
            save(path, crate::report::html(&outcome).as_bytes())?;
        }
        if let Some(path) = &self.latency_log {
            save(path, &log)?;
        }
        Ok(exit_code(outcome.passed(), &outcome.tester.limits))
    }

    fn run_overload(&self, interrupted: &AtomicBool, out: &mut impl Write) -> Result<ExitCode> {
        let Thresholds { max_loss, max_no_slot, max_p99, max_latency, max_late_entry } =
            self.thresholds;
        let max_time = max_p99.or(max_latency).or(max_late_entry);
        let has_thresholds = max_loss > 0.0 || max_no_slot.is_some() || max_time.is_some();
        let has_own_load = self.search || self.pace.is_some() || self.latency_log.is_some();
        let mend = "leave out --pace, --search, --latency-log and the thresholds";
        ensure!(!has_thresholds && !has_own_load, "overload has its own load and checks; {mend}");
        let tester = self.path.first_socket();
        let tester = tester.context("overload's tester uses sockets; leave out --backend")?;
        check_files(self)?;
        let duration = self.duration.unwrap_or(overload::DURATION);
        let plan = OverloadPlan { duration, seed: self.seed.unwrap_or(1) };
        let report = match &self.own_gateway {
            Some(backend) => overload::run_on_own_gateway(plan, backend, interrupted),
            None => {
                let gateway = self.path.gateway_address.first().copied();
                let shares_host = tester.ip().is_loopback();
                let control = &ApiCaller::new(&self.access)?;
                overload::run(
                    plan,
                    OverloadHosts { control, tester, gateway, shares_host },
                    interrupted,
                )
            }
        }?;
        subcommand::print(out, &report, self.json, overload::OverloadReport::write)?;
        if let Some(path) = &self.html {
            save(path, crate::report::overload_html(&report).as_bytes())?;
        }
        Ok(exit_code(report.passed(), &report.limits))
    }
}

/// A file that cannot be written is better found out now than after an hour's run.
fn check_files(options: &Options) -> Result<()> {
    for path in [&options.html, &options.latency_log].into_iter().flatten() {
        let existed = path.symlink_metadata().is_ok();
        let opened = File::options().append(true).create(true).open(path);
        opened.with_context(|| format!("cannot write {}; name another file", path.display()))?;
        if !existed {
            fs::remove_file(path)?;
        }
    }
    Ok(())
}

fn save(path: &std::path::Path, bytes: &[u8]) -> Result<()> {
    fs::write(path, bytes).with_context(|| format!("cannot write {}", path.display()))
}

fn exit_code(has_passed: bool, tester_limits: &[String]) -> ExitCode {
    match (has_passed, tester_limits.is_empty()) {
        (true, _) => ExitCode::SUCCESS,
        (false, true) => FAILED.into(),
        (false, false) => FAILED_IN_DOUBT.into(),
    }
}

/// The one run; or of a search, the fastest that passed, else the last.
fn best_run(
    options: &Options,
    mut scenario: Scenario,
    run_once: impl Fn(&Scenario) -> Result<(Outcome, Vec<u8>)>,
) -> Result<(Outcome, Vec<u8>)> {
    let mut best = run_once(&scenario)?;
    let mut trials = Vec::from_iter(options.search.then(|| trial(&best.0)));
    while trials.len() < options.trials.into()
        && let Some(pace) = search::next_pace(&trials)
    {
        scenario.pace = pace;
        let next = run_once(&scenario)?;
        trials.push(trial(&next.0));
        if next.0.passed() || !best.0.passed() {
            best = next;
        }
    }
    best.0.search = trials;
    Ok(best)
}

fn trial(outcome: &Outcome) -> Trial {
    Trial {
        pace: outcome.scenario.pace,
        rate: outcome.totals.sent as f64 / outcome.scenario.duration.as_secs_f64(),
        loss: outcome.totals.loss(),
        passed: outcome.passed(),
        tester_limited: !outcome.tester.limits.is_empty(),
    }
}

/// Gives the outcome and the latency log.
fn run_once(
    options: &Options,
    scenario: &Scenario,
    equipment: &[GroupManners],
    control: &ApiCaller,
    interrupted: &AtomicBool,
) -> Result<(Outcome, Vec<u8>)> {
    let progress = ProgressBar::new(scenario.duration.as_millis() as u64)
        .with_style(ProgressStyle::with_template("{prefix} {bar:30} {percent}% {msg}")?)
        .with_prefix(format!("{} at pace {:.2}", scenario.name, scenario.pace))
        .with_finish(ProgressFinish::AndClear);
    // A gateway out of reach is reported before any port is opened.
    control.status()?;
    let mut driver = LoadDriver::open(&options.path, scenario)?;
    progress.set_message("provisioning");
    let mut pools = ProvisionedPools::new(control);
    let targets =
        pools.create(scenario, &options.path.gateway_address, driver.ports, interrupted)?;
    driver.warm_up(&targets);
    // Read only now, since the gateway counts the warm-up packets as drops.
    let before = control.status()?;
    let started = SystemTime::now();
    let (mut outcome, latencies) =
        driver.play(scenario, equipment, &targets, &progress, interrupted)?;
    // A gateway that has died under the load still gets its report.
    if let Ok(after) = control.status() {
        cross_check(&mut outcome, &before, &after);
    }
    outcome.checks = options.thresholds.check(&outcome);
    outcome.checks.extend(pools.finish(&progress));
    outcome.setup = host::setup(started, driver.network.describe(), control, before);
    Ok((outcome, latencies.log(started)?))
}

/// The gateway's counters can only add to the loss, since they cover other pools too.
pub(super) fn cross_check(outcome: &mut Outcome, before: &GatewayStatus, after: &GatewayStatus) {
    // Not every caller sees the counters, and a restart resets them.
    if after.workers.is_empty() || after.start_time != before.start_time {
        return;
    }
    let drops = drops_between(before, after);
    outcome.limit_no_slot(drops.get("unsent (no_slot)").copied().unwrap_or(0));
    outcome.totals.gateway_drops = drops;
}

pub(super) fn drops_between(
    before: &GatewayStatus,
    after: &GatewayStatus,
) -> BTreeMap<String, u64> {
    let sums = |status: &GatewayStatus| {
        let mut sums = BTreeMap::<String, u64>::new();
        for worker in &status.workers {
            *sums.entry("dropped (kernel)".into()).or_default() += worker.kernel_drops;
            // A packet whose only copy is unsent is counted in both.
            for (fate, counts) in [("dropped", &worker.dropped), ("unsent", &worker.unsent)] {
                for (reason, count) in counts {
                    *sums.entry(format!("{fate} ({reason})")).or_default() += count;
                }
            }
        }
        sums
    };
    let (before, mut drops) = (sums(before), sums(after));
    drops.retain(|reason, count| {
        *count = count.saturating_sub(before.get(reason).copied().unwrap_or(0));
        *count > 0
    });
    drops
}
