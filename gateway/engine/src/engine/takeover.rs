//! Lets one engine go on with another's calls: it stands by, and takes up their state.

use mbms_wire::{Datagram, DropReason};

use super::Engine;
use super::commands::for_each_of;
use crate::command::CommandError;
use crate::group::AwakeGroup;
use crate::output::Sink;
use crate::saved_call::SavedCall;
use crate::spec::Name;
use crate::time::Time;

impl Engine {
    /// The call state that has changed since the last call, of at most so many groups. The first call
    /// begins to keep track. This allocates.
    pub fn changed_calls(&mut self, most_groups: usize) -> Vec<SavedCall> {
        let changes = &mut self.shared.changed_calls;
        changes.track(self.group_keys.values().copied());
        let mut saved = changes.take_removed();
        for (key, changed) in std::iter::from_fn(|| changes.pop()).take(most_groups) {
            if let Some(group) = self.groups.get_mut(key) {
                group.save_call(changed, &self.shared.keyring, &mut saved);
            }
        }
        saved
    }

    /// Whether [`changed_calls`](Self::changed_calls) or [`changed_floors`](Self::changed_floors) has any.
    #[inline]
    pub fn has_unsaved_calls(&self) -> bool {
        !self.shared.changed_calls.is_empty()
            || !self.removed.is_empty()
            || self.shared.changed_floors.as_ref().is_some_and(|changed| !changed.is_empty())
    }

    /// Takes up saved call state. In a takeover, unlike after a restart, handsets have heard no
    /// Unmap, so their sessions hold too.
    pub fn restore_call(
        &mut self,
        now: Time,
        saved: &SavedCall,
        is_takeover: bool,
        sink: &mut impl Sink,
    ) -> Result<(), CommandError> {
        self.check_running()?;
        let (group, cx) = &mut self.group(&saved.group, now, sink)?;
        Ok(group.restore_call(saved, is_takeover, cx)?)
    }

    /// Says whether another gateway serves a pool. If so, its conversations end, and then nothing is
    /// sent for it unasked. The caller keeps its packets away.
    pub fn stand_by(&mut self, now: Time, pool: &str, is_standing_by: bool, sink: &mut impl Sink) {
        for (_, key) in self.bearer_keys.iter().filter(|(name, _)| name.pool() == pool) {
            self.shared
                .bearers
                .get_mut(key.0)
                .into_iter()
                .for_each(|it| it.is_standing_by = is_standing_by);
        }
        if !is_standing_by {
            self.standby_pools.remove(pool);
        } else if self.standby_pools.insert(pool.into()) {
            let own = self.group_keys.iter().filter(|(name, _)| name.pool() == pool);
            // A resting group too may have Unmaps left to repeat.
            let (keys, cx) =
                (own.map(|(_, key)| key.0).collect(), &mut self.shared.context(now, sink));
            for_each_of(keys, &mut self.groups, cx, AwakeGroup::abandon_call);
        }
    }

    /// Whether another gateway serves a pool.
    pub fn is_standing_by(&self, pool: &str) -> bool {
        self.standby_pools.contains(pool)
    }

    /// Like [`Command::ResumeNumbers`](crate::Command::ResumeNumbers), but a count that is further stays.
    pub fn raise_numbers(&mut self, group: &Name, last: u16) -> Result<(), CommandError> {
        let key = self.group_key(group)?;
        self.groups.get_mut(key).into_iter().for_each(|group| group.raise_numbers(last));
        Ok(())
    }

    /// Handles a datagram that the gateway which served its group before has passed on.
    pub fn receive_relayed(
        &mut self,
        now: Time,
        datagram: Datagram<'_>,
        sink: &mut impl Sink,
    ) -> Result<(), DropReason> {
        self.shared.scheduler.renew_credit();
        let (key, cx) = (self.ports.get(&datagram.to), &mut self.shared.context(now, sink));
        cx.out.group = key;
        let outcome = match key.and_then(|key| self.groups.for_packet(key)) {
            None => Err(DropReason::UnknownPort),
            Some(_) if self.stopping => Err(DropReason::Stopping),
            Some(group) if self.standby_pools.contains(group.spec().name.pool()) => {
                Err(DropReason::StandingBy)
            }
            Some(group) => group.receive_relayed(&datagram, cx),
        };
        cx.out.received(datagram.payload.len(), outcome);
        outcome
    }
}
