//! Several sockets read as one, in the order in which their datagrams arrived.

use std::fmt;
use std::io::{self, ErrorKind, IoSliceMut};
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use mbms_direct::{Drops, Reason};
use mbms_wire::{DropReason, MAX_PAYLOAD, ip};
use nix::errno::Errno;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg, setsockopt, sockopt};
use nix::sys::time::TimeSpec;

use crate::link::DirectLink;

/// Timers get their turn after this many datagrams.
const BATCH: usize = 512;
/// One byte more than the longest MB2-U datagram, so that a longer one is seen to be too long.
const BUFFER_BYTES: usize = MAX_PAYLOAD + ip::MAX_HEADERS + 1;
/// A signal may reach another thread, and so not end the wait.
const LONGEST_WAIT: Duration = Duration::from_millis(100);
/// How often links are checked for an interface that has gone and come back.
const REJOIN_INTERVAL: Duration = Duration::from_secs(1);

/// Names one of the [`SocketSet`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct SocketId(pub(crate) usize);

pub(crate) struct SocketSet {
    epoll: Epoll,
    open: Vec<OpenSocket>,
    next_rejoin: Duration,
    control: Vec<u8>,
    start: Instant,
    drops: Drops,
}

struct OpenSocket {
    socket: UdpSocket,
    /// The kernel's last count of what it had no room for.
    overflow: u32,
    /// Its link, and the index of the interface on which that was joined.
    link: Option<(Arc<DirectLink>, Option<u32>)>,
    /// Why its last send failed.
    fault: Option<Errno>,
    is_told_as_failing: bool,
}

/// Sending on a link has begun or ceased to fail.
pub(crate) struct LinkHealth(Arc<DirectLink>, Option<Errno>);

impl fmt::Display for LinkHealth {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self(link, None) => write!(f, "sending on {link} works again"),
            Self(link, Some(fault)) => {
                write!(f, "nothing can be sent on {link} ({}): is its interface up?", fault.desc())
            }
        }
    }
}

/// The datagrams of one wait.
pub(crate) struct DatagramBatch {
    buffers: Vec<[u8; BUFFER_BYTES]>,
    arrivals: Vec<DatagramArrival>,
}

#[derive(Clone, Copy)]
struct DatagramArrival {
    at: Option<TimeSpec>,
    buffer: usize,
    length: usize,
    socket: SocketId,
}

impl Default for DatagramBatch {
    fn default() -> Self {
        Self { buffers: vec![[0; BUFFER_BYTES]; BATCH], arrivals: Vec::with_capacity(BATCH) }
    }
}

impl DatagramBatch {
    pub(crate) fn iter(&self) -> impl Iterator<Item = (SocketId, &[u8])> {
        self.arrivals.iter().map(|it| (it.socket, &self.buffers[it.buffer][..it.length]))
    }
}

impl SocketSet {
    pub(crate) fn new() -> io::Result<Self> {
        Ok(Self {
            epoll: Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?,
            open: Vec::new(),
            next_rejoin: REJOIN_INTERVAL,
            control: nix::cmsg_space!(TimeSpec, u32),
            start: Instant::now(),
            drops: Drops::default(),
        })
    }

    pub(crate) fn add(&mut self, socket: UdpSocket) -> io::Result<SocketId> {
        let id = SocketId(self.open.len());
        watch(&self.epoll, &socket, id)?;
        let (link, fault) = (None, None);
        self.open.push(OpenSocket { socket, overflow: 0, link, fault, is_told_as_failing: false });
        Ok(id)
    }

    /// Joins a link, now and whenever its interface is made anew.
    pub(crate) fn join(&mut self, link: &DirectLink) -> anyhow::Result<SocketId> {
        let interface = link.interface_index();
        let id = self.add(link.open()?)?;
        self.open[id.0].link = Some((Arc::new(link.clone()), interface));
        Ok(id)
    }

    /// How sending on this link has changed since the last call.
    pub(crate) fn health_change(&mut self, link: SocketId) -> Option<LinkHealth> {
        let OpenSocket { link, fault, is_told_as_failing, .. } = &mut self.open[link.0];
        let is_news = std::mem::replace(is_told_as_failing, fault.is_some()) != fault.is_some();
        link.as_ref().filter(|_| is_news).map(|(link, _)| LinkHealth(Arc::clone(link), *fault))
    }

    /// The time since the program started.
    pub(crate) fn now(&self) -> Duration {
        self.start.elapsed()
    }

    /// Waits for datagrams, and at most until `deadline`.
    pub(crate) fn wait(
        &mut self,
        deadline: Option<Duration>,
        batch: &mut DatagramBatch,
    ) -> io::Result<()> {
        if self.next_rejoin <= self.now() {
            self.next_rejoin = self.now() + REJOIN_INTERVAL;
            self.rejoin();
        }
        let left = deadline.map_or(LONGEST_WAIT, |deadline| deadline.saturating_sub(self.now()));
        let mut timeout =
            EpollTimeout::from(left.min(LONGEST_WAIT).as_micros().div_ceil(1000) as u8);
        let mut events = [EpollEvent::empty(); 64];
        batch.arrivals.clear();
        // Every socket is read until it is empty, or an older datagram could stay behind in one.
        for _ in 0..BATCH {
            let ready = match self.epoll.wait(&mut events, timeout) {
                Ok(0) | Err(Errno::EINTR) => break,
                ready => ready?,
            };
            for event in events[..ready].iter().take(BATCH - batch.arrivals.len()) {
                self.read(SocketId(event.data() as usize), batch);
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
    pub(crate) fn send(&mut self, socket: SocketId, datagram: &[u8], to: SocketAddr) -> bool {
        let OpenSocket { socket, fault, .. } = &mut self.open[socket.0];
        let outcome = socket.send_to(datagram, to);
        let error = outcome.as_ref().err().and_then(io::Error::raw_os_error).map(Errno::from_raw);
        if error != Some(Errno::EAGAIN) {
            *fault = error;
        }
        self.note(outcome)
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

    /// A socket stays bound to an interface that is gone, as when a radio is unplugged.
    fn rejoin(&mut self) {
        // A bearer has hundreds of sockets on one interface, which is looked up once.
        let mut last: Option<(Arc<DirectLink>, Option<u32>)> = None;
        for (id, open) in self.open.iter_mut().enumerate() {
            let Some((link, joined)) = &mut open.link else { continue };
            last = last.filter(|(other, _)| other.interface == link.interface);
            let interface =
                last.get_or_insert_with(|| (Arc::clone(link), link.interface_index())).1;
            if interface.is_none() {
                *joined = None;
            } else if interface != *joined
                && let Ok(socket) = link.open()
                && watch(&self.epoll, &socket, SocketId(id)).is_ok()
            {
                (open.socket, open.overflow, *joined) = (socket, 0, interface);
            }
        }
    }

    fn read(&mut self, id: SocketId, batch: &mut DatagramBatch) {
        let (OpenSocket { socket, overflow, .. }, buffer) =
            (&mut self.open[id.0], batch.arrivals.len());
        let mut parts = [IoSliceMut::new(&mut batch.buffers[buffer])];
        let control = Some(self.control.as_mut_slice());
        let received = recvmsg::<()>(socket.as_raw_fd(), &mut parts, control, MsgFlags::empty());
        let Ok(message) = received else { return };
        let mut arrival = DatagramArrival { at: None, buffer, length: message.bytes, socket: id };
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

fn watch(epoll: &Epoll, socket: &UdpSocket, id: SocketId) -> io::Result<()> {
    socket.set_nonblocking(true)?;
    setsockopt(socket, sockopt::ReceiveTimestampns, &true)?;
    setsockopt(socket, sockopt::RxqOvfl, &1)?;
    Ok(epoll.add(socket, EpollEvent::new(EpollFlags::EPOLLIN, id.0 as u64))?)
}
