//! Several sockets read as one, with each datagram timed as it arrives.

use std::io::{self, ErrorKind};
use std::net::UdpSocket;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::thread;
use std::time::{Duration, Instant};

use crate::capture::Packet;

const CLOSING_DELAY: Duration = Duration::from_millis(50);
const BACKLOG: usize = 16_384;

/// Reads each socket on a thread of its own, until dropped.
#[derive(Debug)]
pub struct Inbox {
    arrivals: Receiver<io::Result<Packet>>,
    sender: SyncSender<io::Result<Packet>>,
    closed: Arc<AtomicBool>,
    start: Instant,
}

impl Inbox {
    /// Starts reading. Times count from `start`.
    pub fn new<'a>(
        sockets: impl IntoIterator<Item = &'a UdpSocket>,
        start: Instant,
    ) -> io::Result<Self> {
        let (sender, arrivals) = mpsc::sync_channel(BACKLOG);
        let inbox = Self { arrivals, sender, closed: Arc::default(), start };
        sockets.into_iter().try_for_each(|socket| inbox.add(socket))?;
        Ok(inbox)
    }

    /// Starts reading one more socket.
    pub fn add(&self, socket: &UdpSocket) -> io::Result<()> {
        let (socket, to, start) = (socket.try_clone()?, socket.local_addr()?, self.start);
        socket.set_read_timeout(Some(CLOSING_DELAY))?;
        let (sender, closed) = (self.sender.clone(), Arc::clone(&self.closed));
        thread::spawn(move || {
            let mut buffer = vec![0; u16::MAX.into()];
            while !closed.load(Ordering::Relaxed) {
                let received = socket.recv_from(&mut buffer);
                if received.as_ref().is_err_and(is_passing) {
                    continue;
                }
                let arrival = received.map(|(length, from)| {
                    let payload = buffer[..length].to_vec();
                    Packet { at: start.elapsed(), from, to, payload }
                });
                if sender.send(arrival).is_err() {
                    return;
                }
            }
        });
        Ok(())
    }

    /// The next datagram, if one comes within `patience`.
    pub fn next(&self, patience: Duration) -> io::Result<Option<Packet>> {
        self.arrivals.recv_timeout(patience).ok().transpose()
    }
}

impl Drop for Inbox {
    fn drop(&mut self) {
        self.closed.store(true, Ordering::Relaxed);
    }
}

/// Whether a read that failed is worth another try.
pub(crate) fn is_passing(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted)
}
