//! The least that a relay on AF_XDP can do: no lookup, no check, no copy, no checksum and no clock.

use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use mbms_ebpf::bench::Take;
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::eventfd::{EfdFlags, EventFd};
use xsk_rs::FrameDesc;

use super::socket::{BATCH, BenchXdpSocket};

/// A thread that returns UDP over IPv4 to its sender, until this value is dropped.
pub struct Forwarder {
    stop: Arc<EventFd>,
    thread: Option<JoinHandle<()>>,
    program: Option<Take>,
}

impl Forwarder {
    /// Starts on an interface. The thread keeps to the caller's cores.
    pub fn start(interface: &str) -> io::Result<Self> {
        let (socket, _) = BenchXdpSocket::bind(interface, 0)?;
        let program = Take::attach(socket.interface, socket.fd().as_raw_fd())?;
        let stop = Arc::new(EventFd::from_flags(EfdFlags::EFD_CLOEXEC)?);
        let stopped = Arc::clone(&stop);
        let thread = thread::Builder::new().name("bare-forwarder".into()).spawn(move || {
            if let Err(error) = forward(socket, &stopped) {
                tracing::error!("the bare forwarder has stopped: {error}");
            }
        })?;
        Ok(Self { stop, thread: Some(thread), program: Some(program) })
    }
}

impl Drop for Forwarder {
    fn drop(&mut self) {
        // With no more frames coming, the thread is sure to look at the signal.
        self.program = None;
        if let (Ok(_), Some(thread)) = (self.stop.write(1), self.thread.take()) {
            let _ = thread.join();
        }
    }
}

fn forward(mut socket: BenchXdpSocket, stop: &EventFd) -> io::Result<()> {
    let mut batch = [FrameDesc::default(); BATCH];
    loop {
        // SAFETY: the descriptors are overwritten with frames of this socket's memory.
        let count = unsafe { socket.receive.consume(&mut batch) };
        if count == 0 {
            let mut fds = [socket.fd(), stop.as_fd()].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
            match poll(&mut fds, PollTimeout::NONE) {
                Ok(_) if fds[1].any() == Some(true) => return Ok(()),
                Ok(_) | Err(Errno::EINTR) => continue,
                Err(error) => return Err(error.into()),
            }
        }
        let frames = batch.get_mut(..count).unwrap_or_default();
        for frame in &mut *frames {
            // SAFETY: the kernel has handed the frame over, and gets it back only below.
            turn_round(unsafe { socket.memory.data_mut(frame) }.contents_mut());
        }
        // SAFETY: the frames are of this memory, and return to the fill ring only by completing.
        unsafe { socket.transmit(frames) }?;
        // SAFETY: the descriptors are overwritten with frames of this socket's memory.
        let count = unsafe { socket.completed.consume(&mut batch) };
        // SAFETY: the frames are of this memory, and the kernel has finished sending them.
        unsafe { socket.fill.produce(batch.get(..count).unwrap_or_default()) };
    }
}

/// Swaps the MAC addresses, IP addresses and ports, which leaves both checksums right.
#[inline]
fn turn_round(frame: &mut [u8]) {
    for (start, width) in [(0, 6), (26, 4), (34, 2)] {
        if let Some(pair) = frame.get_mut(start..start + 2 * width) {
            let (first, second) = pair.split_at_mut(width);
            first.swap_with_slice(second);
        }
    }
}
