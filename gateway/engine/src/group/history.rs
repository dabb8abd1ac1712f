//! A group's latest arrivals and drops, kept to explain why it is not heard.

use std::net::SocketAddr;
use std::time::Duration;

use mbms_wire::{DropCounts, DropReason};

use crate::ids::BearerKey;
use crate::status::{Arrival, Explanation};
use crate::time::Time;

#[derive(Clone, Debug, Default)]
pub(super) struct PacketHistory {
    from_listener: Option<(Time, SocketAddr)>,
    from_stranger: Option<(Time, SocketAddr)>,
    last_drop: Option<(Time, SocketAddr, DropReason)>,
    /// The last voice that had a slot and yet was kept off its bearer.
    last_held_back: Option<(Time, BearerKey, DropReason)>,
    drops: DropCounts,
}

impl PacketHistory {
    pub(super) fn is_empty(&self) -> bool {
        let has_arrival = self.from_listener.or(self.from_stranger).is_some();
        !has_arrival && self.last_drop.is_none() && self.last_held_back.is_none()
    }

    pub(super) fn note_listener(&mut self, from: SocketAddr, now: Time) {
        self.from_listener = Some((now, from));
    }

    pub(super) fn note_drop(&mut self, reason: DropReason, from: SocketAddr, now: Time) {
        self.drops.count(reason);
        // A flood of strangers must not hide why the group's own packets are dropped.
        match reason {
            DropReason::Stranger => self.from_stranger = Some((now, from)),
            _ => self.last_drop = Some((now, from, reason)),
        }
    }

    pub(super) fn note_held_back(&mut self, bearer: BearerKey, reason: DropReason, now: Time) {
        if reason != DropReason::NoSlot {
            self.last_held_back = Some((now, bearer, reason));
        }
    }

    pub(super) fn held_back(&self, bearer: BearerKey, now: Time) -> Option<(Duration, DropReason)> {
        let last = self.last_held_back.filter(|(_, on, _)| *on == bearer);
        last.map(|(at, _, reason)| (now.since(at), reason))
    }

    /// The fields of an explanation that come from this history.
    pub(super) fn explain(&self, now: Time) -> Explanation {
        let arrival = |(at, from): (Time, SocketAddr)| Arrival { age: now.since(at), from };
        Explanation {
            from_listener: self.from_listener.map(arrival),
            from_stranger: self.from_stranger.map(arrival),
            last_drop: self.last_drop.map(|(at, from, reason)| (arrival((at, from)), reason)),
            drops: self.drops.clone(),
            ..Explanation::default()
        }
    }
}
