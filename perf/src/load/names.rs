//! What a scenario's bearers and groups are called on the air, and the way back.

use std::net::{IpAddr, Ipv4Addr};

/// 239.128.0.0, which leaves room for every bearer that a scenario can have.
const FIRST_MULTICAST: u32 = 0xef80_0000;

pub(super) fn bearer_id(bearer: usize) -> String {
    format!("bearer-{}", bearer + 1)
}

pub(super) fn multicast(bearer: usize) -> IpAddr {
    Ipv4Addr::from_bits(FIRST_MULTICAST + bearer as u32).into()
}

pub(super) fn bearer_at(multicast: IpAddr) -> Option<usize> {
    let IpAddr::V4(address) = multicast else { return None };
    Some(address.to_bits().checked_sub(FIRST_MULTICAST)? as usize)
}

pub(super) fn uri(group: usize) -> String {
    format!("sip:{group}@load.invalid")
}

pub(super) fn group_at(uri: &[u8]) -> Option<usize> {
    str::from_utf8(uri).ok()?.strip_prefix("sip:")?.strip_suffix("@load.invalid")?.parse().ok()
}
