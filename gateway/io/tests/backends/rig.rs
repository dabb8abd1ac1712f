//! A gateway and a peer on one link, and a started backend.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use mbms_io::{Backend, BackendKind, Handler, Network, Settings, Transmit};
use mbms_lab::{Namespace, veth};
use mbms_wire::{Datagram, Flow, Marking, Outgoing};
use nix::sys::socket::{setsockopt, sockopt};

use crate::tap::{Frame, Tap};

pub(crate) const DEADLINE: Duration = Duration::from_secs(30);
pub(crate) const GATEWAY_MAC: [u8; 6] = [2, 0, 0, 0, 0, 1];
pub(crate) const PEER_MAC: [u8; 6] = [2, 0, 0, 0, 0, 2];

/// The two ends of the link in one address family.
#[derive(Clone, Copy)]
pub(crate) struct Family {
    pub(crate) gateway: IpAddr,
    pub(crate) peer: IpAddr,
    pub(crate) any: IpAddr,
}

pub(crate) const V4: Family = Family {
    gateway: IpAddr::V4(Ipv4Addr::new(10, 0, 0, 1)),
    peer: IpAddr::V4(Ipv4Addr::new(10, 0, 0, 2)),
    any: IpAddr::V4(Ipv4Addr::UNSPECIFIED),
};
pub(crate) const V6: Family = Family {
    gateway: IpAddr::V6(Ipv6Addr::new(0xfd00, 0, 0, 0, 0, 0, 0, 1)),
    peer: IpAddr::V6(Ipv6Addr::new(0xfd00, 0, 0, 0, 0, 0, 0, 2)),
    any: IpAddr::V6(Ipv6Addr::UNSPECIFIED),
};

/// `gw0` in one namespace, joined to `peer0` in another.
pub(crate) struct Lab {
    pub(crate) gateway: Namespace,
    pub(crate) peer: Namespace,
    _turn: MutexGuard<'static, ()>,
}

/// A lab with a backend running in it.
pub(crate) struct Rig {
    pub(crate) network: Network,
    pub(crate) backends: Vec<Backend>,
    pub(crate) inbox: Inbox,
    pub(crate) lab: Lab,
}

/// Keeps each datagram as its source, destination and payload.
#[derive(Default)]
pub(crate) struct Inbox(pub(crate) Vec<(SocketAddr, SocketAddr, Vec<u8>)>);

/// Returns each datagram to its sender.
pub(crate) struct Echo;

impl Lab {
    /// `None` without root.
    pub(crate) fn new(queues: usize) -> Option<Self> {
        // Tests take turns: while one starts `ip`, the child briefly holds the others' sockets.
        static TURN: Mutex<()> = Mutex::new(());
        let turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
        if !mbms_lab::privileged_or_skip() {
            return None;
        }
        let (gateway, peer) = (Namespace::new().unwrap(), Namespace::new().unwrap());
        veth(&gateway, "gw0", &peer, "peer0", queues).unwrap();
        for (side, name, host) in [(&gateway, "gw0", 1), (&peer, "peer0", 2)] {
            side.ip(&format!("link set {name} address 02:00:00:00:00:0{host}")).unwrap();
            side.ip(&format!("addr add 10.0.0.{host}/16 dev {name}")).unwrap();
            side.ip(&format!("addr add fd00::{host}/64 dev {name} nodad")).unwrap();
        }
        Some(Self { gateway, peer, _turn: turn })
    }

    /// Adds a link from `gw1` (10.1.0.1, fd01::1) to `peer1` (10.1.0.2, fd01::2).
    pub(crate) fn add_second_link(&self) {
        veth(&self.gateway, "gw1", &self.peer, "peer1", 1).unwrap();
        for (side, name, host) in [(&self.gateway, "gw1", 1), (&self.peer, "peer1", 2)] {
            side.ip(&format!("addr add 10.1.0.{host}/24 dev {name}")).unwrap();
            side.ip(&format!("addr add fd01::{host}/64 dev {name} nodad")).unwrap();
        }
    }

    pub(crate) fn start(self, settings: &Settings) -> Rig {
        let (network, backends) = self.gateway.enter(|| Network::start(settings)).unwrap();
        // Attaching to a veth may bounce the link.
        self.peer.wait_until_up("peer0").unwrap();
        Rig { network, backends, inbox: Inbox::default(), lab: self }
    }

    /// Why a start fails, on a thread that `prepare` has restricted.
    pub(crate) fn refusal(&self, settings: &Settings, prepare: impl FnOnce() + Send) -> String {
        self.gateway.enter(|| {
            prepare();
            Network::start(settings).err().unwrap().to_string()
        })
    }

    /// A socket of the peer, with room for any burst.
    pub(crate) fn peer_socket(&self, address: IpAddr, port: u16) -> UdpSocket {
        let socket = self.peer.enter(|| UdpSocket::bind((address, port))).unwrap();
        setsockopt(&socket, sockopt::RcvBufForce, &(32 << 20)).unwrap();
        socket.set_read_timeout(Some(DEADLINE)).unwrap();
        socket
    }
}

impl Rig {
    /// One worker on one queue. `None` without root.
    pub(crate) fn new(kind: BackendKind) -> Option<Self> {
        Some(Lab::new(1)?.start(&settings(kind)))
    }

    pub(crate) fn backend(&mut self) -> &mut Backend {
        &mut self.backends[0]
    }

    /// Opens a port on the first worker.
    pub(crate) fn open(&mut self, address: IpAddr, port: u16) -> SocketAddr {
        let local = SocketAddr::new(address, port);
        let port = self.lab.gateway.enter(|| self.network.open(local)).unwrap();
        self.backend().attach(port);
        local
    }

    /// Runs the workers' loop until `done`.
    #[track_caller]
    pub(crate) fn run_until(&mut self, mut done: impl FnMut(&mut Self) -> bool) {
        let deadline = Instant::now() + DEADLINE;
        while !done(self) {
            assert!(Instant::now() < deadline, "timed out; unsent: {}", self.backends[0].unsent());
            for backend in &mut self.backends {
                let taken = backend.receive(&mut self.inbox);
                backend.flush();
                if taken == 0 {
                    backend.wait(Some(Duration::from_millis(2)));
                }
            }
        }
    }

    /// The payloads of the next `count` datagrams, and of any that come with them.
    #[track_caller]
    pub(crate) fn payloads(&mut self, count: usize) -> Vec<Vec<u8>> {
        self.run_until(|rig| rig.inbox.0.len() >= count);
        self.inbox.0.drain(..).map(|(_, _, payload)| payload).collect()
    }

    pub(crate) fn send(&mut self, flow: &Flow, payload: &[u8]) {
        self.backend().send(Outgoing { flow, header: &[], payload });
        self.backend().flush();
    }

    /// Sends on `flow` until a packet crosses link `link` (0 or 1), under AF_XDP past the kernel,
    /// and is `wanted`.
    #[track_caller]
    pub(crate) fn settle(&mut self, flow: &Flow, link: u8, wanted: impl Fn(&Frame) -> bool) {
        // Frames from AF_XDP do not show on the sender's own interface.
        let near = Tap::new(&self.lab.gateway, &format!("gw{link}"));
        let far = Tap::new(&self.lab.peer, &format!("peer{link}"));
        let mut through_kernel = Vec::new();
        let mut serial = 0_u32;
        self.run_until(|rig| {
            serial += 1;
            rig.send(flow, format!("probe {serial}").as_bytes());
            let arrived = far.frames();
            if rig.network.kind() == BackendKind::AfXdp {
                through_kernel.extend(near.frames().into_iter().map(|frame| frame.payload));
            }
            arrived.iter().any(|frame| !through_kernel.contains(&frame.payload) && wanted(frame))
        });
    }
}

impl Handler for Inbox {
    fn datagram(&mut self, datagram: Datagram<'_>, _: &mut impl Transmit) {
        self.0.push((datagram.from, datagram.to, datagram.payload.to_vec()));
    }
}

impl Handler for Echo {
    fn datagram(&mut self, Datagram { from, to, payload }: Datagram<'_>, out: &mut impl Transmit) {
        out.send(Outgoing { flow: &flow(to, from), header: &[], payload });
    }
}

pub(crate) fn settings(kind: BackendKind) -> Settings {
    Settings { backend: Some(kind), interfaces: vec!["gw0".into()], workers: 1, busy_poll: false }
}

pub(crate) fn flow(from: impl Into<SocketAddr>, to: impl Into<SocketAddr>) -> Flow {
    Flow { from: from.into(), to: to.into(), marking: Marking::default(), interface: None }
}

/// Bearer egress to port 9000 of the peer.
pub(crate) fn egress(family: Family) -> Flow {
    flow((family.any, 0), (family.peer, 9000))
}

pub(crate) fn address(text: &str) -> IpAddr {
    text.parse().unwrap()
}

/// The next datagram on a socket, and its sender.
#[track_caller]
pub(crate) fn next(socket: &UdpSocket) -> (Vec<u8>, SocketAddr) {
    let mut buffer = [0; 9000];
    let (length, from) = mbms_lab::uninterrupted(|| socket.recv_from(&mut buffer)).unwrap();
    (buffer[..length].to_vec(), from)
}
