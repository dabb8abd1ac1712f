//! The host's links, routes and neighbours: whether there is a way, which next hops are silent,
//! and the next hops for AF_XDP, which writes its own Ethernet headers.
//!
//! Each worker has a [`NextHopCache`]. It tells the follower thread which paths it uses, once in each
//! period, and the follower answers whenever the way to one of them changes.

mod addresses;
mod block;
mod cache;
mod follower;
mod link;
mod netlink;
mod obstacles;
mod silent_hops;
mod table;
mod way;

use std::hash::{Hash, Hasher};
use std::net::IpAddr;
use std::num::NonZeroU32;
use std::sync::atomic::AtomicU32;

use crossbeam::queue::ArrayQueue;
use mbms_wire::Flow;

use self::block::AddressBlockSize;
pub(crate) use self::block::FITS_EVERY_PATH;
pub(crate) use self::cache::NextHopCache;
pub(crate) use self::follower::start_follower;
pub(crate) use self::link::NetworkLink;
pub(crate) use self::netlink::{NetlinkEvent, NetlinkSocket};
pub use self::obstacles::{NetworkObstacle, ReachabilityChecker};
pub use self::silent_hops::UnreachableAddresses;
pub use self::way::{Neighbourhood, Way, way, way_of};
use crate::Waker;

/// An Ethernet address.
pub(crate) type MacAddress = [u8; 6];

/// How to send a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum NextHop {
    /// As a frame, if the worker has a queue on that interface.
    Direct(FrameRoute),
    /// Through a kernel socket.
    Kernel,
    /// Not at all: the route leaves by a link that has no carrier.
    LinkDown,
    /// Not at all: the next hop does not answer. A bearer is never told so.
    Silent,
}

/// What a frame needs beyond its flow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct FrameRoute {
    /// The index of the interface; for a bond, of one of its members.
    pub(crate) interface: u32,
    pub(crate) mtu: u16,
    pub(crate) destination_mac: MacAddress,
    pub(crate) source_mac: MacAddress,
    pub(crate) source: IpAddr,
}

/// The part of a flow that decides its route.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct RouteKey {
    from: IpAddr,
    to: IpAddr,
    interface: Option<NonZeroU32>,
    /// Whether it is from a group's own port, and so not a bearer's.
    is_unicast: bool,
    /// `to` is the first of these addresses.
    size: AddressBlockSize,
}

/// What a worker tells the follower about a path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum PathReport {
    /// The cache has no next hop for it, whatever it was told before.
    Missing,
    /// It is still in use.
    Used,
}

/// What the follower tells a worker about a path.
#[derive(Clone, Copy, Debug)]
enum PathUpdate {
    /// With `confirm`, the next packet goes through the kernel, which then checks the neighbour.
    Set { hop: NextHop, confirm: bool },
    /// The path has not been used for a long time.
    Forget,
}

/// The queues between one worker and the follower.
struct FollowerChannel {
    reports: ArrayQueue<(RouteKey, PathReport)>,
    updates: ArrayQueue<(RouteKey, PathUpdate)>,
    /// The number of the current period. It wraps.
    period: AtomicU32,
    worker: Waker,
    follower: Waker,
}

impl RouteKey {
    #[inline]
    fn of(flow: &Flow) -> Self {
        let is_unicast = flow.from.port() != 0;
        Self {
            from: flow.from.ip(),
            to: flow.to.ip(),
            interface: flow.interface,
            is_unicast,
            size: AddressBlockSize::One,
        }
    }

    #[inline]
    fn widened(self, size: AddressBlockSize) -> Self {
        Self { to: size.first(self.to), size, ..self }
    }
}

impl Hash for RouteKey {
    /// A few whole words: the derived hash costs several times as much.
    #[inline]
    fn hash<H: Hasher>(&self, state: &mut H) {
        for address in [self.from, self.to] {
            match address {
                IpAddr::V4(address) => state.write_u32(address.to_bits()),
                IpAddr::V6(address) => state.write_u128(address.to_bits()),
            }
        }
        state.write_u32(self.interface.map_or(0, u32::from) << 2 | self.size as u32);
    }
}
