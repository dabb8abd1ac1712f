//! An AF_XDP socket in copy mode on an interface's first queue.

use std::num::NonZeroU32;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::time::{Duration, Instant};
use std::{io, ptr};

use xsk_rs::config::{
    BindFlags, FrameSize, Interface, LibxdpFlags, QueueSize, SocketConfig, UmemConfig,
};
use xsk_rs::{CompQueue, FillQueue, FrameDesc, RxQueue, TxQueue, Umem};

use crate::interface_index;

/// As in the AF_XDP backend.
pub(super) const BATCH: usize = 64;
/// The size of each ring, and how many frames start in the fill ring.
const RING: u32 = 2048;
const FRAME_SIZE: u32 = 2048;
const PATIENCE: Duration = Duration::from_secs(5);

pub(super) struct BenchXdpSocket {
    pub(super) receive: RxQueue,
    pub(super) fill: FillQueue,
    pub(super) completed: CompQueue,
    send: TxQueue,
    pub(super) memory: Umem,
    pub(super) interface: u32,
}

impl BenchXdpSocket {
    /// Also returns `spare` frames that are in no ring.
    pub(super) fn bind(name: &str, spare: u32) -> io::Result<(Self, Vec<FrameDesc>)> {
        let index = interface_index(name)
            .ok_or_else(|| io::Error::other(format!("there is no interface `{name}`")))?;
        let ring = QueueSize::new(RING).map_err(io::Error::other)?;
        let layout = UmemConfig::builder()
            .frame_size(FrameSize::new(FRAME_SIZE).map_err(io::Error::other)?)
            .fill_queue_size(ring)
            .comp_queue_size(ring)
            .build()
            .map_err(io::Error::other)?;
        let count = NonZeroU32::MIN.saturating_add(RING + spare - 1);
        let (memory, mut frames) = Umem::new(layout, count, false).map_err(io::Error::other)?;
        let config = SocketConfig::builder()
            .rx_queue_size(ring)
            .tx_queue_size(ring)
            .libxdp_flags(LibxdpFlags::XSK_LIBXDP_FLAGS_INHIBIT_PROG_LOAD)
            .bind_flags(BindFlags::XDP_COPY | BindFlags::XDP_USE_NEED_WAKEUP)
            .build();
        let interface: Interface = name.parse().map_err(io::Error::other)?;
        // SAFETY: the memory is this socket's alone, and libxdp loads no program that it would detach.
        let bound = unsafe { xsk_rs::Socket::new(config, &memory, &interface, 0) };
        let (send, receive, rings) = bound.map_err(io::Error::other)?;
        let (mut fill, completed) =
            rings.ok_or_else(|| io::Error::other("the socket has no fill ring"))?;
        // SAFETY: the descriptor is open. libxdp leaves it to child processes.
        unsafe { libc::fcntl(receive.fd().as_raw_fd(), libc::F_SETFD, libc::FD_CLOEXEC) };
        let spare = frames.split_off(RING as usize);
        // SAFETY: the frames are of this memory, and nothing else uses them.
        unsafe { fill.produce(&frames) };
        Ok((Self { receive, fill, completed, send, memory, interface: index.get() }, spare))
    }

    pub(super) fn fd(&self) -> BorrowedFd<'_> {
        // SAFETY: the ring keeps the descriptor open for as long as it is borrowed.
        unsafe { BorrowedFd::borrow_raw(self.receive.fd().as_raw_fd()) }
    }

    /// Sends at most [`BATCH`] frames, and returns when the kernel has taken them all.
    ///
    /// # Safety
    /// The frames are of this memory, and are not touched again until they complete.
    pub(super) unsafe fn transmit(&mut self, frames: &[FrameDesc]) -> io::Result<()> {
        // SAFETY: the caller's promise. The ring is empty, so they fit.
        unsafe { self.send.produce(frames) };
        let mut stuck_since = None;
        let mut waiting = frames.len() as u32;
        while waiting > 0 {
            // SAFETY: the buffer is empty.
            unsafe { libc::send(self.fd().as_raw_fd(), ptr::null(), 0, libc::MSG_DONTWAIT) };
            let left = RING.saturating_sub(self.send.nb_free_exact());
            if left == waiting && stuck_since.get_or_insert_with(Instant::now).elapsed() > PATIENCE
            {
                return Err(io::Error::other("the interface takes no frames"));
            }
            waiting = left;
        }
        Ok(())
    }
}
