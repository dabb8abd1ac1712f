//! The emulator's sockets and clock, on one thread.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, Read, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use mbms_wire::ip;
use nix::errno::Errno;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use socket2::{Domain, Socket, Type};

use super::node::{BmscNode, ConnectionAction, PeerId};
use super::{Command, Quirk, Settings, Status, Traffic};
use crate::inbox::is_passing;

/// How late an expiry or a delayed answer may be.
const TICK_MS: u8 = 10;
const DIAL_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_CONNECTIONS: usize = 64;
const MAX_BEARERS: usize = 4096;
/// The most that waits for a peer that does not read.
const MAX_UNSENT: usize = 4 << 20;
const DATAGRAMS_AT_ONCE: usize = 64;

/// In epoll, a bearer goes by its port, and connections by the numbers after the listener's.
const LISTENER: u64 = 1 << 16;

/// A BM-SC that runs until it is dropped.
pub struct Emulator {
    address: SocketAddr,
    shared: Arc<SharedEmulator>,
    thread: Option<JoinHandle<()>>,
}

struct SharedEmulator {
    epoll: Epoll,
    is_over: AtomicBool,
    state: Mutex<EmulatorState>,
}

struct EmulatorState {
    node: BmscNode,
    start: Instant,
    listener: TcpListener,
    connections: BTreeMap<PeerId, EmulatorConnection>,
    last_peer: PeerId,
    ports: BTreeMap<u16, UdpSocket>,
    forward: Option<(UdpSocket, SocketAddr)>,
    packets: u64,
    strays: u64,
}

struct EmulatorConnection {
    stream: TcpStream,
    /// The address at which the peer reached us, and so one at which it can reach its bearers.
    own: IpAddr,
    unsent: Vec<u8>,
}

impl Emulator {
    /// Starts listening, in the calling thread's network namespace.
    pub fn start(settings: Settings) -> io::Result<Self> {
        Self::start_with(settings, [])
    }

    /// The same, with these quirks from before the first connection.
    pub fn start_with(
        settings: Settings,
        quirks: impl IntoIterator<Item = Quirk>,
    ) -> io::Result<Self> {
        let (listener, epoll) =
            (TcpListener::bind(settings.listen)?, Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?);
        listener.set_nonblocking(true)?;
        watch(&epoll, &listener, LISTENER)?;
        let address = listener.local_addr()?;
        let forward = settings.forward.map(sender_toward).transpose()?.zip(settings.forward);
        let state = Mutex::new(EmulatorState {
            node: BmscNode::new(settings),
            start: Instant::now(),
            listener,
            connections: BTreeMap::new(),
            last_peer: LISTENER,
            ports: BTreeMap::new(),
            forward,
            packets: 0,
            strays: 0,
        });
        let shared = Arc::new(SharedEmulator { epoll, is_over: AtomicBool::new(false), state });
        let served = Arc::clone(&shared);
        let mut emulator = Self { address, shared, thread: None };
        quirks.into_iter().try_for_each(|quirk| emulator.act_out(quirk))?;
        emulator.thread =
            Some(thread::Builder::new().name("bmsc".into()).spawn(move || served.serve())?);
        Ok(emulator)
    }

    /// Where it takes MB2-C.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Carries out a command before it returns.
    pub fn command(&self, command: Command) {
        let mut state = self.shared.lock();
        state.node.command(command);
        state.settle();
    }

    /// Acts out a quirk before it returns. Only [`Quirk::Dial`] can fail: it connects from the
    /// listener's IP address, in the calling thread's network namespace, and waits up to 5 s.
    pub fn act_out(&self, quirk: Quirk) -> io::Result<()> {
        let dialed = match quirk {
            Quirk::Dial(to) => Some((dial(self.address.ip(), to)?, to)),
            _ => None,
        };
        let mut state = self.shared.lock();
        state.node.act_out(quirk);
        if let Some((stream, to)) = dialed {
            let (peer, own) = state.admit(stream, to, &self.shared.epoll)?;
            state.node.greet(peer, own);
        }
        state.settle();
        Ok(())
    }

    /// What it has seen of Diameter.
    pub fn traffic(&self) -> Traffic {
        self.shared.lock().node.traffic()
    }

    /// What it holds and has counted.
    pub fn status(&self) -> Status {
        let state = self.shared.lock();
        Status { packets: state.packets, strays: state.strays, ..state.node.status() }
    }

    /// Takes the lines that tell what has happened since the last call.
    pub fn take_log(&self) -> Vec<String> {
        std::mem::take(&mut self.shared.lock().node.log)
    }
}

impl Drop for Emulator {
    fn drop(&mut self) {
        self.shared.is_over.store(true, Ordering::Relaxed);
        // A panic there has been printed already.
        drop(self.thread.take().map(JoinHandle::join));
    }
}

impl SharedEmulator {
    fn lock(&self) -> MutexGuard<'_, EmulatorState> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn serve(&self) {
        let (mut events, mut buffer) = ([EpollEvent::empty(); 64], vec![0; u16::MAX.into()]);
        while !self.is_over.load(Ordering::Relaxed) {
            let count = match self.epoll.wait(&mut events, TICK_MS) {
                Ok(count) => count,
                Err(Errno::EINTR) => 0,
                Err(error) => return self.lock().node.log(format!("stopped: {error}")),
            };
            let mut state = self.lock();
            for token in events[..count].iter().map(EpollEvent::data) {
                match u16::try_from(token) {
                    Ok(port) => state.carry(port, &mut buffer),
                    Err(_) if token == LISTENER => state.accept(&self.epoll).unwrap_or_default(),
                    Err(_) => state.read(token, &self.epoll, &mut buffer),
                }
            }
            state.settle();
        }
    }
}

impl EmulatorState {
    /// A connection that fails here is closed, which tells its peer.
    fn accept(&mut self, epoll: &Epoll) -> io::Result<()> {
        let (stream, from) = self.listener.accept()?;
        self.admit(stream, from, epoll).map(drop)
    }

    /// Returns the connection's name and own address.
    fn admit(
        &mut self,
        stream: TcpStream,
        other: SocketAddr,
        epoll: &Epoll,
    ) -> io::Result<(PeerId, IpAddr)> {
        if self.connections.len() >= MAX_CONNECTIONS {
            let problem = format!("turned {other} away: {MAX_CONNECTIONS} connections are open");
            self.node.log(problem.clone());
            return Err(io::Error::other(problem));
        }
        stream.set_nonblocking(true)?;
        stream.set_nodelay(true)?;
        let own = stream.local_addr()?.ip().to_canonical();
        self.last_peer += 1;
        watch(epoll, &stream, self.last_peer)?;
        self.node.connect(self.last_peer, own);
        self.connections
            .insert(self.last_peer, EmulatorConnection { stream, own, unsent: Vec::new() });
        Ok((self.last_peer, own))
    }

    fn read(&mut self, peer: PeerId, epoll: &Epoll, buffer: &mut [u8]) {
        let Some(EmulatorConnection { stream, own, .. }) = self.connections.get_mut(&peer) else {
            return;
        };
        let length = match stream.read(buffer) {
            Ok(length @ 1..) => length,
            Err(error) if is_passing(&error) => return,
            _ => return self.node.close(peer, "the peer has closed it"),
        };
        let mut open = || {
            let socket = UdpSocket::bind((*own, 0)).ok()?;
            let address = socket.local_addr().ok()?;
            let has_room =
                self.ports.len() < MAX_BEARERS && !self.ports.contains_key(&address.port());
            socket.set_nonblocking(true).ok().filter(|()| has_room)?;
            watch(epoll, &socket, address.port().into()).ok()?;
            self.ports.insert(address.port(), socket);
            Some(address)
        };
        self.node.receive(peer, &buffer[..length], self.start.elapsed(), &mut open);
    }

    fn carry(&mut self, port: u16, buffer: &mut [u8]) {
        let Some(socket) = self.ports.get(&port) else { return };
        for _ in 0..DATAGRAMS_AT_ONCE {
            let Ok(length) = socket.recv(buffer) else { return };
            if ip::parse(&buffer[..length]).is_err() {
                self.strays += 1;
                continue;
            }
            self.packets += 1;
            if let Some((sender, to)) = &self.forward {
                // As on the air, it is no fault if nobody listens.
                drop(sender.send_to(&buffer[..length], to));
            }
        }
    }

    /// Does what has fallen due. Ports close first, so that no news of an end is early.
    fn settle(&mut self) {
        let outputs = self.node.poll(self.start.elapsed());
        if self.node.bearers().count() != self.ports.len() {
            let used: BTreeSet<u16> = self.node.bearers().map(|it| it.address.port()).collect();
            self.ports.retain(|port, _| used.contains(port));
        }
        for (peer, output) in outputs {
            match (output, self.connections.get_mut(&peer)) {
                (ConnectionAction::Send(bytes), Some(connection)) => {
                    connection.unsent.extend(bytes)
                }
                (ConnectionAction::Close, Some(connection)) => {
                    connection.flush();
                    self.connections.remove(&peer);
                }
                (_, None) => {}
            }
        }
        for (&peer, connection) in &mut self.connections {
            connection.flush();
            if connection.unsent.len() > MAX_UNSENT {
                self.node.close(peer, "the peer does not read");
            }
        }
    }
}

impl EmulatorConnection {
    /// A broken connection shows when it is next read.
    fn flush(&mut self) {
        while !self.unsent.is_empty()
            && let Ok(written @ 1..) = self.stream.write(&self.unsent)
        {
            self.unsent.drain(..written);
        }
    }
}

fn watch(epoll: &Epoll, socket: &impl AsFd, token: u64) -> io::Result<()> {
    Ok(epoll.add(socket, EpollEvent::new(EpollFlags::EPOLLIN, token))?)
}

/// A client knows its peers by address, so the call comes from the one that it has for us.
fn dial(own: IpAddr, to: SocketAddr) -> io::Result<TcpStream> {
    let socket = Socket::new(Domain::for_address(to), Type::STREAM, None)?;
    if !own.is_unspecified() {
        socket.bind(&SocketAddr::new(own, 0).into())?;
    }
    socket.connect_timeout(&to.into(), DIAL_TIMEOUT)?;
    Ok(socket.into())
}

fn sender_toward(to: SocketAddr) -> io::Result<UdpSocket> {
    let own: IpAddr = match to.ip() {
        address if address.is_loopback() => address,
        IpAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
        IpAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
    };
    UdpSocket::bind((own, 0))
}
