//! Which bursts are heard while the worker has more to send than it can.
//!
//! Once voice has to wait, a periodic review lists the bursts by rank and compares their cost with
//! an estimate of the worker's capacity. A burst is shed in one of two ways:
//!
//! - One that is being heard is shed only when its voice has waited too long. Those that do not fit
//!   the estimate are served last, so it is their voice that waits.
//! - A new one is refused if it does not fit the estimate, so that it is not begun only to be cut.
//!
//! The review also resumes shed bursts when there is room again.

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
/// Voice that waits this long starts the reviews. It is short, so that few bursts begin only to be cut.
const WARNING: Duration = Duration::from_millis(10);
/// The time between reviews, and the wait from which voice is late.
const REVIEW: Duration = Duration::from_millis(40);
/// This many frames of a burst can be queued and still leave in time.
const TOLERATED_FRAMES: u32 = 5;
/// While new bursts are being refused, a shed one waits this long to resume, so a new one gets the room.
const RESERVE: Duration = Duration::from_secs(1);
/// A group whose voice has paused for this long needs no room. Silence frames come every 160 ms.
const PAUSE: Duration = Duration::from_millis(400);

/// Whether a burst is heard or shed. Among bursts of one rank, the earlier state gets room first.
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
    /// Whether the last review found room for it.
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

/// The capacity that a review has not yet given out, in copies of a frame.
struct CapacityLeft {
    /// What new and shed bursts may have, once late ones can catch up on nearly all their backlog.
    for_new: f64,
    /// What is left if bursts catch up only on the frames that would otherwise grow too old.
    for_heard: f64,
    /// Whether the bursts together need more than there is.
    is_short: bool,
}

impl CapacityLeft {
    fn new(Room { present, dependable }: Room, candidates: &[Candidate]) -> Self {
        let demand: f64 = candidates.iter().map(|candidate| f64::from(candidate.cost)).sum();
        let is_short = demand > present;
        Self { for_new: if is_short { dependable } else { present }, for_heard: present, is_short }
    }

    /// Says whether a burst fits, and deducts its cost if it does or is being heard anyway.
    fn allot(&mut self, burst: &Candidate, is_first: bool) -> bool {
        let (cost, is_heard) = (f64::from(burst.cost), burst.hearing.is_heard());
        let fits = is_first || cost <= self.for_new;
        if fits || is_heard {
            let with_backlog = |frames: u32| 1.0 + f64::from(frames) / f64::from(TOLERATED_FRAMES);
            let late = if is_heard && self.is_short { burst.waiting.saturating_sub(2) } else { 0 };
            self.for_new -= cost * with_backlog(late);
            self.for_heard -= cost * with_backlog(burst.waiting.saturating_sub(TOLERATED_FRAMES));
        }
        fits
    }
}

#[derive(Debug, Default)]
pub(super) struct Overload {
    /// When the last review was, while they run.
    reviewed: Option<Time>,
    /// Whether voice has waited longer than [`REVIEW_PERIOD`] since the last review.
    is_late: bool,
    /// Whether voice has waited longer than [`WARNING_WAIT`] since then, which keeps the reviews going.
    is_warned: bool,
    /// What the last review left for new bursts, in copies of a frame.
    room: f64,
    frames: u32,
    /// When a new burst last found no room.
    turned_away: Option<Time>,
    /// The groups that have talked since the reviews began.
    talking: Vec<GroupKey>,
    candidates: Vec<Candidate>,
    /// The group that ranked first in the last review. Its burst is never shed whole.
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
        // While a more urgent burst has frames queued, this one waits behind them at their rank.
        if !self.has_voice_above(group, rank.class) {
            match self.talk_mut(group).filter(|talk| talk.rank == rank && now < talk.until) {
                Some(talk) => {
                    talk.until = now + PAUSE;
                    talk.pace.note(now);
                }
                None => self.begin_talk(group, rank, estimate() as u32, now),
            }
        }
        self.overload.frames += u32::from(self.overload.is_on());
        self.note_talking(group);
    }

    /// Lets a new burst be heard at once if the last review left room, or else holds it for the next.
    fn begin_talk(&mut self, group: GroupKey, rank: VoiceRank, cost: u32, now: Time) {
        self.overload.room -= f64::from(cost);
        let is_full = self.overload.is_on() && self.overload.room < 0.0;
        let waits = is_full && rank.class != Class::Emergency && !self.has_voice(group);
        let hearing = if waits { Hearing::Pending } else { Hearing::Whole };
        let (pace, until) = (Pace::new(now), now + PAUSE);
        let talk = Talk { rank, hearing, fits: true, cost, pace, until, fits_since: None };
        self.set_talk(group, talk);
    }

    /// Whether frames of a more urgent burst are still in the group's queue.
    fn has_voice_above(&self, group: GroupKey, class: Class) -> bool {
        let urgent = self.talk(group).filter(|talk| talk.rank.class > class);
        let oldest = || self.jobs.first(self.list(group, Queue::Voice));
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
            && let Some(job) = self.jobs.first(entry.list(queue))
            && let age = self.clock.age(job.since, entry.class(queue))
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

    /// Shares the estimated capacity among the bursts, best first, if a review is due.
    pub(super) fn review(&mut self, now: Time) {
        let Some(last) = self.overload.reviewed.filter(|&last| now >= last + REVIEW) else {
            return;
        };
        let mut candidates = std::mem::take(&mut self.overload.candidates);
        let talkers = self.list_candidates(&mut candidates, now);
        let frames = std::mem::take(&mut self.overload.frames);
        let capacity = self.capacity.review(talkers, frames, now.since(last));
        let mut left = CapacityLeft::new(capacity, &candidates);
        let is_over = !std::mem::take(&mut self.overload.is_late) && !left.is_short;
        self.overload.first = candidates.first().map(|first| GroupKey(first.group));
        for candidate in candidates.drain(..) {
            let group = GroupKey(candidate.group);
            let is_first = self.overload.first == Some(group);
            let fits = left.allot(&candidate, is_first);
            let Some(hearing) = self.next_state(candidate, fits, is_over, now) else { continue };
            self.judge(group, hearing, is_first || is_over || left.for_heard >= 0.0);
            self.expire(group, Queue::Voice, now);
        }
        (self.overload.candidates, self.overload.room) = (candidates, left.for_new);
        self.overload.reviewed = Some(now);
        if !std::mem::take(&mut self.overload.is_warned) && is_over {
            self.end_reviews();
        }
    }

    /// Begins or refuses a pending burst, and resumes a shed one that has fitted for long enough.
    fn next_state(
        &mut self,
        was: Candidate,
        fits: bool,
        is_over: bool,
        now: Time,
    ) -> Option<Hearing> {
        let is_reserved = self.overload.turned_away.is_some_and(|at| now < at + RESERVE);
        let delay = if is_reserved { RESERVE } else { PATIENCE };
        let fits_since = &mut self.talk_mut(GroupKey(was.group))?.fits_since;
        *fits_since = fits_since.or(Some(now)).filter(|_| fits && was.hearing == Hearing::Shed);
        let may_resume = is_over || fits_since.is_some_and(|at| now >= at + delay);
        Some(match was.hearing {
            Hearing::Pending if fits => Hearing::Whole,
            Hearing::Pending => {
                self.overload.turned_away = Some(now);
                Hearing::Shed
            }
            Hearing::Shed if may_resume => Hearing::Resumed,
            unchanged => unchanged,
        })
    }

    fn end_reviews(&mut self) {
        self.overload.reviewed = None;
        for group in self.overload.talking.drain(..) {
            if let Some(entry) = self.entries.get_mut(group.0 as usize) {
                entry.is_talking = false;
            }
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

    /// Lists the bursts by rank. Returns their number, weighted by their frame rates.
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
