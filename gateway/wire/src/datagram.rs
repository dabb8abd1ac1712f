//! What passes between the engine and a backend.

use std::net::SocketAddr;
use std::num::NonZeroU32;

/// The largest UDP payload taken in: what an IPv4 packet of 1,500 bytes holds.
pub const MAX_PAYLOAD: usize = 1472;

/// A received UDP datagram.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Datagram<'a> {
    /// The sender.
    pub from: SocketAddr,
    /// The address and port it was sent to.
    pub to: SocketAddr,
    /// The UDP payload.
    pub payload: &'a [u8],
}

/// A UDP datagram to send. Its payload is `header` followed by `payload`.
#[derive(Clone, Copy, Debug)]
pub struct Outgoing<'a> {
    /// Where it goes, and how.
    pub flow: &'a Flow,
    /// Tunnel headers, if any.
    pub header: &'a [u8],
    /// The message itself.
    pub payload: &'a [u8],
}

/// The addresses and IP settings of outgoing datagrams.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Flow {
    /// The source. An unspecified address leaves the choice to the route, and port 0 leaves the
    /// port to the backend. Any other port is one on which the backend receives.
    pub from: SocketAddr,
    /// The destination, of the same family.
    pub to: SocketAddr,
    /// TTL and DSCP.
    pub marking: Marking,
    /// The index of the interface to leave by, when the route is not to decide.
    pub interface: Option<NonZeroU32>,
}

/// The IP header fields that an operator sets.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Marking {
    /// Time to live, or hop limit.
    pub ttl: u8,
    /// Differentiated services code point, 0 to 63.
    pub dscp: u8,
}

impl Marking {
    /// The type-of-service or traffic class byte, with ECN clear.
    #[inline]
    pub fn traffic_class(self) -> u8 {
        self.dscp << 2
    }
}

impl Default for Marking {
    /// Expedited forwarding (RFC 3246), and a TTL that crosses routers.
    fn default() -> Self {
        Self { ttl: 64, dscp: 46 }
    }
}
