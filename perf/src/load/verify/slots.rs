//! Who held the slots, worked out after the run; and so which missing voice is lost.
//!
//! The traffic is generated again from its seed, so a run keeps only one bit for each copy.

use std::collections::HashMap;
use std::time::Duration;

use super::GroupRecord;
use crate::load::cues::{ScheduledSend, ScheduledSendKind, ScheduledVoice};
use crate::load::names;
use crate::load::outcome::{Outcome, Second, Span, Timeline};
use crate::load::scenario::Scenario;
use crate::load::traffic::{Content, Event, SILENCE_FRAMES};

/// Consecutive packets of one burst, which all came back from a bearer or all did not.
#[derive(Clone, Copy)]
struct PacketRun {
    first: Event,
    end: Duration,
    on_air: bool,
    /// It is the time between two packets instead, in which the talker may or may not keep a slot.
    is_pause: bool,
}

/// The groups on one bearer, as time advances.
struct SlotHolders {
    /// The time, whether a stretch ends or begins then, and its group. The next is last.
    edges: Vec<(Duration, bool, usize)>,
    stretches: HashMap<usize, u32>,
}

/// Fills in loss, voice without a slot, the peak of slots and the timeline.
pub(super) fn account<C: Iterator<Item = ScheduledSend>>(
    scenario: &Scenario,
    cues: impl Fn() -> C,
    groups: &[GroupRecord],
    to: &mut Outcome,
) {
    let numbered = |cue: ScheduledSend| {
        let ScheduledSendKind::Voice(voice) = cue.what else { return None };
        let Content::Voice { index, .. } = voice.event.content else { return None };
        Some((voice, index))
    };
    let voice = || cues().filter_map(numbered);
    let stretches = stretches(scenario, groups, voice());
    let silences = scenario.groups.iter().any(|class| class.silence > 0.0);
    let gap = scenario.frame() * if silences { SILENCE_FRAMES } else { 1 };
    let doubt = |at| gap + latency_near(&to.seconds, at);
    // The allowance is at most a frame, or a stall would excuse the very loss that it causes.
    let skew = |at| latency_near(&to.seconds, at).min(scenario.frame());
    let (mut perhaps, mut scripted) = (Vec::new(), Vec::new());
    for bearer in &stretches {
        let surely = SlotHolders::new(bearer, |start, end| {
            (start + latency_near(&to.seconds, start), end.saturating_sub(doubt(end)))
        });
        to.totals.peak_slots = to.totals.peak_slots.max(surely.peak() as u32);
        let with_pauses =
            bearer.iter().map(|it| PacketRun { on_air: it.on_air || it.is_pause, ..*it });
        perhaps.push(SlotHolders::new(&Vec::from_iter(with_pauses), |start, end| {
            (start.saturating_sub(gap + skew(start)), end + gap + skew(end))
        }));
        scripted.push(SlotHolders::new(&whole_bursts(bearer), |start, end| {
            (start.saturating_sub(skew(start)), end + skew(end) + Duration::from_nanos(1))
        }));
    }

    let mut offered = 0_u64;
    for (ScheduledVoice { event, .. }, index) in voice() {
        let GroupRecord { group, paths, .. } = &groups[event.group];
        let (bearers, listeners) = paths.split_at(group.bearers.len());
        let second = &mut to.seconds[event.at.as_secs() as usize];
        let mut due = &listeners[..group.class.unicast_listeners as usize];
        offered += bearers.len() as u64;
        let missed = bearers.iter().zip(&group.bearers).filter(|(path, _)| !path.voice.has(index));
        for (path, &bearer) in missed {
            let rivals = scripted[bearer].others(event.at, event.group);
            let holders = perhaps[bearer].others(event.at, event.group);
            if rivals.min(holders) < scenario.slots as usize {
                second.lost += 1;
                continue;
            }
            second.no_slot += 1;
            // The listeners in coverage now depend on unicast too.
            if std::ptr::eq(path, &bearers[0]) {
                due = listeners;
            }
        }
        second.lost += due.iter().filter(|path| !path.voice.has(index)).count() as u64;
    }
    to.totals.lost = to.seconds.iter().map(|second| second.lost).sum();
    to.totals.no_slot = to.seconds.iter().map(|second| second.no_slot).sum();
    to.no_slot_share = to.totals.no_slot as f64 / offered.max(1) as f64;
    let spans = spans(&stretches[0], groups);
    to.timeline = Timeline { bearer: names::bearer_id(0), slots: scenario.slots, spans };
}

/// Each bearer's stretches, in order of their start.
fn stretches(
    scenario: &Scenario,
    groups: &[GroupRecord],
    voice: impl Iterator<Item = (ScheduledVoice, u64)>,
) -> Vec<Vec<PacketRun>> {
    let mut bearers = vec![Vec::<PacketRun>::new(); scenario.bearer_count()];
    let mut latest: Vec<_> =
        groups.iter().map(|it| vec![None::<usize>; it.group.bearers.len()]).collect();
    for (ScheduledVoice { event, resumes, .. }, index) in voice {
        let GroupRecord { group, paths, .. } = &groups[event.group];
        let on_bearers = group.bearers.iter().zip(paths);
        for ((&bearer, path), latest) in on_bearers.zip(&mut latest[event.group]) {
            let (stretches, on_air) = (&mut bearers[bearer], path.voice.has(index));
            if let Some(before) = latest.take_if(|_| resumes) {
                let first = Event { at: stretches[before].end, ..event };
                stretches.push(PacketRun { first, end: event.at, on_air: false, is_pause: true });
            }
            let end = event.at;
            match latest.map(|place: usize| &mut stretches[place]) {
                Some(it) if it.first.burst == event.burst && it.on_air == on_air => it.end = end,
                _ => {
                    *latest = Some(stretches.len());
                    stretches.push(PacketRun { first: event, end, on_air, is_pause: false });
                }
            }
        }
    }
    bearers
}

/// A bearer's bursts as they were scripted, as if each had a slot throughout.
fn whole_bursts(stretches: &[PacketRun]) -> Vec<PacketRun> {
    let mut bursts = HashMap::new();
    for stretch in stretches {
        let key = (stretch.first.group, stretch.first.burst);
        bursts.entry(key).or_insert(PacketRun { on_air: true, ..*stretch }).end = stretch.end;
    }
    bursts.into_values().collect()
}

/// A relay may take the packets of two groups in another order than they were scheduled, but only
/// within the time that they spent on the way.
fn latency_near(seconds: &[Second], at: Duration) -> Duration {
    let near = seconds.iter().skip(at.as_secs().saturating_sub(1) as usize).take(3);
    Duration::from_micros(near.map(|second| second.max_latency_us).max().unwrap_or(0))
}

fn spans(stretches: &[PacketRun], groups: &[GroupRecord]) -> Vec<Span> {
    let mut busy_until = Vec::new();
    let span = |&PacketRun { first, end, on_air, .. }: &PacketRun| {
        let slot = on_air.then(|| {
            let row = busy_until.iter().position(|&it| it <= first.at).unwrap_or(busy_until.len());
            busy_until.resize(busy_until.len().max(row + 1), end);
            busy_until[row] = end;
            row as u32
        });
        let (group, emergency) = (groups[first.group].group.name.clone(), first.emergency);
        Span { group, slot, emergency, start: first.at.as_secs_f64(), end: end.as_secs_f64() }
    };
    stretches.iter().filter(|stretch| !stretch.is_pause).map(span).collect()
}

impl SlotHolders {
    /// `bounds` widens or narrows each stretch that was on air.
    fn new(all: &[PacketRun], bounds: impl Fn(Duration, Duration) -> (Duration, Duration)) -> Self {
        let mut edges = Vec::new();
        for PacketRun { first, end, .. } in all.iter().filter(|stretch| stretch.on_air) {
            let (start, end) = bounds(first.at, *end);
            if start < end {
                edges.extend([(start, true, first.group), (end, false, first.group)]);
            }
        }
        edges.sort_unstable_by(|one, other| other.cmp(one));
        Self { edges, stretches: HashMap::new() }
    }

    fn advance(&mut self, to: Duration) {
        while let Some((_, begins, group)) = self.edges.pop_if(|edge| edge.0 <= to) {
            let count = self.stretches.entry(group).or_default();
            *count = if begins { *count + 1 } else { *count - 1 };
            if *count == 0 {
                self.stretches.remove(&group);
            }
        }
    }

    fn others(&mut self, at: Duration, group: usize) -> usize {
        self.advance(at);
        self.stretches.len() - usize::from(self.stretches.contains_key(&group))
    }

    fn peak(mut self) -> usize {
        let mut peak = 0;
        while let Some(&(at, ..)) = self.edges.last() {
            self.advance(at);
            peak = peak.max(self.stretches.len());
        }
        peak
    }
}
