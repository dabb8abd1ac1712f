//! `mbms-perf failover`: calls run through a cluster while the owners of its pools fail.
//!
//! Each pool carries the calls of a [soak](crate::soak), and is judged by the same checks.

mod changes;
mod control;
mod etcd;
mod faults;
mod network;
mod report;
mod setup;
mod stalls;
#[cfg(test)]
mod tests;

use std::io::Write;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;
use std::{mem, thread};

use anyhow::{Context, Result, ensure};
use mbms_input::duration::within;

use self::changes::ApiChanges;
use self::etcd::EtcdCluster;
use self::faults::{CALM, FailoverFault, FailoverRig, FaultRecord};
use self::network::{FailoverNetwork, NODES, POOLS, node_name, pool_id};
use self::report::FailoverReport;
use self::stalls::StallWatcher;
use crate::bmsc::{self, Emulator};
use crate::gateway::Gateway;
use crate::soak::report::RunVerdict;
use crate::soak::traffic::{SoakSockets, SoakTraffic, TrafficState};
use crate::subcommand::{self, joined};

/// How much of each gateway's log a failed drill shows.
const LOG_LINES: usize = 40;

/// The options of `mbms-perf failover`.
#[derive(Debug, clap::Args)]
pub struct Options {
    /// How the gateways move packets.
    #[arg(long, default_value = "af_xdp", value_parser = ["af_xdp", "io_uring", "sockets"])]
    pub backend: String,
    /// At the end, also stop all of etcd for this long, from 1s to 10m.
    #[arg(long, value_name = "TIME", value_parser = within("1s", "10m"))]
    pub etcd_outage: Option<Duration>,
    /// Print JSON instead of text.
    #[arg(long)]
    pub json: bool,
    /// The gateway's program. Without it, the one beside this program or on PATH.
    #[arg(long, value_name = "FILE")]
    pub gateway: Option<PathBuf>,
    /// etcd's program. Without it, the one on PATH, or the one that `make test` unpacks.
    #[arg(long, value_name = "FILE")]
    pub etcd: Option<PathBuf>,
}

/// Runs the drill in namespaces of its own, and tells of each fault on standard error.
pub fn run(options: &Options, interrupted: &AtomicBool, out: &mut impl Write) -> Result<ExitCode> {
    let etcd = etcd::find_program(options.etcd.as_deref())?;
    let network = FailoverNetwork::new().context("making network namespaces; run as root")?;
    let report = network.peers.enter(|| drill(options, &etcd, &network, interrupted))?;
    subcommand::print(out, &report, options.json, FailoverReport::write)?;
    Ok((report.verdict as u8).into())
}

/// Runs in the namespace of the gateways' peers, as does every thread that it starts.
fn drill(
    options: &Options,
    etcd: &Path,
    network: &FailoverNetwork,
    interrupted: &AtomicBool,
) -> Result<FailoverReport> {
    let mut etcd = EtcdCluster::new(etcd, &network.etcd)?;
    etcd.start()?;
    let site = &network.sites[0];
    let sockets = (0..POOLS).map(|_| SoakSockets::bind(site)).collect::<Result<Vec<_>>>()?;
    let bmscs = sockets.iter().map(|sockets| {
        let mut settings = bmsc::Settings::at(SocketAddr::new(site.addresses.bmsc, 0));
        settings.forward = Some(sockets.managed.local_addr()?);
        Ok(Emulator::start(settings)?)
    });
    let bmscs = bmscs.collect::<Result<Vec<_>>>()?;
    etcd.wait_until_healthy()?;
    let program = options.gateway.clone().unwrap_or_else(Gateway::find_program);
    let gateways = (network.sites.iter().enumerate())
        .map(|(node, site)| setup::start_gateway(&program, &options.backend, node, site, &bmscs));
    let gateways = gateways.collect::<Result<Vec<_>>>()?;

    let (pools, changes, stalls) = &<([TrafficState; POOLS], ApiChanges, StallWatcher)>::default();
    let mut rig = FailoverRig { gateways, etcd, network, pools, changes, stalls, interrupted };
    let report = measure(options, &mut rig, &sockets);
    if report.as_ref().map_or(true, |report| report.verdict == RunVerdict::Failed) {
        for (node, gateway) in rig.gateways.iter().enumerate() {
            let log = gateway.log();
            eprintln!("The end of the log of {}:", node_name(node));
            // The drill's own changes would crowd out the rest.
            let lines = Vec::from_iter(log.lines().filter(|line| !line.contains("/change-")));
            let skipped = lines.len().saturating_sub(LOG_LINES);
            lines[skipped..].iter().for_each(|line| eprintln!("  {line}"));
        }
    }
    report
}

fn measure(
    options: &Options,
    rig: &mut FailoverRig,
    sockets: &[SoakSockets],
) -> Result<FailoverReport> {
    let (mut places, mut tmgis) = (Vec::new(), Vec::new());
    let spare_slots = setup::spare_slots(&options.backend);
    for (pool, sockets) in sockets.iter().enumerate() {
        rig.pools[pool].ledger().spare_slots = spare_slots;
        let provision = async |client| setup::provision(client, pool, spare_slots, sockets).await;
        places.push(control::call(0, control::PATIENCE, provision).context("provisioning")?);
        tmgis.push(rig.wait_for("the bearers to come up", || {
            control::tmgis(0, pool).ok().filter(|all| !all.iter().any(String::is_empty))
        })?);
    }
    let traffic = sockets.iter().zip(&places).map(|(sockets, it)| SoakTraffic::new(sockets, it));
    let traffic = traffic.collect::<Result<Vec<_>>>()?;

    let (pools, changes, stalls) = (rig.pools, rig.changes, rig.stalls);
    let (is_over, mut episodes) = (&AtomicBool::new(false), Vec::new());
    rig.watch_for_stalls();
    let (played, signalling) = thread::scope(|scope| {
        let calls = traffic.into_iter().zip(pools).map(|(it, pool)| scope.spawn(|| it.run(pool)));
        let calls = Vec::from_iter(calls);
        for node in 0..NODES {
            scope.spawn(move || changes.make(node, sockets, is_over));
        }
        scope.spawn(|| stalls.run(pools, is_over));
        let played = play(options, rig, &mut episodes);
        for flag in pools.iter().map(|pool| &pool.is_over).chain([is_over]) {
            flag.store(true, Ordering::Relaxed);
        }
        (played, calls.into_iter().map(joined).collect::<Result<Vec<_>>>())
    });

    let mut report = FailoverReport::default();
    report.backend = rig.gateways[0].backend().into();
    report.add(&episodes, &pools.each_ref().map(|pool| mem::take(&mut *pool.ledger())));
    for (pool, signalling) in signalling?.iter().enumerate() {
        report.floor_states += signalling.states;
        report.srtcp_packets += signalling.sealed();
        let silent = signalling.silent();
        report.broken.extend(silent.map(|it| format!("{}: no floor for {it:?}", pool_id(pool))));
    }
    report.changes_answered = changes.record().answered;
    report.changes_unanswered = changes.record().unanswered;
    let audited = played.and_then(|()| audit(changes, &tmgis, &mut report));
    report.broken.extend(audited.err().map(|error| format!("{error:#}")));
    if rig.interrupted.load(Ordering::Relaxed) {
        // Ctrl-C reaches the gateways too, so errors after it are not the gateways' fault.
        report.broken.clear();
        report.verdict = RunVerdict::Interrupted;
    } else {
        report.verdict = report.judge();
    }
    Ok(report)
}

fn play(options: &Options, rig: &mut FailoverRig, episodes: &mut Vec<FaultRecord>) -> Result<()> {
    rig.sleep(CALM)?;
    for fault in
        [FailoverFault::Crash, FailoverFault::Drain, FailoverFault::LinkCut, FailoverFault::Pause]
    {
        episodes.push(rig.strike_owner(fault).with_context(|| format!("{fault:?}"))?);
    }
    if let Some(outage) = options.etcd_outage {
        episodes.push(rig.stop_etcd(outage).context("the outage of etcd")?);
    }
    Ok(())
}

/// Holds each pool against the answered changes, and against the TMGIs that it began with.
fn audit(changes: &ApiChanges, tmgis: &[Vec<String>], report: &mut FailoverReport) -> Result<()> {
    for pool in 0..POOLS {
        let lost = changes.record().lost(pool, &control::at(pool % NODES)?.groups(&pool_id(pool))?);
        report.lost_changes += lost.len();
        report.broken.extend(lost.first().map(|first| format!("lost changes, such as {first}")));
    }
    for (pool, first) in tmgis.iter().enumerate() {
        let last = control::tmgis(pool % NODES, pool)?;
        ensure!(last == *first, "the TMGIs of {} went from {first:?} to {last:?}", pool_id(pool));
    }
    Ok(())
}
