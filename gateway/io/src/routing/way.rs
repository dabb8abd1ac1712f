//! The way that the kernel would send a packet, found without sending one.

use std::io;
use std::net::IpAddr;
use std::num::NonZeroU32;

use mbms_wire::Flow;

use super::netlink::KernelRoute;
use super::{NetlinkSocket, RouteKey};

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
    /// It has not answered ARP or neighbour discovery.
    Silent,
}

/// The way to `to`. `from` may be unspecified.
pub fn way(from: IpAddr, to: IpAddr, interface: Option<NonZeroU32>) -> io::Result<Way> {
    let mut netlink = NetlinkSocket::open()?;
    let path =
        RouteKey { from, to, interface, is_unicast: false, size: super::AddressBlockSize::One };
    let route = netlink.route(path).unwrap_or(None);
    describe(&mut netlink, to, route)
}

/// The way of a UDP flow, which routing rules may choose by its port or DSCP.
pub fn way_of(flow: &Flow) -> io::Result<Way> {
    let mut netlink = NetlinkSocket::open()?;
    let route = netlink.route_of(flow).unwrap_or(None);
    describe(&mut netlink, flow.to.ip(), route)
}

fn describe(
    netlink: &mut NetlinkSocket,
    to: IpAddr,
    route: Option<KernelRoute>,
) -> io::Result<Way> {
    let Some(route) = route else {
        let is_local = to.is_unspecified() || netlink.interface_with_address(to)?.is_some();
        return Ok(if is_local { Way::Local } else { Way::None });
    };
    let link = netlink.link(route.next.interface)?;
    let state = netlink.neighbour(route.next);
    let neighbour = if state.mac.is_some() || !link.has_neighbours || to.is_multicast() {
        Neighbourhood::Known
    } else if state.unanswered {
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
