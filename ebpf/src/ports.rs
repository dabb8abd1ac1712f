//! The opened addresses and ports, in the form in which the BPF programs look them up.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};

use aya::maps::MapData;

use crate::Error;

const PORTS_PER_BLOCK: u16 = 64;

/// A set of addresses and ports: the original, of which each program has a copy.
#[derive(Debug, Default)]
pub struct PortSet(HashMap<PortBlock, u64>);

/// `struct block` of the program.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[repr(C)]
pub(crate) struct PortBlock {
    address: [u8; 16],
    number: u64,
}

// SAFETY: the fields are integers, with no padding between or after them.
unsafe impl aya::Pod for PortBlock {}

impl PortSet {
    /// Adds a port, and tells whether it is new.
    pub fn insert(&mut self, local: SocketAddr) -> bool {
        let opened = self.0.entry(PortBlock::of(local)).or_default();
        let new = *opened & bit(local) == 0;
        *opened |= bit(local);
        new
    }

    /// Removes a port, if it is there.
    pub fn remove(&mut self, local: SocketAddr) {
        match self.block(local) {
            (block, opened) if opened & !bit(local) == 0 => self.0.remove(&block),
            (block, opened) => self.0.insert(block, opened & !bit(local)),
        };
    }

    /// The block that `local` falls in, with one bit for each of its opened ports.
    fn block(&self, local: SocketAddr) -> (PortBlock, u64) {
        let block = PortBlock::of(local);
        (block, self.0.get(&block).copied().unwrap_or(0))
    }
}

/// One program's copy of a [`PortSet`].
pub(crate) struct PortMap(pub(crate) aya::maps::HashMap<MapData, PortBlock, u64>);

impl PortMap {
    pub(crate) fn update(&mut self, ports: &PortSet, local: SocketAddr) -> Result<(), Error> {
        let result = match ports.block(local) {
            (block, 0) => self.0.remove(&block),
            (block, opened) => self.0.insert(block, opened, 0),
        };
        match result.map_err(Error::new) {
            Err(error) if error.errno() == Some(libc::ENOENT) => Ok(()),
            result => result,
        }
    }

    pub(crate) fn fill(&mut self, ports: &PortSet) -> Result<(), Error> {
        let mut blocks = ports.0.iter();
        blocks.try_for_each(|(block, opened)| self.0.insert(block, opened, 0)).map_err(Error::new)
    }
}

impl PortBlock {
    fn of(local: SocketAddr) -> Self {
        let address = match local.ip() {
            IpAddr::V4(address) => address.to_ipv6_mapped(),
            IpAddr::V6(address) => address,
        };
        Self { address: address.octets(), number: (local.port() / PORTS_PER_BLOCK).into() }
    }
}

fn bit(local: SocketAddr) -> u64 {
    1 << (local.port() % PORTS_PER_BLOCK)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn removing_a_port_leaves_its_neighbours_and_frees_an_empty_block() {
        let port = |port| SocketAddr::from(([10, 0, 0, 1], port));
        let mut set = PortSet::default();
        assert!(set.insert(port(64)) && set.insert(port(127)) && !set.insert(port(64)));
        set.remove(port(64));
        set.remove(port(65));
        assert_eq!(set.block(port(64)).1, 1 << 63);
        set.remove(port(127));
        assert!(set.0.is_empty());
    }
}
