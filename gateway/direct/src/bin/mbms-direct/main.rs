//! The `mbms-direct` program.

#![forbid(unsafe_code)]

mod bearer;
mod console;
mod join;
mod key_file;
mod link;
mod player;
mod relay;
mod sockets;

use std::fs;
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use clap::Parser;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

/// Push-to-talk between handsets with no server, and relays that extend its reach.
///
/// A direct link is a multicast address and port on a local interface. Voice and floor control
/// share it. Whoever has the floor answers the others' requests, so nothing else need run.
#[derive(Debug, Parser)]
#[command(name = "mbms-direct", version)]
enum DirectModeCommand {
    /// Be a handset on a link: talk from a local port, see who has the floor, and play what is heard.
    ///
    /// RTP that arrives at --talk presses the button, and a pause lets it go. SIGUSR1 makes the
    /// user's calls emergency calls, and SIGUSR2 makes them normal ones.
    Join(Box<join::JoinOptions>),
    /// Repeat packets between two links, or bring chosen groups from a bearer onto one.
    Relay(Box<relay::RelayOptions>),
}

fn main() -> ExitCode {
    let Err(error) = run(mbms_manual::parse()) else { return ExitCode::SUCCESS };
    eprintln!("mbms-direct: {error:#}");
    ExitCode::FAILURE
}

fn run(command: DirectModeCommand) -> anyhow::Result<()> {
    let stop = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM].into_iter().chain((!is_under_nohup()).then_some(SIGHUP)) {
        signal_hook::flag::register(signal, Arc::clone(&stop))?;
    }
    match command {
        DirectModeCommand::Join(options) => join::run(*options, &stop),
        DirectModeCommand::Relay(options) => relay::run(&options, &stop),
    }
}

/// Whether SIGHUP is ignored. A handler would undo that.
fn is_under_nohup() -> bool {
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let mask = status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
    let mask = mask.and_then(|mask| u128::from_str_radix(mask.trim(), 16).ok());
    mask.is_some_and(|mask| mask & 1 << (SIGHUP - 1) != 0)
}

/// A random number from the kernel, because SRTCP's nonces depend on it.
fn random() -> anyhow::Result<u32> {
    getrandom::u32().map_err(|error| anyhow::anyhow!("the kernel gives no random numbers: {error}"))
}
