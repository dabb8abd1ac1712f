//! A bearer's bit rate, and its division between slots and signalling.
//!
//! Every packet is charged to one meter, its slot's or that of signalling. Their rates add up to
//! the bearer's and all have one depth, so they isolate senders and together enforce the bearer's cap.

use std::time::Duration;

use super::SignalUrgency;
use crate::spec::BearerSpec;
use crate::time::Time;

/// The depth of each meter: how far ahead of its rate a sender may get, in nanoseconds.
const DEPTH: u64 = 500_000_000;
/// Repeats may fill a meter only this far, which leaves room for new messages.
const REPEAT_DEPTH: u64 = DEPTH / 2;
/// Riders may fill a slot's meter only this far, which leaves room for its holder.
const RIDER_DEPTH: u64 = DEPTH * 2 / 5;
/// For this long, a talker who finds its slot's meter full may borrow from signalling.
const GRACE: Duration = Duration::from_millis(500);
/// A slot borrows at most a tenth of its share, and 100 ms of it at once.
const LOAN_DIVISOR: u64 = 10;
const LOAN_DEPTH: u64 = 1_000_000_000;

/// A leaky bucket, kept as the time at which it will be empty (ITU-T I.371).
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct LeakyBucket(Time);

impl LeakyBucket {
    #[inline]
    fn debt(self, now: Time) -> u64 {
        self.0.0.saturating_sub(now.0)
    }

    /// When a packet may pass. One that costs more than the whole depth passes an idle meter.
    #[inline]
    fn ready_at(self, cost: u64, depth: u64) -> Time {
        Time(self.0.0.saturating_sub(depth.saturating_sub(cost)))
    }

    #[inline]
    fn has_room(self, cost: u64, depth: u64, now: Time) -> bool {
        self.debt(now) + cost <= depth
    }

    #[inline]
    fn charge(&mut self, cost: u64, now: Time) {
        self.0 = Time(self.0.max(now).0.saturating_add(cost));
    }
}

/// The nanoseconds that a byte takes, in 256ths.
#[derive(Clone, Copy, Debug, Default)]
struct ByteCost(u64);

impl ByteCost {
    fn new(bits_per_second: u32) -> Self {
        let byte_at_one_bit_per_second = Duration::from_secs(8).as_nanos() as u64;
        Self((byte_at_one_bit_per_second << 8).div_ceil(bits_per_second.max(1).into()))
    }

    #[inline]
    fn cost(self, bytes: usize) -> u64 {
        (self.0 * bytes as u64).div_ceil(1 << 8)
    }
}

/// One slot's share of the bit rate. It outlives each talker, or quick changes could exceed the cap.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct SlotShare {
    meter: LeakyBucket,
    loans: LeakyBucket,
    grace_until: Time,
}

impl SlotShare {
    pub(crate) fn change_talker(&mut self, now: Time) {
        self.grace_until = if self.meter.debt(now) > DEPTH / 2 { now + GRACE } else { now };
    }
}

#[derive(Debug, Default)]
pub(crate) struct BitrateBudget {
    share_rate: ByteCost,
    signalling: LeakyBucket,
    signalling_rate: ByteCost,
}

impl BitrateBudget {
    pub(crate) fn set_rates(&mut self, spec: &BearerSpec) {
        let voice = spec.bitrate.saturating_sub(spec.signalling_bitrate);
        self.share_rate = ByteCost::new(voice / u32::from(spec.max_bursts.max(1)));
        self.signalling_rate = ByteCost::new(spec.signalling_bitrate);
    }

    /// Charges a packet to a slot, if the slot has room.
    #[inline]
    pub(crate) fn spend_share(&mut self, share: &mut SlotShare, bytes: usize, now: Time) -> bool {
        let cost = self.share_rate.cost(bytes);
        if !share.meter.has_room(cost, DEPTH, now) {
            return now < share.grace_until && self.lend(&mut share.loans, bytes, now);
        }
        share.meter.charge(cost, now);
        true
    }

    /// Charges a packet to what the slot's holder leaves unused.
    #[cold]
    pub(crate) fn spend_remainder(&self, share: &mut SlotShare, bytes: usize, now: Time) -> bool {
        let cost = self.share_rate.cost(bytes);
        let has_room = share.meter.has_room(cost, RIDER_DEPTH, now);
        if has_room {
            share.meter.charge(cost, now);
            share.grace_until = now + GRACE;
        }
        has_room
    }

    /// Charges signalling, which can wait, so that a talker loses nothing to a predecessor or a rider.
    #[cold]
    fn lend(&mut self, loans: &mut LeakyBucket, bytes: usize, now: Time) -> bool {
        let (loan, cost) =
            (LOAN_DIVISOR * self.share_rate.cost(bytes), self.signalling_rate.cost(bytes));
        let lends =
            loans.has_room(loan, LOAN_DEPTH, now) && self.signalling.has_room(cost, DEPTH, now);
        if lends {
            loans.charge(loan, now);
            self.signalling.charge(cost, now);
        }
        lends
    }

    /// Charges a packet to signalling, or says when there will be room.
    pub(crate) fn spend_signalling(
        &mut self,
        urgency: SignalUrgency,
        bytes: usize,
        now: Time,
    ) -> Result<(), Time> {
        let depth = match urgency {
            SignalUrgency::New => DEPTH,
            SignalUrgency::Repeat => REPEAT_DEPTH,
        };
        let cost = self.signalling_rate.cost(bytes);
        let ready = self.signalling.ready_at(cost, depth);
        if ready > now {
            return Err(ready);
        }
        self.signalling.charge(cost, now);
        Ok(())
    }

    /// Notes a group's new floor state on that group's own meter, and says whether the group
    /// floods: whether it wants more than half of the bearer's signalling.
    pub(crate) fn floods(&self, group: &mut LeakyBucket, bytes: usize, now: Time) -> bool {
        let cost = 2 * self.signalling_rate.cost(bytes);
        let floods = group.ready_at(cost, 2 * DEPTH) > now;
        if !floods {
            group.charge(cost, now);
        }
        floods
    }
}
