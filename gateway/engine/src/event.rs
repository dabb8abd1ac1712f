//! What the engine reports.

use std::fmt;
use std::sync::Arc;

use mbms_wire::{Ssrc, Tmgi};

use crate::spec::{Class, Name};

/// Something that happened to a burst on one bearer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Event {
    /// What happened.
    pub kind: EventKind,
    /// The group.
    pub group: Name,
    /// The bearer.
    pub bearer: Name,
    /// The burst: the same in all its events, on every bearer, and unique within the engine.
    pub burst: u64,
    /// The talker, once known.
    pub talker: Option<Ssrc>,
    /// The burst's class.
    pub class: Class,
}

/// What happened to a burst.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum EventKind {
    /// It got a slot as it began.
    Admitted,
    /// It found no slot as it began, and waits.
    Refused,
    /// It lost its slot, and waits.
    Preempted {
        /// The group that took the slot; `None` when the bearer has lost the slot.
        by: Option<Name>,
    },
    /// It got a slot after waiting.
    Promoted,
    /// It has another talker or another class.
    Changed,
    /// It is over.
    Ended(BurstEnd),
}

impl fmt::Display for EventKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Admitted => f.write_str("admitted"),
            Self::Refused => f.write_str("refused"),
            Self::Preempted { by: Some(group) } => write!(f, "pre-empted by {group}"),
            Self::Preempted { by: None } => f.write_str("pre-empted"),
            Self::Promoted => f.write_str("promoted"),
            Self::Changed => f.write_str("changed"),
            Self::Ended(_) => f.write_str("ended"),
        }
    }
}

/// What ended a burst.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BurstEnd {
    /// A floor message: Idle, Release Multi Talker, or Taken for a sole other talker.
    Floor,
    /// No voice came for the `burst` time.
    Silence,
    /// It was a reservation, and no talker came.
    Lapsed,
    /// The conversation ended, or the group left the bearer.
    CallEnded,
}

/// Something that happened, other than to a burst.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Notice {
    /// The last Message Sequence Number that the gateway gave, for storing. It comes when the group
    /// begins to number its states, and then every `NUMBERS_PER_NOTICE`.
    Numbered(Name, u16),
    /// A key has used half of the indexes that it was last granted.
    IndexesLow(Name),
    /// One listener has moved, by its report or for want of answers to probes.
    ListenerMoved {
        /// Its group.
        group: Name,
        /// Its MCPTT ID.
        user: Arc<str>,
        /// Where it is now.
        path: Path,
    },
    /// A bearer has come on the air, or gone off it.
    BearerUp(Name, bool),
    /// A bearer has a TMGI, having had another or none.
    TmgiChanged(Name, Tmgi),
}

/// How a listener hears a burst that has its slots.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Path {
    /// On one of the group's bearers.
    Bearer,
    /// By unicast.
    Unicast,
    /// By unicast, because it has stopped answering probes.
    Unanswered,
}

/// A burst has been given up for want of time, or is heard again.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SheddingEvent {
    /// Its group.
    pub group: Name,
    /// The burst, as in its other events.
    pub burst: u64,
    /// The talker, once known.
    pub talker: Option<Ssrc>,
    /// Its class.
    pub class: Class,
    /// False when it is heard again.
    pub is_shed: bool,
}
