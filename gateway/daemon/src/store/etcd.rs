//! The store in etcd, which a cluster shares.
//!
//! A write holds only if its node still owns each pool whose contents it changes, and has seen the
//! latest of what belongs to no one node: the pools themselves, and the counts of SRTCP indexes.

mod rewrite;

use std::collections::BTreeSet;

use etcd_client::{Compare, CompareOp, KeyValue, TxnOp};
use rustc_hash::FxHashMap;
use tracing::error;

use super::etcd_keys::{CALLS, FLOORS, HEADS, IMPORT, IMPORT_COMMITTED, OWNERS, STATE};
use super::staged_import::{self, ImportEntry, delete_all};
use super::{
    FORMAT_KEY, HeadsByPool, PoolHeads, StateStore, StoreEntry, StoreError, StoreWrite, head_in,
};
use crate::etcd::{EtcdClient, EtcdError, LONG};
use crate::settings::KeyWrap;

const POOLS: &str = "pools/";
const INDEXES: &str = "indexes/";
/// etcd's 128 conditions, less those for the pools.
const MAX_COUNT_CONDITIONS: usize = 4;
/// The most to which etcd advises raising `--max-request-bytes`.
const MAX_UNSTAGED_BYTES: usize = 10 << 20;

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
        // A chunk of an import could put a count back below this one.
        conditions.extend((!counts.is_empty()).then(|| staged_import::none_unfinished(&self.etcd)));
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

    fn wrapped(&self, writes: &[StoreWrite]) -> Result<Vec<ImportEntry>, StoreError> {
        let wrapped = |(key, value): &StoreWrite| {
            let wrap = |value: &[u8]| self.key_wrap.wrap(key, value).ok_or(StoreError::NoKeyFile);
            let value = value.as_ref().map(|value| wrap(value)).transpose()?;
            Ok(ImportEntry { key: key.clone(), value })
        };
        writes.iter().map(wrapped).collect()
    }

    fn operations(&self, writes: &[StoreWrite]) -> Result<Vec<TxnOp>, StoreError> {
        Ok(self.wrapped(writes)?.into_iter().map(|entry| entry.operation(&self.etcd)).collect())
    }

    fn write(
        &self,
        conditions: Vec<Compare>,
        operations: Vec<TxnOp>,
        meanwhile: &mut dyn FnMut(),
    ) -> Result<i64, StoreError> {
        // Waiting for an etcd that is known to be gone would hold up every other request.
        if let Some(problem) = self.ownership.problem() {
            return Err(StoreError::Unavailable(problem));
        }
        let write = self.etcd.write(conditions, operations);
        self.etcd.wait_while(write, meanwhile)?.ok_or(StoreError::Conflict)
    }

    /// Never gives half of an import: it finishes one that it finds.
    async fn read(&self, prefixes: &[String]) -> Result<(Vec<KeyValue>, i64), StoreError> {
        let wanted = prefixes.iter().map(|prefix| format!("{STATE}{prefix}"));
        let wanted: Vec<String> = wanted.chain([HEADS.into(), IMPORT_COMMITTED.into()]).collect();
        loop {
            let (found, revision) = self.etcd.read(LONG, &wanted).await?;
            match found.last().filter(|last| self.etcd.name(last) == IMPORT_COMMITTED) {
                Some(marker) => staged_import::finish(&self.etcd, marker.mod_revision()).await?,
                None => return Ok((found, revision)),
            }
        }
    }
}

impl StateStore for EtcdStore {
    fn load(&mut self, prefixes: &[String]) -> Result<Vec<StoreEntry>, StoreError> {
        self.load_while(prefixes, &mut || {})
    }

    fn load_while(
        &mut self,
        prefixes: &[String],
        meanwhile: &mut dyn FnMut(),
    ) -> Result<Vec<StoreEntry>, StoreError> {
        let known_heads = self.ownership.heads().known();
        let (found, revision) = self.etcd.wait_while(self.read(prefixes), meanwhile)?;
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
        self.commit_while(writes, &mut || {})
    }

    fn commit_while(
        &mut self,
        writes: &[StoreWrite],
        meanwhile: &mut dyn FnMut(),
    ) -> Result<(), StoreError> {
        let heads = self.next_heads(&pools_of(writes))?;
        let mut operations = self.operations(writes)?;
        operations.extend(heads.iter().map(|(pool, head)| self.put_head(pool, *head)));
        let revision = self.write(self.conditions(writes)?, operations, meanwhile)?;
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
        let has_format = Compare::create_revision(self.key(FORMAT_KEY), CompareOp::Greater, 0);
        let conditions = vec![has_format, self.unchanged_since("", self.all_seen)];
        let resets = [OWNERS, FLOORS, CALLS].map(|prefix| delete_all(&self.etcd, prefix)).to_vec();
        let size = |(key, value): &StoreWrite| key.len() + value.as_ref().map_or(0, |it| it.len());
        if writes.iter().map(size).sum::<usize>() <= MAX_UNSTAGED_BYTES {
            let mut operations = self.operations(writes)?;
            operations.extend(resets.iter().cloned().chain([delete_all(&self.etcd, IMPORT)]));
            match self.write(conditions.clone(), operations, &mut || {}) {
                Err(StoreError::TooLarge) => {}
                outcome => return outcome.map(drop),
            }
        }
        let staged =
            staged_import::import(self.etcd.clone(), self.wrapped(writes)?, conditions, resets);
        self.etcd.wait_while(staged, &mut || {})
    }
}

/// The pools whose contents these change.
fn pools_of(writes: &[StoreWrite]) -> BTreeSet<&str> {
    let entries = writes.iter().map(|(entry, _)| entry);
    let contents = entries.filter(|entry| !entry.starts_with(INDEXES) && !entry.starts_with(POOLS));
    contents.filter_map(|entry| entry.split('/').nth(1)).collect()
}

impl From<EtcdError> for StoreError {
    fn from(failure: EtcdError) -> Self {
        if failure.is_too_large() {
            Self::TooLarge
        } else if failure.is_full() {
            Self::EtcdFull
        } else {
            Self::Unavailable(failure.to_string())
        }
    }
}
