//! The store in etcd, which a cluster shares.
//!
//! A write holds only if its node still owns each pool whose contents it changes, and has seen the
//! latest of what belongs to no one node: the pools themselves, and the counts of SRTCP indexes.

use std::collections::BTreeSet;

use etcd_client::{Compare, CompareOp, DeleteOptions, TxnOp};
use rustc_hash::FxHashMap;
use tracing::error;

use super::etcd_keys::{FLOORS, OWNERS, STATE};
use super::{FORMAT_KEY, StateStore, StoreEntry, StoreError, StoreWrite};
use crate::etcd::{EtcdClient, EtcdError, LONG};
use crate::settings::KeyWrap;

const POOLS: &str = "pools/";
const INDEXES: &str = "indexes/";
/// etcd's 128 conditions, less those for the pools.
const MAX_COUNT_CONDITIONS: usize = 4;

/// What the cluster knows of this node's right to write.
pub(crate) trait WriteOwnership: Send {
    /// The condition on which this node writes to a pool, if it has a claim.
    fn fence_of(&self, pool: &str) -> Option<Compare>;
    /// Why this node cannot be sure of its pools, if it cannot.
    fn problem(&self) -> Option<String>;
}

pub(crate) struct EtcdStore {
    etcd: EtcdClient,
    ownership: Box<dyn WriteOwnership>,
    key_wrap: KeyWrap,
    /// The revision up to which this node knows every pool.
    pools_seen: i64,
    /// The same for the whole state.
    all_seen: i64,
    /// The same for each count that it has read or written.
    counts_seen: FxHashMap<String, i64>,
}

impl EtcdStore {
    pub(crate) fn new(
        etcd: EtcdClient,
        ownership: Box<dyn WriteOwnership>,
        key_wrap: KeyWrap,
    ) -> Self {
        Self {
            etcd,
            ownership,
            key_wrap,
            pools_seen: 0,
            all_seen: 0,
            counts_seen: FxHashMap::default(),
        }
    }

    fn key(&self, entry: &str) -> String {
        self.etcd.key(&format!("{STATE}{entry}"))
    }

    fn unchanged_since(&self, prefix: &str, revision: i64) -> Compare {
        Compare::mod_revision(self.key(prefix), CompareOp::Less, revision + 1).with_prefix()
    }

    fn conditions(&self, writes: &[StoreWrite]) -> Result<Vec<Compare>, StoreError> {
        let (mut conditions, mut pools, mut counts) = (Vec::new(), BTreeSet::new(), Vec::new());
        for (entry, _) in writes {
            if entry.starts_with(INDEXES) {
                counts.push((entry.as_str(), self.counts_seen.get(entry).copied().unwrap_or(0)));
            } else if !entry.starts_with(POOLS) {
                pools.extend(entry.split('/').nth(1));
            }
        }
        if writes.iter().any(|(entry, _)| entry.starts_with(POOLS)) {
            conditions.push(self.unchanged_since(POOLS, self.pools_seen));
        }
        if counts.len() > MAX_COUNT_CONDITIONS {
            counts = vec![(INDEXES, counts.iter().map(|(_, seen)| *seen).min().unwrap_or(0))];
        }
        conditions
            .extend(counts.into_iter().map(|(prefix, seen)| self.unchanged_since(prefix, seen)));
        for pool in pools {
            conditions.push(self.ownership.fence_of(pool).ok_or(StoreError::Conflict)?);
        }
        Ok(conditions)
    }

    fn operations(&self, writes: &[StoreWrite]) -> Result<Vec<TxnOp>, StoreError> {
        let operation = |(entry, value): &StoreWrite| match value {
            Some(value) => Ok(TxnOp::put(
                self.key(entry),
                self.key_wrap.wrap(entry, value).ok_or(StoreError::NoKeyFile)?,
                None,
            )),
            None => Ok(TxnOp::delete(self.key(entry), None)),
        };
        writes.iter().map(operation).collect()
    }

    fn write(&self, conditions: Vec<Compare>, operations: Vec<TxnOp>) -> Result<i64, StoreError> {
        // Waiting for an etcd that is known to be gone would hold up every other request.
        if let Some(problem) = self.ownership.problem() {
            return Err(StoreError::Unavailable(problem));
        }
        let etcd = self.etcd.clone();
        settled(self.etcd.wait_for(async move { etcd.write(conditions, operations).await }))?
            .ok_or(StoreError::Conflict)
    }
}

impl StateStore for EtcdStore {
    fn load(&mut self, prefixes: &[String]) -> Result<Vec<StoreEntry>, StoreError> {
        let (etcd, wanted): (_, Vec<String>) =
            (self.etcd.clone(), prefixes.iter().map(|prefix| format!("{STATE}{prefix}")).collect());
        let (found, revision) =
            settled(self.etcd.wait_for(async move { etcd.read(LONG, &wanted).await }))?;
        for prefix in prefixes {
            if prefix.is_empty() {
                self.all_seen = revision;
            } else if prefix == POOLS {
                self.pools_seen = revision;
            } else if prefix.starts_with(INDEXES) {
                self.counts_seen.insert(prefix.clone(), revision);
            }
        }
        let entries = found.iter().filter_map(|found| {
            let entry = self.etcd.name(found).strip_prefix(STATE)?;
            let value = self.key_wrap.unwrap(entry, found.value());
            if value.is_none() {
                error!("{entry} cannot be unwrapped, so what names that key is silent; give every node the same `state.key_file`");
            }
            Some((entry.to_owned(), value?))
        });
        Ok(entries.collect())
    }

    fn commit(&mut self, writes: &[StoreWrite]) -> Result<(), StoreError> {
        let revision = self.write(self.conditions(writes)?, self.operations(writes)?)?;
        for (entry, value) in writes {
            if entry.starts_with(POOLS) {
                self.pools_seen = revision;
            } else if value.is_none() {
                self.counts_seen.remove(entry);
            } else if entry.starts_with(INDEXES) {
                self.counts_seen.insert(entry.clone(), revision);
            }
        }
        Ok(())
    }

    /// Every pool loses its owner, and so is read afresh by the next.
    fn import(&mut self, writes: &[StoreWrite]) -> Result<(), StoreError> {
        let mut operations = self.operations(writes)?;
        let all =
            |prefix| TxnOp::delete(self.etcd.key(prefix), Some(DeleteOptions::new().with_prefix()));
        operations.extend([OWNERS, FLOORS].map(all));
        let has_format = Compare::create_revision(self.key(FORMAT_KEY), CompareOp::Greater, 0);
        self.write(vec![has_format, self.unchanged_since("", self.all_seen)], operations).map(drop)
    }
}

fn settled<T>(outcome: Option<Result<T, EtcdError>>) -> Result<T, StoreError> {
    let outcome =
        outcome.ok_or_else(|| StoreError::Unavailable("the cluster's thread has ended".into()))?;
    outcome.map_err(|failure| {
        if failure.is_too_large() {
            StoreError::TooLarge
        } else {
            StoreError::Unavailable(failure.to_string())
        }
    })
}
