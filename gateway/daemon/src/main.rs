//! The program `mbms-gateway`.

#![forbid(unsafe_code)]

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::{Args, Parser, Subcommand};
use mbms_gateway::{Config, Diagnostic};

/// The exit status for a configuration that is refused: `EX_CONFIG`.
const BAD_CONFIGURATION: u8 = 78;

/// An MBMS media gateway for mission-critical push-to-talk.
#[derive(Parser)]
#[command(version, after_help = "RUST_LOG=debug also logs each burst.")]
struct DaemonArgs {
    #[command(subcommand)]
    command: DaemonCommand,
}

#[derive(Subcommand)]
enum DaemonCommand {
    /// Carry voice until SIGTERM or SIGINT.
    Run(ConfigFile),
    /// Validate a configuration. Binds nothing.
    Check(ConfigFile),
    /// Examine whether this host suits a configuration. Safe beside a running gateway; with none
    /// it tries AF_XDP, which takes some links down for a moment.
    Doctor(ConfigFile),
}

#[derive(Args)]
struct ConfigFile {
    /// The configuration file.
    #[arg(long, short, value_name = "FILE")]
    config: PathBuf,
}

fn main() -> ExitCode {
    let outcome = match mbms_manual::parse::<DaemonArgs>().command {
        DaemonCommand::Run(file) => run(&file.config),
        DaemonCommand::Check(file) => check(&file.config).map(|()| ExitCode::SUCCESS),
        DaemonCommand::Doctor(file) => doctor(&file.config),
    };
    outcome.unwrap_or_else(|error| {
        eprintln!("error: {error:#}");
        exit_status(&error)
    })
}

fn exit_status(error: &anyhow::Error) -> ExitCode {
    if error.is::<Diagnostic>() { BAD_CONFIGURATION.into() } else { ExitCode::FAILURE }
}

fn run(path: &Path) -> anyhow::Result<ExitCode> {
    let config = Config::load(path)?;
    mbms_gateway::start_log(&config);
    let logs_json = config.logs_json();
    match mbms_gateway::run(config) {
        Err(error) if logs_json => {
            tracing::error!("{error:#}");
            Ok(exit_status(&error))
        }
        outcome => outcome.map(|()| ExitCode::SUCCESS),
    }
}

fn doctor(path: &Path) -> anyhow::Result<ExitCode> {
    let findings = mbms_gateway::examine(&Config::load(path)?)?;
    writeln!(io::stdout(), "{findings}")?;
    Ok(if findings.is_fit() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn check(path: &Path) -> anyhow::Result<()> {
    let report = Config::load(path)?.check()?;
    for warning in &report.warnings {
        eprintln!("warning: {warning}");
    }
    Ok(writeln!(io::stdout(), "{} is valid: {report}", path.display())?)
}
