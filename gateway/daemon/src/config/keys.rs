//! The section `[[key]]`, and the files that hold the secrets.
//!
//! No message here quotes such a file.

use mbms_control_api::v1 as api;
use mbms_wire::srtcp::{Master, Mki, Secret};

use super::reader::ConfigTable;
use super::sections::{FILE, LocatedResource, each};
use super::source::Diagnostic;
use super::values::{number, text};

pub(super) fn keys(
    root: &ConfigTable<'_>,
) -> Result<(Vec<LocatedResource<api::Key>>, Vec<Master>), Diagnostic> {
    let mut masters = Vec::new();
    let keys = each(root, "key", &["id", "pool", "mki", "file"], |table| {
        let required =
            || table.fault("mki", "the key's ID is required; give one such as 0x30000001");
        let mki = table.get("mki", number)?.ok_or_else(required)?;
        let path = super::control::required_path(table, "file")?;
        let secret = table.source.read_secret(&path).and_then(|text| text.parse::<Secret>());
        let master =
            secret.and_then(|secret| secret.master(Mki(mki)).map_err(|fault| fault.to_string()));
        let blame =
            |problem: String| table.fault("file", &format!("{}: {problem}", path.display()));
        masters.push(master.map_err(blame)?);
        let (id, pool) = (table.or_default("id", text)?, table.or_default("pool", text)?);
        Ok(api::Key { id, pool, mki, origin: FILE, ..api::Key::default() })
    })?;
    Ok((keys, masters))
}
