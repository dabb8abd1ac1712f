//! Which bursts are heard while the worker has more to send than it can.
//!
//! Only age takes a burst off. As soon as voice waits, a review begins to run, which sets the bursts
//! in order of rank against the worker's capacity. Those that do not fit are served last, so it is
//! they that grow old. It also decides which new bursts begin and which shed ones come back, so
//! that a burst is not begun only to be cut.

use std::cmp::Reverse;
use std::time::Duration;

use super::capacity::Room;
use super::pace::Pace;
use super::ready::PoolKey;
use super::{CopyClass, Queue, Scheduler, VoiceRank};
use crate::ids::GroupKey;
use crate::spec::Class;
use crate::time::Time;

/// Voice that has waited this long is given up.
const PATIENCE: Duration = Duration::from_millis(150);
/// The wait that starts the reviews. It is short, since each burst begun too many is later cut.
const WARNING: Duration = Duration::from_millis(10);
/// The time between reviews, and the wait from which voice is late.
const REVIEW: Duration = Duration::from_millis(40);
/// So many frames can wait and still go in time.
const TOLERATED_FRAMES: u32 = 5;
/// While new bursts find no room, what comes free is kept so long for one, which can be heard whole.
const RESERVE: Duration = Duration::from_secs(1);
/// A group whose voice has paused for this long needs no room. Silence frames come every 160 ms.
const PAUSE: Duration = Duration::from_millis(400);

/// In the order in which bursts of one rank get room.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Hearing {
    Whole,
    /// It has been shed, and is heard again.
    Resumed,
    /// It has just begun, and its voice waits for the next review.
    Pending,
    Shed,
}

impl Hearing {
    pub(super) fn is_heard(self) -> bool {
        self <= Self::Resumed
    }
}

/// A group's voice, as the scheduler knows it.
#[derive(Clone, Copy, Debug)]
pub(super) struct Talk {
    pub(super) rank: VoiceRank,
    pub(super) hearing: Hearing,
    /// As of the last review.
    pub(super) fits: bool,
    /// The work that one frame takes, in copies.
    pub(super) cost: u32,
    pace: Pace,
    /// Until when it needs room, if no more voice comes.
    until: Time,
    /// Since when there has been room for it, while it is shed.
    fits_since: Option<Time>,
}

/// One line of a review. The lines sort by who is to get room first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Candidate {
    class: CopyClass,
    /// The cost of this burst and all before it in its pool, which gives pools equal shares.
    depth: u64,
    pool: PoolKey,
    priority: Reverse<u32>,
    hearing: Hearing,
    burst: u64,
    cost: u32,
    waiting: u32,
    group: u32,
}

#[derive(Debug, Default)]
pub(super) struct Overload {
    /// When the last review was, while they run.
    reviewed: Option<Time>,
    /// Whether voice has waited long since.
    is_late: bool,
    /// Whether it has waited at all long, so that the reviews go on.
    is_warned: bool,
    /// What the last review left for new bursts, in copies of a frame.
    room: f64,
    frames: u32,
    /// When a new burst last found no room.
    turned_away: Option<Time>,
    /// The groups that have talked since they began.
    talking: Vec<GroupKey>,
    candidates: Vec<Candidate>,
    /// The group that came first in the last.
    first: Option<GroupKey>,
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
}

impl<W: Clone> Scheduler<W> {
    /// Takes note of a frame. `estimate` gives its cost in copies, should it begin a burst.
    pub(super) fn note_frame(
        &mut self,
        group: GroupKey,
        rank: VoiceRank,
        estimate: impl FnOnce() -> usize,
        now: Time,
    ) {
        if self.has_voice_above(group, rank.class) {
            // The frame waits behind those, and they keep their class.
        } else if let Some(talk) =
            self.talk_mut(group).filter(|talk| talk.rank == rank && now < talk.until)
        {
            talk.until = now + PAUSE;
            talk.pace.note(now);
        } else {
            let cost = estimate() as u32;
            self.overload.room -= f64::from(cost);
            let is_full = self.overload.is_on() && self.overload.room < 0.0;
            let waits = is_full && rank.class != Class::Emergency && !self.has_voice(group);
            let hearing = if waits { Hearing::Pending } else { Hearing::Whole };
            self.set_talk(
                group,
                Talk {
                    rank,
                    hearing,
                    fits: true,
                    cost,
                    pace: Pace::new(now),
                    until: now + PAUSE,
                    fits_since: None,
                },
            );
        }
        self.overload.frames += u32::from(self.overload.is_on());
        self.note_talking(group);
    }

    /// Whether frames of a more urgent burst are still in the group's queue.
    fn has_voice_above(&self, group: GroupKey, class: Class) -> bool {
        let Some(entry) = self.entries.get(group.0 as usize) else { return false };
        let urgent = entry.talk.filter(|talk| talk.rank.class > class);
        let oldest = || self.jobs.first(entry.list(Queue::Voice));
        urgent.is_some_and(|talk| oldest().is_some_and(|job| job.queued <= talk.pace.last))
    }

    /// A group's bursts have ended, and their room is free.
    pub(crate) fn end_talk(&mut self, group: GroupKey, now: Time) {
        if self.overload.is_on() {
            self.talk_mut(group).into_iter().for_each(|talk| talk.until = now);
        }
    }

    /// Gives up what has waited too long in a group's voice or overlap queue.
    pub(super) fn expire(&mut self, group: GroupKey, queue: Queue, now: Time) {
        while let Some(entry) = self.entries.get(group.0 as usize)
            && let Some(age) = self
                .jobs
                .first(entry.list(queue))
                .map(|job| self.clock.age(job.since, entry.class(queue)))
            && age > WARNING
        {
            match queue {
                Queue::Voice if age > PATIENCE => self.give_up(group, now),
                Queue::Voice => return self.note_wait(age, now),
                _ if age > PATIENCE => self.drop_first(group, queue),
                _ => return,
            }
        }
    }

    /// Sheds a group's burst. Of an emergency, or of a burst that is too much even alone, only the
    /// oldest frame goes: its first bearers and listeners then hear it whole.
    pub(super) fn give_up(&mut self, group: GroupKey, now: Time) {
        self.note_wait(PATIENCE, now);
        let is_emergency = self.talk(group).is_some_and(|talk| talk.rank.class == Class::Emergency);
        if is_emergency || self.overload.first == Some(group) {
            self.drop_first(group, Queue::Voice);
        } else {
            self.judge(group, Hearing::Shed, false);
        }
    }

    /// Sets the bursts against the capacity, best first.
    pub(super) fn review(&mut self, now: Time) {
        let Some(last) = self.overload.reviewed.filter(|&last| now >= last + REVIEW) else {
            return;
        };
        let mut candidates = std::mem::take(&mut self.overload.candidates);
        let talkers = self.list_candidates(&mut candidates, now);
        let frames = std::mem::take(&mut self.overload.frames);
        let Room { present: capacity, dependable } =
            self.capacity.review(talkers, frames, now.since(last));
        let demand: f64 = candidates.iter().map(|candidate| f64::from(candidate.cost)).sum();
        let is_over = !std::mem::take(&mut self.overload.is_late) && demand <= capacity;
        self.overload.first = candidates.first().map(|first| GroupKey(first.group));

        // What is left to begin bursts in, and what is left to those that are heard. Each allows
        // for catching up: the first with all that waits, the second with what would grow too old.
        let (mut room, mut room_now) =
            (if demand <= capacity { capacity } else { dependable }, capacity);
        let with_backlog = |frames: u32| 1.0 + f64::from(frames) / f64::from(TOLERATED_FRAMES);
        for Candidate { hearing, cost, waiting, group, .. } in candidates.drain(..) {
            let (group, cost) = (GroupKey(group), f64::from(cost));
            let is_first = self.overload.first == Some(group);
            let fits = is_first || cost <= room;
            if fits || hearing.is_heard() {
                let is_late = hearing.is_heard() && demand > capacity;
                room -= cost * with_backlog(if is_late { waiting.saturating_sub(2) } else { 0 });
                room_now -= cost * with_backlog(waiting.saturating_sub(TOLERATED_FRAMES));
            }
            let is_wanted = self.overload.turned_away.is_some_and(|at| now < at + RESERVE);
            let Some(talk) = self.talk_mut(group) else { continue };
            talk.fits_since =
                talk.fits_since.or(Some(now)).filter(|_| fits && hearing == Hearing::Shed);
            let hearing = match hearing {
                Hearing::Pending if fits => Hearing::Whole,
                Hearing::Pending => {
                    self.overload.turned_away = Some(now);
                    Hearing::Shed
                }
                Hearing::Shed
                    if is_over
                        || talk.fits_since.is_some_and(|at| {
                            now >= at + if is_wanted { RESERVE } else { PATIENCE }
                        }) =>
                {
                    Hearing::Resumed
                }
                hearing => hearing,
            };
            self.judge(group, hearing, is_first || is_over || room_now >= 0.0);
            self.expire(group, Queue::Voice, now);
        }
        self.overload.candidates = candidates;
        self.overload.room = room;
        let is_over = !std::mem::take(&mut self.overload.is_warned) && is_over;
        self.overload.reviewed = (!is_over).then_some(now);
        for group in self.overload.talking.extract_if(.., |_| is_over) {
            self.entries
                .get_mut(group.0 as usize)
                .into_iter()
                .for_each(|entry| entry.is_talking = false);
        }
    }

    fn note_wait(&mut self, wait: Duration, now: Time) {
        self.overload.is_warned = true;
        self.overload.is_late |= wait > REVIEW;
        if self.overload.is_on() {
            return;
        }
        // The first review is due at once, and must know of all who wait.
        self.overload.reviewed = Some(Time::ZERO + now.since(Time::ZERO).saturating_sub(REVIEW));
        (self.overload.first, self.overload.room) = (None, 0.0);
        self.capacity.begin_afresh();
        for (entry, group) in self.entries.iter_mut().zip(0..) {
            entry.is_talking = entry.talk.is_some_and(|talk| now < talk.until)
                || !entry.list(Queue::Voice).is_empty();
            self.overload.talking.extend(entry.is_talking.then_some(GroupKey(group)));
        }
    }

    fn note_talking(&mut self, group: GroupKey) {
        let entry = self.entries.get_mut(group.0 as usize).filter(|_| self.overload.is_on());
        if entry.is_some_and(|entry| !std::mem::replace(&mut entry.is_talking, true)) {
            self.overload.talking.push(group);
        }
    }

    /// Returns how many talkers of the usual pace they come to.
    fn list_candidates(&mut self, candidates: &mut Vec<Candidate>, now: Time) -> f64 {
        let mut talkers = 0.0;
        self.overload.talking.retain(|group| {
            let Some(entry) = self.entries.get_mut(group.0 as usize) else { return false };
            let waiting = entry.list(Queue::Voice).length;
            entry.talk.take_if(|talk| waiting == 0 && now >= talk.until);
            talkers += entry.talk.map_or(0.0, |talk| talk.pace.share(now));
            candidates.extend(entry.talk.map(|Talk { rank, hearing, cost, pace, .. }| Candidate {
                class: rank.class.into(),
                depth: 0,
                pool: entry.pool,
                priority: Reverse(rank.priority),
                hearing,
                burst: rank.burst,
                cost: (f64::from(cost) * pace.share(now)).ceil() as u32,
                waiting,
                group: group.0,
            }));
            entry.is_talking = entry.talk.is_some();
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
        talkers
    }

    fn judge(&mut self, group: GroupKey, hearing: Hearing, fits: bool) {
        if let Some(talk) =
            self.talk(group).filter(|talk| (talk.hearing, talk.fits) != (hearing, fits))
        {
            self.set_talk(group, Talk { hearing, fits, ..talk });
        }
        while hearing == Hearing::Shed && self.has_voice(group) {
            self.drop_first(group, Queue::Voice);
        }
    }

    pub(super) fn talk(&self, group: GroupKey) -> Option<Talk> {
        self.entries.get(group.0 as usize)?.talk
    }

    fn talk_mut(&mut self, group: GroupKey) -> Option<&mut Talk> {
        self.entries.get_mut(group.0 as usize)?.talk.as_mut()
    }

    fn set_talk(&mut self, group: GroupKey, talk: Talk) {
        let Some(entry) = self.entries.get_mut(group.0 as usize) else { return };
        entry.talk = Some(talk);
        if let Some(old) = entry.lines.get_mut(Queue::Voice as usize).and_then(Option::take) {
            self.ready.remove(old, entry.pool, group);
        }
        self.line_up(group, Queue::Voice);
        if self.overload.is_on() {
            self.note_news(group);
        }
    }
}
