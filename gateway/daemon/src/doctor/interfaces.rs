//! The interfaces that AF_XDP would serve: driver and mode, queues, and MTU.

use std::io::{self, ErrorKind};

use mbms_io::survey::{self, Interface, LARGEST_MTU, XdpSupport};
use mbms_io::{BackendKind, Network, Settings};

use super::{DoctorContext, FindingSeverity, Findings, counted};
use crate::config::Config;

pub(super) fn read(config: &Config, found: &mut Findings) -> Vec<Interface> {
    let mut interfaces = Vec::new();
    for name in &config.data_plane.interfaces {
        let links: io::Result<Vec<Interface>> = survey::carriers(name)
            .and_then(|links| links.iter().map(|link| survey::interface(link)).collect());
        match links {
            Ok(links) if links.is_empty() => {
                found.add(
                    FindingSeverity::Fail,
                    "link",
                    format!("{name} has no members; give it some"),
                );
            }
            Ok(links) => {
                // A bond outlives the loss of a member.
                let has_carrier = links.iter().any(|link| link.has_carrier);
                for Interface { name, .. } in links.iter().filter(|link| !link.has_carrier) {
                    let mend = format!("run `ip link set dev {name} up`, and check its cable");
                    let verdict =
                        if has_carrier { FindingSeverity::Warn } else { FindingSeverity::Fail };
                    found.add(verdict, "link", format!("{name} has no carrier; {mend}"));
                }
                interfaces.extend(links);
            }
            // That is reported with its line in the file.
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            Err(error) => {
                let text = format!("cannot read {name}: {error}; allow AF_NETLINK in the sandbox");
                found.add(FindingSeverity::Fail, "link", text);
            }
        }
    }
    interfaces
}

pub(super) fn examine(case: &DoctorContext<'_>, found: &mut Findings) {
    for interface in &case.interfaces {
        let name = &interface.name;
        if !interface.is_ethernet {
            let text = format!("{name} is not Ethernet; name an interface that is");
            found.add(case.loss_of_backend(), "link", text);
            continue;
        }
        if let Some(id) = interface.program.filter(|_| !case.is_running) {
            let text = format!(
                "{name} already has an XDP program (id {id}); stop the process that owns it, or \
                 run `ip link set dev {name} xdp off`"
            );
            found.add(case.loss_of_backend(), "driver", text);
        }
        driver(interface, found);
        queues(interface, case.config.data_plane.cores.len(), found);
        mtu(interface, found);
    }
}

/// Starts AF_XDP as the gateway would, with no port, unless something is known to stand in its way.
pub(super) fn try_start(case: &DoctorContext<'_>, found: &mut Findings) {
    let is_free = |link: &Interface| link.is_ethernet && link.program.is_none();
    let can_try = !case.is_running && survey::xdp_capabilities().is_ok();
    if !can_try || case.interfaces.is_empty() || !case.interfaces.iter().all(is_free) {
        return;
    }
    let settings = Settings {
        backend: Some(BackendKind::AfXdp),
        interfaces: case.config.data_plane.interfaces.clone(),
        workers: case.config.data_plane.cores.len(),
        busy_poll: false,
    };
    match Network::start_awaiting(&settings) {
        Ok((network, _)) => {
            // A semicolon would begin the mend.
            let links = network.links().report().description.replace("; ", " and ");
            if links.contains(": awaited") {
                let text = format!(
                    "{links}, so the gateway would run but not be ready; bring up what is awaited"
                );
                found.add(FindingSeverity::Fail, "start", text);
            } else {
                found.ok("start", links);
            }
        }
        Err(error) => found.add(case.loss_of_backend(), "start", error),
    }
}

fn driver(Interface { name, driver, xdp, .. }: &Interface, found: &mut Findings) {
    let (verdict, mode) = match xdp {
        Some(XdpSupport::ZeroCopy) => (FindingSeverity::Ok, "native XDP, zero-copy"),
        Some(XdpSupport::Native) => (FindingSeverity::Ok, "native XDP, copy mode"),
        Some(XdpSupport::Generic) => (
            FindingSeverity::Warn,
            "generic XDP only, which is slower; name a physical interface whose driver has XDP",
        ),
        None => (FindingSeverity::Ok, "this kernel tells the XDP mode only at a start"),
    };
    let driver = driver.as_deref().unwrap_or("unknown driver");
    found.add(verdict, "driver", format!("{name} ({driver}): {mode}"));
}

fn queues(Interface { name, queues, .. }: &Interface, workers: usize, found: &mut Findings) {
    let queues = *queues as usize;
    let counts =
        format!("{name} has {} for {}", counted(queues, "queue"), counted(workers, "worker"));
    let harm = if queues < workers {
        "some workers get packets only through others"
    } else if !queues.is_multiple_of(workers) {
        "some workers serve more than others"
    } else {
        return found.ok("queues", counts);
    };
    let text = format!("{counts}, so {harm}; run `ethtool -L {name} combined {workers}`");
    found.add(FindingSeverity::Warn, "queues", text);
}

fn mtu(Interface { name, mtu, .. }: &Interface, found: &mut Findings) {
    let harm = match *mtu {
        ..1500 => "the largest packets do not fit".into(),
        1500..=LARGEST_MTU => return found.ok("mtu", format!("{name} has {mtu}")),
        _ => format!("zero-copy (up to {LARGEST_MTU}) is lost, and native XDP may be too"),
    };
    let text = format!("{name} has {mtu}, so {harm}; run `ip link set dev {name} mtu 1500`");
    found.add(FindingSeverity::Warn, "mtu", text);
}
