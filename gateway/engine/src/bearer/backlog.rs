//! The signalling that waits for room on a bearer.
//!
//! The backlog holds subchannels, not messages. The group chooses the message when there is room, so
//! nothing that has become out of date in the meantime goes out.

use std::collections::VecDeque;

use crate::ids::{BearerKey, GroupKey};

/// New messages go before repeats.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum SignalUrgency {
    Repeat,
    New,
}

/// The two kinds of signalling that a subchannel has. Each waits in a backlog by itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SignalKind {
    /// Maps, on a general purpose port.
    Map,
    /// Floor states and Unmaps, on its own floor port.
    Floor,
}

/// One kind of signalling of the subchannel that `group` has on `bearer`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct BacklogEntry {
    pub(crate) group: GroupKey,
    pub(crate) bearer: BearerKey,
    pub(crate) kind: SignalKind,
}

/// Holds each entry at most once.
#[derive(Debug, Default)]
pub(crate) struct SignallingBacklog {
    new: VecDeque<BacklogEntry>,
    repeats: VecDeque<BacklogEntry>,
}

impl SignallingBacklog {
    /// Makes room for this many entries, so that `push` never allocates.
    pub(crate) fn reserve(&mut self, entries: usize) {
        for queue in [&mut self.new, &mut self.repeats] {
            queue.reserve(entries.saturating_sub(queue.len()));
        }
    }

    pub(crate) fn next(&self) -> Option<(BacklogEntry, SignalUrgency)> {
        let new = self.new.front().map(|&entry| (entry, SignalUrgency::New));
        new.or_else(|| self.repeats.front().map(|&entry| (entry, SignalUrgency::Repeat)))
    }

    /// Whether a message of this urgency would have to wait behind others.
    pub(crate) fn is_ahead_of(&self, urgency: SignalUrgency) -> bool {
        self.next().is_some_and(|(_, first)| first >= urgency)
    }

    pub(crate) fn push(&mut self, entry: BacklogEntry, urgency: SignalUrgency) {
        self.queue(urgency).push_back(entry);
    }

    pub(crate) fn remove(&mut self, entry: BacklogEntry, urgency: SignalUrgency) {
        let queue = self.queue(urgency);
        if let Some(position) = queue.iter().position(|&waiting| waiting == entry) {
            queue.remove(position);
        }
    }

    fn queue(&mut self, urgency: SignalUrgency) -> &mut VecDeque<BacklogEntry> {
        match urgency {
            SignalUrgency::New => &mut self.new,
            SignalUrgency::Repeat => &mut self.repeats,
        }
    }
}
