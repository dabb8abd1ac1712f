//! Finds the group that receives at an address and port.

use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU32;

use rustc_hash::FxHashMap;

use crate::context::GroupKey;

#[derive(Debug, Default)]
pub(crate) struct Ports(FxHashMap<IpAddr, Table>);

#[derive(Debug)]
struct Table {
    /// Each port's group key plus one. The zeroed pages of unused ports cost no memory.
    groups: Box<[Option<NonZeroU32>]>,
    used: usize,
}

impl Ports {
    #[inline]
    pub(crate) fn get(&self, local: SocketAddr) -> Option<GroupKey> {
        let entry = self.0.get(&local.ip())?.groups.get(usize::from(local.port()))?;
        entry.map(|key| GroupKey(key.get() - 1))
    }

    pub(crate) fn insert(&mut self, local: SocketAddr, group: GroupKey) {
        let empty = || Table { groups: vec![None; 1 << u16::BITS].into(), used: 0 };
        let table = self.0.entry(local.ip()).or_insert_with(empty);
        if let Some(entry) = table.groups.get_mut(usize::from(local.port())) {
            table.used += usize::from(entry.is_none());
            *entry = NonZeroU32::new(group.0 + 1);
        }
    }

    pub(crate) fn remove(&mut self, local: SocketAddr) {
        let Some(table) = self.0.get_mut(&local.ip()) else { return };
        let removed = table.groups.get_mut(usize::from(local.port())).and_then(Option::take);
        table.used -= usize::from(removed.is_some());
        if table.used == 0 {
            self.0.remove(&local.ip());
        }
    }
}
