//! `mbms-perf failover`: calls run through a cluster while the owners of its pools fail.
//!
//! Each pool carries the calls of a [soak](crate::soak), and is judged by the same checks.

mod ballast;
mod busy;
mod changes;
mod control;
mod etcd;
mod faults;
mod network;
mod owners;
mod report;
mod rig;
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
use nix::sys::resource::{Resource, getrlimit};

use self::ballast::Ballast;
use self::busy::BusyRecord;
use self::changes::ApiChanges;
use self::etcd::EtcdCluster;
use self::faults::{FailoverFault, FaultRecord};
use self::network::{FailoverNetwork, NODES, POOLS, node_name, pool_id};
use self::report::FailoverReport;
use self::rig::{CALM, FailoverRig};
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

/// What the cluster has to bear besides the calls.
#[derive(Debug, Default, clap::Args)]
#[non_exhaustive]
pub struct Conditions {
    /// Add this many quiet groups to the first pool, up to 20000, and strike that pool's owner.
    #[arg(long, value_name = "N", default_value_t = 0, value_parser = up_to(ballast::MAX_GROUPS))]
    pub groups: u32,
    /// Spread this many listeners over the quiet groups, up to 200000.
    #[arg(long, value_name = "N", default_value_t = 0)]
    #[arg(value_parser = up_to(ballast::MAX_LISTENERS))]
    pub listeners: u32,
    /// Instead of the faults, keep every core busy for this long, from 1s to 30m.
    #[arg(long, value_name = "TIME", value_parser = within("1s", "30m"))]
    pub busy: Option<Duration>,
}

impl Conditions {
    fn ballast(&self) -> Ballast {
        Ballast { groups: self.groups, listeners: self.listeners }
    }
}

fn up_to(most: u32) -> clap::builder::RangedI64ValueParser<u32> {
    clap::value_parser!(u32).range(0..=i64::from(most))
}

/// What the drill has got through.
#[derive(Default)]
struct DrillRecord {
    faults: Vec<FaultRecord>,
    busy: Option<BusyRecord>,
}

/// Runs the drill in namespaces of its own, and tells of each fault on standard error.
pub fn run(options: &Options, interrupted: &AtomicBool, out: &mut impl Write) -> Result<ExitCode> {
    run_under(options, &Conditions::default(), interrupted, out)
}

/// Like [`run`], with a large pool or a busy host.
pub fn run_under(
    options: &Options,
    conditions: &Conditions,
    interrupted: &AtomicBool,
    out: &mut impl Write,
) -> Result<ExitCode> {
    ensure!(
        conditions.busy.is_none() || options.etcd_outage.is_none(),
        "--busy takes the place of the faults; leave out --etcd-outage"
    );
    // A gateway raises its own limit to the hard one.
    conditions.ballast().check(&options.backend, getrlimit(Resource::RLIMIT_NOFILE)?.1)?;
    let etcd = etcd::find_program(options.etcd.as_deref())?;
    let network = FailoverNetwork::new().context("making network namespaces; run as root")?;
    let report =
        network.peers.enter(|| drill(options, conditions, &etcd, &network, interrupted))?;
    subcommand::print(out, &report, options.json, FailoverReport::write)?;
    Ok((report.verdict as u8).into())
}

/// Runs in the namespace of the gateways' peers, as does every thread that it starts.
fn drill(
    options: &Options,
    conditions: &Conditions,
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
    let mut rig = FailoverRig {
        gateways,
        etcd,
        network,
        pools,
        changes,
        stalls,
        interrupted,
        ballast: conditions.ballast(),
        has_standbys: false,
    };
    let report = measure(options, conditions, &mut rig, &sockets);
    if report.as_ref().map_or(true, |report| report.verdict == RunVerdict::Failed) {
        for (node, gateway) in rig.gateways.iter().enumerate() {
            let log = gateway.log();
            eprintln!("The end of the log of {}:", node_name(node));
            // The drill's own changes would crowd out the rest.
            let is_own = |line: &str| line.contains("/change-") || line.contains(ballast::PREFIX);
            let lines = Vec::from_iter(log.lines().filter(|line| !is_own(line)));
            let skipped = lines.len().saturating_sub(LOG_LINES);
            lines[skipped..].iter().for_each(|line| eprintln!("  {line}"));
        }
    }
    report
}

fn measure(
    options: &Options,
    conditions: &Conditions,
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
    rig.look_for_standbys()?;
    let ballast = rig.ballast;
    if !ballast.is_empty() {
        eprintln!("Adding {} groups and {} listeners", ballast.groups, ballast.listeners);
        let owner = rig.wait_until_ready()?[ballast::POOL].context("the pool has no owner")?;
        ballast.add(owner, &sockets[ballast::POOL], rig.interrupted)?;
    }
    rig.wait_until_ready()?;
    let traffic = sockets.iter().zip(&places).map(|(sockets, it)| SoakTraffic::new(sockets, it));
    let traffic = traffic.collect::<Result<Vec<_>>>()?;

    let (pools, changes, stalls) = (rig.pools, rig.changes, rig.stalls);
    let (is_over, mut record) = (&AtomicBool::new(false), DrillRecord::default());
    rig.watch_for_stalls();
    let (played, signalling) = thread::scope(|scope| {
        let calls = traffic.into_iter().zip(pools).map(|(it, pool)| scope.spawn(|| it.run(pool)));
        let calls = Vec::from_iter(calls);
        for node in 0..NODES {
            scope.spawn(move || changes.make(node, sockets, ballast, is_over));
        }
        scope.spawn(|| stalls.run(pools, is_over));
        let played = play(options, conditions, rig, &mut record);
        for flag in pools.iter().map(|pool| &pool.is_over).chain([is_over]) {
            flag.store(true, Ordering::Relaxed);
        }
        (played, calls.into_iter().map(joined).collect::<Result<Vec<_>>>())
    });

    let mut report = FailoverReport::default();
    report.backend = rig.gateways[0].backend().into();
    report.standbys = rig.has_standbys;
    (report.quiet_groups, report.quiet_listeners) = (ballast.groups, ballast.listeners);
    let ledgers = pools.each_ref().map(|pool| mem::take(&mut *pool.ledger()));
    report.add(&record.faults, &ledgers);
    if let Some(busy) = &record.busy {
        report.add_busy(busy, &ledgers);
    }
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

fn play(
    options: &Options,
    conditions: &Conditions,
    rig: &mut FailoverRig,
    record: &mut DrillRecord,
) -> Result<()> {
    rig.sleep(CALM)?;
    if let Some(time) = conditions.busy {
        record.busy = Some(busy::run(rig, time)?);
        // The audit needs every pool's owner.
        return rig.wait_until_ready().map(drop);
    }
    for fault in FailoverFault::OF_OWNERS {
        record.faults.push(rig.strike_owner(fault).with_context(|| format!("{fault:?}"))?);
    }
    if let Some(outage) = options.etcd_outage {
        record.faults.push(rig.stop_etcd(outage).context("the outage of etcd")?);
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
