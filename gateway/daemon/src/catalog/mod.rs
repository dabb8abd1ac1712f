//! Every pool, bearer and group, checked against the others and given its ports.
//!
//! A resource is its protobuf message, wherever it came from. A record holds that message with
//! its defaults filled in, beside what the engine is to be told. Nothing here does I/O.

mod bearer;
mod change;
pub(crate) mod fields;
mod group;
mod pool;
pub(crate) mod violation;

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};
use std::ops::RangeInclusive;
use std::sync::Arc;

use mbms_control_api::v1 as api;
use mbms_engine::{BearerSpec, GroupSpec, Name, Timers};
use mbms_wire::Marking;
use rustc_hash::{FxHashMap, FxHashSet};

pub(crate) use change::Changes;
pub(crate) use violation::Violation;

pub(crate) const DEFAULT_POOL: &str = "default";

/// The gateway's settings that resources inherit.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Defaults {
    pub(crate) address: IpAddr,
    pub(crate) workers: usize,
    pub(crate) timers: Timers,
    pub(crate) marking: Marking,
}

impl Default for Defaults {
    fn default() -> Self {
        let address = Ipv4Addr::LOCALHOST.into();
        Self { address, workers: 1, timers: Timers::default(), marking: Marking::default() }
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
    pub(crate) resource: api::Group,
    pub(crate) spec: Arc<GroupSpec>,
    pub(crate) worker: usize,
}

#[derive(Debug, Default)]
pub(crate) struct Catalog {
    defaults: Defaults,
    pools: BTreeMap<String, Arc<PoolRecord>>,
    bearers: BTreeMap<Name, Arc<BearerRecord>>,
    groups: BTreeMap<Name, Arc<GroupRecord>>,
    /// The group that receives at each address and port.
    ports: FxHashMap<(IpAddr, u16), Name>,
    /// Ports that the file gives to its groups, and that are therefore not handed out.
    reserved_ports: FxHashSet<(IpAddr, u16)>,
    /// For each pool, where the search for a free port goes on.
    port_cursors: FxHashMap<String, u16>,
    /// For each bearer, its subchannels by number.
    members: FxHashMap<Name, BTreeMap<u32, Member>>,
}

/// The group on one subchannel.
#[derive(Clone, Debug)]
struct Member {
    group: Name,
    voice: bool,
}

impl Catalog {
    pub(crate) fn new(defaults: Defaults) -> Self {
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
        self.pools.get(id).map(Arc::as_ref)
    }

    pub(crate) fn bearer(&self, name: &Name) -> Option<&BearerRecord> {
        self.bearers.get(name).map(Arc::as_ref)
    }

    pub(crate) fn group(&self, name: &Name) -> Option<&GroupRecord> {
        self.groups.get(name).map(Arc::as_ref)
    }

    /// The groups that have a subchannel on a bearer.
    pub(crate) fn groups_on(&self, bearer: &Name) -> impl Iterator<Item = &GroupRecord> {
        self.members_of(bearer).filter_map(|(_, member)| self.group(&member.group))
    }

    fn members_of(&self, bearer: &Name) -> impl Iterator<Item = (&u32, &Member)> + use<'_> {
        self.members.get(bearer).into_iter().flatten()
    }

    /// Puts a record in place, and keeps the indexes true.
    fn set_group(&mut self, name: &Name, record: Arc<GroupRecord>) {
        self.ports.extend(record.spec.addresses().map(|a| ((a.ip(), a.port()), name.clone())));
        for (place, subchannel) in record.spec.subchannels.iter().zip(&record.resource.subchannels)
        {
            let member = Member { group: name.clone(), voice: place.voice };
            self.members.entry(place.bearer.clone()).or_default().insert(subchannel.number, member);
        }
        self.groups.insert(name.clone(), record);
    }
}

/// The name of a resource, whose pool may be left out.
pub(crate) fn name(pool: &str, id: &str) -> Name {
    Name::new(if pool.is_empty() { DEFAULT_POOL } else { pool }, id)
}
