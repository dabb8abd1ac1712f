//! The io_uring backend: a multishot receive on each socket, into buffers that they all share.

mod buffers;
mod layout;
mod receive;
mod send;

use std::collections::VecDeque;
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::time::Duration;
use std::{io, mem};

use io_uring::types::{CancelBuilder, Fd, SubmitArgs, Timespec};
use io_uring::{Builder, EnterFlags, IoUring, opcode};

use self::buffers::ReceiveBufferRing;
use self::layout::BufferLayout;
use self::receive::FilledBuffer;
use self::send::SendRing;
use crate::Waker;
use crate::kernel::{PortToken, ReceiveBatch, SocketOutput};
use crate::routing::NextHopCache;

/// How many datagrams one round takes, and how many receives it starts.
const ROUND: usize = 256;
/// One for each buffer, and as many again for receives that end.
const COMPLETIONS: u32 = 2 * buffers::COUNT as u32;
/// Names the poll of the waker. No port has a slot this high.
const WAKE: PortToken = PortToken::MAX;

/// One worker's rings and sockets.
pub(crate) struct UringBackend {
    pub(crate) output: SocketOutput<SendRing>,
    pub(crate) is_behind: bool,
    pub(crate) is_far_behind: bool,
    ring: IoUring,
    buffers: ReceiveBufferRing,
    layout: Box<BufferLayout>,
    /// The ports with no receive in progress. A receive belongs to the thread that starts it, so
    /// even a new port waits here for the worker.
    unarmed: VecDeque<PortToken>,
    /// What has been collected and not yet delivered, the earliest last.
    received: Vec<FilledBuffer>,
    /// For datagrams that are read straight from a socket, not through the ring.
    batch: ReceiveBatch,
    waker: Waker,
    wake_poll: WakePoll,
}

/// The state of the poll by which the waker ends a wait.
#[derive(Clone, Copy, PartialEq, Eq)]
enum WakePoll {
    Unset,
    Set,
    /// A wake has been taken, and the worker must look for work before it sleeps.
    Fired,
}

impl UringBackend {
    pub(crate) fn new(waker: &Waker, next_hops: Option<NextHopCache>) -> Result<Self, String> {
        let ring = receive_ring(&mut IoUring::builder()).map_err(|error| diagnose(&error))?;
        // SAFETY: `drop` ends every receive before the buffers go.
        let buffers =
            unsafe { ReceiveBufferRing::register(&ring) }.map_err(|error| diagnose(&error))?;
        Ok(Self {
            output: SocketOutput::new(
                SendRing::new().map_err(|error| diagnose(&error))?,
                next_hops,
            )?,
            waker: waker.clone(),
            wake_poll: WakePoll::Unset,
            is_behind: false,
            is_far_behind: false,
            ring,
            buffers,
            layout: Box::new(BufferLayout::new()),
            received: Vec::with_capacity(buffers::COUNT.into()),
            batch: ReceiveBatch::new(),
            unarmed: VecDeque::new(),
        })
    }

    /// Changes to a ring that receives only when this thread asks. Any other ring wakes the thread
    /// for each datagram, whatever it sleeps on. Linux 6.0 has no such ring, and keeps the first.
    pub(crate) fn defer_receives(&mut self) {
        if self.output.ports.len() == 0
            && self.received.is_empty()
            && let Ok(ring) =
                receive_ring(IoUring::builder().setup_single_issuer().setup_defer_taskrun())
            // SAFETY: `drop` ends every receive before the buffers go.
            && let Ok(buffers) = unsafe { ReceiveBufferRing::register(&ring) }
        {
            self.end_receives();
            (self.ring, self.buffers, self.wake_poll) = (ring, buffers, WakePoll::Unset);
        }
    }

    pub(crate) fn attach(&mut self, local: SocketAddr, socket: UdpSocket) {
        let token = self.output.ports.insert(local, socket);
        self.note_unarmed(token);
        // Every receive may end at once, and noting that must not allocate.
        self.unarmed.reserve(self.output.ports.len());
    }

    pub(crate) fn detach(&mut self, local: SocketAddr) {
        if let Some((token, _socket)) = self.output.ports.remove(local) {
            // A receive in progress would keep the socket bound after its descriptor is closed.
            self.cancel(CancelBuilder::user_data(token));
        }
    }

    /// Waits in the ring. A `poll` of its descriptor would be interrupted for each receive, and
    /// then start again.
    pub(crate) fn wait(&mut self, timeout: Option<Duration>) {
        if !self.received.is_empty() {
            return;
        }
        self.arm();
        match self.wake_poll {
            WakePoll::Fired => self.wake_poll = WakePoll::Unset,
            WakePoll::Unset => self.arm_wake_poll(),
            WakePoll::Set => {}
        }
        if self.wake_poll == WakePoll::Set && self.unarmed.is_empty() {
            let timeout = timeout.map(Timespec::from);
            let limit = timeout.iter().fold(SubmitArgs::new(), SubmitArgs::timespec);
            let mut flags = EnterFlags::empty();
            // An idle core would otherwise be shown as waiting for a disk.
            flags.set(EnterFlags::NO_IOWAIT, self.ring.params().is_feature_no_iowait());
            // It fails at the timeout and for a signal.
            let _ = self.ring.submitter().submit_with_args_and_flags(1, &limit, flags);
            self.take_lone_wake();
        }
    }

    pub(crate) fn kernel_drops(&mut self) -> u64 {
        self.output.ports.kernel_drops()
    }

    fn note_unarmed(&mut self, token: PortToken) {
        if let Some(reading) = self.output.ports.reading(token) {
            reading.is_waiting = true;
            self.unarmed.push_back(token);
        }
    }

    /// Starts receives for the ports that have waited longest, and collects held-back completions.
    fn arm(&mut self) {
        let mut submissions = self.ring.submission();
        while !submissions.is_full()
            && let Some(token) = self.unarmed.pop_front()
        {
            let Some((port, reading)) = self.output.ports.for_reading(token) else { continue };
            reading.is_waiting = false;
            let receive =
                opcode::RecvMsgMulti::new(Fd(port.socket), &self.layout.0, buffers::GROUP);
            // SAFETY: the layout is boxed and outlives every receive. The queue has room.
            let _ = unsafe { submissions.push(&receive.build().user_data(token)) };
        }
        // The kernel keeps completions that overflowed, but hands them over only when asked.
        let needed = !submissions.is_empty() || submissions.cq_overflow() || submissions.taskrun();
        drop(submissions);
        if needed {
            self.enter();
        }
    }

    fn arm_wake_poll(&mut self) {
        let poll = opcode::PollAdd::new(Fd(self.waker.fd().as_raw_fd()), libc::POLLIN as u32);
        // SAFETY: the entry points to nothing.
        if unsafe { self.ring.submission().push(&poll.build().user_data(WAKE)) }.is_ok() {
            self.wake_poll = WakePoll::Set;
        }
    }

    /// A wake whose completion is queued behind packets is handled with those packets.
    fn take_lone_wake(&mut self) {
        let mut completions = self.ring.completion();
        if completions.next().is_some_and(|first| first.user_data() == WAKE) {
            self.waker.reset();
            self.wake_poll = WakePoll::Unset;
        } else {
            // Only dropping the queue tells the kernel what was read, so the entry stays.
            mem::forget(completions);
        }
    }

    /// Has the kernel give completions that it holds back: those that overflowed, and those of a
    /// deferring ring, which makes a few at a time. Says whether any came, since the kernel can
    /// leave its flag set with nothing to give.
    fn fetch_held_back(&mut self) -> bool {
        let before = self.ring.completion().len();
        if self.ring.submission().taskrun() || self.ring.submission().cq_overflow() {
            self.enter();
        }
        self.ring.completion().len() > before
    }

    fn enter(&mut self) {
        let queued = self.ring.submission().len() as u32;
        let flags = EnterFlags::GETEVENTS.bits();
        // SAFETY: the call has no argument to point to. After a failure the entries stay queued
        // for the next round.
        let _ = unsafe { self.ring.submitter().enter::<libc::sigset_t>(queued, 0, flags, None) };
    }

    fn cancel(&mut self, which: CancelBuilder) {
        self.enter();
        // This fails when no such receive is in progress, which is as good.
        let _ = self.ring.submitter().register_sync_cancel(None, which);
        self.enter();
        while self.fetch_held_back() {}
    }

    fn end_receives(&mut self) {
        self.cancel(CancelBuilder::any());
        // After this not even a receive that another thread started can find a buffer. A deferring
        // ring refuses it to any thread but its own.
        if self.ring.submitter().unregister_buf_ring(buffers::GROUP).is_err() {
            self.buffers.leak();
        }
    }
}

impl Drop for UringBackend {
    fn drop(&mut self) {
        self.end_receives();
    }
}

fn receive_ring(builder: &mut Builder) -> io::Result<IoUring> {
    let ring = builder
        .setup_cqsize(COMPLETIONS)
        .setup_submit_all()
        .setup_coop_taskrun()
        .setup_taskrun_flag()
        .build(ROUND as u32)?;
    // Multishot `recvmsg` cannot be probed for, but came in the same release as this call.
    match ring.submitter().register_sync_cancel(None, CancelBuilder::user_data(0)) {
        Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error),
        _ => Ok(ring),
    }
}

fn diagnose(error: &io::Error) -> String {
    let cause = match error.raw_os_error() {
        Some(libc::EPERM | libc::EACCES | libc::ENOSYS) => {
            "this host or container forbids io_uring; set `kernel.io_uring_disabled` to 0 and \
             allow the io_uring system calls in the seccomp profile, or use the sockets backend"
        }
        Some(libc::EINVAL) => "it needs Linux 6.0 or later; upgrade, or use the sockets backend",
        Some(libc::ENOMEM) => {
            "the limit on locked memory is too low; raise it (`LimitMEMLOCK=`, `ulimit -l`)"
        }
        _ => "setting up a ring failed",
    };
    format!("{cause} ({error})")
}
