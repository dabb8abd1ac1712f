//! When each packet left, and where and when it came back. It has no sockets or clock.

use std::time::Duration;

use super::script::{OverloadScript, witnesses};

/// A packet's burst, and its place in that.
pub(super) type PacketId = (usize, usize);

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct PacketDelivery {
    pub(super) sent: Duration,
    /// A bit for each bearer of its group.
    pub(super) heard_on: u128,
    /// When the last of those first had it.
    last: Duration,
}

impl PacketDelivery {
    /// When it had reached every witness, if it has.
    pub(super) fn completed(&self, group: usize) -> Option<Duration> {
        (self.heard_on & witnesses(group) == witnesses(group)).then_some(self.last)
    }
}

pub(super) struct DeliveryLog {
    pub(super) script: OverloadScript,
    /// For each burst: its Taken, its frames and its Idle.
    pub(super) entries: Vec<Vec<PacketDelivery>>,
}

impl DeliveryLog {
    pub(super) fn new(script: OverloadScript) -> Self {
        let bursts = script.bursts.iter();
        let entries =
            bursts.map(|it| vec![PacketDelivery::default(); it.frames as usize + 2]).collect();
        Self { script, entries }
    }

    pub(super) fn note_sent(&mut self, (burst, packet): PacketId, at: Duration) {
        self.entries[burst][packet].sent = at;
    }

    /// Takes a copy on one of its group's bearers. A repeat changes nothing.
    pub(super) fn note_heard(&mut self, (burst, packet): PacketId, bearer: usize, at: Duration) {
        let entry = self.entries.get_mut(burst).and_then(|burst| burst.get_mut(packet));
        if let Some(entry) = entry.filter(|entry| entry.heard_on & 1 << bearer == 0) {
            entry.heard_on |= 1 << bearer;
            entry.last = entry.last.max(at);
        }
    }
}
