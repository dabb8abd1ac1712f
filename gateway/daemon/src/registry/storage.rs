//! The registry's reads and writes of its store. They keep unknown fields, and let previews run.

use mbms_control_api::v1 as api;

use super::ResourceRegistry;
use super::entries::writes;
use crate::catalog::{ListenerRecord, RecordChange};
use crate::store::{StoreContents, StoreEntry, StoreError, StoreWrite};

impl ResourceRegistry {
    /// Reads entries that this node may write again, and takes in their unknown fields.
    pub(super) fn load(&mut self, prefixes: &[String]) -> Result<StoreContents, StoreError> {
        let mut contents = StoreContents::of(self.load_entries(prefixes)?)?;
        self.unknown_fields.replace(prefixes, std::mem::take(&mut contents.unknown_fields));
        Ok(contents)
    }

    pub(super) fn load_entries(
        &mut self,
        prefixes: &[String],
    ) -> Result<Vec<StoreEntry>, StoreError> {
        let Self { previews, catalog, data_plane, store, .. } = self;
        previews.during(catalog, data_plane, |meanwhile| store.load_while(prefixes, meanwhile))
    }

    pub(super) fn commit_writes(&mut self, writes: &[StoreWrite]) -> Result<(), StoreError> {
        let Self { previews, catalog, data_plane, store, .. } = self;
        previews.during(catalog, data_plane, |meanwhile| store.commit_while(writes, meanwhile))?;
        self.unknown_fields.forget_deleted(writes);
        Ok(())
    }

    pub(super) fn unsaved_writes(&self) -> Vec<StoreWrite> {
        let known = writes(&self.unsaved, &self.catalog, &self.ceilings, &self.indexes);
        self.unknown_fields.merged_into(known)
    }
}

/// Whether a report has said only what the last one did. Storing each of those would fill etcd.
pub(super) fn is_repeated_report(change: &RecordChange<ListenerRecord>) -> bool {
    change.old.as_ref().zip(change.new.as_ref()).is_some_and(|(old, new)| {
        let report_time = old.resource.report_time;
        report_time.is_some()
            && old.resource == api::Listener { report_time, ..new.resource.clone() }
    })
}
