//! A copy of the links and neighbours that some paths lead to.

use std::hash::BuildHasher;
use std::io;
use std::net::IpAddr;

use mbms_wire::Flow;
use netlink_packet_route::RouteNetlinkMessage;
use netlink_packet_route::neighbour_table::{NeighbourTableAttribute, NeighbourTableMessage};
use rustc_hash::{FxBuildHasher, FxHashMap, FxHashSet};

use super::block::{AddressBlockSize, SplitBlocks};
use super::netlink::{KernelNeighbour, KernelRoute, NeighbourKey, NetlinkSocket, NoRoute};
use super::{FrameRoute, MacAddress, NetworkLink, NextHop, RouteKey};

/// The index of `lo` in every network namespace.
const LOOPBACK: u32 = 1;

/// Turns routes into next hops.
pub(super) struct RouteTable {
    netlink: NetlinkSocket,
    /// By index. One that has been removed has no state.
    links: FxHashMap<u32, Option<EgressLink>>,
    neighbours: FxHashMap<NeighbourKey, CachedNeighbour>,
    splits: SplitBlocks,
}

/// A link that a route leaves by.
struct EgressLink {
    link: NetworkLink,
    /// The index and MAC of each interface on which its frames may be put: its own, or for a bond
    /// those of the members that send.
    senders: Vec<(u32, MacAddress)>,
}

struct CachedNeighbour {
    state: KernelNeighbour,
    /// The period in which a worker was last asked to have it confirmed.
    confirmed: Option<u32>,
}

impl RouteTable {
    pub(super) fn new(netlink: NetlinkSocket) -> Self {
        Self {
            netlink,
            links: FxHashMap::default(),
            neighbours: FxHashMap::default(),
            splits: SplitBlocks::default(),
        }
    }

    /// Has each link read again when it is next needed.
    pub(super) fn forget_links(&mut self) {
        self.links.clear();
        self.splits.forget();
        // This waits for the kernel's routing lock, and so for the end of a change that was
        // announced before it was complete.
        let _ = self.netlink.link(LOOPBACK);
    }

    /// A block has a route only if all of it is behind one router.
    pub(super) fn route(&mut self, path: RouteKey) -> Result<Option<KernelRoute>, NoRoute> {
        let route = self.netlink.route(path)?;
        Ok(route.filter(|route| path.size == AddressBlockSize::One || self.may_share(path, route)))
    }

    fn may_share(&mut self, block: RouteKey, route: &KernelRoute) -> bool {
        let is_bond = self.link(route.next.interface).is_some_and(|link| link.is_bond);
        // Narrow blocks spread over a bond's members.
        route.next.address != block.to
            && !(is_bond && block.size == AddressBlockSize::Wide)
            && self.splits.is_whole(block.size, block.to, &mut self.netlink)
    }

    /// Rereads the split blocks later: an ICMP redirect splits a block, and netlink does not report it.
    pub(super) fn forget_splits(&mut self) {
        self.splits.forget();
    }

    pub(super) fn route_of(&mut self, flow: &Flow) -> Result<Option<KernelRoute>, NoRoute> {
        self.netlink.route_of(flow)
    }

    pub(super) fn link(&mut self, index: u32) -> Option<&NetworkLink> {
        self.egress_link(index).map(|egress_link| &egress_link.link)
    }

    pub(super) fn interface_with_address(&mut self, local: IpAddr) -> io::Result<Option<u32>> {
        self.netlink.interface_with_address(local)
    }

    pub(super) fn next_hop(&mut self, path: RouteKey, route: KernelRoute) -> NextHop {
        let Some(EgressLink { link, senders }) = self.egress_link(route.next.interface) else {
            return NextHop::Kernel;
        };
        if !link.carrier {
            return NextHop::LinkDown;
        }
        let mtu = u16::try_from(route.mtu.unwrap_or(link.mtu).min(link.mtu)).unwrap_or(u16::MAX);
        // A path keeps to one member of a bond, and so stays in order.
        let member = (FxBuildHasher.hash_one(path) as usize).checked_rem(senders.len());
        let Some(&(interface, source_mac)) = member.and_then(|member| senders.get(member)) else {
            return NextHop::Kernel;
        };
        let mac = multicast_mac(route.next.address).or_else(|| self.neighbour(route.next).mac);
        let Some(destination_mac) = mac else { return NextHop::Kernel };
        let source = route.source;
        NextHop::Direct(FrameRoute { interface, mtu, destination_mac, source_mac, source })
    }

    /// Whether packets for `peer` must wait for it to answer.
    pub(super) fn is_unresolved(&mut self, peer: NeighbourKey) -> bool {
        let asks = |link: &NetworkLink| link.has_neighbours && link.mac.is_some();
        !peer.address.is_multicast()
            && self.link(peer.interface).is_some_and(asks)
            && self.neighbour(peer).mac.is_none()
    }

    /// The lesser `gc_thresh3` of the two families. Only the first namespace has it in /proc.
    pub(super) fn most_neighbours(&mut self) -> Option<u32> {
        let question = RouteNetlinkMessage::GetNeighbourTable(NeighbourTableMessage::default());
        let limits = self.netlink.dump(question, |answer| {
            let RouteNetlinkMessage::NewNeighbourTable(table) = answer else { return None };
            table.attributes.iter().find_map(|attribute| match attribute {
                NeighbourTableAttribute::Threshold3(limit) => Some(*limit),
                _ => None,
            })
        });
        limits.ok()?.into_iter().min()
    }

    fn egress_link(&mut self, index: u32) -> Option<&EgressLink> {
        let read = || {
            let link = self.netlink.link(index).ok()?;
            let members = self.netlink.carriers_of(&link).unwrap_or_default().into_iter();
            let sending = members.filter(|m| m.index == index || m.carrier && !m.is_standby);
            let senders = sending.filter_map(|member| Some((member.index, member.mac?))).collect();
            Some(EgressLink { link, senders })
        };
        self.links.entry(index).or_insert_with(read).as_ref()
    }

    /// Takes a notification about a neighbour, and returns what was known of it, if anything.
    pub(super) fn note(
        &mut self,
        peer: NeighbourKey,
        state: KernelNeighbour,
    ) -> Option<KernelNeighbour> {
        Some(std::mem::replace(&mut self.neighbours.get_mut(&peer)?.state, state))
    }

    /// Whether a packet for `peer` should go through the kernel. Frames from AF_XDP never make it
    /// check a stale neighbour, but one packet of its own does. Says yes once in a period at most.
    pub(super) fn take_confirmation(&mut self, peer: NeighbourKey, period: u32) -> bool {
        let stale = self.neighbours.get_mut(&peer).filter(|known| known.state.stale);
        stale.is_some_and(|known| known.confirmed.replace(period) != Some(period))
    }

    /// Forgets the other neighbours. They are read again when they are next needed.
    pub(super) fn keep_neighbours(&mut self, wanted: &FxHashSet<NeighbourKey>) {
        self.neighbours.retain(|peer, _| wanted.contains(peer));
    }

    /// The kernel does not announce that it has begun to ask for a neighbour.
    pub(super) fn reread_neighbour(&mut self, peer: NeighbourKey) -> KernelNeighbour {
        self.neighbours.remove(&peer);
        self.neighbour(peer)
    }

    pub(super) fn neighbour(&mut self, peer: NeighbourKey) -> KernelNeighbour {
        let read = || CachedNeighbour { state: self.netlink.neighbour(peer), confirmed: None };
        self.neighbours.entry(peer).or_insert_with(read).state
    }
}

/// RFC 1112 6.4 and RFC 2464 7.
fn multicast_mac(address: IpAddr) -> Option<MacAddress> {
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
