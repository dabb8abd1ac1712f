//! The catalog, as entries of the store.
//!
//! The file's resources are stored too, for the sake of their ports, subchannels and reports.

use std::collections::BTreeSet;

use mbms_control_api::v1 as api;
use mbms_engine::Name;
use prost::Message;
use rustc_hash::FxHashMap;

use super::indexes::Indexes;
use super::numbers::Ceilings;
use crate::catalog::{self, Catalog, Resources};
use crate::store::{Key, Write};

/// The present value of each key.
pub(super) fn writes(
    keys: &BTreeSet<Key>,
    catalog: &Catalog,
    ceilings: &Ceilings,
    indexes: &Indexes,
) -> Vec<Write> {
    let value = |key: &Key| match key {
        Key::Pool(name) => Some(catalog.pool(name.pool())?.resource.encode_to_vec()),
        Key::Bearer(name) => Some(catalog.bearer(name)?.resource.encode_to_vec()),
        Key::Group(name) => Some(catalog.group(name)?.resource.encode_to_vec()),
        Key::Listener(name) => Some(catalog.listener(name)?.resource.encode_to_vec()),
        Key::Tmgi(name) => Some(catalog.tmgi(name)?.resource.encode_to_vec()),
        Key::Srtcp(name) => Some(catalog.key(name)?.resource.encode_to_vec()),
        Key::Secret(name) => {
            let key = catalog.key(name).filter(|key| key.resource.origin() == api::Origin::Api)?;
            key.master
                .as_ref()
                .map(|master| master.expose())
                .map(|(key, salt)| [&key[..], salt].concat())
        }
        Key::Indexes(fingerprint) => Some(indexes.next.get(fingerprint)?.to_be_bytes().into()),
        Key::Numbers(name) => {
            Some(catalog.group(name).and(ceilings.own.get(name))?.to_be_bytes().into())
        }
        Key::CommonNumber => Some(ceilings.common.to_be_bytes().into()),
    };
    keys.iter().map(|key| (key.to_string(), value(key).map(Into::into))).collect()
}

/// The keys at which the file has made the catalog differ from what was stored.
pub(super) fn outdated(stored: &Resources, catalog: &Catalog) -> BTreeSet<Key> {
    let pools = differing(&stored.pools, catalog.pools().map(|r| &r.resource), |p| {
        catalog::pool_name(&p.id)
    });
    let bearers = differing(&stored.bearers, catalog.bearers().map(|r| &r.resource), |b| {
        catalog::name(&b.pool, &b.id)
    });
    let groups = differing(&stored.groups, catalog.groups().map(|r| &r.resource), |g| {
        catalog::name(&g.pool, &g.id)
    });
    let listeners = differing(&stored.listeners, catalog.listeners().map(|r| &r.resource), |l| {
        catalog::listener_name(&l.pool, &l.group, &l.user)
    });
    let tmgis = differing(&stored.tmgis, catalog.tmgis().map(|r| &r.resource), |t| {
        catalog::tmgi_name(&t.pool, &t.bmsc, &t.tmgi)
    });
    let gone = groups.iter().filter(|name| catalog.group(name).is_none());
    let mut keys: BTreeSet<Key> = gone.cloned().map(Key::Numbers).collect();
    keys.extend(pools.into_iter().map(Key::Pool).chain(bearers.into_iter().map(Key::Bearer)));
    keys.extend(groups.into_iter().map(Key::Group).chain(listeners.into_iter().map(Key::Listener)));
    keys.extend(tmgis.into_iter().map(Key::Tmgi));
    let srtcp = differing(&stored.keys, catalog.keys().map(|r| &r.resource), |k| {
        catalog::name(&k.pool, &k.id)
    });
    keys.extend(srtcp.into_iter().flat_map(|name| [Key::Srtcp(name.clone()), Key::Secret(name)]));
    keys
}

fn differing<'a, T: PartialEq>(
    stored: &'a [T],
    present: impl Iterator<Item = &'a T>,
    name: fn(&T) -> Name,
) -> Vec<Name> {
    let mut stored: FxHashMap<Name, &T> = stored.iter().map(|old| (name(old), old)).collect();
    let named = present.map(|new| (name(new), new));
    let mut names: Vec<Name> = named
        .filter(|(name, new)| stored.remove(name) != Some(new))
        .map(|(name, _)| name)
        .collect();
    names.extend(stored.into_keys());
    names
}
