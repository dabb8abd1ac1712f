//! Gives each Floor Taken and Idle one Message Sequence Number, for all bearers and listeners.

use mbms_wire::rtp;

use super::order::SequenceContinuity;
use crate::output::NUMBERS_PER_NOTICE;
use crate::spec::Numbering;

/// A group's Message Sequence Numbers, which run on from one conversation to the next.
#[derive(Debug, Default)]
pub(super) struct SequenceNumbers {
    last: u16,
    aired: AiredState,
    /// Whether it is the gateway's own, rather than a server's.
    is_own: bool,
}

/// What has gone out in this conversation.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum AiredState {
    #[default]
    Nothing,
    Last,
    /// Another gateway's state, whose number need not be the last.
    Restored,
}

/// A state's number.
#[derive(Clone, Copy, Debug)]
pub(super) struct FloorStateNumber {
    pub(super) number: u16,
    /// Whether the caller must be told how far the gateway's own count has come.
    pub(super) is_milestone: bool,
}

impl SequenceNumbers {
    /// Numbers a new state, which came with `given`.
    pub(super) fn stamp(
        &mut self,
        given: Option<u16>,
        count: SequenceContinuity,
        whose: Numbering,
    ) -> FloorStateNumber {
        // A handset may take only rising numbers, and the counts of a server's legs drift apart.
        let fits = |number: &u16| {
            self.aired != AiredState::Last
                || rtp::is_after(*number, self.last)
                || count == SequenceContinuity::StartsAnew
        };
        let kept = given.filter(|_| whose == Numbering::Server).filter(fits);
        let (number, is_own) = (kept.unwrap_or(self.last.wrapping_add(1)), kept.is_none());
        let is_milestone = is_own && (!self.is_own || number.is_multiple_of(NUMBERS_PER_NOTICE));
        *self = Self { last: number, aired: AiredState::Last, is_own };
        FloorStateNumber { number, is_milestone }
    }

    /// Continues the gateway's own numbers from where an earlier run may have left them.
    pub(super) fn resume(&mut self, last: u16) {
        (self.last, self.is_own) = (last, true);
    }

    /// Like `resume`, unless the count is already further.
    pub(super) fn raise(&mut self, last: u16) {
        if self.is_own && rtp::is_after(last, self.last) {
            self.last = last;
        }
    }

    /// Takes up the number of a state that another gateway has sent.
    pub(super) fn restore(&mut self, number: Option<u16>) {
        self.aired = if self.is_own { AiredState::Restored } else { AiredState::Last };
        // The gateway's own numbers have already been resumed from a later one, so they stay.
        if !self.is_own {
            self.last = number.unwrap_or(self.last);
        }
    }

    pub(super) fn end_conversation(&mut self) {
        self.aired = AiredState::Nothing;
    }

    pub(super) fn last(&self) -> u16 {
        self.last
    }

    pub(super) fn on_air(&self) -> Option<u16> {
        (self.aired != AiredState::Nothing).then_some(self.last)
    }

    pub(super) fn own(&self) -> Option<u16> {
        self.is_own.then_some(self.last)
    }
}
