//! One group's bursts under its server's manners. Each manner has its time in a burst.

use std::ops::Range;
use std::time::Duration;

use mbms_wire::Ssrc;
use mbms_wire::floor::{Builder, Field, Indicator, Kind, Message};

use super::{ScheduledSendKind, ScheduledVoice};
use crate::load::traffic::{self, Content, Event};
use crate::manners::MannerSet;
use crate::manners::ServerManner::{self, *};
use crate::server::{FRAME, ServerDownlink};

// In milliseconds from the start of a burst.
const LATE_TAKEN: u128 = 60;
const DTMF: u128 = 200;
const REQUEST: u128 = 300;
const DUAL_FLOOR: Range<u128> = 400..900;
const PAUSE: Range<u128> = 1500..6500;
/// Between quick turns, and between repeats of a Taken.
const PERIOD: u128 = 1000;

const DTMF_PACKETS: u8 = 3;
/// More than the senders whose numbers a gateway can be expected to follow.
const LEGS: u32 = 8;
const REQUESTER: u32 = 0xffc;
/// Talkers' tags stay clear of those of other streams, also when rewritten.
const TALKERS: u32 = 0x700;

pub(super) struct ScriptedCall {
    downlink: ServerDownlink,
    group: usize,
    /// The group as which an overriding talker counts.
    overrider_group: usize,
    /// How many talkers it has had.
    turns: u32,
    /// The voice packets so far of the talkers, and of those who override them.
    sent: [u64; 2],
    burst: BurstProgress,
    out: Vec<ScheduledSendKind>,
}

#[derive(Default)]
struct BurstProgress {
    start: Option<Duration>,
    /// The copies of the talker's Taken, once it is out.
    taken: Vec<Vec<u8>>,
    has_voice: bool,
    periods: u128,
    dtmf_packets: u8,
    has_asked: bool,
    answer_due: Option<Duration>,
    is_dual: bool,
    /// For so many more frames, every other one is the last talker's.
    tail: u8,
    /// The latest frame that the talker has left unsaid.
    unsaid: Option<Event>,
}

impl ScriptedCall {
    pub(super) fn new(manners: MannerSet<ServerManner>, group: usize, groups: usize) -> Self {
        let legs = Vec::from_iter((0..LEGS).map(|leg| traffic::ssrc(leg, group)));
        Self {
            downlink: ServerDownlink::new(manners, traffic::ssrc(0, group), &legs, 0),
            group,
            overrider_group: group + groups,
            turns: 0,
            sent: [0; 2],
            burst: BurstProgress::default(),
            out: Vec::new(),
        }
    }

    pub(super) fn keep_alive(&mut self) -> Option<Vec<u8>> {
        self.burst.start.is_none().then(|| self.downlink.keep_alive())
    }

    /// What is sent in place of an event of plain traffic.
    pub(super) fn play(&mut self, event: Event) -> impl Iterator<Item = ScheduledSendKind> {
        match event.content {
            Content::Taken => {
                (self.burst.start, self.turns) = (Some(event.at), self.turns + 1);
                if !self.has(LateTaken) {
                    self.announce(event);
                }
            }
            Content::Voice { .. } => self.frame(event),
            Content::Idle => self.end(event),
        }
        self.out.drain(..)
    }

    fn frame(&mut self, event: Event) {
        let age = (event.at - self.burst.start.unwrap_or_default()).as_millis();
        let is_paused = self.has(LongPause) && PAUSE.contains(&age);
        if self.burst.taken.is_empty() && age >= LATE_TAKEN {
            self.announce(event);
        }
        self.set_dual_floor(self.has(DualFloor) && DUAL_FLOOR.contains(&age), event);
        if std::mem::replace(&mut self.burst.periods, age / PERIOD) < age / PERIOD {
            if self.has(RepeatedTaken) {
                let unasking = self.burst.taken.iter().cloned().map(without_ack_bit);
                self.out.extend(unasking.map(ScheduledSendKind::Noise));
            }
            if self.has(QuickTurns) && !is_paused && self.burst.unsaid.is_none() {
                (self.turns, self.burst.tail) = (self.turns + 1, 3);
                self.announce(event);
            }
        }
        if self.has(AnonymousAnswers) && age >= REQUEST {
            self.ask_and_deny(event.at);
        }
        if is_paused {
            self.burst.unsaid = Some(event);
            return;
        }
        self.speak(event);
        if self.has(Dtmf) && age >= DTMF && self.burst.dtmf_packets < DTMF_PACKETS {
            self.burst.dtmf_packets += 1;
            self.out.push(ScheduledSendKind::Extra(self.downlink.dtmf()));
        }
    }

    fn end(&mut self, event: Event) {
        if self.burst.taken.is_empty() {
            self.announce(event);
        }
        // A burst ends with voice, by which the verifier knows how long it could hold a slot.
        if let Some(last) = self.burst.unsaid {
            self.speak(last);
        }
        if self.burst.answer_due.is_some() {
            self.ask_and_deny(Duration::MAX);
        }
        self.set_dual_floor(false, event);
        self.publish(&Builder::new(Kind::IDLE, Ssrc(0)), None);
        self.burst = BurstProgress::default();
    }

    fn speak(&mut self, event: Event) {
        let turn = self.turns - u32::from(self.burst.tail % 2);
        self.burst.tail = self.burst.tail.saturating_sub(1);
        let ssrc = self.downlink.stream_of(self.talker(turn, false), false);
        if !std::mem::replace(&mut self.burst.has_voice, true) && self.has(EarlyReport) {
            self.out.push(ScheduledSendKind::Extra(self.downlink.early_report(ssrc)));
        }
        let resumes = self.burst.unsaid.take().is_some();
        let voice = ScheduledVoice { event: next(event, &mut self.sent[0]), ssrc, resumes };
        self.out.push(ScheduledSendKind::Voice(voice));
        if self.burst.is_dual {
            let ssrc = self.downlink.stream_of(self.talker(turn, true), true);
            let event = next(Event { group: self.overrider_group, ..event }, &mut self.sent[1]);
            self.out.push(ScheduledSendKind::Voice(ScheduledVoice { event, ssrc, resumes: false }));
        }
    }

    fn set_dual_floor(&mut self, is_dual: bool, event: Event) {
        if std::mem::replace(&mut self.burst.is_dual, is_dual) == is_dual {
            return;
        }
        let indicator = event.class() | Indicator::DUAL_FLOOR;
        if is_dual {
            self.publish_taken(self.talker(self.turns, true), indicator);
        } else {
            let mut idle = Builder::new(Kind::IDLE, Ssrc(0));
            idle.field(Field::Indicator(indicator));
            self.publish(&idle, None);
            self.announce(event);
        }
    }

    /// The answer waits a frame, since the two come from different ports and could change places.
    fn ask_and_deny(&mut self, now: Duration) {
        let bytes = |kind, tag| {
            let message = Builder::new(kind, traffic::ssrc(tag, self.group));
            message.finish().expect("it has no fields").to_vec()
        };
        if !std::mem::replace(&mut self.burst.has_asked, true) {
            self.burst.answer_due = Some(now + FRAME);
            self.out.push(ScheduledSendKind::Request(bytes(Kind::REQUEST, REQUESTER)));
        } else if self.burst.answer_due.take_if(|due| *due <= now).is_some() {
            self.out.push(ScheduledSendKind::Answer(bytes(Kind::DENY, 0)));
        }
    }

    fn announce(&mut self, event: Event) {
        self.burst.taken = self.publish_taken(self.talker(self.turns, false), event.class());
    }

    fn publish_taken(&mut self, talker: Ssrc, indicator: Indicator) -> Vec<Vec<u8>> {
        let mut taken = Builder::new(Kind::TAKEN, Ssrc(0));
        traffic::name_talker(&mut taken, talker, indicator);
        self.publish(&taken, Some(traffic::ssrc(self.turns % LEGS, self.group)))
    }

    fn publish(&mut self, state: &Builder, talker_leg: Option<Ssrc>) -> Vec<Vec<u8>> {
        let state = state.finish().and_then(Message::parse).expect("a few short fields fit");
        let copies = self.downlink.state(&state, talker_leg);
        self.out.push(ScheduledSendKind::State(copies.clone()));
        copies
    }

    fn talker(&self, turn: u32, overrides: bool) -> Ssrc {
        traffic::ssrc(turn % TALKERS + 1, if overrides { self.overrider_group } else { self.group })
    }

    fn has(&self, manner: ServerManner) -> bool {
        self.downlink.has(manner)
    }
}

/// Numbers a frame as the next of its group, since pauses leave some out.
fn next(mut event: Event, sent: &mut u64) -> Event {
    if let Content::Voice { index, .. } = &mut event.content {
        *index = std::mem::replace(sent, *sent + 1);
    }
    event
}

fn without_ack_bit(mut message: Vec<u8>) -> Vec<u8> {
    message[0] &= !0x10;
    message
}
