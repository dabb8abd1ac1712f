//! Whether packets can leave for a destination, and arrive at an address. It serves every backend.

use std::net::{IpAddr, SocketAddr, SocketAddrV6};
use std::num::NonZeroU32;
use std::time::{Duration, Instant};
use std::{fmt, io, iter};

use mbms_wire::Flow;
use rustc_hash::{FxHashMap, FxHashSet};
use socket2::{Domain, Socket, Type};

use super::netlink::{KernelRoute, NeighbourKey, NetlinkEvent, NetlinkSocket, NoRoute};
use super::table::RouteTable;
use crate::kernel::set_option;

/// The time between probes, which is how often the kernel repeats its own ARP requests.
const PROBE_EVERY: Duration = Duration::from_secs(1);
/// All that is remembered is read again this often, which also forgets what nobody asks for.
const MEMORY: Duration = Duration::from_secs(30);
/// RFC 863.
const DISCARD_PORT: u16 = 9;
/// The most notifications that one refresh reads.
const ROUND: usize = 65_536;

/// What keeps packets from leaving or arriving. It displays as a cause, a semicolon and a mend.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum NetworkObstacle {
    /// The host has no route to this destination.
    NoRoute(IpAddr),
    /// The interface of this name is down, or has no carrier.
    NoCarrier(String),
    /// This next hop, on the interface of this name, has not answered ARP or neighbour discovery.
    SilentNeighbour(IpAddr, String),
    /// The host does not have this address.
    NoAddress(IpAddr),
}

/// A copy of the routes, links and neighbours that it has been asked about, so that asking again
/// costs no system call.
pub struct ReachabilityChecker {
    events: NetlinkSocket,
    table: RouteTable,
    routes: FxHashMap<Flow, Result<Option<KernelRoute>, NoRoute>>,
    arrivals: FxHashMap<IpAddr, Option<NetworkObstacle>>,
    probed: FxHashMap<NeighbourKey, Instant>,
    /// The next hops that were last found silent. The kernel may drop its entry between two probes.
    silent: FxHashSet<NeighbourKey>,
    read_at: Instant,
}

impl ReachabilityChecker {
    /// Starts to follow the calling thread's network namespace. It needs no capability.
    pub fn open() -> io::Result<Self> {
        let (routes, arrivals, probed, silent) = Default::default();
        let (events, table) =
            (NetlinkSocket::subscribe()?, RouteTable::new(NetlinkSocket::open()?));
        Ok(Self { events, table, routes, arrivals, probed, silent, read_at: Instant::now() })
    }

    /// Reads the kernel's notifications, and tells whether any earlier answer may have changed.
    pub fn refresh(&mut self) -> bool {
        let (mut rerouted, mut is_outdated) = (false, self.read_at.elapsed() > MEMORY);
        let mut has_moved = false;
        for event in iter::from_fn(|| self.events.event()).take(ROUND) {
            match event {
                NetlinkEvent::Neighbour(peer, state) => {
                    has_moved |= self.table.note(peer, state).is_some()
                }
                NetlinkEvent::Routing => rerouted = true,
                NetlinkEvent::Overrun => is_outdated = true,
            }
        }
        if is_outdated {
            self.table.keep_neighbours(&FxHashSet::default());
            self.probed.clear();
            self.silent.clear();
            self.read_at = Instant::now();
        }
        if rerouted || is_outdated {
            self.table.forget_links();
            self.routes.clear();
            self.arrivals.clear();
        }
        rerouted || is_outdated || has_moved
    }

    /// What keeps the packets of `flow` from leaving. A next hop that is unknown or stale is
    /// probed, so the answer for one that was never used is right only a moment later.
    pub fn outward(&mut self, flow: &Flow) -> Option<NetworkObstacle> {
        let next = match *self.routes.entry(*flow).or_insert_with(|| self.table.route_of(flow)) {
            Ok(route) => route?.next,
            Err(NoRoute) => return Some(NetworkObstacle::NoRoute(flow.to.ip())),
        };
        let link = self.table.link(next.interface)?;
        let name = link.name.clone();
        if !link.carrier {
            return Some(NetworkObstacle::NoCarrier(name));
        }
        if !link.has_neighbours || next.address.is_multicast() {
            return None;
        }
        let mut neighbour = self.table.neighbour(next);
        let is_due = self.probed.get(&next).is_none_or(|at| at.elapsed() >= PROBE_EVERY);
        if is_due && (neighbour.mac.is_none() || neighbour.stale) {
            self.probed.insert(next, Instant::now());
            // Trust only the kernel's neighbour entry, since a probe may be blocked or routed elsewhere.
            let _ = probe(next);
            neighbour = self.table.reread_neighbour(next);
            self.silent.remove(&next);
        }
        if neighbour.unanswered {
            self.silent.insert(next);
        } else if neighbour.mac.is_some() {
            self.silent.remove(&next);
        }
        self.silent.contains(&next).then_some(NetworkObstacle::SilentNeighbour(next.address, name))
    }

    /// What keeps packets from arriving at `local`.
    pub fn inward(&mut self, local: IpAddr) -> Option<NetworkObstacle> {
        let look = || {
            let Some(index) = self.table.interface_with_address(local).ok()? else {
                return Some(NetworkObstacle::NoAddress(local));
            };
            let link = self.table.link(index)?;
            (!link.carrier).then(|| NetworkObstacle::NoCarrier(link.name.clone()))
        };
        self.arrivals.entry(local).or_insert_with(look).clone()
    }
}

/// Makes the kernel resolve a next hop. Short of CAP_NET_ADMIN only a packet for it does that.
pub(super) fn probe(NeighbourKey { interface, address }: NeighbourKey) -> io::Result<()> {
    let to = match address {
        IpAddr::V4(_) => SocketAddr::new(address, DISCARD_PORT),
        IpAddr::V6(address) => SocketAddrV6::new(address, DISCARD_PORT, 0, interface).into(),
    };
    let socket = Socket::new(Domain::for_address(to), Type::DGRAM.nonblocking(), None)?;
    socket.bind_device_by_index_v4(NonZeroU32::new(interface))?;
    // The route to an `onlink` next hop itself may lead through another.
    set_option(&socket, libc::SOL_SOCKET, libc::SO_DONTROUTE, 1)?;
    socket.send_to(&[], &to.into()).map(drop)
}

impl fmt::Display for NetworkObstacle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NoRoute(to) => write!(f, "there is no route to {to}; see `ip route get {to}`"),
            Self::NoCarrier(link) => {
                write!(f, "{link} has no carrier; check its cable, and that it is set up")
            }
            Self::SilentNeighbour(hop, link) => {
                let question = if hop.is_ipv4() { "ARP" } else { "neighbour discovery" };
                write!(
                    f,
                    "next hop {hop} on {link} does not answer {question}; check that it is up"
                )
            }
            Self::NoAddress(local) => write!(
                f,
                "this host has no address {local}; add it, or choose one that `ip address` lists"
            ),
        }
    }
}
