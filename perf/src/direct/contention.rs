//! One contention: all press at about the same time, and keep talking.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::rc::Rc;
use std::time::Duration;

use anyhow::Result;
use fastrand::Rng;
use mbms_direct::{Class, Event, Membership, Output, Participant, Rank};
use mbms_wire::Ssrc;

use super::Options;
use crate::server::{FRAME, Talker};

/// The time that handsets have to settle who talks.
const ALLOWED: Duration = Duration::from_secs(1);
/// Few enough that many contentions are settled by SSRC.
const PRIORITIES: u8 = 3;

pub(super) struct FloorContention {
    handsets: Vec<ContendingHandset>,
    medium: RadioMedium,
    start: Duration,
}

pub(super) struct ContentionOutcome {
    /// From the press to the floor, for each handset that got it in the first second.
    pub(super) accesses: Vec<Duration>,
    /// Whether two in range of each other talked, a second after the start or after they met.
    pub(super) unresolved: bool,
    /// Whether no one talked at one of those times.
    pub(super) silent: bool,
    /// Whether two talkers who could not hear each other came into range.
    pub(super) met: bool,
    /// The longest time for which there were two talkers in range of each other.
    pub(super) overlap: Duration,
}

struct ContendingHandset {
    participant: Participant,
    voice: Talker,
    rank: Rank,
    pressed: Duration,
    next_frame: Duration,
    granted: Option<Duration>,
}

struct RadioMedium {
    random: Rng,
    loss: f64,
    longest_delay: Duration,
    /// For each handset, a bit for each other that it hears.
    in_range: Vec<u64>,
    under_way: BinaryHeap<Reverse<DatagramInFlight>>,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct DatagramInFlight {
    arrival: Duration,
    receiver: usize,
    datagram: Rc<[u8]>,
}

impl FloorContention {
    pub(super) fn new(options: &Options, mut random: Rng) -> Result<Self> {
        let count = usize::from(random.u8(options.min_handsets..=options.max_handsets));
        // The handsets have been on for long enough to know that the floor is free.
        let start = options.settings.listen;
        let mut handsets = Vec::new();
        for unit in 0..count {
            let voice = Talker::new(unit as u16);
            let membership = Membership::new(Ssrc(random.u32(..)));
            let mut participant = Participant::new(&voice.user(), membership, options.settings)?;
            participant.advance(Duration::ZERO, &mut |_| {});
            let is_urgent = random.f64() < options.emergencies;
            let class = if is_urgent { Class::Emergency } else { Class::Normal };
            let rank = Rank { class, priority: random.u8(..PRIORITIES) };
            let later = Duration::from_micros(random.u64(..=options.spread.as_micros() as u64));
            let pressed = if unit == 0 { start } else { start + later };
            let (next_frame, granted) = (pressed, None);
            handsets.push(ContendingHandset {
                participant,
                voice,
                rank,
                pressed,
                next_frame,
                granted,
            });
        }
        let mut in_range = vec![0; count];
        for (a, b) in (0..count).flat_map(|a| (0..a).map(move |b| (a, b))) {
            if random.f64() >= options.hidden {
                in_range[a] |= 1 << b;
                in_range[b] |= 1 << a;
            }
        }
        let (loss, longest_delay) = (options.loss, options.delay);
        let medium =
            RadioMedium { random, loss, longest_delay, in_range, under_way: BinaryHeap::new() };
        Ok(Self { handsets, medium, start })
    }

    /// A second with hidden pairs, then a second in which all hear each other.
    pub(super) fn run(mut self) -> ContentionOutcome {
        let apart = self.run_from(self.start);
        let (mut unresolved, talkers) = (self.has_rivals(), self.talkers());
        let accesses = self.handsets.iter().filter_map(|it| Some(it.granted? - it.pressed));
        let accesses = accesses.collect();

        let everyone = u64::MAX >> (64 - self.handsets.len());
        let met = !unresolved && talkers.count_ones() > 1;
        for (unit, heard) in self.medium.in_range.iter_mut().enumerate() {
            *heard = everyone & !(1 << unit);
        }
        let together = self.run_from(self.start + ALLOWED);
        unresolved |= self.has_rivals();
        let silent = talkers == 0 || self.talkers() == 0;
        ContentionOutcome { accesses, unresolved, silent, met, overlap: apart.max(together) }
    }

    /// Runs for the time allowed, and returns the longest overlap in it.
    fn run_from(&mut self, start: Duration) -> Duration {
        let (mut now, end) = (start, start + ALLOWED);
        let (mut overlap, mut longest) = (Duration::ZERO, Duration::ZERO);
        while now < end {
            self.step(now);
            let next = self.next_time().min(end);
            overlap = if self.has_rivals() { overlap + (next - now) } else { Duration::ZERO };
            (now, longest) = (next, longest.max(overlap));
        }
        longest
    }

    fn next_time(&self) -> Duration {
        let timers =
            self.handsets.iter().flat_map(|it| [it.participant.deadline(), Some(it.next_frame)]);
        let arrival = self.medium.under_way.peek().map(|copy| copy.0.arrival);
        timers.chain([arrival]).flatten().min().unwrap_or(Duration::MAX)
    }

    fn step(&mut self, now: Duration) {
        while let Some(DatagramInFlight { receiver: unit, datagram, .. }) = self.medium.arrival(now)
        {
            let ContendingHandset { participant, granted, .. } = &mut self.handsets[unit];
            participant.receive(now, &datagram, &mut self.medium.outlet(now, unit, granted));
        }
        for (unit, handset) in self.handsets.iter_mut().enumerate() {
            let ContendingHandset { participant, voice, rank, next_frame, granted, .. } = handset;
            let out = &mut self.medium.outlet(now, unit, granted);
            if *next_frame <= now {
                *next_frame += FRAME;
                participant.talk(now, &voice.voice(), *rank, out);
            } else if participant.deadline().is_some_and(|deadline| deadline <= now) {
                participant.advance(now, out);
            }
        }
    }

    /// A bit for each handset that talks.
    fn talkers(&self) -> u64 {
        let bits = self.handsets.iter().map(|it| u64::from(it.participant.is_talking()));
        bits.rev().fold(0, |talkers, bit| talkers << 1 | bit)
    }

    fn has_rivals(&self) -> bool {
        let talkers = self.talkers();
        let mut handsets = self.medium.in_range.iter().enumerate();
        handsets.any(|(unit, heard)| talkers >> unit & 1 == 1 && heard & talkers != 0)
    }
}

impl RadioMedium {
    /// Takes what one handset puts out, and notes when it first gets the floor.
    fn outlet(
        &mut self,
        now: Duration,
        sender: usize,
        granted: &mut Option<Duration>,
    ) -> impl FnMut(Output) {
        move |output| match output {
            Output::Send(datagram) => self.send(now, sender, datagram.into()),
            Output::Tell(Event::Granted) => *granted = granted.or(Some(now)),
            Output::Tell(_) | Output::Play(_) => {}
        }
    }

    fn send(&mut self, now: Duration, sender: usize, datagram: Rc<[u8]>) {
        for receiver in 0..self.in_range.len() {
            if self.in_range[sender] >> receiver & 1 == 1 && self.random.f64() >= self.loss {
                let delay = self.random.u64(1..=self.longest_delay.as_micros() as u64);
                let arrival = now + Duration::from_micros(delay);
                let datagram = Rc::clone(&datagram);
                self.under_way.push(Reverse(DatagramInFlight { arrival, receiver, datagram }));
            }
        }
    }

    fn arrival(&mut self, now: Duration) -> Option<DatagramInFlight> {
        self.under_way.peek().filter(|copy| copy.0.arrival <= now)?;
        self.under_way.pop().map(|Reverse(delivery)| delivery)
    }
}
