//! A scenario's packets in order of time, from its seed. There are no sockets and no clock here.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::time::Duration;

use fastrand::Rng;
use mbms_wire::floor::{Builder, Field, Indicator, Kind};
use mbms_wire::{Ssrc, rtp};

use super::scenario::{Class, Lengths, Scenario};
use crate::server::PAYLOAD_TYPE;

/// How many frames' time one silence frame covers.
pub const SILENCE_FRAMES: u32 = 8;
const SILENCE_TYPE: u8 = 9;
/// A silence frame has 40 bits, which is just room for the scheduled time in microseconds.
const STAMP: usize = 5;
const GROUP_BITS: u32 = 20;

/// One packet that a group's server sends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Event {
    /// When it is due, from the start of the run, in whole microseconds.
    pub at: Duration,
    /// Its group's place in [`Scenario::layout`].
    pub group: usize,
    /// Which of the group's bursts it belongs to, from 0.
    pub burst: u32,
    /// Whether that burst is an emergency call.
    pub emergency: bool,
    /// What it is.
    pub content: Content,
}

/// The kinds of packet. A Taken is due with its burst's first voice, and an Idle with the last.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Content {
    /// Floor Taken.
    Taken,
    /// RTP.
    Voice {
        /// How many voice packets the group has sent before.
        index: u64,
        /// The AMR-WB frame type.
        frame_type: u8,
        /// The length of the frame.
        bytes: usize,
    },
    /// Floor Idle.
    Idle,
}

impl Event {
    /// How many floor states the group has sent, if this is one, with it.
    pub fn state(&self) -> u32 {
        2 * self.burst + if self.content == Content::Idle { 2 } else { 1 }
    }

    /// Replaces the contents of `packet` with the UDP payload.
    pub fn write(&self, packet: &mut Vec<u8>) {
        self.write_as(self.talker(), packet);
    }

    pub(super) fn talker(&self) -> Ssrc {
        ssrc(self.burst % 0xfff + 1, self.group)
    }

    pub(super) fn class(&self) -> Indicator {
        if self.emergency { Indicator::EMERGENCY } else { Indicator::NORMAL }
    }

    pub(super) fn write_as(&self, talker: Ssrc, packet: &mut Vec<u8>) {
        packet.clear();
        let Content::Voice { index, frame_type, bytes } = self.content else {
            return self.write_state(talker, packet);
        };
        let micros = self.at.as_micros() as u64;
        let header = rtp::Header {
            marker: false,
            payload_type: PAYLOAD_TYPE,
            sequence: index as u16,
            timestamp: (micros * 16 / 1000) as u32,
            ssrc: talker,
        };
        packet.extend(header.to_bytes());
        packet.extend([0xf0, frame_type << 3 | 4]);
        packet.extend(&micros.to_le_bytes()[..STAMP]);
        packet.extend((STAMP..bytes).map(|place| filler(header, micros, place)));
    }

    fn write_state(&self, talker: Ssrc, packet: &mut Vec<u8>) {
        let taken = self.content == Content::Taken;
        let kind = if taken { Kind::TAKEN } else { Kind::IDLE };
        let mut message = Builder::new(kind, Ssrc(self.group as u32));
        message.field(Field::SequenceNumber(self.state() as u16));
        if taken {
            name_talker(&mut message, talker, self.class());
        }
        packet.extend(message.finish().expect("a few short fields fit"));
    }
}

pub(super) fn name_talker(taken: &mut Builder, talker: Ssrc, indicator: Indicator) {
    taken.field(Field::GrantedParty(format!("sip:{talker}@load.invalid").as_bytes()));
    taken.field(Field::Indicator(indicator)).field(Field::Ssrc(talker));
}

/// One of a group's SSRCs. The tag has 12 bits.
pub(super) fn ssrc(tag: u32, group: usize) -> Ssrc {
    Ssrc(tag << GROUP_BITS | group as u32)
}

/// The group that a talker's or a server's SSRC belongs to.
pub fn group_of(ssrc: Ssrc) -> usize {
    (ssrc.0 % (1 << GROUP_BITS)) as usize
}

/// The header and scheduled time of a voice packet, unless it has been altered.
pub fn read_voice(packet: &[u8]) -> Option<(rtp::Header, Duration)> {
    let (header, payload) = rtp::Header::parse(packet).ok()?;
    let ([0xf0, contents], frame) = payload.split_first_chunk()? else { return None };
    let mode = super::scenario::MODES.get(usize::from(contents >> 3));
    let mut stamp = [0; 8];
    stamp[..STAMP].copy_from_slice(frame.get(..STAMP)?);
    let micros = u64::from_le_bytes(stamp);
    let intact = frame.len() == mode.map_or(STAMP, |&(_, bytes)| bytes)
        && header.payload_type == PAYLOAD_TYPE
        && header.timestamp == (micros * 16 / 1000) as u32
        && (STAMP..frame.len()).all(|place| frame[place] == filler(header, micros, place));
    intact.then_some((header, Duration::from_micros(micros)))
}

fn filler(header: rtp::Header, micros: u64, place: usize) -> u8 {
    let mixed = u64::from(header.ssrc.0) << 32 ^ u64::from(header.sequence) << 16 ^ micros;
    (mixed >> (place % 8 * 8)) as u8 ^ place as u8
}

/// The packets of all groups. Groups are independent, and start as if they had long been going.
pub struct Traffic<'a> {
    groups: Vec<TrafficSource<'a>>,
    due: BinaryHeap<Reverse<(u64, usize)>>,
    mode: (u8, usize),
    /// This and all other times are in microseconds.
    frame: u64,
    end: u64,
}

struct TrafficSource<'a> {
    class: &'a Class,
    random: Rng,
    next: BurstPhase,
    burst: u32,
    emergency: bool,
    burst_end: u64,
    sent: u64,
}

#[derive(Clone, Copy)]
enum BurstPhase {
    Taken,
    Voice,
    Idle,
}

impl TrafficSource<'_> {
    fn draw(&mut self, mean: Duration) -> u64 {
        let factor = match self.class.lengths {
            Lengths::Exponential => -(1.0 - self.random.f64()).ln(),
            Lengths::Uniform => 0.5 + self.random.f64(),
            Lengths::Fixed => 1.0,
        };
        (mean.as_micros() as f64 * factor) as u64
    }

    /// What is left of a burst or pause that was under way at the start.
    fn remainder(&mut self, mean: Duration) -> u64 {
        let memoryless = self.class.lengths == Lengths::Exponential;
        (self.draw(mean) as f64 * if memoryless { 1.0 } else { self.random.f64() }) as u64
    }
}

impl<'a> Traffic<'a> {
    /// The traffic of a valid scenario.
    pub fn new(scenario: &'a Scenario) -> Self {
        let frame = scenario.frame().as_micros() as u64;
        let end = scenario.duration.as_micros() as u64;
        let mut seeds = Rng::with_seed(scenario.seed);
        let (mut groups, mut due) = (Vec::new(), BinaryHeap::new());
        for (index, group) in scenario.layout().into_iter().enumerate() {
            let (class, random, next) = (group.class, seeds.fork(), BurstPhase::Taken);
            let mut source = TrafficSource {
                class,
                random,
                next,
                burst: 0,
                emergency: false,
                burst_end: 0,
                sent: 0,
            };
            let mut start = source.random.u64(..frame);
            if source.random.f64() < class.burst.div_duration_f64(class.burst + class.pause) {
                source.burst_end = start + source.remainder(class.burst);
            } else {
                start += source.remainder(class.pause);
                source.burst_end = start + source.draw(class.burst);
            }
            due.extend((start < end).then_some(Reverse((start, index))));
            groups.push(source);
        }
        Self { groups, due, mode: scenario.mode(), frame, end }
    }
}

impl Iterator for Traffic<'_> {
    type Item = Event;

    fn next(&mut self) -> Option<Event> {
        let Reverse((now, group)) = self.due.pop()?;
        let source = &mut self.groups[group];
        let (class, burst) = (source.class, source.burst);
        let mut again = Some(now);
        let content = match source.next {
            BurstPhase::Taken => {
                source.emergency = source.random.f64() < class.emergency;
                source.next = BurstPhase::Voice;
                Content::Taken
            }
            BurstPhase::Voice => {
                // A silence frame lasts longer, so it is drawn less often than its share of time.
                let weight = class.silence / f64::from(SILENCE_FRAMES);
                let silent = source.random.f64() < weight / (weight + 1.0 - class.silence);
                let (frame_type, bytes) = if silent { (SILENCE_TYPE, STAMP) } else { self.mode };
                let next = now + self.frame * if silent { SILENCE_FRAMES.into() } else { 1 };
                if next < source.burst_end.min(self.end) {
                    again = Some(next);
                } else {
                    source.next = BurstPhase::Idle;
                }
                source.sent += 1;
                Content::Voice { index: source.sent - 1, frame_type, bytes }
            }
            BurstPhase::Idle => {
                let start = source.burst_end.max(now + self.frame) + source.draw(class.pause);
                source.burst_end = start + source.draw(class.burst);
                (source.next, source.burst) = (BurstPhase::Taken, burst + 1);
                again = (start < self.end).then_some(start);
                Content::Idle
            }
        };
        self.due.extend(again.map(|at| Reverse((at, group))));
        let at = Duration::from_micros(now);
        Some(Event { at, group, burst, emergency: source.emergency, content })
    }
}
