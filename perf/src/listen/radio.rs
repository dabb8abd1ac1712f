//! The sockets on which a live handset receives: a bearer, and its own ports.

use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::time::Instant;
use std::{fmt, io};

use anyhow::{Context, Result, ensure};
use mbms_wire::subchannel::Subchannel;
use mbms_wire::{Datagram, ip};
use nix::net::if_::if_nametoindex;
use socket2::{Domain, InterfaceIndexOrAddress, Socket, Type};

use super::Options;
use crate::capture::Packet;
use crate::handset::MAX_SUBCHANNELS;
use crate::inbox::Inbox;

/// Each socket has a thread, so Maps must not be able to open them without end.
const MAX_JOINED: usize = 1 + 2 * MAX_SUBCHANNELS;

pub(super) struct RadioReceiver {
    pub(super) inbox: Inbox,
    bearer: BearerTransport,
    /// The handset's own ports, with that for floor control last.
    own: Vec<(SocketAddr, UdpSocket)>,
}

enum BearerTransport {
    Mb2u(SocketAddr),
    /// The general purpose subchannel comes first.
    Multicast {
        interface: u32,
        joined: Vec<SocketAddr>,
    },
}

/// What a datagram is, by where it came.
pub(super) enum DatagramOrigin<'a> {
    Broadcast(Datagram<'a>),
    Unicast(&'a [u8]),
    NotMb2u,
}

impl RadioReceiver {
    pub(super) fn open(options: &Options, start: Instant) -> Result<Self> {
        let inbox = Inbox::new([], start)?;
        let bind = |address: SocketAddr, what: &str| -> Result<_> {
            let socket = UdpSocket::bind(address);
            let socket = socket.with_context(|| format!("receiving {what} at {address}"))?;
            inbox.add(&socket)?;
            Ok((socket.local_addr()?, socket))
        };
        let floor =
            options.floor.filter(|&floor| floor.port() == 0 || Some(floor) != options.media);
        let own = options.media.into_iter().chain(floor).map(|address| bind(address, "unicast"));
        let own = own.collect::<Result<_>>()?;
        let bearer = match options.multicast.zip(options.interface.as_deref()) {
            None => BearerTransport::Mb2u(bind(options.mb2u, "MB2-U")?.0),
            Some((general, name)) => {
                ensure!(general.ip().is_multicast(), "{} is no multicast address", general.ip());
                let interface =
                    if_nametoindex(name).with_context(|| format!("finding interface {name}"))?;
                let socket = join(general, interface);
                inbox.add(&socket.with_context(|| format!("joining {general} on {name}"))?)?;
                BearerTransport::Multicast { interface, joined: vec![general] }
            }
        };
        Ok(Self { inbox, bearer, own })
    }

    pub(super) fn unwrap<'a>(&self, packet: &'a Packet) -> DatagramOrigin<'a> {
        let (from, to, payload) = (packet.from, packet.to, &packet.payload[..]);
        match self.bearer {
            _ if self.own.iter().any(|(own, _)| *own == to) => DatagramOrigin::Unicast(payload),
            BearerTransport::Mb2u(_) => {
                ip::parse(payload).map_or(DatagramOrigin::NotMb2u, DatagramOrigin::Broadcast)
            }
            BearerTransport::Multicast { .. } => {
                DatagramOrigin::Broadcast(Datagram { from, to, payload })
            }
        }
    }

    /// Opens a subchannel's ports. They stay open, since a group keeps its subchannel.
    pub(super) fn tune(&mut self, subchannel: Subchannel) -> Result<()> {
        let BearerTransport::Multicast { interface, joined } = &mut self.bearer else {
            return Ok(());
        };
        for port in [subchannel.floor_port, subchannel.media_port] {
            let place = SocketAddr::new(subchannel.address, port);
            if !joined.contains(&place) {
                ensure!(place.ip().is_multicast(), "{} is no multicast address", place.ip());
                ensure!(joined.len() < MAX_JOINED, "{MAX_JOINED} ports are open already");
                self.inbox.add(&join(place, *interface)?)?;
                joined.push(place);
            }
        }
        Ok(())
    }

    /// Sends from the handset's floor port, if it has one.
    pub(super) fn send(&self, message: &[u8], to: SocketAddr) -> Result<()> {
        let Some((_, socket)) = self.own.last() else { return Ok(()) };
        socket.send_to(message, to).map(drop).with_context(|| format!("sending to {to}"))
    }
}

impl fmt::Display for RadioReceiver {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.bearer {
            BearerTransport::Mb2u(address) => address.fmt(f)?,
            BearerTransport::Multicast { joined, .. } => joined[0].fmt(f)?,
        }
        self.own.iter().try_for_each(|(own, _)| write!(f, " and {own}"))
    }
}

fn join(place: SocketAddr, interface: u32) -> io::Result<UdpSocket> {
    let socket = Socket::new(Domain::for_address(place), Type::DGRAM, None)?;
    // Several handsets on one host share the bearer.
    socket.set_reuse_address(true)?;
    socket.bind(&place.into())?;
    let by_index = InterfaceIndexOrAddress::Index(interface);
    match place.ip() {
        IpAddr::V4(group) => socket.join_multicast_v4_n(&group, &by_index)?,
        IpAddr::V6(group) => socket.join_multicast_v6(&group, interface)?,
    }
    Ok(socket.into())
}
