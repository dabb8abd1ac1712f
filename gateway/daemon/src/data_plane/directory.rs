//! The pool and the worker of each port, for workers to read without a lock.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, AtomicU16, Ordering};

use mbms_wire::Datagram;
use rustc_hash::FxHashMap;

use crate::catalog::{CatalogChanges, GroupRecord, MAX_POOLS};

/// Twice the most pools, since a reload may replace them all at once. Number 0 is for no pool.
const POOL_NUMBERS: usize = 2 * MAX_POOLS + 1;

/// Clones share their tables, so a worker needs a new clone only when an address comes or goes.
#[derive(Clone)]
pub(super) struct PortDirectory {
    /// At each address, the number of each port's pool.
    pools: FxHashMap<IpAddr, Arc<[AtomicU16]>>,
    /// By the pool's number.
    workers: Arc<[AtomicU8]>,
}

impl Default for PortDirectory {
    fn default() -> Self {
        let workers = (0..POOL_NUMBERS).map(|_| AtomicU8::default()).collect();
        Self { pools: FxHashMap::default(), workers }
    }
}

impl PortDirectory {
    #[inline]
    pub(super) fn worker(&self, local: SocketAddr) -> Option<usize> {
        Some(self.workers.get(self.pool(local)?)?.load(Ordering::Relaxed).into())
    }

    /// Whether a datagram comes from a port of one pool, and goes to that of another.
    #[inline]
    pub(super) fn crosses_pools(&self, datagram: &Datagram<'_>) -> bool {
        self.pool(datagram.from)
            .is_some_and(|from| self.pool(datagram.to).is_some_and(|to| to != from))
    }

    #[inline]
    fn pool(&self, local: SocketAddr) -> Option<usize> {
        let entry = self.pools.get(&local.ip())?.get(usize::from(local.port()))?;
        Some(entry.load(Ordering::Relaxed).into()).filter(|&number| number != 0)
    }
}

/// The control plane's end of the directory.
#[derive(Default)]
pub(super) struct DirectoryEditor {
    directory: PortDirectory,
    numbers: FxHashMap<String, u16>,
    /// How many ports are listed at each address.
    ports_at: FxHashMap<IpAddr, usize>,
}

impl DirectoryEditor {
    /// Returns a new clone, if the workers need one.
    pub(super) fn follow(
        &mut self,
        changes: &CatalogChanges,
        lost: &[SocketAddr],
    ) -> Option<PortDirectory> {
        let addresses = self.directory.pools.len();
        changes.groups.iter().flat_map(|change| &change.new).for_each(|group| self.list(group));
        let has_grown = self.directory.pools.len() > addresses;
        lost.iter().for_each(|&local| self.set(local, 0));
        for gone in changes.pools.iter().filter(|change| change.new.is_none()) {
            self.numbers.remove(gone.name.pool());
        }
        self.directory.pools.retain(|address, _| self.ports_at.contains_key(address));
        (has_grown || self.directory.pools.len() != addresses).then(|| self.directory.clone())
    }

    fn list(&mut self, group: &GroupRecord) {
        let pool = group.spec.name.pool();
        let number = self.numbers.get(pool).copied().unwrap_or_else(|| {
            let mut free =
                (1..POOL_NUMBERS as u16).filter(|it| !self.numbers.values().any(|used| used == it));
            let number = free.next().unwrap_or(0);
            *self.numbers.entry(pool.into()).or_insert(number)
        });
        self.directory.workers[usize::from(number)].store(group.worker as u8, Ordering::Relaxed);
        group.spec.addresses().for_each(|local| self.set(local, number));
    }

    fn set(&mut self, local: SocketAddr, number: u16) {
        let empty = || (0..=u16::MAX).map(|_| AtomicU16::default()).collect();
        let table = self.directory.pools.entry(local.ip()).or_insert_with(empty);
        let old = table[usize::from(local.port())].swap(number, Ordering::Relaxed);
        let listed = self.ports_at.remove(&local.ip()).unwrap_or(0) + usize::from(number != 0)
            - usize::from(old != 0);
        self.ports_at.extend((listed > 0).then_some((local.ip(), listed)));
    }
}
