//! The simulated installation: what the engine is told, and what it puts out.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use mbms_engine::{
    BearerOptions, BearerSpec, Delivery, Egress, Encapsulation, Engine, Event, EventKind,
    GroupOptions, GroupSpec, ListenerOptions, ListenerSpec, Name, Notice, Numbering, Path, Peer,
    Sink, SubchannelSpec, Time, Timers, Uplink,
};
use mbms_perf::server::Talker;
use mbms_wire::subchannel::Dialect;
use mbms_wire::{Datagram, Flow, Marking, Outgoing, Ssrc};

pub(crate) const GROUPS: usize = 20;
pub(crate) const BEARERS: usize = 3;

const GATEWAY: [u8; 4] = [192, 0, 2, 1];
// A peer's port is its index plus `FIRST_PORT`.
const SERVERS: [u8; 4] = [192, 0, 2, 10];
const BM_SC: [u8; 4] = [192, 0, 2, 20];
const HANDSETS: [u8; 4] = [192, 0, 2, 30];
const FIRST_PORT: u16 = 5000;
/// What one slot needs for AMR-WB with room to spare, and what signalling gets.
const SHARE: u32 = 52_000;

/// A handset and its group.
type Member = (usize, usize);

/// Who sends to the gateway or receives from it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Party {
    Server(usize),
    Bearer(usize),
    Handset(usize),
}

impl Party {
    fn address(self) -> SocketAddr {
        let (host, index) = match self {
            Self::Server(group) => (SERVERS, group),
            Self::Bearer(bearer) => (BM_SC, bearer),
            Self::Handset(handset) => (HANDSETS, handset),
        };
        (host, FIRST_PORT + index as u16).into()
    }

    fn at(address: SocketAddr) -> Self {
        let index = usize::from(address.port() - FIRST_PORT);
        let parties = [Self::Handset(index), Self::Bearer(index), Self::Server(index)];
        parties.into_iter().find(|party| party.address() == address).expect("a known peer")
    }
}

pub(crate) struct Gateway {
    engine: Engine,
    pub(crate) muxed_bearer: Option<usize>,
    pub(crate) output: Output,
}

#[derive(Default)]
pub(crate) struct Output {
    pub(crate) packets: Vec<(Party, Vec<u8>)>,
    pub(crate) decisions: Decisions,
    /// One bit for each group that has gained or lost a slot.
    pub(crate) stirred: u32,
}

/// The engine's own account, which only shows how hard a run was.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Decisions {
    pub(crate) refused: u64,
    pub(crate) pre_empted: u64,
    pub(crate) promoted: u64,
    pub(crate) moved: u64,
    pub(crate) moved_for_silence: u64,
}

impl Gateway {
    pub(crate) fn new() -> Self {
        Self { engine: Engine::new(Ssrc(0x6a7e)), muxed_bearer: None, output: Output::default() }
    }

    pub(crate) fn put_bearer(&mut self, now: Duration, index: usize, slots: u8, up: bool) {
        let (from, to) = ((GATEWAY, 0).into(), Party::Bearer(index).address());
        let flow = Flow { from, to, marking: Marking::default(), interface: None };
        let encapsulation =
            Encapsulation::Tunnel { inner_source: GATEWAY.into(), teid: None, sync: None };
        let spec = BearerSpec {
            name: bearer_name(index),
            tmgi: Some(format!("{index:06x}00f110").parse().expect("a TMGI")),
            multicast: multicast(index),
            general_port: 41_000,
            max_bursts: slots,
            bitrate: SHARE * (u32::from(slots) + 1),
            signalling_bitrate: SHARE,
            dialect: Dialect::Mcmc,
            egress: Egress { encapsulation, flow, mtu: 1500 },
            up,
            key: None,
        };
        let mut options = BearerOptions::default();
        options.mux = self.muxed_bearer == Some(index);
        self.engine
            .put_bearer(Time::ZERO + now, Arc::new(spec), options, &mut self.output)
            .unwrap();
    }

    pub(crate) fn put_group(&mut self, spec: GroupSpec) {
        self.put_group_with(spec, GroupOptions::default());
    }

    pub(crate) fn put_group_with(&mut self, spec: GroupSpec, options: GroupOptions) {
        self.engine.put_group(Time::ZERO, Arc::new(spec), options, &mut self.output).unwrap();
    }

    /// Tells the engine which bearers a handset hears.
    pub(crate) fn report(
        &mut self,
        now: Duration,
        (handset, group): Member,
        heard: &[usize],
        options: ListenerOptions,
    ) {
        let address = Party::Handset(handset).address();
        let spec = ListenerSpec {
            group: group_name(group),
            user: talker(handset).user().into(),
            media: address,
            floor: address,
            ssrc: None,
            bearers: heard.iter().copied().map(bearer_name).collect(),
            poor_reception: false,
            connected: true,
            report: now.as_nanos() as u64,
            keys: Vec::new(),
        };
        self.engine
            .put_listener(Time::ZERO + now, Arc::new(spec), options, &mut self.output)
            .unwrap();
    }

    /// Tells the engine that a handset has joined its group's subchannel on a bearer.
    pub(crate) fn report_session(
        &mut self,
        now: Duration,
        (handset, group): Member,
        bearer: usize,
    ) {
        let listener = (&group_name(group), &*talker(handset).user());
        let (now, bearers) = (Time::ZERO + now, [bearer_name(bearer)]);
        self.engine.report_session(now, listener, &bearers, true, &mut self.output).unwrap();
    }

    pub(crate) fn receive(&mut self, now: Duration, from: Party, group: usize, payload: &[u8]) {
        let datagram = Datagram { from: from.address(), to: group_address(group), payload };
        self.engine.receive_batch(Time::ZERO + now, &[datagram], &mut self.output);
    }

    pub(crate) fn next_deadline(&self) -> Option<Duration> {
        self.engine.next_deadline().map(|due| due.since(Time::ZERO))
    }

    pub(crate) fn advance(&mut self, now: Duration) {
        self.engine.advance(Time::ZERO + now, &mut self.output);
    }
}

impl Sink for Output {
    fn send(&mut self, Outgoing { flow, header, payload }: Outgoing<'_>) {
        self.packets.push((Party::at(flow.to), [header, payload].concat()));
    }

    fn event(&mut self, event: Event) {
        if !matches!(event.kind, EventKind::Changed | EventKind::Ended(_)) {
            self.stirred |=
                1 << (0..GROUPS).find(|&it| group_name(it) == event.group).expect("a known group");
        }
        match event.kind {
            EventKind::Refused => self.decisions.refused += 1,
            EventKind::Preempted { by: Some(_) } => self.decisions.pre_empted += 1,
            EventKind::Promoted => self.decisions.promoted += 1,
            _ => {}
        }
    }

    fn notice(&mut self, notice: Notice) {
        if let Notice::ListenerMoved { path, .. } = notice {
            self.decisions.moved += 1;
            self.decisions.moved_for_silence += u64::from(path == Path::Unanswered);
        }
    }
}

/// A group with every setting at its default.
pub(crate) fn group(index: usize, bearers: impl IntoIterator<Item = usize>) -> GroupSpec {
    let server = Party::Server(index).address();
    let subchannel = |bearer| SubchannelSpec {
        bearer: bearer_name(bearer),
        mapped_on: bearer_name(bearer),
        // Another port on each bearer, so that a handset has to read every Map.
        media_port: 41_002 + 4 * ((index + bearer) % GROUPS) as u16,
        voice: true,
    };
    GroupSpec {
        name: group_name(index),
        uri: group_uri(index),
        address: group_address(index),
        mux: true,
        servers: vec![Peer { address: server.ip(), port: Some(server.port()) }],
        priority: 0,
        numbering: Numbering::Server,
        timers: Timers::default(),
        marking: Marking::default(),
        delivery: Delivery::Mixed,
        min_audience: 0,
        uplink: Some(Uplink { media: server, floor: server }),
        follow_nat: false,
        probe: None,
        max_packet_rate: 2_000,
        server_keys: Vec::new(),
        bearer_key: None,
        subchannels: bearers.into_iter().map(subchannel).collect(),
    }
}

pub(crate) fn group_uri(group: usize) -> String {
    format!("sip:group-{group}@example.org")
}

pub(crate) fn multicast(bearer: usize) -> IpAddr {
    [239, 1, 0, bearer as u8].into()
}

/// The user of a handset.
pub(crate) fn talker(handset: usize) -> Talker {
    Talker::new(handset as u16)
}

/// The handset whose user has this SSRC.
pub(crate) fn handset_of(ssrc: Ssrc) -> usize {
    ssrc.0.wrapping_sub(talker(0).ssrc().0) as usize
}

fn group_address(group: usize) -> SocketAddr {
    (GATEWAY, 20_000 + 2 * group as u16).into()
}

pub(crate) fn bearer_name(bearer: usize) -> Name {
    Name::new("default", &format!("bearer-{bearer}"))
}

fn group_name(group: usize) -> Name {
    Name::new("default", &format!("group-{group}"))
}
