//! The program `mbmsctl`.

#![forbid(unsafe_code)]

mod announcement;
mod backup;
mod calls;
mod capture;
mod events;
mod explain;
mod failure;
mod node;
mod output;
mod resources;
mod session;
mod status;
mod top;
mod values;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};
use clap_complete::Shell;

use crate::failure::Failure;
use crate::resources::{bearer, group, key, listener, pool, tmgi};
use crate::session::Session;

/// Inspects and drives an MBMS gateway.
#[derive(Parser)]
#[command(version, after_help = failure::EXIT_CODES)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    options: session::Options,
}

#[derive(Subcommand)]
enum Command {
    /// Show the state of the gateway as a whole.
    Status,
    /// Print events as they happen.
    Events(events::Watch),
    /// Watch bearers, talkers, drops and load, live.
    Top(top::Top),
    /// Write the packets of a group or a bearer as pcapng.
    Capture(capture::Capture),
    /// Pools: sets of bearers and the groups that share them.
    #[command(subcommand)]
    Pool(pool::Command),
    /// MBMS bearers.
    #[command(subcommand)]
    Bearer(Box<bearer::Command>),
    /// The TMGIs that the gateway holds at BM-SCs.
    #[command(subcommand)]
    Tmgi(tmgi::Command),
    /// Talk groups and their calls.
    #[command(subcommand)]
    Group(Box<group::Command>),
    /// Listeners: users in groups, each named as GROUP/USER.
    #[command(subcommand)]
    Listener(Box<listener::Command>),
    /// SRTCP keys, for bearers, groups and listeners to name.
    #[command(subcommand)]
    Key(key::Command),
    /// The gateways of a cluster.
    #[command(subcommand)]
    Node(node::Command),
    /// Write all that is stored as a backup.
    Export(backup::Export),
    /// Take a backup in, whole or not at all.
    Import(backup::Import),
    /// Print a completion script for a shell.
    Completions {
        /// The shell that is to load it.
        shell: Shell,
    },
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    match run(mbms_manual::parse()).await {
        Ok(()) | Err(Failure::PipeClosed) => ExitCode::SUCCESS,
        Err(Failure::Error(exit, message)) => {
            // With standard error gone too, the exit code is all that is left to tell.
            let _ = writeln!(io::stderr(), "error: {}", output::escaped(&message));
            ExitCode::from(exit as u8)
        }
    }
}

async fn run(Cli { command, options }: Cli) -> Result<(), Failure> {
    let session = || Session::new(options);
    match command {
        Command::Status => status::show(&session()?).await,
        Command::Events(watch) => watch.run(&session()?).await,
        Command::Top(top) => top.run(&session()?).await,
        Command::Capture(capture) => capture.run(&session()?).await,
        Command::Pool(command) => command.run(&session()?).await,
        Command::Bearer(command) => command.run(&session()?).await,
        Command::Tmgi(command) => command.run(&session()?).await,
        Command::Group(command) => command.run(&session()?).await,
        Command::Listener(command) => command.run(&session()?).await,
        Command::Key(command) => command.run(&session()?).await,
        Command::Node(command) => command.run(&session()?).await,
        Command::Export(export) => export.run(&session()?).await,
        Command::Import(import) => import.run(&session()?).await,
        Command::Completions { shell } => {
            // The generator panics when a write fails, so it gets a buffer and not the pipe.
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "mbmsctl", &mut script);
            output::print(String::from_utf8_lossy(&script).trim_end())
        }
    }
}
