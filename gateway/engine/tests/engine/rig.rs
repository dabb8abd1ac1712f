//! An engine on a fake clock, with all that it puts out decoded.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use mbms_engine::*;
use mbms_wire::floor::{self, Kind};
use mbms_wire::{Datagram, DropReason, Flow, Marking, Outgoing, Ssrc, ip, rtcp, rtp, subchannel};

use crate::srtcp::Protection;

pub(crate) const SERVER: &str = "127.0.0.9:5004";
pub(crate) const GATEWAY_SSRC: Ssrc = Ssrc(0x6a7e_0001);
/// Bearer n's tunnel ends at this port plus n.
const BM_SC_PORT: u16 = 9000;

pub(crate) fn bearer_name(bearer: usize) -> Name {
    Name::new("default", &format!("b{bearer}"))
}

pub(crate) fn group_name(group: usize) -> Name {
    Name::new("default", &format!("g{group}"))
}

/// Gives each slot 52 kbit/s, and signalling as much as four slots would.
pub(crate) fn bearer(index: usize, slots: u8) -> BearerSpec {
    let to = SocketAddr::from(([127, 0, 0, 1], BM_SC_PORT + index as u16));
    let from = "0.0.0.0:0".parse().unwrap();
    let flow = Flow { from, to, marking: Marking::default(), interface: None };
    let encapsulation =
        Encapsulation::Tunnel { inner_source: [127, 0, 0, 1].into(), teid: None, sync: None };
    BearerSpec {
        name: bearer_name(index),
        tmgi: format!("{index:06x}00f110").parse().ok(),
        multicast: [239, 1, 0, index as u8].into(),
        general_port: 41000,
        max_bursts: slots,
        bitrate: 52_000 * (u32::from(slots) + 1),
        signalling_bitrate: 52_000,
        dialect: subchannel::Dialect::Mcmc,
        egress: Egress { encapsulation, flow, mtu: 1500 },
        up: true,
        key: None,
    }
}

pub(crate) fn group(index: usize, bearers: &[usize]) -> GroupSpec {
    let subchannel = |&bearer| SubchannelSpec {
        bearer: bearer_name(bearer),
        mapped_on: bearer_name(bearer),
        media_port: 41002 + 4 * index as u16,
        voice: true,
    };
    GroupSpec {
        name: group_name(index),
        uri: format!("sip:g{index}@example.org"),
        address: group_address(index),
        mux: false,
        servers: vec![Peer { address: [127, 0, 0, 9].into(), port: None }],
        priority: 0,
        numbering: Numbering::Server,
        timers: Timers::default(),
        marking: Marking::default(),
        delivery: Delivery::Mixed,
        min_audience: 0,
        uplink: None,
        follow_nat: false,
        probe: None,
        max_packet_rate: 2_000,
        server_keys: Vec::new(),
        bearer_key: None,
        subchannels: bearers.iter().map(subchannel).collect(),
    }
}

pub(crate) fn group_address(group: usize) -> SocketAddr {
    ([127, 0, 0, 1], 20000 + 2 * group as u16).into()
}

/// A packet on a bearer.
#[derive(Clone, Debug)]
pub(crate) struct Aired {
    pub(crate) ms: u64,
    pub(crate) bearer: usize,
    pub(crate) group: usize,
    pub(crate) port: u16,
    pub(crate) ip_length: usize,
    pub(crate) what: What,
    pub(crate) payload: Vec<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum What {
    /// The talker and the sequence number.
    Voice(u32, u16),
    Report,
    Taken(u16),
    Idle(u16),
    Release,
    /// The bearer that it points at.
    Map(usize),
    Unmap,
    Paging,
}

#[derive(Default)]
pub(crate) struct Recorder {
    ms: u64,
    pub(crate) protection: Option<Protection>,
    pub(crate) air: Vec<Aired>,
    pub(crate) unicast: Vec<(Flow, Vec<u8>)>,
    pub(crate) events: Vec<Event>,
    pub(crate) notices: Vec<Notice>,
    pub(crate) lateness: Vec<Duration>,
    /// Each tap's number, and what it was shown.
    pub(crate) tapped: Vec<(usize, String)>,
}

impl Sink for Recorder {
    fn send(&mut self, packet: Outgoing<'_>) {
        let bytes = [packet.header, packet.payload].concat();
        if packet.header.is_empty()
            || !(BM_SC_PORT..BM_SC_PORT + 100).contains(&packet.flow.to.port())
        {
            let bytes = self.opened(packet.flow.to, bytes);
            return self.unicast.push((*packet.flow, bytes));
        }
        let inner = ip::parse(&bytes).unwrap();
        let payload = self.opened(inner.to, inner.payload.to_vec());
        let (group, what) = decode(inner.to.port(), &payload);
        self.air.push(Aired {
            ms: self.ms,
            bearer: (packet.flow.to.port() - BM_SC_PORT).into(),
            group,
            port: inner.to.port(),
            ip_length: bytes.len(),
            what,
            payload,
        });
    }

    fn event(&mut self, event: Event) {
        self.events.push(event);
    }

    fn notice(&mut self, notice: Notice) {
        self.notices.push(notice);
    }

    fn replayed(&mut self, lateness: Duration) {
        self.lateness.push(lateness);
    }

    fn tapped(&mut self, tap: usize, packet: Tapped<'_>) {
        let shown = match packet {
            Tapped::In(datagram) => format!("in {}", datagram.to.port()),
            Tapped::Outcome(outcome) => format!("{outcome:?}"),
            Tapped::Out(packet) => format!("out {}", packet.flow.to.port()),
        };
        self.tapped.push((tap, shown));
    }
}

fn decode(port: u16, payload: &[u8]) -> (usize, What) {
    if let Ok((subchannel::Message::Map { subchannel, tmgi, .. }, _)) =
        subchannel::Message::parse(payload)
    {
        assert_eq!(port, 41000);
        let group = usize::from(subchannel.media_port - 41002) / 4;
        return (group, What::Map(tmgi.as_bytes()[2].into()));
    }
    let what = match (port - 41002) % 4 {
        0 if !rtcp::is_rtcp(payload) => {
            let (header, _) = rtp::Header::parse(payload).unwrap();
            What::Voice(header.ssrc.0, header.sequence)
        }
        0 | 1 if payload[1] == 200 => What::Report,
        0 | 2 if subchannel::Message::parse(payload).is_ok() => What::Unmap,
        0 | 2 if subchannel::ApplicationPaging::parse(payload).is_some() => What::Paging,
        0 | 2 => {
            let message = floor::Message::parse(payload).unwrap();
            match message.kind() {
                Kind::TAKEN => What::Taken(message.number().unwrap()),
                Kind::IDLE => What::Idle(message.number().unwrap()),
                Kind::RELEASE_MULTI_TALKER => What::Release,
                other => panic!("{other:?} is not for a bearer"),
            }
        }
        _ => panic!("port {port} does not carry {payload:?}"),
    };
    (usize::from(port - 41002) / 4, what)
}

pub(crate) struct Rig {
    pub(crate) engine: Engine,
    pub(crate) out: Recorder,
}

impl Rig {
    /// One bearer, and these many groups on it.
    pub(crate) fn new(slots: u8, groups: usize) -> Self {
        Self::of([bearer(0, slots)], (0..groups).map(|index| group(index, &[0])))
    }

    pub(crate) fn of(
        bearers: impl IntoIterator<Item = BearerSpec>,
        groups: impl IntoIterator<Item = GroupSpec>,
    ) -> Self {
        let mut rig = Self { engine: Engine::new(GATEWAY_SSRC), out: Recorder::default() };
        rig.out.protection = Protection::if_switched_on();
        bearers.into_iter().for_each(|spec| rig.put_bearer(spec));
        groups.into_iter().for_each(|spec| rig.put_group(spec));
        rig
    }

    pub(crate) fn ms(&self) -> u64 {
        self.out.ms
    }

    pub(crate) fn command(&mut self, command: Command) -> Result<Reply, CommandError> {
        let command = self.with_keys(command);
        self.engine.command(self.now(), command, &mut self.out)
    }

    pub(crate) fn put_bearer(&mut self, spec: BearerSpec) {
        self.command(Command::PutBearer(Arc::new(spec))).unwrap();
    }

    pub(crate) fn put_group(&mut self, spec: GroupSpec) {
        self.command(Command::PutGroup(Arc::new(spec))).unwrap();
    }

    pub(crate) fn put_bearer_with(
        &mut self,
        spec: BearerSpec,
        set: impl FnOnce(&mut BearerOptions),
    ) {
        let mut options = BearerOptions::default();
        set(&mut options);
        let Command::PutBearer(spec) = self.with_keys(Command::PutBearer(spec.into())) else {
            return;
        };
        self.engine.put_bearer(self.now(), spec, options, &mut self.out).unwrap();
    }

    pub(crate) fn put_group_with(&mut self, spec: GroupSpec, set: impl FnOnce(&mut GroupOptions)) {
        let mut options = GroupOptions::default();
        set(&mut options);
        let Command::PutGroup(spec) = self.with_keys(Command::PutGroup(spec.into())) else {
            return;
        };
        self.engine.put_group(self.now(), spec, options, &mut self.out).unwrap();
    }

    pub(crate) fn send(&mut self, group: usize, payload: &[u8]) -> Result<(), DropReason> {
        self.send_from(SERVER, group_address(group), payload)
    }

    pub(crate) fn send_from(
        &mut self,
        from: &str,
        to: SocketAddr,
        payload: &[u8],
    ) -> Result<(), DropReason> {
        let from = from.parse().unwrap();
        let datagram = Datagram { from, to, payload: &self.out.sealed(from, payload) };
        self.engine.receive(self.now(), datagram, &mut self.out)
    }

    /// Sends what must be forwarded.
    #[track_caller]
    pub(crate) fn pass(&mut self, group: usize, payload: &[u8]) {
        assert_eq!(self.send(group, payload), Ok(()));
    }

    /// Lets time pass as a worker does: the engine runs only at the deadlines that it names.
    pub(crate) fn wait(&mut self, ms: u64) {
        let end = self.out.ms + ms;
        while let Some(next) =
            self.engine.next_deadline().map(|at| at.since(Time::ZERO).as_millis() as u64)
            && next <= end
        {
            self.out.ms = self.out.ms.max(next);
            self.engine.advance(self.now(), &mut self.out);
        }
        self.out.ms = end;
    }

    /// Lets time pass without running the engine, then runs it once.
    pub(crate) fn stall(&mut self, ms: u64) {
        self.out.ms += ms;
        self.engine.advance(self.now(), &mut self.out);
    }

    /// Takes what has gone on the air.
    pub(crate) fn air(&mut self) -> Vec<Aired> {
        std::mem::take(&mut self.out.air)
    }

    /// Takes what has gone on the air, and gives the time and kind of all that `keep` selects.
    pub(crate) fn timeline(&mut self, keep: impl Fn(What) -> bool) -> Vec<(u64, What)> {
        self.air().iter().filter(|p| keep(p.what)).map(|p| (p.ms, p.what)).collect()
    }

    /// Takes the events about slots, each as its group and kind.
    pub(crate) fn events(&mut self) -> Vec<String> {
        let events = self.out.events.drain(..).filter(|event| event.kind != EventKind::Changed);
        events.map(|event| format!("{} {}", event.group.id(), event.kind)).collect()
    }

    pub(crate) fn now(&self) -> Time {
        Time::ZERO + Duration::from_millis(self.out.ms)
    }
}

pub(crate) fn is_state(what: What) -> bool {
    matches!(what, What::Taken(_) | What::Idle(_) | What::Release)
}
