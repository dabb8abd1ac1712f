//! Keeps the gateway's own Message Sequence Numbers from running backwards after a crash.
//!
//! For each group that numbers its states, the store holds a ceiling that is ahead of its count.
//! After a crash the count resumes from there.

use mbms_engine::{NUMBERS_PER_NOTICE, Name, Numbering};
use rustc_hash::FxHashMap;

use crate::catalog::Changes;

/// Small against the 32,768 after which a number looks older, yet room for seven lost notices.
const BLOCK: u16 = 8 * NUMBERS_PER_NOTICE;

#[derive(Debug, Default)]
pub(super) struct Ceilings(pub(super) FxHashMap<Name, u16>);

impl Ceilings {
    /// Reserves a block for each group that an engine is about to make anew, and returns where
    /// their counts resume.
    pub(super) fn resume(&mut self, changes: &Changes) -> FxHashMap<Name, u16> {
        let made = changes.groups.iter().filter(|change| !change.is_in_place());
        let resumed = made.filter_map(|change| {
            let counts = change.new.as_ref()?.spec.numbering == Numbering::Gateway;
            let last = self.0.get(&change.name).copied().or(counts.then_some(0))?;
            self.0.insert(change.name.clone(), last.wrapping_add(BLOCK));
            Some((change.name.clone(), last))
        });
        resumed.collect()
    }

    /// Moves a ceiling ahead of a number that has been used, and says whether it moved.
    pub(super) fn raise(&mut self, group: &Name, used: u16) -> bool {
        let wanted = used.wrapping_add(BLOCK);
        // A notice from before the group was last resumed must not lower its ceiling.
        let is_ahead = |ceiling: &u16| ceiling.wrapping_sub(wanted) <= 2 * BLOCK;
        let moves = !self.0.get(group).is_some_and(is_ahead);
        if moves {
            self.0.insert(group.clone(), wanted);
        }
        moves
    }
}
