//! Sends whole Ethernet frames, and hears what a sink hands back.

use std::io;
use std::os::fd::AsRawFd;
use std::time::Duration;

use mbms_ebpf::bench::Sink;
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use xsk_rs::FrameDesc;

use super::socket::{BATCH, BenchXdpSocket};

/// A frame completes only when its receiver lets go of it, which may be a whole sweep later.
const FRAMES: u32 = 2048;

/// An AF_XDP socket that sends in batches.
pub struct Sender {
    socket: BenchXdpSocket,
    free: Vec<FrameDesc>,
    batch: Vec<FrameDesc>,
    scratch: [FrameDesc; BATCH],
}

impl Sender {
    /// Binds to an interface, and puts a sink on it that reports to this sender.
    pub fn bind(interface: &str) -> io::Result<(Self, Sink)> {
        let (socket, free) = BenchXdpSocket::bind(interface, FRAMES)?;
        let sink = Sink::attach(socket.interface, Some(socket.fd().as_raw_fd()))?;
        let scratch = [FrameDesc::default(); BATCH];
        Ok((Self { socket, free, batch: Vec::with_capacity(BATCH), scratch }, sink))
    }

    /// Queues the frame that these parts make, and sends the batch if it is full.
    pub fn push(&mut self, parts: &[&[u8]]) -> io::Result<()> {
        let mut frame = self.free.pop().ok_or_else(|| io::Error::other("no frame is free"))?;
        // SAFETY: a free frame is of this memory, and neither the kernel nor anyone else uses it.
        let mut data = unsafe { self.socket.memory.data_mut(&mut frame) };
        let mut cursor = data.cursor();
        cursor.set_pos(0);
        if let Err(error) = parts.iter().try_for_each(|it| io::Write::write_all(&mut cursor, it)) {
            self.free.push(frame);
            return Err(error);
        }
        self.batch.push(frame);
        if self.batch.len() == BATCH { self.flush() } else { Ok(()) }
    }

    /// Sends what is queued.
    pub fn flush(&mut self) -> io::Result<()> {
        // SAFETY: the frames are of this memory, and become free only by completing, below.
        let sent = unsafe { self.socket.transmit(&self.batch) };
        self.batch.clear();
        loop {
            // SAFETY: the descriptors are overwritten with frames of this socket's memory.
            let count = unsafe { self.socket.completed.consume(&mut self.scratch) };
            self.free.extend(self.scratch.iter().take(count));
            if count < BATCH {
                return sent;
            }
        }
    }

    /// Sleeps until the sink hands over a frame, or for `patience`.
    pub fn wait(&self, patience: Duration) -> io::Result<()> {
        let timeout = PollTimeout::try_from(patience).map_err(io::Error::other)?;
        match poll(&mut [PollFd::new(self.socket.fd(), PollFlags::POLLIN)], timeout) {
            Ok(_) | Err(Errno::EINTR) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }

    /// Shows `each` the frames that the sink has handed over.
    pub fn receive(&mut self, mut each: impl FnMut(&[u8])) {
        loop {
            // SAFETY: the descriptors are overwritten with frames of this socket's memory.
            let count = unsafe { self.socket.receive.consume(&mut self.scratch) };
            let frames = self.scratch.get(..count).unwrap_or_default();
            for frame in frames {
                // SAFETY: the kernel has handed the frame over, and gets it back only below.
                each(unsafe { self.socket.memory.data(frame) }.contents());
            }
            // SAFETY: the frames are of this memory, and no longer borrowed.
            unsafe { self.socket.fill.produce(frames) };
            if count < BATCH {
                return;
            }
        }
    }
}
