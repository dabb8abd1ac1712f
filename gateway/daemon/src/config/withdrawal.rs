//! What a file says of the API's clients even when it is refused, so that a right which the
//! operator has taken away is gone whatever else is wrong.

use std::path::Path;

use toml::de::DeTable;

use super::control::{CLIENT_KEYS, client};
use super::reader::ConfigTable;
use super::source::ConfigSource;
use crate::settings::ClientRights;

pub(crate) struct ListedClients {
    readable: Vec<ClientRights>,
    /// The file without its comment lines, spaces and quotes, and with a comma after each value.
    bare_text: String,
}

impl ListedClients {
    /// `None` for a file that is missing or empty, which is no edit.
    pub(crate) fn read(path: &Path) -> Option<Self> {
        let source = ConfigSource::read(path).ok()?;
        let (document, _) = DeTable::parse_recoverable(&source.text);
        let entries = document.get_ref().get("control").and_then(|it| it.get_ref().get("client"));
        let entries = entries.into_iter().flat_map(|entries| {
            entries.get_ref().as_array().map_or(std::slice::from_ref(entries), |all| &all[..])
        });
        let tables = entries.filter_map(|it| {
            ConfigTable::root(&source, it.get_ref().as_table()?, CLIENT_KEYS).ok()
        });
        let lines = source.text.lines().filter(|line| !line.trim_start().starts_with('#'));
        Some(Self {
            readable: tables.filter_map(|table| client(&table).ok()).collect(),
            bare_text: lines.map(bare).collect(),
        })
    }

    /// What is left of a client's rights. A slip in or near its own entry takes none away.
    pub(crate) fn remaining(&self, old: &ClientRights) -> Option<ClientRights> {
        match self.readable.iter().find(|new| new.name == old.name) {
            Some(new) => Some(old.within(new)),
            None => {
                self.bare_text.contains(&bare(&format!("name={}", old.name))).then(|| old.clone())
            }
        }
    }
}

fn bare(line: &str) -> String {
    let kept = line.chars().filter(|&c| !c.is_whitespace() && !"\"'\u{201c}\u{201d}".contains(c));
    kept.map(|c| if "#}".contains(c) { ',' } else { c }).chain([',']).collect()
}
