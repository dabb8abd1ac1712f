//! Puts listening reports in force while the registry waits for etcd.
//!
//! A report is sent twice: as a request, which waits its turn, and as a *preview*. During a wait the
//! previews are run on top of the catalog, the workers are told, and the catalog is rolled back.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};

use crossbeam::channel::{self, Receiver, Sender};
use mbms_engine::Name;
use rustc_hash::FxHashSet;

use super::CatalogEdit;
use crate::catalog::{AllPortsFree, CatalogChanges, EditAuthor, RecordChange, ResourceCatalog};
use crate::data_plane::DataPlane;
use crate::violation::Violation;

type RepeatableEditFn = Box<dyn Fn(&mut CatalogEdit<'_>) -> Result<(), Violation> + Send>;

pub(super) struct EditPreview {
    pub(super) edit: RepeatableEditFn,
    pub(super) author: Option<Arc<EditAuthor>>,
    /// Dies when the request itself has run.
    pub(super) request: Weak<()>,
    pub(super) is_in_force: Arc<AtomicBool>,
}

pub(super) struct EditPreviews {
    pub(super) sender: Sender<EditPreview>,
    inbox: Receiver<EditPreview>,
    waiting: Vec<EditPreview>,
    /// What the workers may have otherwise than the catalog, each with the last request to touch it.
    listeners: BTreeMap<Name, Weak<()>>,
    bearers: BTreeMap<Name, Weak<()>>,
}

impl EditPreviews {
    pub(super) fn new() -> Self {
        let ((sender, inbox), (waiting, listeners, bearers)) =
            (channel::unbounded(), Default::default());
        Self { sender, inbox, waiting, listeners, bearers }
    }

    /// Runs a wait for the store, which is given what to call now and then.
    pub(super) fn during<T>(
        &mut self,
        catalog: &mut ResourceCatalog,
        data_plane: &DataPlane,
        wait: impl FnOnce(&mut dyn FnMut()) -> T,
    ) -> T {
        self.drop_finished();
        let (before, mut shown, mut unborn) = (catalog.savepoint(), 0, None);
        let outcome = wait(&mut || {
            self.waiting.extend(self.inbox.try_iter());
            if shown < self.waiting.len() {
                let unborn = unborn.get_or_insert_with(|| CreatedRecords::in_catalog(catalog));
                self.show(shown, unborn, catalog, data_plane);
                shown = self.waiting.len();
            }
        });
        catalog.roll_back(before);
        outcome
    }

    /// Gives the workers the catalog's records for what was previewed by requests that have now
    /// run, since those may have come to something else.
    pub(super) fn settle(&mut self, catalog: &ResourceCatalog, data_plane: &DataPlane) {
        self.drop_finished();
        let finished = |shown: &mut BTreeMap<Name, Weak<()>>| -> Vec<Name> {
            shown.extract_if(.., |_, it| it.strong_count() == 0).map(|(name, _)| name).collect()
        };
        let changes =
            catalog.restated(&finished(&mut self.bearers), &finished(&mut self.listeners));
        data_plane.preview(&changes);
    }

    fn drop_finished(&mut self) {
        self.waiting.extend(self.inbox.try_iter());
        self.waiting.retain(|preview| preview.request.strong_count() > 0);
    }

    fn show(
        &mut self,
        first: usize,
        unborn: &CreatedRecords,
        catalog: &mut ResourceCatalog,
        data_plane: &DataPlane,
    ) {
        let (start, ports) = (catalog.savepoint(), &mut AllPortsFree);
        let mut edit =
            CatalogEdit { catalog, ports, sessions: Vec::new(), can_store_secrets: false };
        let mut taken = Vec::new();
        for preview in &self.waiting[first..] {
            let before = edit.catalog.savepoint();
            edit.catalog.author.clone_from(&preview.author);
            match (preview.edit)(&mut edit) {
                Ok(()) => taken.push(preview),
                Err(_) => edit.catalog.roll_back(before),
            }
            edit.catalog.author = None;
            let changes = edit.catalog.changes_after(before);
            let touched = |name: Name| (name, preview.request.clone());
            self.bearers.extend(changes.bearers.into_iter().map(|it| touched(it.name)));
            self.listeners.extend(changes.listeners.into_iter().map(|it| touched(it.name)));
        }
        let CatalogChanges { mut bearers, mut listeners, .. } = edit.catalog.changes_after(start);
        bearers.retain(|change| !unborn.bearers.contains(&change.name));
        listeners.retain(|change| !unborn.listeners.contains(&change.name));
        data_plane.preview(&CatalogChanges { bearers, listeners, ..Default::default() });
        // To join a session ends unicast, which can wait.
        edit.sessions.retain(|session| !session.has_joined);
        data_plane.report_sessions(edit.sessions);
        taken.iter().for_each(|preview| preview.is_in_force.store(true, Ordering::Relaxed));
    }
}

/// What the write under way creates. The workers must not hear of it, since the write may fail.
struct CreatedRecords {
    bearers: FxHashSet<Name>,
    listeners: FxHashSet<Name>,
}

impl CreatedRecords {
    fn in_catalog(catalog: &ResourceCatalog) -> Self {
        fn created<T>(changes: Vec<RecordChange<T>>) -> FxHashSet<Name> {
            changes.into_iter().filter(|it| it.old.is_none()).map(|it| it.name).collect()
        }
        let changes = catalog.uncommitted();
        Self { bearers: created(changes.bearers), listeners: created(changes.listeners) }
    }
}
