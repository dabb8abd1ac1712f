//! Who held which slot, and what happened at each change of hands.
//!
//! Slots have no numbers on the wire. A turn is put in the first column that is free when its
//! first packet comes, so there are as many columns as there ever were bursts on air at once.

use std::time::Duration;

use super::air::{ArrivalTime, BroadcastAudience, short_name};
use super::follower::FramePath;

/// A burst with no voice on air for this long is without a slot.
const SILENCE: Duration = Duration::from_millis(150);

#[derive(Debug)]
pub(super) struct DemoTimeline<'a> {
    pub(super) air: &'a BroadcastAudience,
    /// The turns of each column.
    pub(super) slots: Vec<Vec<usize>>,
    /// In order of time.
    pub(super) events: Vec<(Duration, TimelineEvent<'a>)>,
}

/// Bursts are named by their groups.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum TimelineEvent<'a> {
    Waits { group: &'a str },
    Promoted { group: &'a str, after: &'a str, waited: Duration },
    PreEmpts { group: &'a str, victim: &'a str, emergency: bool },
    Moved { group: &'a str, to: FramePath },
    SwitchedOn { group: &'a str },
    Learnt { talker: &'a str, took: Duration, replay: bool },
}

impl<'a> DemoTimeline<'a> {
    pub(super) fn of(air: &'a BroadcastAudience) -> Self {
        let mut timeline = Self { air, slots: Vec::new(), events: Vec::new() };
        (0..air.turns.len()).for_each(|turn| timeline.place(turn));
        for (index, burst) in air.bursts.iter().enumerate() {
            if !air.turns.iter().any(|turn| turn.burst == index && turn.from_start) {
                timeline
                    .events
                    .push((burst.taken.at, TimelineEvent::Waits { group: air.name(index) }));
            }
        }
        for follower in &air.followers {
            let group = &follower.group;
            let moves = follower.moves().map(|(at, to)| (at, TimelineEvent::Moved { group, to }));
            timeline.events.extend(moves);
        }
        timeline.follow_late_joiner();
        timeline.events.sort_by_key(|&(at, _)| at);
        timeline
    }

    /// The burst that has a slot at this time.
    pub(super) fn holder(&self, slot: usize, at: Duration) -> Option<usize> {
        let mut turns = self.slots.get(slot)?.iter().map(|&turn| &self.air.turns[turn]);
        let turn = turns.rfind(|turn| turn.first.at <= at && at <= turn.last.at + SILENCE);
        turn.map(|turn| turn.burst)
    }

    /// The bursts that have the floor of their group at this time, but no slot.
    pub(super) fn waiting(&self, at: Duration) -> impl Iterator<Item = usize> {
        (0..self.air.bursts.len()).filter(move |&index| {
            let burst = &self.air.bursts[index];
            burst.taken.at + SILENCE <= at
                && burst.idle.is_none_or(|idle| at < idle.at)
                && (0..self.slots.len()).all(|slot| self.holder(slot, at) != Some(index))
        })
    }

    /// Whether a listener hears this burst by unicast alone at this time.
    pub(super) fn is_on_unicast(&self, burst: usize, at: Duration) -> bool {
        let followers = self.air.followers.iter().filter(|it| it.group == self.air.name(burst));
        let mut copies = followers.flat_map(|follower| follower.sole_copies());
        copies.any(|(came, path)| path == FramePath::Unicast && came <= at && at <= came + SILENCE)
    }

    fn place(&mut self, index: usize) {
        let air = self.air;
        let turn = &air.turns[index];
        let latest = |slot: &[usize]| slot.last().map(|&turn| &air.turns[turn]);
        let is_free = |slot: &&mut Vec<usize>| latest(slot).is_none_or(|old| old.last < turn.first);
        let Some(slot) = self.slots.iter_mut().find(is_free) else {
            return self.slots.push(vec![index]);
        };
        if let Some(old) = latest(slot).filter(|old| old.burst != turn.burst) {
            let (burst, group) = (&air.bursts[turn.burst], air.name(turn.burst));
            let still_talks =
                |now: ArrivalTime| air.bursts[old.burst].idle.is_none_or(|idle| now < idle);
            if still_talks(turn.first) {
                let (victim, emergency) = (air.name(old.burst), burst.floor.emergency);
                self.events
                    .push((turn.first.at, TimelineEvent::PreEmpts { group, victim, emergency }));
            } else if !turn.from_start {
                let earlier = air.turns[..index].iter().rfind(|own| own.burst == turn.burst);
                let since = earlier.map_or(burst.taken, |own| own.last);
                let (after, waited) = (air.name(old.burst), turn.first.at - since.at);
                self.events.push((turn.first.at, TimelineEvent::Promoted { group, after, waited }));
            }
        }
        slot.push(index);
    }

    fn follow_late_joiner(&mut self) {
        let Some(late) = &self.air.late_joiner else { return };
        self.events.push((late.switched_on, TimelineEvent::SwitchedOn { group: &late.group }));
        if let Some((at, floor)) = &late.learnt {
            let mut bursts = self.air.bursts.iter();
            let replay = bursts.any(|old| old.floor == *floor && old.taken.at < late.switched_on);
            let talker = floor.user.as_deref().map_or("someone", short_name);
            self.events.push((
                *at,
                TimelineEvent::Learnt { talker, took: *at - late.switched_on, replay },
            ));
        }
    }
}
