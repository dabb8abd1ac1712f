//! Blocks of addresses that share one route, so that many listeners need few next hops.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use netlink_packet_route::RouteNetlinkMessage;
use netlink_packet_route::route::{RouteAttribute, RouteMessage};
use netlink_packet_route::rule::{RuleAttribute, RuleMessage};
use rustc_hash::FxHashSet;

use super::netlink::{NetlinkSocket, route_address};

/// A packet up to this length fits every path, so its destination's own path MTU does not matter.
pub(crate) const FITS_EVERY_PATH: usize = 552;
/// With more routes and rules than this, reading them at each change would hold up the follower.
const MOST_ROUTES: usize = 20_000;

/// How many addresses a path stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum AddressBlockSize {
    /// A /16, or in IPv6 a /40.
    Wide,
    /// A /24, or in IPv6 a /48.
    Narrow,
    One,
}

impl AddressBlockSize {
    pub(super) const BLOCKS: [Self; 2] = [Self::Wide, Self::Narrow];

    #[inline]
    fn prefix_length(self, address: IpAddr) -> u8 {
        let [v4, v6] = match self {
            Self::Wide => [16, 40],
            Self::Narrow => [24, 48],
            Self::One => [32, 128],
        };
        if address.is_ipv4() { v4 } else { v6 }
    }

    /// The first address of the block that holds `address`.
    #[inline]
    pub(super) fn first(self, address: IpAddr) -> IpAddr {
        let length = self.prefix_length(address);
        match address {
            IpAddr::V4(it) => Ipv4Addr::from_bits(it.to_bits() & u32::MAX << (32 - length)).into(),
            IpAddr::V6(it) => {
                Ipv6Addr::from_bits(it.to_bits() & u128::MAX << (128 - length)).into()
            }
        }
    }
}

/// The blocks of which some route or rule, in any table, covers only a part.
#[derive(Default)]
pub(super) enum SplitBlocks {
    #[default]
    Unread,
    Known(FxHashSet<(AddressBlockSize, IpAddr)>),
    TooMany,
}

impl SplitBlocks {
    pub(super) fn forget(&mut self) {
        if matches!(self, Self::Known(_)) {
            *self = Self::Unread;
        }
    }

    /// Whether the kernel routes all of a block alike.
    pub(super) fn is_whole(
        &mut self,
        size: AddressBlockSize,
        first: IpAddr,
        netlink: &mut NetlinkSocket,
    ) -> bool {
        if matches!(self, Self::Unread) {
            *self = Self::read(netlink).unwrap_or_default();
        }
        matches!(self, Self::Known(splits) if !splits.contains(&(size, first)))
    }

    fn read(netlink: &mut NetlinkSocket) -> Option<Self> {
        let mut prefixes =
            netlink.dump(RouteNetlinkMessage::GetRoute(RouteMessage::default()), prefix).ok()?;
        match netlink.dump(RouteNetlinkMessage::GetRule(RuleMessage::default()), prefix) {
            // A kernel without policy routing refuses the question.
            Err(error) if error.raw_os_error() == Some(libc::EOPNOTSUPP) => {}
            rules => prefixes.extend(rules.ok()?),
        }
        if prefixes.len() > MOST_ROUTES {
            return Some(Self::TooMany);
        }
        let split_by = |(address, length): (IpAddr, u8)| {
            let is_split = move |size: &AddressBlockSize| size.prefix_length(address) < length;
            let sizes = AddressBlockSize::BLOCKS.into_iter().filter(is_split);
            sizes.map(move |size| (size, size.first(address)))
        };
        Some(Self::Known(prefixes.into_iter().flat_map(split_by).collect()))
    }
}

/// The destinations that a route or rule is for.
fn prefix(message: RouteNetlinkMessage) -> Option<(IpAddr, u8)> {
    match message {
        RouteNetlinkMessage::NewRoute(route) => route.attributes.iter().find_map(|attribute| {
            let RouteAttribute::Destination(to) = attribute else { return None };
            Some((route_address(to)?, route.header.destination_prefix_length))
        }),
        RouteNetlinkMessage::NewRule(rule) => rule.attributes.iter().find_map(|attribute| {
            let RuleAttribute::Destination(to) = attribute else { return None };
            Some((*to, rule.header.dst_len))
        }),
        _ => None,
    }
}
