//! The store in etcd, which a cluster shares.
//!
//! A write holds only if its node still owns each pool whose contents it changes, and has seen the
//! latest of what belongs to no one node: the pools themselves, and the counts of SRTCP indexes.

mod rewrite;

use std::collections::BTreeSet;

use etcd_client::{Compare, CompareOp, DeleteOptions, TxnOp};
use rustc_hash::FxHashMap;
use tracing::error;

use super::etcd_keys::{FLOORS, HEADS, OWNERS, STATE};
use super::{
    FORMAT_KEY, HeadsByPool, PoolHeads, StateStore, StoreEntry, StoreError, StoreWrite, head_in,
};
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
    fn heads(&self) -> &PoolHeads;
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
    /// How many losses of etcd's those revisions come after.
    losses_seen: u64,
    /// The revision and the heads of the last load.
    pub(crate) loaded: (i64, HeadsByPool),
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
            losses_seen: 0,
            loaded: Default::default(),
        }
    }

    fn key(&self, entry: &str) -> String {
        self.etcd.key(&format!("{STATE}{entry}"))
    }

    fn unchanged_since(&self, prefix: &str, revision: i64) -> Compare {
        Compare::mod_revision(self.key(prefix), CompareOp::Less, revision + 1).with_prefix()
    }

    fn conditions(&self, writes: &[StoreWrite]) -> Result<Vec<Compare>, StoreError> {
        let seen = |entry: &str| self.counts_seen.get(entry).max(self.counts_seen.get(INDEXES));
        let counts =
            writes.iter().map(|(entry, _)| entry.as_str()).filter(|it| it.starts_with(INDEXES));
        let mut counts: Vec<_> = counts.map(|it| (it, seen(it).copied().unwrap_or(0))).collect();
        let mut conditions = Vec::from_iter(self.has_last_write());
        if writes.iter().any(|(entry, _)| entry.starts_with(POOLS)) {
            conditions.push(self.unchanged_since(POOLS, self.pools_seen));
        }
        if counts.len() > MAX_COUNT_CONDITIONS {
            counts = vec![(INDEXES, counts.iter().map(|(_, seen)| *seen).min().unwrap_or(0))];
        }
        conditions
            .extend(counts.into_iter().map(|(prefix, seen)| self.unchanged_since(prefix, seen)));
        for pool in pools_of(writes) {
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
        let wanted = prefixes.iter().map(|prefix| format!("{STATE}{prefix}")).chain([HEADS.into()]);
        let (etcd, wanted): (_, Vec<String>) = (self.etcd.clone(), wanted.collect());
        let known_heads = self.ownership.heads().known();
        let (found, revision) =
            settled(self.etcd.wait_for(async move { etcd.read(LONG, &wanted).await }))?;
        self.loaded = (revision, found.iter().filter_map(|it| head_in(&self.etcd, it)).collect());
        self.check_for_loss(&known_heads, prefixes)?;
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
        let heads = self.next_heads(&pools_of(writes))?;
        let mut operations = self.operations(writes)?;
        operations.extend(heads.iter().map(|(pool, head)| self.put_head(pool, *head)));
        let revision = self.write(self.conditions(writes)?, operations)?;
        heads.iter().for_each(|(pool, head)| self.ownership.heads().note_write(pool, *head));
        // With a condition on all the counts, no other node has moved any since they were all read.
        let counts = || writes.iter().filter(|(entry, _)| entry.starts_with(INDEXES));
        let all_seen = self.counts_seen.get(INDEXES);
        if counts().count() > MAX_COUNT_CONDITIONS
            && all_seen.is_some()
            && counts().any(|(entry, _)| self.counts_seen.get(entry) <= all_seen)
        {
            self.counts_seen.insert(INDEXES.into(), revision);
        }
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

    fn rewrite(&mut self, pool: &str, writes: &[StoreWrite]) -> Result<(), StoreError> {
        self.rewrite_pool(pool, writes)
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

/// The pools whose contents these change.
fn pools_of(writes: &[StoreWrite]) -> BTreeSet<&str> {
    let entries = writes.iter().map(|(entry, _)| entry);
    let contents = entries.filter(|entry| !entry.starts_with(INDEXES) && !entry.starts_with(POOLS));
    contents.filter_map(|entry| entry.split('/').nth(1)).collect()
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
