//! A group's controlling servers: who they are, how much they may send, and under which keys.

use std::net::SocketAddr;
use std::time::Duration;

use mbms_wire::DropReason;
use mbms_wire::srtcp::Buffer;
use smallvec::SmallVec;

use crate::keyring::{Keyring, PeerKeys, SealMode};
use crate::rate_limit::{PacketRate, RateLimiter};
use crate::saved_call::SavedReplayWindow;
use crate::spec::{GroupSpec, Peer};
use crate::status::Arrival;
use crate::time::Time;

/// For how many pairs of key and SSRC a group detects replayed packets.
const SERVER_STREAMS: usize = 16;
/// For this long, a server's packet shows that the group's address is still this gateway's.
const FRESH: Duration = Duration::from_millis(500);

#[derive(Debug, Default)]
pub(super) struct ControllingServers {
    peers: SmallVec<[Peer; 1]>,
    /// The last packet: when it came, from which port, and from which of `peers`.
    heard: Time,
    last_port: u16,
    last_peer: Option<u8>,
    rate: PacketRate,
    voice_limit: RateLimiter,
    rtcp_limit: RateLimiter,
    /// Set if they use SRTCP.
    keys: Option<Box<PeerKeys<SERVER_STREAMS>>>,
}

impl ControllingServers {
    pub(super) fn update(&mut self, spec: &GroupSpec, keyring: &Keyring) {
        let last = self.last_address().map(|last| last.ip());
        let position = spec.servers.iter().position(|peer| Some(peer.address) == last);
        self.last_peer = position.map(|position| position as u8);
        self.peers = spec.servers.as_slice().into();
        self.rate = PacketRate::per_second(spec.max_packet_rate);
        PeerKeys::update(&mut self.keys, &spec.server_keys, keyring);
    }

    /// Whether a packet is a server's. If so it is noted.
    #[inline]
    pub(super) fn recognise(&mut self, from: SocketAddr, now: Time) -> bool {
        let position = self.peers.iter().position(|server| server.matches(from));
        let Some(peer) = position else { return false };
        (self.heard, self.last_port, self.last_peer) = (now, from.port(), Some(peer as u8));
        true
    }

    #[inline]
    pub(super) fn limit_voice(&mut self, now: Time) -> Result<(), DropReason> {
        self.voice_limit.pass(self.rate, now)
    }

    pub(super) fn limit_rtcp(&mut self, now: Time) -> Result<(), DropReason> {
        self.rtcp_limit.pass(self.rate, now)
    }

    /// Verifies and decrypts a datagram, if they use SRTCP.
    pub(super) fn open(
        &mut self,
        datagram: &[u8],
        keyring: &Keyring,
    ) -> Option<Result<Buffer, DropReason>> {
        self.keys.as_mut().map(|keys| keys.open(datagram, keyring))
    }

    pub(super) fn save_windows(&self, keyring: &Keyring) -> Vec<SavedReplayWindow> {
        self.keys.as_ref().map(|keys| keys.save_windows(keyring)).unwrap_or_default()
    }

    pub(super) fn restore_windows(&mut self, saved: &[SavedReplayWindow], keyring: &Keyring) {
        self.keys.iter_mut().for_each(|keys| keys.restore_windows(saved, keyring));
    }

    pub(super) fn includes(&self, address: SocketAddr) -> bool {
        self.peers.iter().any(|server| server.matches(address))
    }

    /// The protection of what is sent to the servers.
    pub(super) fn seal(&self) -> SealMode {
        self.keys.as_ref().map_or(SealMode::Plain, |keys| keys.seal())
    }

    /// Whether one has just sent to this gateway, which shows that the group is still here.
    #[inline]
    pub(super) fn vouch(&self, now: Time) -> bool {
        self.last_peer.is_some() && now < self.heard + FRESH
    }

    pub(super) fn last_arrival(&self, now: Time) -> Option<Arrival> {
        Some(Arrival { age: now.since(self.heard), from: self.last_address()? })
    }

    fn last_address(&self) -> Option<SocketAddr> {
        Some((self.peers.get(usize::from(self.last_peer?))?.address, self.last_port).into())
    }
}
