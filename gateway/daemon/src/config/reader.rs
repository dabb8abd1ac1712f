//! Reads TOML tables key by key, so that every fault has a line, a key and a mend.

use std::hash::BuildHasher;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustc_hash::FxBuildHasher;
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::source::{ConfigSource, Diagnostic};
use crate::violation::{Violation, nearest, quoted};

/// Reads one value, or says what is expected.
pub(super) type ValueParser<T> = fn(&DeValue<'_>) -> Result<T, String>;

/// A table whose keys have all been found to be known. A table that is left out reads as empty.
#[derive(Clone)]
pub(super) struct ConfigTable<'a> {
    pub(super) source: &'a ConfigSource,
    entries: Option<&'a DeTable<'a>>,
    /// The keys that lead here, each followed by a dot.
    prefix: Arc<str>,
    offset: Option<usize>,
}

impl<'a> ConfigTable<'a> {
    pub(super) fn root(
        source: &'a ConfigSource,
        entries: &'a DeTable<'a>,
        known: &[&str],
    ) -> Result<Self, Diagnostic> {
        Self { source, entries: Some(entries), prefix: Arc::default(), offset: None }.checked(known)
    }

    pub(super) fn is_present(&self) -> bool {
        self.entries.is_some()
    }

    pub(super) fn has(&self, key: &str) -> bool {
        self.value(key).is_some()
    }

    /// A path, which is relative to the file.
    pub(super) fn path(&self, text: &str) -> PathBuf {
        self.source.path.parent().unwrap_or(Path::new("")).join(text)
    }

    pub(super) fn get<T>(&self, key: &str, read: ValueParser<T>) -> Result<Option<T>, Diagnostic> {
        let value = self.value(key).map(|value| read(value.get_ref()));
        value.transpose().map_err(|problem| self.fault(key, &problem))
    }

    pub(super) fn or_default<T: Default>(
        &self,
        key: &str,
        read: ValueParser<T>,
    ) -> Result<T, Diagnostic> {
        Ok(self.get(key, read)?.unwrap_or_default())
    }

    /// A list, or one value that stands for a list of one.
    pub(super) fn list<T>(&self, key: &str, read: ValueParser<T>) -> Result<Vec<T>, Diagnostic> {
        let item = |item: &Spanned<DeValue<'_>>| {
            read(item.get_ref()).map_err(|problem| self.fault_at(item.span().start, key, &problem))
        };
        self.items(key).iter().map(item).collect()
    }

    pub(super) fn table(&self, key: &str, known: &[&str]) -> Result<Self, Diagnostic> {
        match self.value(key) {
            Some(value) => self.child(key, self.prefix_under(key), value)?.checked(known),
            None => Ok(Self { entries: None, prefix: self.prefix_under(key), ..self.clone() }),
        }
    }

    pub(super) fn tables(&self, key: &str, known: &[&str]) -> Result<Vec<Self>, Diagnostic> {
        let prefix = self.prefix_under(key);
        let child = |item| self.child(key, Arc::clone(&prefix), item)?.checked(known);
        self.items(key).iter().map(child).collect()
    }

    /// Where the table and each of its keys are, for faults that are found later.
    pub(super) fn location(&self) -> ConfigLocation {
        fn collect(table: &DeTable<'_>, prefix: &str, keys: &mut Vec<(u32, u32)>) {
            for (key, value) in table {
                let path = format!("{prefix}{}", key.get_ref());
                if let Some(inner) = value.get_ref().as_table() {
                    collect(inner, &format!("{path}."), keys);
                }
                keys.push((hash(&path), key.span().start as u32));
            }
        }
        let mut keys = Vec::new();
        self.entries.iter().for_each(|entries| collect(entries, "", &mut keys));
        ConfigLocation { prefix: self.prefix.clone(), offset: self.offset, keys: keys.into() }
    }

    pub(super) fn fault(&self, key: &str, problem: &str) -> Diagnostic {
        self.violation(&Violation::invalid(key, problem))
    }

    pub(super) fn violation(&self, violation: &Violation) -> Diagnostic {
        self.location().diagnose(self.source, violation)
    }

    fn fault_at(&self, offset: usize, key: &str, problem: &str) -> Diagnostic {
        self.source.diagnose(Some(offset), format!("{}{key}: {problem}", self.prefix))
    }

    fn value(&self, key: &str) -> Option<&'a Spanned<DeValue<'a>>> {
        self.entries?.get(key)
    }

    fn items(&self, key: &str) -> &'a [Spanned<DeValue<'a>>] {
        let Some(value) = self.value(key) else { return &[] };
        value.get_ref().as_array().map_or(std::slice::from_ref(value), |items| &items[..])
    }

    fn prefix_under(&self, key: &str) -> Arc<str> {
        format!("{}{key}.", self.prefix).into()
    }

    fn child(
        &self,
        key: &str,
        prefix: Arc<str>,
        value: &'a Spanned<DeValue<'a>>,
    ) -> Result<Self, Diagnostic> {
        let offset = value.span().start;
        let entries = value.get_ref().as_table().ok_or_else(|| {
            let found = value.get_ref().type_str();
            self.fault_at(offset, key, &format!("expected one table of keys, not this {found}"))
        })?;
        Ok(Self { source: self.source, entries: Some(entries), prefix, offset: Some(offset) })
    }

    fn checked(self, known: &[&str]) -> Result<Self, Diagnostic> {
        let keys = self.entries.into_iter().flat_map(|entries| entries.keys());
        let unknown = keys.filter(|key| !known.contains(&key.get_ref().as_ref()));
        let Some(key) = unknown.min_by_key(|key| key.span().start) else { return Ok(self) };
        let mend = match nearest(key.get_ref(), known.iter().copied()) {
            Some(nearest) => format!("did you mean \"{nearest}\"?"),
            None => format!("the keys here are {}", known.join(", ")),
        };
        let place = self.prefix.strip_suffix('.').map(|table| format!("{table}: "));
        let message =
            format!("{}unknown key {}; {mend}", place.unwrap_or_default(), quoted(key.get_ref()));
        Err(self.source.diagnose(Some(key.span().start), message))
    }
}

/// Where a table and its keys are in the file.
#[derive(Clone, Debug, Default)]
pub(super) struct ConfigLocation {
    prefix: Arc<str>,
    offset: Option<usize>,
    /// The hash of each key's path, and its offset. A file can have a million tables.
    keys: Box<[(u32, u32)]>,
}

impl ConfigLocation {
    /// Points at the field, or if that is left out at the nearest table around it.
    pub(super) fn diagnose(&self, source: &ConfigSource, violation: &Violation) -> Diagnostic {
        let mut paths = std::iter::successors(Some(violation.field.as_str()), |path| {
            path.rsplit_once('.').map(|(parent, _)| parent)
        });
        let found = paths.find_map(|path| self.keys.iter().find(|(key, _)| *key == hash(path)));
        let offset = found.map(|(_, offset)| *offset as usize).or(self.offset);
        source.diagnose(offset, format!("{}{violation}", self.prefix))
    }
}

fn hash(path: &str) -> u32 {
    FxBuildHasher.hash_one(path) as u32
}
