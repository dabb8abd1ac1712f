//! Recognises a voice packet that has come before.
//!
//! A packet is known by its sequence number together with the sum of all its bytes. A talker who
//! reuses an SSRC or restarts its numbers therefore matches nothing, and is not silenced.

use std::time::Duration;

use mbms_wire::checksum::Sum;
use mbms_wire::{Ssrc, rtp};

use crate::prefetch;
use crate::time::Time;

const REMEMBERED: u8 = 64;
/// After this long without a new packet, even the same bytes are a new start.
const FORGOTTEN_AFTER: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug)]
pub(super) struct PacketFingerprint {
    ssrc: Ssrc,
    sequence: u16,
    sum: u16,
}

impl PacketFingerprint {
    #[inline]
    pub(super) fn new(header: &rtp::Header, packet: Sum) -> Self {
        Self { ssrc: header.ssrc, sequence: header.sequence, sum: packet.fold() }
    }

    #[inline]
    fn mark(self) -> u32 {
        u32::from(self.sequence) << 16 | u32::from(self.sum)
    }
}

#[derive(Debug)]
#[repr(C)]
pub(super) struct DuplicateFilter {
    last: PacketFingerprint,
    forget_at: Time,
    length: u8,
    next: u8,
    /// How many packets in order must yet come before the ring holds nothing but one talker's
    /// rising numbers. At zero, the next number is new without a search.
    unordered: u8,
    ring: [u32; REMEMBERED as usize],
}

impl DuplicateFilter {
    pub(super) const HOT_BYTES: usize = std::mem::offset_of!(Self, ring);

    pub(super) fn new() -> Self {
        let last = PacketFingerprint { ssrc: Ssrc(0), sequence: 0, sum: 0 };
        let ring = [0; REMEMBERED as usize];
        Self { last, forget_at: Time::ZERO, length: 0, next: 0, unordered: 0, ring }
    }

    #[inline]
    pub(super) fn contains(&self, packet: PacketFingerprint, now: Time) -> bool {
        if self.unordered == 0 && self.follows(packet) || now >= self.forget_at {
            return false;
        }
        self.ring.get(..self.length.into()).is_some_and(|marks| marks.contains(&packet.mark()))
    }

    #[inline]
    pub(super) fn insert(&mut self, packet: PacketFingerprint, now: Time) {
        if now >= self.forget_at {
            (self.length, self.next, self.unordered) = (0, 0, 0);
        } else if self.follows(packet) {
            self.unordered = self.unordered.saturating_sub(1);
        } else {
            self.unordered = REMEMBERED;
        }
        if let Some(mark) = self.ring.get_mut(usize::from(self.next)) {
            *mark = packet.mark();
        }
        self.next = (self.next + 1) % REMEMBERED;
        self.length = REMEMBERED.min(self.length + 1);
        self.last = packet;
        self.forget_at = now + FORGOTTEN_AFTER;
    }

    #[inline]
    pub(super) fn prefetch(&self) {
        self.ring.get(usize::from(self.next)).inspect(|mark| prefetch::whole(*mark));
    }

    pub(super) fn forget(&mut self) {
        self.forget_at = Time::ZERO;
    }

    #[inline]
    fn follows(&self, packet: PacketFingerprint) -> bool {
        packet.ssrc == self.last.ssrc && rtp::is_after(packet.sequence, self.last.sequence)
    }
}
