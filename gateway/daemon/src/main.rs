//! The program `mbms-gateway`.

#![forbid(unsafe_code)]

use std::io::{self, IsTerminal, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::{Args, Parser, Subcommand};
use mbms_gateway::{Config, Diagnostic};
use tracing_subscriber::EnvFilter;
use tracing_subscriber::filter::LevelFilter;

/// The exit status for a configuration that is refused: `EX_CONFIG`.
const BAD_CONFIGURATION: u8 = 78;

/// An MBMS media gateway for mission-critical push-to-talk.
#[derive(Parser)]
#[command(version, after_help = "RUST_LOG=debug also logs each burst.")]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Carry voice until SIGTERM or SIGINT.
    Run(ConfigFile),
    /// Validate a configuration. Binds nothing.
    Check(ConfigFile),
}

#[derive(Args)]
struct ConfigFile {
    /// The configuration file.
    #[arg(long, short, value_name = "FILE")]
    config: PathBuf,
}

fn main() -> ExitCode {
    let outcome = match Cli::parse().command {
        Command::Run(file) => run(&file.config),
        Command::Check(file) => check(&file.config),
    };
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    eprintln!("error: {error:#}");
    if error.is::<Diagnostic>() { BAD_CONFIGURATION.into() } else { ExitCode::FAILURE }
}

fn run(path: &Path) -> anyhow::Result<()> {
    let filter = EnvFilter::builder().with_default_directive(LevelFilter::INFO.into());
    tracing_subscriber::fmt()
        .with_env_filter(filter.from_env_lossy())
        .with_writer(io::stderr)
        .with_ansi(io::stderr().is_terminal())
        .with_target(false)
        .init();
    mbms_gateway::run(Config::load(path)?)
}

fn check(path: &Path) -> anyhow::Result<()> {
    let report = Config::load(path)?.check()?;
    for warning in &report.warnings {
        eprintln!("warning: {warning}");
    }
    Ok(writeln!(io::stdout(), "{} is valid: {report}", path.display())?)
}
