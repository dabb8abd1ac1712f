//! Judges a relay by the packets that come back from it, and by nothing that it says of itself.
//!
//! There are no sockets and no clock here. Times count from the start of the run.

mod control;
mod floor;
mod slots;

use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use fastrand::Rng;
use mbms_wire::floor::Message;
use mbms_wire::subchannel::{self, ApplicationPaging, Subchannel};
use mbms_wire::{Ssrc, ip, rtcp};

use super::cues::{ScheduledSend, ScheduledSendKind, SendSchedule};
use super::equipment::GroupManners;
use super::names;
use super::outcome::{Outcome, Second, Totals};
use super::scenario::{Group, Scenario};
use super::times::Latencies;
use super::traffic::{self, Event};
use crate::air::{ArrivalOrder, RateMeter, SeenVoicePackets};
use crate::handset::header_ssrc;
use floor::{FloorTimes, FloorVerifier};

/// On average, a listener tunes in to a burst after this many voice packets at a pace of 1.
const PACKETS_PER_JOINER: f64 = 100.0;
/// More of a group's DTMF packets and sender reports than can be on their way at once.
const EXTRAS: usize = 32;

/// Takes all that is sent and all that returns.
pub struct Verifier<'a> {
    scenario: &'a Scenario,
    equipment: &'a [GroupManners],
    /// With manners, each group comes twice: the second time for talkers who override.
    groups: Vec<GroupRecord<'a>>,
    group_count: usize,
    /// By bearer and floor port, the group and the sender of its Map.
    floor_ports: HashMap<(usize, u16), (usize, Ssrc)>,
    /// How many Floor Requests, and how many Floor Acks, are yet to reach the servers.
    requests: u64,
    acks: u64,
    meters: Vec<RateMeter>,
    events: usize,
    totals: Totals,
    seconds: Vec<Second>,
    latencies: Latencies,
    floor_times: FloorTimes,
    random: Rng,
}

struct GroupRecord<'a> {
    group: Group<'a>,
    voice_sent: u64,
    burst: Option<u32>,
    states: Vec<Vec<u8>>,
    extras: VecDeque<Vec<u8>>,
    /// How many answers are yet to reach its first listener.
    answers: u64,
    /// Its bearers, then its unicast listeners, then its listeners in coverage.
    paths: Vec<PathRecord>,
}

/// One group's packets on one bearer, or to one listener.
#[derive(Clone, Default)]
struct PathRecord {
    voice: SeenVoicePackets,
    subchannel: Option<Subchannel>,
    floor: FloorVerifier,
}

/// Where a packet has come back.
#[derive(Clone, Copy)]
enum HeardAt {
    Bearer { bearer: usize, port: u16 },
    Listener(usize),
}

impl GroupRecord<'_> {
    fn path(&self, place: HeardAt) -> Option<usize> {
        let bearers = &self.group.bearers;
        match place {
            HeardAt::Bearer { bearer, .. } => bearers.iter().position(|&it| it == bearer),
            HeardAt::Listener(it) => Some(bearers.len() + it).filter(|&it| it < self.paths.len()),
        }
    }
}

impl<'a> Verifier<'a> {
    /// For the traffic of a valid scenario.
    pub fn new(scenario: &'a Scenario) -> Self {
        Self::with_equipment(scenario, &[])
    }

    pub(super) fn with_equipment(scenario: &'a Scenario, equipment: &'a [GroupManners]) -> Self {
        let layout = scenario.layout();
        let record = |group: Group<'a>| {
            let listeners = (group.class.unicast_listeners + group.class.listeners) as usize;
            let paths = vec![PathRecord::default(); group.bearers.len() + listeners];
            let (states, extras) = Default::default();
            GroupRecord { group, voice_sent: 0, burst: None, states, extras, answers: 0, paths }
        };
        Self {
            scenario,
            equipment,
            groups: layout.iter().chain(&layout[..equipment.len()]).cloned().map(record).collect(),
            group_count: layout.len(),
            floor_ports: HashMap::new(),
            requests: 0,
            acks: 0,
            meters: vec![RateMeter::new(scenario.bitrates().0.into()); scenario.bearer_count()],
            events: 0,
            totals: Totals::default(),
            seconds: vec![Second::default(); scenario.duration.as_secs_f64().ceil() as usize],
            latencies: Latencies::default(),
            floor_times: FloorTimes::new(scenario),
            random: Rng::with_seed(scenario.seed),
        }
    }

    /// The counts so far. Loss and slots are known only at the end.
    pub fn totals(&self) -> &Totals {
        &self.totals
    }

    /// Notes the next event of the scenario's [`Traffic`](traffic::Traffic).
    pub fn sent(&mut self, event: &Event) {
        self.cued(ScheduledSend::plain(*event));
    }

    pub(super) fn cued(&mut self, ScheduledSend { at, group, what }: ScheduledSend) {
        let record = &mut self.groups[group];
        self.events += 1;
        match what {
            ScheduledSendKind::Voice(voice) => {
                let (record, burst) = (&mut self.groups[voice.event.group], voice.event.burst);
                record.voice_sent += 1;
                self.totals.sent += 1;
                self.totals.bursts += u64::from(record.burst.replace(burst) != Some(burst));
                self.seconds[at.as_secs() as usize].sent += 1;
                if voice.resumes {
                    record.paths.iter_mut().for_each(|path| path.floor.resume(at));
                }
            }
            ScheduledSendKind::State(mut copies) => {
                self.acks += u64::from(Message::parse(&copies[0]).is_ok_and(|it| it.wants_ack()));
                record.states.push(copies.swap_remove(0));
            }
            ScheduledSendKind::Extra(packet) => {
                record.extras.truncate(EXTRAS - 1);
                record.extras.push_front(packet);
            }
            ScheduledSendKind::Noise(_) => {}
            ScheduledSendKind::Request(_) => self.requests += 1,
            ScheduledSendKind::Answer(_) => record.answers += 1,
        }
    }

    /// Takes the payload of an MB2-U datagram.
    pub fn on_bearer(&mut self, now: Duration, ip_packet: &[u8]) {
        self.totals.corrupt += u64::from(self.broadcast(now, ip_packet).is_none());
    }

    /// Takes a datagram for a listener: a group's unicast listeners are counted first, from 0.
    pub fn on_unicast(&mut self, now: Duration, listener: usize, payload: &[u8]) {
        let place = HeardAt::Listener(listener);
        self.totals.corrupt += u64::from(self.packet(now, payload, place).is_none());
    }

    /// What the packets showed. The setup, the tester and the checks are left empty.
    pub fn finish(mut self, now: Duration) -> (Outcome, Latencies) {
        self.totals.floor_lost += self.requests + self.acks;
        for GroupRecord { group, states, paths, answers, .. } in &mut self.groups {
            self.totals.floor_lost += *answers;
            let (bearers, listeners) = paths.split_at_mut(group.bearers.len());
            for path in &mut *bearers {
                path.floor.end_state(now, &mut self.floor_times);
            }
            for path in bearers.iter().chain(&listeners[..group.class.unicast_listeners as usize]) {
                self.totals.floor_lost += states.len() as u64 - path.floor.states_seen;
            }
        }
        let latency = self.latencies.all.distribution();
        let delay = Duration::from_micros(latency.max_us);
        self.totals.over_bitrate =
            self.meters.iter().filter(|it| it.is_over_rate(delay)).count() as _;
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
        let cues = || SendSchedule::new(self.scenario, self.equipment).take(self.events);
        slots::account(self.scenario, cues, &self.groups, &mut outcome);
        (outcome, self.latencies)
    }

    /// Like `packet`, `extra` and `voice`, gives `None` for a packet that should not exist.
    fn broadcast(&mut self, now: Duration, ip_packet: &[u8]) -> Option<()> {
        let datagram = ip::parse(ip_packet).ok()?;
        let bearer = names::bearer_at(datagram.to.ip())?;
        let meter = self.meters.get_mut(bearer)?;
        meter.hear(now, ip_packet);
        self.totals.peak_bitrate = self.totals.peak_bitrate.max(meter.busiest_second);

        let (payload, port) = (datagram.payload, datagram.to.port());
        let control = rtcp::is_rtcp(payload);
        if control && let Some(ApplicationPaging { group }) = ApplicationPaging::parse(payload) {
            return self.paging(bearer, port, group);
        }
        match control.then(|| subchannel::Message::parse(payload)) {
            Some(Ok((subchannel::Message::Map { group, subchannel, .. }, _))) => {
                self.map(bearer, group, subchannel, header_ssrc(payload)?)
            }
            // The groups of the run before may still be leaving.
            Some(Ok((subchannel::Message::Unmap { .. }, _))) => Some(()),
            _ => self.packet(now, payload, HeardAt::Bearer { bearer, port }),
        }
    }

    fn packet(&mut self, now: Duration, payload: &[u8], place: HeardAt) -> Option<()> {
        if !rtcp::is_rtcp(payload) {
            // The SSRC of RTP is one word further on.
            let extra = |this: &Self| this.extra(header_ssrc(payload.get(4..)?)?, payload, place);
            return self.voice(now, payload, place).or_else(|| extra(self));
        }
        match Message::parse(payload) {
            Ok(message) => self.floor_message(now, &message, place),
            Err(_) => self.extra(header_ssrc(payload)?, payload, place),
        }
    }

    fn extra(&self, ssrc: Ssrc, payload: &[u8], place: HeardAt) -> Option<()> {
        let record = self.groups.get(traffic::group_of(ssrc))?;
        record.path(place).and(record.extras.iter().find(|sent| *sent == payload)).map(drop)
    }

    fn voice(&mut self, now: Duration, payload: &[u8], place: HeardAt) -> Option<()> {
        let (header, scheduled) = traffic::read_voice(payload)?;
        let record = self.groups.get_mut(traffic::group_of(header.ssrc))?;
        let index = widen(header.sequence, record.voice_sent.checked_sub(1)?)?;
        let path = record.path(place)?;
        let path = &mut record.paths[path];
        let second = self.seconds.get_mut(scheduled.as_secs() as usize)?;
        if let HeardAt::Bearer { port, .. } = place
            && path.subchannel.is_some_and(|it| it.media_port != port)
        {
            return None;
        }
        let arrival = path.voice.hear(index);
        if arrival == ArrivalOrder::Duplicate {
            self.totals.duplicates += 1;
            return Some(());
        }
        self.totals.reordered += u64::from(arrival == ArrivalOrder::Reordered);
        let latency = now.saturating_sub(scheduled);
        self.latencies.record(now, latency);
        self.totals.delivered += 1;
        second.delivered += 1;
        second.max_latency_us = second.max_latency_us.max(latency.as_micros() as u64);
        let on_bearer = matches!(place, HeardAt::Bearer { .. });
        self.totals.unmapped += u64::from(on_bearer && path.subchannel.is_none());
        if on_bearer && self.random.f64() * PACKETS_PER_JOINER * self.scenario.pace < 1.0 {
            path.floor.tune_in(now);
        }
        Some(())
    }
}

/// The highest count up to `newest` that ends in these 16 bits.
fn widen(low: u16, newest: u64) -> Option<u64> {
    newest.checked_sub((newest as u16).wrapping_sub(low).into())
}
