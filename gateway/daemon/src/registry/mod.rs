//! The one thread that changes resources: it validates, stores, and then tells the workers.
//!
//! The requests that arrive during one write make up the next, and so share its sync. Each pool has
//! an equal part in a round.

mod backup;
mod cluster;
mod entries;
mod handle;
mod indexes;
mod mirror;
mod numbers;
mod previews;
mod queue;
mod standby;
mod storage;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow};
use mbms_engine::Name;
use mbms_wire::srtcp::Master;
use rustc_hash::FxHashMap;
use tokio::sync::oneshot;
use tracing::{error, info};

pub(crate) use handle::{RegistryError, RegistryHandle};
pub(crate) use mirror::{MirrorSummary, PoolMirror};
pub(crate) use queue::COST_PER_ROUND;

use self::entries::{outdated, writes};
use self::handle::RegistryRequest;
use self::indexes::ReservedSrtcpIndexes;
use self::numbers::ReservedEventNumbers;
use self::previews::EditPreviews;
use self::queue::{RequestQueue, request_queue};
use crate::catalog::{CatalogChanges, PortOpener, RecordChange, ResourceCatalog, StoredResources};
use crate::config::Config;
use crate::data_plane::{DataPlane, RetryingPorts, SessionReport, WorkerTotals};
use crate::store::{StateStore, StoreContents, StoreError, StoreKey, UnknownFields};

/// How soon a write that failed is tried again, if no request brings one sooner.
const RETRY: Duration = Duration::from_secs(5);

/// How often a port that could not be opened is tried again.
const PORT_RETRY: Duration = Duration::from_secs(1);

/// Of a write that is too large for the store.
const KEYS_PER_PART: usize = 512;
/// How often a write is tried again because another node has reserved indexes under the same key.
const RACES_FOR_INDEXES: usize = 4;

/// Hears of each change once it is in force. It runs on the registry's thread, so it must not wait.
pub(crate) trait RegistryObserver: Send {
    fn changed(&self, changes: &CatalogChanges, catalog: &ResourceCatalog);
    /// The file has been read again, or a pool has left this node.
    fn settings_changed(&self);
}

/// What a change works on.
pub(crate) struct CatalogEdit<'a> {
    pub(crate) catalog: &'a mut ResourceCatalog,
    pub(crate) ports: &'a mut dyn PortOpener,
    /// What an urgent change tells the workers after its edits. It is not undone, so add it last.
    pub(crate) sessions: Vec<SessionReport>,
    /// False in a cluster that has no key to wrap secrets under.
    pub(crate) can_store_secrets: bool,
}

pub(crate) struct ResourceRegistry {
    pub(crate) catalog: ResourceCatalog,
    /// Why the last write failed, until one succeeds.
    pub(crate) store_error: Option<StoreError>,
    config: Arc<Config>,
    data_plane: DataPlane,
    observer: Box<dyn RegistryObserver>,
    store: Box<dyn StateStore>,
    ceilings: ReservedEventNumbers,
    indexes: ReservedSrtcpIndexes,
    /// The keys whose stored value may differ from ours. A write that fails leaves its keys here,
    /// since it may have reached the disk all the same.
    unsaved: BTreeSet<StoreKey>,
    retry_at: Option<Instant>,
    /// The pools of which this node is the standby.
    mirrors: FxHashMap<String, PoolMirror>,
    unknown_fields: UnknownFields,
    previews: EditPreviews,
}

impl ResourceRegistry {
    /// Gives the workers the file's resources and the stored ones.
    pub(crate) fn restore(
        config: &Arc<Config>,
        StoreContents { resources, numbers, common_numbers, indexes, unknown_fields }: StoreContents,
        store: Box<dyn StateStore>,
        mut data_plane: DataPlane,
        observer: Box<dyn RegistryObserver>,
    ) -> anyhow::Result<Self> {
        // The file alone has been found valid, so a failure is the host's or the state's, and a
        // supervisor may try again.
        let catalog = config.catalog(&resources, false, &mut RetryingPorts::new(&mut data_plane));
        let catalog = catalog.map_err(|problem| anyhow!("{problem}"))?;
        let changes = catalog.changes_since(&ResourceCatalog::default());
        let mut unsaved = outdated(&resources, &catalog.resources());
        let ceilings = ReservedEventNumbers::new(numbers, common_numbers);
        unsaved.extend(
            ceilings
                .common
                .keys()
                .filter(|_| !catalog.is_shared())
                .cloned()
                .map(StoreKey::CommonNumber),
        );
        let mut registry = Self {
            catalog,
            store_error: None,
            data_plane,
            observer,
            store,
            config: Arc::clone(config),
            ceilings,
            indexes: ReservedSrtcpIndexes::new(indexes),
            unsaved,
            retry_at: None,
            mirrors: FxHashMap::default(),
            unknown_fields,
            previews: EditPreviews::new(),
        };
        let resumed = registry.resume_numbers(&changes);
        registry.reserve_for_new_keys(&changes);
        // Voice comes first: a failure is logged, and tried again.
        let saved = registry.save();
        registry.apply(&changes, &resumed);
        let surplus = registry.indexes.forget_surplus();
        registry.delete_counts(surplus);
        if registry.catalog.is_shared() {
            registry.settle_pools(saved)?;
        }
        Ok(registry)
    }

    pub(crate) fn spawn(self) -> anyhow::Result<RegistryHandle> {
        let (requests, queue) = request_queue();
        let previews = self.previews.sender.clone();
        let thread = thread::Builder::new().name("registry".into());
        thread.spawn(move || self.serve(&queue)).context("cannot start a thread")?;
        Ok(RegistryHandle::new(requests, previews))
    }

    fn serve(mut self, queue: &RequestQueue<RegistryRequest>) {
        let mut ports_due = Instant::now();
        loop {
            if ports_due <= Instant::now() {
                self.data_plane.retry_missing_ports();
                ports_due = Instant::now() + PORT_RETRY;
            }
            let due = self.data_plane.has_missing_ports().then_some(ports_due);
            let left = self.retry_at.into_iter().chain(due).min();
            let left = left.map(|at| at.saturating_duration_since(Instant::now()));
            let Some(lines) = queue.next_round(left.unwrap_or(Duration::MAX)) else { return };
            // etcd can refuse a write for what one pool has asked, so there each has its own.
            let writes = match self.catalog.is_shared() && !lines.is_empty() {
                true => lines,
                false => vec![lines.into_iter().flatten().collect()],
            };
            let stop = writes.into_iter().filter_map(|requests| self.carry_out(requests)).last();
            if let Some(answer) = stop {
                return drop(answer.send(self.stop()));
            }
        }
    }

    /// Answers requests with one write. Returns where to answer a stop, if one is among them.
    fn carry_out(
        &mut self,
        requests: Vec<RegistryRequest>,
    ) -> Option<oneshot::Sender<WorkerTotals>> {
        let (mut urgent, mut changes, mut between, mut stop) =
            (Vec::new(), Vec::new(), Vec::new(), None);
        let mut must_save = self.retry_at.is_some_and(|at| at <= Instant::now());
        for request in requests {
            match request {
                RegistryRequest::Change(change) => changes.push(change),
                RegistryRequest::Urgent(change) => urgent.push(change),
                RegistryRequest::Numbered(numbers) => must_save |= self.raise_ceilings(numbers),
                RegistryRequest::IndexesLow(key) => must_save |= self.reserve_indexes(&key),
                RegistryRequest::Between(job) => between.push(job),
                RegistryRequest::Stop(answer) => stop = Some(answer),
            }
        }
        let (applied, sessions) = self.edit(urgent);
        must_save |= self.apply_unsaved();
        self.data_plane.report_sessions(sessions);
        self.previews.settle(&self.catalog, &self.data_plane);
        let (answers, _) = self.edit(changes);
        let outcome = self.commit(must_save);
        applied.into_iter().for_each(|answer| answer(self.store_error.clone().map_or(Ok(()), Err)));
        answers.into_iter().for_each(|answer| answer(outcome.clone()));
        between.into_iter().for_each(|job| job(self));
        stop
    }

    fn edit(
        &mut self,
        changes: Vec<handle::CatalogEditFn>,
    ) -> (Vec<handle::CommitCallback>, Vec<SessionReport>) {
        let can_store_secrets = !self.catalog.is_shared() || self.config.key_wrap.has_key();
        let (catalog, ports) = (&mut self.catalog, &mut self.data_plane);
        let mut edit = CatalogEdit { catalog, ports, sessions: Vec::new(), can_store_secrets };
        (changes.into_iter().map(|change| change(&mut edit)).collect(), edit.sessions)
    }

    /// Applies the catalog's edits ahead of the next write, and says whether any are to be stored.
    fn apply_unsaved(&mut self) -> bool {
        let mut changes = self.catalog.uncommitted();
        self.catalog.commit();
        if !changes.is_empty() {
            self.apply(&changes, &FxHashMap::default());
        }
        if self.catalog.is_shared() {
            changes.listeners.retain(|change| !storage::is_repeated_report(change));
        }
        self.note_unsaved(&changes);
        !changes.is_empty()
    }

    /// Stores and applies the catalog's edits, or undoes them.
    fn commit(&mut self, must_save: bool) -> Result<(), StoreError> {
        let changes = self.catalog.uncommitted();
        if changes.is_empty() {
            self.data_plane.close_unattached();
            if must_save && self.save().is_ok() {
                self.apply(&changes, &FxHashMap::default());
            }
        } else if let Err(error) = self.store_and_apply(&changes) {
            self.catalog.roll_back(Default::default());
            return Err(error);
        }
        self.catalog.commit();
        Ok(())
    }

    fn reload(&mut self, config: Arc<Config>) -> Result<(), RegistryError> {
        if self.catalog.is_shared() {
            self.sync_pools()?;
        }
        self.rebuild(&config, &self.catalog.resources())?;
        self.config = config;
        Ok(())
    }

    /// Makes the catalog anew from a file and the API's share of `previous`, all or nothing.
    fn rebuild(
        &mut self,
        config: &Config,
        previous: &StoredResources,
    ) -> Result<(), RegistryError> {
        let new = config.catalog(previous, true, &mut self.data_plane);
        let new = new.inspect_err(|_| self.data_plane.close_unattached())?;
        let changes = new.changes_since(&self.catalog);
        let old = std::mem::replace(&mut self.catalog, new);
        self.store_and_apply(&changes).inspect_err(|_| self.catalog = old)?;
        self.observer.settings_changed();
        Ok(())
    }

    fn store_and_apply(&mut self, changes: &CatalogChanges) -> Result<(), StoreError> {
        let resumed = self.resume_numbers(changes);
        self.reserve_for_new_keys(changes);
        let earlier = self.unsaved.clone();
        self.note_unsaved(changes);
        if let Err(error) = self.save_whole() {
            self.data_plane.close_unattached();
            // Nothing was written, and undoing it in the store would fail in the same way.
            if matches!(error, StoreError::TooLarge) {
                self.unsaved = earlier;
                if !self.unsaved.is_empty() {
                    self.retry_at.get_or_insert_with(Instant::now);
                }
            }
            self.indexes.forget_refused();
            return Err(error);
        }
        for deleted in changes.groups.iter().filter(|change| change.new.is_none()) {
            self.ceilings.own.remove(&deleted.name);
        }
        self.apply(changes, &resumed);
        Ok(())
    }

    fn apply(&mut self, changes: &CatalogChanges, resumed: &FxHashMap<Name, u16>) {
        self.apply_loaded(changes, changes, resumed);
    }

    /// Like `apply`, where the workers have all of the changes already but those that are `lacking`.
    fn apply_loaded(
        &mut self,
        changes: &CatalogChanges,
        lacking: &CatalogChanges,
        resumed: &FxHashMap<Name, u16>,
    ) {
        let is_stored = !self.unsaved.iter().any(|key| matches!(key, StoreKey::Indexes(_)));
        let indexes = if is_stored { self.indexes.take(&self.catalog) } else { Vec::new() };
        self.data_plane.apply(lacking, resumed, indexes);
        self.observer.changed(changes, &self.catalog);
        let forgotten = self.indexes.follow(changes, &self.catalog);
        self.delete_counts(forgotten);
    }

    fn delete_counts(&mut self, fingerprints: Vec<u128>) {
        if !fingerprints.is_empty() {
            self.retry_at.get_or_insert_with(Instant::now);
            self.unsaved.extend(fingerprints.into_iter().map(StoreKey::Indexes));
        }
    }

    fn note_unsaved(&mut self, changes: &CatalogChanges) {
        self.unsaved.extend(changes.pools.iter().map(|change| StoreKey::Pool(change.name.clone())));
        self.unsaved
            .extend(changes.bearers.iter().map(|change| StoreKey::Bearer(change.name.clone())));
        for name in changes.groups.iter().map(|change| &change.name) {
            self.unsaved.insert(StoreKey::Group(name.clone()));
            self.unsaved.extend(
                self.ceilings.own.contains_key(name).then(|| StoreKey::Numbers(name.clone())),
            );
        }
        self.unsaved
            .extend(changes.listeners.iter().map(|change| StoreKey::Listener(change.name.clone())));
        self.unsaved.extend(changes.tmgis.iter().map(|change| StoreKey::Tmgi(change.name.clone())));
        for RecordChange { name, .. } in &changes.keys {
            self.unsaved.extend([StoreKey::Srtcp(name.clone()), StoreKey::Secret(name.clone())]);
        }
    }

    /// How many SRTCP indexes a key can still be given.
    pub(crate) fn indexes_left(&self, master: &Master) -> u32 {
        self.indexes.left(master.fingerprint())
    }

    fn reserve_for_new_keys(&mut self, changes: &CatalogChanges) {
        for change in &changes.keys {
            self.indexes.forget(&change.name);
            self.reserve_indexes(&change.name);
        }
    }

    /// Says whether there is more to store.
    fn reserve_indexes(&mut self, key: &Name) -> bool {
        let moved = self.indexes.reserve(key, &self.catalog, Instant::now());
        self.unsaved.extend(moved.map(StoreKey::Indexes));
        // Writing the key's entry tells the pool's standby to reserve above this block.
        self.unsaved.extend(
            moved.filter(|_| self.catalog.is_shared()).map(|_| StoreKey::Srtcp(key.clone())),
        );
        moved.is_some()
    }

    fn resume_numbers(&mut self, changes: &CatalogChanges) -> FxHashMap<Name, u16> {
        let resumed = self.ceilings.resume(changes);
        let reserved = resumed.keys().filter(|group| self.ceilings.own.contains_key(group));
        self.unsaved.extend(reserved.cloned().map(StoreKey::Numbers));
        resumed
    }

    /// Says whether any moved.
    fn raise_ceilings(&mut self, numbers: Vec<(Name, u16)>) -> bool {
        let mut moved = false;
        for (group, used) in numbers {
            if self.catalog.group(&group).is_some() && self.ceilings.raise(&group, used) {
                self.unsaved.insert(StoreKey::Numbers(group));
                moved = true;
            }
        }
        moved
    }

    /// Stores what need not be stored all at once: in parts, if it is too much for one write.
    fn save(&mut self) -> Result<(), StoreError> {
        let mut outcome = self.save_whole();
        if matches!(outcome, Err(StoreError::TooLarge)) {
            let mut rest = std::mem::take(&mut self.unsaved);
            let mut size = KEYS_PER_PART;
            outcome = Ok(());
            while outcome.is_ok() && !rest.is_empty() {
                // The counts, which are last in order, must not lag behind what uses them.
                self.unsaved.extend(std::iter::from_fn(|| rest.pop_last()).take(size));
                outcome = self.save_whole();
                if matches!(outcome, Err(StoreError::TooLarge)) && self.unsaved.len() > 1 {
                    (size, outcome) = (self.unsaved.len() / 2, Ok(()));
                    rest.append(&mut self.unsaved);
                }
            }
            if outcome.is_err() {
                self.retry_at = Some(Instant::now() + RETRY);
            }
            self.unsaved.append(&mut rest);
        }
        outcome
    }

    fn save_whole(&mut self) -> Result<(), StoreError> {
        let mut outcome = self.write();
        for _ in 0..RACES_FOR_INDEXES {
            if matches!(outcome, Err(StoreError::Conflict)) && self.reserve_again().unwrap_or(false)
            {
                outcome = self.write();
            }
        }
        match (&outcome, &self.store_error) {
            // The store is sound.
            (Err(StoreError::TooLarge), _) => return outcome,
            (Err(error), None) => {
                error!("the state cannot be stored, so changes are refused: {error}")
            }
            (Ok(()), Some(_)) => info!("the state can be stored again"),
            _ => {}
        }
        self.store_error = outcome.clone().err();
        self.retry_at = outcome.is_err().then(|| Instant::now() + RETRY);
        outcome.map(|()| self.unsaved.clear())
    }

    fn write(&mut self) -> Result<(), StoreError> {
        let writes = self.unsaved_writes();
        if writes.is_empty() { Ok(()) } else { self.commit_writes(&writes) }
    }

    /// After a clean stop the counts go on with no jump.
    fn stop(mut self) -> WorkerTotals {
        let (totals, numbers) = self.data_plane.stop();
        self.unsaved.extend(self.ceilings.settle(numbers).into_iter().map(StoreKey::Numbers));
        let is_shared = self.catalog.is_shared();
        let pools = self.ceilings.common.keys().filter(|pool| !(pool.is_empty() && is_shared));
        self.unsaved.extend(pools.cloned().map(StoreKey::CommonNumber));
        let last = writes(&self.unsaved, &self.catalog, &self.ceilings, &self.indexes);
        if let Err(error) = self.store.commit(&self.unknown_fields.merged_into(last)) {
            error!("the last state cannot be stored: {error}");
        }
        totals
    }
}
