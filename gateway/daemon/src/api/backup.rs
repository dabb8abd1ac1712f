//! ExportState and ImportState: a backup in parts, of which the last has the digest of all.

use mbms_control_api::v1 as api;
use prost::Message;
use sha2::{Digest, Sha256};
use tonic::{Status, Streaming};
use tracing::info;

use super::ApiService;
use crate::settings::ClientRights;
use crate::violation::Violation;

const PART_BYTES: usize = 1 << 20;
/// Well within the fields that a message may have.
const MAX_PART_ENTRIES: usize = 8192;
const MAX_BACKUP_BYTES: usize = 1 << 30;

impl ApiService {
    pub(super) async fn export(
        &self,
        caller: ClientRights,
    ) -> Result<Vec<api::BackupPart>, Status> {
        caller.require_all()?;
        let entries = self.registry.export().await?;
        info!(caller = caller.name, entries = entries.len(), "exported the state");
        let (last, mut parts, mut room) =
            (api::BackupPart { entries: Vec::new(), sha256: digest(&entries) }, Vec::new(), 0);
        for entry in entries {
            let size = entry.encoded_len().max(PART_BYTES / MAX_PART_ENTRIES);
            if size > room {
                room = PART_BYTES;
                parts.push(api::BackupPart::default());
            }
            room = room.saturating_sub(size);
            if let Some(part) = parts.last_mut() {
                part.entries.push(entry);
            }
        }
        parts.push(last);
        Ok(parts)
    }

    pub(super) async fn import(
        &self,
        caller: ClientRights,
        mut parts: Streaming<api::ImportStateRequest>,
    ) -> Result<(), Status> {
        caller.require_all()?;
        let (mut entries, mut bytes, mut sha256) = (Vec::new(), 0, Vec::new());
        while let Some(request) = parts.message().await? {
            let part = request.part.unwrap_or_default();
            // An entry takes memory even when it is empty.
            bytes += part.encoded_len() + part.entries.len() * size_of::<api::BackupEntry>();
            if bytes > MAX_BACKUP_BYTES {
                return Err(Violation::exhausted("backup", "a backup is at most 1 GiB").into());
            }
            entries.extend(part.entries);
            sha256 = part.sha256;
        }
        if sha256 != digest(&entries) {
            let problem = "it is damaged or cut short, and nothing has changed; use another";
            return Err(Violation::invalid("backup", problem).into());
        }
        let count = entries.len();
        self.registry.import(entries).await?;
        info!(caller = caller.name, entries = count, "imported a state");
        Ok(())
    }
}

fn digest(entries: &[api::BackupEntry]) -> Vec<u8> {
    let fields = entries.iter().flat_map(|entry| [entry.key.as_bytes(), &entry.value]);
    let hash = |hash: Sha256, field: &[u8]| {
        hash.chain_update((field.len() as u32).to_be_bytes()).chain_update(field)
    };
    fields.fold(Sha256::new(), hash).finalize().to_vec()
}
