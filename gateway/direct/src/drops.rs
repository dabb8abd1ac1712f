//! Why a packet went no further, and how often.

use std::fmt;

use arrayvec::ArrayVec;
use mbms_wire::DropReason;

const OWN_REASONS: usize = 6;

/// Whether a packet goes on, and if not, why.
pub(crate) type ForwardOrDrop<T = ()> = Result<T, Reason>;

/// Why a packet went no further.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Reason {
    /// One that the gateway has too, such as a malformed packet.
    Common(DropReason),
    /// It is our own, handed back by multicast or by a relay.
    Echo,
    /// It is not known to be of a group that we follow.
    OtherGroup,
    /// The voice is from someone who is not known to have the floor.
    NotTalker,
    /// The user's voice could not be held until the floor was free.
    FloorBusy,
    /// The user has talked for too long.
    TalkLimit,
    /// The kernel had no room for it, because packets came faster than they were read.
    ReceiveQueueFull,
}

impl From<DropReason> for Reason {
    fn from(reason: DropReason) -> Self {
        Self::Common(reason)
    }
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Common(reason) => reason.label(),
            Self::Echo => "echo",
            Self::OtherGroup => "other_group",
            Self::NotTalker => "not_talker",
            Self::FloorBusy => "floor_busy",
            Self::TalkLimit => "talk_limit",
            Self::ReceiveQueueFull => "receive_queue_full",
        })
    }
}

/// A counter for each [`Reason`].
#[derive(Clone, Debug, Default)]
pub struct Drops(ArrayVec<(Reason, u64), { DropReason::ALL.len() + OWN_REASONS }>);

impl Drops {
    /// Counts drops.
    pub fn add(&mut self, reason: impl Into<Reason>, drops: u64) {
        let reason = reason.into();
        match self.0.iter_mut().find(|(known, _)| *known == reason) {
            Some((_, count)) => *count += drops,
            None if drops > 0 => drop(self.0.try_push((reason, drops))),
            None => {}
        }
    }

    /// The drops for one reason.
    pub fn get(&self, reason: impl Into<Reason>) -> u64 {
        let reason = reason.into();
        self.iter().find(|&(known, _)| known == reason).map_or(0, |(_, count)| count)
    }

    /// The reasons that have occurred, with their counts.
    pub fn iter(&self) -> impl Iterator<Item = (Reason, u64)> {
        self.0.iter().copied()
    }

    /// Counts the outcome if it is a drop.
    pub(crate) fn sift<T>(&mut self, outcome: ForwardOrDrop<T>) -> Option<T> {
        outcome.map_err(|reason| self.add(reason, 1)).ok()
    }
}

impl fmt::Display for Drops {
    /// Writes `reason=count` for each reason that has occurred, or `none`.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut separator = "";
        for (reason, count) in self.iter() {
            write!(f, "{separator}{reason}={count}")?;
            separator = " ";
        }
        if self.0.is_empty() { f.write_str("none") } else { Ok(()) }
    }
}
