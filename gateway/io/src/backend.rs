//! The worker's side of the network.

use std::net::SocketAddr;
use std::time::Duration;

use mbms_wire::{Datagram, DropCounts, Outgoing};

use crate::sockets::SocketsBackend;
use crate::uring::UringBackend;
use crate::xdp::XdpBackend;
use crate::{Port, SendDestination, SendFailure, Waker};

/// Takes outgoing datagrams.
pub trait Transmit {
    /// Queues a copy of the packet, and sends the batch if that fills it. A failure is counted in
    /// [`Backend::unsent`].
    fn send(&mut self, packet: Outgoing<'_>);
}

/// Takes received datagrams.
pub trait Handler {
    /// Handles one datagram, and gives `out` whatever is to be sent for it.
    fn datagram(&mut self, datagram: Datagram<'_>, out: &mut impl Transmit);

    /// Handles several in order. A backend that has many at hand calls this instead.
    fn batch(&mut self, datagrams: &[Datagram<'_>], out: &mut impl Transmit) {
        datagrams.iter().for_each(|&datagram| self.datagram(datagram, out));
    }
}

/// One worker's sockets and rings. It is made on the control thread and moved to the worker.
pub struct Backend {
    driver: BackendDriver,
    waker: Waker,
    busy_poll: bool,
    dropped: DropCounts,
}

pub(crate) enum BackendDriver {
    AfXdp(Box<XdpBackend>),
    IoUring(Box<UringBackend>),
    Sockets(Box<SocketsBackend>),
}

macro_rules! dispatch {
    ($driver:expr, $each:ident => $action:expr) => {
        match $driver {
            BackendDriver::AfXdp($each) => $action,
            BackendDriver::IoUring($each) => $action,
            BackendDriver::Sockets($each) => $action,
        }
    };
}

impl Backend {
    /// Promises that only the calling thread will use this backend, which lets io_uring leave a
    /// [`pause`](Self::pause) undisturbed. It has no effect once a port has been attached.
    pub fn stay_on_this_thread(&mut self) {
        if let BackendDriver::IoUring(driver) = &mut self.driver {
            driver.defer_receives();
        }
    }

    /// Starts to receive on a port from [`Network::open`](crate::Network::open). May allocate.
    pub fn attach(&mut self, port: Port) {
        match (&mut self.driver, port.socket) {
            (BackendDriver::IoUring(driver), Some(socket)) => driver.attach(port.local, socket),
            (BackendDriver::Sockets(driver), Some(socket)) => driver.attach(port.local, socket),
            // AF_XDP delivers whatever lands on the worker's queues.
            _ => {}
        }
    }

    /// Has two attached ports read in the order of arrival. An even port and the next are so
    /// already, unless one of them has been paired with another.
    pub fn pair(&mut self, one: SocketAddr, other: SocketAddr) {
        match &mut self.driver {
            // An AF_XDP queue already has its packets in the order of arrival.
            BackendDriver::AfXdp(_) => {}
            BackendDriver::IoUring(driver) => driver.output.ports.pair(one, other),
            BackendDriver::Sockets(driver) => driver.output.ports.pair(one, other),
        }
    }

    /// Sends what is queued, and lets go of the port, which can then be bound again.
    pub fn detach(&mut self, local: SocketAddr) {
        self.flush();
        match &mut self.driver {
            BackendDriver::AfXdp(_) => {}
            BackendDriver::IoUring(driver) => driver.detach(local),
            BackendDriver::Sockets(driver) => driver.detach(local),
        }
    }

    /// Gives `handler` one bounded batch from each source that is ready, without blocking. Returns
    /// how many packets it took, refused ones included.
    pub fn receive(&mut self, handler: &mut impl Handler) -> usize {
        dispatch!(&mut self.driver, driver => driver.receive(handler, &mut self.dropped))
    }

    /// Whether the last [`receive`](Self::receive) took as much as it may, and so left some waiting.
    pub fn is_behind(&self) -> bool {
        dispatch!(&self.driver, driver => driver.is_behind)
    }

    /// Whether input is piling up toward loss: the last [`receive`](Self::receive) found a ring or
    /// a socket's buffer more than half full, or a backlog in sockets that is over a second old. A
    /// burst that the buffers hold easily is not that.
    pub fn is_far_behind(&self) -> bool {
        dispatch!(&self.driver, driver => driver.is_far_behind)
    }

    /// Sends all that is queued.
    pub fn flush(&mut self) {
        dispatch!(&mut self.driver, driver => driver.output.flush());
    }

    /// Sleeps until there is input, a wake or the timeout, and may return sooner. With `busy_poll`
    /// it returns at once.
    pub fn wait(&mut self, timeout: Option<Duration>) {
        // The system calls take signed, bounded times.
        const LONGEST: Duration = Duration::from_secs(3600);
        if !self.busy_poll {
            let timeout = timeout.map(|timeout| timeout.min(LONGEST));
            dispatch!(&mut self.driver, driver => driver.wait(timeout));
        }
    }

    /// Sleeps for the whole time given, even if input comes.
    pub fn pause(&mut self, length: Duration) {
        std::thread::sleep(length);
        if let BackendDriver::AfXdp(driver) = &mut self.driver {
            driver.look_everywhere();
        }
    }

    /// A handle by which other threads end [`wait`](Self::wait).
    pub fn waker(&self) -> Waker {
        self.waker.clone()
    }

    /// The received packets that were refused before the handler saw them.
    pub fn dropped(&self) -> &DropCounts {
        &self.dropped
    }

    /// The outgoing packets that failed.
    pub fn unsent(&self) -> &DropCounts {
        dispatch!(&self.driver, driver => &driver.output.unsent.counts)
    }

    /// Whether [`failing_sends`](Self::failing_sends) may have any.
    #[inline]
    pub fn has_failing_sends(&self) -> bool {
        dispatch!(&self.driver, driver => driver.output.unsent.has_failures())
    }

    /// The bearers' destinations to which the latest send failed, within the last 30 s. Allocates.
    pub fn failing_sends(&mut self) -> Vec<(SendDestination, SendFailure)> {
        dispatch!(&mut self.driver, driver => driver.output.unsent.failures())
    }

    /// How many packets AF_XDP has had through the kernel's stack rather than from a queue.
    pub fn received_through_kernel(&self) -> u64 {
        match &self.driver {
            BackendDriver::AfXdp(driver) => driver.received_through_kernel(),
            BackendDriver::IoUring(_) | BackendDriver::Sockets(_) => 0,
        }
    }

    /// How many incoming packets the kernel has dropped since the start, mostly for want of room in
    /// a ring or socket buffer. It makes system calls, so call it rarely.
    pub fn kernel_drops(&mut self) -> u64 {
        dispatch!(&mut self.driver, driver => driver.kernel_drops())
    }

    pub(crate) fn new(driver: BackendDriver, waker: Waker, busy_poll: bool) -> Self {
        Self { driver, waker, busy_poll, dropped: DropCounts::default() }
    }
}

impl Transmit for Backend {
    #[inline]
    fn send(&mut self, packet: Outgoing<'_>) {
        dispatch!(&mut self.driver, driver => driver.output.send(packet));
    }
}
