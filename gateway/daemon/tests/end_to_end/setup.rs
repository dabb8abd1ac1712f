//! The one installation that all tests use, and the ways in which it is deployed.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};

use mbms_perf::server::Talker;
use mbms_perf::site::{Addresses, Layout};

use crate::host::two_cores;

pub(crate) const GENERAL_PORT: u16 = 41_000;
pub(crate) const MTU: usize = 1400;
pub(crate) const TTL: u8 = 9;
pub(crate) const DSCP: u8 = 34;

pub(crate) const NORTH: Bearer =
    Bearer { id: "north", number: 1, slots: 4, pool: 0, signalling: None };
pub(crate) const SOUTH: Bearer = Bearer { id: "south", number: 2, slots: 1, ..NORTH };
pub(crate) const WEST: Bearer = Bearer { id: "west", number: 3, pool: 1, ..NORTH };
pub(crate) const EAST: Bearer = Bearer { id: "east", number: 4, signalling: Some(&NORTH), ..NORTH };
pub(crate) const BEARERS: [Bearer; 4] = [NORTH, SOUTH, WEST, EAST];

/// Groups of equal rank, one more than their bearer has slots.
pub(crate) const PEERS: [Group; 5] = [peer(0), peer(1), peer(2), peer(3), peer(4)];
pub(crate) const FIRE: Group = PEERS[0];
pub(crate) const COMMAND: Group = Group { settings: "priority = 9", ..peer(5) };
pub(crate) const RENUMBERED: Group = Group { settings: "numbering = \"gateway\"", ..peer(6) };
pub(crate) const MUXED: Group = Group { settings: "mux = true", ..peer(7) };
pub(crate) const BRIEF: Group = Group { settings: "timers = { conversation = \"1s\" }", ..peer(8) };
pub(crate) const REGIONAL: Group = Group { bearers: &[NORTH, SOUTH], ..peer(9) };
pub(crate) const SOUTHERN: Group = Group { bearers: &[SOUTH], ..peer(10) };
pub(crate) const WESTERN: Group = Group { bearers: &[WEST], ..peer(11) };
pub(crate) const EASTERN: Group = Group { bearers: &[EAST], ..peer(12) };
pub(crate) const WARM_UP: Group =
    Group { settings: "timers = { conversation = \"20ms\" }", ..peer(13) };
/// It has the shortest overlap that is allowed.
pub(crate) const ATTENDED: Group = Group {
    settings: "timers = { overlap = \"10ms\" }",
    has_listeners: true,
    number: 14,
    ..SOUTHERN
};
pub(crate) const OVERLAPPING: Group =
    Group { settings: "timers = { overlap = \"300ms\" }", number: 15, ..ATTENDED };

const OTHERS: [Group; 11] = [
    COMMAND,
    RENUMBERED,
    MUXED,
    BRIEF,
    REGIONAL,
    SOUTHERN,
    WESTERN,
    EASTERN,
    WARM_UP,
    ATTENDED,
    OVERLAPPING,
];
const POOLS: [&str; 2] = ["default", "second"];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Bearer {
    id: &'static str,
    number: u8,
    slots: u8,
    pool: usize,
    /// The bearer that carries its Maps, if another does.
    pub(crate) signalling: Option<&'static Bearer>,
}

impl Bearer {
    pub(crate) fn tmgi(self) -> String {
        format!("{:06x}00f110", self.number)
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Group {
    pub(crate) number: u16,
    pub(crate) bearers: &'static [Bearer],
    settings: &'static str,
    has_listeners: bool,
}

impl Group {
    pub(crate) fn uri(self) -> String {
        format!("sip:group-{}@example.org", self.number)
    }

    /// The first of its two ports.
    pub(crate) fn address(self, addresses: Addresses) -> SocketAddr {
        let address = addresses.gateway[self.bearers[0].pool];
        SocketAddr::new(address, addresses.first_port + 2 * self.number)
    }
}

/// The two listeners of a group that has any. Each has one port for voice and floor control.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Listener {
    /// Hears no bearer.
    Remote,
    /// Hears the southern bearer.
    Covered,
}

impl Listener {
    pub(crate) const BOTH: [Self; 2] = [Self::Remote, Self::Covered];

    pub(crate) fn talker(self) -> Talker {
        Talker::new(100 + self as u16)
    }

    fn entry(self, media: SocketAddr) -> String {
        let bearers: &[&str] = if self == Self::Covered { &[SOUTH.id] } else { &[] };
        format!(
            r#"{{ user = "{}", media = "{media}", bearers = {bearers:?} }}"#,
            self.talker().user()
        )
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Setup {
    /// `None` is the engine alone, in memory.
    pub(crate) backend: Option<&'static str>,
    /// `None` is loopback.
    pub(crate) layout: Option<Layout>,
    pub(crate) workers: usize,
    pub(crate) inner_ipv6: bool,
    /// Whether the egress is `multicast` rather than `mb2u`.
    pub(crate) multicast: bool,
    pub(crate) dialect: &'static str,
    /// The bearers' `mux`, which the engine in memory is not told.
    pub(crate) mux: bool,
}

impl Setup {
    pub(crate) const MEMORY: Self = Self {
        backend: None,
        layout: None,
        workers: 1,
        inner_ipv6: false,
        multicast: false,
        dialect: "mcmc",
        mux: false,
    };
    pub(crate) const SOCKETS: Self = Self { backend: Some("sockets"), ..Self::MEMORY };
    pub(crate) const IO_URING: Self = Self { backend: Some("io_uring"), ..Self::MEMORY };
    pub(crate) const AF_XDP: Self =
        Self { backend: Some("af_xdp"), layout: Some(Layout::PLAIN), ..Self::MEMORY };

    /// IPv6, outer and inner.
    pub(crate) fn ipv6(self) -> Self {
        Self { layout: Some(Layout { ipv6: true, ..self.layout() }), inner_ipv6: true, ..self }
    }

    pub(crate) fn two_links(self) -> Self {
        Self { layout: Some(Layout { two_links: true, ..self.layout() }), ..self }
    }

    /// On a link of its own, so that it never leaves the test's namespaces.
    pub(crate) fn multicast(self) -> Self {
        Self { multicast: true, ..self.two_links() }
    }

    /// A worker for each pool, and more queues than workers.
    pub(crate) fn two_workers(self) -> Self {
        Self { layout: Some(Layout { queues: 4, ..self.layout() }), workers: 2, ..self }
    }

    pub(crate) fn layout(self) -> Layout {
        self.layout.unwrap_or(Layout::PLAIN)
    }

    pub(crate) fn address_of(self, bearer: Bearer) -> IpAddr {
        match self.inner_ipv6 {
            true => Ipv6Addr::new(0xff3e, 0, 0, 0, 0, 0, 0x8000, bearer.number.into()).into(),
            false => [239, 1, 0, bearer.number].into(),
        }
    }

    /// Bursts outlast any test and bit rates are ample, so that no stall changes an outcome.
    pub(crate) fn configuration(
        self,
        addresses: Addresses,
        interfaces: &[&str],
        bmsc: SocketAddr,
        listeners: [SocketAddr; 2],
    ) -> String {
        let Addresses { gateway: [first, second], server, first_port, .. } = addresses;
        let (backend, last_worker) = (self.backend.unwrap_or("auto"), self.workers - 1);
        let cores = if self.workers > 1 { format!("cores = {:?}", two_cores()) } else { "".into() };
        let mut text = format!(
            r#"[control]
listen = []

[data_plane]
backend = "{backend}"
address = "{first}"
interfaces = {:?}
{cores}

[timers]
replay_taken = "100ms"
replay_idle = "100ms"
map = "200ms"
unmap = "20ms"
burst = "60s"
conversation = "120s"

[[pool]]
id = "second"
address = "{second}"
ports = "{first_port}-32767"
worker = {last_worker}
"#,
            if backend == "af_xdp" { interfaces } else { &[] },
        );
        let way_out = match interfaces.last().filter(|_| self.multicast) {
            Some(interface) => format!(r#"kind = "multicast", interface = "{interface}""#),
            None => format!(r#"kind = "mb2u", to = "{bmsc}""#),
        };
        for bearer in BEARERS {
            let Bearer { id, slots, pool, signalling, .. } = bearer;
            let signalling = signalling.map(|other| format!("signalling_bearer = {:?}", other.id));
            let (pool, tmgi, multicast) = (POOLS[pool], bearer.tmgi(), self.address_of(bearer));
            text += &format!(
                r#"
[[bearer]]
id = "{id}"
pool = "{pool}"
tmgi = "{tmgi}"
multicast = "{multicast}"
max_bursts = {slots}
bitrate = "4000 kbit/s"
dialect = "{}"
mux = {}
egress = {{ {way_out}, ttl = {TTL}, dscp = {DSCP}, mtu = {MTU} }}
{}
"#,
                self.dialect,
                self.mux,
                signalling.unwrap_or_default(),
            );
        }
        for group in PEERS.into_iter().chain(OTHERS) {
            let Group { number, bearers, settings, has_listeners } = group;
            let (pool, uri, port) =
                (POOLS[bearers[0].pool], group.uri(), group.address(addresses).port());
            let bearers = Vec::from_iter(bearers.iter().map(|bearer| bearer.id));
            text += &format!(
                r#"
[[group]]
id = "group-{number}"
pool = "{pool}"
uri = "{uri}"
bearers = {bearers:?}
server = ["{server}"]
port = {port}
{settings}
"#
            );
            if has_listeners {
                let entries = Listener::BOTH.map(|it| it.entry(listeners[it as usize]));
                text += &format!("listeners = [{}]\n", entries.join(", "));
            }
        }
        text
    }
}

const fn peer(number: u16) -> Group {
    Group { number, bearers: &[NORTH], settings: "", has_listeners: false }
}
