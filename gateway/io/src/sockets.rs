//! The plain-socket backend: epoll, `recvmmsg` and `sendmmsg`.

use std::mem;
use std::net::{SocketAddr, UdpSocket};
use std::time::Duration;

use mbms_wire::DropCounts;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};

use crate::kernel::{self, DATAGRAMS_PER_SOCKET, Inbox, Output, SystemCalls, Token};
use crate::{Handler, Waker};

/// How many ready sockets one round reads. Epoll takes them in turn, so none starves.
const SOCKETS_PER_ROUND: usize = 256;
const WAKE: Token = Token::MAX;

/// One worker's sockets.
pub(crate) struct Sockets {
    pub(crate) output: Output<SystemCalls>,
    /// One flooded socket does not count: it holds up no other.
    pub(crate) is_behind: bool,
    pub(crate) is_far_behind: bool,
    epoll: Epoll,
    waker: Waker,
    events: [EpollEvent; SOCKETS_PER_ROUND],
    /// How many `events` the last wait left for the next receive.
    ready: usize,
    inbox: Inbox,
}

impl Sockets {
    pub(crate) fn new(waker: &Waker) -> Result<Self, String> {
        let failed = |error| format!("setting up epoll: {error}");
        let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC).map_err(failed)?;
        epoll.add(waker.fd(), EpollEvent::new(EpollFlags::EPOLLIN, WAKE)).map_err(failed)?;
        Ok(Self {
            output: Output::new(SystemCalls)?,
            is_behind: false,
            is_far_behind: false,
            epoll,
            waker: waker.clone(),
            events: [EpollEvent::empty(); SOCKETS_PER_ROUND],
            ready: 0,
            inbox: Inbox::new(),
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
        if self.ready == 0 {
            self.poll(EpollTimeout::ZERO);
        }
        self.is_behind = self.ready == SOCKETS_PER_ROUND;
        self.is_far_behind = false;
        let mut taken = 0;
        for event in self.events.iter().take(mem::take(&mut self.ready)) {
            // A wake names no port. It stays raised for `wait`.
            let Some((to, socket)) = self.output.ports.for_reading(event.data()) else { continue };
            let slots = self.inbox.read(socket);
            self.is_far_behind |=
                slots.len() == DATAGRAMS_PER_SOCKET && kernel::is_half_full(socket);
            for slot in slots {
                taken += 1;
                match slot.datagram(to) {
                    Ok(datagram) => handler.datagram(datagram, &mut self.output),
                    Err(reason) => dropped.count(reason),
                }
            }
        }
        taken
    }

    pub(crate) fn wait(&mut self, timeout: Option<Duration>) {
        // Rounding down would make the last millisecond before a timer a busy loop.
        let milliseconds = timeout.map(|timeout| timeout.as_nanos().div_ceil(1_000_000));
        let bounded = |time| EpollTimeout::try_from(time).unwrap_or(EpollTimeout::MAX);
        self.poll(milliseconds.map_or(EpollTimeout::NONE, bounded));
        if self.events.iter().take(self.ready).any(|event| event.data() == WAKE) {
            self.waker.reset();
        }
    }

    pub(crate) fn kernel_drops(&mut self) -> u64 {
        self.output.ports.kernel_drops()
    }

    fn poll(&mut self, timeout: EpollTimeout) {
        // The one error to expect is a signal, which may end a wait.
        self.ready = self.epoll.wait(&mut self.events, timeout).unwrap_or(0);
    }
}
