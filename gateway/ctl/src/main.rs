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

use crate::failure::CommandFailure;
use crate::resources::{bearer, group, key, listener, pool, tmgi};
use crate::session::ApiSession;

/// Inspects and drives an MBMS gateway.
#[derive(Parser)]
#[command(version, after_help = failure::EXIT_CODES)]
struct CtlArgs {
    #[command(subcommand)]
    command: CtlCommand,
    #[command(flatten)]
    options: session::SessionOptions,
}

#[derive(Subcommand)]
enum CtlCommand {
    /// Show the state of the gateway as a whole.
    Status,
    /// Print events as they happen.
    Events(events::WatchEventsArgs),
    /// Watch bearers, talkers, drops and load, live.
    Top(top::TopArgs),
    /// Write the packets of a group or a bearer as pcapng.
    Capture(capture::CaptureArgs),
    /// Pools: sets of bearers and the groups that share them.
    #[command(subcommand)]
    Pool(pool::PoolCommand),
    /// MBMS bearers.
    #[command(subcommand)]
    Bearer(Box<bearer::BearerCommand>),
    /// The TMGIs that the gateway holds at BM-SCs.
    #[command(subcommand)]
    Tmgi(tmgi::TmgiCommand),
    /// Talk groups and their calls.
    #[command(subcommand)]
    Group(Box<group::GroupCommand>),
    /// Listeners: users in groups, each named as GROUP/USER.
    #[command(subcommand)]
    Listener(Box<listener::ListenerCommand>),
    /// SRTCP keys, for bearers, groups and listeners to name.
    #[command(subcommand)]
    Key(key::KeyCommand),
    /// The gateways of a cluster.
    #[command(subcommand)]
    Node(node::NodeCommand),
    /// Write all that is stored as a backup.
    Export(backup::ExportArgs),
    /// Take a backup in, whole or not at all.
    Import(backup::ImportArgs),
    /// Print a completion script for a shell.
    Completions {
        /// The shell that is to load it.
        shell: Shell,
    },
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    match run(mbms_manual::parse()).await {
        Ok(()) | Err(CommandFailure::PipeClosed) => ExitCode::SUCCESS,
        Err(CommandFailure::Error(exit, message)) => {
            // With standard error gone too, the exit code is all that is left to tell.
            let _ = writeln!(io::stderr(), "error: {}", output::escaped(&message));
            ExitCode::from(exit as u8)
        }
    }
}

async fn run(CtlArgs { command, options }: CtlArgs) -> Result<(), CommandFailure> {
    let session = || ApiSession::new(options);
    match command {
        CtlCommand::Status => status::show(&session()?).await,
        CtlCommand::Events(watch) => watch.run(&session()?).await,
        CtlCommand::Top(top) => top.run(&session()?).await,
        CtlCommand::Capture(capture) => capture.run(&session()?).await,
        CtlCommand::Pool(command) => command.run(&session()?).await,
        CtlCommand::Bearer(command) => command.run(&session()?).await,
        CtlCommand::Tmgi(command) => command.run(&session()?).await,
        CtlCommand::Group(command) => command.run(&session()?).await,
        CtlCommand::Listener(command) => command.run(&session()?).await,
        CtlCommand::Key(command) => command.run(&session()?).await,
        CtlCommand::Node(command) => command.run(&session()?).await,
        CtlCommand::Export(export) => export.run(&session()?).await,
        CtlCommand::Import(import) => import.run(&session()?).await,
        CtlCommand::Completions { shell } => {
            // The generator panics when a write fails, so it gets a buffer and not the pipe.
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut CtlArgs::command(), "mbmsctl", &mut script);
            output::print(String::from_utf8_lossy(&script).trim_end())
        }
    }
}
