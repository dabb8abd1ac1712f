//! Finds the group that receives at an address and port.

use std::net::SocketAddr;
use std::num::NonZeroU32;

use crate::ids::GroupKey;

const PORTS: usize = 1 << u16::BITS;

/// A table for each address, chained by a hash of its last bytes. Addresses are few and are the
/// operator's, so this takes a quarter of the instructions of a general map.
#[derive(Debug)]
pub(crate) struct GroupsByPort(Box<[Vec<PortTable>; 256]>);

#[derive(Debug)]
struct PortTable {
    address: u128,
    /// Each port's group key plus one. The zeroed pages of unused ports cost no memory.
    groups: Box<[Option<NonZeroU32>]>,
    used: usize,
}

impl Default for GroupsByPort {
    fn default() -> Self {
        Self(Box::new([const { Vec::new() }; 256]))
    }
}

impl GroupsByPort {
    #[inline]
    pub(crate) fn get(&self, local: &SocketAddr) -> Option<GroupKey> {
        let address = bits(local);
        let table = self.0.get(chain(address))?.iter().find(|table| table.address == address)?;
        table.groups.get(usize::from(local.port()))?.map(|key| GroupKey(key.get() - 1))
    }

    pub(crate) fn insert(&mut self, local: SocketAddr, group: GroupKey) {
        self.set(local, NonZeroU32::new(group.0 + 1));
    }

    pub(crate) fn remove(&mut self, local: SocketAddr) {
        self.set(local, None);
    }

    fn set(&mut self, local: SocketAddr, value: Option<NonZeroU32>) {
        let address = bits(&local);
        let Some(tables) = self.0.get_mut(chain(address)) else { return };
        if !tables.iter().any(|table| table.address == address) {
            tables.push(PortTable { address, groups: vec![None; PORTS].into(), used: 0 });
        }
        for table in tables.iter_mut().filter(|table| table.address == address) {
            let Some(entry) = table.groups.get_mut(usize::from(local.port())) else { continue };
            table.used = table.used + usize::from(value.is_some()) - usize::from(entry.is_some());
            *entry = value;
        }
        tables.retain(|table| table.used > 0);
    }
}

/// An address as one number, which compares faster than an `IpAddr`.
#[inline]
fn bits(address: &SocketAddr) -> u128 {
    match address {
        SocketAddr::V4(v4) => 0xffff << 32 | u128::from(v4.ip().to_bits()),
        SocketAddr::V6(v6) => v6.ip().to_bits(),
    }
}

#[inline]
fn chain(address: u128) -> usize {
    const GOLDEN_FRACTION: u32 = 0x9e37_79b9;
    ((address as u32).wrapping_mul(GOLDEN_FRACTION) >> 24) as usize
}
