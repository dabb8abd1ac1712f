//! `mbms-perf direct`: handsets contend for the floor on a simulated medium.
//!
//! The handsets are those of `mbms-direct`, and exchange its bytes. Only the medium and the clock
//! are simulated.

mod contention;
mod report;
#[cfg(test)]
mod tests;

use std::io::Write;
use std::process::ExitCode;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::value_parser;
use mbms_direct::Settings;
use mbms_input::duration::within;
use mbms_input::percentage::PercentageUnit;

use self::contention::FloorContention;
use self::report::ContentionReport;
use crate::subcommand;

/// The options of `mbms-perf direct`.
#[derive(Clone, Debug, clap::Parser)]
pub struct Options {
    /// How many contentions to run.
    #[arg(long, value_name = "N", default_value_t = 2000)]
    #[arg(value_parser = value_parser!(u32).range(1..=1_000_000))]
    contentions: u32,
    /// The fewest handsets in one.
    #[arg(long, value_name = "N", default_value_t = 2, value_parser = value_parser!(u8).range(2..=64))]
    min_handsets: u8,
    /// The most handsets in one.
    #[arg(long, value_name = "N", default_value_t = 10, value_parser = value_parser!(u8).range(2..=64))]
    max_handsets: u8,
    /// The share of packets that each receiver misses.
    #[arg(long, value_name = "PERCENT", default_value = "10%", value_parser = PercentageUnit::Fraction)]
    loss: f64,
    /// The share of pairs that cannot hear each other for the first second.
    #[arg(long, value_name = "PERCENT", default_value = "20%", value_parser = PercentageUnit::Fraction)]
    hidden: f64,
    /// The share of handsets that make an emergency call.
    #[arg(long, value_name = "PERCENT", default_value = "5%", value_parser = PercentageUnit::Fraction)]
    emergencies: f64,
    /// All press their buttons within this time.
    #[arg(long, value_name = "TIME", default_value = "100ms")]
    #[arg(value_parser = within("0ms", "500ms"))]
    spread: Duration,
    /// Each packet takes up to this long to each receiver.
    #[arg(long, value_name = "TIME", default_value = "10ms", value_parser = within("1ms", "1s"))]
    delay: Duration,
    /// The same seed gives the same run.
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    /// Print JSON instead of a table.
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    settings: Settings,
}

/// Runs the contentions. It fails if any ends with two talkers in range of each other, or with none.
pub fn run(options: &Options, interrupted: &AtomicBool, out: &mut impl Write) -> Result<ExitCode> {
    let report = simulate(options, interrupted)?;
    subcommand::print(out, &report, options.json, ContentionReport::write_table)?;
    Ok(ExitCode::from(match report.contentions < options.contentions {
        true => subcommand::INTERRUPTED,
        false => u8::from(report.unresolved + report.silent > 0),
    }))
}

fn simulate(options: &Options, interrupted: &AtomicBool) -> Result<ContentionReport> {
    let Options { min_handsets, max_handsets, .. } = options;
    ensure!(min_handsets <= max_handsets, "--min-handsets is above --max-handsets; lower it");
    let mut random = fastrand::Rng::with_seed(options.seed);
    let outcomes = (0..options.contentions)
        .take_while(|_| !interrupted.load(Ordering::Relaxed))
        .map(|_| Ok(FloorContention::new(options, random.fork())?.run()));
    Ok(ContentionReport::new(options, &outcomes.collect::<Result<Vec<_>>>()?))
}
