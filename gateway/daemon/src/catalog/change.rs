//! The difference between two states of the catalog.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::ops::RangeBounds;
use std::sync::Arc;

use mbms_engine::{
    BearerOptions, BearerSpec, Command, GroupOptions, GroupSpec, KeySpec, ListenerOptions,
    ListenerSpec, Name,
};
use mbms_wire::Ssrc;
use mbms_wire::srtcp::{Cipher, Mki};
use rustc_hash::FxHashSet;

use super::{
    BearerRecord, GroupRecord, KeyRecord, ListenerRecord, PoolRecord, ResourceCatalog, TmgiRecord,
};

/// A record before and after; `None` where it does not exist.
#[derive(Debug)]
pub(crate) struct RecordChange<T> {
    pub(crate) name: Name,
    pub(crate) old: Option<Arc<T>>,
    pub(crate) new: Option<Arc<T>>,
}

/// At most one change for each resource.
#[derive(Debug, Default)]
pub(crate) struct CatalogChanges {
    pub(crate) pools: Vec<RecordChange<PoolRecord>>,
    pub(crate) bearers: Vec<RecordChange<BearerRecord>>,
    pub(crate) groups: Vec<RecordChange<GroupRecord>>,
    pub(crate) listeners: Vec<RecordChange<ListenerRecord>>,
    pub(crate) tmgis: Vec<RecordChange<TmgiRecord>>,
    pub(crate) keys: Vec<RecordChange<KeyRecord>>,
    /// Set when what is removed lives on at another node, so that handsets must hear nothing of it.
    pub(crate) is_silent: bool,
}

/// One thing that an engine is told. A `Command` cannot carry a resource's options.
pub(crate) enum EngineCommand {
    Bearer(Arc<BearerSpec>, BearerOptions),
    Group(Arc<GroupSpec>, GroupOptions),
    Listener(Arc<ListenerSpec>, ListenerOptions),
    Other(Command),
}

impl EngineCommand {
    pub(crate) fn without_options(self) -> Command {
        match self {
            Self::Bearer(spec, _) => Command::PutBearer(spec),
            Self::Group(spec, _) => Command::PutGroup(spec),
            Self::Listener(spec, _) => Command::PutListener(spec),
            Self::Other(command) => command,
        }
    }
}

impl RecordChange<GroupRecord> {
    /// Whether the engine's group lives on. One that changes its ports leaves first and comes
    /// back, since another may be taking them.
    pub(crate) fn is_in_place(&self) -> bool {
        let both = self.old.as_ref().zip(self.new.as_ref());
        both.is_some_and(|(old, new)| {
            old.worker == new.worker && new.spec.addresses().eq(old.spec.addresses())
        })
    }
}

impl ResourceCatalog {
    pub(crate) fn changes_since(&self, old: &Self) -> CatalogChanges {
        self.completed(CatalogChanges {
            pools: compare(&old.pools, &self.pools),
            bearers: compare(&old.bearers, &self.bearers),
            groups: compare(&old.groups, &self.groups),
            listeners: compare(&old.listeners, &self.listeners),
            tmgis: compare(&old.tmgis, &self.tmgis),
            keys: compare(&old.keys, &self.keys),
            is_silent: false,
        })
    }

    /// Like [`changes_since`](Self::changes_since), for one pool's contents.
    pub(crate) fn changes_in_pool_since(&self, old: &Self, pool: &str) -> CatalogChanges {
        let names = || Name::new(pool, "")..Name::new(&format!("{pool}\0"), "");
        self.completed(CatalogChanges {
            bearers: compare_in(&old.bearers, &self.bearers, names()),
            groups: compare_in(&old.groups, &self.groups, names()),
            listeners: compare_in(&old.listeners, &self.listeners, names()),
            tmgis: compare_in(&old.tmgis, &self.tmgis, names()),
            keys: compare_in(&old.keys, &self.keys, names()),
            ..CatalogChanges::default()
        })
    }

    /// Has these keys given to the engines again, which drops the indexes that they had.
    pub(crate) fn renew_keys<'a>(
        &self,
        changes: &mut CatalogChanges,
        keys: impl Iterator<Item = &'a Name>,
    ) {
        let changed: FxHashSet<Name> = changes.keys.iter().map(|it| it.name.clone()).collect();
        let same = keys
            .filter(|key| !changed.contains(*key))
            .filter_map(|key| self.keys.get_key_value(key));
        changes.keys.extend(same.map(|(name, record)| RecordChange {
            name: name.clone(),
            old: Some(Arc::clone(record)),
            new: Some(Arc::clone(record)),
        }));
    }

    /// Changes that put these bearers and listeners as they are, if they exist.
    pub(crate) fn restated(&self, bearers: &[Name], listeners: &[Name]) -> CatalogChanges {
        fn each<T>(names: &[Name], records: &BTreeMap<Name, Arc<T>>) -> Vec<RecordChange<T>> {
            let found = names.iter().filter_map(|name| records.get_key_value(name));
            let unchanged = |(name, record): (&Name, &Arc<T>)| RecordChange {
                name: name.clone(),
                old: Some(Arc::clone(record)),
                new: Some(Arc::clone(record)),
            };
            found.map(unchanged).collect()
        }
        let (bearers, listeners) = (each(bearers, &self.bearers), each(listeners, &self.listeners));
        CatalogChanges { bearers, listeners, ..CatalogChanges::default() }
    }

    /// Adds the unchanged listeners of each group that an engine is to make again.
    pub(super) fn completed(&self, mut changes: CatalogChanges) -> CatalogChanges {
        let changed: FxHashSet<Name> = changes.listeners.iter().map(|c| c.name.clone()).collect();
        let remade =
            changes.groups.iter().filter(|change| change.old.is_some() && !change.is_in_place());
        let listeners = remade.flat_map(|change| self.listeners_of(&change.name));
        changes.listeners.extend(listeners.filter(|(name, _)| !changed.contains(*name)).map(
            |(name, record)| RecordChange {
                name: name.clone(),
                old: Some(Arc::clone(record)),
                new: Some(Arc::clone(record)),
            },
        ));
        changes
    }
}

impl CatalogChanges {
    pub(crate) fn is_empty(&self) -> bool {
        self.pools.is_empty()
            && self.bearers.is_empty()
            && self.groups.is_empty()
            && self.listeners.is_empty()
            && self.tmgis.is_empty()
            && self.keys.is_empty()
    }

    /// The keys that the new bearers, groups and listeners name.
    pub(crate) fn named_keys(&self) -> impl Iterator<Item = &Name> {
        let bearers = self.bearers.iter().flat_map(|it| &it.new).flat_map(|it| &it.spec.key);
        let groups = self.groups.iter().flat_map(|it| &it.new).map(|it| &it.spec);
        let listeners = self.listeners.iter().flat_map(|it| &it.new).flat_map(|it| &it.spec.keys);
        groups
            .flat_map(|it| it.server_keys.iter().chain(&it.bearer_key))
            .chain(bearers)
            .chain(listeners)
    }

    pub(crate) fn ports_gained(&self) -> Vec<SocketAddr> {
        self.ports_only_in(|change| &change.new, |change| &change.old)
    }

    pub(crate) fn ports_lost(&self) -> Vec<SocketAddr> {
        self.ports_only_in(|change| &change.old, |change| &change.new)
    }

    /// The keys to give the engines, ahead of `orders`. Each gets an SSRC of its own, so that
    /// receivers take its indexes as a new count.
    pub(crate) fn key_commands(&self) -> impl Iterator<Item = (usize, Command)> {
        self.keys.iter().filter_map(|RecordChange { name, new, .. }| {
            let KeyRecord { resource, master, worker } = new.as_deref()?;
            let cipher = master.as_ref().map(|master| Cipher::new(master, Mki(resource.mki)));
            let spec = KeySpec { name: name.clone(), cipher, ssrc: Ssrc(fastrand::u32(..)) };
            Some((*worker, Command::PutKey(Arc::new(spec))))
        })
    }

    /// What each worker's engine must be told, in an order in which every step can succeed.
    pub(crate) fn orders(&self) -> impl Iterator<Item = (usize, EngineCommand)> {
        let leaving = self.groups.iter().filter(|change| !change.is_in_place());
        let leaving = leaving.filter_map(|change| change.old.as_ref());
        let bearers = self.bearers.iter().filter_map(|change| change.new.as_ref());
        let groups = self.groups.iter().filter_map(|change| change.new.as_ref());
        let removed = self.bearers.iter().filter_map(|RecordChange { old, new, .. }| {
            old.as_ref().filter(|old| new.as_ref().is_none_or(|new| new.worker != old.worker))
        });
        let departed = self.listeners.iter().filter(|change| change.new.is_none());
        let listeners = self.listeners.iter().filter_map(|change| change.new.as_ref());
        let departed = departed.filter_map(|change| change.old.as_ref()).map(|old| {
            let command =
                Command::RemoveListener(old.spec.group.clone(), Arc::clone(&old.spec.user));
            (old.worker, EngineCommand::Other(command))
        });
        departed
            .chain(leaving.map(|old| {
                (old.worker, EngineCommand::Other(Command::RemoveGroup(old.spec.name.clone())))
            }))
            .chain(bearers.map(|new| {
                (new.worker, EngineCommand::Bearer(Arc::clone(&new.spec), new.options()))
            }))
            .chain(
                groups.map(|new| {
                    (new.worker, EngineCommand::Group(Arc::clone(&new.spec), new.options))
                }),
            )
            .chain(listeners.map(|new| {
                (new.worker, EngineCommand::Listener(Arc::clone(&new.spec), new.options()))
            }))
            .chain(removed.map(|old| {
                (old.worker, EngineCommand::Other(Command::RemoveBearer(old.spec.name.clone())))
            }))
            .chain(self.keys.iter().filter_map(|RecordChange { name, old, new }| {
                let old = old
                    .as_ref()
                    .filter(|old| new.as_ref().is_none_or(|new| new.worker != old.worker));
                Some((old?.worker, EngineCommand::Other(Command::RemoveKey(name.clone()))))
            }))
    }

    fn ports_only_in(
        &self,
        this: ChangeSideSelector,
        other: ChangeSideSelector,
    ) -> Vec<SocketAddr> {
        let ports = |side: ChangeSideSelector| {
            let groups = self.groups.iter().filter_map(move |change| side(change).as_deref());
            groups.flat_map(|group| group.spec.addresses())
        };
        let shared: FxHashSet<SocketAddr> = ports(other).collect();
        ports(this).filter(|port| !shared.contains(port)).collect()
    }
}

type ChangeSideSelector = fn(&RecordChange<GroupRecord>) -> &Option<Arc<GroupRecord>>;

fn compare<T: PartialEq>(
    old: &BTreeMap<Name, Arc<T>>,
    new: &BTreeMap<Name, Arc<T>>,
) -> Vec<RecordChange<T>> {
    compare_in(old, new, ..)
}

fn compare_in<T: PartialEq>(
    old: &BTreeMap<Name, Arc<T>>,
    new: &BTreeMap<Name, Arc<T>>,
    names: impl RangeBounds<Name> + Clone,
) -> Vec<RecordChange<T>> {
    let gone = old
        .range(names.clone())
        .filter(|(name, _)| !new.contains_key(name))
        .map(|(name, _)| (name, None));
    let after = gone.chain(new.range(names).map(|(name, record)| (name, Some(Arc::clone(record)))));
    let changes = after.map(|(name, new)| RecordChange {
        name: name.clone(),
        old: old.get(name).cloned(),
        new,
    });
    changes.filter(|change| change.old != change.new).collect()
}
