//! Orders the copies that cannot be made at once, for bearers and listeners alike.
//!
//! One packet in can be ten thousand out, so intake only queues a job. Each group has four queues.
//! `ready` picks the next group, `slices` hands out its work, and `shedding` drops voice in overload.

mod capacity;
mod class;
mod clock;
mod frame_rate;
mod jobs;
mod ready;
mod shedding;
mod slices;

use std::cmp::Reverse;

use mbms_wire::DropReason;

use self::capacity::CapacityEstimator;
pub use self::class::CopyClass;
use self::clock::AgeClock;
use self::jobs::{CopyJobStore, JobList, MAX_JOBS};
use self::ready::{PoolKey, QueueRank, ReadyGroups};
use self::shedding::{ActiveBurst, OverloadState, ShedState};
pub(crate) use self::slices::JobProgress;
use self::slices::LoopTurn;
use crate::ids::GroupKey;
use crate::spec::Class;
use crate::time::Time;

/// How many copies are made before anything more urgent gets its turn.
pub(crate) const SLICE: usize = 64;
/// How many copies beyond one for each packet may be made at once, between two turns.
const CREDIT: usize = 2 * SLICE;
/// A group with this many floor jobs waiting floods.
const MAX_FLOOR_JOBS: u32 = 16;

/// Each of a group's queues keeps its order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum GroupQueueKind {
    Floor,
    Voice,
    Repeats,
    Overlap,
}

/// The rank of a group's voice.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct VoiceRank {
    pub(crate) class: Class,
    pub(crate) priority: u32,
    /// Counts up from burst to burst.
    pub(crate) burst: u64,
}

/// All that the scheduler keeps for one group.
#[derive(Clone, Copy, Debug, Default)]
struct GroupQueues {
    lists: [JobList; 4],
    /// The class under which each queue is listed in [`ReadyGroups`], if it is.
    lines: [Option<CopyClass>; 4],
    pool: PoolKey,
    active: Option<ActiveBurst>,
    is_talking: bool,
    has_changed: bool,
}

impl GroupQueues {
    fn list(&self, queue: GroupQueueKind) -> JobList {
        self.lists.get(queue as usize).copied().unwrap_or(JobList::EMPTY)
    }

    fn class(&self, queue: GroupQueueKind) -> CopyClass {
        match queue {
            GroupQueueKind::Floor => CopyClass::Floor,
            GroupQueueKind::Voice => {
                self.active.map_or(CopyClass::Normal, |it| it.rank.class.into())
            }
            GroupQueueKind::Repeats => CopyClass::Repeat,
            GroupQueueKind::Overlap => CopyClass::Overlap,
        }
    }
}

/// `W` says what a job is to do, and how far it has come.
#[derive(Debug)]
pub(crate) struct CopyScheduler<W> {
    credit: usize,
    is_behind: bool,
    overload: OverloadState,
    jobs: CopyJobStore<W>,
    entries: Vec<GroupQueues>,
    ready: ReadyGroups,
    capacity: CapacityEstimator,
    turn: LoopTurn,
    clock: AgeClock,
    tickets: u64,
    /// The groups whose voice has been shed, resumed or has run out, each once.
    changed: Vec<GroupKey>,
    /// The jobs of each class that have been given up, until they are counted.
    given_up: [u32; CopyClass::ALL.len()],
}

impl<W: Clone> CopyScheduler<W> {
    pub(crate) fn new() -> Self {
        Self {
            credit: CREDIT,
            is_behind: false,
            overload: OverloadState::default(),
            jobs: CopyJobStore::new(),
            entries: Vec::new(),
            ready: ReadyGroups::default(),
            capacity: CapacityEstimator::new(),
            turn: LoopTurn::default(),
            clock: AgeClock::default(),
            tickets: 0,
            changed: Vec::new(),
            given_up: [0; _],
        }
    }

    /// Makes all the room that a group can need. This allocates.
    pub(crate) fn add_group(&mut self, group: GroupKey, pool: &str) {
        let groups = self.entries.len().max(group.0 as usize + 1);
        self.entries.resize(groups, GroupQueues::default());
        self.changed.reserve(groups.saturating_sub(self.changed.len()));
        self.overload.reserve(groups);
        let entry = GroupQueues { pool: self.ready.join(group, pool), ..GroupQueues::default() };
        self.entries.get_mut(group.0 as usize).into_iter().for_each(|place| *place = entry);
    }

    pub(crate) fn remove_group(&mut self, group: GroupKey) {
        self.discard(group);
        self.overload.forget(group);
        self.changed.retain(|other| *other != group);
        self.entries.get(group.0 as usize).inspect(|entry| self.ready.leave(entry.pool));
    }

    /// Forgets all that a group has waiting.
    pub(crate) fn discard(&mut self, group: GroupKey) {
        for queue in [
            GroupQueueKind::Floor,
            GroupQueueKind::Voice,
            GroupQueueKind::Repeats,
            GroupQueueKind::Overlap,
        ] {
            while !self.list(group, queue).is_empty() {
                self.pop(group, queue);
            }
        }
    }

    /// While input piles up, all copies are queued: that is quick, and the kernel would drop regardless of rank.
    pub(crate) fn set_behind(&mut self, is_behind: bool) {
        self.is_behind = is_behind;
    }

    pub(crate) fn renew_credit(&mut self) {
        self.credit = CREDIT;
    }

    /// Whether these copies may be made at once, without queueing a job.
    #[inline]
    pub(crate) fn may_copy_now(&mut self, copies: usize) -> bool {
        let is_free = self.jobs.used() == 0 && !self.is_behind && !self.overload.is_on();
        let left = self.credit.checked_sub(copies.saturating_sub(1)).filter(|_| is_free);
        left.inspect(|&left| self.credit = left).is_some()
    }

    /// Whether a group's floor states come faster than they can be copied.
    pub(crate) fn floods(&self, group: GroupKey) -> bool {
        self.list(group, GroupQueueKind::Floor).length >= MAX_FLOOR_JOBS
    }

    /// Queues a job other than voice.
    pub(crate) fn push(
        &mut self,
        group: GroupKey,
        queue: GroupQueueKind,
        work: W,
        packet: &[u8],
        now: Time,
    ) -> Result<(), DropReason> {
        self.add(group, queue, work, packet, now).ok_or(DropReason::FanOutBacklog)
    }

    /// Queues a frame, unless its burst is shed. `estimate` gives its cost in copies.
    pub(crate) fn push_voice(
        &mut self,
        (group, rank): (GroupKey, VoiceRank),
        (work, packet): (W, &[u8]),
        estimate: impl FnOnce() -> usize,
        now: Time,
    ) -> Result<(), DropReason> {
        self.note_frame(group, rank, estimate, now);
        self.expire(group, GroupQueueKind::Voice, now);
        self.expire(group, GroupQueueKind::Overlap, now);
        let is_queued = !self.is_shed(group)
            && self.add(group, GroupQueueKind::Voice, work, packet, now).is_some();
        if !is_queued && !self.is_shed(group) {
            self.give_up(group, now);
        }
        if is_queued { Ok(()) } else { Err(DropReason::Overload) }
    }

    pub(crate) fn has_voice(&self, group: GroupKey) -> bool {
        self.jobs.used() > 0 && !self.list(group, GroupQueueKind::Voice).is_empty()
    }

    pub(crate) fn is_shed(&self, group: GroupKey) -> bool {
        self.overload.is_on() && self.active(group).is_some_and(|it| it.state == ShedState::Shed)
    }

    /// Whether anything waits that goes before repeats.
    pub(crate) fn has_urgent_work(&self) -> bool {
        self.ready.best_class().is_some_and(|class| class < CopyClass::Repeat)
    }

    /// Changes each job that a group has waiting.
    pub(crate) fn for_each_job(&mut self, group: GroupKey, mut change: impl FnMut(&mut W)) {
        let lists = self.entries.get(group.0 as usize).into_iter().flat_map(|entry| entry.lists);
        lists.for_each(|list| self.jobs.for_each(list, &mut change));
    }

    /// When it next needs a turn.
    #[inline]
    pub(crate) fn next_deadline(&self) -> Option<Time> {
        let has_work =
            self.jobs.used() > 0 && self.ready.best_class().is_some() || !self.changed.is_empty();
        if has_work { Some(Time::ZERO) } else { self.overload.next_review() }
    }

    pub(crate) fn next_changed(&mut self) -> Option<GroupKey> {
        let group = self.changed.pop()?;
        self.entries.get_mut(group.0 as usize)?.has_changed = false;
        Some(group)
    }

    /// How many jobs of each class have been given up since the last call.
    pub(crate) fn take_given_up(&mut self) -> impl Iterator<Item = (CopyClass, u32)> + use<W> {
        let counts = std::mem::take(&mut self.given_up);
        CopyClass::ALL.iter().copied().zip(counts).filter(|&(_, jobs)| jobs > 0)
    }

    fn list(&self, group: GroupKey, queue: GroupQueueKind) -> JobList {
        self.entries.get(group.0 as usize).map_or(JobList::EMPTY, |entry| entry.list(queue))
    }

    fn add(
        &mut self,
        group: GroupKey,
        queue: GroupQueueKind,
        work: W,
        packet: &[u8],
        now: Time,
    ) -> Option<()> {
        let entry = self.entries.get_mut(group.0 as usize)?;
        // Each class leaves room for those above it.
        let sixteenths = match entry.class(queue) {
            CopyClass::Floor => 16,
            CopyClass::Emergency => 15,
            CopyClass::ImminentPeril => 14,
            _ => 13,
        };
        let has_room = self.jobs.used() < MAX_JOBS / 16 * sixteenths;
        let list = entry.lists.get_mut(queue as usize).filter(|_| has_room)?;
        self.jobs.push(list, work, packet, (now, self.clock))?;
        self.turn.note_intake();
        self.line_up(group, queue);
        Some(())
    }

    fn pop(&mut self, group: GroupKey, queue: GroupQueueKind) {
        let Some(entry) = self.entries.get_mut(group.0 as usize) else { return };
        entry.lists.get_mut(queue as usize).into_iter().for_each(|list| self.jobs.pop(list));
        self.line_up(group, queue);
    }

    /// Gives up a queue's oldest job.
    fn drop_first(&mut self, group: GroupKey, queue: GroupQueueKind) {
        let Some(entry) = self.entries.get(group.0 as usize) else { return };
        let count = self.given_up.get_mut(entry.class(queue) as usize);
        let Some(count) = count.filter(|_| !entry.list(queue).is_empty()) else { return };
        *count += 1;
        self.pop(group, queue);
        self.note_change(group);
    }

    /// Lists a queue in [`ReadyGroups`] under its present class, or unlists it if it has nothing to send.
    fn line_up(&mut self, group: GroupKey, queue: GroupQueueKind) {
        let Some(entry) = self.entries.get_mut(group.0 as usize) else { return };
        let is_held = queue == GroupQueueKind::Voice
            && entry.active.is_some_and(|active| !active.state.is_heard());
        let wanted = (!is_held && !entry.list(queue).is_empty()).then(|| entry.class(queue));
        let Some(line) = entry.lines.get_mut(queue as usize).filter(|line| **line != wanted) else {
            return;
        };
        if let Some(old) = std::mem::replace(line, wanted) {
            self.ready.remove(old, entry.pool, group);
        }
        if let Some(class) = wanted {
            self.tickets += 1;
            let in_turn = QueueRank { ticket: Reverse(self.tickets), ..QueueRank::default() };
            let oldest = self.jobs.first(entry.list(queue)).filter(|_| class.is_ranked());
            let ranked =
                entry.active.zip(oldest).map(|(ActiveBurst { rank, fits, .. }, oldest)| {
                    QueueRank { priority: rank.priority, fits, ticket: Reverse(oldest.serial) }
                });
            self.ready.add(class, entry.pool, ranked.unwrap_or(in_turn), group);
        }
    }

    fn note_change(&mut self, group: GroupKey) {
        let entry = self.entries.get_mut(group.0 as usize);
        if entry.is_some_and(|entry| !std::mem::replace(&mut entry.has_changed, true)) {
            self.changed.push(group);
        }
    }
}
