//! Limits the packets per second of a sender.

use mbms_wire::DropReason;

use crate::time::Time;

const SECOND: u32 = 1_000_000_000;
/// How far ahead of its rate a sender may get: servers send each state once for every participant.
const DEPTH: u64 = 2 * SECOND as u64;

/// A packet rate, kept as the nanoseconds between two packets.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct PacketRate(u32);

impl PacketRate {
    pub(crate) const fn per_second(packets: u32) -> Self {
        Self(SECOND / if packets == 0 { 1 } else { packets })
    }
}

/// A leaky bucket, kept as the time at which it will be empty.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct RateLimiter(Time);

impl RateLimiter {
    #[inline]
    pub(crate) fn pass(&mut self, rate: PacketRate, now: Time) -> Result<(), DropReason> {
        let paid = self.0.max(now).0 + u64::from(rate.0);
        if paid > now.0 + DEPTH {
            return Err(DropReason::OverRate);
        }
        self.0 = Time(paid);
        Ok(())
    }
}
