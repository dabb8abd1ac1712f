//! A group's latest floor states, as they go on the air: under the gateway's SSRC.
//!
//! Each subchannel reads at its own bearer's pace. When the log is full the oldest states give
//! way, so the newest always gets out.

use arrayvec::ArrayVec;
use mbms_wire::{Ssrc, rtcp};

/// The longest floor state, and the room for all that are kept.
pub(super) const MAX_STATE: usize = 1024;
const MAX_STATES: usize = 8;

/// Counts a group's states.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct FloorStateSerial(u64);

impl FloorStateSerial {
    pub(super) fn next(self) -> Self {
        Self(self.0 + 1)
    }
}

#[derive(Debug, Default)]
#[repr(C)]
pub(super) struct FloorStateLog {
    oldest: FloorStateSerial,
    lengths: ArrayVec<u16, MAX_STATES>,
    bytes: ArrayVec<u8, MAX_STATE>,
    senders: ArrayVec<Ssrc, MAX_STATES>,
}

/// A control message, and the header SSRC under which it came.
#[derive(Clone, Copy, Debug)]
pub(super) struct RelayedMessage<'a> {
    pub(super) bytes: &'a [u8],
    pub(super) sender: Ssrc,
}

impl FloorStateLog {
    pub(super) fn oldest(&self) -> FloorStateSerial {
        self.oldest
    }

    /// The serial that the next state will have.
    pub(super) fn end(&self) -> FloorStateSerial {
        FloorStateSerial(self.oldest.0 + self.lengths.len() as u64)
    }

    /// Adds a state of at most [`MAX_STATE`] bytes.
    pub(super) fn push(
        &mut self,
        RelayedMessage { bytes: state, sender }: RelayedMessage<'_>,
        own: Ssrc,
    ) -> FloorStateSerial {
        while self.lengths.is_full() || self.bytes.remaining_capacity() < state.len() {
            let Some(length) = self.lengths.pop_at(0) else { break };
            self.bytes.drain(..usize::from(length));
            self.senders.pop_at(0);
            self.oldest = self.oldest.next();
        }
        let (serial, start) = (self.end(), self.bytes.len());
        if self.bytes.try_extend_from_slice(state).is_ok() {
            rtcp::set_sender(self.bytes.get_mut(start..).unwrap_or_default(), own);
            self.lengths.extend([state.len() as u16]);
            self.senders.extend([sender]);
        }
        serial
    }

    pub(super) fn latest(&self) -> Option<RelayedMessage<'_>> {
        self.relayed(FloorStateSerial(self.end().0.checked_sub(1)?))
    }

    pub(super) fn relayed(&self, serial: FloorStateSerial) -> Option<RelayedMessage<'_>> {
        let index = usize::try_from(serial.0.checked_sub(self.oldest.0)?).ok()?;
        Some(RelayedMessage { bytes: self.get(serial)?, sender: *self.senders.get(index)? })
    }

    pub(super) fn get(&self, serial: FloorStateSerial) -> Option<&[u8]> {
        let index = usize::try_from(serial.0.checked_sub(self.oldest.0)?).ok()?;
        let start = self.lengths.get(..index)?.iter().copied().map(usize::from).sum();
        self.bytes.get(start..start + usize::from(*self.lengths.get(index)?))
    }
}
