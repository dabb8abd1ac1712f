//! What a group has been told or has learned, as bytes that another engine can take up.
//!
//! The bytes are stored, so a field's number is never reused.

use std::net::SocketAddr;
use std::sync::Arc;

use prost::Message;

use crate::ids::GroupKey;
use crate::spec::Name;

/// The call state of a group, or of one of its listeners. The floor is saved apart.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SavedCall {
    /// The group.
    pub group: Name,
    /// The listener's MCPTT ID, if this is a listener's.
    pub listener: Option<Arc<str>>,
    /// Empty if there is nothing to keep.
    pub state: Vec<u8>,
}

impl SavedCall {
    /// Puts together what has been stored apart.
    pub fn new(group: Name, listener: Option<Arc<str>>, state: Vec<u8>) -> Self {
        Self { group, listener, state }
    }
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct SavedGroup {
    /// 1 for imminent peril, 2 for an emergency.
    #[prost(uint32, tag = "1")]
    pub(crate) class: u32,
    /// 1 for mixed, 2 for unicast, 3 for broadcast.
    #[prost(uint32, tag = "2")]
    pub(crate) delivery: u32,
    /// A hash of each bearer's ID above its audience, so that a thousand fit a datagram.
    #[prost(fixed64, repeated, tag = "3")]
    pub(crate) audiences: Vec<u64>,
    /// A recent number of the gateway's own count.
    #[prost(uint32, optional, tag = "4")]
    pub(crate) own_number: Option<u32>,
    #[prost(string, tag = "5")]
    pub(crate) server_floor: String,
    #[prost(string, tag = "6")]
    pub(crate) server_media: String,
    #[prost(message, repeated, tag = "7")]
    pub(crate) windows: Vec<SavedReplayWindow>,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct SavedListener {
    /// The signalled port above the one learned through NAT; 0 if they are the same.
    #[prost(uint32, tag = "1")]
    pub(crate) media_ports: u32,
    #[prost(uint32, tag = "2")]
    pub(crate) floor_ports: u32,
    #[prost(fixed32, optional, tag = "3")]
    pub(crate) voice_ssrc: Option<u32>,
    #[prost(fixed32, optional, tag = "4")]
    pub(crate) floor_ssrc: Option<u32>,
    #[prost(message, repeated, tag = "5")]
    pub(crate) windows: Vec<SavedReplayWindow>,
    /// A hash of the ID of each bearer on which its handset has joined the group.
    #[prost(fixed32, repeated, tag = "6")]
    pub(crate) sessions: Vec<u32>,
    #[prost(bool, tag = "7")]
    pub(crate) misses_probes: bool,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct SavedReplayWindow {
    /// The key's check value.
    #[prost(fixed32, tag = "1")]
    pub(crate) key: u32,
    #[prost(fixed32, tag = "2")]
    pub(crate) sender: u32,
    #[prost(uint32, tag = "3")]
    pub(crate) highest: u32,
    #[prost(bytes, tag = "4")]
    pub(crate) seen: Vec<u8>,
}

pub(crate) fn saved_address(address: Option<SocketAddr>) -> String {
    address.map(|address| address.to_string()).unwrap_or_default()
}

/// Which of a group's records have changed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct ChangedRecords {
    pub(crate) own: bool,
    pub(crate) listeners: bool,
}

/// The groups whose call state has changed. It has room for all, so that no packet allocates.
#[derive(Debug, Default)]
pub(crate) struct ChangedCalls {
    listed: Vec<GroupKey>,
    /// By key. Empty until a caller asks for changes.
    changed: Vec<ChangedRecords>,
    is_tracking: bool,
    /// The records of groups and listeners that have been removed.
    removed: Vec<SavedCall>,
}

impl ChangedCalls {
    pub(crate) fn track(&mut self, groups: impl Iterator<Item = GroupKey>) {
        if !std::mem::replace(&mut self.is_tracking, true) {
            groups.for_each(|key| self.add_group(key));
        }
    }

    pub(crate) fn add_group(&mut self, key: GroupKey) {
        if self.is_tracking {
            let groups = self.changed.len().max(key.0 as usize + 1);
            self.changed.resize(groups, ChangedRecords::default());
            self.listed.reserve(groups - self.listed.len());
        }
    }

    #[cold]
    pub(crate) fn note(&mut self, key: Option<GroupKey>, is_of_listener: bool) {
        let Some((key, changed)) =
            key.and_then(|it| Some((it, self.changed.get_mut(it.0 as usize)?)))
        else {
            return;
        };
        if *changed == ChangedRecords::default() {
            self.listed.push(key);
        }
        changed.listeners |= is_of_listener;
        changed.own |= !is_of_listener;
    }

    /// This allocates.
    pub(crate) fn note_removal(&mut self, group: &Name, listener: Option<&Arc<str>>) {
        let gone = || SavedCall::new(group.clone(), listener.cloned(), Vec::new());
        self.removed.extend(self.is_tracking.then(gone));
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.listed.is_empty() && self.removed.is_empty()
    }

    pub(crate) fn take_removed(&mut self) -> Vec<SavedCall> {
        std::mem::take(&mut self.removed)
    }

    pub(crate) fn pop(&mut self) -> Option<(GroupKey, ChangedRecords)> {
        let key = self.listed.pop()?;
        Some((key, std::mem::take(self.changed.get_mut(key.0 as usize)?)))
    }
}
