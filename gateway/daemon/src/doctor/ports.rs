//! The addresses and ports at which the gateway would receive and listen.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr, TcpListener, UdpSocket};

use mbms_io::{BackendKind, NetworkObstacle, ReachabilityChecker, survey};

use super::{DoctorContext, FindingSeverity, Findings, counted};
use crate::settings::ApiEndpoint;

/// For the API's connections, the store and the workers.
const OTHER_DESCRIPTORS: usize = 512;

pub(super) fn examine(case: &DoctorContext<'_>, found: &mut Findings) {
    let ranges = "no pool's range is among the host's ephemeral ports";
    found.ok_unless("ports", ranges.into(), |found| {
        for advice in case.config.port_advice(&case.catalog) {
            found.add(FindingSeverity::Warn, "ports", advice);
        }
    });
    for pool in case.catalog.pools() {
        if let Err(error) = check_address(pool.address) {
            let text = format!(
                "pool {} cannot receive at {}: {error}; add the address with `ip address add`, \
                 or choose one that `ip address` lists",
                pool.resource.id, pool.address
            );
            found.add(FindingSeverity::Fail, "address", text);
        }
    }
    descriptors(case, found);
    if !case.is_running {
        groups(case, found);
        listeners(case, found);
    }
}

fn descriptors(case: &DoctorContext<'_>, found: &mut Findings) {
    let ports = case.catalog.groups().flat_map(|group| group.spec.addresses()).count();
    let need = (ports + OTHER_DESCRIPTORS) as u64;
    if !case.may_use(BackendKind::AfXdp)
        && let Some(limit) = survey::descriptor_limit().filter(|&limit| limit < need)
    {
        let text = format!(
            "{} and the rest need {need} descriptors, and the limit is {limit}; raise \
             `LimitNOFILE=` (`ulimit -Hn`), or use af_xdp",
            counted(ports, "port")
        );
        found.add(
            if limit < ports as u64 { FindingSeverity::Fail } else { FindingSeverity::Warn },
            "ports",
            text,
        );
    }
}

/// A group without a `port` is given one that is free.
fn groups(case: &DoctorContext<'_>, found: &mut Findings) {
    for name in case.config.groups_with_ports() {
        let Some(group) = case.catalog.group(&name) else { continue };
        for local in group.spec.addresses() {
            let error = UdpSocket::bind(local).err();
            // A missing address is reported once, for the pool.
            if let Some(error) = error.filter(|error| error.kind() != ErrorKind::AddrNotAvailable) {
                let text = format!(
                    "group {} cannot receive at {local}: {error}; change its `port`, or stop the \
                     program that `ss -ulpn` shows there",
                    name.id()
                );
                found.add(FindingSeverity::Fail, "ports", text);
            }
        }
    }
}

fn listeners(case: &DoctorContext<'_>, found: &mut Findings) {
    let (control, metrics) = (&case.config.control, &case.config.metrics);
    let mut look = |key: &str, address: &SocketAddr, is_default: bool| {
        if let Err(error) = TcpListener::bind(address) {
            let text = format!("cannot listen at {address}: {error}; change `{key}.listen`");
            found.add(
                if is_default { FindingSeverity::Warn } else { FindingSeverity::Fail },
                "ports",
                text,
            );
        }
    };
    for endpoint in &control.listen {
        if let ApiEndpoint::Tcp(address) = endpoint {
            look("control", address, control.listen_is_default);
        }
    }
    metrics.listen.iter().for_each(|address| look("metrics", address, metrics.listen_is_default));
}

/// A bind alone succeeds at any address under `ip_nonlocal_bind`.
fn check_address(address: IpAddr) -> io::Result<()> {
    UdpSocket::bind((address, 0))?;
    match ReachabilityChecker::open().ok().and_then(|mut ways| ways.inward(address)) {
        Some(NetworkObstacle::NoAddress(_)) => Err(ErrorKind::AddrNotAvailable.into()),
        _ => Ok(()),
    }
}
