//! What bearers and groups are doing, for those who ask.

use mbms_wire::Ssrc;

use crate::{Class, Engine, Name};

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
    /// The class that [`Command::SetCallState`](crate::Command::SetCallState) has set.
    pub class: Class,
    /// Its audience on each bearer where it has one.
    pub audience: Vec<(Name, u32)>,
    /// The number of the conversation's latest Taken or Idle.
    pub number: Option<u16>,
}

impl Engine {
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
