//! The standby's side: it copies the pool's calls, and judges the owner's silence.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Duration;

use mbms_engine::Time;

use super::message::{Heartbeat, HeartbeatReceipt, PoolTerm};
use crate::calls::CallBook;

/// What the ownership controller knows of a pool for which this node stands by.
#[derive(Clone, Debug, Default, PartialEq)]
pub(in crate::cluster) struct StandbyOrders {
    pub(in crate::cluster) owner: String,
    pub(in crate::cluster) worker: usize,
    /// The head of the pool's mirror.
    pub(in crate::cluster) head: u64,
    /// How many of its bearers and ports this node could not serve.
    pub(in crate::cluster) faults: u32,
    /// The neighbours whose answer shows that this node can still reach the network.
    pub(in crate::cluster) witnesses: BTreeSet<IpAddr>,
}

#[derive(Default)]
pub(super) struct StandbyRole {
    pub(super) orders: StandbyOrders,
    pub(super) term: PoolTerm,
    pub(super) calls: CallBook,
    session: u64,
    copied: u64,
    has_caught_up: bool,
    /// The last heartbeat. `None` while its absence is to mean nothing.
    pub(super) heard: Option<Time>,
    silence: Duration,
    /// Whether a witness has answered in this silence.
    is_connected: bool,
    /// When it next asks for heartbeats, or asks the witnesses.
    pub(super) next_question: Time,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum SilenceVerdict {
    OwnerIsAlive,
    AskWitnesses,
    TakeOver,
    NotListening,
}

impl StandbyRole {
    pub(super) fn is_ready(&self) -> bool {
        self.heard.is_some() && self.has_caught_up
    }

    /// Says whether the owner asks it to take over, and it has all that it needs.
    pub(super) fn take_heartbeat(&mut self, pool: &str, beat: Heartbeat, now: Time) -> bool {
        (self.term, self.heard, self.is_connected) = (beat.term, Some(now), false);
        self.silence = Duration::from_millis(beat.silence_ms.into());
        if beat.session != self.session && beat.from == 0 {
            (self.calls, self.copied, self.has_caught_up) = Default::default();
            self.session = beat.session;
        }
        if beat.session != self.session {
            return false;
        }
        if (beat.from..beat.to).contains(&self.copied) {
            beat.records.into_iter().for_each(|record| self.calls.add(pool, record));
            self.calls.forget_deletions(u64::MAX);
            self.copied = beat.to;
        }
        self.has_caught_up |= self.copied >= beat.latest;
        self.copied >= beat.latest && beat.hand_over_at.is_some_and(|head| self.orders.head >= head)
    }

    pub(super) fn receipt(&self) -> HeartbeatReceipt {
        HeartbeatReceipt { session: self.session, copied: self.copied, faults: self.orders.faults }
    }

    pub(super) fn take_answer(&mut self, neighbour: IpAddr, now: Time) {
        self.is_connected |= self.is_doubtful(now) && self.orders.witnesses.contains(&neighbour);
    }

    pub(super) fn judge(&mut self, now: Time) -> SilenceVerdict {
        // No witness has answered, so its own link is at fault. When that is back, the first answer
        // may come before the first heartbeat.
        self.heard.take_if(|heard| now.since(*heard) > 2 * self.silence);
        match self.heard {
            None => SilenceVerdict::NotListening,
            Some(heard) if self.is_connected && now.since(heard) >= self.silence => {
                SilenceVerdict::TakeOver
            }
            Some(_) if self.is_doubtful(now) => SilenceVerdict::AskWitnesses,
            Some(_) => SilenceVerdict::OwnerIsAlive,
        }
    }

    fn is_doubtful(&self, now: Time) -> bool {
        self.heard.is_some_and(|heard| now.since(heard) >= self.silence * 3 / 5)
    }
}
