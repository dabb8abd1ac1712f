//! The sockets on which one worker receives.

use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::os::fd::{AsRawFd, RawFd};

use rustc_hash::FxHashMap;
use slab::Slab;

use super::{ArrivalTime, socket};

/// Names a port to the kernel. The low half is its slot. The high half is a serial number, so that
/// a late event for a closed port is not taken for the slot's next user.
pub(crate) type PortToken = u64;

/// Sockets by token and by address.
#[derive(Default)]
pub(crate) struct PortSockets {
    slots: Slab<PortSocket>,
    by_address: FxHashMap<(IpAddr, u16), (PortToken, RawFd)>,
    serial: u32,
    kernel_drops: u64,
}

/// What a backend needs to read a port.
#[derive(Clone, Copy)]
pub(crate) struct ReadablePort {
    pub(crate) local: SocketAddr,
    pub(crate) socket: RawFd,
    /// The other port of its group, if that is open or has been.
    pub(crate) partner: Option<PortToken>,
}

/// What a backend keeps on each port, to read it in order with its partner.
#[derive(Default)]
pub(crate) struct PortReadState {
    /// Whether the socket may hold datagrams that only a direct read will bring out.
    pub(crate) is_waiting: bool,
    /// The arrival of its latest datagram that is yet to be delivered.
    pub(crate) latest: ArrivalTime,
}

struct PortSocket {
    token: PortToken,
    local: SocketAddr,
    partner: Option<PortToken>,
    reading: PortReadState,
    socket: UdpSocket,
    /// Whether it has received since its drops were read. An idle socket has no new ones.
    active: bool,
    drops_seen: u32,
}

impl PortSockets {
    /// The token that the next [`insert`](Self::insert) gives.
    pub(crate) fn next_token(&self) -> PortToken {
        u64::from(self.serial) << 32 | self.slots.vacant_key() as u64
    }

    pub(crate) fn insert(&mut self, local: SocketAddr, socket: UdpSocket) -> PortToken {
        let token = self.next_token();
        self.serial = self.serial.wrapping_add(1);
        self.by_address.insert((local.ip(), local.port()), (token, socket.as_raw_fd()));
        let local = SocketAddr::new(local.ip(), local.port());
        let (partner, reading) = (None, PortReadState::default());
        let entry =
            PortSocket { token, local, partner, reading, socket, active: false, drops_seen: 0 };
        self.slots.insert(entry);
        // Unless told otherwise, a group has an even port and the next.
        let usual = SocketAddr::new(local.ip(), local.port() ^ 1);
        if self.token_of(usual).is_some_and(|usual| self.partner_of(usual).is_none()) {
            self.pair(local, usual);
        }
        token
    }

    /// Makes two open ports partners, and parts each from any other.
    pub(crate) fn pair(&mut self, one: SocketAddr, other: SocketAddr) {
        let Some((one, other)) = self.token_of(one).zip(self.token_of(other)) else { return };
        let former = [one, other].map(|token| self.partner_of(token));
        let parted = former.into_iter().flatten().map(|token| (token, None));
        for (token, partner) in parted.chain([(one, Some(other)), (other, Some(one))]) {
            self.entry(token).into_iter().for_each(|entry| entry.partner = partner);
        }
    }

    pub(crate) fn remove(&mut self, local: SocketAddr) -> Option<(PortToken, UdpSocket)> {
        let (token, _) = self.by_address.remove(&(local.ip(), local.port()))?;
        let mut entry = self.slots.try_remove(slot(token))?;
        self.kernel_drops += entry.new_drops();
        Some((token, entry.socket))
    }

    pub(crate) fn len(&self) -> usize {
        self.slots.len()
    }

    /// A port that is about to be read, if it is still open.
    #[inline]
    pub(crate) fn for_reading(
        &mut self,
        token: PortToken,
    ) -> Option<(ReadablePort, &mut PortReadState)> {
        let entry = self.entry(token)?;
        entry.active = true;
        let (local, socket, partner) = (entry.local, entry.socket.as_raw_fd(), entry.partner);
        Some((ReadablePort { local, socket, partner }, &mut entry.reading))
    }

    #[inline]
    pub(crate) fn reading(&mut self, token: PortToken) -> Option<&mut PortReadState> {
        self.entry(token).map(|entry| &mut entry.reading)
    }

    /// Like [`for_reading`](Self::for_reading), if the port [is waiting](Reading::is_waiting).
    #[inline]
    pub(crate) fn if_waiting(
        &mut self,
        token: PortToken,
    ) -> Option<(ReadablePort, &mut PortReadState)> {
        self.reading(token)?.is_waiting.then(|| self.for_reading(token))?
    }

    /// The socket that is bound to `local`.
    #[inline]
    pub(crate) fn bound_to(&self, local: SocketAddr) -> Option<RawFd> {
        self.by_address.get(&(local.ip(), local.port())).map(|&(_, socket)| socket)
    }

    /// The packets that the kernel dropped at these sockets, closed ones included.
    pub(crate) fn kernel_drops(&mut self) -> u64 {
        let active = self.slots.iter_mut().filter(|(_, entry)| entry.active);
        self.kernel_drops += active.map(|(_, entry)| entry.new_drops()).sum::<u64>();
        self.kernel_drops
    }

    fn token_of(&self, local: SocketAddr) -> Option<PortToken> {
        self.by_address.get(&(local.ip(), local.port())).map(|&(token, _)| token)
    }

    fn partner_of(&mut self, token: PortToken) -> Option<PortToken> {
        self.entry(token)?.partner.filter(|&partner| self.entry(partner).is_some())
    }

    #[inline]
    fn entry(&mut self, token: PortToken) -> Option<&mut PortSocket> {
        self.slots.get_mut(slot(token)).filter(|entry| entry.token == token)
    }
}

impl PortSocket {
    fn new_drops(&mut self) -> u64 {
        self.active = false;
        let Some(drops) = socket::drops(&self.socket) else { return 0 };
        drops.wrapping_sub(std::mem::replace(&mut self.drops_seen, drops)).into()
    }
}

fn slot(token: PortToken) -> usize {
    token as u32 as usize
}
