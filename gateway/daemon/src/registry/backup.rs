//! All the state as one value, and back.

use mbms_control_api::v1 as api;
use mbms_wire::srtcp::INDEX_LIMIT;
use prost::Message;
use rustc_hash::{FxHashMap, FxHashSet};
use zeroize::Zeroizing;

use super::entries::{every_key, writes};
use super::indexes::ReservedSrtcpIndexes;
use super::numbers::ReservedEventNumbers;
use super::{RegistryError, ResourceRegistry};
use crate::catalog::{AllPortsFree, ResourceCatalog, StoredResources};
use crate::store::{self, StoreContents, StoreEntry, StoreError, StoreKey, StoreWrite};
use crate::violation::Violation;

/// The gateway that a backup came from may have run on. So many indexes are left to it.
pub(super) const INDEX_MARGIN: u32 = INDEX_LIMIT / 32;

impl ResourceRegistry {
    /// Secrets are wrapped under the operator's key.
    pub(super) fn export(&mut self) -> Result<Vec<api::BackupEntry>, RegistryError> {
        let entries: Vec<StoreEntry> = if self.catalog.is_shared() {
            let entries = self.load_entries(&[String::new()])?;
            check_secrets(&entries)?;
            entries
        } else {
            let keys = every_key(&self.catalog, &self.ceilings, &self.indexes);
            let own = writes(&keys, &self.catalog, &self.ceilings, &self.indexes);
            let entries = self.unknown_fields.merged_into(own).into_iter().chain([store::format()]);
            entries.filter_map(|(key, value)| Some((key, value?))).collect()
        };
        let wrap = |(key, value): StoreEntry| {
            let value = self.config.key_wrap.wrap(&key, &value).ok_or(StoreError::NoKeyFile)?;
            Ok(api::BackupEntry { key, value })
        };
        entries.into_iter().map(wrap).collect()
    }

    /// Takes a backup in, whole or not at all.
    pub(super) fn import(&mut self, entries: Vec<api::BackupEntry>) -> Result<(), RegistryError> {
        let damaged = |problem: String| Violation::invalid("backup", problem);
        let unwrap = |entry: api::BackupEntry| -> Result<(String, Zeroizing<Vec<u8>>), Violation> {
            let value = self.config.key_wrap.unwrap(&entry.key, &entry.value);
            let mend = "set `state.key_file` to the file under which it was made, and restart";
            Ok((
                entry.key,
                value.ok_or_else(|| {
                    Violation::conflict("backup", format!("its keys cannot be unwrapped; {mend}"))
                })?,
            ))
        };
        let entries = entries.into_iter().map(unwrap).collect::<Result<Vec<_>, _>>()?;
        let mut backup =
            StoreContents::checked(entries).map_err(|error| damaged(error.to_string()))?;

        let is_shared = self.catalog.is_shared();
        if is_shared {
            self.sync_pools()?;
        }
        let present = if is_shared {
            StoreContents::checked(self.load_entries(&[String::new()])?)?
        } else {
            self.state()
        };
        check_empty(&present.resources)?;

        let mut unknown_fields = present.unknown_fields.clone();
        unknown_fields.replace(&[], backup.unknown_fields);
        let resources = &mut backup.resources;
        let is_new = |pool: &api::Pool| !resources.pools.iter().any(|old| old.id == pool.id);
        let kept: Vec<api::Pool> =
            present.resources.pools.iter().filter(|pool| is_new(pool)).cloned().collect();
        resources.pools.extend(kept);
        let mut indexes = ReservedSrtcpIndexes::new(present.indexes.clone());
        indexes.holders.clone_from(&self.indexes.holders);
        indexes.raise(&backup.indexes, INDEX_MARGIN);
        let ceilings = ReservedEventNumbers::new(backup.numbers, backup.common_numbers.clone());
        if is_shared {
            let catalog = self.config.catalog(&backup.resources, false, &mut AllPortsFree)?;
            let writes = shared_writes(&present, &catalog, ceilings, &indexes);
            return Ok(self.store.import(&unknown_fields.merged_into(writes))?);
        }

        let pools: FxHashMap<&str, u32> = present
            .resources
            .pools
            .iter()
            .map(|pool| (pool.id.as_str(), pool.serving_worker))
            .collect();
        for pool in &mut backup.resources.pools {
            let any = pool.serving_worker % self.config.data_plane.cores.len() as u32;
            pool.serving_worker =
                pools.get(pool.id.as_str()).copied().or(pool.worker).unwrap_or(any);
        }
        let old = (
            std::mem::replace(&mut self.ceilings, ceilings),
            std::mem::replace(&mut self.indexes, indexes),
            std::mem::replace(&mut self.unknown_fields, unknown_fields),
        );
        // A resource that stays as it is may have gained unknown fields.
        self.unsaved.extend(every_key(&self.catalog, &self.ceilings, &self.indexes));
        let config = self.config.clone();
        self.rebuild(&config, &backup.resources).inspect_err(|_| {
            (self.ceilings, self.indexes.next, self.unknown_fields) = (old.0, old.1.next, old.2)
        })
    }

    fn state(&self) -> StoreContents {
        StoreContents {
            resources: self.catalog.resources(),
            indexes: self.indexes.next.clone(),
            unknown_fields: self.unknown_fields.clone(),
            ..StoreContents::default()
        }
    }
}

/// What makes a shared store hold this catalog, and no other resource.
fn shared_writes(
    present: &StoreContents,
    catalog: &ResourceCatalog,
    mut ceilings: ReservedEventNumbers,
    indexes: &ReservedSrtcpIndexes,
) -> Vec<StoreWrite> {
    ceilings.split(catalog.pools().map(|pool| pool.resource.id.as_str()));
    let mut keys = every_key(catalog, &ceilings, indexes);
    keys.extend(super::entries::outdated(&present.resources, &catalog.resources()));
    keys.remove(&StoreKey::CommonNumber(String::new()));
    writes(&keys, catalog, &ceilings, indexes)
}

/// An import merges nothing: it is for a gateway that has only what its file gives it.
fn check_empty(present: &StoredResources) -> Result<(), Violation> {
    let origins = present.bearers.iter().map(api::Bearer::origin);
    let origins = origins.chain(present.groups.iter().map(api::Group::origin));
    let origins = origins.chain(present.listeners.iter().map(api::Listener::origin));
    if origins
        .chain(present.keys.iter().map(api::Key::origin))
        .any(|origin| origin == api::Origin::Api)
    {
        let problem =
            "the gateway has resources from the API; delete them, or start with an empty state";
        return Err(Violation::conflict("backup", problem));
    }
    Ok(())
}

/// The shared store leaves out a secret that this node cannot unwrap.
fn check_secrets(entries: &[StoreEntry]) -> Result<(), Violation> {
    let secrets: FxHashSet<&str> =
        entries.iter().filter_map(|(key, _)| key.strip_prefix("secrets/")).collect();
    let lacks_secret = |(key, value): &StoreEntry| {
        key.strip_prefix("keys/").is_some_and(|name| !secrets.contains(name))
            && api::Key::decode(&value[..]).is_ok_and(|key| key.origin() == api::Origin::Api)
    };
    if entries.iter().any(lacks_secret) {
        let problem = "this node cannot unwrap every key; give it the others' `state.key_file`";
        return Err(Violation::conflict("backup", problem));
    }
    Ok(())
}
