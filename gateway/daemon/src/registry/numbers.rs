//! Keeps the gateway's own Message Sequence Numbers from running backwards after a crash.
//!
//! The store holds a ceiling that is ahead of each count, and after a crash the count resumes from
//! there. Any group may be given a state to number at any moment, so a common ceiling covers all
//! until they have counted far enough to need their own. In a cluster each pool has its own.

use mbms_engine::{NUMBERS_PER_NOTICE, Name};
use rustc_hash::FxHashMap;

use crate::catalog::{CatalogChanges, RecordChange};

/// Small against the 32,768 after which a number looks older, yet room for seven lost notices.
const BLOCK: u16 = 8 * NUMBERS_PER_NOTICE;

/// Where a standby's count resumes: beyond what the owner can have used since it set this ceiling, and
/// so far below it that the standby need not wait for the store.
pub(super) fn standby_number(ceiling: u16) -> u16 {
    ceiling.wrapping_sub(BLOCK - 2 * NUMBERS_PER_NOTICE)
}

#[derive(Debug)]
pub(super) struct ReservedEventNumbers {
    pub(super) own: FxHashMap<Name, u16>,
    /// By pool, and under the empty name for the pools that have none.
    pub(super) common: FxHashMap<String, SharedReservation>,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct SharedReservation {
    /// Where a group with no ceiling of its own starts in this run.
    start: u16,
    pub(super) ceiling: u16,
}

impl SharedReservation {
    /// Reserves the block that follows the stored one.
    fn after(start: u16) -> Self {
        Self { start, ceiling: start.wrapping_add(BLOCK) }
    }
}

impl ReservedEventNumbers {
    pub(super) fn new(own: FxHashMap<Name, u16>, mut stored: FxHashMap<String, u16>) -> Self {
        stored.entry(String::new()).or_default();
        let common =
            stored.into_iter().map(|(pool, start)| (pool, SharedReservation::after(start)));
        Self { own, common: common.collect() }
    }

    /// Takes on the stored ceilings of a pool that comes to this node.
    pub(super) fn open(&mut self, pool: &str, common: u16, own: FxHashMap<Name, u16>) {
        self.common.insert(pool.into(), SharedReservation::after(common));
        self.own.extend(own);
    }

    pub(super) fn close(&mut self, pool: &str) {
        self.common.remove(pool);
        self.own.retain(|group, _| group.pool() != pool);
    }

    /// Gives each of these pools a common ceiling of its own.
    pub(super) fn split<'a>(&mut self, pools: impl Iterator<Item = &'a str>) {
        pools.for_each(|pool| _ = self.common.insert(pool.into(), self.common_of(pool)));
    }

    /// Reserves a block for each group that an engine is about to make anew, and returns where
    /// their counts resume.
    pub(super) fn resume(&mut self, changes: &CatalogChanges) -> FxHashMap<Name, u16> {
        let made = changes.groups.iter().filter(|c| c.new.is_some() && !c.is_in_place());
        let resumed = made.map(|RecordChange { name, old, .. }| {
            let common = self.common_of(name.pool());
            // One that is made again may have used some of the common block.
            let passed = self.own.get(name).copied().or(old.as_ref().map(|_| common.ceiling));
            self.own.extend(passed.map(|last| (name.clone(), last.wrapping_add(BLOCK))));
            (name.clone(), passed.unwrap_or(common.start))
        });
        resumed.collect()
    }

    /// Lowers the ceilings to where the counts have ended, and returns the groups that have one.
    pub(super) fn settle(&mut self, mut counts: Vec<(Name, u16)>) -> Vec<Name> {
        counts.retain(|(group, last)| {
            *last != self.common_of(group.pool()).start || self.own.contains_key(group)
        });
        self.own.extend(counts.iter().cloned());
        self.common.values_mut().for_each(|common| common.ceiling = common.start);
        counts.into_iter().map(|(group, _)| group).collect()
    }

    /// Moves a ceiling ahead of a number that has been used, and says whether it moved.
    pub(super) fn raise(&mut self, group: &Name, used: u16) -> bool {
        let wanted = used.wrapping_add(BLOCK);
        // A notice from before the group was last resumed must not lower its ceiling.
        let is_ahead = |ceiling: &u16| ceiling.wrapping_sub(wanted) <= 2 * BLOCK;
        let moves = !self.own.get(group).is_some_and(is_ahead);
        if moves {
            self.own.insert(group.clone(), wanted);
        }
        moves
    }

    fn common_of(&self, pool: &str) -> SharedReservation {
        self.common.get(pool).or(self.common.get("")).copied().unwrap_or_default()
    }
}
