//! The `mbms-perf` program.

#![forbid(unsafe_code)]

use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use clap::Parser;
use mbms_perf::{bmsc, compare, demo, direct, failover, listen, load, plan, soak};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

/// Emulated controlling servers, BM-SC and handsets for the MBMS gateway.
#[derive(Debug, Parser)]
#[command(version)]
enum PerfCommand {
    /// Run the gateway with 20 groups on a bearer of 4 slots, and show what goes on air.
    Demo(demo::Options),
    /// Follow one group as a handset: print who is talking, and pass the voice to a player.
    Listen(Box<listen::Options>),
    /// Be a BM-SC: give out bearers over MB2-C, take their packets, and fail on command.
    Bmsc(bmsc::Options),
    /// Provision a running gateway, put it under load, and verify what comes back.
    Load(Box<load::Options>),
    /// Run calls through the gateway under one fault after another, and check them. Needs root.
    Soak(soak::Options),
    /// Fail the nodes of a cluster in turn while calls run, and measure the gaps. Needs root.
    Failover {
        #[command(flatten)]
        options: failover::Options,
        #[command(flatten)]
        conditions: failover::Conditions,
    },
    /// Measure the gateway beside rtpengine, osmo-mgw, kernel NAT and a bare forwarder. Needs root.
    Compare {
        #[command(flatten)]
        options: compare::Options,
        #[command(flatten)]
        loads: compare::LoadSelection,
    },
    /// Work out the slots and bit rate that a bearer needs for its groups.
    Plan(plan::Options),
    /// Have direct-mode handsets contend for the floor on a simulated medium.
    Direct(Box<direct::Options>),
}

fn main() -> ExitCode {
    run(mbms_manual::parse()).unwrap_or_else(|error| {
        eprintln!("mbms-perf: {error:#}");
        ExitCode::FAILURE
    })
}

fn run(command: PerfCommand) -> anyhow::Result<ExitCode> {
    // A signal only raises a flag, so that child processes and files are cleared away.
    let interrupted = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM, SIGHUP] {
        signal_hook::flag::register(signal, Arc::clone(&interrupted))?;
    }
    let out = &mut anstream::stdout();
    let success = |()| ExitCode::SUCCESS;
    match command {
        PerfCommand::Demo(options) => demo::run(&options, &interrupted, out),
        PerfCommand::Load(options) => load::run(&options, &interrupted, out),
        PerfCommand::Soak(options) => soak::run(&options, &interrupted, out),
        PerfCommand::Failover { options, conditions } => {
            failover::run_under(&options, &conditions, &interrupted, out)
        }
        PerfCommand::Compare { options, loads } => {
            compare::run_loads(&options, &loads, &interrupted, out)
        }
        PerfCommand::Direct(options) => direct::run(&options, &interrupted, out),
        PerfCommand::Plan(options) => plan::run(&options, out).map(success),
        PerfCommand::Bmsc(options) => bmsc::run(&options, &interrupted, out).map(success),
        PerfCommand::Listen(options) => listen::run(&options, &interrupted, out).map(success),
    }
}
