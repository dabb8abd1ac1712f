//! The engine's time for each forwarded voice packet, timers included.
//!
//! Every bearer has 20 groups, 4 of them talking. The others are quiet, or each in a conversation
//! with its Maps and replays. Packets come in a shuffled order, 50 a second for each talker, in
//! batches of 64, on a fake clock. The baseline is the same loop and the same copy into a transmit
//! frame, with no engine between.

use std::hint::black_box;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use mbms_engine::*;
use mbms_wire::floor::{Builder, Field, Kind};
use mbms_wire::srtcp::{Cipher, INDEX_LIMIT, Master, Mki};
use mbms_wire::{Datagram, Flow, Marking, Outgoing, Ssrc, rtp};

const GROUPS_PER_BEARER: usize = 20;
const SLOTS: usize = 4;
const GROUPS_PER_ADDRESS: usize = 10_000;
const FRAME: Duration = Duration::from_millis(20);
const BATCH: usize = 64;
/// A second of voice, and so a whole cycle of Maps and replays.
const FRAMES_PER_ROUND: u16 = 50;
/// All within one T15.
const ROUNDS: u16 = 21;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("  groups  bursts  the others  ns/packet (quartiles)  timers' part  baseline  ratio");
    // A number among the arguments picks one size, for profiling.
    let only = std::env::args().find_map(|argument| argument.parse::<usize>().ok());
    let usual = vec![(2_000, false), (20_000, false), (20_000, true), (200_000, false)];
    for (groups, all_mapped) in only.map_or(usual, |groups| vec![(groups, false)]) {
        let mut load = Load::new(groups, all_mapped)?;
        let mut rounds: Vec<Round> = (0..ROUNDS).map(|_| load.round()).collect();
        let counters = load.engine.counters();
        assert_eq!(counters.forwarded, counters.received, "dropped: {}", counters.dropped);

        rounds.sort_by(|a, b| a.total.total_cmp(&b.total));
        let quartile = |n: usize| &rounds[(rounds.len() - 1) * n / 4];
        let (low, Round { total, timers, baseline }, high) =
            (quartile(1).total, quartile(2), quartile(3).total);
        let (bursts, ratio) = (load.talkers.len(), total / baseline);
        let others = if all_mapped { "replaying" } else { "quiet" };
        println!(
            "{groups:8} {bursts:7}  {others:10} {total:10.1} ({low:.1}-{high:.1}) {timers:13.1} {baseline:9.1} {ratio:6.1}"
        );
    }
    if only.is_none() {
        fan_out(2_000)?;
        with_srtcp(20_000)?;
    }
    Ok(())
}

/// One talker, and so many listeners on unicast.
fn fan_out(listeners: u32) -> Result<(), Box<dyn std::error::Error>> {
    let mut load = Load::new(1, false)?;
    for unit in 0..listeners {
        let address = std::net::Ipv4Addr::from_bits(0x7f01_0000 + unit);
        let listener = ListenerSpec {
            group: Name::new("default", "g0"),
            user: format!("sip:listener-{unit}@example.org").into(),
            media: (address, 40_000).into(),
            floor: (address, 40_001).into(),
            ssrc: None,
            bearers: Vec::new(),
            poor_reception: false,
            connected: false,
            report: 0,
            keys: Vec::new(),
        };
        load.engine.command(load.now, Command::PutListener(Arc::new(listener)), &mut load.sink)?;
    }
    let mut rounds: Vec<Round> = (0..ROUNDS).map(|_| load.round()).collect();
    let frames = u64::from(ROUNDS) * u64::from(FRAMES_PER_ROUND);
    assert!(load.engine.counters().sent > frames * u64::from(listeners));

    rounds.sort_by(|a, b| a.total.total_cmp(&b.total));
    let each =
        |quartile: usize| rounds[(rounds.len() - 1) * quartile / 4].total / f64::from(listeners);
    println!(
        "{listeners} listeners on unicast: {:.1} ns a copy ({:.1}-{:.1})",
        each(2),
        each(1),
        each(3)
    );
    Ok(())
}

/// Every group replays, and each bearer has a key for its Maps and its groups' floor states.
fn with_srtcp(groups: usize) -> Result<(), Box<dyn std::error::Error>> {
    let mut load = Load::new(groups, true)?;
    for index in 0..groups {
        let name = Name::new("default", &format!("b{}", index / GROUPS_PER_BEARER));
        let mut run = |command| load.engine.command(load.now, command, &mut load.sink);
        if index % GROUPS_PER_BEARER == 0 {
            let master = Master::new(&(index as u128).to_be_bytes(), &[7; 12]);
            let cipher = master.map(|master| Cipher::new(&master, Mki(index as u32)));
            run(Command::PutKey(Arc::new(KeySpec { name: name.clone(), cipher, ssrc: Ssrc(1) })))?;
            run(Command::GrantIndexes(name.clone(), 0..INDEX_LIMIT))?;
            let bearer = BearerSpec { key: Some(name.clone()), ..bearer_spec(name.clone())? };
            run(Command::PutBearer(Arc::new(bearer)))?;
        }
        let group = GroupSpec { bearer_key: Some(name.clone()), ..group_spec(index, name) };
        run(Command::PutGroup(Arc::new(group)))?;
    }
    let before = load.engine.counters().clone();
    let mut rounds: Vec<Round> = (0..ROUNDS).map(|_| load.round()).collect();
    let after = load.engine.counters();
    assert_eq!(after.dropped.total() + after.unsent.total(), 0, "{after:?}");
    let voice = (after.received - before.received) as f64;
    let messages = (after.sent - before.sent) as f64 - voice;

    rounds.sort_by(|a, b| a.total.total_cmp(&b.total));
    let Round { total, timers, .. } = rounds[rounds.len() / 2];
    let each = timers * voice / messages;
    println!(
        "with SRTCP: {groups} groups, all replaying: {total:.1} ns a packet, {each:.1} ns for each protected message"
    );
    Ok(())
}

/// Nanoseconds for each voice packet.
struct Round {
    total: f64,
    timers: f64,
    baseline: f64,
}

struct Load {
    engine: Engine,
    sink: Frames,
    talkers: Vec<(SocketAddr, Ssrc)>,
    now: Time,
    sequence: u16,
}

impl Load {
    fn new(groups: usize, all_mapped: bool) -> Result<Self, Box<dyn std::error::Error>> {
        let (mut engine, mut sink, mut talkers) =
            (Engine::new(Ssrc(1)), Frames::default(), Vec::new());
        engine.use_huge_pages(mbms_io::ask_for_huge_pages);
        let mut now = Time::ZERO;
        for index in 0..groups {
            now = now + Duration::from_secs(1) / groups as u32;
            let bearer = Name::new("default", &format!("b{}", index / GROUPS_PER_BEARER));
            if index % GROUPS_PER_BEARER == 0 {
                engine.command(
                    now,
                    Command::PutBearer(Arc::new(bearer_spec(bearer.clone())?)),
                    &mut sink,
                )?;
            }
            let group = group_spec(index, bearer);
            let (to, talker) = (group.address, Ssrc(index as u32));
            engine.command(now, Command::PutGroup(Arc::new(group)), &mut sink)?;

            let talks = index % (GROUPS_PER_BEARER / SLOTS) == 0;
            if !talks && !all_mapped {
                continue;
            }
            let mut state = Builder::new(if talks { Kind::TAKEN } else { Kind::IDLE }, Ssrc(2));
            state.field(Field::SequenceNumber(1));
            if talks {
                state
                    .field(Field::GrantedParty(b"sip:unit-1@example.org"))
                    .field(Field::Ssrc(talker));
                talkers.push((to, talker));
            }
            engine.receive(
                now,
                Datagram { from: server(), to, payload: state.finish()? },
                &mut sink,
            )?;
            engine.advance(now, &mut sink);
        }
        talkers.sort_by_key(|(_, talker)| talker.0.wrapping_mul(0x9e37_79b9).swap_bytes());
        Ok(Self { engine, sink, talkers, now, sequence: 0 })
    }

    fn round(&mut self) -> Round {
        let packets = (self.talkers.len() * usize::from(FRAMES_PER_ROUND)) as f64;
        let each = |span: Duration| span.as_nanos() as f64 / packets;
        let (mut voice, mut timers, mut baseline) =
            (Duration::ZERO, Duration::ZERO, Duration::ZERO);
        let step = FRAME / self.talkers.len().div_ceil(BATCH) as u32;
        let flow = flow();
        let mut frames = [[0x55; 45]; BATCH];
        for _ in 0..FRAMES_PER_ROUND {
            self.sequence += 1;
            for batch in self.talkers.chunks(BATCH) {
                self.now = self.now + step;
                for (frame, &(_, ssrc)) in frames.iter_mut().zip(batch) {
                    let (sequence, timestamp) = (self.sequence, u32::from(self.sequence) * 320);
                    let header =
                        rtp::Header { marker: false, payload_type: 97, sequence, timestamp, ssrc };
                    frame[..rtp::FIXED_HEADER].copy_from_slice(&header.to_bytes());
                }
                let datagram = |(payload, &(to, _))| Datagram { from: server(), to, payload };
                let datagrams: Vec<_> =
                    frames.iter().map(|f| &f[..]).zip(batch).map(datagram).collect();
                let start = Instant::now();
                self.engine.receive_batch(self.now, black_box(&datagrams), &mut self.sink);
                let received = Instant::now();
                while self.engine.next_deadline().is_some_and(|next| next <= self.now) {
                    self.engine.advance(self.now, &mut self.sink);
                }
                let advanced = Instant::now();
                for datagram in black_box(&datagrams) {
                    self.sink.send(Outgoing {
                        flow: &flow,
                        header: black_box(&[0; 28]),
                        payload: datagram.payload,
                    });
                }
                baseline += advanced.elapsed();
                voice += received - start;
                timers += advanced - received;
            }
        }
        Round { total: each(voice + timers), timers: each(timers), baseline: each(baseline) }
    }
}

/// Copies each packet into a ring of frames, as a backend does.
struct Frames {
    ring: Vec<[u8; 256]>,
    next: usize,
}

impl Default for Frames {
    fn default() -> Self {
        Self { ring: vec![[0; 256]; BATCH], next: 0 }
    }
}

impl Sink for Frames {
    #[inline]
    fn send(&mut self, packet: Outgoing<'_>) {
        self.next = (self.next + 1) % BATCH;
        let (header, rest) = self.ring[self.next].split_at_mut(packet.header.len());
        header.copy_from_slice(packet.header);
        rest[..packet.payload.len()].copy_from_slice(packet.payload);
        black_box((packet.flow.to, header));
    }

    fn event(&mut self, _: Event) {}
}

fn server() -> SocketAddr {
    ([127, 0, 0, 9], 5004).into()
}

fn flow() -> Flow {
    let (from, to) = (([0; 4], 0).into(), ([127, 0, 0, 1], 9470).into());
    Flow { from, to, marking: Marking::default(), interface: None }
}

fn bearer_spec(name: Name) -> Result<BearerSpec, mbms_wire::TmgiError> {
    let encapsulation =
        Encapsulation::Tunnel { inner_source: [127, 0, 0, 1].into(), teid: None, sync: None };
    Ok(BearerSpec {
        name,
        tmgi: Some("00000100f110".parse()?),
        multicast: [239, 1, 0, 1].into(),
        general_port: 41000,
        max_bursts: SLOTS as u8,
        bitrate: 260_000,
        signalling_bitrate: 52_000,
        dialect: Default::default(),
        egress: Egress { encapsulation, flow: flow(), mtu: 1500 },
        up: true,
        key: None,
    })
}

fn group_spec(index: usize, bearer: Name) -> GroupSpec {
    let (host, port) = (1 + index / GROUPS_PER_ADDRESS, 10_000 + 2 * (index % GROUPS_PER_ADDRESS));
    let media_port = 41002 + 4 * (index % GROUPS_PER_BEARER) as u16;
    GroupSpec {
        name: Name::new("default", &format!("g{index}")),
        uri: format!("sip:group-{index}@example.org"),
        address: ([127, 0, 1, host as u8], port as u16).into(),
        mux: false,
        servers: vec![Peer { address: server().ip(), port: None }],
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
        subchannels: vec![SubchannelSpec {
            mapped_on: bearer.clone(),
            bearer,
            media_port,
            voice: true,
        }],
    }
}
