//! Picks the group to serve next: the highest class, its pools in turn, and a pool's best group.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

use rustc_hash::FxHashMap;

use super::{CopyClass, SLICE};
use crate::ids::GroupKey;

const CLASSES: usize = CopyClass::ALL.len();

/// A pool's place in the scheduler.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct PoolKey(u32);

/// A group's place in the line of its pool and class. Higher goes first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct QueueRank {
    pub(super) priority: u32,
    /// False for a burst that is to have only the time that the others leave.
    pub(super) fits: bool,
    pub(super) ticket: Reverse<u64>,
}

/// A rank, its group, and that group's generation when the entry was made.
type HeapEntry = (QueueRank, u32, u32);

/// The groups of one pool that wait in one class.
#[derive(Debug, Default)]
struct ReadyQueue {
    /// Removal only steps the generation; stale entries are cleared later. The top is never stale.
    places: BinaryHeap<HeapEntry>,
    waiting: usize,
}

#[derive(Debug, Default)]
struct PoolQueues {
    lines: [ReadyQueue; CLASSES],
    groups: usize,
}

/// Counts how often each group has left each class's queue, which tells stale heap entries from live ones.
#[derive(Debug, Default)]
struct QueueGenerations(Vec<[u32; CLASSES]>);

impl QueueGenerations {
    fn of(&mut self, group: u32, class: CopyClass) -> Option<&mut u32> {
        self.0.get_mut(group as usize)?.get_mut(class as usize)
    }

    fn is_current(&mut self, &(_, group, generation): &HeapEntry, class: CopyClass) -> bool {
        self.of(group, class).is_some_and(|current| *current == generation)
    }
}

#[derive(Debug, Default)]
pub(super) struct ReadyGroups {
    pools: Vec<PoolQueues>,
    pool_keys: FxHashMap<Box<str>, PoolKey>,
    generations: QueueGenerations,
    /// For each class, the pools that have a group in line.
    rounds: [VecDeque<PoolKey>; CLASSES],
    /// For each class, how much of its slice the pool at the front has used.
    spent: [usize; CLASSES],
}

impl ReadyGroups {
    /// Makes room for one more group of a pool. This allocates.
    pub(super) fn join(&mut self, group: GroupKey, name: &str) -> PoolKey {
        self.generations.0.resize(self.generations.0.len().max(group.0 as usize + 1), [0; CLASSES]);
        let key = self.pool_keys.get(name).copied().unwrap_or_else(|| {
            let vacant = self.pools.iter().position(|pool| pool.groups == 0);
            let key = PoolKey(vacant.unwrap_or(self.pools.len()) as u32);
            self.pools.extend(vacant.is_none().then(PoolQueues::default));
            self.rounds.iter_mut().for_each(|round| round.reserve(self.pools.len()));
            self.pool_keys.insert(name.into(), key);
            key
        });
        if let Some(PoolQueues { lines, groups }) = self.pools.get_mut(key.0 as usize) {
            *groups += 1;
            for ReadyQueue { places, .. } in lines {
                places.reserve((2 * *groups).saturating_sub(places.len()));
            }
        }
        key
    }

    /// The group must be in no line.
    pub(super) fn leave(&mut self, key: PoolKey) {
        if let Some(pool) = self.pools.get_mut(key.0 as usize) {
            pool.groups -= 1;
            if pool.groups == 0 {
                self.pool_keys.retain(|_, other| *other != key);
            }
        }
    }

    /// The highest class in which a group waits.
    pub(super) fn best_class(&self) -> Option<CopyClass> {
        let mut classes = CopyClass::ALL.iter().zip(&self.rounds);
        classes.find(|(_, round)| !round.is_empty()).map(|(&class, _)| class)
    }

    /// Whether a group waits in a class below `above` and above `below`.
    pub(super) fn has_any_between(&self, above: CopyClass, below: CopyClass) -> bool {
        let mut classes = CopyClass::ALL.iter().zip(&self.rounds);
        classes.any(|(&class, round)| above < class && class < below && !round.is_empty())
    }

    pub(super) fn next(&self) -> Option<(CopyClass, GroupKey)> {
        let class = self.best_class()?;
        let pool = self.pools.get(self.rounds.get(class as usize)?.front()?.0 as usize)?;
        Some((class, GroupKey(pool.lines.get(class as usize)?.places.peek()?.1)))
    }

    pub(super) fn add(
        &mut self,
        class: CopyClass,
        pool: PoolKey,
        rank: QueueRank,
        group: GroupKey,
    ) {
        let Some((line, round, generations)) = self.line(class, pool) else { return };
        if line.waiting == 0 {
            round.push_back(pool);
        }
        if line.places.len() == line.places.capacity() {
            line.places.retain(|place| generations.is_current(place, class));
        }
        line.places.extend(generations.of(group.0, class).map(|it| (rank, group.0, *it)));
        line.waiting += 1;
    }

    pub(super) fn remove(&mut self, class: CopyClass, pool: PoolKey, group: GroupKey) {
        let Some((line, round, generations)) = self.line(class, pool) else { return };
        generations.of(group.0, class).into_iter().for_each(|it| *it = it.wrapping_add(1));
        line.waiting -= 1;
        if line.waiting == 0 {
            line.places.clear();
            round.iter().position(|other| *other == pool).and_then(|at| round.remove(at));
        }
        line.clear_top(class, generations);
    }

    /// Gives the first group of a line a later ticket.
    pub(super) fn yield_turn(&mut self, class: CopyClass, pool: PoolKey, ticket: u64) {
        let Some((line, _, generations)) = self.line(class, pool) else { return };
        line.places.peek_mut().into_iter().for_each(|mut first| first.0.ticket = Reverse(ticket));
        line.clear_top(class, generations);
    }

    /// Charges work to the pool whose turn it is, and passes the turn on after a slice.
    pub(super) fn charge(&mut self, class: CopyClass, cost: usize) {
        let (round, spent) =
            (self.rounds.get_mut(class as usize), self.spent.get_mut(class as usize));
        let Some((round, spent)) = round.zip(spent) else { return };
        *spent += cost;
        if *spent >= SLICE {
            *spent = 0;
            round.rotate_left(round.len().min(1));
        }
    }

    /// What is left of the slice of the pool whose turn it is.
    pub(super) fn allowance(&self, class: CopyClass) -> usize {
        SLICE.saturating_sub(self.spent.get(class as usize).copied().unwrap_or(0))
    }

    fn line(
        &mut self,
        class: CopyClass,
        pool: PoolKey,
    ) -> Option<(&mut ReadyQueue, &mut VecDeque<PoolKey>, &mut QueueGenerations)> {
        let line = self.pools.get_mut(pool.0 as usize)?.lines.get_mut(class as usize)?;
        Some((line, self.rounds.get_mut(class as usize)?, &mut self.generations))
    }
}

impl ReadyQueue {
    fn clear_top(&mut self, class: CopyClass, generations: &mut QueueGenerations) {
        while self.places.peek().is_some_and(|first| !generations.is_current(first, class)) {
            self.places.pop();
        }
    }
}
