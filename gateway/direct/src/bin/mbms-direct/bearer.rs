//! `mbms-direct relay` from a bearer: the sockets that follow its Maps.

use std::fmt;
use std::net::{SocketAddr, UdpSocket};
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Context, Result, ensure};
use mbms_direct::{BearerRelay, Name, Relayed};
use mbms_wire::subchannel::Subchannel;
use mbms_wire::{Ssrc, ip};

use crate::console::ConsolePrinter;
use crate::key_file;
use crate::link::DirectLink;
use crate::relay::RelayOptions;
use crate::sockets::{DatagramBatch, LinkHealth, SocketId, SocketSet};

/// Maps must not be able to open sockets without end. This is within the usual limit of 1,024 files.
const MAX_PORTS: usize = 900;

pub(crate) fn run(options: &RelayOptions, link: &DirectLink, stop: &AtomicBool) -> Result<()> {
    let keys = key_file::load(options.key.as_slice())?;
    let relay = BearerRelay::new(&options.group, Ssrc(crate::random()?), keys)?;
    let map_keys = key_file::load(&options.map_key)?;
    let mut relay = relay.with_bearer_keys(map_keys, key_file::load(&options.bearer_key)?)?;
    let mut sockets = SocketSet::new()?;
    let onward = sockets.join(link)?;
    let mut radio = BearerSockets::open(options, link, &mut sockets)?;
    let mut console = ConsolePrinter::start(format!("Relaying from {radio} onto {link}."));
    let (mut batch, mut relayed) = (DatagramBatch::default(), 0);

    while !stop.load(Ordering::Relaxed) {
        sockets.wait(None, &mut batch)?;
        let now = sockets.now();
        // Nothing is relayed from the link to the bearer.
        for (socket, datagram) in batch.iter().filter(|&(socket, _)| socket != onward) {
            let received = match radio.port_of(socket) {
                Some(to) => Ok((to, datagram)),
                None => ip::parse(datagram).map(|inner| (inner.to, inner.payload)),
            };
            let Ok((to, payload)) = received.inspect_err(|&reason| sockets.count(reason)) else {
                continue;
            };
            relay.receive(now, to, payload, &mut |output| match output {
                Relayed::Send(datagram) => {
                    relayed += u64::from(sockets.send(onward, datagram, link.address));
                }
                Relayed::Mapped(group, place) => {
                    let outcome = radio.tune(place, &mut sockets);
                    console
                        .tell(now, RelayConsoleLine::Mapped(group.clone(), place, outcome.err()));
                }
                Relayed::Unmapped(group) => {
                    console.tell(now, RelayConsoleLine::Unmapped(group.clone()))
                }
            });
        }
        if let Some(health) = sockets.health_change(onward) {
            console.tell(now, RelayConsoleLine::Link(health));
        }
    }
    let drops = sockets.drops_with(relay.drops());
    console.finish(format_args!("Packets: {relayed} relayed. Dropped: {drops}."));
    Ok(())
}

enum BearerSockets {
    Mb2u(SocketAddr),
    /// Ports stay open, since a group keeps its subchannel.
    Multicast {
        general: DirectLink,
        onward: DirectLink,
        ports: Vec<(SocketId, SocketAddr)>,
    },
}

impl BearerSockets {
    fn open(options: &RelayOptions, link: &DirectLink, sockets: &mut SocketSet) -> Result<Self> {
        let Some(general) = options.bearer.clone() else {
            let address = options.mb2u.context("give --bearer or --mb2u")?;
            let socket = UdpSocket::bind(address).with_context(|| {
                format!("cannot receive at {address}; give --mb2u a free port on a local address")
            })?;
            let address = socket.local_addr()?;
            sockets.add(socket)?;
            return Ok(Self::Mb2u(address));
        };
        let address = general.address;
        let mut radio = Self::Multicast { general, onward: link.clone(), ports: Vec::new() };
        radio.join(address, sockets)?;
        // Voice follows its Map at once, sooner than a socket can be opened for it.
        let ahead = (address.port() | 1..=u16::MAX).skip(1).step_by(2);
        for port in ahead.take(options.ports_ahead.into()) {
            // A port that something else has matters only if a Map names it.
            drop(radio.join(SocketAddr::new(address.ip(), port), sockets));
        }
        Ok(radio)
    }

    /// The address and port at which a socket receives, unless it receives MB2-U.
    fn port_of(&self, socket: SocketId) -> Option<SocketAddr> {
        let Self::Multicast { ports, .. } = self else { return None };
        ports.iter().find(|&&(id, _)| id == socket).map(|&(_, address)| address)
    }

    fn tune(&mut self, place: Subchannel, sockets: &mut SocketSet) -> Result<()> {
        let mut ports = [place.media_port, place.floor_port].into_iter();
        ports.try_for_each(|port| self.join(SocketAddr::new(place.address, port), sockets))
    }

    fn join(&mut self, address: SocketAddr, sockets: &mut SocketSet) -> Result<()> {
        let Self::Multicast { general, onward, ports } = self else { return Ok(()) };
        ensure!(
            (onward.address.ip(), &onward.interface) != (address.ip(), &general.interface),
            "the relay would hear itself; give the link another address than the bearer's"
        );
        if ports.iter().all(|&(_, open)| open != address) {
            ensure!(address.ip().is_multicast(), "the address is not multicast");
            ensure!(ports.len() < MAX_PORTS, "{MAX_PORTS} ports are open; restart the relay");
            let port = DirectLink { address, interface: general.interface.clone() };
            ports.push((sockets.join(&port)?, address));
        }
        Ok(())
    }
}

impl fmt::Display for BearerSockets {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Mb2u(address) => write!(f, "MB2-U at {address}"),
            Self::Multicast { general, .. } => write!(f, "the bearer at {general}"),
        }
    }
}

enum RelayConsoleLine {
    /// With what keeps the relay from following, if anything does.
    Mapped(Name, Subchannel, Option<anyhow::Error>),
    Unmapped(Name),
    Link(LinkHealth),
}

impl fmt::Display for RelayConsoleLine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Mapped(group, place, obstacle) => {
                let media = SocketAddr::new(place.address, place.media_port);
                write!(f, "{group} is mapped to {media}")?;
                obstacle.iter().try_for_each(|why| write!(f, ", and is not relayed: {why:#}"))
            }
            Self::Unmapped(group) => write!(f, "{group} is unmapped"),
            Self::Link(health) => health.fmt(f),
        }
    }
}
