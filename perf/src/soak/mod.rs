//! `mbms-perf soak`: calls run through a gateway on AF_XDP while faults follow one another.

mod callers;
pub(crate) mod calls;
mod disk;
pub(crate) mod findings;
mod frames;
pub(crate) mod ledger;
pub(crate) mod process;
pub(crate) mod report;
mod rig;
mod schedule;
pub(crate) mod setup;
pub(crate) mod signalling;
#[cfg(test)]
pub(crate) mod tests;
pub(crate) mod traffic;

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};
use std::{mem, thread};

use anyhow::{Context, Result};
use fastrand::Rng;
use mbms_input::duration::within;

use self::findings::{SoakInvariant, seconds};
use self::process::ResourceUsage;
use self::report::SoakReport;
use self::rig::SoakRig;
use self::traffic::{SoakSockets, SoakTraffic, TrafficState};
use crate::gateway::Gateway;
use crate::site::{Layout, Site};
use crate::subcommand::{self, joined};

const LOOK: Duration = Duration::from_secs(1);

/// The options of `mbms-perf soak`.
#[derive(Debug, clap::Args)]
pub struct Options {
    /// How long the calls run, from 30s to 24h.
    #[arg(long, value_name = "TIME", default_value = "30m", value_parser = within("30s", "24h"))]
    pub duration: Duration,
    /// The same seed and duration give the same faults.
    #[arg(long, default_value_t = 1)]
    pub seed: u64,
    /// Print JSON instead of text.
    #[arg(long)]
    pub json: bool,
    /// The gateway's program. Without it, the one beside this program or on PATH.
    #[arg(long, value_name = "FILE")]
    pub gateway: Option<PathBuf>,
}

/// Runs a soak in namespaces of its own, and tells of each fault on standard error.
pub fn run(options: &Options, interrupted: &AtomicBool, out: &mut impl Write) -> Result<ExitCode> {
    // The thread that mounts the disk never gets its mount namespace back.
    let report = thread::scope(|scope| joined(scope.spawn(|| soak(options, interrupted))))?;
    subcommand::print(out, &report, options.json, SoakReport::write)?;
    Ok((report.verdict as u8).into())
}

fn soak(options: &Options, interrupted: &AtomicBool) -> Result<SoakReport> {
    let site = Site::linked(Layout { two_links: true, ..Layout::PLAIN });
    let site = site.context("making network namespaces; run as root")?;
    let (sockets, shared) = (SoakSockets::bind(&site)?, TrafficState::default());
    let program = options.gateway.clone().unwrap_or_else(Gateway::find_program);
    let mut rig = SoakRig::start(&program, &site, &sockets, &shared)?;
    let places = rig.callers.places()?;
    let count_frames = |rig: &SoakRig| frames::count(rig, &sockets.server, places[0].address);
    let first_frames = count_frames(&rig)?;
    let mut report = SoakReport { seed: options.seed, ..SoakReport::default() };

    let traffic = SoakTraffic::new(&sockets, &places)?;
    let (played, signalling) = thread::scope(|scope| {
        let traffic = scope.spawn(|| traffic.run(&shared));
        let played = play(options, &mut rig, &shared, &mut report, interrupted);
        shared.is_over.store(true, Ordering::Relaxed);
        (played, joined(traffic))
    });
    let (signalling, was_interrupted) = (signalling?, interrupted.load(Ordering::Relaxed));
    // Ctrl-C reaches the gateway too, so errors after it are not the gateway's fault.
    if !was_interrupted {
        let ended = played.and_then(|()| {
            let frames = *report.receive_frames.insert([first_frames, count_frames(&rig)?]);
            rig.note(frames::leak(frames, &rig.callers.workers()?));
            report.usage = ResourceUsage::trend(&rig.samples);
            rig.note(report.usage.into_iter().flat_map(process::leaks));
            // Only a restart shows that the second half's changes are on disk.
            rig.restart()?;
            rig.note(rig.callers.audit()?);
            rig.gateway.stop().map(drop)
        });
        rig.note(ended.err().map(|error| (SoakInvariant::Service, format!("{error:#}"))));
        let silent = signalling.silent();
        rig.note(silent.map(|it| (SoakInvariant::Numbers, format!("no floor state for {it:?}"))));
    }
    let ledger = mem::take(&mut *shared.ledger());
    (report.voice, report.broken) = (ledger.totals, ledger.findings);
    (report.floor_states, report.srtcp_packets) = (signalling.states, signalling.sealed());
    (report.changes_answered, report.changes_refused) = (rig.callers.answered, rig.callers.refused);
    report.verdict = report.judge(was_interrupted);
    if !report.broken.0.is_empty() {
        let log = rig.gateway.log();
        eprintln!("The gateway's latest log lines, newest first:");
        log.lines().rev().take(10).for_each(|line| eprintln!("  {line}"));
    }
    Ok(report)
}

fn play(
    options: &Options,
    rig: &mut SoakRig,
    shared: &TrafficState,
    report: &mut SoakReport,
    interrupted: &AtomicBool,
) -> Result<()> {
    let (mut rng, start) = (Rng::with_seed(options.seed), Instant::now());
    let faults = schedule::draw(options.duration, &mut rng);
    let steps = faults.into_iter().map(|(at, fault)| (at, Some(fault)));
    for (at, fault) in steps.chain([(options.duration, None)]) {
        // At least once, however far behind a busy host has put the schedule.
        loop {
            if interrupted.load(Ordering::Relaxed) {
                return Ok(());
            }
            rig.look()?;
            thread::sleep(at.saturating_sub(start.elapsed()).min(LOOK));
            if start.elapsed() >= at {
                break;
            }
        }
        let Some(fault) = fault else { break };
        let now = seconds(shared.ledger().now());
        let broken = Vec::from_iter(shared.ledger().findings.0.keys().copied());
        let so_far = if broken.is_empty() { String::new() } else { format!("; broken {broken:?}") };
        eprintln!("{now:8.2} s  {fault:?}{so_far}");
        rig.inflict(fault, &mut rng).with_context(|| format!("{fault:?}"))?;
        *report.faults.entry(fault).or_default() += 1;
    }
    Ok(())
}
