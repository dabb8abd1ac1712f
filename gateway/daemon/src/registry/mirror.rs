//! A copy of a pool that another node owns, as that node has stored it.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;

use mbms_control_api::v1 as api;
use mbms_engine::Name;
use rustc_hash::FxHashMap;

use super::RegistryError;
use super::numbers::standby_number;
use crate::catalog::{AllPortsFree, ResourceCatalog, StoredResources, name};
use crate::config::Config;
use crate::store::{StoreContents, StoreWrite, UnknownFields};
use crate::violation::Violation;

/// How many of a pool's servers, and of its bearers' destinations, stand for the rest.
const PEERS_PER_KIND: usize = 4;
/// Among how many groups or bearers they are looked for.
const SAMPLED: usize = 256;

pub(crate) struct PoolMirror {
    pub(super) pool: String,
    /// The file whose defaults its records have.
    pub(super) config: Arc<Config>,
    pub(super) catalog: ResourceCatalog,
    /// The ceilings of the groups' own counts.
    pub(super) numbers: FxHashMap<Name, u16>,
    pub(super) common_number: u16,
    pub(super) unknown_fields: UnknownFields,
}

/// What the cluster needs to know of a mirror.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct MirrorSummary {
    pub(crate) address: IpAddr,
    pub(crate) worker: usize,
    /// Some of its servers, and of the destinations of its bearers.
    pub(crate) peers: BTreeSet<IpAddr>,
}

/// What some writes mean for a standby's workers, beside the changes in the catalog.
#[derive(Default)]
pub(super) struct MirrorNews {
    /// The keys for which the owner may have reserved indexes.
    pub(super) keys: Vec<Name>,
    /// The groups whose ceilings have moved.
    pub(super) numbers: Vec<Name>,
}

impl PoolMirror {
    /// This takes long for a large pool, and needs nothing of the registry's thread.
    pub(crate) fn build(
        config: &Arc<Config>,
        pool: api::Pool,
        stored: StoreContents,
    ) -> Result<Self, RegistryError> {
        let (id, catalog) = (pool.id.clone(), config.catalog_of_pool(pool)?);
        let (numbers, common_number, unknown_fields) = Default::default();
        let mut mirror = Self {
            pool: id,
            config: Arc::clone(config),
            catalog,
            numbers,
            common_number,
            unknown_fields,
        };
        mirror.copy(config, stored, &[])?;
        mirror.catalog.commit();
        Ok(mirror)
    }

    /// Makes the owner's writes, and leaves the catalog uncommitted.
    pub(super) fn follow(
        &mut self,
        config: &Config,
        writes: Vec<StoreWrite>,
    ) -> Result<MirrorNews, RegistryError> {
        self.unknown_fields.forget(writes.iter().map(|(entry, _)| entry));
        let (mut put, mut deleted) = (Vec::new(), Vec::new());
        for (entry, value) in writes {
            match value {
                Some(value) => put.push((entry, value)),
                None => deleted.push(entry),
            }
        }
        Ok(self.copy(config, StoreContents::of(put)?, &deleted)?)
    }

    pub(super) fn standby_number_of(&self, group: &Name) -> u16 {
        standby_number(self.numbers.get(group).copied().unwrap_or(self.common_number))
    }

    pub(super) fn summary(&self) -> Option<MirrorSummary> {
        let pool = self.catalog.pool(&self.pool)?;
        let servers = self.catalog.groups().take(SAMPLED).flat_map(|it| &it.spec.servers);
        let servers = BTreeSet::from_iter(servers.map(|server| server.address));
        let destinations =
            self.catalog.bearers().take(SAMPLED).map(|it| it.spec.egress.flow.to.ip());
        let destinations = BTreeSet::from_iter(destinations.filter(|to| !to.is_multicast()));
        let peers =
            [servers, destinations].into_iter().flat_map(|it| it.into_iter().take(PEERS_PER_KIND));
        Some(MirrorSummary { address: pool.address, worker: pool.worker, peers: peers.collect() })
    }

    /// In an order in which each step finds what it names.
    fn copy(
        &mut self,
        config: &Config,
        stored: StoreContents,
        deleted: &[String],
    ) -> Result<MirrorNews, Violation> {
        let StoredResources { mut bearers, groups, listeners, tmgis, keys, mut secrets, .. } =
            stored.resources;
        let (pool, catalog, mut news) = (&self.pool, &mut self.catalog, MirrorNews::default());
        let gone = |kind: &str| -> Vec<Name> {
            let prefix = format!("{kind}/{pool}/");
            deleted
                .iter()
                .filter_map(|entry| Some(Name::new(pool, entry.strip_prefix(&prefix)?)))
                .collect()
        };
        gone("listeners").iter().for_each(|listener| catalog.remove_listener(listener));
        gone("groups").iter().for_each(|group| catalog.remove_group(group));
        if !keys.is_empty() {
            secrets.extend(config.secrets().map(|(key, master)| (key, master.clone())));
        }
        for key in keys {
            let key_name = name(pool, &key.id);
            let master =
                secrets.remove(&key_name).or_else(|| catalog.key(&key_name)?.master.clone());
            catalog.put_key(key, master)?;
            news.keys.push(key_name);
        }
        gone("tmgis").iter().try_for_each(|tmgi| catalog.remove_tmgi(tmgi))?;
        tmgis.into_iter().try_for_each(|tmgi| catalog.put_tmgi(tmgi))?;
        bearers.sort_by_key(|bearer| !bearer.signalling_bearer.is_empty());
        bearers.into_iter().try_for_each(|bearer| catalog.put_bearer(bearer, &mut AllPortsFree))?;
        groups.into_iter().try_for_each(|group| put_group_as_stored(catalog, group))?;
        listeners.into_iter().try_for_each(|listener| catalog.put_listener(listener))?;
        let mut gone_bearers = gone("bearers");
        gone_bearers.sort_by_key(|bearer| catalog.is_signalling_bearer(bearer));
        gone_bearers.iter().try_for_each(|bearer| catalog.remove_bearer(bearer))?;
        gone("keys").iter().try_for_each(|key| catalog.remove_key(key))?;

        self.unknown_fields.replace(&[], stored.unknown_fields);
        gone("numbers").iter().for_each(|group| _ = self.numbers.remove(group));
        for (group, ceiling) in stored.numbers.into_iter().filter(|(group, _)| group.pool() == pool)
        {
            news.numbers.push(group.clone());
            self.numbers.insert(group, ceiling);
        }
        if let Some(&common) = stored.common_numbers.get(pool) {
            self.common_number = common;
            news.numbers = catalog.groups().map(|group| group.spec.name.clone()).collect();
        }
        news.numbers.retain(|group| catalog.group(group).is_some());
        Ok(news)
    }
}

fn put_group_as_stored(catalog: &mut ResourceCatalog, group: api::Group) -> Result<(), Violation> {
    catalog.put_group(group.clone(), Some(&group), &mut AllPortsFree)?;
    let put = catalog.group(&name(&group.pool, &group.id)).map(|put| put.resource.unpack());
    match put.is_some_and(|put| put.subchannels == group.subchannels) {
        true => Ok(()),
        false => {
            Err(Violation::conflict("bearers", format!("group {} has lost a subchannel", group.id)))
        }
    }
}
