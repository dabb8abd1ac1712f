//! The state of one pool's calls, in the order of its changes, for readers who each keep their place.

use std::collections::BTreeMap;
use std::sync::Arc;

use mbms_engine::{Name, SavedCall, SavedFloor};
use mbms_wire::Ssrc;
use prost::Message;

/// Which piece of a group's call state a record is. They are restored in this order.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum CallPart {
    Group,
    Listener(Arc<str>),
    Floor,
}

pub(crate) type CallKey = (Name, CallPart);

/// One piece of call state, as it is sent and stored. An empty `state` deletes.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct CallRecord {
    #[prost(string, tag = "1")]
    pub(crate) group: String,
    /// A listener's MCPTT ID, if it is a listener's.
    #[prost(string, tag = "2")]
    pub(crate) listener: String,
    #[prost(bool, tag = "3")]
    pub(crate) is_floor: bool,
    #[prost(bytes, tag = "4")]
    pub(crate) state: Vec<u8>,
}

impl CallRecord {
    pub(super) fn key(&self, pool: &str) -> CallKey {
        let part = match self.listener.as_str() {
            _ if self.is_floor => CallPart::Floor,
            "" => CallPart::Group,
            user => CallPart::Listener(user.into()),
        };
        (Name::new(pool, &self.group), part)
    }
}

#[derive(Debug, Default)]
pub(crate) struct CallBook {
    /// Each with the number of its last change.
    entries: BTreeMap<CallKey, (u64, Vec<u8>)>,
    changes: BTreeMap<u64, CallKey>,
    /// The changes that have deleted.
    deletions: BTreeMap<u64, CallKey>,
    latest: u64,
    /// How far the store has it.
    pub(crate) saved: u64,
    /// How far a standby has it, if one is listening.
    pub(crate) copied: Option<u64>,
    /// Whether it has all that was restored. Until then the store's older records stay.
    pub(crate) is_whole: bool,
}

impl CallBook {
    pub(crate) fn of(pool: &str, records: impl IntoIterator<Item = CallRecord>) -> Self {
        let mut book = Self::default();
        records.into_iter().for_each(|record| book.add(pool, record));
        book
    }

    /// The number of the latest change.
    pub(crate) fn latest(&self) -> u64 {
        self.latest
    }

    pub(crate) fn add(&mut self, pool: &str, record: CallRecord) {
        self.put(record.key(pool), record.state);
    }

    pub(super) fn put(&mut self, key: CallKey, state: Vec<u8>) {
        if self.entries.get(&key).map_or(!state.is_empty(), |(_, old)| *old != state) {
            self.change(key, state);
        }
    }

    /// Has the store delete a record of its own that the book lacks.
    pub(crate) fn delete_unless_known(&mut self, pool: &str, record: &CallRecord) {
        let key = record.key(pool);
        if !self.entries.contains_key(&key) {
            self.change(key, Vec::new());
        }
    }

    /// The records that have changed after this number, each with its own.
    pub(crate) fn since(&self, number: u64) -> impl Iterator<Item = (u64, CallRecord)> {
        self.changes.range(number.saturating_add(1)..).filter_map(|(&number, key)| {
            let (group, part) = key;
            let listener =
                if let CallPart::Listener(user) = part { user.to_string() } else { String::new() };
            let (group, is_floor) = (group.id().into(), *part == CallPart::Floor);
            Some((
                number,
                CallRecord { group, listener, is_floor, state: self.entries.get(key)?.1.clone() },
            ))
        })
    }

    /// Forgets the deletions up to this number.
    pub(crate) fn forget_deletions(&mut self, until: u64) {
        while let Some(first) = self.deletions.first_entry().filter(|first| *first.key() <= until) {
            self.changes.remove(first.key());
            self.entries.remove(&first.remove());
        }
    }

    /// What there is to restore, by group.
    pub(super) fn into_states(self) -> impl Iterator<Item = (CallKey, Vec<u8>)> {
        let states = self.entries.into_iter().map(|(key, (_, state))| (key, state));
        states.filter(|(_, state)| !state.is_empty())
    }

    fn change(&mut self, key: CallKey, state: Vec<u8>) {
        self.latest += 1;
        self.changes.insert(self.latest, key.clone());
        if state.is_empty() {
            self.deletions.insert(self.latest, key.clone());
        }
        if let Some((old, _)) = self.entries.insert(key, (self.latest, state)) {
            self.changes.remove(&old);
            self.deletions.remove(&old);
        }
    }
}

pub(super) fn entry_of_call(
    SavedCall { group, listener, state, .. }: SavedCall,
) -> (CallKey, Vec<u8>) {
    ((group, listener.map_or(CallPart::Group, CallPart::Listener)), state)
}

/// Whether there is a talker, its SSRC, and the message.
pub(super) fn encode_floor(SavedFloor { message, talker }: &SavedFloor) -> Vec<u8> {
    [&[talker.is_some().into()][..], &talker.map_or(0, |ssrc| ssrc.0).to_be_bytes(), message]
        .concat()
}

pub(super) fn decode_floor(bytes: &[u8]) -> Option<SavedFloor> {
    let (&[has_talker, ssrc @ ..], message) = bytes.split_first_chunk::<5>()?;
    let talker = (has_talker != 0).then_some(Ssrc(u32::from_be_bytes(ssrc)));
    Some(SavedFloor { message: message.into(), talker })
}
