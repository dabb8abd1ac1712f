//! Finds the group that receives at an address and port.

use std::net::SocketAddr;
use std::num::NonZeroU32;

use rustc_hash::FxHashMap;

use crate::context::GroupKey;

#[derive(Debug, Default)]
pub(crate) struct Ports(FxHashMap<u128, Table>);

#[derive(Debug)]
struct Table {
    /// Each port's group key plus one. The zeroed pages of unused ports cost no memory.
    groups: Box<[Option<NonZeroU32>]>,
    used: usize,
}

impl Ports {
    pub(crate) fn get(&self, local: SocketAddr) -> Option<GroupKey> {
        self.entry(&local).and_then(key)
    }

    /// Looks up a batch in two passes, so that its cache misses overlap.
    #[inline]
    pub(crate) fn get_each<'a, const N: usize>(
        &self,
        locals: impl Iterator<Item = &'a SocketAddr>,
    ) -> [Option<GroupKey>; N] {
        let mut entries = [&None; N];
        for (entry, local) in entries.iter_mut().zip(locals) {
            *entry = self.entry(local).unwrap_or(&None);
        }
        entries.map(key)
    }

    #[inline]
    fn entry(&self, local: &SocketAddr) -> Option<&Option<NonZeroU32>> {
        self.0.get(&bits(local))?.groups.get(usize::from(local.port()))
    }

    pub(crate) fn insert(&mut self, local: SocketAddr, group: GroupKey) {
        let empty = || Table { groups: vec![None; 1 << u16::BITS].into(), used: 0 };
        let table = self.0.entry(bits(&local)).or_insert_with(empty);
        if let Some(entry) = table.groups.get_mut(usize::from(local.port())) {
            table.used += usize::from(entry.is_none());
            *entry = NonZeroU32::new(group.0 + 1);
        }
    }

    pub(crate) fn remove(&mut self, local: SocketAddr) {
        let Some(table) = self.0.get_mut(&bits(&local)) else { return };
        let removed = table.groups.get_mut(usize::from(local.port())).and_then(Option::take);
        table.used -= usize::from(removed.is_some());
        if table.used == 0 {
            self.0.remove(&bits(&local));
        }
    }
}

/// An address as one number, which hashes and compares faster than an `IpAddr`.
#[inline]
fn bits(address: &SocketAddr) -> u128 {
    match address {
        SocketAddr::V4(v4) => 0xffff << 32 | u128::from(v4.ip().to_bits()),
        SocketAddr::V6(v6) => v6.ip().to_bits(),
    }
}

#[inline]
fn key(entry: &Option<NonZeroU32>) -> Option<GroupKey> {
    entry.map(|key| GroupKey(key.get() - 1))
}
