//! Keeps the gateway's own Message Sequence Numbers from running backwards after a crash.
//!
//! The store holds a ceiling that is ahead of each count, and after a crash the count resumes from
//! there. Any group may be given a state to number at any moment, so one common ceiling covers all
//! until they have counted far enough to need their own.

use mbms_engine::{NUMBERS_PER_NOTICE, Name};
use rustc_hash::FxHashMap;

use crate::catalog::{Change, Changes};

/// Small against the 32,768 after which a number looks older, yet room for seven lost notices.
const BLOCK: u16 = 8 * NUMBERS_PER_NOTICE;

#[derive(Debug)]
pub(super) struct Ceilings {
    pub(super) own: FxHashMap<Name, u16>,
    pub(super) common: u16,
    /// Where a group with no ceiling of its own starts in this run.
    start: u16,
}

impl Ceilings {
    /// Reserves the common block that follows the stored one.
    pub(super) fn new(own: FxHashMap<Name, u16>, start: u16) -> Self {
        Self { own, common: start.wrapping_add(BLOCK), start }
    }

    /// Reserves a block for each group that an engine is about to make anew, and returns where
    /// their counts resume.
    pub(super) fn resume(&mut self, changes: &Changes) -> FxHashMap<Name, u16> {
        let made = changes.groups.iter().filter(|c| c.new.is_some() && !c.is_in_place());
        let resumed = made.map(|Change { name, old, .. }| {
            // One that is made again may have used some of the common block.
            let passed = self.own.get(name).copied().or(old.as_ref().map(|_| self.common));
            self.own.extend(passed.map(|last| (name.clone(), last.wrapping_add(BLOCK))));
            (name.clone(), passed.unwrap_or(self.start))
        });
        resumed.collect()
    }

    /// Lowers the ceilings to where the counts have ended, and returns the groups that have one.
    pub(super) fn settle(&mut self, mut counts: Vec<(Name, u16)>) -> Vec<Name> {
        counts.retain(|(group, last)| *last != self.start || self.own.contains_key(group));
        self.own.extend(counts.iter().cloned());
        self.common = self.start;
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
}
