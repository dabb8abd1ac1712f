//! What bearers and groups are doing, for those who ask.

use std::net::SocketAddr;

use mbms_wire::Ssrc;

use crate::{CallState, Class, Engine, Name, Path};

/// One burst.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BurstStatus {
    /// As in its events.
    pub id: u64,
    /// Its group.
    pub group: Name,
    /// The talker, once known.
    pub talker: Option<Ssrc>,
    /// Its class.
    pub class: Class,
}

/// A bearer's bursts, each list with the highest rank first.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct BearerStatus {
    /// Those that hold a slot.
    pub on_air: Vec<BurstStatus>,
    /// Those that wait for one.
    pub waiting: Vec<BurstStatus>,
}

/// A group's call.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct GroupStatus {
    /// Whether it is being mapped.
    pub in_conversation: bool,
    /// Its bursts.
    pub bursts: Vec<BurstStatus>,
    /// What [`Command::SetCallState`](crate::Command::SetCallState) has set.
    pub call: CallState,
    /// How many listeners it has.
    pub listeners: usize,
    /// The number of the conversation's latest Taken or Idle.
    pub number: Option<u16>,
}

/// A listener, as its packets and probes have shown it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ListenerStatus {
    /// How it hears a burst that has its slots.
    pub path: Path,
    /// Where its voice goes, which NAT may have changed.
    pub media: SocketAddr,
    /// Where its floor messages go, which NAT may have changed.
    pub floor: SocketAddr,
}

impl Engine {
    /// Where a listener is.
    pub fn listener_status(&self, group: &Name, user: &str) -> Option<ListenerStatus> {
        self.groups.get(self.group_keys.get(group)?.0)?.listener_status(user)
    }

    /// What a bearer is doing. This allocates.
    pub fn bearer_status(&self, name: &Name) -> Option<BearerStatus> {
        Some(self.shared.bearers.get(self.bearer_keys.get(name)?.0)?.status())
    }

    /// What a group is doing. This allocates.
    pub fn group_status(&self, name: &Name) -> Option<GroupStatus> {
        Some(self.groups.get(self.group_keys.get(name)?.0)?.status())
    }

    /// The last number of each group whose latest state the gateway numbered itself.
    pub fn own_numbers(&self) -> impl Iterator<Item = (&Name, u16)> {
        let keys = self.group_keys.iter();
        keys.filter_map(|(name, key)| Some((name, self.groups.get(key.0)?.own_number()?)))
    }
}
