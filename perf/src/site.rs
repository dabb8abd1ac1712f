//! Where a gateway and its emulated peers run: on loopback, or in network namespaces.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, UdpSocket};

use mbms_lab::{Namespace, veth};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

/// How many ports from [`Addresses::first_port`] on are free for the gateway.
pub const PORTS: u16 = 48;
/// The name, on each peer, of its link to the gateway.
pub const PEER_INTERFACE: &str = "gateway0";

/// The name, on the gateway, of its link to the servers.
pub const SERVER_INTERFACE: &str = "core0";
const BMSC_INTERFACE: &str = "radio0";

/// A network that lasts as long as this value.
#[derive(Debug)]
pub struct Site {
    /// Who is where.
    pub addresses: Addresses,
    network: SiteNetwork,
}

/// A machine of a [`Site`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Host {
    /// Runs the gateway.
    Gateway,
    /// Runs the controlling servers, the stranger, and the handsets' unicast side.
    Server,
    /// Receives the bearers.
    BmSc,
}

/// The shape of a site in namespaces.
#[derive(Clone, Copy, Debug)]
pub struct Layout {
    /// Whether addresses are IPv6 rather than IPv4.
    pub ipv6: bool,
    /// The queues of each link.
    pub queues: usize,
    /// Whether the BM-SC has a link of its own, rather than sharing the servers'.
    pub two_links: bool,
}

impl Layout {
    /// IPv4 on one link with one queue.
    pub const PLAIN: Self = Self { ipv6: false, queues: 1, two_links: false };

    /// The addresses of such a site, all from the ranges kept for documentation.
    pub fn addresses(self) -> Addresses {
        Addresses {
            gateway: [self.address(0, 1), self.address(0, 2)],
            first_port: 20_000,
            server: self.address(0, 10),
            stranger: self.address(0, 66),
            handsets: self.address(0, 30),
            bmsc: self.address(self.two_links.into(), 20),
        }
    }

    fn address(self, link: u16, host: u8) -> IpAddr {
        match (self.ipv6, link) {
            (true, _) => Ipv6Addr::new(0x2001, 0xdb8, link, 0, 0, 0, 0, host.into()).into(),
            (false, 0) => [192, 0, 2, host].into(),
            (false, _) => [198, 51, 100, host].into(),
        }
    }
}

/// The addresses of a [`Site`].
#[derive(Clone, Copy, Debug)]
pub struct Addresses {
    /// The gateway's, enough for two pools.
    pub gateway: [IpAddr; 2],
    /// The first of [`PORTS`] free ports. It is even.
    pub first_port: u16,
    /// The controlling servers'.
    pub server: IpAddr,
    /// One that no configuration names.
    pub stranger: IpAddr,
    /// Where handsets send and receive unicast.
    pub handsets: IpAddr,
    /// The BM-SC's.
    pub bmsc: IpAddr,
}

#[derive(Debug)]
enum SiteNetwork {
    /// Holding the port below a block tells other sites that the block is in use.
    Loopback {
        _claim: UdpSocket,
    },
    Linked {
        gateway: Namespace,
        server: Namespace,
        bmsc: Option<Namespace>,
    },
}

impl Site {
    /// A site on the host's loopback, with ports that no other site or program is using.
    pub fn loopback() -> io::Result<Self> {
        let host = |last: u8| IpAddr::from([127, 0, 0, last]);
        let bind = |port: u16| UdpSocket::bind((Ipv4Addr::LOCALHOST, port));
        // Below the ephemeral range, where the kernel gives no port away meanwhile.
        for first_port in (22_000..32_000).step_by(usize::from(PORTS) + 2) {
            let Ok(claim) = bind(first_port - 1) else { continue };
            if (first_port..first_port + PORTS).all(|port| bind(port).is_ok()) {
                let addresses = Addresses {
                    gateway: [host(1), host(2)],
                    first_port,
                    server: host(1),
                    stranger: host(66),
                    handsets: host(30),
                    bmsc: host(1),
                };
                return Ok(Self { addresses, network: SiteNetwork::Loopback { _claim: claim } });
            }
        }
        Err(io::Error::other(format!("127.0.0.1 has no {PORTS} free UDP ports in a row")))
    }

    /// A site in new namespaces, joined by veth. Needs root.
    pub fn linked(layout: Layout) -> io::Result<Self> {
        let addresses = layout.addresses();
        let assign = |host: &Namespace, interface: &str, address: IpAddr| {
            let prefix = if address.is_ipv6() { "64 nodad" } else { "24" };
            host.ip(&format!("address add {address}/{prefix} dev {interface}")).map(drop)
        };
        let (gateway, server) = (Namespace::new()?, Namespace::new()?);
        veth(&gateway, SERVER_INTERFACE, &server, PEER_INTERFACE, layout.queues)?;
        for address in addresses.gateway {
            assign(&gateway, SERVER_INTERFACE, address)?;
        }
        for address in [addresses.server, addresses.stranger, addresses.handsets] {
            assign(&server, PEER_INTERFACE, address)?;
        }
        let bmsc = layout.two_links.then(Namespace::new).transpose()?;
        if let Some(bmsc) = &bmsc {
            veth(&gateway, BMSC_INTERFACE, bmsc, PEER_INTERFACE, layout.queues)?;
            assign(&gateway, BMSC_INTERFACE, layout.address(1, 1))?;
        }
        assign(bmsc.as_ref().unwrap_or(&server), PEER_INTERFACE, addresses.bmsc)?;
        // Wireshark decodes by port, so no tunnel may happen to get one of a bearer's.
        for host in [&gateway, &server].into_iter().chain(&bmsc) {
            host.sysctl("net/ipv4/ip_local_port_range", "50000 60999")?;
        }
        Ok(Self { addresses, network: SiteNetwork::Linked { gateway, server, bmsc } })
    }

    /// A site whose hosts the caller has joined, by the gateway's [`SERVER_INTERFACE`].
    pub fn joined(addresses: Addresses, gateway: Namespace, server: Namespace) -> Self {
        Self { addresses, network: SiteNetwork::Linked { gateway, server, bmsc: None } }
    }

    /// The gateway's interfaces, with the one toward the BM-SC last. None on loopback.
    pub fn interfaces(&self) -> &'static [&'static str] {
        match self.network {
            SiteNetwork::Loopback { .. } => &[],
            SiteNetwork::Linked { bmsc: None, .. } => &[SERVER_INTERFACE],
            SiteNetwork::Linked { bmsc: Some(_), .. } => &[SERVER_INTERFACE, BMSC_INTERFACE],
        }
    }

    /// A host's namespace, unless the site is on loopback.
    pub fn namespace(&self, host: Host) -> Option<&Namespace> {
        let SiteNetwork::Linked { gateway, server, bmsc } = &self.network else { return None };
        Some(match host {
            Host::Gateway => gateway,
            Host::Server => server,
            Host::BmSc => bmsc.as_ref().unwrap_or(server),
        })
    }

    /// Runs `work` on a host. The sockets and processes that it makes stay there.
    pub fn on<T: Send>(&self, host: Host, work: impl FnOnce() -> T + Send) -> T {
        match self.namespace(host) {
            Some(namespace) => namespace.enter(work),
            None => work(),
        }
    }

    /// Binds a socket to any free port of one of a host's addresses.
    pub fn bind(&self, host: Host, address: IpAddr) -> io::Result<UdpSocket> {
        self.on(host, || UdpSocket::bind((address, 0)))
    }

    /// Binds a socket for each of many handsets. This lifts the process's limit on open files as
    /// far as it may.
    pub fn bind_handsets(&self, count: usize) -> io::Result<Vec<UdpSocket>> {
        let (_, most) = getrlimit(Resource::RLIMIT_NOFILE)?;
        setrlimit(Resource::RLIMIT_NOFILE, most, most)?;
        let address = (self.addresses.handsets, 0);
        self.on(Host::Server, || (0..count).map(|_| UdpSocket::bind(address)).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn two_sites_on_loopback_share_no_port() {
        let sites = [Site::loopback().unwrap(), Site::loopback().unwrap()];
        assert!(sites[0].addresses.first_port.abs_diff(sites[1].addresses.first_port) >= PORTS);
    }
}
