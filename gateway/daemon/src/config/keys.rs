//! The section `[[key]]`, and the files that hold the secrets.
//!
//! No message here quotes such a file.

use std::fs::File;
use std::io::Read;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use mbms_control_api::v1 as api;
use mbms_wire::srtcp::{Master, Mki, Secret};
use zeroize::Zeroizing;

use super::reader::Table;
use super::sections::{FILE, Located, each};
use super::source::{Diagnostic, decode};
use super::values::{number, text};

const MAX_BYTES: usize = 4096;

pub(super) fn keys(root: &Table<'_>) -> Result<(Vec<Located<api::Key>>, Vec<Master>), Diagnostic> {
    let mut masters = Vec::new();
    let keys =
        each(root, "key", &["id", "pool", "mki", "file"], |table| {
            let required =
                || table.fault("mki", "the key's ID is required; give one such as 0x30000001");
            let mki = table.get("mki", number)?.ok_or_else(required)?;
            let path = super::control::required_path(table, "file")?;
            let master = table
                .source
                .read_secret(&path)
                .and_then(|text| text.parse::<Secret>())
                .and_then(|secret| secret.master(Mki(mki)).map_err(|fault| fault.to_string()));
            masters.push(master.map_err(|problem| {
                table.fault("file", &format!("{}: {problem}", path.display()))
            })?);
            let (id, pool) = (table.or_default("id", text)?, table.or_default("pool", text)?);
            Ok(api::Key { id, pool, mki, origin: FILE, ..api::Key::default() })
        })?;
    Ok((keys, masters))
}

/// Reads a file that only its owner, and perhaps its group, may.
pub(super) fn read_private(path: &Path) -> Result<Zeroizing<String>, String> {
    let unreadable = |error| format!("{error}; name a file that this user can read");
    let file = File::open(path).map_err(unreadable)?;
    if file.metadata().map_err(unreadable)?.permissions().mode() & 0o007 != 0 {
        return Err("it is open to every user; run `chmod o=` on it".into());
    }
    // With all its room at once, it leaves no copies behind.
    let mut bytes = Zeroizing::new(Vec::with_capacity(MAX_BYTES + 2));
    file.take(MAX_BYTES as u64 + 1).read_to_end(&mut bytes).map_err(unreadable)?;
    let is_short = bytes.len() <= MAX_BYTES;
    let text = decode(std::mem::take(&mut *bytes)).ok().map(Zeroizing::new);
    text.filter(|_| is_short).ok_or_else(|| format!("it must be text of at most {MAX_BYTES} bytes"))
}
