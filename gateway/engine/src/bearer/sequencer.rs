//! Sorts a bearer's packets into SYNC's sequences, and closes each.
//!
//! A packet's sequence follows from the wall clock alone, so every worker, and every run, stamps
//! the same instant alike.

use arrayvec::ArrayVec;
use mbms_wire::sync::{self, Count, DATA_HEADER, MAX_CLOSING, MAX_LENGTHS, Timestamp};

use crate::spec::{Closing, SyncSpec};
use crate::time::{Time, WallClock};

const TIMESTAMP_NANOS: i64 = 10_000_000;

#[derive(Debug)]
pub(super) struct SyncSequencer {
    pub(super) spec: SyncSpec,
    /// The sequence that packets now join, counted from the epoch.
    open: Option<i64>,
    in_sequence: Count,
    in_period: Count,
    lengths: ArrayVec<u16, MAX_LENGTHS>,
}

impl SyncSequencer {
    pub(super) fn new(spec: SyncSpec) -> Self {
        let (in_sequence, in_period, lengths) = Default::default();
        Self { spec, open: None, in_sequence, in_period, lengths }
    }

    /// Moves on to the sequence that `now` calls for, and gives the PDU that closes the last.
    #[inline]
    pub(super) fn advance(
        &mut self,
        now: Time,
        clock: &WallClock,
    ) -> Option<ArrayVec<u8, MAX_CLOSING>> {
        let due = self.position(now, clock).div_euclid(self.length()) + 1;
        // A clock that goes back a little must not reopen a sequence that has been closed.
        if self.open.is_some_and(|open| due == open || due == open - 1) {
            return None;
        }
        let closed = self.open.replace(due)?;
        let pdu = self.closing(closed);
        if closed.div_euclid(self.per_period()) != due.div_euclid(self.per_period()) {
            self.in_period = Count::default();
        }
        self.in_sequence = Count::default();
        self.lengths.clear();
        Some(pdu)
    }

    /// When the sequence for `now` ends.
    pub(super) fn next_boundary(&self, now: Time, clock: &WallClock) -> Time {
        let left = self.length() - self.position(now, clock).rem_euclid(self.length());
        Time(now.0.saturating_add_signed(left))
    }

    /// Counts a packet into the open sequence, and gives its header.
    #[inline]
    pub(super) fn stamp(&mut self, parts: [&[u8]; 2]) -> [u8; DATA_HEADER] {
        let header =
            sync::data_header(self.timestamp(self.open.unwrap_or(0)), self.in_sequence, parts);
        let length: usize = parts.iter().map(|part| part.len()).sum();
        for count in [&mut self.in_sequence, &mut self.in_period] {
            count.packets = count.packets.wrapping_add(1);
            count.octets += length as u64;
        }
        // A sequence with more packets than fit is closed without their lengths.
        let _ = self.lengths.try_push(length as u16);
        header
    }

    fn closing(&self, sequence: i64) -> ArrayVec<u8, MAX_CLOSING> {
        let mut count = self.in_sequence;
        let has_lengths = count.packets > 0 && count.packets as usize == self.lengths.len();
        let lengths =
            (self.spec.closing != Closing::Totals && has_lengths).then_some(&self.lengths);
        if lengths.is_some() && self.spec.closing == Closing::LengthsNumberedAsLast {
            count.packets -= 1;
        }
        sync::closing(self.timestamp(sequence), count, self.in_period, lengths)
    }

    /// The nanoseconds from the epoch to when a packet sent at `now` has reached every base station.
    #[inline]
    fn position(&self, now: Time, clock: &WallClock) -> i64 {
        let offset = if self.spec.uses_tai { clock.tai } else { clock.utc };
        let ahead = (self.spec.delay.as_nanos() as i64).wrapping_sub(self.spec.epoch);
        now.0.cast_signed().wrapping_add(offset).wrapping_add(ahead)
    }

    #[inline]
    fn timestamp(&self, sequence: i64) -> Timestamp {
        Timestamp((sequence.rem_euclid(self.per_period()) * self.length() / TIMESTAMP_NANOS) as u16)
    }

    #[inline]
    fn length(&self) -> i64 {
        (self.spec.sequence.as_nanos() as i64).max(TIMESTAMP_NANOS)
    }

    #[inline]
    fn per_period(&self) -> i64 {
        (self.spec.period.as_nanos() as i64 / self.length()).max(1)
    }
}
