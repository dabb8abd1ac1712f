//! A gateway for one run, in network namespaces, so that any backend can be measured on one host.

use std::sync::atomic::AtomicBool;

use anyhow::{Context, Result, ensure};
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

use super::{Place, Plan, Report};
use crate::gateway::Gateway;
use crate::load::control::Access;
use crate::site::{Host, Layout, Site};

/// Gives the worker the last core, and the tester the others.
pub(in crate::load) fn run(plan: Plan, backend: &str, interrupted: &AtomicBool) -> Result<Report> {
    ensure!(mbms_lab::privileged(), "--own-gateway needs root, for network namespaces");
    let mut cores = sched_getaffinity(Pid::from_raw(0))?;
    let usable =
        Vec::from_iter((0..CpuSet::count()).filter(|&core| cores.is_set(core) == Ok(true)));
    let (&core, _) = (usable.split_last().filter(|(_, others)| !others.is_empty()))
        .context("--own-gateway needs two cores, one of them for the tester")?;
    cores.unset(core)?;

    let site = Site::linked(Layout::PLAIN)?;
    let (address, interfaces) = (site.addresses.gateway[0], site.interfaces());
    let configuration = format!(
        "[control]\nlisten = \"unix:control.sock\"\n[data_plane]\nbackend = \"{backend}\"\n\
         address = \"{address}\"\ninterfaces = {interfaces:?}\ncores = [{core}]\n"
    );
    let gateway = Gateway::start(&Gateway::find_program(), &site, &configuration)?;
    let access = Access::plain(gateway.control().next().context("the gateway has no API")?);
    let tester = (site.addresses.server, site.addresses.first_port).into();
    site.on(Host::Server, || {
        sched_setaffinity(Pid::from_raw(0), &cores)?;
        super::run(
            plan,
            Place { access: &access, tester, gateway: None, shares_host: true },
            interrupted,
        )
    })
}
