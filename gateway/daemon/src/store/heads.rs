//! Tells when etcd has lost writes: it has come back empty, or from an older snapshot.
//!
//! Each write to a pool raises the pool's *head*, a count. A node that has seen a higher head than
//! etcd shows knows of a loss, whatever etcd's own revisions say.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use etcd_client::KeyValue;
use tracing::error;

use super::etcd_keys::HEADS;
use crate::etcd::EtcdClient;
use crate::host::lock;

/// How long the node that serves a pool has to begin to store it again. Then what etcd has must do.
const RESTORE_PATIENCE: Duration = Duration::from_secs(10);

pub(crate) type HeadsByPool = BTreeMap<String, u64>;

#[derive(Clone, Default)]
pub(crate) struct PoolHeads(Arc<Mutex<KnownHeads>>);

#[derive(Default)]
struct KnownHeads {
    stored: HeadsByPool,
    /// A write that got no answer may have been made, so its head is not used again.
    tried: HeadsByPool,
    /// If etcd has this node's last write, it has all the earlier ones.
    last_write: Option<(String, u64)>,
    lost_since: BTreeMap<String, Instant>,
    losses: u64,
}

impl PoolHeads {
    /// To be taken before a read, for [`compare`](Self::compare).
    pub(crate) fn known(&self) -> HeadsByPool {
        lock(&self.0).stored.clone()
    }

    /// Takes in the heads that a read has found, and returns the pools of which etcd has lost writes.
    pub(crate) fn compare(&self, before: &HeadsByPool, found: &HeadsByPool) -> BTreeSet<String> {
        let heads = &mut *lock(&self.0);
        let is_lost = |pool: &String| found.get(pool) < before.get(pool).filter(|head| **head > 0);
        let lost: BTreeSet<String> = before.keys().filter(|pool| is_lost(pool)).cloned().collect();
        if heads.lost_since.is_empty() && !lost.is_empty() {
            error!("etcd has lost some of its state; each node stores its own pools again");
            heads.losses += 1;
        }
        heads.lost_since.retain(|pool, _| lost.contains(pool));
        lost.iter()
            .for_each(|pool| _ = heads.lost_since.entry(pool.clone()).or_insert_with(Instant::now));
        for (pool, &head) in found {
            let known = heads.stored.entry(pool.clone()).or_default();
            *known = head.max(*known);
        }
        lost
    }

    /// Settles for what etcd has of the lost pools that nobody has stored again in time.
    pub(crate) fn give_up_waiting(
        &self,
        found: &HeadsByPool,
        is_served_here: impl Fn(&str) -> bool,
    ) {
        let heads = &mut *lock(&self.0);
        let is_overdue = |pool: &String, since: &mut Instant| {
            since.elapsed() > RESTORE_PATIENCE && !is_served_here(pool)
        };
        for (pool, _) in heads.lost_since.extract_if(.., is_overdue) {
            heads.last_write.take_if(|(last, _)| *last == pool);
            heads.stored.insert(pool.clone(), found.get(&pool).copied().unwrap_or(0));
        }
    }

    pub(crate) fn lost(&self) -> BTreeSet<String> {
        lock(&self.0).lost_since.keys().cloned().collect()
    }

    pub(crate) fn of(&self, pool: &str) -> u64 {
        lock(&self.0).stored.get(pool).copied().unwrap_or(0)
    }

    /// Rises with each loss, after which no revision that was seen before means anything.
    pub(crate) fn losses(&self) -> u64 {
        lock(&self.0).losses
    }

    /// etcd's revision has gone back, though perhaps no pool has lost a write.
    pub(crate) fn note_rewind(&self) {
        lock(&self.0).losses += 1;
    }

    pub(super) fn last_write(&self) -> Option<(String, u64)> {
        lock(&self.0).last_write.clone()
    }

    pub(super) fn next(&self, pool: &str) -> u64 {
        let KnownHeads { stored, tried, .. } = &mut *lock(&self.0);
        let tried = tried.entry(pool.into()).or_default();
        *tried = stored.get(pool).copied().unwrap_or(0).max(*tried) + 1;
        *tried
    }

    pub(super) fn note_write(&self, pool: &str, head: u64) {
        let heads = &mut *lock(&self.0);
        heads.stored.insert(pool.into(), head);
        heads.lost_since.remove(pool);
        heads.last_write = Some((pool.into(), head));
    }
}

/// The pool and its head, if the entry is one.
pub(crate) fn head_in(etcd: &EtcdClient, entry: &KeyValue) -> Option<(String, u64)> {
    let pool = etcd.name(entry).strip_prefix(HEADS)?;
    Some((pool.into(), u64::from_be_bytes(entry.value().try_into().ok()?)))
}
