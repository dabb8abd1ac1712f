//! Netlink queries about links, routes and neighbours, and the kernel's notifications of changes.

use std::io;
use std::net::IpAddr;
use std::os::fd::{AsRawFd, RawFd};

use mbms_wire::Flow;
use netlink_packet_core::{
    NLM_F_ACK, NLM_F_DUMP, NLM_F_REQUEST, NetlinkBuffer, NetlinkMessage, NetlinkPayload,
};
use netlink_packet_route::link::{LinkAttribute, LinkExtentMask, LinkMessage};
use netlink_packet_route::neighbour::{
    NeighbourAddress, NeighbourAttribute, NeighbourMessage, NeighbourState,
};
use netlink_packet_route::route::{
    RouteAddress, RouteAttribute, RouteMessage, RouteMetric, RouteType, RouteVia,
};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage};
use netlink_sys::Socket;
use netlink_sys::protocols::NETLINK_ROUTE;

use super::{MacAddress, NetworkLink, RouteKey};

const LONGEST_MESSAGE: usize = 64 << 10;

/// A routing socket.
pub(crate) struct NetlinkSocket {
    socket: Socket,
    buffer: Vec<u8>,
}

/// The kernel's route for one path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct KernelRoute {
    pub(super) next: NeighbourKey,
    pub(super) source: IpAddr,
    pub(super) mtu: Option<u32>,
}

/// The kernel would refuse to send on a path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct NoRoute;

/// An address on a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct NeighbourKey {
    pub(super) interface: u32,
    pub(super) address: IpAddr,
}

/// What the kernel knows of a peer.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct KernelNeighbour {
    pub(super) mac: Option<MacAddress>,
    /// The kernel would check the address if it had a packet to send there.
    pub(super) stale: bool,
    /// The kernel has asked for the address, and has had no answer so far.
    pub(super) unanswered: bool,
}

/// A notification from the kernel.
pub(crate) enum NetlinkEvent {
    Neighbour(NeighbourKey, KernelNeighbour),
    /// A link, address, rule or route has changed.
    Routing,
    /// Some notifications were lost.
    Overrun,
}

impl NetlinkSocket {
    pub(crate) fn open() -> io::Result<Self> {
        let mut socket = Socket::new(NETLINK_ROUTE)?;
        socket.bind_auto()?;
        // The kernel answers before `send` returns, so there is never anything to wait for.
        socket.set_non_blocking(true)?;
        Ok(Self { socket, buffer: Vec::with_capacity(LONGEST_MESSAGE) })
    }

    pub(crate) fn link(&mut self, index: u32) -> io::Result<NetworkLink> {
        let mut question = link_question();
        question.header.index = index;
        match self.ask(RouteNetlinkMessage::GetLink(question))? {
            RouteNetlinkMessage::NewLink(answer) => Ok(answer.into()),
            _ => Err(io::ErrorKind::InvalidData.into()),
        }
    }

    /// The links whose drivers move the frames of `link`: a bond's members, or else itself.
    pub(crate) fn carriers_of(&mut self, link: &NetworkLink) -> io::Result<Vec<NetworkLink>> {
        if !link.is_bond {
            return Ok(vec![link.clone()]);
        }
        let mut question = link_question();
        question.attributes.push(LinkAttribute::Controller(link.index));
        self.dump(RouteNetlinkMessage::GetLink(question), |answer| {
            let RouteNetlinkMessage::NewLink(member) = answer else { return None };
            Some(NetworkLink::from(member)).filter(|member| member.controller == Some(link.index))
        })
    }

    /// What `pick` makes of each answer to a question that has many.
    pub(super) fn dump<T>(
        &mut self,
        question: RouteNetlinkMessage,
        pick: impl Fn(RouteNetlinkMessage) -> Option<T>,
    ) -> io::Result<Vec<T>> {
        self.exchange(question, NLM_F_DUMP)?;
        let mut picked = Vec::new();
        // The answer is several datagrams of several messages each. All must be read, or the
        // rest would be taken for the answer to the next question.
        loop {
            let mut rest = self.buffer.as_slice();
            while let Ok(header) = NetlinkBuffer::new_checked(rest) {
                match NetlinkMessage::deserialize(rest).map(|message| message.payload) {
                    Ok(NetlinkPayload::Done(_)) => return Ok(picked),
                    Ok(NetlinkPayload::Error(error)) => return Err(error.to_io()),
                    Ok(NetlinkPayload::InnerMessage(answer)) => picked.extend(pick(answer)),
                    _ => {}
                }
                rest = rest.get((header.length() as usize).next_multiple_of(4)..).unwrap_or(&[]);
            }
            self.read()?;
        }
    }

    /// Opens a socket that hears of changes, for [`event`](Self::event).
    pub(crate) fn subscribe() -> io::Result<Self> {
        let netlink = Self::open()?;
        netlink.socket.set_rx_buf_sz(4_i32 << 20)?;
        for group in [
            libc::RTNLGRP_LINK,
            libc::RTNLGRP_NEIGH,
            libc::RTNLGRP_IPV4_IFADDR,
            libc::RTNLGRP_IPV4_ROUTE,
            libc::RTNLGRP_IPV4_RULE,
            libc::RTNLGRP_IPV6_IFADDR,
            libc::RTNLGRP_IPV6_ROUTE,
            libc::RTNLGRP_IPV6_RULE,
            libc::RTNLGRP_NEXTHOP,
        ] {
            netlink.socket.add_membership(group)?;
        }
        Ok(netlink)
    }

    /// The next notification, if there is one.
    pub(crate) fn event(&mut self) -> Option<NetlinkEvent> {
        loop {
            match self.read() {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return None,
                Err(_) => return Some(NetlinkEvent::Overrun),
                Ok(()) => {}
            }
            let kind = NetlinkBuffer::new_checked(&self.buffer).map(|header| header.message_type());
            if !matches!(kind, Ok(libc::RTM_NEWNEIGH | libc::RTM_DELNEIGH | libc::RTM_GETNEIGH)) {
                return Some(NetlinkEvent::Routing);
            }
            let (message, state) = match self.parse() {
                Ok(RouteNetlinkMessage::NewNeighbour(message)) => {
                    let state = neighbour_state(&message);
                    (message, state)
                }
                Ok(RouteNetlinkMessage::DelNeighbour(message)) => {
                    (message, KernelNeighbour::default())
                }
                Ok(_) => continue,
                Err(_) => return Some(NetlinkEvent::Overrun),
            };
            // A bridge's forwarding entries come as neighbours with no IP address.
            if let Some(address) = message.attributes.iter().find_map(neighbour_address) {
                let peer = NeighbourKey { interface: message.header.ifindex, address };
                return Some(NetlinkEvent::Neighbour(peer, state));
            }
        }
    }

    /// The route for `path`; `None` if it is local, or asks for more than a plain frame.
    pub(super) fn route(&mut self, path: RouteKey) -> Result<Option<KernelRoute>, NoRoute> {
        self.ask_route(route_question(path.to), path)
    }

    /// The interface and the neighbour by which unicast packets go to an address.
    pub(crate) fn next_hop(&mut self, to: IpAddr) -> Option<(u32, IpAddr)> {
        match self.ask(RouteNetlinkMessage::GetRoute(route_question(to))).ok()? {
            RouteNetlinkMessage::NewRoute(answer) if answer.header.kind == RouteType::Unicast => {
                plain_route(&answer, None, to)
                    .map(|route| (route.next.interface, route.next.address))
            }
            _ => None,
        }
    }

    /// Like [`route`](Self::route), under the rules that choose by protocol, port or DSCP.
    pub(super) fn route_of(&mut self, flow: &Flow) -> Result<Option<KernelRoute>, NoRoute> {
        let (path, mut question) = (RouteKey::of(flow), route_question(flow.to.ip()));
        question.header.tos = flow.marking.traffic_class();
        question.attributes.push(RouteAttribute::IpProto(libc::IPPROTO_UDP as u8));
        question.attributes.push(RouteAttribute::Dport(flow.to.port()));
        // AF_XDP passes by a rule that refuses the flow. On other backends the sends tell of it.
        self.ask_route(question, path).or_else(|NoRoute| self.route(path))
    }

    fn ask_route(
        &mut self,
        mut question: RouteMessage,
        path: RouteKey,
    ) -> Result<Option<KernelRoute>, NoRoute> {
        let source = Some(path.from).filter(|from| !from.is_unspecified());
        question.attributes.extend(path.interface.map(|index| RouteAttribute::Oif(index.get())));
        if let Some(source) = source {
            if source.is_ipv4() != path.to.is_ipv4() {
                return Err(NoRoute);
            }
            question.header.source_prefix_length = question.header.destination_prefix_length;
            question.attributes.push(RouteAttribute::Source(source.into()));
        }
        match self.ask(RouteNetlinkMessage::GetRoute(question)) {
            Ok(RouteNetlinkMessage::NewRoute(answer)) => match answer.header.kind {
                RouteType::Unicast | RouteType::Multicast => {
                    Ok(plain_route(&answer, source, path.to))
                }
                RouteType::BlackHole | RouteType::Unreachable | RouteType::Prohibit => Err(NoRoute),
                _ => Ok(None),
            },
            // Only the kernel's own refusal has an error number.
            Err(error) if error.raw_os_error().is_some() => Err(NoRoute),
            _ => Ok(None),
        }
    }

    pub(super) fn neighbour(&mut self, peer: NeighbourKey) -> KernelNeighbour {
        let mut question = NeighbourMessage::default();
        question.header.family = family(peer.address);
        question.header.ifindex = peer.interface;
        question.attributes.push(NeighbourAttribute::Destination(peer.address.into()));
        match self.ask(RouteNetlinkMessage::GetNeighbour(question)) {
            Ok(RouteNetlinkMessage::NewNeighbour(answer)) => neighbour_state(&answer),
            _ => KernelNeighbour::default(),
        }
    }

    /// Deletes the neighbours that an interface still asks for, and so the packets that wait for them.
    pub(crate) fn forget_unresolved(&mut self, interface: u32) -> io::Result<()> {
        let question = RouteNetlinkMessage::GetNeighbour(NeighbourMessage::default());
        let unresolved = self.dump(question, |answer| {
            let RouteNetlinkMessage::NewNeighbour(mut entry) = answer else { return None };
            entry.attributes.retain(|attribute| neighbour_address(attribute).is_some());
            (entry.header.ifindex == interface && entry.header.state == NeighbourState::Incomplete)
                .then_some(entry)
        })?;
        unresolved
            .into_iter()
            .try_for_each(|entry| self.change(RouteNetlinkMessage::DelNeighbour(entry), 0))
    }

    /// Has the kernel make a change. This needs `CAP_NET_ADMIN`.
    pub(crate) fn change(&mut self, request: RouteNetlinkMessage, flags: u16) -> io::Result<()> {
        self.exchange(request, NLM_F_ACK | flags)?;
        let answer = NetlinkMessage::<RouteNetlinkMessage>::deserialize(&self.buffer);
        match answer.map_err(io::Error::other)?.payload {
            NetlinkPayload::Error(error) if error.code.is_some() => Err(error.to_io()),
            _ => Ok(()),
        }
    }

    pub(super) fn ask(&mut self, question: RouteNetlinkMessage) -> io::Result<RouteNetlinkMessage> {
        self.exchange(question, 0)?;
        self.parse()
    }

    fn exchange(&mut self, request: RouteNetlinkMessage, flags: u16) -> io::Result<()> {
        let mut message = NetlinkMessage::from(request);
        message.header.flags = NLM_F_REQUEST | flags;
        message.finalize();
        self.buffer.clear();
        self.buffer.resize(message.buffer_len(), 0);
        message.serialize(&mut self.buffer);
        self.socket.send(&self.buffer, 0)?;
        self.read()
    }

    fn read(&mut self) -> io::Result<()> {
        self.buffer.clear();
        self.socket.recv(&mut self.buffer, 0).map(drop)
    }

    fn parse(&self) -> io::Result<RouteNetlinkMessage> {
        match NetlinkMessage::deserialize(&self.buffer).map_err(io::Error::other)?.payload {
            NetlinkPayload::InnerMessage(message) => Ok(message),
            NetlinkPayload::Error(error) => Err(error.to_io()),
            _ => Err(io::ErrorKind::InvalidData.into()),
        }
    }
}

impl AsRawFd for NetlinkSocket {
    fn as_raw_fd(&self) -> RawFd {
        self.socket.as_raw_fd()
    }
}

pub(super) fn family(address: IpAddr) -> AddressFamily {
    if address.is_ipv4() { AddressFamily::Inet } else { AddressFamily::Inet6 }
}

fn link_question() -> LinkMessage {
    let mut question = LinkMessage::default();
    question.attributes.push(LinkAttribute::ExtMask(vec![LinkExtentMask::SkipStats]));
    question
}

pub(super) fn route_question(to: IpAddr) -> RouteMessage {
    let mut question = RouteMessage::default();
    question.header.address_family = family(to);
    question.header.destination_prefix_length = if to.is_ipv4() { 32 } else { 128 };
    question.attributes.push(RouteAttribute::Destination(to.into()));
    question
}

fn plain_route(
    answer: &RouteMessage,
    mut source: Option<IpAddr>,
    to: IpAddr,
) -> Option<KernelRoute> {
    let (mut interface, mut gateway, mut mtu) = (None, None, None);
    for attribute in &answer.attributes {
        match attribute {
            RouteAttribute::Oif(index) => interface = Some(*index),
            RouteAttribute::Gateway(address) => gateway = route_address(address),
            RouteAttribute::Via(RouteVia::Inet6(address)) => gateway = Some((*address).into()),
            RouteAttribute::PrefSource(address) => source = source.or(route_address(address)),
            RouteAttribute::Metrics(metrics) => mtu = metrics.iter().find_map(route_mtu),
            RouteAttribute::Encap(_) | RouteAttribute::Via(_) => return None,
            _ => {}
        }
    }
    let address = gateway.filter(|_| !to.is_multicast()).unwrap_or(to);
    Some(KernelRoute {
        next: NeighbourKey { interface: interface?, address },
        source: source?,
        mtu,
    })
}

pub(super) fn route_address(address: &RouteAddress) -> Option<IpAddr> {
    match *address {
        RouteAddress::Inet(address) => Some(address.into()),
        RouteAddress::Inet6(address) => Some(address.into()),
        _ => None,
    }
}

fn route_mtu(metric: &RouteMetric) -> Option<u32> {
    if let RouteMetric::Mtu(mtu) = *metric { Some(mtu) } else { None }
}

fn neighbour_address(attribute: &NeighbourAttribute) -> Option<IpAddr> {
    match *attribute {
        NeighbourAttribute::Destination(NeighbourAddress::Inet(address)) => Some(address.into()),
        NeighbourAttribute::Destination(NeighbourAddress::Inet6(address)) => Some(address.into()),
        _ => None,
    }
}

/// The kernel leaves the MAC out of an entry that is incomplete or has failed.
fn neighbour_state(message: &NeighbourMessage) -> KernelNeighbour {
    let mac = message.attributes.iter().find_map(|attribute| match attribute {
        NeighbourAttribute::LinkLayerAddress(mac) => mac.as_slice().try_into().ok(),
        _ => None,
    });
    let is = |state| message.header.state == state;
    let unanswered = is(NeighbourState::Incomplete) || is(NeighbourState::Failed);
    KernelNeighbour { mac, stale: is(NeighbourState::Stale), unanswered }
}
