//! Addresses that move between hosts: held for a short time, announced, and watched for.

use std::io::{self, Read};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddrV6};

use netlink_packet_core::{NLM_F_CREATE, NLM_F_REPLACE};
use netlink_packet_route::address::{AddressAttribute, AddressFlags, AddressMessage, CacheInfo};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage};
use socket2::{Domain, Protocol, SockAddr, SockAddrStorage, Socket, Type};

use crate::interface_index;
use crate::routing::NetlinkSocket;

/// How long an address stays unless it is held again.
const LIFE_SECONDS: u32 = 2;
/// Ethernet and IPv4, with the lengths of their addresses.
const ARP_TYPES: [u8; 6] = [0, 1, 8, 0, 6, 4];
const ARP_REQUEST: [u8; 2] = [0, 1];
const NEIGHBOUR_SOLICITATION: u8 = 135;
const SOURCE_LINK_ADDRESS: [u8; 2] = [1, 1];
const SOLICITED_NODES: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 1, 0xff00, 0);
const NEIGHBOUR_ADVERTISEMENT: u8 = 136;
const OVERRIDE: u8 = 0x20;
const TARGET_LINK_ADDRESS: [u8; 2] = [2, 1];
const ALL_NODES: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1);

/// One Ethernet interface. Opening it needs `CAP_NET_RAW`, and using it `CAP_NET_ADMIN`.
pub struct Floating {
    index: u32,
    mac: [u8; 6],
    netlink: NetlinkSocket,
    arp: Socket,
    /// `None` on a host without IPv6.
    icmp: Option<Socket>,
}

impl Floating {
    /// Opens an interface of the calling thread's network namespace.
    pub fn open(interface: &str) -> io::Result<Self> {
        let index = interface_index(interface)
            .ok_or_else(|| io::Error::other("there is no such interface"))?;
        let mut netlink = NetlinkSocket::open()?;
        let mac =
            netlink.link(index.get())?.mac.ok_or_else(|| io::Error::other("it is not Ethernet"))?;
        let arp = Socket::new(Domain::PACKET, Type::DGRAM.nonblocking(), None)?;
        arp.bind(&link_broadcast(index.get()))?;
        let icmp = match Socket::new(Domain::IPV6, Type::RAW.nonblocking(), Some(Protocol::ICMPV6))
        {
            Err(error) if error.raw_os_error() == Some(libc::EAFNOSUPPORT) => None,
            socket => Some(socket?),
        };
        if let Some(icmp) = &icmp {
            icmp.bind_device(Some(interface.as_bytes()))?;
            // Neighbours take no other hop limit (RFC 4861 7.1.2).
            icmp.set_multicast_hops_v6(255)?;
            icmp.set_multicast_loop_v6(false)?;
        }
        Ok(Self { index: index.get(), mac, netlink, arp, icmp })
    }

    /// Whether the interface is there and up, with a link.
    pub fn has_carrier(&mut self) -> bool {
        self.netlink.link(self.index).is_ok_and(|link| link.carrier)
    }

    /// Discards the packets that the kernel holds for neighbours that have not answered.
    pub fn discard_waiting_packets(&mut self) -> io::Result<()> {
        self.netlink.forget_unresolved(self.index)
    }

    /// The neighbour on this interface through which packets go to an address, if they go by it.
    pub fn next_hop(&mut self, to: IpAddr) -> Option<IpAddr> {
        self.netlink
            .next_hop(to)
            .filter(|&(interface, _)| interface == self.index)
            .map(|(_, hop)| hop)
    }

    /// Puts an address on the interface for two seconds from now.
    pub fn hold(&mut self, address: IpAddr) -> io::Result<()> {
        let (mut message, mut life) = (self.message(address), CacheInfo::default());
        // The address is marked deprecated, so that the host never picks it as the source of its own connections.
        life.ifa_valid = LIFE_SECONDS;
        message.attributes.extend([
            AddressAttribute::CacheInfo(life),
            AddressAttribute::Flags(AddressFlags::Nodad),
        ]);
        self.netlink.change(RouteNetlinkMessage::NewAddress(message), NLM_F_CREATE | NLM_F_REPLACE)
    }

    /// Takes an address off the interface.
    pub fn release(&mut self, address: IpAddr) -> io::Result<()> {
        self.netlink.change(RouteNetlinkMessage::DelAddress(self.message(address)), 0)
    }

    /// Tells the neighbours that an address is here: by gratuitous ARP (RFC 5227 2.3), or an
    /// unsolicited neighbour advertisement (RFC 4861 7.2.6).
    pub fn announce(&self, address: IpAddr) -> io::Result<()> {
        match address {
            IpAddr::V4(address) => self.send_arp(address, address),
            IpAddr::V6(address) => {
                let head = [NEIGHBOUR_ADVERTISEMENT, 0, 0, 0, OVERRIDE, 0, 0, 0];
                self.send_icmp(head, address, TARGET_LINK_ADDRESS, ALL_NODES)
            }
        }
    }

    /// Asks who has an address, and changes no neighbour's entry for it (RFC 5227 2.1.1, RFC 4861
    /// 7.2.2). An answer comes through [`next_claim`](Self::next_claim).
    pub fn probe(&self, address: IpAddr) -> io::Result<()> {
        match address {
            IpAddr::V4(address) => self.send_arp(Ipv4Addr::UNSPECIFIED, address),
            IpAddr::V6(address) => {
                let head = [NEIGHBOUR_SOLICITATION, 0, 0, 0, 0, 0, 0, 0];
                let group = SOLICITED_NODES.to_bits() | address.to_bits() & 0xff_ffff;
                self.send_icmp(head, address, SOURCE_LINK_ADDRESS, group.into())
            }
        }
    }

    /// The next address that another host has said is its own, if there is one. It does not block.
    pub fn next_claim(&mut self) -> Option<IpAddr> {
        let mut buffer = [0; 128];
        while let Ok(length) = self.arp.read(&mut buffer) {
            let sender =
                buffer.get(..length)?.strip_prefix(&ARP_TYPES).and_then(<[u8]>::first_chunk::<12>);
            if let Some(&[_, _, mac @ .., a, b, c, d]) = sender
                && mac != self.mac
            {
                return Some(Ipv4Addr::new(a, b, c, d).into());
            }
        }
        while let Ok(length) = self.icmp.as_mut()?.read(&mut buffer) {
            if let Some(&[NEIGHBOUR_ADVERTISEMENT, _, _, _, _, _, _, _, target @ ..]) =
                buffer.get(..length)?.first_chunk::<24>()
            {
                return Some(Ipv6Addr::from(target).into());
            }
        }
        None
    }

    fn send_arp(&self, sender: Ipv4Addr, target: Ipv4Addr) -> io::Result<()> {
        let (sender, target) = (sender.octets(), target.octets());
        let request = [&ARP_TYPES[..], &ARP_REQUEST, &self.mac, &sender, &[0; 6], &target].concat();
        self.arp.send_to(&request, &link_broadcast(self.index)).map(drop)
    }

    /// Sends a message about `target`, with our MAC address in `option`. The kernel fills in the
    /// checksum.
    fn send_icmp(
        &self,
        head: [u8; 8],
        target: Ipv6Addr,
        option: [u8; 2],
        to: Ipv6Addr,
    ) -> io::Result<()> {
        let message = [&head[..], &target.octets(), &option, &self.mac].concat();
        let socket = self.icmp.as_ref().ok_or(io::ErrorKind::Unsupported)?;
        socket.send_to(&message, &SocketAddrV6::new(to, 0, 0, self.index).into()).map(drop)
    }

    fn message(&self, address: IpAddr) -> AddressMessage {
        let mut message = AddressMessage::default();
        (message.header.family, message.header.prefix_len) = match address {
            IpAddr::V4(_) => (AddressFamily::Inet, 32),
            IpAddr::V6(_) => (AddressFamily::Inet6, 128),
        };
        message.header.index = self.index;
        message.attributes =
            vec![AddressAttribute::Local(address), AddressAttribute::Address(address)];
        message
    }
}

/// ARP, to every host on an interface's link.
fn link_broadcast(index: u32) -> SockAddr {
    let mut storage = SockAddrStorage::zeroed();
    // SAFETY: the storage has room for any address, and zero is valid for each field of this one.
    let link = unsafe { storage.view_as::<libc::sockaddr_ll>() };
    (link.sll_family, link.sll_protocol) =
        (libc::AF_PACKET as u16, (libc::ETH_P_ARP as u16).to_be());
    (link.sll_ifindex, link.sll_halen, link.sll_addr) = (index.cast_signed(), 6, [0xff; 8]);
    // SAFETY: the storage holds a `sockaddr_ll`, whose family and length these are.
    unsafe { SockAddr::new(storage, size_of::<libc::sockaddr_ll>() as libc::socklen_t) }
}
