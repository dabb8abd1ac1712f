//! Answers questions about bearers, groups and listeners.

use super::Engine;
use crate::spec::Name;
use crate::status::{BearerStatus, Explanation, GroupStatus, ListenerStatus};
use crate::time::Time;

impl Engine {
    /// Why a group is heard, or is not. This allocates.
    pub fn explain(&self, name: &Name, now: Time) -> Option<Explanation> {
        Some(self.groups.view(*self.group_keys.get(name)?)?.explain(&self.shared.bearers, now))
    }

    /// Whether a group's voice is being given up, because the worker has more to send than it can.
    pub fn is_shed(&self, group: &Name) -> bool {
        self.group_keys.get(group).is_some_and(|&key| self.shared.scheduler.is_shed(key))
    }

    /// Whether a tap still has its subject.
    pub fn is_tapping(&self, tap: usize) -> bool {
        self.shared.taps.is_open(tap)
    }

    /// Where a listener is.
    pub fn listener_status(&self, group: &Name, user: &str) -> Option<ListenerStatus> {
        self.groups.view(*self.group_keys.get(group)?)?.listener_status(user)
    }

    /// What a bearer is doing. This allocates.
    pub fn bearer_status(&self, name: &Name) -> Option<BearerStatus> {
        Some(self.shared.bearers.get(self.bearer_keys.get(name)?.0)?.status())
    }

    /// What a group is doing. This allocates.
    pub fn group_status(&self, name: &Name) -> Option<GroupStatus> {
        Some(self.groups.view(*self.group_keys.get(name)?)?.status())
    }

    /// The last number of each group whose latest state the gateway numbered itself.
    pub fn own_numbers(&self) -> impl Iterator<Item = (&Name, u16)> {
        let keys = self.group_keys.iter();
        keys.filter_map(|(name, key)| Some((name, self.groups.view(*key)?.own_number()?)))
    }
}
