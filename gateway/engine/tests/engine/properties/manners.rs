//! Servers with random mixes of manners, behind a network that loses and reorders.

use fastrand::Rng;
use mbms_wire::Ssrc;
use mbms_wire::floor::{Field, Indicator, Kind};

use crate::packets::*;

/// Each is on for about a third of the servers.
#[derive(Clone, Copy, Debug)]
struct Manners {
    one_ssrc: bool,
    rewrites_ssrc: bool,
    bare_taken: bool,
    late_taken: bool,
    repeats_taken: bool,
    quick_turns: bool,
    keeps_alive: bool,
    sends_dtmf: bool,
    dual_floor: bool,
    unnumbered_idle: bool,
    has_legs: bool,
    counts_for_each_leg: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Label {
    /// A talker's frame.
    Speech,
    /// A frame that may come after the Idle that ends it.
    Tail,
    /// A copy of the group's state of this place in the script.
    State(usize),
    Other,
}

#[derive(Clone, Debug)]
pub(super) struct Sent {
    pub(super) ms: u64,
    pub(super) group: usize,
    pub(super) label: Label,
    pub(super) packet: Vec<u8>,
}

pub(super) struct Server {
    manners: Manners,
    group: usize,
    rng: Rng,
    /// In percent.
    loss: u8,
    counts: Vec<u16>,
    sequence: u16,
    last_state: u64,
    pub(super) states: usize,
    pub(super) sent: Vec<Sent>,
}

impl Server {
    pub(super) fn after_a_call(group: usize, seed: u64, loss: u8) -> Self {
        let mut rng = Rng::with_seed(seed ^ (group as u64) << 40);
        let mut has = || rng.u8(..3) == 0;
        let manners = Manners {
            one_ssrc: has(),
            rewrites_ssrc: has(),
            bare_taken: has(),
            late_taken: has(),
            repeats_taken: has(),
            quick_turns: has(),
            keeps_alive: has(),
            sends_dtmf: has(),
            dual_floor: has(),
            unnumbered_idle: has(),
            has_legs: has() || has(),
            counts_for_each_leg: has(),
        };
        let count = |leg: u16| 65_530 + if manners.counts_for_each_leg { leg % 5 } else { 0 };
        let counts = (0..if manners.has_legs { 12 } else { 1 }).map(count).collect();
        let mut server = Self {
            manners,
            group,
            rng,
            loss,
            counts,
            sequence: 65_000,
            last_state: 0,
            states: 0,
            sent: Vec::new(),
        };
        let (mut ms, mut talker) = (0, 1);
        for _ in 0..6 {
            talker = talker % 5 + 1;
            ms = server.turn(ms, talker);
        }
        server
    }

    /// One talker's turn, and the quiet before it. Returns its end.
    fn turn(&mut self, after: u64, talker: u32) -> u64 {
        let Manners { quick_turns, late_taken, repeats_taken, .. } = self.manners;
        let start = after + if quick_turns { 40 } else { self.rng.u64(300..3000) };
        if self.manners.keeps_alive {
            self.send((after + start) / 2, Label::Other, keep_alive(999, self.sequence));
        }
        let class = [Indicator::NORMAL, Indicator::IMMINENT_PERIL, Indicator::EMERGENCY];
        let class = class[self.rng.usize(..3)];
        let takens =
            self.state(start + if late_taken { 120 } else { 0 }, Kind::TAKEN, talker, class);
        let mut end = self.speak(start, talker);
        if repeats_taken {
            // The talker pauses for longer than a burst lasts, and goes on.
            for (ms, (label, copy)) in (end..end + 5000).step_by(900).zip(takens.iter().cycle()) {
                self.send(ms, *label, copy.clone());
            }
            end = self.speak(end + 5000, talker);
        }
        if self.manners.dual_floor && !self.manners.one_ssrc {
            let (overrider, dual) = (talker + 10, class | Indicator::DUAL_FLOOR);
            let is_announced = !self.state(end, Kind::TAKEN, overrider, dual).is_empty();
            let first = self.sent.len();
            end = self.speak(end, overrider).max(self.speak(end, talker));
            if !is_announced {
                // Two talkers are then more than the one share that the gateway knows of.
                self.sent[first..].iter_mut().for_each(|sent| sent.label = Label::Other);
            }
            self.state(end, Kind::IDLE, overrider, dual);
            end = self.speak(end, talker);
        }
        if !(quick_turns && self.rng.bool()) {
            self.state(end, Kind::IDLE, talker, Indicator::NORMAL);
        }
        end
    }

    fn speak(&mut self, start: u64, talker: u32) -> u64 {
        let ssrc = match self.manners {
            Manners { one_ssrc: true, .. } => 500,
            Manners { rewrites_ssrc: true, .. } => 500 + talker,
            _ => talker,
        };
        let frames = self.rng.u64(10..50);
        for frame in 0..frames {
            self.sequence = self.sequence.wrapping_add(1);
            let ms = start + 20 * frame + self.rng.u64(..70);
            let label = if ms < start + 20 * frames { Label::Speech } else { Label::Tail };
            self.send(ms, label, voice(ssrc, self.sequence));
            if self.manners.sends_dtmf && frame >= 5 && frame % 2 == 0 {
                self.send(ms, Label::Other, dtmf(900, self.sequence));
            }
        }
        start + 20 * frames
    }

    /// Sends a state to every leg, and some copies again, so late that later states overtake them.
    /// Returns the numbered copies that arrive.
    fn state(
        &mut self,
        ms: u64,
        kind: Kind,
        talker: u32,
        indicator: Indicator,
    ) -> Vec<(Label, Vec<u8>)> {
        let (name, label) = (user(talker), Label::State(self.states));
        let (ms, mut copies) = (ms.max(self.last_state + 20), Vec::new());
        (self.states, self.last_state) = (self.states + 1, ms);
        let is_numbered = kind == Kind::TAKEN || !self.manners.unnumbered_idle;
        for leg in 0..self.counts.len() {
            let is_talkers = kind == Kind::TAKEN && leg == talker as usize;
            if is_numbered && !(is_talkers && self.manners.counts_for_each_leg) {
                self.counts[leg] = self.counts[leg].wrapping_add(1);
            }
            let mut fields = vec![Field::Indicator(indicator)];
            fields.extend(is_numbered.then_some(Field::SequenceNumber(self.counts[leg])));
            if kind == Kind::TAKEN {
                fields.push(Field::GrantedParty(name.as_bytes()));
                fields.extend((!self.manners.bare_taken).then_some(Field::Ssrc(Ssrc(talker))));
            }
            let (copy, delay) =
                (under(Ssrc(7000 + leg as u32), floor(kind, &fields)), self.rng.u64(..20));
            if !is_talkers && self.send(ms + delay, label, copy.clone()) && is_numbered {
                let late = ms + self.rng.u64(20..400);
                (self.rng.u8(..4) == 0).then(|| self.send(late, label, copy.clone()));
                copies.push((label, copy));
            }
        }
        copies
    }

    /// Says whether the packet arrives.
    fn send(&mut self, ms: u64, label: Label, packet: Vec<u8>) -> bool {
        let arrives = self.rng.u8(..100) >= self.loss;
        self.sent.extend(arrives.then_some(Sent { ms, group: self.group, label, packet }));
        arrives
    }
}
