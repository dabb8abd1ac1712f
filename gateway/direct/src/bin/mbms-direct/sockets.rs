//! Several sockets read as one, in the order in which their datagrams arrived.

use std::io::{self, ErrorKind, IoSliceMut};
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use mbms_direct::{Drops, Reason};
use mbms_wire::{DropReason, MAX_PAYLOAD, ip};
use nix::errno::Errno;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg, setsockopt, sockopt};
use nix::sys::time::TimeSpec;

/// Timers get their turn after this many datagrams.
const BATCH: usize = 512;
/// A datagram that fills this is too long even as MB2-U, and is seen to be.
const ROOM: usize = MAX_PAYLOAD + ip::MAX_HEADERS + 1;
/// A signal may reach another thread, and so not end the wait.
const LONGEST_WAIT: Duration = Duration::from_millis(100);

/// Names one of the [`Sockets`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Id(pub(crate) usize);

pub(crate) struct Sockets {
    epoll: Epoll,
    /// Each with the kernel's last count of what it had no room for.
    open: Vec<(UdpSocket, u32)>,
    control: Vec<u8>,
    start: Instant,
    drops: Drops,
}

/// The datagrams of one wait.
pub(crate) struct Batch {
    buffers: Vec<[u8; ROOM]>,
    arrivals: Vec<Arrival>,
}

#[derive(Clone, Copy)]
struct Arrival {
    at: Option<TimeSpec>,
    buffer: usize,
    length: usize,
    socket: Id,
}

impl Default for Batch {
    fn default() -> Self {
        Self { buffers: vec![[0; ROOM]; BATCH], arrivals: Vec::with_capacity(BATCH) }
    }
}

impl Batch {
    pub(crate) fn iter(&self) -> impl Iterator<Item = (Id, &[u8])> {
        self.arrivals.iter().map(|it| (it.socket, &self.buffers[it.buffer][..it.length]))
    }
}

impl Sockets {
    pub(crate) fn new() -> io::Result<Self> {
        Ok(Self {
            epoll: Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?,
            open: Vec::new(),
            control: nix::cmsg_space!(TimeSpec, u32),
            start: Instant::now(),
            drops: Drops::default(),
        })
    }

    pub(crate) fn add(&mut self, socket: UdpSocket) -> io::Result<Id> {
        let id = Id(self.open.len());
        socket.set_nonblocking(true)?;
        setsockopt(&socket, sockopt::ReceiveTimestampns, &true)?;
        setsockopt(&socket, sockopt::RxqOvfl, &1)?;
        self.epoll.add(&socket, EpollEvent::new(EpollFlags::EPOLLIN, id.0 as u64))?;
        self.open.push((socket, 0));
        Ok(id)
    }

    /// The time since the program started.
    pub(crate) fn now(&self) -> Duration {
        self.start.elapsed()
    }

    /// Waits for datagrams, and at most until `deadline`.
    pub(crate) fn wait(&mut self, deadline: Option<Duration>, batch: &mut Batch) -> io::Result<()> {
        let left = deadline.map_or(LONGEST_WAIT, |deadline| deadline.saturating_sub(self.now()));
        let mut timeout =
            EpollTimeout::from(left.min(LONGEST_WAIT).as_micros().div_ceil(1000) as u8);
        let mut events = [EpollEvent::empty(); 64];
        batch.arrivals.clear();
        // Only once all are empty is it sure that no socket holds something older.
        for _ in 0..BATCH {
            let ready = match self.epoll.wait(&mut events, timeout) {
                Ok(0) | Err(Errno::EINTR) => break,
                ready => ready?,
            };
            for event in events[..ready].iter().take(BATCH - batch.arrivals.len()) {
                self.read(Id(event.data() as usize), batch);
            }
            if batch.arrivals.len() == BATCH {
                break;
            }
            timeout = EpollTimeout::ZERO;
        }
        batch.arrivals.sort_unstable_by_key(|arrival| (arrival.at, arrival.buffer));
        Ok(())
    }

    /// Whether the kernel took it.
    pub(crate) fn send(&mut self, socket: Id, datagram: &[u8], to: SocketAddr) -> bool {
        self.note(self.open[socket.0].0.send_to(datagram, to))
    }

    /// Whether a send went well. A link that is down may come back, so a failure is only counted.
    pub(crate) fn note(&mut self, outcome: io::Result<usize>) -> bool {
        let Err(error) = outcome else { return true };
        self.count(match error.kind() {
            ErrorKind::WouldBlock => DropReason::SendQueueFull,
            ErrorKind::NetworkUnreachable | ErrorKind::NetworkDown => DropReason::NoRoute,
            _ => DropReason::SendFailed,
        });
        false
    }

    pub(crate) fn count(&mut self, reason: DropReason) {
        self.drops.add(reason, 1);
    }

    /// What the sockets have dropped, together with `others`.
    pub(crate) fn drops_with(&self, others: &Drops) -> Drops {
        let mut all = others.clone();
        self.drops.iter().for_each(|(reason, count)| all.add(reason, count));
        all
    }

    fn read(&mut self, id: Id, batch: &mut Batch) {
        let ((socket, overflow), buffer) = (&mut self.open[id.0], batch.arrivals.len());
        let mut parts = [IoSliceMut::new(&mut batch.buffers[buffer])];
        let control = Some(self.control.as_mut_slice());
        let received = recvmsg::<()>(socket.as_raw_fd(), &mut parts, control, MsgFlags::empty());
        let Ok(message) = received else { return };
        let mut arrival = Arrival { at: None, buffer, length: message.bytes, socket: id };
        for detail in message.cmsgs().into_iter().flatten() {
            match detail {
                ControlMessageOwned::ScmTimestampns(at) => arrival.at = Some(at),
                ControlMessageOwned::RxqOvfl(total) => {
                    self.drops.add(Reason::ReceiveQueueFull, total.wrapping_sub(*overflow).into());
                    *overflow = total;
                }
                _ => {}
            }
        }
        batch.arrivals.push(arrival);
    }
}
