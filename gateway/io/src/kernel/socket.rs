//! Makes kernel sockets, and reads their addresses and options.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::os::fd::{AsRawFd, RawFd};

use mbms_wire::Marking;
use socket2::{Domain, Protocol, Socket, Type};

use super::buffers;

/// Room for the name of a sender of either family.
pub(crate) const NAME_SPACE: usize = size_of::<libc::sockaddr_in6>();

/// What to do about an interface or address that the host does not have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum MissingAddressPolicy {
    Refuse,
    /// Accept it, and start to receive when it appears.
    Await,
}

/// A worker's send-only sockets, one for each family.
pub(crate) struct SendSockets {
    ipv4: Socket,
    /// `None` on a host without IPv6.
    ipv6: Option<Socket>,
    /// See [`report_local_drops`].
    _decoys: Vec<Socket>,
}

impl SendSockets {
    /// UDP sockets on ephemeral ports, with the default marking, for flows that name no source port.
    pub(crate) fn udp() -> Result<Self, String> {
        let open = |any: IpAddr| {
            let socket = Socket::from(bind(SocketAddr::new(any, 0), MissingAddressPolicy::Refuse)?);
            socket.set_recv_buffer_size(0)?;
            preset(&socket, any, Marking::default())?;
            Ok(socket)
        };
        let sockets = Self::open(open).map_err(|error| format!("opening a UDP socket: {error}"))?;
        let decoys = [&sockets.ipv4].into_iter().chain(&sockets.ipv6).filter_map(|socket| {
            let warn = |error: &_| tracing::warn!("drops in this host will go uncounted: {error}");
            report_local_drops(socket).inspect_err(warn).ok()
        });
        Ok(Self { _decoys: decoys.collect(), ..sockets })
    }

    /// Sockets that take whole IP packets, for ports that have no socket of their own.
    pub(crate) fn raw() -> Result<Self, String> {
        let open = |any| {
            let domain = Domain::for_address(SocketAddr::new(any, 0));
            Socket::new(domain, Type::RAW.nonblocking(), Some(Protocol::from(libc::IPPROTO_RAW)))
        };
        Self::open(open).map_err(|error| format!("opening a raw socket: {error}"))
    }

    /// The local ports of the IPv4 and the IPv6 socket.
    pub(crate) fn ports(&self) -> [u16; 2] {
        let port = |socket: &Socket| Some(socket.local_addr().ok()?.as_socket()?.port());
        [port(&self.ipv4), self.ipv6.as_ref().and_then(port)].map(Option::unwrap_or_default)
    }

    /// The socket that reaches `destination`.
    #[inline]
    pub(crate) fn toward(&self, destination: SocketAddr) -> Option<RawFd> {
        match destination {
            SocketAddr::V4(_) => Some(self.ipv4.as_raw_fd()),
            SocketAddr::V6(_) => self.ipv6.as_ref().map(Socket::as_raw_fd),
        }
    }

    fn open(open: impl Fn(IpAddr) -> io::Result<Socket>) -> io::Result<Self> {
        let open = |any| {
            let socket = open(any)?;
            buffers::size_for_shared_sending(&socket)?;
            io::Result::Ok(socket)
        };
        in_both_families(open).map(|(ipv4, ipv6)| Self { ipv4, ipv6, _decoys: Vec::new() })
    }
}

/// Makes a send fail when a queueing discipline or the device drops its packet.
///
/// The option for that also makes each ICMP error fail the next send, whatever its destination. So
/// this returns a decoy on the same port, which must stay open: Linux gives the errors to the
/// socket that was bound last, and that one ignores them.
fn report_local_drops(socket: &Socket) -> io::Result<Socket> {
    let local = socket.local_addr()?;
    let decoy = Socket::new(local.domain(), Type::DGRAM, None)?;
    decoy.set_recv_buffer_size(0)?;
    if local.is_ipv6() {
        decoy.set_only_v6(true)?;
    }
    let share = |on| [socket, &decoy].into_iter().try_for_each(|one| one.set_reuse_address(on));
    let bound = share(true).and_then(|()| decoy.bind(&local));
    share(false).and(bound)?;
    if local.is_ipv4() {
        set_option(socket, libc::IPPROTO_IP, libc::IP_RECVERR, 1)?;
    } else {
        set_option(socket, libc::IPPROTO_IPV6, libc::IPV6_RECVERR, 1)?;
    }
    Ok(decoy)
}

/// A socket for each family that tells where each of its datagrams was sent.
pub(crate) fn catch_all_sockets() -> io::Result<Vec<UdpSocket>> {
    let (ipv4, ipv6) = in_both_families(|any| {
        let socket = Socket::from(bind(SocketAddr::new(any, 0), MissingAddressPolicy::Refuse)?);
        buffers::size_for_catching_all(&socket)?;
        match any {
            IpAddr::V4(_) => set_option(&socket, libc::IPPROTO_IP, libc::IP_RECVORIGDSTADDR, 1),
            IpAddr::V6(_) => set_option(&socket, libc::IPPROTO_IPV6, libc::IPV6_RECVORIGDSTADDR, 1),
        }?;
        Ok(socket)
    })?;
    Ok([ipv4].into_iter().chain(ipv6).map(UdpSocket::from).collect())
}

/// How many packets the kernel has dropped at a socket. The count wraps.
pub(crate) fn drops(socket: &UdpSocket) -> Option<u32> {
    const WORDS: usize = libc::SK_MEMINFO_DROPS as usize + 1;
    option::<WORDS>(socket, libc::SOL_SOCKET, libc::SO_MEMINFO).ok().map(|[.., drops]| drops)
}

/// Whether more than half of a socket's receive buffer is in use.
pub(crate) fn is_half_full(socket: RawFd) -> bool {
    option(&socket, libc::SOL_SOCKET, libc::SO_MEMINFO).is_ok_and(|[used, size]| used > size / 2)
}

/// A host without IPv6 gives no second socket.
fn in_both_families(
    open: impl Fn(IpAddr) -> io::Result<Socket>,
) -> io::Result<(Socket, Option<Socket>)> {
    let ipv6 = match open(Ipv6Addr::UNSPECIFIED.into()) {
        Err(error) if error.raw_os_error() == Some(libc::EAFNOSUPPORT) => None,
        opened => Some(opened?),
    };
    Ok((open(Ipv4Addr::UNSPECIFIED.into())?, ipv6))
}

/// Binds the socket of a group's port, which tells when each of its datagrams came.
pub(crate) fn bind_port(
    local: SocketAddr,
    if_missing: MissingAddressPolicy,
) -> io::Result<UdpSocket> {
    let socket = Socket::from(bind(local, if_missing)?);
    buffers::size_for_port(&socket)?;
    set_option(&socket, libc::SOL_SOCKET, libc::SO_TIMESTAMPNS, 1)?;
    Ok(socket.into())
}

/// Binds a UDP socket that never blocks and never fragments.
pub(crate) fn bind(local: SocketAddr, if_missing: MissingAddressPolicy) -> io::Result<UdpSocket> {
    let socket = Socket::new(Domain::for_address(local), Type::DGRAM.nonblocking(), None)?;
    if local.is_ipv4() {
        set_option(&socket, libc::IPPROTO_IP, libc::IP_MTU_DISCOVER, libc::IP_PMTUDISC_DO)?;
    } else {
        socket.set_only_v6(true)?;
        set_option(&socket, libc::IPPROTO_IPV6, libc::IPV6_MTU_DISCOVER, libc::IPV6_PMTUDISC_DO)?;
    }
    if if_missing == MissingAddressPolicy::Await {
        // This option serves both families.
        socket.set_freebind_v4(true)?;
    }
    socket.bind(&local.into())?;
    Ok(socket.into())
}

/// Reads a `sockaddr_in` or `sockaddr_in6`. The scope is left out, as it is under AF_XDP.
#[inline]
pub(crate) fn sender(name: &[u8]) -> Option<SocketAddr> {
    let (family, name) = name.split_first_chunk()?;
    let (port, name) = name.split_first_chunk()?;
    let address = match i32::from(u16::from_ne_bytes(*family)) {
        libc::AF_INET => IpAddr::from(*name.first_chunk::<4>()?),
        libc::AF_INET6 => IpAddr::from(*name.get(4..)?.first_chunk::<16>()?),
        _ => return None,
    };
    Some(SocketAddr::new(address, u16::from_be_bytes(*port)))
}

/// Reads a socket option that is `N` 32-bit words.
fn option<const N: usize>(socket: &impl AsRawFd, level: i32, name: i32) -> io::Result<[u32; N]> {
    let mut words = [0; N];
    let mut length = size_of_val(&words) as libc::socklen_t;
    let value = words.as_mut_ptr().cast();
    // SAFETY: the kernel writes at most `length` bytes to `words`.
    let result = unsafe { libc::getsockopt(socket.as_raw_fd(), level, name, value, &mut length) };
    if result == 0 { Ok(words) } else { Err(io::Error::last_os_error()) }
}

fn preset(socket: &Socket, family: IpAddr, marking: Marking) -> io::Result<()> {
    let (level, names) = match family {
        IpAddr::V4(_) => (libc::IPPROTO_IP, [libc::IP_TTL, libc::IP_MULTICAST_TTL, libc::IP_TOS]),
        IpAddr::V6(_) => (
            libc::IPPROTO_IPV6,
            [libc::IPV6_UNICAST_HOPS, libc::IPV6_MULTICAST_HOPS, libc::IPV6_TCLASS],
        ),
    };
    let mut options = names.into_iter().zip([marking.ttl, marking.ttl, marking.traffic_class()]);
    options.try_for_each(|(name, value)| set_option(socket, level, name, value.into()))
}

pub(crate) fn set_option(socket: &Socket, level: i32, name: i32, value: i32) -> io::Result<()> {
    let (value, length) = ((&raw const value).cast(), size_of::<i32>() as libc::socklen_t);
    // SAFETY: `value` points to `length` bytes that outlive the call.
    let result = unsafe { libc::setsockopt(socket.as_raw_fd(), level, name, value, length) };
    if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}
