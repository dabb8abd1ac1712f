//! The follower's copy of the links and neighbours that the workers' paths lead to.

use std::net::IpAddr;

use rustc_hash::{FxHashMap, FxHashSet};

use super::netlink::{Link, Neighbour, Netlink, Peer, Route};
use super::{Direct, Mac, NextHop, Path};

/// Turns routes into next hops.
pub(super) struct Table {
    netlink: Netlink,
    /// The interfaces that AF_XDP serves, by index. One that has been removed has no state.
    links: Vec<(u32, Option<Link>)>,
    neighbours: FxHashMap<Peer, Known>,
}

struct Known {
    state: Neighbour,
    /// The period in which a worker was last asked to have it confirmed.
    confirmed: Option<u32>,
}

impl Table {
    pub(super) fn new(netlink: Netlink, interfaces: &[u32]) -> Self {
        let links = interfaces.iter().map(|&index| (index, None)).collect();
        let mut table = Self { netlink, links, neighbours: FxHashMap::default() };
        table.read_links();
        table
    }

    pub(super) fn read_links(&mut self) {
        for (index, link) in &mut self.links {
            *link = self.netlink.link(*index).ok();
        }
    }

    pub(super) fn route(&mut self, path: Path) -> Option<Route> {
        self.netlink.route(path)
    }

    pub(super) fn next_hop(&mut self, route: Route) -> NextHop {
        let position = self.links.iter().position(|(index, _)| *index == route.next.interface);
        let Some(position) = position else { return NextHop::Kernel };
        let Some(&(_, Some(Link { mac: Some(source_mac), mtu, carrier, .. }))) =
            self.links.get(position)
        else {
            return NextHop::Kernel;
        };
        if !carrier {
            return NextHop::LinkDown;
        }
        let mac = multicast_mac(route.next.address).or_else(|| self.neighbour(route.next).mac);
        let Some(destination_mac) = mac else { return NextHop::Kernel };
        NextHop::Direct(Direct {
            interface: position as u16,
            mtu: u16::try_from(route.mtu.unwrap_or(mtu).min(mtu)).unwrap_or(u16::MAX),
            destination_mac,
            source_mac,
            source: route.source,
        })
    }

    /// Takes the kernel's news of a neighbour, and tells whether it changes a next hop.
    pub(super) fn note(&mut self, peer: Peer, state: Neighbour) -> bool {
        let Some(known) = self.neighbours.get_mut(&peer) else { return false };
        std::mem::replace(&mut known.state, state).mac != state.mac
    }

    /// Whether a packet for `peer` should go through the kernel. Frames from AF_XDP never make it
    /// check a stale neighbour, but one packet of its own does. Says yes once in a period at most.
    pub(super) fn take_confirmation(&mut self, peer: Peer, period: u32) -> bool {
        let stale = self.neighbours.get_mut(&peer).filter(|known| known.state.stale);
        stale.is_some_and(|known| known.confirmed.replace(period) != Some(period))
    }

    /// Forgets the other neighbours. They are read again when they are next needed.
    pub(super) fn keep_neighbours(&mut self, wanted: &FxHashSet<Peer>) {
        self.neighbours.retain(|peer, _| wanted.contains(peer));
    }

    fn neighbour(&mut self, peer: Peer) -> Neighbour {
        let read = || Known { state: self.netlink.neighbour(peer), confirmed: None };
        self.neighbours.entry(peer).or_insert_with(read).state
    }
}

/// RFC 1112 6.4 and RFC 2464 7.
fn multicast_mac(address: IpAddr) -> Option<Mac> {
    address.is_multicast().then(|| match address {
        IpAddr::V4(group) => {
            let [_, b, c, d] = group.octets();
            [0x01, 0x00, 0x5e, b & 0x7f, c, d]
        }
        IpAddr::V6(group) => {
            let [.., a, b, c, d] = group.octets();
            [0x33, 0x33, a, b, c, d]
        }
    })
}
