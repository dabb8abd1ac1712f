//! The client's floor state machine, as far as a request goes (TS 24.380 6.2.4).

use mbms_wire::floor::Kind;

/// What has become of the user's last key press.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum FloorRequestStatus {
    /// There has been none, or it has been answered.
    #[default]
    Settled,
    /// It awaits its answer.
    Pending,
    /// A Floor Taken for someone else came first, so the handset discards the answer.
    Lost {
        /// Whether that Taken told the handset nothing new.
        to_repeat: bool,
    },
}

impl FloorRequestStatus {
    /// Takes a Floor Taken for someone else.
    pub(super) fn cancel(&mut self, to_repeat: bool) {
        if *self == Self::Pending {
            *self = Self::Lost { to_repeat };
        }
    }

    /// Says whether the handset acts on a message for it alone.
    pub(super) fn admits(&mut self, kind: Kind) -> bool {
        let is_answer = matches!(kind, Kind::GRANTED | Kind::DENY);
        if is_answer && *self == Self::Pending {
            *self = Self::Settled;
        }
        !(is_answer && matches!(self, Self::Lost { .. }))
    }
}
