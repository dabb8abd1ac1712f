//! Joins the file's resources to those that the API has made.

use mbms_control_api::v1 as api;
use mbms_engine::Name;
use mbms_wire::srtcp::Master;
use rustc_hash::{FxHashMap, FxHashSet};

use super::reader::ConfigLocation;
use super::sections::LocatedResource;
use super::{Config, Diagnostic};
use crate::catalog::{self, PortOpener, ResourceCatalog, StoredResources};
use crate::violation::Violation;

/// Picks pools by their IDs.
type PoolPredicate<'a> = &'a dyn Fn(&str) -> bool;

/// A resource to put: one of the file's, with its location, or one of the API's.
struct ResourceToMerge<'a, T> {
    name: Name,
    resource: &'a T,
    location: Option<&'a ConfigLocation>,
    previous: Option<&'a T>,
}

impl Config {
    /// Builds the catalog that this file and the API's share of `previous` make together.
    ///
    /// A resource of the file takes the place of one of the same name. Groups keep the ports and
    /// subchannels that they have in `previous`, and pools their workers if `keep_workers` is set.
    pub(crate) fn catalog(
        &self,
        previous: &StoredResources,
        keep_workers: bool,
        ports: &mut dyn PortOpener,
    ) -> Result<ResourceCatalog, Diagnostic> {
        let mut catalog = ResourceCatalog::serving(self.defaults.clone(), previous.served.clone());

        // In a cluster this file may only be behind another node's, and so deletes no pool.
        let is_dropped = |old: &api::Pool| !self.pools.iter().any(|(pool, _)| pool.id == old.id);
        let mut known = previous.pools.clone();
        for old in known.iter_mut().filter(|old| catalog.is_shared() && is_dropped(old)) {
            old.set_origin(api::Origin::Api);
        }
        let mut pools = self
            .entries(&self.pools, &known, &|_| true, |p| (catalog::pool_name(&p.id), p.origin()))?;
        pools.sort_by_key(|entry| entry.location.is_none());
        self.put_each("pool", pools, |entry| {
            let kept = entry.previous.filter(|_| keep_workers).map(|old| old.serving_worker);
            if kept.zip(entry.resource.worker).is_some_and(|(old, new)| old != new) {
                return Err(Violation::conflict("worker", super::NEEDS_RESTART));
            }
            let restart_counter = entry.previous.map_or(0, |old| old.restart_counter);
            let pool = api::Pool { restart_counter, ..entry.resource.clone() };
            catalog.put_pool(pool, kept.map(|worker| worker as usize), ports)
        })?;

        let served = previous.served.as_ref();
        let is_served = |pool: &str| served.is_none_or(|all| all.contains(pool));
        self.put_contents(&mut catalog, previous, &is_served, ports)?;
        catalog.commit();
        Ok(catalog)
    }

    /// A catalog of one pool, as another node has stored it, with no contents yet.
    pub(crate) fn catalog_of_pool(&self, pool: api::Pool) -> Result<ResourceCatalog, Violation> {
        let (served, worker) = ([pool.id.clone()].into(), pool.serving_worker as usize);
        let mut catalog = ResourceCatalog::serving(self.defaults.clone(), Some(served));
        catalog.put_pool(pool, Some(worker), &mut catalog::AllPortsFree)?;
        Ok(catalog)
    }

    /// Whether the file has a key, bearer or group in a pool.
    pub(crate) fn has_contents_for(&self, pool: &str) -> bool {
        let pools = self
            .keys
            .iter()
            .map(|(it, _)| it.pool.clone())
            .chain(self.bearers.iter().map(|(it, _)| it.pool.clone()));
        pools
            .chain(self.groups().map(|(it, _)| it.pool))
            .any(|it| catalog::name(&it, "").pool() == pool)
    }

    /// The secrets of the file's keys, which are never stored.
    pub(crate) fn secrets(&self) -> impl Iterator<Item = (Name, &Master)> {
        self.keys.iter().map(|(key, _)| catalog::name(&key.pool, &key.id)).zip(&self.masters)
    }

    /// Adds to a catalog what this file and `stored` have for one pool, and leaves that uncommitted.
    pub(crate) fn add_pool_contents(
        &self,
        catalog: &mut ResourceCatalog,
        pool: &str,
        stored: &StoredResources,
        ports: &mut dyn PortOpener,
    ) -> Result<(), Diagnostic> {
        catalog.set_served(pool, true);
        self.put_contents(catalog, stored, &|other| other == pool, ports)
    }

    fn put_contents(
        &self,
        catalog: &mut ResourceCatalog,
        previous: &StoredResources,
        wanted: PoolPredicate<'_>,
        ports: &mut dyn PortOpener,
    ) -> Result<(), Diagnostic> {
        let describe = |key: &api::Key| (catalog::name(&key.pool, &key.id), key.origin());
        let own: FxHashMap<Name, _> = self.secrets().collect();
        let keys = self.entries(&self.keys, &previous.keys, wanted, describe)?;
        self.put_each("key", keys, |entry| {
            let master = own.get(&entry.name).copied().or(previous.secrets.get(&entry.name));
            catalog.put_key(entry.resource.clone(), master.cloned())
        })?;

        for held in &previous.tmgis {
            if let Err(gone) = catalog.put_tmgi(held.clone()) {
                tracing::warn!("TMGI {} is left to expire: {}", held.tmgi, gone.problem);
            }
        }

        for (pool, location) in &self.pools {
            let old = previous.pools.iter().find(|old| old.id == pool.id);
            old.map_or(Ok(()), |old| catalog.check_identity(old, pool))
                .map_err(|violation| location.diagnose(&self.source, &violation))?;
        }

        let describe = |b: &api::Bearer| (catalog::name(&b.pool, &b.id), b.origin());
        let mut bearers = self.entries(&self.bearers, &previous.bearers, wanted, describe)?;
        bearers.sort_by_key(|entry| !entry.resource.signalling_bearer.is_empty());
        self.put_each("bearer", bearers, |entry| {
            let suspended = entry.previous.is_some_and(|old| old.suspended);
            let mut bearer = api::Bearer { suspended, ..entry.resource.clone() };
            if entry.location.is_none() && !bearer.signalling_bearer.is_empty() {
                // 0.1.0 stored no such field, and its groups keep the subchannels that they had.
                bearer.signalling_copy.get_or_insert(true);
            }
            catalog.put_bearer(bearer, ports)
        })?;

        let describe = |g: &api::Group| (catalog::name(&g.pool, &g.id), g.origin());
        let declared: Vec<_> = self.groups().map(|(group, at)| (group, at.clone())).collect();
        let mut groups = self.entries(&declared, &previous.groups, wanted, describe)?;
        declared.iter().for_each(|(group, _)| catalog.reserve_ports(group));
        groups.sort_by_key(|entry| entry.previous.is_none());
        // Only a change in the file can bring a group to a bearer that is new to it.
        if !self.groups.is_empty() || !self.bearers.is_empty() {
            for old in groups.iter().filter_map(|entry| entry.previous) {
                catalog.reserve_subchannels(old);
            }
        }
        self.put_each("group", groups, |entry| {
            catalog.put_group(entry.resource.clone(), entry.previous, ports)
        })?;

        self.put_listeners(catalog, previous, wanted)
    }

    /// For a listener the API has the last word, since signalling moves it; and what it has
    /// reported outranks what the file says of its coverage.
    fn put_listeners(
        &self,
        catalog: &mut ResourceCatalog,
        previous: &StoredResources,
        wanted: PoolPredicate<'_>,
    ) -> Result<(), Diagnostic> {
        let is_stale = |old: &&api::Bearer| {
            catalog.bearer(&catalog::name(&old.pool, &old.id)).is_none_or(|new| {
                (&new.resource.tmgi, &new.resource.bmsc) != (&old.tmgi, &old.bmsc)
            })
        };
        let stale = previous.bearers.iter().filter(is_stale);
        let stale: FxHashSet<Name> = stale.map(|old| catalog::name(&old.pool, &old.id)).collect();

        let describe =
            |l: &api::Listener| (catalog::listener_name(&l.pool, &l.group, &l.user), l.origin());
        let mut listeners = self.entries(&self.listeners, &previous.listeners, wanted, describe)?;
        listeners.retain(|entry| {
            catalog.group(&catalog::name(&entry.resource.pool, &entry.resource.group)).is_some()
        });
        let by_api = |entry: &ResourceToMerge<'_, api::Listener>| {
            entry.previous.is_some_and(|old| old.origin() == api::Origin::Api)
        };
        listeners.sort_by_key(|entry| !by_api(entry));
        let has_rivals = listeners.first().is_some_and(by_api);
        self.put_each("listener", listeners, |entry| {
            let mut listener = match entry.previous {
                Some(old) if by_api(entry) => old.clone(),
                Some(old) if old.report_time.is_some() => api::Listener {
                    bearers: old.bearers.clone(),
                    reported_bearers: old.reported_bearers.clone(),
                    reception: old.reception,
                    radio: old.radio,
                    report_time: old.report_time,
                    ..entry.resource.clone()
                },
                _ => entry.resource.clone(),
            };
            catalog::drop_bearers(&mut listener, |id| {
                entry.previous.is_some() && stale.contains(&Name::new(entry.name.pool(), id))
            });
            match catalog.put_listener(listener) {
                // The file alone is valid, so the API has given its place to another.
                Err(clash) if has_rivals && !by_api(entry) => {
                    tracing::warn!("listener {} of the file is left out: {clash}", entry.name);
                    Ok(())
                }
                outcome => outcome,
            }
        })
    }

    /// The API's resources first, so that a collision is blamed on a line of the file.
    fn entries<'a, T>(
        &self,
        declared: &'a [LocatedResource<T>],
        previous: &'a [T],
        wanted: PoolPredicate<'_>,
        describe: fn(&T) -> (Name, api::Origin),
    ) -> Result<Vec<ResourceToMerge<'a, T>>, Diagnostic> {
        let mut names = FxHashSet::default();
        for (resource, location) in declared {
            let (name, _) = describe(resource);
            if !names.insert(name.clone()) {
                let problem =
                    format!("{} is given twice; rename one", crate::violation::quoted(name.id()));
                return Err(location.diagnose(&self.source, &Violation::conflict("id", problem)));
            }
        }
        let (mut entries, mut replaced) = (Vec::new(), FxHashMap::default());
        for resource in previous {
            match describe(resource) {
                (name, _) if names.contains(&name) => drop(replaced.insert(name, resource)),
                (_, api::Origin::File) => {}
                (name, _) => entries.push(ResourceToMerge {
                    name,
                    resource,
                    location: None,
                    previous: Some(resource),
                }),
            }
        }
        entries.extend(declared.iter().map(|(resource, location)| {
            let (name, _) = describe(resource);
            let previous = replaced.get(&name).copied();
            ResourceToMerge { name, resource, location: Some(location), previous }
        }));
        entries.retain(|entry| wanted(entry.name.pool()));
        Ok(entries)
    }

    fn put_each<T>(
        &self,
        kind: &str,
        entries: Vec<ResourceToMerge<'_, T>>,
        mut put: impl FnMut(&ResourceToMerge<'_, T>) -> Result<(), Violation>,
    ) -> Result<(), Diagnostic> {
        entries.iter().try_for_each(|entry| {
            put(entry).map_err(|violation| match entry.location {
                Some(location) => location.diagnose(&self.source, &violation),
                None => self.misfit(kind, &entry.name, &violation),
            })
        })
    }

    /// A fault in a resource that is not the file's.
    fn misfit(&self, kind: &str, name: &Name, violation: &Violation) -> Diagnostic {
        let message = format!(
            "{kind} {name}, which was made through the API, does not fit this file or host: \
             {violation}. Undo what has changed, and update or delete the {kind} first"
        );
        self.source.diagnose(None, message)
    }
}
