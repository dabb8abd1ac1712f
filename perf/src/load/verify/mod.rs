//! Judges a relay by the packets that come back from it, and by nothing that it says of itself.
//!
//! There are no sockets and no clock here. Times count from the start of the run.

mod floor;
mod slots;

use std::time::Duration;

use fastrand::Rng;
use mbms_wire::floor::Message;
use mbms_wire::subchannel::{self, Subchannel};
use mbms_wire::{ip, rtcp};

use super::names;
use super::outcome::{Outcome, Second, Totals};
use super::scenario::{Group, Scenario};
use super::times::Latencies;
use super::traffic::{self, Content, Event};
use floor::{Floor, FloorTimes};

/// How much of its bit rate a bearer may carry at once.
const BUNCH: Duration = Duration::from_millis(500);
/// On average, a listener tunes in to a burst after this many voice packets at a pace of 1.
const PACKETS_PER_JOINER: f64 = 100.0;

/// Takes all that is sent and all that returns.
pub struct Verifier<'a> {
    scenario: &'a Scenario,
    groups: Vec<Record<'a>>,
    meters: Vec<Meter>,
    bitrate: f64,
    events: usize,
    totals: Totals,
    seconds: Vec<Second>,
    latencies: Latencies,
    floor_times: FloorTimes,
    random: Rng,
    scratch: Vec<u8>,
}

struct Record<'a> {
    group: Group<'a>,
    voice_sent: u64,
    states: Vec<Event>,
    /// Its bearers, then its unicast listeners, then its listeners in coverage.
    lanes: Vec<Lane>,
}

/// One group's packets on one bearer, or to one listener.
#[derive(Clone, Default)]
struct Lane {
    /// One bit for each voice packet.
    seen: Vec<u64>,
    newest: u64,
    subchannel: Option<Subchannel>,
    floor: Floor,
}

/// A bearer's bits, in a bucket that leaks at its bit rate, and by the second.
#[derive(Clone, Default)]
struct Meter {
    last: Duration,
    level: f64,
    peak_level: f64,
    this_second: u64,
}

impl Lane {
    fn has(&self, index: u64) -> bool {
        self.seen.get((index / 64) as usize).is_some_and(|word| word >> (index % 64) & 1 == 1)
    }

    fn mark(&mut self, index: u64) {
        let word = (index / 64) as usize;
        self.seen.resize(self.seen.len().max(word + 1), 0);
        self.seen[word] |= 1 << (index % 64);
        self.newest = self.newest.max(index);
    }
}

impl<'a> Verifier<'a> {
    /// For the traffic of a valid scenario.
    pub fn new(scenario: &'a Scenario) -> Self {
        let record = |group: Group<'a>| {
            let listeners = (group.class.unicast_listeners + group.class.listeners) as usize;
            let lanes = vec![Lane::default(); group.bearers.len() + listeners];
            Record { group, voice_sent: 0, states: Vec::new(), lanes }
        };
        Self {
            scenario,
            groups: scenario.layout().into_iter().map(record).collect(),
            meters: vec![Meter::default(); scenario.bearer_count()],
            bitrate: scenario.bitrates().0.into(),
            events: 0,
            totals: Totals::default(),
            seconds: vec![Second::default(); scenario.duration.as_secs_f64().ceil() as usize],
            latencies: Latencies::default(),
            floor_times: FloorTimes::new(scenario),
            random: Rng::with_seed(scenario.seed),
            scratch: Vec::new(),
        }
    }

    /// The counts so far. Loss and slots are known only at the end.
    pub fn totals(&self) -> &Totals {
        &self.totals
    }

    /// Notes the next event of the scenario's [`Traffic`](traffic::Traffic).
    pub fn sent(&mut self, event: &Event) {
        let record = &mut self.groups[event.group];
        self.events += 1;
        if let Content::Voice { .. } = event.content {
            record.voice_sent += 1;
            self.totals.sent += 1;
            self.seconds[event.at.as_secs() as usize].sent += 1;
        } else {
            record.states.push(*event);
            self.totals.bursts += u64::from(event.content == Content::Taken);
        }
    }

    /// Takes the payload of an MB2-U datagram.
    pub fn on_bearer(&mut self, now: Duration, ip_packet: &[u8]) {
        self.totals.corrupt += u64::from(self.broadcast(now, ip_packet).is_none());
    }

    /// Takes a datagram for a listener: a group's unicast listeners are counted first, from 0.
    pub fn on_unicast(&mut self, now: Duration, listener: usize, payload: &[u8]) {
        let lane = |record: &Record| {
            Some(record.group.bearers.len() + listener).filter(|&lane| lane < record.lanes.len())
        };
        self.totals.corrupt += u64::from(self.packet(now, payload, 0, lane).is_none());
    }

    /// What the packets showed. The setup, the tester and the checks are left empty.
    pub fn finish(mut self, now: Duration) -> (Outcome, Latencies) {
        for Record { group, states, lanes, .. } in &mut self.groups {
            let (bearers, listeners) = lanes.split_at_mut(group.bearers.len());
            for lane in &mut *bearers {
                lane.floor.end_state(now, &mut self.floor_times);
            }
            for lane in bearers.iter().chain(&listeners[..group.class.unicast_listeners as usize]) {
                self.totals.floor_lost += states.len() as u64 - lane.floor.states_seen;
            }
        }
        let latency = self.latencies.all.distribution();
        // Packets that were held up on the way here arrive closer together than they left.
        let room = (BUNCH + Duration::from_micros(latency.max_us)).as_secs_f64() * self.bitrate;
        self.totals.over_bitrate =
            self.meters.iter().filter(|it| it.peak_level > room).count() as _;
        let mut outcome = Outcome {
            scenario: self.scenario.clone(),
            totals: self.totals,
            latency,
            replay_taken: self.floor_times.taken.distribution(),
            replay_idle: self.floor_times.idle.distribution(),
            late_entry: self.floor_times.late_entry.distribution(),
            seconds: self.seconds,
            ..Outcome::default()
        };
        slots::account(self.scenario, self.events, &self.groups, &mut outcome);
        (outcome, self.latencies)
    }

    /// Like the three below, gives `None` for a packet that should not exist.
    fn broadcast(&mut self, now: Duration, ip_packet: &[u8]) -> Option<()> {
        let datagram = ip::parse(ip_packet).ok()?;
        let bearer = names::bearer_at(datagram.to.ip())?;
        let meter = self.meters.get_mut(bearer)?;
        if now.as_secs() != meter.last.as_secs() {
            meter.this_second = 0;
        }
        let bits = 8 * ip_packet.len() as u64;
        let leaked = now.saturating_sub(meter.last).as_secs_f64() * self.bitrate;
        meter.level = (meter.level - leaked).max(0.0) + bits as f64;
        meter.peak_level = meter.peak_level.max(meter.level - bits as f64);
        (meter.last, meter.this_second) = (now, meter.this_second + bits);
        self.totals.peak_bitrate = self.totals.peak_bitrate.max(meter.this_second);

        let lane = |record: &Record| record.group.bearers.iter().position(|&it| it == bearer);
        let control = rtcp::is_rtcp(datagram.payload);
        match control.then(|| subchannel::Message::parse(datagram.payload)) {
            Some(Ok((subchannel::Message::Map { group, subchannel, .. }, _))) => {
                let record = self.groups.get_mut(names::group_at(group)?)?;
                let lane = lane(record)?;
                let lane = &mut record.lanes[lane];
                lane.floor.mapped();
                (*lane.subchannel.get_or_insert(subchannel) == subchannel).then_some(())
            }
            // The groups of the run before may still be leaving.
            Some(Ok((subchannel::Message::Unmap { .. }, _))) => Some(()),
            _ => self.packet(now, datagram.payload, datagram.to.port(), lane),
        }
    }

    fn packet(
        &mut self,
        now: Duration,
        payload: &[u8],
        port: u16,
        lane: impl Fn(&Record) -> Option<usize>,
    ) -> Option<()> {
        if rtcp::is_rtcp(payload) {
            self.state(now, payload, port, lane)
        } else {
            self.voice(now, payload, port, lane)
        }
    }

    fn voice(
        &mut self,
        now: Duration,
        payload: &[u8],
        port: u16,
        lane: impl Fn(&Record) -> Option<usize>,
    ) -> Option<()> {
        let (header, scheduled) = traffic::read_voice(payload)?;
        let record = self.groups.get_mut(traffic::group_of(header.ssrc))?;
        let index = widen(header.sequence, record.voice_sent.checked_sub(1)?)?;
        let place = lane(record)?;
        let lane = &mut record.lanes[place];
        let second = self.seconds.get_mut(scheduled.as_secs() as usize)?;
        if lane.subchannel.is_some_and(|it| it.media_port != port) {
            return None;
        }
        if lane.has(index) {
            self.totals.duplicates += 1;
            return Some(());
        }
        self.totals.reordered += u64::from(index < lane.newest);
        lane.mark(index);
        let latency = now.saturating_sub(scheduled);
        self.latencies.record(now, latency);
        self.totals.delivered += 1;
        second.delivered += 1;
        second.max_latency_us = second.max_latency_us.max(latency.as_micros() as u64);
        let on_bearer = place < record.group.bearers.len();
        self.totals.unmapped += u64::from(on_bearer && lane.subchannel.is_none());
        if on_bearer && self.random.f64() * PACKETS_PER_JOINER * self.scenario.pace < 1.0 {
            lane.floor.tune_in(now);
        }
        Some(())
    }

    fn state(
        &mut self,
        now: Duration,
        payload: &[u8],
        port: u16,
        lane: impl Fn(&Record) -> Option<usize>,
    ) -> Option<()> {
        let message = Message::parse(payload).ok()?;
        let record = self.groups.get_mut(traffic::group_of(message.sender()))?;
        let place = lane(record)?;
        let lane = &mut record.lanes[place];
        if lane.subchannel.is_some_and(|it| it.floor_port != port) {
            return None;
        }
        let state = message.number().and_then(|it| widen(it, record.states.len() as u64));
        let sent = state.and_then(|state| record.states.get(state.checked_sub(1)? as usize));
        let same = sent.filter(|sent| {
            sent.write(&mut self.scratch);
            self.scratch == payload
        });
        let times = (place < record.group.bearers.len()).then_some(&mut self.floor_times);
        let current = same.is_some_and(|sent| lane.floor.hear(now, sent, times));
        self.totals.miscorrelated += u64::from(!current);
        Some(())
    }
}

/// The highest count up to `newest` that ends in these 16 bits.
fn widen(low: u16, newest: u64) -> Option<u64> {
    newest.checked_sub((newest as u16).wrapping_sub(low).into())
}
