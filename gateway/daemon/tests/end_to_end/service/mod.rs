//! The gateway as a service: not root, and with just what its unit grants.

mod manager;
mod unit;

use std::io::{self, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::{Duration, Instant};

use mbms_perf::server::Talker;
use mbms_perf::site::{Host, Layout, Site};

use self::manager::Service;
use crate::host::allow_backend;
use crate::prerequisites::installed;
use crate::process::datagrams_sent_by_kernel;
use crate::run::PATIENCE;

/// The namespace is the test's own, so any port is free.
const METRICS: &str = "127.0.0.1:9464";

#[test]
fn af_xdp_runs_within_the_unit() -> anyhow::Result<()> {
    runs_within_the_unit("af_xdp", "bpf")
}

#[test]
fn io_uring_runs_within_the_unit() -> anyhow::Result<()> {
    runs_within_the_unit("io_uring", "io_uring_enter")
}

#[test]
fn sockets_run_within_the_unit() -> anyhow::Result<()> {
    runs_within_the_unit("sockets", "recvmmsg")
}

fn runs_within_the_unit(backend: &str, typical_call: &str) -> anyhow::Result<()> {
    if !(mbms_lab::privileged_or_skip()
        && allow_backend(backend, 1)
        && installed("strace", "-V", "strace")
        && installed("systemd-analyze", "--help", "syscall-filter"))
    {
        return Ok(());
    }
    // Four queues lock more memory than the unit's limit alone allows.
    let site = Site::linked(Layout { queues: 4, ..Layout::PLAIN })?;
    let (server, bmsc) = (site.addresses.server, site.addresses.bmsc);
    let (server, bmsc) = (site.bind(Host::Server, server)?, site.bind(Host::BmSc, bmsc)?);
    let group = SocketAddr::new(site.addresses.gateway[0], site.addresses.first_port);
    let (empty, with_group) = configurations(&site, backend, bmsc.local_addr()?, group);

    let service = Service::start(&site, &empty)?;
    assert!(service.expect("READY=1").contains(backend));
    service.expect("WATCHDOG=1");
    assert!(service.reload("[nonsense]")?.contains("the reload changed nothing"));
    // So the port is opened, and the next hop found, with no capability left.
    assert!(!service.reload(&with_group)?.contains("changed nothing"));
    service.expect("WATCHDOG=1");
    let mut scrape = site.on(Host::Gateway, || TcpStream::connect(METRICS))?;
    scrape.set_read_timeout(Some(PATIENCE))?;
    scrape.write_all(b"GET /metrics HTTP/1.0\r\n\r\n")?;
    assert!(io::read_to_string(scrape)?.contains("mbms_"));

    bmsc.set_read_timeout(Some(Duration::from_millis(200)))?;
    let (deadline, mut talker, mut buffer) = (Instant::now() + PATIENCE, Talker::new(1), [0; 1500]);
    loop {
        assert!(Instant::now() < deadline, "no voice left by way of {backend}");
        let (frame, before) = (talker.voice(), datagrams_sent_by_kernel(&site));
        server.send_to(&frame, group)?;
        let mut arrivals = std::iter::from_fn(|| {
            mbms_lab::uninterrupted(|| bmsc.recv(&mut buffer))
                .ok()
                .map(|size| buffer[..size].ends_with(&frame))
        });
        if arrivals.any(|is_the_frame| is_the_frame)
            && (backend != "af_xdp" || datagrams_sent_by_kernel(&site) == before)
        {
            break;
        }
    }

    let threads = service.threads()?;
    assert!(threads.iter().any(|status| status.contains("worker-0")));
    for status in threads {
        assert!(!status.contains("Uid:\t0\t"), "{status}");
        // Binding the queues of a link that comes later takes capabilities.
        let kept = if status.starts_with("Name:\tlinks\n") { 2 } else { 0 };
        for set in &["CapPrm", "CapEff", "CapInh", "CapAmb"][kept..] {
            assert!(status.contains(&format!("{set}:\t0000000000000000")), "{set} in {status}");
        }
    }

    let usage = service.stop()?;
    assert!(usage.system_calls.contains(typical_call), "{:?}", usage.system_calls);
    assert_eq!(usage.address_families.contains("AF_XDP"), backend == "af_xdp");
    let families = unit::words("RestrictAddressFamilies").map(String::from).collect();
    let denied =
        &(&usage.system_calls - &unit::system_calls()) | &(&usage.address_families - &families);
    assert!(denied.is_empty(), "the unit does not allow {denied:?}");
    Ok(())
}

/// A configuration with a bearer, and the same with a group on it.
fn configurations(
    site: &Site,
    backend: &str,
    bmsc: SocketAddr,
    group: SocketAddr,
) -> (String, String) {
    let interfaces = if backend == "af_xdp" { site.interfaces() } else { &[] };
    let (address, port, server) = (group.ip(), group.port(), site.addresses.server);
    let empty = format!(
        r#"control.listen = "unix:control.sock"
metrics.listen = "{METRICS}"
data_plane = {{ backend = "{backend}", address = "{address}", interfaces = {interfaces:?} }}

[[bearer]]
id = "north"
tmgi = "00000100f110"
multicast = "239.1.0.1"
bitrate = "4000 kbit/s"
egress = {{ kind = "mb2u", to = "{bmsc}" }}
"#
    );
    let with_group = format!(
        r#"{empty}
[[group]]
id = "fire"
uri = "sip:fire@example.org"
bearers = ["north"]
server = ["{server}"]
port = {port}
"#
    );
    (empty, with_group)
}
