//! The plain-socket backend: epoll, `recvmmsg` and `sendmmsg`.

mod pass;

use std::net::{SocketAddr, UdpSocket};
use std::ops::Range;
use std::time::Duration;

use mbms_wire::DropCounts;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};

use self::pass::ReceivePass;
use crate::kernel::{PortToken, ReceiveBatch, SendmmsgSubmitter, SocketOutput};
use crate::routing::NextHopCache;
use crate::{Handler, Waker};

/// How many ready sockets one round reads. The rest come first in the next, so none starves.
const SOCKETS_PER_ROUND: usize = 256;
const WAKE: PortToken = PortToken::MAX;

/// One worker's sockets.
pub(crate) struct SocketsBackend {
    pub(crate) output: SocketOutput<SendmmsgSubmitter>,
    /// One flooded socket does not count: it holds up no other.
    pub(crate) is_behind: bool,
    pub(crate) is_far_behind: bool,
    epoll: Epoll,
    waker: Waker,
    /// Room for every port, so that a port that is not among them is known to have been empty.
    events: Vec<EpollEvent>,
    /// The `events` that are yet to be read.
    ready: Range<usize>,
    batch: ReceiveBatch,
}

impl SocketsBackend {
    pub(crate) fn new(waker: &Waker, next_hops: Option<NextHopCache>) -> Result<Self, String> {
        let failed = |error| format!("setting up epoll: {error}");
        let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC).map_err(failed)?;
        epoll.add(waker.fd(), EpollEvent::new(EpollFlags::EPOLLIN, WAKE)).map_err(failed)?;
        Ok(Self {
            output: SocketOutput::new(SendmmsgSubmitter, next_hops)?,
            is_behind: false,
            is_far_behind: false,
            epoll,
            waker: waker.clone(),
            events: vec![EpollEvent::empty()],
            ready: 0..0,
            batch: ReceiveBatch::new(),
        })
    }

    pub(crate) fn attach(&mut self, local: SocketAddr, socket: UdpSocket) {
        let event = EpollEvent::new(EpollFlags::EPOLLIN, self.output.ports.next_token());
        if let Err(error) = self.epoll.add(&socket, event) {
            tracing::error!(
                "cannot receive at {local}: {error}; raise `fs.epoll.max_user_watches`"
            );
        }
        self.output.ports.insert(local, socket);
        self.events.resize(self.events.len().max(self.output.ports.len() + 1), EpollEvent::empty());
    }

    pub(crate) fn detach(&mut self, local: SocketAddr) {
        if let Some((_, socket)) = self.output.ports.remove(local) {
            // This fails only if `attach` could not add it.
            let _ = self.epoll.delete(&socket);
        }
    }

    pub(crate) fn receive(
        &mut self,
        handler: &mut impl Handler,
        dropped: &mut DropCounts,
    ) -> usize {
        self.output.follow_routes();
        if self.ready.is_empty() {
            self.poll(EpollTimeout::ZERO);
        }
        self.is_behind = self.ready.len() >= SOCKETS_PER_ROUND;
        let mut pass = ReceivePass::new(&mut self.batch, &mut self.output, handler, dropped);
        for event in self.ready.by_ref().take(SOCKETS_PER_ROUND).filter_map(|i| self.events.get(i))
        {
            pass.read(event.data());
        }
        pass.deliver();
        self.is_far_behind = pass.is_far_behind;
        pass.taken
    }

    pub(crate) fn wait(&mut self, timeout: Option<Duration>) {
        // Rounding down would make the last millisecond before a timer a busy loop.
        let milliseconds = timeout.map(|timeout| timeout.as_nanos().div_ceil(1_000_000));
        let bounded = |time| EpollTimeout::try_from(time).unwrap_or(EpollTimeout::MAX);
        self.poll(milliseconds.map_or(EpollTimeout::NONE, bounded));
        if self.events.iter().take(self.ready.end).any(|event| event.data() == WAKE) {
            self.waker.reset();
        }
    }

    pub(crate) fn kernel_drops(&mut self) -> u64 {
        self.output.ports.kernel_drops()
    }

    fn poll(&mut self, timeout: EpollTimeout) {
        // The one error to expect is a signal, which may end a wait.
        self.ready = 0..self.epoll.wait(&mut self.events, timeout).unwrap_or(0);
        for event in self.events.iter().take(self.ready.end) {
            // The waker's event matches no port. It stays raised for `wait`.
            if let Some(reading) = self.output.ports.reading(event.data()) {
                reading.is_waiting = true;
            }
        }
    }
}
