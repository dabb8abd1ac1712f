//! All of an engine's groups.
//!
//! A quiet group is small. One that is needed wakes, and takes a place in a pool with all that a
//! call can need. The pool has room for every group, but only the places that have been used are
//! memory, and those of the running calls are close together.

use std::sync::Arc;

use super::AwakeGroup;
use super::history::PacketHistory;
use super::resting::RestingGroup;
use super::wiring::GroupView;
use crate::arena::{Arena, HugePageAdvice};
use crate::ids::GroupKey;
use crate::spec::GroupSpec;
use crate::timer_kind::TimerKind;
use crate::wheel::TimerWheel;

const NOWHERE: u32 = u32::MAX;

#[derive(Debug, Default)]
struct StoredGroup {
    /// `None` while the group is awake, or once it is removed.
    resting: Option<RestingGroup>,
    /// Its place in `histories`, once it has anything to keep there.
    history: Option<u32>,
}

#[derive(Debug, Default)]
pub(crate) struct GroupTable {
    /// By key: each group's place in `awake`, if it has one.
    places: Vec<u32>,
    awake: Arena<AwakeGroup>,
    stored: Arena<StoredGroup>,
    histories: Arena<PacketHistory>,
    /// The last group that was given out for anything but a packet, which may be quiet now.
    last_used: Option<GroupKey>,
    /// A placeholder spec for the free places in `awake`.
    blank: Option<Arc<GroupSpec>>,
}

impl GroupTable {
    pub(crate) fn use_huge_pages(&mut self, advice: HugePageAdvice) {
        self.awake.advice = Some(advice);
    }

    /// Adds a group, with the room that it needs to wake. This allocates.
    pub(crate) fn insert(
        &mut self,
        spec: &Arc<GroupSpec>,
        wheel: &mut TimerWheel<TimerKind>,
    ) -> GroupKey {
        self.blank.get_or_insert_with(|| Arc::clone(spec));
        let key = self.stored.insert(|key| {
            let resting = Some(RestingGroup::new(GroupKey(key), Arc::clone(spec), wheel));
            StoredGroup { resting, history: None }
        });
        self.places.resize(self.places.len().max(key as usize + 1), NOWHERE);
        self.awake.reserve(self.places.len());
        self.histories.reserve(self.places.len());
        GroupKey(key)
    }

    pub(crate) fn remove(&mut self, key: GroupKey) {
        self.rest(key);
        let history = self.stored.free(key.0).and_then(|stored| std::mem::take(stored).history);
        history.and_then(|history| self.histories.free(history));
    }

    /// A group, if it is awake.
    #[inline]
    pub(crate) fn awake(&self, key: GroupKey) -> Option<&AwakeGroup> {
        self.awake.get(*self.places.get(key.0 as usize)?)
    }

    /// Like `get_mut`, but quicker: no packet ends a conversation, so an awake group need not be put to rest.
    #[inline]
    pub(crate) fn for_packet(&mut self, key: GroupKey) -> Option<&mut AwakeGroup> {
        match *self.places.get(key.0 as usize)? {
            NOWHERE => self.get_mut(key),
            place => self.awake.get_mut(place),
        }
    }

    /// A group, woken if need be. It rests again once it is quiet and another is asked for.
    #[inline]
    pub(crate) fn get_mut(&mut self, key: GroupKey) -> Option<&mut AwakeGroup> {
        let last = self.last_used.replace(key).filter(|&last| last != key);
        if let Some(last) = last.filter(|&last| self.awake(last).is_some_and(AwakeGroup::may_rest))
        {
            self.rest(last);
        }
        if *self.places.get(key.0 as usize)? == NOWHERE {
            self.wake(key)?;
        }
        self.awake.get_mut(*self.places.get(key.0 as usize)?)
    }

    /// A group as it is, awake or not.
    pub(crate) fn view(&self, key: GroupKey) -> Option<GroupView<'_>> {
        self.awake(key).map(AwakeGroup::view).or_else(|| {
            let StoredGroup { resting, history } = self.stored.get(key.0)?;
            Some(resting.as_ref()?.view(history.and_then(|history| self.histories.get(history))))
        })
    }

    #[cold]
    fn wake(&mut self, key: GroupKey) -> Option<()> {
        let stored = self.stored.get_mut(key.0)?;
        let history = stored.history.and_then(|place| self.histories.get(place));
        let history = history.cloned().unwrap_or_default();
        let resting = stored.resting.take()?;
        *self.places.get_mut(key.0 as usize)? = self.awake.insert(|_| resting.wake(key, history));
        Some(())
    }

    #[cold]
    fn rest(&mut self, key: GroupKey) -> Option<()> {
        let place = std::mem::replace(self.places.get_mut(key.0 as usize)?, NOWHERE);
        let (stored, blank) = (self.stored.get_mut(key.0)?, self.blank.clone()?);
        let group = (place != NOWHERE).then(|| self.awake.free(place))??;
        stored.resting = Some(group.rest(blank));
        if !group.history.is_empty() {
            let new_place = || self.histories.insert(|_| PacketHistory::default());
            let history = *stored.history.get_or_insert_with(new_place);
            self.histories.get_mut(history)?.clone_from(&group.history);
        }
        Some(())
    }
}
