//! The status of bearers, groups and listeners, as the API shows it.

use std::net::SocketAddr;
use std::time::Duration;

use mbms_wire::floor::Kind;
use mbms_wire::{DropCounts, DropReason, Ssrc};

use crate::command::CallState;
use crate::event::Path;
use crate::spec::{Class, Name};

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
    /// Its group's priority.
    pub priority: u32,
    /// Its audience on the bearer; in a group's status, on all its bearers.
    pub audience: u32,
}

/// A bearer's bursts, each list with the highest rank first.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct BearerStatus {
    /// Those that hold a slot.
    pub on_air: Vec<BurstStatus>,
    /// Those that wait for one.
    pub waiting: Vec<BurstStatus>,
    /// The bytes of the IP packets that have gone on it.
    pub bytes: u64,
}

/// A group's call.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct GroupStatus {
    /// Whether it is being mapped.
    pub in_conversation: bool,
    /// Its bursts.
    pub bursts: Vec<BurstStatus>,
    /// What `Command::SetCallState` has set.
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

/// The facts that explain why a group is heard, or is not.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Explanation {
    /// Its call.
    pub status: GroupStatus,
    /// The last packet from one of its servers.
    pub from_server: Option<Arrival>,
    /// How long ago a burst that is still open had voice.
    pub last_voice: Option<Duration>,
    /// The last packet from a listener.
    pub from_listener: Option<Arrival>,
    /// The last packet from an unknown sender.
    pub from_stranger: Option<Arrival>,
    /// The last packet that was dropped, other than those of unknown senders.
    pub last_drop: Option<(Arrival, DropReason)>,
    /// The packets to it that were dropped.
    pub drops: DropCounts,
    /// The conversation's latest floor state.
    pub floor: Option<Kind>,
    /// The talker that this floor state names.
    pub granted_party: Option<Vec<u8>>,
    /// Whether a state is being replayed.
    pub is_replayed: bool,
    /// The bearers that may carry its voice.
    pub places: Vec<Place>,
}

/// When a packet came, and from where.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Arrival {
    /// How long ago.
    pub age: Duration,
    /// Its sender.
    pub from: SocketAddr,
}

/// One of a group's bearers.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Place {
    /// The bearer.
    pub bearer: Name,
    /// False while the call's delivery or audience keeps it off the bearer.
    pub in_use: bool,
    /// The group's audience there.
    pub audience: u32,
    /// How long ago voice that had a slot was kept off it, and why.
    pub held_back: Option<(Duration, DropReason)>,
    /// Who holds the slots, and who waits.
    pub status: BearerStatus,
}
