//! Which bursts are heard while the worker has more to send than it can.
//!
//! Age alone takes a burst off: voice is served in rank order, so it is the lowest that grows old.
//! While any is off, a review decides which new bursts begin and which come back, so that a burst is
//! not begun only to be cut.

use std::cmp::Reverse;
use std::time::Duration;

use super::ready::{PoolKey, Standing};
use super::{CopyClass, Queue, Scheduler};
use crate::Time;
use crate::context::GroupKey;

/// Voice that has waited this long is given up.
const PATIENCE: Duration = Duration::from_millis(150);
const REVIEW: Duration = Duration::from_millis(40);
/// Room that comes free is kept so long for a new burst, which can be heard whole.
const RESERVE: Duration = Duration::from_secs(1);
/// A group whose voice has paused for this long needs no room. Silence frames come every 160 ms.
const PAUSE: Duration = Duration::from_millis(400);

/// In the order in which bursts of one rank get room.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Hearing {
    Heard,
    /// It has just begun, and its voice waits for the next review.
    Pending,
    Shed,
}

/// A group's voice, as the scheduler knows it.
#[derive(Clone, Copy, Debug)]
pub(super) struct Talk {
    pub(super) hearing: Hearing,
    pub(super) class: CopyClass,
    pub(super) standing: Standing,
    /// The work that one frame takes, in copies.
    pub(super) cost: u32,
    pub(super) last_frame: Time,
    /// Since when there has been room for it, while it is shed.
    pub(super) fits_since: Option<Time>,
}

/// One line of a review, in which the lines sort by who is to get room first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Candidate {
    class: CopyClass,
    /// The cost of this burst and all before it in its pool, which gives pools equal shares.
    depth: u64,
    pool: PoolKey,
    priority: Reverse<u32>,
    hearing: Hearing,
    standing: Reverse<Standing>,
    cost: u32,
    group: u32,
}

#[derive(Debug, Default)]
pub(super) struct Overload {
    /// When the last review was, while the overload lasts.
    reviewed: Option<Time>,
    /// Whether voice has been given up since.
    has_given_up: bool,
    frames: u32,
    /// The groups that have talked since the overload began.
    talking: Vec<GroupKey>,
    candidates: Vec<Candidate>,
    /// The last group whose voice was served, and since when no other's has been.
    served: Option<(GroupKey, Time)>,
}

impl Overload {
    #[inline]
    pub(super) fn is_on(&self) -> bool {
        self.reviewed.is_some()
    }

    pub(super) fn next_review(&self) -> Option<Time> {
        self.reviewed.map(|at| at + REVIEW)
    }

    pub(super) fn reserve(&mut self, groups: usize) {
        self.talking.reserve(groups.saturating_sub(self.talking.len()));
        self.candidates.reserve(groups);
    }

    pub(super) fn forget(&mut self, group: GroupKey) {
        self.talking.retain(|other| *other != group);
    }

    pub(super) fn note_served(&mut self, group: GroupKey, clock: Time) {
        if self.served.is_none_or(|(last, _)| last != group) {
            self.served = Some((group, clock));
        }
    }
}

impl<W: Clone> Scheduler<W> {
    /// Counts a frame of a group toward the next review.
    pub(super) fn note_frame(&mut self, group: GroupKey) {
        let Some(entry) = self.entries.get_mut(group.0 as usize).filter(|_| self.overload.is_on())
        else {
            return;
        };
        self.overload.frames += 1;
        if !std::mem::replace(&mut entry.is_talking, true) {
            self.overload.talking.push(group);
        }
    }

    /// Gives up what has waited too long in one of a group's queues.
    pub(super) fn expire(&mut self, group: GroupKey, queue: Queue, now: Time) {
        while let Some(entry) = self.entries.get(group.0 as usize)
            && self
                .jobs
                .first(entry.list(queue))
                .is_some_and(|job| self.clock > job.since + PATIENCE)
        {
            match queue {
                Queue::Voice => self.give_up(group, now),
                _ => self.drop_first(group, queue),
            }
        }
    }

    /// Sheds a group's burst. Of an emergency, or of a burst that is too much even alone, only the
    /// oldest frame goes: its first bearers and listeners then hear it whole.
    pub(super) fn give_up(&mut self, group: GroupKey, now: Time) {
        if self.overload.reviewed.is_none() {
            self.overload.reviewed = Some(now);
            self.capacity.forget_frame_rate();
        }
        self.overload.has_given_up = true;
        self.note_frame(group);
        let is_alone = self
            .overload
            .served
            .is_some_and(|(last, since)| last == group && self.clock > since + PATIENCE);
        if is_alone || self.talk(group).is_some_and(|talk| talk.class == CopyClass::Emergency) {
            self.drop_first(group, Queue::Voice);
        } else {
            self.set_hearing(group, Hearing::Shed);
        }
    }

    /// Admits the bursts that fit, best first.
    pub(super) fn review(&mut self, now: Time) {
        let Some(last) = self.overload.reviewed.filter(|&last| now >= last + REVIEW) else {
            return;
        };
        let mut candidates = std::mem::take(&mut self.overload.candidates);
        self.list_candidates(&mut candidates, now);
        let frames = std::mem::take(&mut self.overload.frames);
        let mut room = self.capacity.review(candidates.len(), frames, now.since(last));
        let demand: f64 = candidates.iter().map(|candidate| f64::from(candidate.cost)).sum();
        let is_over = !std::mem::take(&mut self.overload.has_given_up) && demand <= room;

        for (position, candidate) in candidates.drain(..).enumerate() {
            let (group, cost) = (GroupKey(candidate.group), f64::from(candidate.cost));
            let fits = position == 0 || cost <= room;
            if fits || candidate.hearing == Hearing::Heard {
                room -= cost;
            }
            let Some(talk) = self.talk_mut(group) else { continue };
            talk.fits_since =
                talk.fits_since.or(Some(now)).filter(|_| fits && talk.hearing == Hearing::Shed);
            let comes_back = is_over || talk.fits_since.is_some_and(|since| now >= since + RESERVE);
            match candidate.hearing {
                Hearing::Pending if fits => self.set_hearing(group, Hearing::Heard),
                Hearing::Pending => self.set_hearing(group, Hearing::Shed),
                Hearing::Shed if comes_back => self.set_hearing(group, Hearing::Heard),
                _ => {}
            }
            self.expire(group, Queue::Voice, now);
        }
        self.overload.candidates = candidates;
        let is_over = is_over && !self.overload.has_given_up;
        self.overload.reviewed = (!is_over).then_some(now);
        for group in self.overload.talking.extract_if(.., |_| is_over) {
            self.entries
                .get_mut(group.0 as usize)
                .into_iter()
                .for_each(|entry| entry.is_talking = false);
        }
    }

    fn list_candidates(&mut self, candidates: &mut Vec<Candidate>, now: Time) {
        self.overload.talking.retain(|group| {
            let Some(entry) = self.entries.get_mut(group.0 as usize) else { return false };
            let is_waiting = !entry.list(Queue::Voice).is_empty();
            let talk = entry.talk.filter(|talk| is_waiting || now < talk.last_frame + PAUSE);
            candidates.extend(talk.map(|Talk { class, standing, hearing, cost, .. }| Candidate {
                class,
                depth: 0,
                pool: entry.pool,
                priority: Reverse(standing.priority),
                hearing,
                standing: Reverse(standing),
                cost,
                group: group.0,
            }));
            entry.is_talking = talk.is_some();
            entry.is_talking
        });
        candidates.sort_unstable();
        for run in candidates.chunk_by_mut(|a, b| (a.class, a.pool) == (b.class, b.pool)) {
            run.iter_mut().fold(0, |depth, candidate| {
                candidate.depth = depth + u64::from(candidate.cost);
                candidate.depth
            });
        }
        candidates.sort_unstable();
    }

    /// Decides on a burst that begins, goes on after a pause, or changes its class.
    pub(super) fn first_hearing(&self, class: CopyClass) -> Hearing {
        if self.overload.is_on() && class != CopyClass::Emergency {
            Hearing::Pending
        } else {
            Hearing::Heard
        }
    }

    pub(super) fn has_paused(talk: &Talk, now: Time) -> bool {
        now >= talk.last_frame + PAUSE
    }

    fn set_hearing(&mut self, group: GroupKey, hearing: Hearing) {
        let Some(mut talk) = self.talk(group) else { return };
        (talk.hearing, talk.fits_since) = (hearing, None);
        talk.standing.is_whole &= hearing != Hearing::Shed;
        self.set_talk(group, talk);
        while hearing == Hearing::Shed && self.has_voice(group) {
            self.drop_first(group, Queue::Voice);
        }
    }
}
