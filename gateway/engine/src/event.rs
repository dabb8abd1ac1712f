//! What the engine reports.

use mbms_wire::Ssrc;

use crate::{Class, Name};

/// Something that happened to a burst on one bearer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Event {
    /// What happened.
    pub kind: EventKind,
    /// The group.
    pub group: Name,
    /// The bearer.
    pub bearer: Name,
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
    /// It is over.
    Ended(BurstEnd),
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
