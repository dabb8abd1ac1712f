//! The kernel's one-to-one SCTP sockets, set up for Diameter (RFC 6458; RFC 6733 2.1.1).
//!
//! Everything goes in order on stream 0. No notification is asked for, so reads give only data.

use std::io::{self, Read};
use std::net::{IpAddr, Shutdown, SocketAddr};
use std::os::fd::{AsRawFd, RawFd};
use std::time::Duration;

use libc::c_int;
use socket2::{Domain, Protocol, Socket, Type};
use tokio::io::unix::AsyncFd;

// From linux/sctp.h.
const RTOINFO: c_int = 0;
const ASSOCINFO: c_int = 1;
const INITMSG: c_int = 2;
const NODELAY: c_int = 3;
const PEER_ADDR_PARAMS: c_int = 9;
const DEFAULT_SNDINFO: c_int = 34;
const BINDX_ADD: c_int = 100;
const GET_LOCAL_ADDRS: c_int = 109;
const CONNECTX: c_int = 110;
const HEARTBEATS_ON: u32 = 1;

const DIAMETER_PAYLOAD: u32 = 46;
const HEARTBEAT_MILLISECONDS: u32 = 1000;
const PATH_RETRANSMISSIONS: u16 = 2;
const ASSOCIATION_RETRANSMISSIONS: u16 = 10;
const BACKLOG: c_int = 16;
/// Room for over 2,000 local addresses.
const ADDRESS_LIST_BYTES: usize = 64 << 10;
const V4: u16 = libc::AF_INET as u16;
const V6: u16 = libc::AF_INET6 as u16;

/// A socket that never blocks. A read gives at most one message, even when more are waiting.
#[derive(Debug)]
pub struct SctpSocket(Socket);

impl SctpSocket {
    /// Opens a socket for IPv4, or for both families.
    pub fn open(with_ipv6: bool) -> io::Result<Self> {
        let domain = if with_ipv6 { Domain::IPV6 } else { Domain::IPV4 };
        let protocol = Protocol::from(libc::IPPROTO_SCTP);
        let socket = Socket::new(domain, Type::STREAM.nonblocking(), Some(protocol));
        let socket = socket.map_err(|error| match error.raw_os_error() {
            Some(libc::EPROTONOSUPPORT | libc::ESOCKTNOSUPPORT) => io::Error::new(
                io::ErrorKind::Unsupported,
                "this kernel has no SCTP; load it with `modprobe sctp`, or use TCP",
            ),
            _ => error,
        })?;
        if with_ipv6 {
            socket.set_only_v6(false)?;
        }
        socket.set_reuse_address(true)?;
        Ok(Self(socket))
    }

    /// Marks what is sent as Diameter, and sets timers that leave a dead path well within the time
    /// that a request may take.
    pub fn tune(&self, request_timeout: Duration) -> io::Result<()> {
        // A peer may hold its acknowledgement back for 200 ms (RFC 9260 6.2).
        let least = (request_timeout.as_millis() / 10).clamp(250, 500) as u32;
        let most = 2 * least;
        // Where a structure has an association ID, it is 0: this socket's.
        self.set(NODELAY, &1_u32.to_ne_bytes())?;
        self.set(DEFAULT_SNDINFO, &structure(16, &[(4, &DIAMETER_PAYLOAD.to_be_bytes())]))?;
        self.set(RTOINFO, [0, least, most, least].map(u32::to_ne_bytes).as_flattened())?;
        self.set(INITMSG, &structure(8, &[(6, &(most as u16).to_ne_bytes())]))?;
        // These follow the ID and an empty `sockaddr_storage`, which stands for every path.
        let paths: [(usize, &[u8]); 3] = [
            (132, &HEARTBEAT_MILLISECONDS.to_ne_bytes()),
            (136, &PATH_RETRANSMISSIONS.to_ne_bytes()),
            (146, &HEARTBEATS_ON.to_ne_bytes()),
        ];
        self.set(PEER_ADDR_PARAMS, &structure(156, &paths))?;
        // On an association that is up, the kernel takes no more than all its paths allow.
        if self.0.peer_addr().is_err() {
            let limit = ASSOCIATION_RETRANSMISSIONS.to_ne_bytes();
            self.set(ASSOCINFO, &structure(20, &[(4, &limit)]))?;
        }
        Ok(())
    }

    /// Takes these local addresses, which have one port.
    pub fn bind(&self, addresses: &[SocketAddr]) -> io::Result<()> {
        self.set(BINDX_ADD, &pack(addresses))
    }

    /// Makes closing end the association at once, so that its ports are free for the next.
    pub fn abort_on_close(&self) -> io::Result<()> {
        self.0.set_linger(Some(Duration::ZERO))
    }

    /// Begins one association with all these addresses of a peer. The first is the primary path.
    /// The socket becomes writable when [`outcome`](Self::outcome) is known.
    pub fn connect(&self, addresses: &[SocketAddr]) -> io::Result<()> {
        match self.set(CONNECTX, &pack(addresses)) {
            Err(error) if error.raw_os_error() == Some(libc::EINPROGRESS) => Ok(()),
            outcome => outcome,
        }
    }

    /// How connecting has ended. `WouldBlock` means that it has not.
    pub fn outcome(&self) -> io::Result<()> {
        match self.0.take_error()? {
            Some(error) => Err(error),
            None => self.0.peer_addr().map(drop).map_err(|_| io::ErrorKind::WouldBlock.into()),
        }
    }

    /// Lets peers open associations.
    pub fn listen(&self) -> io::Result<()> {
        self.0.listen(BACKLOG)
    }

    /// The next association that a peer has opened, and the address that it came from.
    pub fn accept(&self) -> io::Result<(Self, IpAddr)> {
        let (socket, from) = self.0.accept4(libc::SOCK_CLOEXEC | libc::SOCK_NONBLOCK)?;
        let from = from.as_socket().ok_or(io::ErrorKind::InvalidData)?;
        Ok((Self(socket), from.ip().to_canonical()))
    }

    /// Our addresses in the association.
    pub fn local_addresses(&self) -> io::Result<Vec<IpAddr>> {
        // Any ID but 0 means a one-to-one socket's association.
        let mut list = structure(ADDRESS_LIST_BYTES, &[(0, &1_u32.to_ne_bytes())]);
        let mut length = list.len() as libc::socklen_t;
        let (fd, value) = (self.as_raw_fd(), list.as_mut_ptr().cast());
        // SAFETY: the kernel writes at most `length` bytes to `list`, which is that long.
        if unsafe { libc::getsockopt(fd, libc::IPPROTO_SCTP, GET_LOCAL_ADDRS, value, &mut length) }
            < 0
        {
            return Err(io::Error::last_os_error());
        }
        unpack(&list).ok_or_else(|| io::ErrorKind::InvalidData.into())
    }

    /// Sends one message, whole or not at all.
    pub fn send(&self, message: &[u8]) -> io::Result<usize> {
        self.0.send_with_flags(message, libc::MSG_NOSIGNAL)
    }

    /// Reads a message, or the next part of a long one. It gives 0 when the association has ended.
    pub fn receive(&self, buffer: &mut [u8]) -> io::Result<usize> {
        (&self.0).read(buffer)
    }

    /// Ends the association once all that was sent has arrived.
    pub fn shut_down(&self) -> io::Result<()> {
        self.0.shutdown(Shutdown::Write)
    }

    /// Lets the calling task's runtime wait for it.
    pub fn register(self) -> io::Result<AsyncFd<Self>> {
        // SAFETY: the socket owns its descriptor, and no method of it closes or replaces that.
        Ok(unsafe { AsyncFd::register(self) }?)
    }

    fn set(&self, option: c_int, value: &[u8]) -> io::Result<()> {
        let (fd, length) = (self.as_raw_fd(), value.len() as libc::socklen_t);
        // SAFETY: the kernel reads `length` bytes of `value`, and none of these options holds a pointer.
        let status = unsafe {
            libc::setsockopt(fd, libc::IPPROTO_SCTP, option, value.as_ptr().cast(), length)
        };
        // CONNECTX succeeds with the association's ID.
        if status < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
    }
}

impl AsRawFd for SctpSocket {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_raw_fd()
    }
}

/// A C structure with fields at these offsets. Zeros elsewhere leave the kernel's values alone.
fn structure(length: usize, fields: &[(usize, &[u8])]) -> Vec<u8> {
    let mut bytes = vec![0; length];
    for &(offset, field) in fields {
        bytes.iter_mut().skip(offset).zip(field).for_each(|(to, from)| *to = *from);
    }
    bytes
}

/// A `sockaddr_in` or `sockaddr_in6` for each, with nothing between them.
fn pack(addresses: &[SocketAddr]) -> Vec<u8> {
    let one = |address: &SocketAddr| {
        let port = address.port().to_be_bytes();
        match address.ip() {
            IpAddr::V4(ip) => {
                structure(16, &[(0, &V4.to_ne_bytes()), (2, &port), (4, &ip.octets())])
            }
            IpAddr::V6(ip) => {
                structure(28, &[(0, &V6.to_ne_bytes()), (2, &port), (8, &ip.octets())])
            }
        }
    };
    addresses.iter().flat_map(one).collect()
}

/// Reads a `struct sctp_getaddrs`: an ID, a count, and that many packed addresses.
fn unpack(list: &[u8]) -> Option<Vec<IpAddr>> {
    let (count, mut rest) = list.get(4..)?.split_first_chunk()?;
    let next = |_| {
        let (length, address) = match u16::from_ne_bytes(*rest.first_chunk()?) {
            V4 => (16, IpAddr::from(*rest.get(4..)?.first_chunk::<4>()?)),
            V6 => (28, IpAddr::from(*rest.get(8..)?.first_chunk::<16>()?)),
            _ => return None,
        };
        rest = rest.get(length..)?;
        Some(address.to_canonical())
    };
    (0..u32::from_ne_bytes(*count)).map(next).collect()
}

#[cfg(test)]
mod tests {
    use socket2::SockAddr;

    use super::*;

    #[test]
    fn addresses_of_both_families_are_packed_without_gaps_and_read_back() {
        let addresses = ["[2001:db8::1]:3868", "192.0.2.1:3868", "[2001:db8::2]:3868"];
        let addresses = addresses.map(|text| text.parse::<SocketAddr>().unwrap());
        let packed = pack(&addresses);
        assert_eq!(packed.len() as u32, addresses.map(|it| SockAddr::from(it).len()).iter().sum());
        let list = [&[0; 4], &3_u32.to_ne_bytes(), &packed[..]].concat();
        assert_eq!(unpack(&list).unwrap(), addresses.map(|it| it.ip()));
        assert_eq!(unpack(&list[..list.len() - 1]), None);
    }
}
