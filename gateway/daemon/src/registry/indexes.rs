//! Keeps an SRTCP index from being used twice under one master key.
//!
//! A worker gets a block of indexes only once the store has its end. The count belongs to the key's
//! fingerprint and outlives the key, so it also holds for a secret that has two names, or comes back.
//! So that deleted keys cannot fill the store, only the counts of the latest are kept.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::{Duration, Instant};

use mbms_engine::Name;
use mbms_wire::srtcp::INDEX_LIMIT;
use rustc_hash::{FxHashMap, FxHashSet};

use crate::catalog::{CatalogChanges, KeyRecord, ResourceCatalog};

/// Whoever shares a key with us counts from 0. A listener's messages go up under its own SSRC, which
/// may also be the server's, and so need indexes that the server will not reach.
const FIRST: u32 = INDEX_LIMIT / 2;
/// A count starts anywhere in so many, against a gateway that has lost its state.
const SPREAD: u32 = INDEX_LIMIT / 8;
const LEAST_BLOCK: u32 = 1 << 16;
const MOST_BLOCK: u32 = 1 << 24;
/// A block is to last this long, so that half of one outlasts a failure of the store.
const BLOCK_LIFE: Duration = Duration::from_secs(1200);
/// For how many of a pool's deleted keys the counts are kept.
const RETIRED_PER_POOL: usize = 10_000;
/// The same for all earlier runs together, since the store does not say whose they were.
const RETIRED_AT_START: usize = 100_000;

#[derive(Debug, Default)]
pub(super) struct ReservedSrtcpIndexes {
    pub(super) next: FxHashMap<u128, u32>,
    /// The blocks that wait for a write, each with the fingerprint that it is of.
    reserved: FxHashMap<Name, (u128, Range<u32>)>,
    /// When each key last got a block, and how large.
    last: FxHashMap<Name, (Instant, u32)>,
    /// How many keys have each fingerprint.
    pub(super) holders: FxHashMap<u128, u32>,
    /// The fingerprints that are new in this run, and that nothing has named: no index is used.
    unused: FxHashSet<u128>,
    /// The fingerprints of each pool's deleted keys, the latest last.
    retired: FxHashMap<String, VecDeque<u128>>,
    /// The counts that are forgotten, until the store has deleted them too.
    leaving: FxHashMap<u128, u32>,
}

impl ReservedSrtcpIndexes {
    pub(super) fn new(next: FxHashMap<u128, u32>) -> Self {
        Self { next, ..Self::default() }
    }

    pub(super) fn left(&self, fingerprint: u128) -> u32 {
        INDEX_LIMIT.saturating_sub(self.next.get(&fingerprint).copied().unwrap_or(FIRST))
    }

    /// Sets a block aside for a key, unless one is, and returns the fingerprint whose count has moved.
    pub(super) fn reserve(
        &mut self,
        key: &Name,
        catalog: &ResourceCatalog,
        now: Instant,
    ) -> Option<u128> {
        let fingerprint = fingerprint(key, catalog)?;
        if self.reserved.get(key).is_some_and(|(of, _)| *of == fingerprint) {
            return None;
        }
        let block = self.next_block(key, fingerprint, now)?;
        self.reserved.insert(key.clone(), (fingerprint, block));
        Some(fingerprint)
    }

    /// Moves a count on by a block, which the caller must store before any of it is used.
    pub(super) fn next_block(
        &mut self,
        key: &Name,
        fingerprint: u128,
        now: Instant,
    ) -> Option<Range<u32>> {
        if self.left(fingerprint) == 0 {
            return None;
        }
        let size = self.last.get(key).map_or(LEAST_BLOCK, |&(at, size)| {
            let growth =
                BLOCK_LIFE.div_duration_f64(2 * now.saturating_duration_since(at)).min(16.0);
            ((f64::from(size) * growth) as u32).clamp(LEAST_BLOCK, MOST_BLOCK)
        });
        let next = self.next.entry(fingerprint).or_insert_with(|| {
            self.unused.insert(fingerprint);
            self.leaving.remove(&fingerprint).unwrap_or_else(|| FIRST + fastrand::u32(..SPREAD))
        });
        let block = *next..INDEX_LIMIT.min(*next + size);
        *next = block.end;
        self.last.insert(key.clone(), (now, size));
        Some(block)
    }

    /// The blocks that were set aside, for a caller who has stored their ends.
    pub(super) fn take(&mut self, catalog: &ResourceCatalog) -> Vec<(usize, Name, Range<u32>)> {
        self.leaving.clear();
        let blocks =
            self.reserved.drain().filter(|(key, (of, _))| fingerprint(key, catalog) == Some(*of));
        blocks
            .filter_map(|(key, (_, block))| Some((catalog.key(&key)?.worker, key, block)))
            .collect()
    }

    /// Gives up the blocks that were set aside, and returns their keys.
    pub(super) fn cancel(&mut self) -> Vec<Name> {
        self.reserved.drain().map(|(key, _)| key).inspect(|key| _ = self.last.remove(key)).collect()
    }

    /// Moves each count to `margin` past where another gateway has it, unless it is further.
    pub(super) fn raise(&mut self, others: &FxHashMap<u128, u32>, margin: u32) {
        for (&fingerprint, other) in others {
            // Such a count is our own, as we last stored it.
            if self.leaving.get(&fingerprint) == Some(other) {
                continue;
            }
            self.unused.remove(&fingerprint);
            let next = self.next.entry(fingerprint).or_default();
            *next = other.saturating_add(margin).min(INDEX_LIMIT).max(*next);
        }
    }

    /// Takes note of changes that are in force, and returns the fingerprints whose counts go.
    pub(super) fn follow(
        &mut self,
        changes: &CatalogChanges,
        catalog: &ResourceCatalog,
    ) -> Vec<u128> {
        let of = |key: &KeyRecord| key.master.as_ref().map(|master| master.fingerprint());
        for new in changes.keys.iter().filter_map(|change| of(change.new.as_deref()?)) {
            *self.holders.entry(new).or_default() += 1;
        }
        let with_users =
            changes.keys.iter().map(|it| &it.name).filter(|it| catalog.is_key_named(it));
        for named in
            changes.named_keys().chain(with_users).filter_map(|key| fingerprint(key, catalog))
        {
            self.unused.remove(&named);
        }
        let mut gone = Vec::new();
        for change in &changes.keys {
            let Some(old) = change.old.as_deref().and_then(of) else { continue };
            match self.holders.remove(&old) {
                Some(holders @ 2..) => _ = self.holders.insert(old, holders - 1),
                // Its pool lives on at another node.
                _ if changes.is_silent => _ = self.unused.remove(&old),
                _ if self.unused.remove(&old) => gone.push(old),
                _ => {
                    let retired = self.retired.entry(change.name.pool().into()).or_default();
                    retired.retain(|other| *other != old);
                    retired.push_back(old);
                    gone.extend(retired.drain(..retired.len().saturating_sub(RETIRED_PER_POOL)));
                }
            }
        }
        self.forget_counts(gone)
    }

    /// Forgets the counts of new keys that could not be stored. Their entries are still to be written.
    pub(super) fn forget_refused(&mut self) {
        let refused = self.unused.extract_if(|it| !self.holders.contains_key(it)).collect();
        self.forget_counts(refused);
    }

    /// At the start: returns the fingerprints whose counts go.
    pub(super) fn forget_surplus(&mut self) -> Vec<u128> {
        let retired = self.next.keys().copied().filter(|it| !self.holders.contains_key(it));
        self.forget_counts(retired.skip(RETIRED_AT_START).collect())
    }

    fn forget_counts(&mut self, mut fingerprints: Vec<u128>) -> Vec<u128> {
        fingerprints.retain(|it| !self.holders.contains_key(it));
        self.leaving.extend(fingerprints.iter().filter_map(|it| self.next.remove_entry(it)));
        fingerprints
    }

    pub(super) fn forget(&mut self, key: &Name) {
        self.last.remove(key);
    }
}

pub(super) fn fingerprint(key: &Name, catalog: &ResourceCatalog) -> Option<u128> {
    Some(catalog.key(key)?.master.as_ref()?.fingerprint())
}

#[cfg(test)]
mod tests {
    use mbms_control_api::v1 as api;
    use mbms_wire::srtcp::Master;

    use super::*;
    use crate::catalog::{AllPortsFree, name};

    fn two_names_for_one_secret() -> ResourceCatalog {
        let mut catalog = ResourceCatalog::new(Default::default());
        let pool = api::Pool { id: "default".into(), ..Default::default() };
        catalog.put_pool(pool, None, &mut AllPortsFree).unwrap();
        for id in ["a", "b"] {
            let key = api::Key { id: id.into(), ..Default::default() };
            catalog.put_key(key, Master::new(&[1; 16], &[2; 12])).unwrap();
        }
        catalog
    }

    fn grant(
        indexes: &mut ReservedSrtcpIndexes,
        catalog: &ResourceCatalog,
        id: &str,
        now: Instant,
    ) -> Option<Range<u32>> {
        indexes.reserve(&name("", id), catalog, now);
        indexes.take(catalog).pop().map(|(_, _, block)| block)
    }

    #[test]
    fn blocks_follow_each_other_across_names_and_restarts_and_grow_with_use() {
        let (catalog, start) = (two_names_for_one_secret(), Instant::now());
        let mut indexes = ReservedSrtcpIndexes::new(FxHashMap::default());
        let first = grant(&mut indexes, &catalog, "a", start).unwrap();
        let other = grant(&mut indexes, &catalog, "b", start).unwrap();
        let soon = grant(&mut indexes, &catalog, "a", start + BLOCK_LIFE / 8).unwrap();
        let restarted =
            grant(&mut ReservedSrtcpIndexes::new(indexes.next), &catalog, "a", start).unwrap();
        assert!(first.start >= FIRST);
        assert_eq!([other.start, soon.start, restarted.start], [first.end, other.end, soon.end]);
        assert_eq!([soon.len(), restarted.len()], [4 * first.len(), first.len()]);
    }

    #[test]
    fn only_the_counts_of_a_pool_s_latest_used_keys_are_kept() {
        let (mut catalog, now) = (two_names_for_one_secret(), Instant::now());
        let mut indexes = ReservedSrtcpIndexes::default();
        let mut settle = |catalog: &mut ResourceCatalog, is_used: bool| {
            let changes = catalog.uncommitted();
            catalog.commit();
            changes.keys.iter().for_each(|key| _ = indexes.reserve(&key.name, catalog, now));
            indexes.take(catalog);
            indexes.unused.retain(|_| !is_used);
            indexes.follow(&changes, catalog);
            indexes.next.len()
        };
        assert_eq!(settle(&mut catalog, false), 1);
        catalog.remove_key(&name("", "a")).unwrap();
        assert_eq!(settle(&mut catalog, false), 1);
        catalog.remove_key(&name("", "b")).unwrap();
        assert_eq!(settle(&mut catalog, false), 0);
        let counts = (0..RETIRED_PER_POOL as u128 + 50).map(|secret| {
            let key = api::Key { id: "a".into(), ..Default::default() };
            catalog.put_key(key, Master::new(&secret.to_be_bytes(), &[2; 12])).unwrap();
            settle(&mut catalog, true)
        });
        assert_eq!(counts.max(), Some(RETIRED_PER_POOL + 1));
    }

    #[test]
    fn a_key_is_used_up_at_the_last_index() {
        let (catalog, now) = (two_names_for_one_secret(), Instant::now());
        let count = (fingerprint(&name("", "a"), &catalog).unwrap(), INDEX_LIMIT - 5);
        let mut indexes = ReservedSrtcpIndexes::new([count].into_iter().collect());
        assert_eq!(grant(&mut indexes, &catalog, "a", now), Some(INDEX_LIMIT - 5..INDEX_LIMIT));
        assert_eq!(grant(&mut indexes, &catalog, "a", now), None);
    }
}
