//! `mbms-perf compare`: the gateway's backends beside other relays, on one core and in one run.
//!
//! Throughput on a shared host measures its neighbours, so the figure is CPU time for each delivered
//! packet, from short rounds that take turns.

mod chart;
mod entrant;
mod host;
mod link;
mod load;
mod ours;
mod peers;
mod report;
mod results;
mod targets;
mod verify;

use std::io::{self, IsTerminal, Write};
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::atomic::{AtomicBool, Ordering};
use std::{fs, thread};

use anyhow::{Context, Result, ensure};
use clap::{Args, ValueEnum, value_parser};
use mbms_io::bench::TICKETS;

use self::entrant::RelayUnderTest;
use self::host::BenchmarkCores;
pub use self::load::{LoadPattern, LoadSelection};
use self::results::{ComparisonResults, ContenderOutcome};
use crate::gateway::Gateway;
use crate::host::CpuTime;
use crate::subcommand::{INTERRUPTED, joined, stop_if};

/// Latency is taken in one round of so many.
const LATENCY_EVERY: u32 = 3;

/// What to compare, and for how long.
#[derive(Debug, Args)]
pub struct Options {
    /// Only these contenders, and neither memory nor idle time.
    #[arg(long, value_delimiter = ',', value_name = "A,B")]
    pub only: Vec<Contender>,
    /// How many turns each contender has.
    #[arg(long, default_value_t = 18, value_parser = value_parser!(u32).range(1..=1000))]
    pub rounds: u32,
    /// The length of a turn. Multiples of 500 hold a fair share of the gateway's Maps and replays.
    #[arg(long, default_value_t = 500, value_parser = value_parser!(u32).range(10..=10_000))]
    pub round_ms: u32,
    /// Packets a second while latency is taken, which is in every third round.
    #[arg(long, default_value_t = 5000, value_parser = value_parser!(u32).range(100..=100_000))]
    pub rate: u32,
    /// The core for everything [default: the last].
    #[arg(long)]
    pub core: Option<usize>,
    /// Print JSON, with every round, instead of Markdown.
    #[arg(long)]
    pub json: bool,
    /// Draw the CPU times in this SVG file.
    #[arg(long, value_name = "FILE")]
    pub chart: Option<PathBuf>,
    /// The gateway's program [default: beside this one, or on PATH].
    #[arg(long, value_name = "FILE")]
    pub gateway: Option<PathBuf>,
    /// Where scripts/unpack-peers put the peers. Those not there are sought on PATH.
    #[arg(long, value_name = "DIRECTORY", default_value = "target/peers")]
    pub peers: PathBuf,
}

/// A relay to measure.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
pub enum Contender {
    /// The gateway on AF_XDP.
    #[value(name = "af_xdp")]
    AfXdp,
    /// The gateway on io_uring.
    #[value(name = "io_uring")]
    IoUring,
    /// The gateway on plain sockets.
    Sockets,
    /// An AF_XDP forwarder that only swaps addresses.
    Bare,
    /// Kernel NAT, by nftables.
    Nat,
    /// rtpengine in user space.
    Rtpengine,
    /// osmo-mgw.
    OsmoMgw,
}

impl Contender {
    fn title(self) -> &'static str {
        match self {
            Self::AfXdp => "mbms-gateway, AF_XDP",
            Self::IoUring => "mbms-gateway, io_uring",
            Self::Sockets => "mbms-gateway, sockets",
            Self::Bare => "bare AF_XDP forwarder",
            Self::Nat => "kernel NAT (nftables)",
            Self::Rtpengine => "rtpengine",
            Self::OsmoMgw => "osmo-mgw",
        }
    }

    fn is_gateway(self) -> bool {
        matches!(self, Self::AfXdp | Self::IoUring | Self::Sockets)
    }

    /// The outside program that it needs.
    fn program(self) -> Option<&'static str> {
        match self {
            Self::Nat => Some("nft"),
            Self::Rtpengine | Self::OsmoMgw => Some(self.title()),
            _ => None,
        }
    }
}

impl Options {
    fn paced_packets(&self) -> u32 {
        (self.rate * self.round_ms / 1000).min(TICKETS)
    }
}

/// What stays the same for every load and contender.
struct ComparisonSetup<'a> {
    options: &'a Options,
    gateway: PathBuf,
    cores: BenchmarkCores,
    interrupted: &'a AtomicBool,
}

/// Measures and prints. It fails if a contender does, but not for a missed target or an absent peer.
pub fn run(options: &Options, interrupted: &AtomicBool, out: &mut impl Write) -> Result<ExitCode> {
    run_loads(options, &LoadSelection::default(), interrupted, out)
}

/// Like [`run`], with a choice of loads.
pub fn run_loads(
    options: &Options,
    loads: &LoadSelection,
    interrupted: &AtomicBool,
    out: &mut impl Write,
) -> Result<ExitCode> {
    ensure!(mbms_lab::privileged(), "compare needs root, for network namespaces and XDP");
    // On a thread of its own, so that the caller's stays unpinned.
    let measured =
        thread::scope(|scope| joined(scope.spawn(|| measure_all(options, loads, interrupted))));
    progress("");
    // The terminal's signal also ends the relays, so their errors mean nothing.
    if interrupted.load(Ordering::Relaxed) {
        return Ok(ExitCode::from(INTERRUPTED));
    }
    let results = measured?;
    if options.json {
        writeln!(out, "{:#}", report::json(options, &results))?;
    } else {
        report::markdown(options, &results, out)?;
    }
    if let Some(path) = &options.chart {
        fs::write(path, chart::svg(&results))
            .with_context(|| format!("writing {}", path.display()))?;
    }
    let mut outcomes = results.others.iter().chain([&results]).flat_map(|it| it.outcomes.values());
    let failed = outcomes.any(|outcome| matches!(outcome, ContenderOutcome::Failed(_)));
    Ok(if failed { ExitCode::FAILURE } else { ExitCode::SUCCESS })
}

/// The results of lock step, which hold those of the other loads.
fn measure_all(
    options: &Options,
    loads: &LoadSelection,
    interrupted: &AtomicBool,
) -> Result<ComparisonResults> {
    let cores = BenchmarkCores::choose(options.core)?;
    let gateway = options.gateway.clone().unwrap_or_else(Gateway::find_program);
    host::pin(cores.relay)?;
    let run = ComparisonSetup { options, gateway, cores, interrupted };
    let mut results = measure(&run, LoadPattern::LockStep)?;
    let is_whole = options.only.is_empty();
    for &load in LoadPattern::value_variants().iter().filter(|&&load| load != LoadPattern::LockStep)
    {
        let is_chosen = loads.loads.as_ref().map_or(is_whole, |chosen| chosen.contains(&load));
        if is_chosen && (load != LoadPattern::Paced || cores.sender.is_some()) {
            results.others.push(measure(&run, load)?);
        }
    }
    if is_whole {
        progress("memory and idle time");
        let footprint = ours::footprint(&run.gateway, cores.relay);
        results.footprint = Some(footprint.context("measuring memory")?);
    }
    Ok(results)
}

fn measure(run: &ComparisonSetup, load: LoadPattern) -> Result<ComparisonResults> {
    let (core, rounds) = (run.cores.relay, run.options.rounds);
    let mut results =
        ComparisonResults { load, host: host::description(), ..ComparisonResults::default() };
    let mut entrants = line_up(run, &mut results)?;
    let before = CpuTime::read(Some(core));
    for round in 0..rounds {
        progress(&format!("{}: round {} of {rounds}", name(load), round + 1));
        let with_latency = load == LoadPattern::LockStep && round.is_multiple_of(LATENCY_EVERY);
        each(&mut entrants, &mut results, |entrant| {
            stop_if(run.interrupted)?;
            entrant.round(run, with_latency)
        })?;
        // No contender always has the same place in a round.
        entrants.rotate_left(1);
    }
    results.stolen_percent = 100.0 * CpuTime::read(Some(core)).stolen_since(before);
    each(&mut entrants, &mut results, RelayUnderTest::verify)?;
    for RelayUnderTest { contender, samples, .. } in entrants {
        match contender {
            Some(contender) => {
                drop(results.outcomes.insert(contender, ContenderOutcome::Measured(samples)))
            }
            None => results.rig = samples,
        }
    }
    Ok(results)
}

fn line_up(run: &ComparisonSetup, results: &mut ComparisonResults) -> Result<Vec<RelayUnderTest>> {
    let mut entrants = vec![RelayUnderTest::rig(run.cores.relay).context("building the rig")?];
    let (load, only) = (results.load, &run.options.only);
    let chosen = |&&it: &&Contender| load.is_for(it) && (only.is_empty() || only.contains(&it));
    for &contender in Contender::value_variants().iter().filter(chosen) {
        progress(&format!("starting {}", contender.title()));
        match RelayUnderTest::start(contender, load, run) {
            Ok(Some(entrant)) => entrants.push(entrant),
            Ok(None) => drop(results.outcomes.insert(contender, ContenderOutcome::NotInstalled)),
            Err(error) => results.fail(contender, &error),
        }
    }
    Ok(entrants)
}

/// A contender that fails leaves the run, which goes on unless the rig itself has failed.
fn each(
    entrants: &mut Vec<RelayUnderTest>,
    results: &mut ComparisonResults,
    mut step: impl FnMut(&mut RelayUnderTest) -> Result<()>,
) -> Result<()> {
    for mut entrant in std::mem::take(entrants) {
        match (step(&mut entrant), entrant.contender) {
            (Ok(()), _) => entrants.push(entrant),
            (Err(error), Some(contender)) => results.fail(contender, &error),
            (Err(error), None) => return Err(error.context("the rig alone")),
        }
    }
    Ok(())
}

/// A contender or a load, as the command line names it.
fn name(value: impl ValueEnum) -> String {
    value.to_possible_value().map(|it| it.get_name().into()).unwrap_or_default()
}

fn progress(text: &str) {
    if io::stderr().is_terminal() {
        eprint!("\r\x1b[K{text}");
    }
}
