//! The way that the kernel would send a packet, found without sending one.

use std::io;
use std::net::{IpAddr, UdpSocket};
use std::num::NonZeroU32;

use super::{Netlink, Path};

/// How packets reach an address.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Way {
    /// The address is this host's.
    Local,
    /// There is no plain route.
    None,
    /// By an interface.
    Link {
        /// Its name.
        interface: String,
        /// Whether it is up and has a carrier.
        has_carrier: bool,
        /// The lesser of its MTU and the route's.
        mtu: u32,
        /// The router, or the address itself.
        next_hop: IpAddr,
        /// What the kernel knows of the next hop.
        neighbour: Neighbourhood,
    },
}

/// What the kernel knows of a next hop.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Neighbourhood {
    /// Its MAC is known, or none is needed.
    Known,
    /// Nothing has been sent to it lately.
    Untried,
    /// It did not answer ARP or neighbour discovery.
    Silent,
}

/// The way to `to`. `from` may be unspecified.
pub fn way(from: IpAddr, to: IpAddr, interface: Option<NonZeroU32>) -> io::Result<Way> {
    let mut netlink = Netlink::open()?;
    let Ok(Some(route)) = netlink.route(Path { from, to, interface }) else {
        let is_local = !to.is_multicast() && UdpSocket::bind((to, 0)).is_ok();
        return Ok(if is_local { Way::Local } else { Way::None });
    };
    let link = netlink.link(route.next.interface)?;
    let state = netlink.neighbour(route.next);
    let neighbour = if state.mac.is_some() || !link.has_neighbours || to.is_multicast() {
        Neighbourhood::Known
    } else if state.failed {
        Neighbourhood::Silent
    } else {
        Neighbourhood::Untried
    };
    Ok(Way::Link {
        interface: link.name,
        has_carrier: link.carrier,
        mtu: route.mtu.map_or(link.mtu, |mtu| mtu.min(link.mtu)),
        next_hop: route.next.address,
        neighbour,
    })
}
