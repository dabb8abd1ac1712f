//! What the engine is told about bearers and groups. The caller has validated all of it.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use mbms_wire::gtp::Teid;
use mbms_wire::srtcp::Cipher;
use mbms_wire::subchannel::Dialect;
use mbms_wire::{Flow, Marking, Ssrc, Tmgi};

/// The most talkers that a group has at once.
pub(crate) const MAX_TALKERS: usize = 4;

/// The pool and ID of a bearer or group. Cloning does not allocate.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Name(Arc<(Box<str>, Box<str>)>);

impl Name {
    /// Names a resource.
    pub fn new(pool: &str, id: &str) -> Self {
        Self(Arc::new((pool.into(), id.into())))
    }

    /// The pool.
    pub fn pool(&self) -> &str {
        &self.0.0
    }

    /// The ID within the pool.
    pub fn id(&self) -> &str {
        &self.0.1
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.pool(), self.id())
    }
}

/// A broadcast bearer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BearerSpec {
    /// Its name.
    pub name: Name,
    /// Its name on the air. Without one it is not up, and nothing is sent on it.
    pub tmgi: Option<Tmgi>,
    /// The address to which all its packets go.
    pub multicast: IpAddr,
    /// The port of the general purpose subchannel, which carries Maps.
    pub general_port: u16,
    /// How many bursts it carries at once.
    pub max_bursts: u8,
    /// The cap on its inner IP packets, in bit/s.
    pub bitrate: u32,
    /// The part of `bitrate` that is kept for signalling.
    pub signalling_bitrate: u32,
    /// The edition of Map and Unmap that it carries.
    pub dialect: Dialect,
    /// How its packets leave.
    pub egress: Egress,
    /// Whether it is on the air. While it is not, it has no slots and covers no listener.
    pub up: bool,
    /// The key of its Maps and Unmaps: the MSCCK.
    pub key: Option<Name>,
}

/// An SRTCP key.
#[derive(Clone, Debug)]
pub struct KeySpec {
    /// Its name.
    pub name: Name,
    /// `None` if its secret cannot be had. What needs it is then dropped.
    pub cipher: Option<Cipher>,
    /// The sender of the gateway's Floor Acks under it, in a group without `server_ssrc`.
    pub ssrc: Ssrc,
}

/// How a bearer's packets leave the gateway.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Egress {
    /// What is put around them.
    pub encapsulation: Encapsulation,
    /// The outermost addresses and IP settings.
    pub flow: Flow,
    /// The longest outermost IP packet.
    pub mtu: u16,
}

/// What is put around a bearer's packets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Encapsulation {
    /// Each whole IP packet goes in a UDP datagram: bare for MB2-U (TS 29.468 7.2), behind SYNC for
    /// SGi-mb, and behind GTP-U too for M1.
    Tunnel {
        /// The source address of the inner packets.
        inner_source: IpAddr,
        /// For GTP-U.
        teid: Option<Teid>,
        /// For SYNC.
        sync: Option<SyncSpec>,
    },
    /// Nothing: the packets go to the multicast address, each on its subchannel's port.
    None,
}

/// How a bearer's packets are stamped for the base stations.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SyncSpec {
    /// The length of a synchronisation sequence: a multiple of 10 ms.
    pub sequence: Duration,
    /// The synchronisation period: a multiple of that, and at most 600 s.
    pub period: Duration,
    /// How far ahead packets are stamped, at the least.
    pub delay: Duration,
    /// When a period began, in nanoseconds of the clock.
    pub epoch: i64,
    /// Whether the clock is TAI, rather than UTC.
    pub uses_tai: bool,
    /// What closes a sequence.
    pub closing: Closing,
    /// How many times it is sent.
    pub closing_copies: u8,
}

/// The PDU that closes a sequence. An empty sequence always gets type 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Closing {
    /// Type 0.
    Totals,
    /// Type 3, whose Packet Number is the count of packets.
    Lengths,
    /// Type 3, whose Packet Number is that of the last packet: one less.
    LengthsNumberedAsLast,
}

/// A talk group.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct GroupSpec {
    /// Its name.
    pub name: Name,
    /// Its MCPTT group ID, of at most 255 bytes.
    pub uri: String,
    /// Where it receives.
    pub address: SocketAddr,
    /// Whether that is its only port; otherwise it has the next one too.
    pub mux: bool,
    /// Who may send to it.
    pub servers: Vec<Peer>,
    /// Its rank within a class; higher wins.
    pub priority: u32,
    /// Whose numbers its floor states carry.
    pub numbering: Numbering,
    /// Its timers.
    pub timers: Timers,
    /// TTL and DSCP of what it sends by unicast.
    pub marking: Marking,
    /// How its calls reach its listeners.
    pub delivery: Delivery,
    /// In a mixed group: the least audience for which a bearer is used.
    pub min_audience: u32,
    /// Where its listeners' packets go; `None` for wherever the server last sent from.
    pub uplink: Option<Uplink>,
    /// Whether a listener's port may change, when its packet proves whose it is.
    pub follow_nat: bool,
    /// Whether, and how, listeners on bearers are asked to show that they hear.
    pub probe: Option<Probe>,
    /// The most packets a second from its servers. Voice and RTCP each have this limit.
    pub max_packet_rate: u32,
    /// The keys under which its servers may send: SPKs. They are answered under the first.
    pub server_keys: Vec<Name>,
    /// The key of its floor messages on bearers: the MuSiK.
    pub bearer_key: Option<Name>,
    /// Its place on each bearer, those with voice first.
    pub subchannels: Vec<SubchannelSpec>,
}

impl GroupSpec {
    /// Whether its floor messages must never reach a handset in the clear.
    pub fn is_protected(&self) -> bool {
        self.bearer_key.is_some() || !self.server_keys.is_empty()
    }

    /// The addresses at which the group receives.
    pub fn addresses(&self) -> impl Iterator<Item = SocketAddr> + use<> {
        let second = self.address.port().checked_add(1).filter(|_| !self.mux);
        let second = second.map(|port| SocketAddr::new(self.address.ip(), port));
        [self.address].into_iter().chain(second)
    }
}

/// How a call reaches its listeners.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Delivery {
    /// On the bearers, and by unicast to whoever would not hear it there.
    #[default]
    Mixed,
    /// By unicast alone.
    Unicast,
    /// On the bearers alone.
    Broadcast,
}

/// Where a server takes its listeners' packets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Uplink {
    /// For voice.
    pub media: SocketAddr,
    /// For floor messages and reports.
    pub floor: SocketAddr,
}

/// Reception probing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Probe {
    /// The least time between two probes.
    pub interval: Duration,
    /// How many unanswered probes in a row move a listener to unicast.
    pub misses: u8,
}

/// One user in one group.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ListenerSpec {
    /// The group.
    pub group: Name,
    /// Its MCPTT ID.
    pub user: Arc<str>,
    /// Where it sends and receives voice.
    pub media: SocketAddr,
    /// Where it sends and receives floor messages and reports.
    pub floor: SocketAddr,
    /// Its SSRC, if signalling has told it.
    pub ssrc: Option<Ssrc>,
    /// The bearers in whose coverage it is.
    pub bearers: Vec<Name>,
    /// Whether it hears them too badly to rely on.
    pub poor_reception: bool,
    /// Whether it is known to be radio-connected, and so able to answer a probe.
    pub connected: bool,
    /// Changes with each new report of its reception, which clears its missed probes.
    pub report: u64,
    /// The keys under which it may send: CSKs. It is sent to under the first.
    pub keys: Vec<Name>,
}

/// A group's place on one bearer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SubchannelSpec {
    /// The bearer.
    pub bearer: Name,
    /// The bearer that carries this subchannel's Maps.
    pub mapped_on: Name,
    /// The port for voice. RTCP is on the next, and floor messages on the one after.
    pub media_port: u16,
    /// Whether it carries voice, or floor messages alone.
    pub voice: bool,
}

/// An address, and the one port allowed on it if there is one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Peer {
    /// The address.
    pub address: IpAddr,
    /// The port, or `None` for any.
    pub port: Option<u16>,
}

impl Peer {
    /// Whether a datagram from `sender` is from this peer.
    #[inline]
    pub fn matches(&self, sender: SocketAddr) -> bool {
        let same_address = match (&self.address, &sender) {
            (IpAddr::V4(ours), SocketAddr::V4(theirs)) => ours == theirs.ip(),
            (IpAddr::V6(ours), SocketAddr::V6(theirs)) => ours == theirs.ip(),
            _ => false,
        };
        same_address && self.port.is_none_or(|port| port == sender.port())
    }
}

/// Whose Message Sequence Numbers go out.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Numbering {
    /// The server's, or the last plus one where it gives none.
    #[default]
    Server,
    /// The group's own counter.
    Gateway,
}

/// How urgent a call is. A higher class outranks any priority.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Class {
    /// An ordinary call.
    #[default]
    Normal,
    /// An imminent peril call.
    ImminentPeril,
    /// An emergency call.
    Emergency,
}

/// A group's timers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Timers {
    /// Between repeats of Floor Taken.
    pub replay_taken: Duration,
    /// Between repeats of Floor Idle.
    pub replay_idle: Duration,
    /// Between Maps: T16.
    pub map: Duration,
    /// Between Unmaps: T17.
    pub unmap: Duration,
    /// How often the first Unmap is repeated: C17.
    pub unmap_repeats: u8,
    /// The silence that ends a conversation: T15.
    pub conversation: Duration,
    /// The time without voice that ends a burst.
    pub burst: Duration,
    /// How long unicast goes on after a move to a bearer.
    pub overlap: Duration,
}

impl Default for Timers {
    fn default() -> Self {
        Self {
            replay_taken: Duration::from_millis(500),
            replay_idle: Duration::from_secs(1),
            map: Duration::from_millis(500),
            unmap: Duration::from_millis(200),
            unmap_repeats: 3,
            conversation: Duration::from_secs(30),
            burst: Duration::from_secs(4),
            overlap: Duration::from_secs(1),
        }
    }
}
