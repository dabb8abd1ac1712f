//! The drill's machines, each a namespace on one bridge.

use std::net::{IpAddr, SocketAddr};

use anyhow::Result;
use mbms_lab::{Namespace, veth};

use crate::site::{Layout, PEER_INTERFACE, SERVER_INTERFACE, Site};

pub(super) const NODES: usize = 3;
pub(super) const POOLS: usize = 3;
pub(super) const ETCD_ADDRESS: IpAddr = address(40);

const API_PORT: u16 = 50_051;
const BRIDGE: &str = "bridge0";

pub(super) struct FailoverNetwork {
    /// Each gateway's view of it. The servers, handsets and BM-SCs are the same in all.
    pub(super) sites: Vec<Site>,
    pub(super) peers: Namespace,
    pub(super) etcd: Namespace,
    switch: Namespace,
}

impl FailoverNetwork {
    pub(super) fn new() -> Result<Self> {
        let (switch, addresses) = (Namespace::new()?, Layout::PLAIN.addresses());
        switch.ip(&format!("link add name {BRIDGE} up type bridge"))?;
        let machine = |port: &str, interface: &str, own: &[IpAddr]| -> Result<Namespace> {
            let host = Namespace::new()?;
            veth(&host, interface, &switch, port, 1)?;
            switch.ip(&format!("link set {port} master {BRIDGE}"))?;
            for address in own {
                host.ip(&format!("address add {address}/24 dev {interface}"))?;
            }
            // Clear of the ports that pools hand out, and of the API's.
            host.sysctl("net/ipv4/ip_local_port_range", "51000 60999")?;
            Ok(host)
        };
        let own = [addresses.server, addresses.handsets, addresses.bmsc];
        let peers = machine("peers", PEER_INTERFACE, &own)?;
        let etcd = machine("etcd", PEER_INTERFACE, &[ETCD_ADDRESS])?;
        let site = |node| {
            let host = machine(&node_name(node), SERVER_INTERFACE, &[api(node).ip()])?;
            Ok(Site::joined(addresses, host, peers.try_clone()?))
        };
        let sites = (0..NODES).map(site).collect::<Result<_>>()?;
        Ok(Self { sites, peers, etcd, switch })
    }

    /// Pulls a gateway's cable at the switch, or puts it back.
    pub(super) fn set_link(&self, node: usize, is_up: bool) -> Result<()> {
        let state = if is_up { "up" } else { "down" };
        Ok(self.switch.ip(&format!("link set {} {state}", node_name(node))).map(drop)?)
    }
}

pub(super) fn node_name(node: usize) -> String {
    format!("node-{}", node + 1)
}

pub(super) fn pool_id(pool: usize) -> String {
    format!("pool-{}", pool + 1)
}

pub(super) fn api(node: usize) -> SocketAddr {
    SocketAddr::new(address(1 + node as u8), API_PORT)
}

pub(super) fn pool_address(pool: usize) -> IpAddr {
    address(101 + pool as u8)
}

const fn address(host: u8) -> IpAddr {
    IpAddr::V4(std::net::Ipv4Addr::new(192, 0, 2, host))
}
