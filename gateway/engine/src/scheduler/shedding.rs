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

use super::capacity::FrameCapacity;
use super::frame_rate::FrameRate;
use super::ready::PoolKey;
use super::{CopyClass, CopyScheduler, GroupQueueKind, VoiceRank};
use crate::ids::GroupKey;
use crate::spec::Class;
use crate::time::Time;

/// Voice that has waited this long is given up.
const MAX_WAIT: Duration = Duration::from_millis(150);
/// Voice that waits this long starts the reviews. It is short, so that few bursts begin only to be cut.
const WARNING_WAIT: Duration = Duration::from_millis(10);
/// The time between reviews, and the wait from which voice is late.
const REVIEW_PERIOD: Duration = Duration::from_millis(40);
/// This many frames of a burst can be queued and still leave in time.
const TOLERATED_FRAMES: u32 = 5;
/// While new bursts are being refused, a shed one waits this long to resume, so a new one gets the room.
const RESERVE_TIME: Duration = Duration::from_secs(1);
/// A group whose voice has paused for this long needs no room. Silence frames come every 160 ms.
const PAUSE: Duration = Duration::from_millis(400);

/// Whether a burst is heard or shed. Among bursts of one rank, the earlier state gets room first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum ShedState {
    Heard,
    /// It has been shed, and is heard again.
    Resumed,
    /// It has just begun, and its voice waits for the next review.
    Pending,
    Shed,
}

impl ShedState {
    pub(super) fn is_heard(self) -> bool {
        self <= Self::Resumed
    }
}

/// A group's voice, as the scheduler knows it.
#[derive(Clone, Copy, Debug)]
pub(super) struct ActiveBurst {
    pub(super) rank: VoiceRank,
    pub(super) state: ShedState,
    /// Whether the last review found room for it.
    pub(super) fits: bool,
    /// The work that one frame takes, in copies.
    pub(super) cost: u32,
    frame_rate: FrameRate,
    /// Until when it needs room, if no more voice comes.
    until: Time,
    /// Since when there has been room for it, while it is shed.
    fits_since: Option<Time>,
}

/// One line of a review. The lines sort by who is to get room first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct SheddingCandidate {
    class: CopyClass,
    /// The cost of this burst and all before it in its pool, which gives pools equal shares.
    depth: u64,
    pool: PoolKey,
    priority: Reverse<u32>,
    state: ShedState,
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
    fn new(capacity: FrameCapacity, candidates: &[SheddingCandidate]) -> Self {
        let FrameCapacity { present, dependable } = capacity;
        let demand: f64 = candidates.iter().map(|candidate| f64::from(candidate.cost)).sum();
        let is_short = demand > present;
        Self { for_new: if is_short { dependable } else { present }, for_heard: present, is_short }
    }

    /// Says whether a burst fits, and deducts its cost if it does or is being heard anyway.
    fn allot(&mut self, burst: &SheddingCandidate, is_first: bool) -> bool {
        let (cost, is_heard) = (f64::from(burst.cost), burst.state.is_heard());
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
pub(super) struct OverloadState {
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
    candidates: Vec<SheddingCandidate>,
    /// The group that ranked first in the last review. Its burst is never shed whole.
    first: Option<GroupKey>,
}

impl OverloadState {
    #[inline]
    pub(super) fn is_on(&self) -> bool {
        self.reviewed.is_some()
    }

    pub(super) fn next_review(&self) -> Option<Time> {
        self.reviewed.map(|at| at + REVIEW_PERIOD)
    }

    pub(super) fn reserve(&mut self, groups: usize) {
        self.talking.reserve(groups.saturating_sub(self.talking.len()));
        self.candidates.reserve(groups);
    }

    pub(super) fn forget(&mut self, group: GroupKey) {
        self.talking.retain(|other| *other != group);
    }
}

impl<W: Clone> CopyScheduler<W> {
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
            match self.active_mut(group).filter(|it| it.rank == rank && now < it.until) {
                Some(active) => {
                    active.until = now + PAUSE;
                    active.frame_rate.note(now);
                }
                None => self.begin_burst(group, rank, estimate() as u32, now),
            }
        }
        self.overload.frames += u32::from(self.overload.is_on());
        self.note_talking(group);
    }

    /// Lets a new burst be heard at once if the last review left room, or else holds it for the next.
    fn begin_burst(&mut self, group: GroupKey, rank: VoiceRank, cost: u32, now: Time) {
        self.overload.room -= f64::from(cost);
        let is_full = self.overload.is_on() && self.overload.room < 0.0;
        let waits = is_full && rank.class != Class::Emergency && !self.has_voice(group);
        let state = if waits { ShedState::Pending } else { ShedState::Heard };
        let (frame_rate, until) = (FrameRate::new(now), now + PAUSE);
        let active =
            ActiveBurst { rank, state, fits: true, cost, frame_rate, until, fits_since: None };
        self.set_active(group, active);
    }

    /// Whether frames of a more urgent burst are still in the group's queue.
    fn has_voice_above(&self, group: GroupKey, class: Class) -> bool {
        let urgent = self.active(group).filter(|active| active.rank.class > class);
        let oldest = || self.jobs.first(self.list(group, GroupQueueKind::Voice));
        urgent.is_some_and(|it| oldest().is_some_and(|job| job.queued <= it.frame_rate.last))
    }

    /// A group's bursts have ended, and their room is free.
    pub(crate) fn end_bursts(&mut self, group: GroupKey, now: Time) {
        if self.overload.is_on() {
            self.active_mut(group).into_iter().for_each(|active| active.until = now);
        }
    }

    /// Gives up what has waited too long in a group's voice or overlap queue.
    pub(super) fn expire(&mut self, group: GroupKey, queue: GroupQueueKind, now: Time) {
        while let Some(entry) = self.entries.get(group.0 as usize)
            && let Some(job) = self.jobs.first(entry.list(queue))
            && let age = self.clock.age(job.since, entry.class(queue))
            && age > WARNING_WAIT
        {
            match queue {
                GroupQueueKind::Voice if age > MAX_WAIT => self.give_up(group, now),
                GroupQueueKind::Voice => return self.note_wait(age, now),
                _ if age > MAX_WAIT => self.drop_first(group, queue),
                _ => return,
            }
        }
    }

    /// Sheds a group's burst. Of an emergency, or of a burst that is too much even alone, only the
    /// oldest frame goes: its first bearers and listeners then hear it whole.
    pub(super) fn give_up(&mut self, group: GroupKey, now: Time) {
        self.note_wait(MAX_WAIT, now);
        let is_emergency = self.active(group).is_some_and(|it| it.rank.class == Class::Emergency);
        if is_emergency || self.overload.first == Some(group) {
            self.drop_first(group, GroupQueueKind::Voice);
        } else {
            self.set_state(group, ShedState::Shed, false);
        }
    }

    /// Shares the estimated capacity among the bursts, best first, if a review is due.
    pub(super) fn review(&mut self, now: Time) {
        let Some(last) = self.overload.reviewed.filter(|&last| now >= last + REVIEW_PERIOD) else {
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
            let Some(state) = self.next_state(candidate, fits, is_over, now) else { continue };
            self.set_state(group, state, is_first || is_over || left.for_heard >= 0.0);
            self.expire(group, GroupQueueKind::Voice, now);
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
        was: SheddingCandidate,
        fits: bool,
        is_over: bool,
        now: Time,
    ) -> Option<ShedState> {
        let is_reserved = self.overload.turned_away.is_some_and(|at| now < at + RESERVE_TIME);
        let delay = if is_reserved { RESERVE_TIME } else { MAX_WAIT };
        let fits_since = &mut self.active_mut(GroupKey(was.group))?.fits_since;
        *fits_since = fits_since.or(Some(now)).filter(|_| fits && was.state == ShedState::Shed);
        let may_resume = is_over || fits_since.is_some_and(|at| now >= at + delay);
        Some(match was.state {
            ShedState::Pending if fits => ShedState::Heard,
            ShedState::Pending => {
                self.overload.turned_away = Some(now);
                ShedState::Shed
            }
            ShedState::Shed if may_resume => ShedState::Resumed,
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
        self.overload.is_late |= wait > REVIEW_PERIOD;
        if self.overload.is_on() {
            return;
        }
        // The first review is due at once, and must know of all who wait.
        self.overload.reviewed =
            Some(Time::ZERO + now.since(Time::ZERO).saturating_sub(REVIEW_PERIOD));
        (self.overload.first, self.overload.room) = (None, 0.0);
        self.capacity.begin_afresh();
        for (entry, group) in self.entries.iter_mut().zip(0..) {
            entry.is_talking = entry.active.is_some_and(|active| now < active.until)
                || !entry.list(GroupQueueKind::Voice).is_empty();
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
    fn list_candidates(&mut self, candidates: &mut Vec<SheddingCandidate>, now: Time) -> f64 {
        let mut talkers = 0.0;
        self.overload.talking.retain(|group| {
            let Some(entry) = self.entries.get_mut(group.0 as usize) else { return false };
            let waiting = entry.list(GroupQueueKind::Voice).length;
            entry.active.take_if(|active| waiting == 0 && now >= active.until);
            entry.is_talking = entry.active.is_some();
            let Some(ActiveBurst { rank, state, cost, frame_rate, .. }) = entry.active else {
                return false;
            };
            talkers += frame_rate.share(now);
            candidates.push(SheddingCandidate {
                class: rank.class.into(),
                depth: 0,
                pool: entry.pool,
                priority: Reverse(rank.priority),
                state,
                burst: rank.burst,
                cost: (f64::from(cost) * frame_rate.share(now)).ceil() as u32,
                waiting,
                group: group.0,
            });
            true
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

    fn set_state(&mut self, group: GroupKey, state: ShedState, fits: bool) {
        if let Some(active) = self.active(group).filter(|it| (it.state, it.fits) != (state, fits)) {
            self.set_active(group, ActiveBurst { state, fits, ..active });
        }
        while state == ShedState::Shed && self.has_voice(group) {
            self.drop_first(group, GroupQueueKind::Voice);
        }
    }

    pub(super) fn active(&self, group: GroupKey) -> Option<ActiveBurst> {
        self.entries.get(group.0 as usize)?.active
    }

    fn active_mut(&mut self, group: GroupKey) -> Option<&mut ActiveBurst> {
        self.entries.get_mut(group.0 as usize)?.active.as_mut()
    }

    fn set_active(&mut self, group: GroupKey, active: ActiveBurst) {
        let Some(entry) = self.entries.get_mut(group.0 as usize) else { return };
        entry.active = Some(active);
        if let Some(old) =
            entry.lines.get_mut(GroupQueueKind::Voice as usize).and_then(Option::take)
        {
            self.ready.remove(old, entry.pool, group);
        }
        self.line_up(group, GroupQueueKind::Voice);
        if self.overload.is_on() {
            self.note_change(group);
        }
    }
}
