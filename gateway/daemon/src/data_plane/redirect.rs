//! Passes a packet that the NIC put on one worker's queue to the worker that has its group.

use std::net::SocketAddr;
use std::sync::Arc;

use arrayvec::ArrayVec;
use crossbeam::queue::ArrayQueue;
use mbms_io::Waker;
use mbms_wire::{Datagram, DropCounts, DropReason, MAX_PAYLOAD};

use super::directory::PortDirectory;
use super::pool_mode::PassivePools;

pub(super) const QUEUED_PACKETS: usize = 2048;

/// A packet on its way between workers.
pub(crate) struct RedirectedPacket {
    from: SocketAddr,
    to: SocketAddr,
    payload: ArrayVec<u8, MAX_PAYLOAD>,
}

impl RedirectedPacket {
    pub(super) fn of(Datagram { from, to, payload }: Datagram<'_>) -> Result<Self, DropReason> {
        Ok(Self { from, to, payload: payload.try_into().map_err(|_| DropReason::Oversize)? })
    }

    pub(crate) fn datagram(&self) -> Datagram<'_> {
        Datagram { from: self.from, to: self.to, payload: &self.payload }
    }
}

/// Where the others leave packets for one worker.
pub(super) struct RedirectQueue {
    redirected: ArrayQueue<RedirectedPacket>,
    waker: Waker,
}

impl RedirectQueue {
    pub(super) fn new(waker: Waker) -> Self {
        Self { redirected: ArrayQueue::new(QUEUED_PACKETS), waker }
    }
}

/// Sends on the packets that belong to other workers, and collects this one's own.
pub(super) struct PacketRedirector {
    own: usize,
    inboxes: Arc<[RedirectQueue]>,
    pub(super) directory: PortDirectory,
    pub(super) passive: PassivePools,
    to_wake: u128,
    pub(super) handed_over: u64,
    pub(super) dropped: DropCounts,
}

impl PacketRedirector {
    pub(super) fn new(own: usize, inboxes: Arc<[RedirectQueue]>, passive: PassivePools) -> Self {
        let (directory, dropped) = (PortDirectory::default(), DropCounts::default());
        Self { own, inboxes, directory, passive, to_wake: 0, handed_over: 0, dropped }
    }

    /// Whether it is sure at a glance that [`take`](Self::take) would take none of these.
    #[inline]
    pub(super) fn takes_none(&self, datagrams: &[Datagram<'_>]) -> bool {
        self.inboxes.len() == 1
            && self.passive.is_empty()
            && !datagrams.iter().any(|it| self.directory.crosses_pools(it))
    }

    /// Takes the datagram if it is another worker's. It also takes, and drops, one that a group of
    /// one pool has sent to a group of another, whatever their settings say.
    #[inline]
    pub(super) fn take(&mut self, datagram: Datagram<'_>) -> bool {
        if self.directory.crosses_pools(&datagram) {
            self.dropped.count(DropReason::Stranger);
            return true;
        }
        let other = self.directory.worker(datagram.to).filter(|&worker| worker != self.own);
        other.inspect(|&worker| self.deliver(worker, datagram)).is_some()
            || self.take_if_passive(datagram)
    }

    /// Takes a datagram for one of this worker's pools, if another node serves that.
    #[inline]
    pub(super) fn take_if_passive(&mut self, datagram: Datagram<'_>) -> bool {
        match self.passive.take(datagram) {
            None => return false,
            Some(Ok(())) => self.handed_over += 1,
            Some(Err(reason)) => self.dropped.count(reason),
        }
        true
    }

    /// The next packet that another worker has left for this one.
    pub(super) fn collect(&self) -> Option<RedirectedPacket> {
        self.inboxes.get(self.own)?.redirected.pop()
    }

    /// Whether so many wait for this worker that it must catch up, or lose some.
    pub(super) fn is_deep(&self) -> bool {
        self.inboxes.get(self.own).is_some_and(|inbox| inbox.redirected.len() >= QUEUED_PACKETS / 4)
    }

    /// Wakes each worker that has been left packets, once for a whole batch.
    pub(super) fn announce(&mut self) {
        while self.to_wake != 0 {
            let worker = self.to_wake.trailing_zeros() as usize;
            self.to_wake &= self.to_wake - 1;
            self.inboxes.get(worker).inspect(|inbox| inbox.waker.wake());
        }
    }

    #[inline(never)]
    fn deliver(&mut self, worker: usize, datagram: Datagram<'_>) {
        let packet = match RedirectedPacket::of(datagram) {
            Ok(packet) => packet,
            Err(reason) => return self.dropped.count(reason),
        };
        if self.inboxes.get(worker).is_some_and(|inbox| inbox.redirected.push(packet).is_ok()) {
            self.handed_over += 1;
        } else {
            self.dropped.count(DropReason::HandOverFull);
        }
        self.to_wake |= 1 << worker;
    }
}
