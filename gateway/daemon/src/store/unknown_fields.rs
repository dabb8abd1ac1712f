//! Keeps the fields that a newer release has stored, and that this one does not know.

use prost::Message;
use prost_reflect::{DynamicMessage, ReflectMessage, Value};
use rustc_hash::FxHashMap;

use super::StoreWrite;
use crate::catalog::api_message;

/// The stored bytes of each entry that has such fields, by its key.
#[derive(Clone, Debug, Default)]
pub(crate) struct UnknownFields(FxHashMap<String, Vec<u8>>);

impl UnknownFields {
    /// Decodes an entry, and keeps its bytes if decoding has dropped some.
    pub(super) fn decode<T: Message + Default>(&mut self, key: &str, value: &[u8]) -> Option<T> {
        let resource = T::decode(value).ok()?;
        if resource.encoded_len() != value.len() {
            self.0.insert(key.into(), value.into());
        }
        Some(resource)
    }

    /// Takes in what a load has found under these prefixes, in place of what was known there.
    pub(crate) fn replace(&mut self, prefixes: &[String], found: Self) {
        self.0.retain(|key, _| !prefixes.iter().any(|prefix| key.starts_with(prefix)));
        self.0.extend(found.0);
    }

    /// Gives values that are about to be stored their unknown fields back.
    pub(crate) fn merged_into(&self, mut writes: Vec<StoreWrite>) -> Vec<StoreWrite> {
        for (key, value) in &mut writes {
            if let (Some(stored), Some(value)) = (self.0.get(key), value)
                && let Some(whole) = merged(key, stored, value)
            {
                *value = whole.into();
            }
        }
        writes
    }

    /// Only once the writes are stored, since a delete that fails is undone.
    pub(crate) fn forget_deleted(&mut self, writes: &[StoreWrite]) {
        self.forget(writes.iter().filter(|(_, value)| value.is_none()).map(|(key, _)| key));
    }

    pub(crate) fn forget<'a>(&mut self, keys: impl Iterator<Item = &'a String>) {
        keys.for_each(|key| drop(self.0.remove(key)));
    }
}

fn merged(key: &str, stored: &[u8], new: &[u8]) -> Option<Vec<u8>> {
    let kind = api_message(match key.split_once('/')?.0 {
        "pools" => "Pool",
        "bearers" => "Bearer",
        "groups" => "Group",
        "listeners" => "Listener",
        "tmgis" => "Tmgi",
        "keys" => "Key",
        _ => return None,
    })?;
    let mut new = DynamicMessage::decode(kind.clone(), new).ok()?;
    copy_unknown(&DynamicMessage::decode(kind, stored).ok()?, &mut new);
    Some(new.encode_to_vec())
}

/// What was inside a message that has been cleared goes with it.
fn copy_unknown(from: &DynamicMessage, to: &mut DynamicMessage) {
    let mut unknown = Vec::new();
    from.unknown_fields().for_each(|field| field.encode(&mut unknown));
    // These bytes have been decoded once already.
    drop(to.merge(&unknown[..]));
    for (field, new) in to.fields_mut() {
        match (&*from.get_field(&field), new) {
            (Value::Message(old), Value::Message(new)) => copy_unknown(old, new),
            (Value::List(old), Value::List(new)) => {
                for new in new.iter_mut().filter_map(Value::as_message_mut) {
                    let mut old = old.iter().filter_map(Value::as_message);
                    old.find(|old| is_same_item(old, new)).inspect(|old| copy_unknown(old, new));
                }
            }
            _ => {}
        }
    }
}

/// An item of a list is named by its first field, as a subchannel is by its bearer.
fn is_same_item(one: &DynamicMessage, other: &DynamicMessage) -> bool {
    one.descriptor().fields().next().is_some_and(|it| one.get_field(&it) == other.get_field(&it))
}
