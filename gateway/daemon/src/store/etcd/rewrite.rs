//! Keeps the pools' [heads](crate::store::PoolHeads), and stores a pool again when etcd has lost writes.

use std::collections::BTreeSet;

use etcd_client::{Compare, CompareOp, TxnOp};
use rustc_hash::FxHashMap;

use super::{EtcdStore, POOLS};
use crate::etcd::LONG;
use crate::store::etcd_keys::{HEADS, STATE};
use crate::store::{HeadsByPool, StoreError, StoreKey, StoreWrite};

/// Well within the size of request that etcd takes.
const PART_BYTES: usize = 512 << 10;
/// What an operation takes beside its entry's name and value, with the longest prefix.
const OPERATION_BYTES: usize = 128;

impl EtcdStore {
    /// Keeps a write from covering up a loss that no read has shown yet.
    pub(super) fn has_last_write(&self) -> Option<Compare> {
        let (pool, head) = self.ownership.heads().last_write()?;
        Some(Compare::value(self.head_key(&pool), CompareOp::Greater, (head - 1).to_be_bytes()))
    }

    pub(super) fn next_heads(&mut self, pools: &BTreeSet<&str>) -> Result<HeadsByPool, StoreError> {
        self.forget_revisions_after_loss();
        let heads = self.ownership.heads();
        if heads.lost().iter().any(|lost| pools.contains(lost.as_str())) {
            return Err(StoreError::Rewound);
        }
        Ok(pools.iter().map(|&pool| (pool.into(), heads.next(pool))).collect())
    }

    pub(super) fn put_head(&self, pool: &str, head: u64) -> TxnOp {
        TxnOp::put(self.head_key(pool), head.to_be_bytes(), None)
    }

    /// Refuses a load that would take in a pool of which etcd has lost writes.
    pub(super) fn check_for_loss(
        &mut self,
        before: &HeadsByPool,
        prefixes: &[String],
    ) -> Result<(), StoreError> {
        let lost = self.ownership.heads().compare(before, &self.loaded.1);
        self.forget_revisions_after_loss();
        let is_read = |pool: &String| {
            let own = format!("groups/{pool}/");
            prefixes.iter().any(|prefix| ["", POOLS, &own].contains(&prefix.as_str()))
        };
        if lost.iter().any(is_read) { Err(StoreError::Rewound) } else { Ok(()) }
    }

    /// The head is written last, so that a pool that is half stored still counts as lost.
    pub(super) fn rewrite_pool(
        &mut self,
        pool: &str,
        writes: &[StoreWrite],
    ) -> Result<(), StoreError> {
        let fence = self.ownership.fence_of(pool).ok_or(StoreError::Conflict)?;
        let prefixes = StoreKey::prefixes_of(pool).into_iter().map(|it| format!("{STATE}{it}"));
        let (etcd, prefixes): (_, Vec<String>) = (self.etcd.clone(), prefixes.collect());
        let (found, _) = self.etcd.wait_while(etcd.read(LONG, &prefixes), &mut || {})?;
        let entries = found
            .iter()
            .filter_map(|it| Some((self.etcd.name(it).strip_prefix(STATE)?, it.value())));
        let mut stored: FxHashMap<&str, &[u8]> =
            entries.filter(|(entry, _)| entry.split('/').nth(1) == Some(pool)).collect();
        let mut needed: Vec<StoreWrite> = Vec::new();
        for write @ (entry, value) in writes {
            let is_same = stored.remove(entry.as_str()) == value.as_deref().map(Vec::as_slice);
            // A key's entry tells the standby to reserve indexes anew.
            needed.extend((!is_same || entry.starts_with("keys/")).then(|| write.clone()));
        }
        needed.splice(..0, stored.into_keys().map(|entry| (entry.into(), None)));

        let mut rest = &needed[..];
        while !rest.is_empty() {
            let mut bytes = 0;
            let fits = |(entry, value): &&StoreWrite| {
                let has_room = bytes < PART_BYTES;
                bytes += OPERATION_BYTES + entry.len() + value.as_ref().map_or(0, |it| it.len());
                has_room
            };
            let part;
            (part, rest) = rest.split_at(rest.iter().take_while(fits).count());
            self.write(vec![fence.clone()], self.operations(part)?, &mut || {})?;
        }
        let head = self.ownership.heads().next(pool);
        self.write(vec![fence], vec![self.put_head(pool, head)], &mut || {})?;
        self.ownership.heads().note_write(pool, head);
        Ok(())
    }

    fn forget_revisions_after_loss(&mut self) {
        let losses = self.ownership.heads().losses();
        if std::mem::replace(&mut self.losses_seen, losses) != losses {
            (self.pools_seen, self.all_seen, self.counts_seen) = Default::default();
        }
    }

    fn head_key(&self, pool: &str) -> String {
        self.etcd.key(&format!("{HEADS}{pool}"))
    }
}
