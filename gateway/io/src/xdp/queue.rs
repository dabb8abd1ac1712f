//! The AF_XDP socket of one queue, as a receiving and a sending half.

use std::error::Error;
use std::num::NonZeroU32;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::time::Duration;
use std::{io, ptr};

use arrayvec::ArrayVec;
use mbms_wire::{Datagram, DropCounts, DropReason};
use xsk_rs::config::{
    BindFlags, FrameSize, Interface, LibxdpFlags, QueueSize, SocketConfig, UmemConfig,
};
use xsk_rs::{CompQueue, FillQueue, FrameDesc, RxQueue, Socket, TxQueue, Umem};

use super::stall_detector::StallDetector;
use crate::unsent::{SendDestination, UnsentPackets};

const COPY_FRAME_SIZE: u32 = 2048;
/// Intel's drivers round a frame's room down to whole KiB, which would leave 1,024 bytes of the
/// smaller size, and they drop every longer packet, whoever it is for.
const ZERO_COPY_FRAME_SIZE: u32 = 4096;
/// The kernel keeps the start of each frame for XDP programs. `steer.c` has this number too.
pub(super) const LONGEST_FRAME: usize = COPY_FRAME_SIZE as usize - 256;
const RECEIVE_FRAMES: u32 = 2048;
const SEND_FRAMES: u32 = 1024;
/// The memory that one queue locks in copy mode. Zero-copy takes twice as much.
pub(crate) const LOCKED_BYTES: usize = ((RECEIVE_FRAMES + SEND_FRAMES) * COPY_FRAME_SIZE) as usize;
pub(super) const BATCH: usize = 64;
/// How many frames one kick sends in copy mode.
const FRAMES_PER_KICK: u32 = 32;
/// How soon a sender tries again.
const WHILE_BUSY: Duration = Duration::from_millis(1);
const WHILE_DOWN: Duration = Duration::from_millis(20);

/// One queue of one link.
#[derive(Clone, Copy, Debug)]
pub(super) struct QueueId {
    /// The link's index.
    pub(super) link: u32,
    pub(super) number: u32,
}

/// Who moves a frame between the NIC and the socket's memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum CopyMode {
    ZeroCopy,
    Copy,
}

/// The receive and fill rings.
pub(super) struct XdpReceiver {
    pub(super) id: QueueId,
    ring: RxQueue,
    fill: FillQueue,
    memory: Umem,
    batch: [FrameDesc; BATCH],
    /// The frames that the fill ring had no room for. The kernel tells late what it has taken.
    unreturned: Vec<FrameDesc>,
}

/// The transmit and completion rings.
pub(super) struct XdpSender {
    pub(super) id: QueueId,
    ring: TxQueue,
    completed: CompQueue,
    memory: Umem,
    /// A stack, so that the frames in use are those still in the processor's cache.
    free: Vec<FrameDesc>,
    batch: ArrayVec<FrameDesc, BATCH>,
    /// The destinations of the bearers' frames since the last flush.
    destinations: ArrayVec<SendDestination, BATCH>,
    stall_detector: StallDetector,
    reclaimed: [FrameDesc; BATCH],
    zero_copy: bool,
    /// Set while frames are stuck in the ring.
    retry_after: Option<Duration>,
}

/// Binds a socket to a queue of the link with this name. It does not ask for preferred busy polling,
/// which gains nothing on veth, and with deferred interrupts loses packets there.
pub(super) fn bind(
    name: &str,
    id: QueueId,
    copy_mode: CopyMode,
) -> io::Result<(XdpReceiver, XdpSender)> {
    let (frame_size, mode) = match copy_mode {
        CopyMode::ZeroCopy => (ZERO_COPY_FRAME_SIZE, BindFlags::XDP_ZEROCOPY),
        CopyMode::Copy => (COPY_FRAME_SIZE, BindFlags::XDP_COPY),
    };
    let receive_ring = QueueSize::new(RECEIVE_FRAMES).map_err(io::Error::other)?;
    let send_ring = QueueSize::new(SEND_FRAMES).map_err(io::Error::other)?;
    let layout = UmemConfig::builder()
        .frame_size(FrameSize::new(frame_size).map_err(io::Error::other)?)
        .fill_queue_size(receive_ring)
        .comp_queue_size(send_ring)
        .build()
        .map_err(io::Error::other)?;
    let count = NonZeroU32::MIN.saturating_add(RECEIVE_FRAMES + SEND_FRAMES - 1);
    let (memory, mut frames) = Umem::new(layout, count, false).map_err(os_error)?;

    let config = SocketConfig::builder()
        .rx_queue_size(receive_ring)
        .tx_queue_size(send_ring)
        .libxdp_flags(LibxdpFlags::XSK_LIBXDP_FLAGS_INHIBIT_PROG_LOAD)
        .bind_flags(mode | BindFlags::XDP_USE_NEED_WAKEUP)
        .build();
    let interface: Interface = name.parse().map_err(io::Error::other)?;
    // SAFETY: the memory is this socket's alone, and libxdp loads no program that it would detach.
    let (send, receive, rings) =
        unsafe { Socket::new(config, &memory, &interface, id.number) }.map_err(os_error)?;
    let (fill, completed) = rings.ok_or_else(|| io::Error::other("the socket has no fill ring"))?;
    // SAFETY: the descriptor is open. libxdp leaves it to child processes, which would hold the queue.
    unsafe { libc::fcntl(receive.fd().as_raw_fd(), libc::F_SETFD, libc::FD_CLOEXEC) };

    let free = frames.split_off(RECEIVE_FRAMES as usize);
    let blank = [FrameDesc::default(); BATCH];
    let mut receiver = XdpReceiver {
        id,
        ring: receive,
        fill,
        memory: memory.clone(),
        batch: blank,
        unreturned: frames,
    };
    receiver.refill();
    let sender = XdpSender {
        id,
        ring: send,
        completed,
        memory,
        free,
        batch: ArrayVec::new(),
        destinations: ArrayVec::new(),
        stall_detector: StallDetector::default(),
        reclaimed: blank,
        zero_copy: copy_mode == CopyMode::ZeroCopy,
        retry_after: None,
    };
    Ok((receiver, sender))
}

/// Whether the kernel has taken a socket off its queue for good, as it does when the link leaves
/// the namespace, even if it comes back.
pub(super) fn is_unbound(socket: &OwnedFd) -> bool {
    // SAFETY: the buffer is empty.
    let result = unsafe { libc::recv(socket.as_raw_fd(), ptr::null_mut(), 0, libc::MSG_DONTWAIT) };
    result < 0 && io::Error::last_os_error().raw_os_error() == Some(libc::ENXIO)
}

impl XdpReceiver {
    /// Another descriptor of the socket, for [`is_unbound`].
    pub(super) fn duplicate(&self) -> io::Result<OwnedFd> {
        // SAFETY: the descriptor is open for as long as `self` lives.
        unsafe { BorrowedFd::borrow_raw(self.as_raw_fd()) }.try_clone_to_owned()
    }

    /// Shows `deliver` the datagrams in one batch of frames, and returns how many frames there were.
    #[inline]
    pub(super) fn receive(
        &mut self,
        dropped: &mut DropCounts,
        deliver: impl FnOnce(&[Datagram<'_>]),
    ) -> usize {
        // SAFETY: the descriptors are overwritten with frames of this socket's memory.
        let count = unsafe { self.ring.consume(&mut self.batch) };
        let frames = self.batch.get(..count).unwrap_or_default();
        let mut datagrams = ArrayVec::<_, BATCH>::new();
        for frame in frames {
            // SAFETY: the kernel has handed the frame over, and gets it back only below.
            match super::datagram(unsafe { self.memory.data(frame) }.contents()) {
                Ok(datagram) => datagrams.push(datagram),
                Err(reason) => dropped.count(reason),
            }
        }
        deliver(&datagrams);
        drop(datagrams);
        self.unreturned.extend_from_slice(frames);
        self.refill();
        count
    }

    pub(super) fn is_half_full(&mut self) -> bool {
        self.ring.nb_avail_exact() > RECEIVE_FRAMES / 2
    }

    #[inline]
    fn refill(&mut self) {
        // The ring takes all that it is offered or nothing, so offer a batch at a time.
        while let Some(frames) = self.unreturned.rchunks(BATCH).next()
            // SAFETY: the frames are of this memory, and nothing else uses them.
            && let taken @ 1.. = unsafe { self.fill.produce(frames) }
        {
            self.unreturned.truncate(self.unreturned.len() - taken);
        }
        // A zero-copy driver that ran out of frames stops until it is told of more.
        if self.fill.needs_wakeup() {
            // SAFETY: the buffer is empty.
            unsafe { libc::recv(self.as_raw_fd(), ptr::null_mut(), 0, libc::MSG_DONTWAIT) };
        }
    }

    pub(super) fn kernel_drops(&self) -> u64 {
        let counts = self.ring.fd().xdp_statistics();
        counts.map_or(0, |counts| counts.rx_dropped() + counts.rx_ring_full())
    }
}

impl AsRawFd for XdpReceiver {
    fn as_raw_fd(&self) -> RawFd {
        self.ring.fd().as_raw_fd()
    }
}

impl XdpSender {
    /// Whether [`push`](Self::push) needs a [`flush`](Self::flush) first.
    #[inline]
    pub(super) fn is_full(&self) -> bool {
        self.batch.is_full() || self.free.is_empty()
    }

    /// How soon to flush again for the sake of frames that the kernel has not taken yet.
    pub(super) fn retry_after(&self) -> Option<Duration> {
        self.retry_after
    }

    /// Queues a frame of `length` bytes, at most [`LONGEST_FRAME`], which `write` fills in.
    #[inline]
    pub(super) fn push(
        &mut self,
        to: Option<SendDestination>,
        length: usize,
        write: impl FnOnce(&mut [u8]) -> Option<()>,
    ) -> Result<(), DropReason> {
        let room = !self.batch.is_full();
        let mut frame = self.free.pop_if(|_| room).ok_or(DropReason::SendQueueFull)?;
        // SAFETY: a free frame is of this memory, and neither the kernel nor anyone else uses it.
        let mut data = unsafe { self.memory.data_mut(&mut frame) };
        data.cursor().set_pos(length);
        if write(data.contents_mut()).is_none() {
            self.free.push(frame);
            return Err(DropReason::OverMtu);
        }
        self.batch.push(frame);
        // This list is never longer than the batch.
        self.destinations.extend(to);
        Ok(())
    }

    /// Hands the batch to the kernel, and takes back the frames that it has sent.
    #[inline]
    pub(super) fn flush(&mut self, unsent: &mut UnsentPackets) {
        if self.free.len() == SEND_FRAMES as usize {
            return;
        }
        // SAFETY: the frames are of this memory, and are not touched again until they complete.
        let added = unsafe { self.ring.produce(&self.batch) } as u32;
        if added > 0 {
            self.batch.clear();
        }
        let mut dropped = 0;
        // A batch that found no room in the ring stays for the next flush.
        self.retry_after =
            self.drain(&mut dropped).or((!self.batch.is_empty()).then_some(WHILE_BUSY));
        (0..dropped).for_each(|_| unsent.counts.count(DropReason::SendFailed));
        let waiting = if self.retry_after.is_some() { self.waiting() } else { 0 };
        unsent.note_ring(&self.destinations, self.stall_detector.judge(added, dropped, waiting));
        self.destinations.clear();
        loop {
            // SAFETY: the descriptors are overwritten with frames of this socket's memory.
            let count = unsafe { self.completed.consume(&mut self.reclaimed) };
            self.free.extend(self.reclaimed.iter().take(count));
            if count < BATCH {
                break;
            }
        }
    }

    /// Kicks until the ring is empty or the kernel takes no more. Says when to try again.
    fn drain(&mut self, dropped: &mut u32) -> Option<Duration> {
        // EAGAIN means either that one kick's share has gone or that the device is busy.
        let mut kicks = if self.zero_copy { 1 } else { self.waiting() / FRAMES_PER_KICK + 2 };
        while self.waiting() > 0 {
            if kicks == 0 || !self.ring.needs_wakeup() {
                return Some(WHILE_BUSY);
            }
            // The kick of xsk-rs hides the errors that matter here.
            // SAFETY: the buffer is empty.
            let result = unsafe {
                libc::send(self.ring.fd().as_raw_fd(), ptr::null(), 0, libc::MSG_DONTWAIT)
            };
            match (result < 0).then(|| io::Error::last_os_error().raw_os_error()).flatten() {
                // The device dropped one frame, which has left the ring.
                Some(libc::EBUSY) if !self.zero_copy => *dropped += 1,
                None | Some(libc::EAGAIN | libc::EBUSY | libc::ENOBUFS | libc::EINTR) => kicks -= 1,
                Some(_) => return Some(WHILE_DOWN),
            }
        }
        None
    }

    fn waiting(&mut self) -> u32 {
        SEND_FRAMES.saturating_sub(self.ring.nb_free_exact())
    }
}

fn os_error(error: impl Error) -> io::Error {
    let cause = error.source().and_then(|cause| cause.downcast_ref::<io::Error>()?.raw_os_error());
    cause.map_or_else(|| io::Error::other(error.to_string()), io::Error::from_raw_os_error)
}
