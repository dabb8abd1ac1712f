//! The interfaces that AF_XDP would serve: driver and mode, queues, and MTU.

use std::io::ErrorKind;

use mbms_io::survey::{self, Interface, LARGEST_MTU, XdpSupport};

use super::{Case, Findings, Verdict, counted};
use crate::Config;

pub(super) fn read(config: &Config, found: &mut Findings) -> Vec<Interface> {
    let mut interfaces = Vec::new();
    for name in &config.data_plane.interfaces {
        match survey::interface(name) {
            Ok(interface) => interfaces.push(interface),
            // That is reported with its line in the file.
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            Err(error) => {
                let text = format!("cannot read {name}: {error}; allow AF_NETLINK in the sandbox");
                found.add(Verdict::Fail, "link", text);
            }
        }
    }
    interfaces
}

pub(super) fn examine(case: &Case<'_>, found: &mut Findings) {
    for interface in &case.interfaces {
        let name = &interface.name;
        if !interface.is_ethernet {
            let text = format!("{name} is not Ethernet; name an interface that is");
            found.add(case.loss_of_backend(), "link", text);
            continue;
        }
        if !interface.has_carrier {
            let mend = format!("run `ip link set dev {name} up`, and check its cable");
            found.add(Verdict::Fail, "link", format!("{name} has no carrier; {mend}"));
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

fn driver(Interface { name, driver, xdp, .. }: &Interface, found: &mut Findings) {
    let (verdict, mode) = match xdp {
        Some(XdpSupport::ZeroCopy) => (Verdict::Ok, "native XDP, zero-copy"),
        Some(XdpSupport::Native) => (Verdict::Ok, "native XDP, copy mode"),
        Some(XdpSupport::Generic) => (
            Verdict::Warn,
            "generic XDP only, which is slower; name a physical interface whose driver has XDP",
        ),
        None => (Verdict::Ok, "this kernel tells the XDP mode only at the start, in the log"),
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
    found.add(Verdict::Warn, "queues", text);
}

fn mtu(Interface { name, mtu, .. }: &Interface, found: &mut Findings) {
    let harm = match *mtu {
        ..1500 => "the largest packets do not fit".into(),
        1500..=LARGEST_MTU => return found.ok("mtu", format!("{name} has {mtu}")),
        _ => format!("zero-copy (up to {LARGEST_MTU}) is lost, and native XDP may be too"),
    };
    let text = format!("{name} has {mtu}, so {harm}; run `ip link set dev {name} mtu 1500`");
    found.add(Verdict::Warn, "mtu", text);
}
