//! The plain-socket backend: epoll, `recvmmsg` and `sendmmsg`.

use std::net::{SocketAddr, UdpSocket};
use std::os::fd::RawFd;
use std::time::Duration;
use std::{array, mem, ptr};

use mbms_wire::{Datagram, DropCounts, DropReason, MAX_PAYLOAD};
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};

use crate::kernel::{self, NAME_SPACE, Output, SystemCalls, Token};
use crate::{Handler, Waker};

/// How many ready sockets one round reads. Epoll takes them in turn, so none starves.
const SOCKETS_PER_ROUND: usize = 256;
/// How many datagrams one socket gives in a round.
const DATAGRAMS_PER_SOCKET: usize = 16;
const WAKE: Token = Token::MAX;

/// One worker's sockets.
pub(crate) struct Sockets {
    pub(crate) output: Output<SystemCalls>,
    /// One flooded socket does not count: it holds up no other.
    pub(crate) is_behind: bool,
    epoll: Epoll,
    waker: Waker,
    events: [EpollEvent; SOCKETS_PER_ROUND],
    /// How many `events` the last wait left for the next receive.
    ready: usize,
    inbox: Inbox,
}

/// Room for what one `recvmmsg` returns.
struct Inbox([Slot; DATAGRAMS_PER_SOCKET]);

struct Slot {
    name: [u8; NAME_SPACE],
    /// The length on the wire, which may be more than `payload` holds.
    length: usize,
    payload: [u8; MAX_PAYLOAD],
}

impl Sockets {
    pub(crate) fn new(waker: &Waker) -> Result<Self, String> {
        let failed = |error| format!("setting up epoll: {error}");
        let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC).map_err(failed)?;
        epoll.add(waker.fd(), EpollEvent::new(EpollFlags::EPOLLIN, WAKE)).map_err(failed)?;
        let slot = |_| Slot { name: [0; NAME_SPACE], length: 0, payload: [0; MAX_PAYLOAD] };
        Ok(Self {
            output: Output::new(SystemCalls)?,
            is_behind: false,
            epoll,
            waker: waker.clone(),
            events: [EpollEvent::empty(); SOCKETS_PER_ROUND],
            ready: 0,
            inbox: Inbox(array::from_fn(slot)),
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
        let mut taken = 0;
        for event in self.events.iter().take(mem::take(&mut self.ready)) {
            // A wake names no port. It stays raised for `wait`.
            let Some((to, socket)) = self.output.ports.for_reading(event.data()) else { continue };
            for slot in self.inbox.read(socket) {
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

impl Inbox {
    fn read(&mut self, socket: RawFd) -> &[Slot] {
        // SAFETY: these are integers and raw pointers, for which zero is valid.
        let (mut headers, mut vectors): (
            [libc::mmsghdr; DATAGRAMS_PER_SOCKET],
            [libc::iovec; DATAGRAMS_PER_SOCKET],
        ) = unsafe { mem::zeroed() };
        for ((slot, header), vector) in self.0.iter_mut().zip(&mut headers).zip(&mut vectors) {
            *vector =
                libc::iovec { iov_base: slot.payload.as_mut_ptr().cast(), iov_len: MAX_PAYLOAD };
            header.msg_hdr.msg_name = slot.name.as_mut_ptr().cast();
            header.msg_hdr.msg_namelen = NAME_SPACE as libc::socklen_t;
            header.msg_hdr.msg_iov = vector;
            header.msg_hdr.msg_iovlen = 1;
        }
        let (room, flags) = (headers.len() as u32, libc::MSG_DONTWAIT | libc::MSG_TRUNC);
        // SAFETY: each of the `room` headers points to a slot of its own, with that slot's sizes.
        let count =
            unsafe { libc::recvmmsg(socket, headers.as_mut_ptr(), room, flags, ptr::null_mut()) };
        let filled = self.0.get_mut(..count.max(0) as usize).unwrap_or_default();
        for (slot, header) in filled.iter_mut().zip(&headers) {
            slot.length = header.msg_len as usize;
        }
        filled
    }
}

impl Slot {
    #[inline]
    fn datagram(&self, to: SocketAddr) -> Result<Datagram<'_>, DropReason> {
        let from = kernel::sender(&self.name).ok_or(DropReason::MalformedIp)?;
        let payload = self.payload.get(..self.length).ok_or(DropReason::Oversize)?;
        Ok(Datagram { from, to, payload })
    }
}
