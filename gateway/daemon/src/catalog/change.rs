//! The difference between two states of the catalog.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;

use mbms_engine::Command;
use rustc_hash::FxHashSet;

use super::{BearerRecord, Catalog, GroupRecord};

/// A record before and after; `None` where it does not exist.
#[derive(Debug)]
pub(crate) struct Change<T> {
    pub(crate) old: Option<Arc<T>>,
    pub(crate) new: Option<Arc<T>>,
}

/// At most one change for each resource.
#[derive(Debug, Default)]
pub(crate) struct Changes {
    pub(crate) bearers: Vec<Change<BearerRecord>>,
    pub(crate) groups: Vec<Change<GroupRecord>>,
}

/// A port, and the worker that receives at it.
pub(crate) type WorkerPort = (usize, SocketAddr);

impl Catalog {
    pub(crate) fn changes_since(&self, old: &Self) -> Changes {
        Changes {
            bearers: compare(&old.bearers, &self.bearers),
            groups: compare(&old.groups, &self.groups),
        }
    }
}

impl Changes {
    /// The ports to open, each with its group.
    pub(crate) fn ports_gained(&self) -> Vec<(WorkerPort, &GroupRecord)> {
        self.ports_only_in(|change| &change.new, |change| &change.old)
    }

    /// The ports to close, each with the group that had it.
    pub(crate) fn ports_lost(&self) -> Vec<(WorkerPort, &GroupRecord)> {
        self.ports_only_in(|change| &change.old, |change| &change.new)
    }

    /// What each worker's engine must be told, in an order in which every step can succeed.
    pub(crate) fn commands(&self) -> impl Iterator<Item = (usize, Command)> {
        // A group that changes its ports leaves first, since another may be taking them.
        let leaving = self.groups.iter().filter_map(|Change { old, new }| {
            let old = old.as_ref()?;
            let stays = |new: &Arc<GroupRecord>| new.spec.addresses().eq(old.spec.addresses());
            let command = Command::RemoveGroup(old.spec.name.clone());
            (!new.as_ref().is_some_and(stays)).then_some((old.worker, command))
        });
        let bearers = self.bearers.iter().filter_map(|change| change.new.as_ref());
        let groups = self.groups.iter().filter_map(|change| change.new.as_ref());
        let removed = self.bearers.iter().filter(|change| change.new.is_none());
        let removed = removed.filter_map(|change| change.old.as_ref());
        leaving
            .chain(bearers.map(|new| (new.worker, Command::PutBearer(Arc::clone(&new.spec)))))
            .chain(groups.map(|new| (new.worker, Command::PutGroup(Arc::clone(&new.spec)))))
            .chain(removed.map(|old| (old.worker, Command::RemoveBearer(old.spec.name.clone()))))
    }

    fn ports_only_in(&self, this: Side, other: Side) -> Vec<(WorkerPort, &GroupRecord)> {
        let ports = |side: Side| {
            let groups = self.groups.iter().filter_map(move |change| side(change).as_deref());
            groups.flat_map(|g| g.spec.addresses().map(move |local| ((g.worker, local), g)))
        };
        let shared: FxHashSet<WorkerPort> = ports(other).map(|(port, _)| port).collect();
        ports(this).filter(|(port, _)| !shared.contains(port)).collect()
    }
}

type Side = fn(&Change<GroupRecord>) -> &Option<Arc<GroupRecord>>;

fn compare<K: Ord, T: PartialEq>(
    old: &BTreeMap<K, Arc<T>>,
    new: &BTreeMap<K, Arc<T>>,
) -> Vec<Change<T>> {
    let keys = old.keys().filter(|key| !new.contains_key(key)).chain(new.keys());
    let pairs = keys.map(|key| Change { old: old.get(key).cloned(), new: new.get(key).cloned() });
    pairs.filter(|change| change.old != change.new).collect()
}
