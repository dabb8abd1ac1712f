//! Every pool, bearer, group and listener, checked against the others and given its ports.
//!
//! A resource is its protobuf message, wherever it came from. A record holds that message with
//! its defaults filled in, beside what the engine is to be told. Nothing here does I/O.

mod bearer;
mod change;
mod egress;
pub(crate) mod fields;
mod group;
mod interfaces;
mod isolation;
mod journal;
mod key;
mod listener;
mod older_nodes;
mod packed;
mod pool;
mod port_sharing;
mod ports;
mod quota;
mod schema;
mod served_pools;
mod tmgi;

use std::collections::{BTreeMap, BTreeSet};
use std::hash::Hash;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::ops::{Bound, RangeInclusive};
use std::sync::Arc;

use mbms_control_api::v1 as api;
use mbms_engine::{BearerSpec, GroupOptions, GroupSpec, Name, Timers};
use mbms_wire::Marking;
use mbms_wire::srtcp::Master;
use rustc_hash::{FxHashMap, FxHashSet};

pub(crate) use change::{CatalogChanges, EngineCommand, RecordChange};
pub(crate) use group::delivery;
pub(crate) use interfaces::InterfaceIndexes;
pub(crate) use isolation::EditAuthor;
pub(crate) use key::{KeyRecord, master};
pub(crate) use listener::{ListenerRecord, MAX_HEARD_BEARERS, drop_bearers, listener_name};
pub(crate) use older_nodes::{KnownFields, OlderNodes};
pub(crate) use packed::PackedProtobuf;
pub(crate) use ports::{AllPortsFree, PortOpener, PortRefusal};
pub(crate) use schema::{MESSAGES, api_message};
pub(crate) use tmgi::{TmgiRecord, cell, request_of, tmgi_name};

use self::journal::UndoEntry;
use self::listener::ListenerIndex;
use crate::settings::BmscSettings;
// The first release's fuzz target compiles `api/usage_report.rs` against these two paths.
pub(crate) use crate::violation::{self, Violation};

pub(crate) const DEFAULT_POOL: &str = "default";

pub(crate) const MAX_POOLS: usize = 1_024;
const MAX_BEARERS: usize = 100_000;
const MAX_GROUPS: usize = 1_000_000;

/// The gateway's settings that resources inherit.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct ResourceDefaults {
    pub(crate) address: IpAddr,
    pub(crate) workers: usize,
    pub(crate) timers: Timers,
    pub(crate) replays_taken: bool,
    pub(crate) marking: Marking,
    pub(crate) bmscs: Vec<Arc<BmscSettings>>,
    pub(crate) is_clustered: bool,
    /// The pools that clients are confined to, whether or not they exist yet.
    pub(crate) client_pools: BTreeSet<String>,
}

impl Default for ResourceDefaults {
    fn default() -> Self {
        let address = Ipv4Addr::LOCALHOST.into();
        Self {
            address,
            workers: 1,
            timers: Timers::default(),
            replays_taken: true,
            marking: Marking::default(),
            bmscs: Vec::new(),
            is_clustered: false,
            client_pools: BTreeSet::new(),
        }
    }
}

#[derive(Debug, PartialEq)]
pub(crate) struct PoolRecord {
    pub(crate) resource: api::Pool,
    pub(crate) address: IpAddr,
    pub(crate) ports: RangeInclusive<u16>,
    pub(crate) worker: usize,
}

#[derive(Debug, PartialEq)]
pub(crate) struct BearerRecord {
    pub(crate) resource: api::Bearer,
    pub(crate) spec: Arc<BearerSpec>,
    pub(crate) worker: usize,
}

#[derive(Debug, PartialEq)]
pub(crate) struct GroupRecord {
    /// Only the API and the store need it, and a gateway can have a million.
    pub(crate) resource: PackedProtobuf<api::Group>,
    pub(crate) spec: Arc<GroupSpec>,
    pub(crate) options: GroupOptions,
    pub(crate) worker: usize,
}

#[derive(Debug, Default)]
pub(crate) struct ResourceCatalog {
    defaults: ResourceDefaults,
    /// In a cluster: the pools whose contents are here. Otherwise all are.
    served: Option<BTreeSet<String>>,
    pools: BTreeMap<Name, Arc<PoolRecord>>,
    bearers: BTreeMap<Name, Arc<BearerRecord>>,
    groups: BTreeMap<Name, Arc<GroupRecord>>,
    listeners: BTreeMap<Name, Arc<ListenerRecord>>,
    listener_index: ListenerIndex,
    keys: BTreeMap<Name, Arc<KeyRecord>>,
    /// How many times each key is named, if it is.
    key_users: FxHashMap<Name, usize>,
    tmgis: BTreeMap<Name, Arc<TmgiRecord>>,
    tmgis_by_bearer: FxHashMap<Name, BTreeSet<Name>>,
    /// The bearers that are on the air with each service ID.
    by_service: FxHashMap<[u8; 3], BTreeSet<Name>>,
    /// The group that receives at each address and port.
    ports: FxHashMap<(IpAddr, u16), Name>,
    /// Ports that the file gives to its groups, and that are therefore not handed out.
    reserved_ports: FxHashSet<(IpAddr, u16)>,
    /// Subchannels that groups had before, and that are therefore not given to others.
    reserved_subchannels: FxHashMap<(Name, u32), Name>,
    /// For each pool, where the search for a free port goes on.
    port_cursors: FxHashMap<String, u16>,
    /// For each bearer, its subchannels by number.
    members: FxHashMap<Name, BTreeMap<u32, SubchannelUser>>,
    /// For each signalling bearer, the bearers that name it.
    signalled: FxHashMap<Name, BTreeSet<Name>>,
    /// The endpoints on this host that resources send to, each with the resource's name.
    local_targets: BTreeSet<(SocketAddr, Name)>,
    /// How many resources each pool has, by their kind in a quota.
    counts: FxHashMap<&'static str, FxHashMap<String, usize>>,
    /// Set during an edit that a caller of the API has asked for.
    pub(crate) author: Option<Arc<EditAuthor>>,
    journal: Vec<UndoEntry>,
}

/// Resources as they are stored, with their ports and subchannels.
#[derive(Debug, Default)]
pub(crate) struct StoredResources {
    pub(crate) pools: Vec<api::Pool>,
    pub(crate) bearers: Vec<api::Bearer>,
    pub(crate) groups: Vec<api::Group>,
    pub(crate) listeners: Vec<api::Listener>,
    pub(crate) tmgis: Vec<api::Tmgi>,
    pub(crate) keys: Vec<api::Key>,
    pub(crate) secrets: FxHashMap<Name, Master>,
    /// In a cluster: the pools whose contents these are.
    pub(crate) served: Option<BTreeSet<String>>,
}

impl StoredResources {
    /// Puts other contents in place of a pool's.
    pub(crate) fn replace_pool(&mut self, pool: &str, contents: Self) {
        fn replace<T>(all: &mut Vec<T>, new: Vec<T>, is_old: impl Fn(&T) -> bool) {
            all.retain(|it| !is_old(it));
            all.extend(new);
        }
        replace(&mut self.bearers, contents.bearers, |it| it.pool == pool);
        replace(&mut self.groups, contents.groups, |it| it.pool == pool);
        replace(&mut self.listeners, contents.listeners, |it| it.pool == pool);
        replace(&mut self.tmgis, contents.tmgis, |it| it.pool == pool);
        replace(&mut self.keys, contents.keys, |it| it.pool == pool);
        self.secrets.extend(contents.secrets);
    }

    /// The contents of pools that some changes have put, without their secrets.
    pub(crate) fn put_by(changes: &CatalogChanges) -> Self {
        fn each<R, T>(changes: &[RecordChange<R>], resource: fn(&R) -> T) -> Vec<T> {
            changes.iter().filter_map(|change| change.new.as_deref()).map(resource).collect()
        }
        Self {
            bearers: each(&changes.bearers, |record| record.resource.clone()),
            groups: each(&changes.groups, |record| record.resource.unpack()),
            listeners: each(&changes.listeners, |record| record.resource.clone()),
            tmgis: each(&changes.tmgis, |record| record.resource.clone()),
            keys: each(&changes.keys, |record| record.resource.clone()),
            ..Self::default()
        }
    }
}

/// The group on one subchannel.
#[derive(Clone, Debug)]
struct SubchannelUser {
    group: Arc<GroupSpec>,
    voice: bool,
}

impl ResourceCatalog {
    pub(crate) fn new(defaults: ResourceDefaults) -> Self {
        Self { defaults, ..Self::default() }
    }

    pub(crate) fn pools(&self) -> impl Iterator<Item = &PoolRecord> {
        self.pools.values().map(Arc::as_ref)
    }

    pub(crate) fn bearers(&self) -> impl Iterator<Item = &BearerRecord> {
        self.bearers.values().map(Arc::as_ref)
    }

    pub(crate) fn groups(&self) -> impl Iterator<Item = &GroupRecord> {
        self.groups.values().map(Arc::as_ref)
    }

    pub(crate) fn pool(&self, id: &str) -> Option<&PoolRecord> {
        self.pools.get(&pool_name(id)).map(Arc::as_ref)
    }

    pub(crate) fn bearer(&self, name: &Name) -> Option<&BearerRecord> {
        self.bearers.get(name).map(Arc::as_ref)
    }

    pub(crate) fn group(&self, name: &Name) -> Option<&GroupRecord> {
        self.groups.get(name).map(Arc::as_ref)
    }

    /// The groups that have a subchannel on a bearer.
    pub(crate) fn groups_on(&self, bearer: &Name) -> impl Iterator<Item = &GroupRecord> {
        self.members_of(bearer).filter_map(|(_, member)| self.group(&member.group.name))
    }

    fn members_of(&self, bearer: &Name) -> impl Iterator<Item = (&u32, &SubchannelUser)> + use<'_> {
        self.members.get(bearer).into_iter().flatten()
    }

    /// How many groups have their voice on a bearer.
    pub(crate) fn voices_on(&self, bearer: &Name) -> usize {
        self.members_of(bearer).filter(|(_, member)| member.voice).count()
    }

    /// A pool's bearers whose IDs come after `after`, in order.
    pub(crate) fn bearers_in<'a>(
        &'a self,
        pool: &str,
        after: &str,
    ) -> impl Iterator<Item = &'a BearerRecord> + use<'a> {
        in_pool(&self.bearers, pool, after)
    }

    /// A pool's groups whose IDs come after `after`, in order.
    pub(crate) fn groups_in<'a>(
        &'a self,
        pool: &str,
        after: &str,
    ) -> impl Iterator<Item = &'a GroupRecord> + use<'a> {
        in_pool(&self.groups, pool, after)
    }

    pub(crate) fn resources(&self) -> StoredResources {
        let secrets =
            self.keys.iter().filter_map(|(name, key)| Some((name.clone(), key.master.clone()?)));
        StoredResources {
            served: self.served.clone(),
            pools: self.pools().map(|pool| pool.resource.clone()).collect(),
            bearers: self.bearers().map(|bearer| bearer.resource.clone()).collect(),
            groups: self.groups().map(|group| group.resource.unpack()).collect(),
            listeners: self.listeners().map(|listener| listener.resource.clone()).collect(),
            tmgis: self.tmgis().map(|held| held.resource.clone()).collect(),
            keys: self.keys().map(|key| key.resource.clone()).collect(),
            secrets: secrets.collect(),
        }
    }
}

/// The name of a bearer or group, whose pool may be left out.
pub(crate) fn name(pool: &str, id: &str) -> Name {
    Name::new(if pool.is_empty() { DEFAULT_POOL } else { pool }, id)
}

/// The name of a pool, which belongs to itself.
pub(crate) fn pool_name(id: &str) -> Name {
    Name::new(id, id)
}

fn in_pool<'a, T>(
    records: &'a BTreeMap<Name, Arc<T>>,
    pool: &str,
    after: &str,
) -> impl Iterator<Item = &'a T> + use<'a, T> {
    let next_pool = Name::new(&format!("{pool}\0"), "");
    let range = (Bound::Excluded(Name::new(pool, after)), Bound::Excluded(next_pool));
    records.range(range).map(|(_, record)| record.as_ref())
}

/// Takes a name off one of the lists of an index, and drops a list that is then empty.
fn unlist<K: Hash + Eq>(lists: &mut FxHashMap<K, BTreeSet<Name>>, key: &K, name: &Name) {
    if lists.get_mut(key).is_some_and(|list| list.remove(name) && list.is_empty()) {
        lists.remove(key);
    }
}
