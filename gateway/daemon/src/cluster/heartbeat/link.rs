//! Carries messages between nodes by UDP over `cluster.interface`, sealed with AES-256-GCM.
//!
//! `version (1) | sender's ID (8) | count (8) | ciphertext | tag (16)`
//!
//! Each run of a node makes a key for what it sends, and publishes that in etcd. The count is the
//! nonce, and the receiver's name is authenticated too.

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};

use aes_gcm::aead::{Aead, OsRng, Payload};
use aes_gcm::{Aes256Gcm, KeyInit};
use nix::ifaddrs::getifaddrs;
use nix::sys::socket::{setsockopt, sockopt};
use prost::Message;
use tracing::warn;

use super::message::PoolMessage;
use crate::settings::KeyWrap;

const VERSION: u8 = 1;
const HEADER: usize = 17;
/// Of messages in one datagram, unless one alone is longer.
const PACKED_BYTES: usize = 1_150;
/// Network control, so that queues that are full of other traffic do not drop heartbeats.
const TRAFFIC_CLASS: i32 = 0xc0;
/// Makes [`KeyWrap`] take the key for a secret.
const KEY_NAME: &str = "secrets/heartbeat";

/// What a node publishes in etcd.
#[derive(Clone, PartialEq, Message)]
pub(in crate::cluster) struct HeartbeatEndpoint {
    #[prost(string, tag = "1")]
    pub(in crate::cluster) address: String,
    #[prost(fixed64, tag = "2")]
    id: u64,
    /// Wrapped, if there is a `state.key_file`.
    #[prost(bytes, tag = "3")]
    key: Vec<u8>,
}

struct HeartbeatPeer {
    id: u64,
    address: SocketAddr,
    cipher: Aes256Gcm,
    /// The highest count that has come from it.
    count: u64,
}

pub(in crate::cluster) struct HeartbeatLink {
    pub(super) socket: UdpSocket,
    pub(in crate::cluster) endpoint: HeartbeatEndpoint,
    node: String,
    cipher: Aes256Gcm,
    count: u64,
    key_wrap: KeyWrap,
    /// A node stays here when it leaves etcd, which may only have lost its lease.
    peers: BTreeMap<String, HeartbeatPeer>,
    /// By node: the messages that wait for [`flush`](Self::flush).
    unsent: BTreeMap<String, Vec<u8>>,
}

impl HeartbeatLink {
    /// Listens on an interface, at `port` if that is free.
    pub(in crate::cluster) fn open(
        node: &str,
        interface: &str,
        port: u16,
        key_wrap: KeyWrap,
    ) -> io::Result<Self> {
        let address = permanent_address(interface)
            .ok_or_else(|| io::Error::other("it has no address of its own"))?;
        let any: IpAddr = if address.is_ipv4() {
            Ipv4Addr::UNSPECIFIED.into()
        } else {
            Ipv6Addr::UNSPECIFIED.into()
        };
        let socket = UdpSocket::bind((any, port)).or_else(|error| {
            warn!("heartbeats come at any free UDP port, since {port} cannot be used: {error}");
            UdpSocket::bind((any, 0))
        })?;
        setsockopt(&socket, sockopt::BindToDevice, &interface.into())?;
        match address {
            IpAddr::V4(_) => setsockopt(&socket, sockopt::Ipv4Tos, &TRAFFIC_CLASS)?,
            IpAddr::V6(_) => setsockopt(&socket, sockopt::Ipv6TClass, &TRAFFIC_CLASS)?,
        }
        setsockopt(&socket, sockopt::RcvBuf, &(4 << 20))?;
        socket.set_nonblocking(true)?;
        let key = Aes256Gcm::generate_key(OsRng);
        let endpoint = HeartbeatEndpoint {
            address: SocketAddr::new(address, socket.local_addr()?.port()).to_string(),
            id: fastrand::u64(..),
            key: key_wrap.wrap(KEY_NAME, &key).unwrap_or_else(|| key.to_vec()),
        };
        let (cipher, (peers, unsent)) = (Aes256Gcm::new(&key), Default::default());
        Ok(Self { socket, endpoint, node: node.into(), cipher, count: 0, key_wrap, peers, unsent })
    }

    /// Says whether that node's messages can be read.
    pub(super) fn learn(&mut self, node: &str, endpoint: &HeartbeatEndpoint) -> bool {
        if node == self.node || self.peers.get(node).is_some_and(|peer| peer.id == endpoint.id) {
            return true;
        }
        let key = match self.key_wrap.has_key() {
            true => self.key_wrap.unwrap(KEY_NAME, &endpoint.key),
            false => Some(endpoint.key.clone().into()),
        };
        let cipher = key.and_then(|key| Aes256Gcm::new_from_slice(&key).ok());
        let Some((cipher, address)) = cipher.zip(endpoint.address.parse().ok()) else {
            return false;
        };
        self.peers
            .insert(node.into(), HeartbeatPeer { id: endpoint.id, address, cipher, count: 0 });
        true
    }

    /// Queues a message for one node, or for all.
    pub(super) fn send(&mut self, to: Option<String>, message: &PoolMessage) {
        let bytes = message.encode_length_delimited_to_vec();
        for node in to.map_or_else(|| self.peers.keys().cloned().collect(), |node| vec![node]) {
            let mut packed = self.unsent.remove(&node).unwrap_or_default();
            if !packed.is_empty() && packed.len() + bytes.len() > PACKED_BYTES {
                self.seal_and_send(&node, &std::mem::take(&mut packed));
            }
            packed.extend(&bytes);
            self.unsent.insert(node, packed);
        }
    }

    pub(super) fn flush(&mut self) {
        std::mem::take(&mut self.unsent)
            .iter()
            .for_each(|(node, packed)| self.seal_and_send(node, packed));
    }

    /// The sender and the messages of a datagram, unless it is forged, replayed or overtaken.
    pub(super) fn open_datagram(&mut self, datagram: &[u8]) -> Option<(String, Vec<PoolMessage>)> {
        let (header, sealed) =
            datagram.split_first_chunk::<HEADER>().filter(|(it, _)| it[0] == VERSION)?;
        let [id, count] =
            [1, 9].map(|at| header[at..].first_chunk().copied().map_or(0, u64::from_be_bytes));
        let (node, peer) =
            self.peers.iter_mut().find(|(_, peer)| peer.id == id && count > peer.count)?;
        let payload = Payload { msg: sealed, aad: self.node.as_bytes() };
        let plain = peer.cipher.decrypt(&nonce(count).into(), payload).ok()?;
        peer.count = count;
        let mut rest = &plain[..];
        let messages = std::iter::from_fn(|| PoolMessage::decode_length_delimited(&mut rest).ok());
        Some((node.clone(), messages.collect()))
    }

    fn seal_and_send(&mut self, node: &str, packed: &[u8]) {
        let Some(peer) = self.peers.get(node) else { return };
        self.count += 1;
        let payload = Payload { msg: packed, aad: node.as_bytes() };
        let Ok(sealed) = self.cipher.encrypt(&nonce(self.count).into(), payload) else { return };
        let datagram =
            [&[VERSION][..], &self.endpoint.id.to_be_bytes(), &self.count.to_be_bytes(), &sealed];
        // A send that fails is a silence, which is what the other end is there to notice.
        let _ = self.socket.send_to(&datagram.concat(), peer.address);
    }
}

fn nonce(count: u64) -> [u8; 12] {
    let mut nonce = [0; 12];
    nonce[4..].copy_from_slice(&count.to_be_bytes());
    nonce
}

/// By preference an IPv4 one, and last a link-local one. A pool's address has a prefix of full length.
fn permanent_address(interface: &str) -> Option<IpAddr> {
    let own = getifaddrs().ok()?.filter(|it| it.interface_name == interface).filter_map(|it| {
        let (address, mask) = (it.address?, it.netmask?);
        match address.as_sockaddr_in() {
            Some(v4) => {
                (!mask.as_sockaddr_in()?.ip().is_broadcast()).then_some(IpAddr::V4(v4.ip()))
            }
            None => (mask.as_sockaddr_in6()?.ip().to_bits() != u128::MAX)
                .then_some(address.as_sockaddr_in6()?.ip().into()),
        }
    });
    own.min_by_key(|address| match address {
        IpAddr::V4(_) => 0,
        IpAddr::V6(v6) => 1 + u8::from(v6.is_unicast_link_local()),
    })
}
