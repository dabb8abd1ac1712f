//! What the control plane asks of the engine.

use std::net::SocketAddr;
use std::ops::Range;
use std::sync::Arc;

use mbms_wire::{DropReason, Ssrc};

use crate::spec::{BearerSpec, Class, Delivery, GroupSpec, KeySpec, ListenerSpec, Name};
use crate::tap::Subject;

/// A change or a request. A command that fails changes nothing.
#[derive(Clone, Debug)]
pub enum Command {
    /// Creates a bearer, or changes one while it runs.
    PutBearer(Arc<BearerSpec>),
    /// Removes a bearer that no group uses.
    RemoveBearer(Name),
    /// Creates a group, or changes one while it runs.
    PutGroup(Arc<GroupSpec>),
    /// Removes a group. If it is in a conversation, one Unmap goes out.
    RemoveGroup(Name),
    /// Adds a listener to its group, or changes it.
    PutListener(Arc<ListenerSpec>),
    /// Removes the listener of this MCPTT ID from a group.
    RemoveListener(Name, Arc<str>),
    /// Adds a key, or replaces it. It has no indexes until some are granted.
    PutKey(Arc<KeySpec>),
    /// Removes a key that nothing names.
    RemoveKey(Name),
    /// Lets a key use SRTCP indexes that nothing else has, or ever will.
    GrantIndexes(Name, Range<u32>),
    /// Continues the Message Sequence Numbers that the gateway gave a group before a restart.
    ResumeNumbers {
        /// The group.
        group: Name,
        /// The next state that the gateway numbers gets this plus one.
        last: u16,
    },
    /// Has a group replay what another gateway was replaying for it.
    RestoreFloor(Name, SavedFloor),
    /// Ends every conversation. For use after a stall so long that their state may be out of date.
    EndConversations,
    /// Opens a burst for a talker yet to come; it lapses after a second.
    ReserveBurst(Name),
    /// Sets a call's class, delivery or audience, which packets do not carry, until [`Command::EndCall`].
    SetCallState(Name, CallState),
    /// Takes a floor state as if the group's server had sent it.
    PublishFloor {
        /// The group.
        group: Name,
        /// The message, as on the wire.
        message: Vec<u8>,
    },
    /// Ends the group's call and its conversation.
    EndCall(Name),
    /// Has the tap of this number, below [`MAX_TAPS`](crate::tap::MAX_TAPS), follow a subject or none.
    Tap(usize, Option<Subject>),
    /// Ends every conversation and refuses packets from now on. Unmaps, and SYNC's sequences,
    /// go on for as long as `Engine::advance` is called.
    Stop,
}

/// What a server knows of a call. In a command, what is left out stays as it is.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct CallState {
    /// The lowest class that its bursts count as.
    pub class: Option<Class>,
    /// Its delivery, in place of the group's.
    pub delivery: Option<Delivery>,
    /// How many listen in the coverage of each bearer, in place of the count of its listeners.
    pub audience: Vec<(Name, u32)>,
}

/// The outcome of a command.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Reply {
    /// It is done.
    Done,
    /// Where a reserved burst stands on each of its bearers.
    Reserved(Vec<Placement>),
    /// The Message Sequence Number of the group's latest floor state.
    Published(u16),
}

/// Where a burst stands on one bearer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Placement {
    /// The bearer.
    pub bearer: Name,
    /// Whether the burst holds a slot; otherwise it waits.
    pub admitted: bool,
}

/// Why a command failed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum CommandError {
    /// No such group.
    #[error("there is no group {0}")]
    UnknownGroup(Name),
    /// No such bearer, or the group is not on it.
    #[error("there is no bearer {0}, or the group is not on it")]
    UnknownBearer(Name),
    /// No such key.
    #[error("there is no key {0}")]
    UnknownKey(Name),
    /// Groups still use the bearer.
    #[error("bearer {0} still carries groups")]
    BearerInUse(Name),
    /// Another group has the port.
    #[error("another group receives at {0}")]
    PortInUse(SocketAddr),
    /// The request is refused for a reason for which a packet would have been dropped.
    #[error("{}", .0.help())]
    Refused(#[from] DropReason),
}

/// The state that a group is replaying.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SavedFloor {
    /// The Floor Taken or Floor Idle, with its number and under its server's SSRC.
    pub message: Vec<u8>,
    /// The talker of a Taken, once known.
    pub talker: Option<Ssrc>,
}
