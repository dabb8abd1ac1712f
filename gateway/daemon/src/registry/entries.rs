//! The catalog, as entries of the store.
//!
//! The file's resources are stored too, for the sake of their ports, subchannels and reports.

use std::collections::BTreeSet;

use mbms_control_api::v1 as api;
use mbms_engine::Name;
use prost::Message;
use rustc_hash::FxHashMap;

use super::indexes::ReservedIndexes;
use super::numbers::ReservedNumbers;
use crate::catalog::{self, Catalog, Resources};
use crate::store::{Key, Write};

/// The present value of each key.
pub(super) fn writes(
    keys: &BTreeSet<Key>,
    catalog: &Catalog,
    ceilings: &ReservedNumbers,
    indexes: &ReservedIndexes,
) -> Vec<Write> {
    let value = |key: &Key| match key {
        Key::Pool(name) => Some(catalog.pool(name.pool())?.resource.encode_to_vec()),
        Key::Bearer(name) => Some(catalog.bearer(name)?.resource.encode_to_vec()),
        Key::Group(name) => Some(catalog.group(name)?.resource.bytes().to_vec()),
        Key::Listener(name) => Some(catalog.listener(name)?.resource.encode_to_vec()),
        Key::Tmgi(name) => Some(catalog.tmgi(name)?.resource.encode_to_vec()),
        Key::Srtcp(name) => Some(catalog.key(name)?.resource.encode_to_vec()),
        Key::Secret(name) => {
            let key = catalog.key(name).filter(|key| key.resource.origin() == api::Origin::Api)?;
            let (key, salt) = key.master.as_ref()?.expose();
            Some([&key[..], salt].concat())
        }
        Key::Indexes(fingerprint) => Some(indexes.next.get(fingerprint)?.to_be_bytes().into()),
        Key::Numbers(name) => {
            Some(catalog.group(name).and(ceilings.own.get(name))?.to_be_bytes().into())
        }
        Key::CommonNumber(pool) => Some(ceilings.common.get(pool)?.ceiling.to_be_bytes().into()),
    };
    keys.iter().map(|key| (key.to_string(), value(key).map(Into::into))).collect()
}

/// The keys of all that there is.
pub(super) fn every_key(
    catalog: &Catalog,
    ceilings: &ReservedNumbers,
    indexes: &ReservedIndexes,
) -> BTreeSet<Key> {
    let mut keys = outdated(&Resources::default(), &catalog.resources());
    keys.extend(ceilings.own.keys().cloned().map(Key::Numbers));
    keys.extend(ceilings.common.keys().cloned().map(Key::CommonNumber));
    keys.extend(indexes.next.keys().copied().map(Key::Indexes));
    keys
}

/// The keys at which the file has made the present differ from what was stored.
pub(super) fn outdated(stored: &Resources, present: &Resources) -> BTreeSet<Key> {
    use catalog::{listener_name, name, pool_name, tmgi_name};
    let pools = differing(&stored.pools, &present.pools, |p| pool_name(&p.id));
    let bearers = differing(&stored.bearers, &present.bearers, |b| name(&b.pool, &b.id));
    let groups = differing(&stored.groups, &present.groups, |g| name(&g.pool, &g.id));
    let listeners = differing(&stored.listeners, &present.listeners, |l| {
        listener_name(&l.pool, &l.group, &l.user)
    });
    let tmgis = differing(&stored.tmgis, &present.tmgis, |t| tmgi_name(&t.pool, &t.bmsc, &t.tmgi));
    let srtcp = differing(&stored.keys, &present.keys, |k| name(&k.pool, &k.id));

    let mut keys: BTreeSet<Key> = pools.map(Key::Pool).chain(bearers.map(Key::Bearer)).collect();
    keys.extend(groups.flat_map(|name| [Key::Group(name.clone()), Key::Numbers(name)]));
    keys.extend(listeners.map(Key::Listener).chain(tmgis.map(Key::Tmgi)));
    keys.extend(srtcp.flat_map(|name| [Key::Srtcp(name.clone()), Key::Secret(name)]));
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
