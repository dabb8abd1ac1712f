//! Receives, through the kernel, what the XDP program does not take.
//!
//! That is whatever needs the kernel's work, such as fragments, and all that comes on a link or
//! queue that has no AF_XDP socket yet. So no change to a link leaves the gateway deaf.

use std::fs::File;
use std::net::UdpSocket;
use std::os::fd::{AsRawFd, RawFd};

use mbms_ebpf::FallbackProgram;
use mbms_wire::DropCounts;

use crate::kernel::{self, DATAGRAMS_PER_SOCKET, ReceiveBatch};
use crate::{Handler, Transmit};

/// A worker that never sleeps is not told of input here, so it looks after this many rounds.
const ROUNDS_BETWEEN_LOOKS: u32 = 32;

/// The sockets to which the kernel delivers. One worker reads them, and hands packets over.
pub(super) struct FallbackSockets {
    /// How many datagrams have come this way.
    pub(super) received: u64,
    pub(super) is_far_behind: bool,
    sockets: Vec<UdpSocket>,
    batch: ReceiveBatch,
    rounds_to_skip: u32,
}

/// Attaches the program to the calling thread's network namespace.
pub(super) fn start() -> Result<(FallbackProgram, FallbackSockets), String> {
    let sockets = kernel::catch_all_sockets().map_err(|error| format!("opening UDP: {error}"))?;
    let namespace = File::open("/proc/thread-self/ns/net")
        .map_err(|error| format!("finding the network namespace in /proc: {error}"))?;
    let mut program =
        FallbackProgram::load().map_err(|error| super::interface::why_refused(&error))?;
    sockets
        .iter()
        .try_for_each(|socket| program.deliver_to(socket))
        .and_then(|()| program.attach(namespace))
        .map_err(|error| format!("attaching the socket lookup program: {error}"))?;
    let batch = ReceiveBatch::new();
    let path =
        FallbackSockets { received: 0, sockets, batch, is_far_behind: false, rounds_to_skip: 0 };
    Ok((program, path))
}

impl FallbackSockets {
    pub(super) fn descriptors(&self) -> impl Iterator<Item = RawFd> {
        self.sockets.iter().map(UdpSocket::as_raw_fd)
    }

    /// Has the next [`receive`](Self::receive) look.
    pub(super) fn note_input(&mut self) {
        self.rounds_to_skip = 0;
    }

    #[inline]
    pub(super) fn receive(
        &mut self,
        handler: &mut impl Handler,
        out: &mut impl Transmit,
        dropped: &mut DropCounts,
    ) -> usize {
        if let Some(fewer) = self.rounds_to_skip.checked_sub(1) {
            self.rounds_to_skip = fewer;
            return 0;
        }
        self.is_far_behind = false;
        let mut taken = 0;
        for socket in &self.sockets {
            let is_full =
                self.batch.read_catch_all(socket.as_raw_fd()).len() == DATAGRAMS_PER_SOCKET;
            self.is_far_behind |= is_full && kernel::is_half_full(socket.as_raw_fd());
            taken += self.batch.deliver(handler, out, dropped);
        }
        self.received += taken as u64;
        self.rounds_to_skip = if taken == 0 { ROUNDS_BETWEEN_LOOKS } else { 0 };
        taken
    }

    pub(super) fn kernel_drops(&self) -> u64 {
        self.sockets.iter().filter_map(kernel::drops).map(u64::from).sum()
    }
}
