//! Checks that an address is the host's and that no program uses a port, without holding a socket.

use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};
use std::{fs, io};

use rustc_hash::FxHashSet;

use crate::kernel::{self, MissingAddressPolicy};

/// How long a list of bound ports is trusted. Nothing stops a program from binding a port later anyway.
const FRESH: Duration = Duration::from_millis(50);
/// Whether the ports below this may be used depends on capabilities, which only a bind tests.
const FIRST_UNPRIVILEGED: u16 = 1024;

/// A trial bind answers both questions, but costs several times as much as opening the port. So in
/// a run of ports on one address, only the first and those that some socket has are tried.
#[derive(Default)]
pub(super) struct PortProbe(Option<BoundPorts>);

struct BoundPorts {
    address: IpAddr,
    taken_at: Instant,
    /// The ports of the host's UDP sockets, whatever their addresses.
    bound: FxHashSet<u16>,
}

impl PortProbe {
    /// Fails as a bind to `local` would.
    pub(super) fn check(
        &mut self,
        local: SocketAddr,
        if_missing: MissingAddressPolicy,
    ) -> io::Result<()> {
        let (address, port) = (local.ip(), local.port());
        self.0.take_if(|ports| ports.address != address || ports.taken_at.elapsed() > FRESH);
        let vacant = self.0.as_ref().is_some_and(|ports| !ports.bound.contains(&port));
        if !vacant || port < FIRST_UNPRIVILEGED {
            kernel::bind(local, if_missing)?;
        }
        if self.0.is_none() {
            self.0 =
                bound_ports().map(|bound| BoundPorts { address, taken_at: Instant::now(), bound });
        }
        Ok(())
    }
}

fn bound_ports() -> Option<FxHashSet<u16>> {
    let ipv4 = fs::read_to_string("/proc/thread-self/net/udp").ok()?;
    // A host without IPv6 has no such file.
    let ipv6 = fs::read_to_string("/proc/thread-self/net/udp6").unwrap_or_default();
    let port = |line: &str| {
        let (_, port) = line.split_whitespace().nth(1)?.split_once(':')?;
        u16::from_str_radix(port, 16).ok()
    };
    Some(ipv4.lines().chain(ipv6.lines()).filter_map(port).collect())
}
