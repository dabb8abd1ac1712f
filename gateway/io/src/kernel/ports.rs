//! The sockets on which one worker receives.

use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::os::fd::{AsRawFd, RawFd};

use rustc_hash::FxHashMap;
use slab::Slab;

use super::socket;

/// Names a port to the kernel. The low half is its slot. The high half is a serial number, so that
/// a late event for a closed port is not taken for the slot's next user.
pub(crate) type Token = u64;

/// Sockets by token and by address.
#[derive(Default)]
pub(crate) struct Ports {
    slots: Slab<Entry>,
    by_address: FxHashMap<(IpAddr, u16), (Token, RawFd)>,
    serial: u32,
    kernel_drops: u64,
}

struct Entry {
    token: Token,
    local: SocketAddr,
    socket: UdpSocket,
    /// Whether it has received since its drops were read. An idle socket has no new ones.
    active: bool,
    drops_seen: u32,
}

impl Ports {
    /// The token that the next [`insert`](Self::insert) gives.
    pub(crate) fn next_token(&self) -> Token {
        u64::from(self.serial) << 32 | self.slots.vacant_key() as u64
    }

    pub(crate) fn insert(&mut self, local: SocketAddr, socket: UdpSocket) -> Token {
        let token = self.next_token();
        self.serial = self.serial.wrapping_add(1);
        self.by_address.insert((local.ip(), local.port()), (token, socket.as_raw_fd()));
        let local = SocketAddr::new(local.ip(), local.port());
        self.slots.insert(Entry { token, local, socket, active: false, drops_seen: 0 });
        token
    }

    pub(crate) fn remove(&mut self, local: SocketAddr) -> Option<(Token, UdpSocket)> {
        let (token, _) = self.by_address.remove(&(local.ip(), local.port()))?;
        let mut entry = self.slots.try_remove(slot(token))?;
        self.kernel_drops += entry.new_drops();
        Some((token, entry.socket))
    }

    pub(crate) fn len(&self) -> usize {
        self.slots.len()
    }

    /// The address and socket of a port that is about to be read, if it is still open.
    #[inline]
    pub(crate) fn for_reading(&mut self, token: Token) -> Option<(SocketAddr, RawFd)> {
        let entry = self.slots.get_mut(slot(token)).filter(|entry| entry.token == token)?;
        entry.active = true;
        Some((entry.local, entry.socket.as_raw_fd()))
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
}

impl Entry {
    fn new_drops(&mut self) -> u64 {
        self.active = false;
        let Some(drops) = socket::drops(&self.socket) else { return 0 };
        drops.wrapping_sub(std::mem::replace(&mut self.drops_seen, drops)).into()
    }
}

fn slot(token: Token) -> usize {
    token as u32 as usize
}
