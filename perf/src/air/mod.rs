//! The rules for what is on the air, by which the demo, load, soak, failover and compare all judge.
//!
//! Voice comes once and in order, floor states come unchanged and never go back, and a bearer keeps
//! to its bit rate. Only the tool that sent a packet can say whether and where it was due.

#[cfg(test)]
mod tests;

use std::cmp::Ordering;
use std::time::Duration;

use mbms_wire::floor::{FieldId, Message};

/// How much of its bit rate a bearer may carry at once.
const BUNCH: Duration = Duration::from_millis(500);

/// Which of one sender's voice packets have come by one path, a bit for each.
#[derive(Clone, Debug, Default)]
pub(crate) struct SeenVoicePackets {
    seen: Vec<u64>,
    newest: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ArrivalOrder {
    InOrder,
    Reordered,
    Duplicate,
}

impl SeenVoicePackets {
    pub(crate) fn has(&self, index: u64) -> bool {
        self.seen.get((index / 64) as usize).is_some_and(|word| word >> (index % 64) & 1 == 1)
    }

    /// Takes a packet by its place in the order of sending.
    pub(crate) fn hear(&mut self, index: u64) -> ArrivalOrder {
        if self.has(index) {
            return ArrivalOrder::Duplicate;
        }
        let word = (index / 64) as usize;
        self.seen.resize(self.seen.len().max(word + 1), 0);
        self.seen[word] |= 1 << (index % 64);
        self.newest = self.newest.max(index);
        if index < self.newest { ArrivalOrder::Reordered } else { ArrivalOrder::InOrder }
    }
}

/// The number of the newest floor state that one group has had by one path.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct StateOrder(Option<u64>);

impl StateOrder {
    /// `Less` is a stale state, `Equal` a repeat and `Greater` a new one.
    pub(crate) fn hear(&mut self, number: u64) -> Ordering {
        let order = Some(number).cmp(&self.0);
        self.0 = self.0.max(Some(number));
        order
    }

    /// The same for a Message Sequence Number, which wraps.
    pub(crate) fn hear_wrapping(&mut self, number: u16) -> Ordering {
        // The count starts one lap on, so that a stale number cannot fall below zero.
        let newest = self.0.unwrap_or(1 << 16 | u64::from(number));
        let step = number.wrapping_sub(newest as u16).cast_signed();
        self.hear(newest.wrapping_add_signed(step.into()))
    }
}

/// Whether `heard` is `sent`, but for its sender, its number and the wish for an acknowledgement.
pub(crate) fn is_copy(heard: &Message, sent: &Message) -> bool {
    fn content<'a>(message: &Message<'a>) -> impl Iterator<Item = (u8, &'a [u8])> {
        let fields = message.raw_fields().map(|field| (field.id, field.value));
        fields.filter(|(id, _)| FieldId::from_wire(*id) != FieldId::SEQUENCE_NUMBER)
    }
    heard.kind() == sent.kind() && !heard.wants_ack() && content(heard).eq(content(sent))
}

/// A bearer's bits, in a bucket that leaks at its bit rate, and by the second.
#[derive(Clone, Default)]
pub(crate) struct RateMeter {
    bitrate: f64,
    last: Duration,
    level: f64,
    peak_level: f64,
    this_second: u64,
    /// The most bits in one second of the clock.
    pub(crate) busiest_second: u64,
}

impl RateMeter {
    pub(crate) fn new(bitrate: f64) -> Self {
        Self { bitrate, ..Self::default() }
    }

    pub(crate) fn hear(&mut self, now: Duration, ip_packet: &[u8]) {
        if now.as_secs() != self.last.as_secs() {
            self.this_second = 0;
        }
        let bits = 8 * ip_packet.len() as u64;
        let leaked = now.saturating_sub(self.last).as_secs_f64() * self.bitrate;
        self.level = (self.level - leaked).max(0.0) + bits as f64;
        self.peak_level = self.peak_level.max(self.level - bits as f64);
        (self.last, self.this_second) = (now, self.this_second + bits);
        self.busiest_second = self.busiest_second.max(self.this_second);
    }

    /// Packets that were held up on the way arrive closer together than they left, hence `delay`.
    pub(crate) fn is_over_rate(&self, delay: Duration) -> bool {
        self.peak_level > (BUNCH + delay).as_secs_f64() * self.bitrate
    }
}
