//! The engine's timers, by what is due when each fires.

use crate::ids::{BearerKey, GroupKey};

/// What a timer is for.
#[derive(Clone, Copy, Debug)]
pub(crate) enum TimerKind {
    /// A burst or the conversation may have gone silent, or a held sender report has expired.
    Silence(GroupKey),
    /// A Map or an Unmap is due.
    Mapping(GroupKey),
    /// The floor state is due again.
    Replay(GroupKey),
    /// The floor state is due again on unicast.
    Resend(GroupKey),
    /// The time for answering a reception probe is over.
    Probe(GroupKey),
    /// A Floor Granted has waited long enough for the Taken that names its listener.
    Grant(GroupKey),
    /// The bearer has room for signalling that waits.
    Backlog(BearerKey),
    /// A burst has lost or gained a slot, or may now be pre-empted by one with a larger audience.
    Slots(BearerKey),
    /// A SYNC sequence is over.
    Sequence(BearerKey),
}

impl TimerKind {
    pub(crate) fn group(self) -> Option<GroupKey> {
        match self {
            Self::Silence(group)
            | Self::Mapping(group)
            | Self::Replay(group)
            | Self::Resend(group)
            | Self::Probe(group)
            | Self::Grant(group) => Some(group),
            Self::Backlog(_) | Self::Slots(_) | Self::Sequence(_) => None,
        }
    }
}
