//! Passes a packet that the NIC put on one worker's queue to the worker that has its group.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering};

use arrayvec::ArrayVec;
use crossbeam::queue::ArrayQueue;
use mbms_io::Waker;
use mbms_wire::{Datagram, DropCounts, DropReason, MAX_PAYLOAD};
use rustc_hash::FxHashMap;

const QUEUED_PACKETS: usize = 2048;
const NOBODY: u8 = u8::MAX;

/// The worker for each address and port. Clones share their tables, so a worker needs a new
/// clone only when an address is added.
#[derive(Clone, Default)]
pub(super) struct PortDirectory(FxHashMap<IpAddr, Arc<[AtomicU8]>>);

impl PortDirectory {
    /// Sets or clears the workers of ports, and says whether an address was added.
    pub(super) fn update(
        &mut self,
        ports: impl Iterator<Item = (SocketAddr, Option<usize>)>,
    ) -> bool {
        let addresses = self.0.len();
        for (local, worker) in ports {
            let empty = || (0..=u16::MAX).map(|_| AtomicU8::new(NOBODY)).collect();
            let table = self.0.entry(local.ip()).or_insert_with(empty);
            table[usize::from(local.port())]
                .store(worker.map_or(NOBODY, |w| w as u8), Ordering::Relaxed);
        }
        self.0.len() > addresses
    }

    fn worker(&self, local: SocketAddr) -> Option<usize> {
        let entry = self.0.get(&local.ip())?.get(usize::from(local.port()))?;
        Some(entry.load(Ordering::Relaxed)).filter(|&worker| worker != NOBODY).map(usize::from)
    }
}

/// A packet on its way between workers.
pub(super) struct RedirectedPacket {
    from: SocketAddr,
    to: SocketAddr,
    payload: ArrayVec<u8, MAX_PAYLOAD>,
}

impl RedirectedPacket {
    pub(super) fn datagram(&self) -> Datagram<'_> {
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
pub(super) struct Redirector {
    own: usize,
    inboxes: Arc<[RedirectQueue]>,
    pub(super) directory: PortDirectory,
    to_wake: u128,
    pub(super) handed_over: u64,
    pub(super) dropped: DropCounts,
}

impl Redirector {
    pub(super) fn new(own: usize, inboxes: Arc<[RedirectQueue]>) -> Self {
        let (directory, dropped) = (PortDirectory::default(), DropCounts::default());
        Self { own, inboxes, directory, to_wake: 0, handed_over: 0, dropped }
    }

    pub(super) fn is_alone(&self) -> bool {
        self.inboxes.len() == 1
    }

    /// Takes the datagram if it is another worker's.
    #[inline]
    pub(super) fn take(&mut self, datagram: Datagram<'_>) -> bool {
        let other = self.directory.worker(datagram.to).filter(|&worker| worker != self.own);
        other.inspect(|&worker| self.deliver(worker, datagram)).is_some()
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
    fn deliver(&mut self, worker: usize, Datagram { from, to, payload }: Datagram<'_>) {
        let Ok(payload) = payload.try_into() else {
            return self.dropped.count(DropReason::Oversize);
        };
        let packet = RedirectedPacket { from, to, payload };
        if self.inboxes.get(worker).is_some_and(|inbox| inbox.redirected.push(packet).is_ok()) {
            self.handed_over += 1;
        } else {
            self.dropped.count(DropReason::HandOverFull);
        }
        self.to_wake |= 1 << worker;
    }
}
