//! The catalog, as entries of the store.
//!
//! The file's resources are stored too, for the sake of their ports, subchannels and reports.

use std::collections::BTreeSet;

use mbms_control_api::v1 as api;
use mbms_engine::Name;
use prost::Message;
use rustc_hash::FxHashMap;

use super::indexes::ReservedSrtcpIndexes;
use super::numbers::ReservedEventNumbers;
use crate::catalog::{self, ResourceCatalog, StoredResources};
use crate::store::{StoreKey, StoreWrite};

/// The present value of each key.
pub(super) fn writes(
    keys: &BTreeSet<StoreKey>,
    catalog: &ResourceCatalog,
    ceilings: &ReservedEventNumbers,
    indexes: &ReservedSrtcpIndexes,
) -> Vec<StoreWrite> {
    let value = |key: &StoreKey| match key {
        StoreKey::Pool(name) => Some(catalog.pool(name.pool())?.resource.encode_to_vec()),
        StoreKey::Bearer(name) => Some(catalog.bearer(name)?.resource.encode_to_vec()),
        StoreKey::Group(name) => Some(catalog.group(name)?.resource.bytes().to_vec()),
        StoreKey::Listener(name) => Some(catalog.listener(name)?.resource.encode_to_vec()),
        StoreKey::Tmgi(name) => Some(catalog.tmgi(name)?.resource.encode_to_vec()),
        StoreKey::Srtcp(name) => Some(catalog.key(name)?.resource.encode_to_vec()),
        StoreKey::Secret(name) => {
            let key = catalog.key(name).filter(|key| key.resource.origin() == api::Origin::Api)?;
            let (key, salt) = key.master.as_ref()?.expose();
            Some([&key[..], salt].concat())
        }
        StoreKey::Indexes(fingerprint) => Some(indexes.next.get(fingerprint)?.to_be_bytes().into()),
        StoreKey::Numbers(name) => {
            Some(catalog.group(name).and(ceilings.own.get(name))?.to_be_bytes().into())
        }
        StoreKey::CommonNumber(pool) => {
            Some(ceilings.common.get(pool)?.ceiling.to_be_bytes().into())
        }
    };
    keys.iter().map(|key| (key.to_string(), value(key).map(Into::into))).collect()
}

/// The keys of all that there is.
pub(super) fn every_key(
    catalog: &ResourceCatalog,
    ceilings: &ReservedEventNumbers,
    indexes: &ReservedSrtcpIndexes,
) -> BTreeSet<StoreKey> {
    let mut keys = outdated(&StoredResources::default(), &catalog.resources());
    keys.extend(ceilings.own.keys().cloned().map(StoreKey::Numbers));
    keys.extend(ceilings.common.keys().cloned().map(StoreKey::CommonNumber));
    keys.extend(indexes.next.keys().copied().map(StoreKey::Indexes));
    keys
}

/// The keys at which the file has made the present differ from what was stored.
pub(super) fn outdated(stored: &StoredResources, present: &StoredResources) -> BTreeSet<StoreKey> {
    use catalog::{listener_name, name, pool_name, tmgi_name};
    let pools = differing(&stored.pools, &present.pools, |p| pool_name(&p.id));
    let bearers = differing(&stored.bearers, &present.bearers, |b| name(&b.pool, &b.id));
    let groups = differing(&stored.groups, &present.groups, |g| name(&g.pool, &g.id));
    let listeners = differing(&stored.listeners, &present.listeners, |l| {
        listener_name(&l.pool, &l.group, &l.user)
    });
    let tmgis = differing(&stored.tmgis, &present.tmgis, |t| tmgi_name(&t.pool, &t.bmsc, &t.tmgi));
    let srtcp = differing(&stored.keys, &present.keys, |k| name(&k.pool, &k.id));

    let mut keys: BTreeSet<StoreKey> =
        pools.map(StoreKey::Pool).chain(bearers.map(StoreKey::Bearer)).collect();
    keys.extend(groups.flat_map(|name| [StoreKey::Group(name.clone()), StoreKey::Numbers(name)]));
    keys.extend(listeners.map(StoreKey::Listener).chain(tmgis.map(StoreKey::Tmgi)));
    keys.extend(srtcp.flat_map(|name| [StoreKey::Srtcp(name.clone()), StoreKey::Secret(name)]));
    keys
}

fn differing<T: PartialEq>(
    stored: &[T],
    present: &[T],
    name: fn(&T) -> Name,
) -> impl Iterator<Item = Name> {
    let mut stored: FxHashMap<Name, &T> = stored.iter().map(|old| (name(old), old)).collect();
    let named = present.iter().map(|new| (name(new), new));
    let changed = named.filter(|(name, new)| stored.remove(name) != Some(new));
    changed.map(|(name, _)| name).collect::<Vec<_>>().into_iter().chain(stored.into_keys())
}
