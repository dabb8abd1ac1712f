//! Keeps a worker from the packets of the pools that another node serves.

use std::net::IpAddr;
use std::sync::Arc;

use crossbeam::queue::ArrayQueue;
use mbms_wire::{Datagram, DropReason};
use rustc_hash::FxHashMap;

use super::redirect::RedirectedPacket;

/// What a worker does with a pool that it has loaded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum PoolMode {
    Serving,
    StandingBy,
    /// It has just been taken over, and its packets go on to the new owner.
    Relaying,
    /// It was taken over during a pause that has made its waiting packets too old.
    Discarding,
}

/// The packets on their way to a pool's new owner.
pub(super) type RelayQueue = ArrayQueue<RedirectedPacket>;

#[derive(Default)]
pub(super) struct PassivePools {
    /// In a cluster each pool has an address of its own.
    modes: FxHashMap<IpAddr, PoolMode>,
    /// Only a node of a cluster has one.
    relay: Option<Arc<RelayQueue>>,
}

impl PassivePools {
    pub(super) fn new(relay: Option<Arc<RelayQueue>>) -> Self {
        Self { relay, ..Self::default() }
    }

    pub(super) fn set(&mut self, address: IpAddr, mode: PoolMode) {
        match mode {
            PoolMode::Serving => self.modes.remove(&address),
            passive => self.modes.insert(address, passive),
        };
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.modes.is_empty()
    }

    /// Takes a datagram that is for one of them, and says whether it has gone on.
    #[inline]
    pub(super) fn take(&self, datagram: Datagram<'_>) -> Option<Result<(), DropReason>> {
        Some(match (self.modes.get(&datagram.to.ip())?, &self.relay) {
            (PoolMode::Relaying, Some(relay)) => RedirectedPacket::of(datagram)
                .and_then(|packet| relay.push(packet).map_err(|_| DropReason::HandOverFull)),
            (PoolMode::Discarding, _) => Err(DropReason::Paused),
            _ => Err(DropReason::StandingBy),
        })
    }
}
