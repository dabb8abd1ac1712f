//! The owner's side: it beats, and copies the pool's calls to its standby.

use std::time::Duration;

use mbms_engine::Time;
use prost::Message;

use super::message::{Heartbeat, HeartbeatReceipt, PoolTerm};
use crate::calls::CallBook;

/// The records in one heartbeat, so that it is not fragmented.
const RECORD_BYTES: usize = 1_000;
/// A standby that has been silent for so long is sent no more records, and does not count as ready.
const UNRESPONSIVE: Duration = Duration::from_millis(500);
/// After this it is sent nothing at all. By then it has either taken over or stopped listening.
const GONE: Duration = Duration::from_secs(15);

pub(super) struct ServingRole {
    pub(super) term: PoolTerm,
    pub(super) worker: usize,
    /// The node that etcd last showed as the standby.
    pub(super) standby: Option<String>,
    pub(super) follower: Option<CallFollower>,
    pub(super) hand_over_at: Option<u64>,
    /// With how many more heartbeats it tells all nodes of its term.
    pub(super) claims_left: u8,
}

/// The standby, once it has asked for heartbeats.
pub(super) struct CallFollower {
    session: u64,
    copied: u64,
    sent: u64,
    /// The book's latest change when heartbeats were last made.
    latest_sent: u64,
    heard: Time,
    /// When etcd last showed that it had not taken over.
    pub(super) cleared: Time,
    /// Whether it has at some time had all the calls.
    has_caught_up: bool,
    pub(super) faults: u32,
}

impl CallFollower {
    /// Whether it is silent, perhaps because this node is cut off, and etcd has not spoken since.
    pub(super) fn may_have_taken_over(&self, silence: Duration, now: Time) -> bool {
        now.since(self.heard) > silence && self.cleared < self.heard + 3 * silence
    }

    pub(super) fn is_ready(&self, now: Time) -> bool {
        self.has_caught_up && now.since(self.heard) < UNRESPONSIVE
    }
}

impl ServingRole {
    pub(super) fn new(term: PoolTerm, worker: usize) -> Self {
        Self { term, worker, standby: None, follower: None, hand_over_at: None, claims_left: 3 }
    }

    pub(super) fn take_receipt(&mut self, receipt: &HeartbeatReceipt, book: &CallBook, now: Time) {
        // A standby that has started again has nothing, and the book may have forgotten deletions.
        self.follower
            .take_if(|follower| receipt.session != follower.session && follower.copied > 0);
        let follower = self.follower.get_or_insert_with(|| CallFollower {
            // Two nodes' clocks do not agree to the nanosecond.
            session: now.since(Time::ZERO).as_nanos() as u64
                ^ self.term.claim.cast_unsigned() << 40,
            copied: 0,
            sent: 0,
            latest_sent: u64::MAX,
            heard: now,
            cleared: now,
            has_caught_up: false,
            faults: 0,
        });
        (follower.heard, follower.faults) = (now, receipt.faults);
        if receipt.session == follower.session {
            follower.copied = follower.copied.max(receipt.copied);
            follower.has_caught_up |= book.is_whole && follower.copied >= follower.latest_sent;
        }
    }

    /// The heartbeats to send now: one at least if it `is_due`, and more as `room` has bytes for.
    pub(super) fn beat(
        &mut self,
        book: &mut CallBook,
        (is_due, silence): (bool, Duration),
        room: &mut usize,
        now: Time,
    ) -> Vec<Heartbeat> {
        self.follower.take_if(|follower| now.since(follower.heard) > GONE);
        book.copied = self.follower.as_ref().map(|follower| follower.copied);
        let Some(follower) = &mut self.follower else { return Vec::new() };
        let (mut beats, from) = (Vec::new(), follower.copied);
        let blank = Heartbeat {
            term: self.term,
            silence_ms: silence.as_millis() as u32,
            session: follower.session,
            from,
            to: from,
            latest: book.latest(),
            records: Vec::new(),
            hand_over_at: self.hand_over_at,
        };
        // What is on its way is sent again only with the next regular heartbeat.
        if (is_due || follower.copied >= follower.sent) && now.since(follower.heard) < UNRESPONSIVE
        {
            let (mut changes, mut next) = (book.since(from).peekable(), blank.clone());
            while *room > 0 && next.to < book.latest() {
                let mut bytes = 0;
                while let Some((number, record)) = changes
                    .next_if(|(_, it)| bytes == 0 || bytes + it.encoded_len() <= RECORD_BYTES)
                {
                    (next.to, bytes) = (number, bytes + record.encoded_len() + 3);
                    next.records.push(record);
                }
                if changes.peek().is_none() {
                    next.to = book.latest();
                }
                (*room, follower.sent) = (room.saturating_sub(bytes), next.to);
                let after = Heartbeat { from: next.to, to: next.to, ..blank.clone() };
                beats.push(std::mem::replace(&mut next, after));
            }
        }
        follower.latest_sent = book.latest();
        beats.extend((is_due && beats.is_empty()).then_some(blank));
        beats
    }
}
