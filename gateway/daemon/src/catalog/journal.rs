//! The only place where records change: it keeps the indexes true, and can undo what it did.

use std::collections::BTreeMap;
use std::sync::Arc;

use mbms_engine::Name;

use super::isolation::{bearer_targets, group_targets, listener_targets};
use super::{
    BearerRecord, CatalogChanges, GroupRecord, KeyRecord, ListenerRecord, PoolRecord, RecordChange,
    ResourceCatalog, SubchannelUser, TmgiRecord, unlist,
};

/// What a name stood for before an edit.
#[derive(Debug)]
pub(super) enum UndoEntry {
    Pool(Name, Option<Arc<PoolRecord>>),
    Bearer(Name, Option<Arc<BearerRecord>>),
    Group(Name, Option<Arc<GroupRecord>>),
    Listener(Name, Option<Arc<ListenerRecord>>),
    Tmgi(Name, Option<Arc<TmgiRecord>>),
    Key(Name, Option<Arc<KeyRecord>>),
}

/// A place in the journal.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Savepoint(usize);

impl ResourceCatalog {
    pub(crate) fn savepoint(&self) -> Savepoint {
        Savepoint(self.journal.len())
    }

    /// Undoes every edit since the savepoint.
    pub(crate) fn roll_back(&mut self, Savepoint(length): Savepoint) {
        for undo in self.journal.split_off(length).into_iter().rev() {
            match undo {
                UndoEntry::Pool(name, old) => self.set_pool(&name, old),
                UndoEntry::Bearer(name, old) => self.set_bearer(&name, old),
                UndoEntry::Group(name, old) => self.set_group(&name, old),
                UndoEntry::Listener(name, old) => self.set_listener(&name, old),
                UndoEntry::Tmgi(name, old) => self.set_tmgi(&name, old),
                UndoEntry::Key(name, old) => self.set_key(&name, old),
            }
        }
        self.journal.truncate(length);
    }

    /// What the edits since the last `commit` come to.
    pub(crate) fn uncommitted(&self) -> CatalogChanges {
        self.changes_after(Savepoint::default())
    }

    /// What the edits since the savepoint come to.
    pub(crate) fn changes_after(&self, Savepoint(length): Savepoint) -> CatalogChanges {
        let (mut pools, mut bearers, mut tmgis) =
            (BTreeMap::new(), BTreeMap::new(), BTreeMap::new());
        let (mut groups, mut listeners, mut keys) =
            (BTreeMap::new(), BTreeMap::new(), BTreeMap::new());
        for undo in self.journal.iter().skip(length).rev() {
            match undo {
                UndoEntry::Pool(name, old) => drop(pools.insert(name, old)),
                UndoEntry::Bearer(name, old) => drop(bearers.insert(name, old)),
                UndoEntry::Group(name, old) => drop(groups.insert(name, old)),
                UndoEntry::Listener(name, old) => drop(listeners.insert(name, old)),
                UndoEntry::Tmgi(name, old) => drop(tmgis.insert(name, old)),
                UndoEntry::Key(name, old) => drop(keys.insert(name, old)),
            }
        }
        self.completed(CatalogChanges {
            pools: net(pools, &self.pools),
            bearers: net(bearers, &self.bearers),
            groups: net(groups, &self.groups),
            listeners: net(listeners, &self.listeners),
            tmgis: net(tmgis, &self.tmgis),
            keys: net(keys, &self.keys),
            is_silent: false,
        })
    }

    pub(crate) fn commit(&mut self) {
        self.journal = Vec::new();
        (self.reserved_ports, self.reserved_subchannels) = Default::default();
    }

    pub(super) fn set_pool(&mut self, name: &Name, record: Option<Arc<PoolRecord>>) {
        if record.is_none() {
            self.port_cursors.remove(name.pool());
        }
        let old = replace(&mut self.pools, name, record);
        self.journal.push(UndoEntry::Pool(name.clone(), old));
    }

    pub(super) fn set_bearer(&mut self, name: &Name, record: Option<Arc<BearerRecord>>) {
        let old = replace(&mut self.bearers, name, record.clone());
        self.recount("bearers", name, old.is_some(), record.is_some());
        self.move_targets(name, [&old, &record].map(|side| side.as_deref().map(bearer_targets)));
        if let Some(signalling) = old.as_ref().and_then(|old| old.signalling_bearer()) {
            self.signalled.entry(signalling).or_default().remove(name);
        }
        if let Some(signalling) = record.as_ref().and_then(|new| new.signalling_bearer()) {
            self.signalled.entry(signalling).or_default().insert(name.clone());
        }
        if let Some(tmgi) = old.as_ref().and_then(|old| old.spec.tmgi) {
            unlist(&mut self.by_service, &tmgi.service(), name);
        }
        if let Some(tmgi) = record.as_ref().and_then(|new| new.spec.tmgi) {
            self.by_service.entry(tmgi.service()).or_default().insert(name.clone());
        }
        if record.is_none() {
            self.members.remove(name);
            self.signalled.remove(name);
        }
        self.move_key_users(
            old.iter().flat_map(|r| &r.spec.key),
            record.iter().flat_map(|r| &r.spec.key),
        );
        self.journal.push(UndoEntry::Bearer(name.clone(), old));
    }

    pub(super) fn set_key(&mut self, name: &Name, record: Option<Arc<KeyRecord>>) {
        let old = replace(&mut self.keys, name, record.clone());
        self.recount("keys", name, old.is_some(), record.is_some());
        self.journal.push(UndoEntry::Key(name.clone(), old));
    }

    pub(super) fn set_tmgi(&mut self, name: &Name, record: Option<Arc<TmgiRecord>>) {
        let old = replace(&mut self.tmgis, name, record.clone());
        self.recount("tmgis", name, old.is_some(), record.is_some());
        if let Some(bearer) = old.as_ref().and_then(|old| old.bearer()) {
            unlist(&mut self.tmgis_by_bearer, &bearer, name);
        }
        if let Some(bearer) = record.and_then(|new| new.bearer()) {
            self.tmgis_by_bearer.entry(bearer).or_default().insert(name.clone());
        }
        self.journal.push(UndoEntry::Tmgi(name.clone(), old));
    }

    pub(super) fn set_listener(&mut self, name: &Name, record: Option<Arc<ListenerRecord>>) {
        let old = replace(&mut self.listeners, name, record.clone());
        self.recount("listeners", name, old.is_some(), record.is_some());
        self.move_targets(
            name,
            [&old, &record].map(|side| side.as_deref().map(|it| listener_targets(&it.spec))),
        );
        old.iter().for_each(|old| self.listener_index.remove(name, old));
        record.iter().for_each(|new| self.listener_index.add(name, new));
        self.move_key_users(
            old.iter().flat_map(|r| &r.spec.keys),
            record.iter().flat_map(|r| &r.spec.keys),
        );
        self.journal.push(UndoEntry::Listener(name.clone(), old));
    }

    pub(super) fn set_group(&mut self, name: &Name, record: Option<Arc<GroupRecord>>) {
        let old = replace(&mut self.groups, name, record.clone());
        self.recount("groups", name, old.is_some(), record.is_some());
        self.move_targets(
            name,
            [&old, &record].map(|side| side.as_deref().map(|it| group_targets(&it.spec))),
        );
        if let Some(old) = &old {
            for local in old.spec.addresses() {
                self.ports.remove(&(local.ip(), local.port()));
            }
            for (place, shown) in old.spec.subchannels.iter().zip(old.resource.unpack().subchannels)
            {
                self.members.entry(place.bearer.clone()).or_default().remove(&shown.number);
            }
        }
        if let Some(new) = &record {
            self.ports.extend(new.spec.addresses().map(|a| ((a.ip(), a.port()), name.clone())));
            for (place, shown) in new.spec.subchannels.iter().zip(new.resource.unpack().subchannels)
            {
                let member = SubchannelUser { group: Arc::clone(&new.spec), voice: place.voice };
                self.members.entry(place.bearer.clone()).or_default().insert(shown.number, member);
            }
        }
        let [before, after] = [&old, &record].map(|group| {
            group.iter().flat_map(|r| r.spec.server_keys.iter().chain(&r.spec.bearer_key))
        });
        self.move_key_users(before, after);
        self.journal.push(UndoEntry::Group(name.clone(), old));
    }
}

fn replace<T>(records: &mut BTreeMap<Name, T>, name: &Name, record: Option<T>) -> Option<T> {
    match record {
        Some(record) => records.insert(name.clone(), record),
        None => records.remove(name),
    }
}

fn net<T: PartialEq>(
    before: BTreeMap<&Name, &Option<Arc<T>>>,
    now: &BTreeMap<Name, Arc<T>>,
) -> Vec<RecordChange<T>> {
    let changes = before.into_iter().map(|(name, old)| RecordChange {
        name: name.clone(),
        old: old.clone(),
        new: now.get(name).cloned(),
    });
    changes.filter(|change| change.old != change.new).collect()
}
