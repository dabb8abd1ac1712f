//! A gateway for one run, in network namespaces, so that any backend can be measured on one host.

use std::sync::atomic::AtomicBool;

use anyhow::{Context, Result, ensure};

use super::{OverloadHosts, OverloadPlan, OverloadReport};
use crate::gateway::Gateway;
use crate::host;
use crate::site::{Host, Layout, Site};

/// Gives the worker the last core, and the tester the others.
pub(in crate::load) fn run(
    plan: OverloadPlan,
    backend: &str,
    interrupted: &AtomicBool,
) -> Result<OverloadReport> {
    ensure!(mbms_lab::privileged(), "--own-gateway needs root, for network namespaces");
    let usable = host::usable_cores()?;
    let (&core, others) = (usable.split_last().filter(|(_, others)| !others.is_empty()))
        .context("--own-gateway needs two cores, one of them for the tester")?;

    let site = Site::linked(Layout::PLAIN)?;
    let (address, interfaces) = (site.addresses.gateway[0], site.interfaces());
    let configuration = format!(
        "[control]\nlisten = \"unix:control.sock\"\n[data_plane]\nbackend = \"{backend}\"\n\
         address = \"{address}\"\ninterfaces = {interfaces:?}\ncores = [{core}]\n"
    );
    let gateway = Gateway::start(&Gateway::find_program(), &site, &configuration)?;
    let control = &gateway.api()?;
    let tester = (site.addresses.server, site.addresses.first_port).into();
    site.on(Host::Server, || {
        host::pin(others)?;
        super::run(
            plan,
            OverloadHosts { control, tester, gateway: None, shares_host: true },
            interrupted,
        )
    })
}
