//! Hands out the queued work, a slice at a time.

use std::time::Duration;

use arrayvec::ArrayVec;
use mbms_wire::MAX_PAYLOAD;

use super::{CopyClass, CopyScheduler, GroupQueueKind, SLICE};
use crate::ids::GroupKey;
use crate::time::Time;

/// The least and the most work in one turn of the loop, in copies.
const TURN: (usize, usize) = (2 * SLICE, 8 * SLICE);
/// A longer turn is a stall of the host, and says nothing of the load.
const LONGEST_TURN: Duration = Duration::from_millis(50);
/// For this long a floor state lets its own group's earlier voice go first, so that an Idle
/// does not overtake the last word.
const VOICE_FIRST: Duration = Duration::from_millis(2);

/// One turn of the caller's loop.
#[derive(Debug, Default)]
pub(super) struct LoopTurn {
    began: Time,
    /// The jobs queued since the last.
    intake: usize,
    allowance: usize,
    done: usize,
    done_for_floor: usize,
}

impl LoopTurn {
    pub(super) fn note_intake(&mut self) {
        self.intake += 1;
    }
}

/// A job, lent out for one slice.
#[derive(Debug)]
pub(crate) struct JobSlice<W> {
    pub(crate) group: GroupKey,
    pub(crate) work: W,
    /// The most copies to make.
    pub(crate) limit: usize,
    queue: GroupQueueKind,
    /// The class that is being served.
    line: CopyClass,
}

/// What is left of a job after a slice.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum JobProgress {
    More,
    /// Only its overlap copies.
    Overlap,
    Done,
}

impl<W: Clone> CopyScheduler<W> {
    pub(crate) fn begin_turn(&mut self, now: Time) {
        let last = std::mem::take(&mut self.turn);
        let length = now.since(last.began);
        // Jobs that came since the last turn have not waited through it.
        if last.intake < self.jobs.used() {
            self.clock.advance(length.min(LONGEST_TURN), last.done_for_floor, last.done);
        }
        let was_busy = last.done >= last.allowance && last.done > 0;
        if was_busy && last.intake < self.jobs.used() && length <= LONGEST_TURN {
            self.capacity.note_busy_turn(last.done, length);
        }
        // The allowance follows the intake, within bounds, so that neither copying nor receiving starves.
        let allowance = last.intake.clamp(TURN.0, TURN.1);
        self.turn = LoopTurn { began: now, allowance, ..LoopTurn::default() };
        self.review(now);
    }

    /// The next job of this turn, with its packet put in `packet`. [`Self::end_slice`] must follow.
    pub(crate) fn begin_slice(
        &mut self,
        packet: &mut ArrayVec<u8, MAX_PAYLOAD>,
        now: Time,
    ) -> Option<JobSlice<W>> {
        let allowance = self.turn.allowance.checked_sub(self.turn.done).filter(|&left| left > 0)?;
        let (line, group, queue) = loop {
            let (line, group) = self.ready.next()?;
            let queue = match line {
                CopyClass::Floor if self.yields_to_own_voice(group, now) => GroupQueueKind::Voice,
                CopyClass::Floor => GroupQueueKind::Floor,
                CopyClass::Repeat => GroupQueueKind::Repeats,
                CopyClass::Overlap => GroupQueueKind::Overlap,
                _ => GroupQueueKind::Voice,
            };
            let waiting = self.jobs.used();
            if matches!(queue, GroupQueueKind::Voice | GroupQueueKind::Overlap) {
                self.expire(group, queue, now);
            }
            if self.jobs.used() == waiting {
                break (line, group, queue);
            }
        };
        let list = self.entries.get(group.0 as usize)?.list(queue);
        packet.clear();
        packet.try_extend_from_slice(self.jobs.first_packet(list)).ok()?;
        let (work, limit) =
            (self.jobs.first(list)?.work.clone(), allowance.min(self.ready.allowance(line)));
        Some(JobSlice { group, work, limit, queue, line })
    }

    /// Takes a job back after work worth `cost` copies. If it is done, gives its class and its time in the queue.
    pub(crate) fn end_slice(
        &mut self,
        JobSlice { group, work, queue, line, .. }: JobSlice<W>,
        (cost, progress): (usize, JobProgress),
        now: Time,
    ) -> Option<(CopyClass, Duration)> {
        let cost = cost.max(1);
        self.turn.done += cost;
        self.turn.done_for_floor += if queue == GroupQueueKind::Floor { cost } else { 0 };
        let entry = self.entries.get_mut(group.0 as usize)?;
        if !line.is_ranked() {
            self.tickets += 1;
            self.ready.yield_turn(line, entry.pool, self.tickets);
        } else if let Some(next) =
            self.jobs.second(entry.list(queue)).filter(|_| progress != JobProgress::More)
        {
            self.ready.yield_turn(line, entry.pool, next.serial);
        }
        self.ready.charge(line, cost);
        let (class, job) = (entry.class(queue), self.jobs.first_mut(entry.list(queue))?);
        (job.work, job.cost) = (work, job.cost + cost as u32);
        if progress == JobProgress::More {
            return None;
        }
        let waited = now.since(job.queued);
        if let Some(active) = entry.active.as_mut().filter(|_| queue == GroupQueueKind::Voice) {
            active.cost = job.cost;
        }
        if let (JobProgress::Overlap, GroupQueueKind::Voice, [_, voice, _, overlap]) =
            (progress, queue, &mut entry.lists)
        {
            self.jobs.pass_on(voice, overlap);
            self.line_up(group, GroupQueueKind::Voice);
            self.line_up(group, GroupQueueKind::Overlap);
        } else {
            self.pop(group, queue);
        }
        Some((class, waited))
    }

    fn yields_to_own_voice(&self, group: GroupKey, now: Time) -> bool {
        let Some(entry) = self.entries.get(group.0 as usize) else { return false };
        let [_, Some(voice_class), ..] = entry.lines else { return false };
        let oldest = |queue| self.jobs.first(entry.list(queue));
        let Some((floor, voice)) = oldest(GroupQueueKind::Floor).zip(oldest(GroupQueueKind::Voice))
        else {
            return false;
        };
        voice.serial < floor.serial
            && now < floor.queued + VOICE_FIRST
            && !self.ready.has_any_between(CopyClass::Floor, voice_class)
    }
}
