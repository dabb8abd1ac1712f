//! The gateway as a contender, and what it costs to hold groups that are silent.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;
use std::ops::Range;
use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use super::host;
use super::link::BenchmarkLink;
use super::load::LoadPattern;
use crate::gateway::Gateway;
use crate::site::{Layout, Site};

const BURSTS: u16 = 4;
pub(super) const GROUPS: u32 = 20_000;
const GROUPS_A_BEARER: u32 = 20;
const SETTLING: Duration = Duration::from_secs(2);
const IDLING: Duration = Duration::from_secs(5);

/// A gateway on AF_XDP with [`GROUPS`] groups from its file, and no conversation.
pub(super) struct IdleFootprint {
    pub(super) resident_mib: f64,
    /// From a second gateway with twice the groups.
    pub(super) kib_a_group: f64,
    pub(super) idle_percent: f64,
}

/// Starts it with a burst for each flow. Timers are the defaults, and the bit rate admits the load.
pub(super) fn start(
    program: &Path,
    link: &BenchmarkLink,
    backend: &str,
    core: usize,
) -> Result<Gateway> {
    let mut text = preamble(&link.site, backend, core);
    let (load, site) = (link.load, &link.site);
    let all: BTreeSet<u32> = (0..load.flows()).flat_map(|flow| bearers_of(load, flow)).collect();
    let bursts = if load == LoadPattern::Bearers { load.flows() } else { BURSTS };
    text.extend(all.iter().map(|&number| bearer(site, "default", number, bursts, "100 Mbit/s")));
    for (flow, &port) in (0..).zip(&link.ports) {
        text += &group(site, "default", flow.into(), bearers_of(load, flow), port);
        if load.is_unicast() {
            text += "listeners = [\n";
            for copy in 0..load.copies() {
                let media = load.listener(flow, copy);
                text += &format!("{{user=\"sip:{copy}@x\",media=\"{media}\"}},\n");
            }
            text += "]\n";
        }
    }
    Gateway::start(program, site, &text)
}

/// The numbers of the bearers that carry a flow.
pub(super) fn bearers_of(load: LoadPattern, flow: u16) -> Range<u32> {
    match load {
        LoadPattern::LockStep | LoadPattern::Paced => {
            (flow / BURSTS).into()..(flow / BURSTS + 1).into()
        }
        LoadPattern::Bearers => 0..load.copies().into(),
        LoadPattern::Listeners | LoadPattern::Crowd => 0..0,
    }
}

pub(super) fn footprint(program: &Path, core: usize) -> Result<IdleFootprint> {
    let holding = |pools: &[&str]| -> Result<_> {
        let site = Site::linked(Layout::PLAIN)?;
        let mut text = preamble(&site, "af_xdp", core);
        for ((pool, address), first) in pools.iter().zip(site.addresses.gateway).zip([0, GROUPS]) {
            text += &format!("[[pool]]\nid = \"{pool}\"\naddress = \"{address}\"\n");
            for (id, port) in (first..first + GROUPS).zip((10_000..).step_by(2)) {
                let number = id / GROUPS_A_BEARER;
                if id.is_multiple_of(GROUPS_A_BEARER) {
                    text += &bearer(&site, pool, number, BURSTS, "260 kbit/s");
                }
                text += &group(&site, pool, id, number..number + 1, port);
            }
        }
        let gateway = Gateway::start(program, &site, &text)?;
        thread::sleep(SETTLING);
        Ok((gateway, site))
    };
    let (gateway, _site) = holding(&["first"])?;
    let (start, before) = (Instant::now(), host::cpu_time(&[gateway.id()])?);
    thread::sleep(IDLING);
    let share = (host::cpu_time(&[gateway.id()])? - before).div_duration_f64(start.elapsed());
    let resident = resident_kib(&gateway)?;
    let (larger, _site) = holding(&["first", "second"])?;
    Ok(IdleFootprint {
        resident_mib: resident / 1024.0,
        kib_a_group: (resident_kib(&larger)? - resident) / f64::from(GROUPS),
        idle_percent: 100.0 * share,
    })
}

/// The address of a bearer's packets.
pub(super) fn multicast(bearer: u32) -> Ipv4Addr {
    Ipv4Addr::from_bits(0xef01_0001 + bearer)
}

fn preamble(site: &Site, backend: &str, core: usize) -> String {
    let (address, interfaces) = (site.addresses.gateway[0], site.interfaces());
    format!(
        "[data_plane]\nbackend = \"{backend}\"\naddress = \"{address}\"\n\
         interfaces = {interfaces:?}\ncores = [{core}]\n"
    )
}

/// Each has an MB2-U port of its own, as a BM-SC would give it.
fn bearer(site: &Site, pool: &str, number: u32, bursts: u16, bitrate: &str) -> String {
    let (multicast, bmsc, port) = (multicast(number), site.addresses.bmsc, 40_000 + number);
    format!(
        "[[bearer]]\nid = \"b{number}\"\npool = \"{pool}\"\ntmgi = \"{number:06x}00f110\"\n\
         multicast = \"{multicast}\"\nmax_bursts = {bursts}\nbitrate = \"{bitrate}\"\n\
         egress = {{ kind = \"mb2u\", to = \"{bmsc}:{port}\" }}\n"
    )
}

fn group(site: &Site, pool: &str, id: u32, bearers: Range<u32>, port: u16) -> String {
    let bearers: Vec<String> = bearers.map(|number| format!("b{number}")).collect();
    let server = site.addresses.server;
    format!(
        "[[group]]\nid = \"g{id}\"\npool = \"{pool}\"\nuri = \"sip:g{id}@example.org\"\n\
         bearers = {bearers:?}\nserver = [\"{server}\"]\nport = {port}\nmax_packet_rate = 1000000\n"
    )
}

fn resident_kib(gateway: &Gateway) -> Result<f64> {
    let status = procfs::process::Process::new(gateway.id().cast_signed())?.status()?;
    Ok(status.vmrss.with_context(|| format!("the gateway has ended:\n{}", gateway.log()))? as f64)
}
