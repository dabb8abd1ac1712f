//! Two nodes and their peers, each a namespace on one bridge. etcd runs beside the peers.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};

use mbms_lab::{Namespace, veth};
use mbms_perf::site::{Layout, PEER_INTERFACE, SERVER_INTERFACE, Site};

pub(super) const NODES: [&str; 2] = ["a", "b"];

const API_PORT: u16 = 50_051;
const BRIDGE: &str = "bridge0";

/// How a node loses its link.
#[derive(Clone, Copy)]
pub(super) enum Cut {
    Cable,
    /// The node still has a carrier.
    BehindTheSwitch,
}

pub(super) struct Network {
    switch: Namespace,
    ipv6: bool,
}

impl Network {
    /// With each node's view of it.
    pub(super) fn new(ipv6: bool) -> (Self, Vec<Site>) {
        let network = Self { switch: Namespace::new().unwrap(), ipv6 };
        network
            .switch
            .ip(&format!("link add name {BRIDGE} up type bridge mcast_snooping 0"))
            .unwrap();
        let addresses = Layout { ipv6, ..Layout::PLAIN }.addresses();
        let own = [
            addresses.server,
            addresses.handsets,
            addresses.bmsc,
            addresses.stranger,
            network.etcd(),
        ];
        let peers = network.machine("peers", PEER_INTERFACE, &own);
        let site = |node| {
            let host = network.machine(&port(node), SERVER_INTERFACE, &[network.api(node).ip()]);
            Site::joined(addresses, host, peers.try_clone().unwrap())
        };
        let sites = (0..NODES.len()).map(site).collect();
        (network, sites)
    }

    /// By TCP a node's API, and by UDP its heartbeats.
    pub(super) fn api(&self, node: usize) -> SocketAddr {
        SocketAddr::new(self.address(1 + node as u8), API_PORT)
    }

    pub(super) fn etcd(&self) -> IpAddr {
        self.address(40)
    }

    pub(super) fn floating(&self, pool: u8) -> IpAddr {
        self.address(100 + pool)
    }

    pub(super) fn cut(&self, node: usize, cut: Cut) {
        let change = match cut {
            Cut::Cable => "down",
            Cut::BehindTheSwitch => "nomaster",
        };
        self.switch.ip(&format!("link set {} {change}", port(node))).unwrap();
    }

    pub(super) fn mend(&self, node: usize) {
        self.switch.ip(&format!("link set {} up master {BRIDGE}", port(node))).unwrap();
    }

    fn machine(&self, port: &str, interface: &str, own: &[IpAddr]) -> Namespace {
        let host = Namespace::new().unwrap();
        veth(&host, interface, &self.switch, port, 1).unwrap();
        self.switch.ip(&format!("link set {port} master {BRIDGE}")).unwrap();
        let prefix = if self.ipv6 { "64 nodad" } else { "24" };
        for address in own {
            host.ip(&format!("address add {address}/{prefix} dev {interface}")).unwrap();
        }
        // Clear of the ports that pools hand out, and of the API's.
        host.sysctl("net/ipv4/ip_local_port_range", "51000 60999").unwrap();
        host
    }

    fn address(&self, host: u8) -> IpAddr {
        if self.ipv6 {
            Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, host.into()).into()
        } else {
            [192, 0, 2, host].into()
        }
    }
}

fn port(node: usize) -> String {
    format!("node-{}", NODES[node])
}
