//! Saves the pools' calls in etcd, for a next owner that has not stood by.

use std::collections::BTreeMap;
use std::time::Duration;

use etcd_client::{DeleteOptions, KeyValue, TxnOp};
use prost::Message;
use tokio::time::timeout;

use super::ClusterHandle;
use crate::calls::{CallBook, CallKeeper, CallRecord};
use crate::etcd::{EtcdError, LONG};
use crate::store::StoreKey;
use crate::store::etcd_keys::{CALLS, FLOORS, HEADS, STATE};

const SAVE_EVERY: Duration = Duration::from_millis(250);
/// Both are well within the size of request that etcd takes.
const RECORDS_PER_WRITE: usize = 1000;
const BYTES_PER_WRITE: usize = 512 << 10;

/// By pool: the claim under which etcd's records were last compared with the book.
pub(super) type ComparedCalls = BTreeMap<String, i64>;

impl ClusterHandle {
    pub(super) async fn keep_saving_calls(self, calls: CallKeeper) {
        loop {
            drop(timeout(SAVE_EVERY, calls.save_requested()).await);
            // What fails stays for the next round.
            drop(self.save_calls(&calls).await);
        }
    }

    pub(super) async fn save_calls(&self, calls: &CallKeeper) -> Result<(), EtcdError> {
        let (mut compared, claims) =
            (self.0.compared_calls.lock().await, self.0.claims.borrow().clone());
        compared.retain(|pool, claim| claims.get(pool) == Some(claim));
        for (pool, &claim) in claims.iter().filter(|_| self.0.lease_status.is_confirmed()) {
            if !calls.books().get(pool).is_some_and(|book| book.is_whole) {
                continue;
            }
            if !compared.contains_key(pool) {
                let stored = self.read_calls(pool).await?;
                for part in stored.chunks(RECORDS_PER_WRITE) {
                    // The heartbeats need the books too, so the lock is held for one part only.
                    let mut books = calls.books();
                    let Some(book) = books.get_mut(pool) else { break };
                    part.iter().for_each(|record| book.delete_unless_known(pool, record));
                }
                calls.books().get_mut(pool).into_iter().for_each(|book| book.saved = 0);
                compared.insert(pool.clone(), claim);
            }
            let wanted = calls.books().get(pool).map_or(0, CallBook::latest);
            while let Some((number, records)) = next_write(calls, pool, wanted) {
                let operations = records.into_iter().map(|it| self.operation(pool, it)).collect();
                // If the pool is no longer ours, neither are its calls.
                self.0.etcd.write(vec![self.fence(pool, claim)], operations).await?;
                calls.books().get_mut(pool).into_iter().for_each(|book| book.saved = number);
            }
        }
        Ok(())
    }

    /// To be read before the pool's first write under a new claim.
    pub(super) async fn load_calls(&self, pool: &str) -> Result<CallBook, EtcdError> {
        let marks =
            [format!("{HEADS}{pool}"), format!("{STATE}{}", StoreKey::CommonNumber(pool.into()))];
        let (found, _) = self.0.etcd.read(LONG, &marks).await?;
        let [head, adoption] = marks.map(|mark| {
            found.iter().find(|it| self.0.etcd.name(it) == mark).map(KeyValue::mod_revision)
        });
        // An owner of the first release writes no head, and keeps only the floors up to date.
        let records = self.read_calls(pool).await?.into_iter();
        Ok(CallBook::of(pool, records.filter(|record| record.is_floor || head >= adoption)))
    }

    pub(super) fn delete_calls(&self, pool: &str) -> Vec<TxnOp> {
        let delete = |kind: &str| {
            TxnOp::delete(
                self.0.etcd.key(&format!("{kind}{pool}/")),
                Some(DeleteOptions::new().with_prefix()),
            )
        };
        [FLOORS, CALLS].map(delete).into()
    }

    async fn read_calls(&self, pool: &str) -> Result<Vec<CallRecord>, EtcdError> {
        let (etcd, prefixes) = (&self.0.etcd, [FLOORS, CALLS].map(|kind| format!("{kind}{pool}/")));
        let record = |entry: &KeyValue| {
            let name = prefixes.iter().find_map(|prefix| etcd.name(entry).strip_prefix(prefix))?;
            let ((group, listener), is_floor) =
                (name.split_once('/').unwrap_or((name, "")), etcd.name(entry).starts_with(FLOORS));
            Some(CallRecord {
                group: group.into(),
                listener: listener.into(),
                is_floor,
                state: entry.value().into(),
            })
        };
        Ok(etcd.read(LONG, &prefixes).await?.0.iter().filter_map(record).collect())
    }

    fn operation(
        &self,
        pool: &str,
        CallRecord { group, listener, is_floor, state }: CallRecord,
    ) -> TxnOp {
        let key = self.0.etcd.key(&match listener.as_str() {
            _ if is_floor => format!("{FLOORS}{pool}/{group}"),
            "" => format!("{CALLS}{pool}/{group}"),
            user => format!("{CALLS}{pool}/{group}/{user}"),
        });
        if state.is_empty() { TxnOp::delete(key, None) } else { TxnOp::put(key, state, None) }
    }
}

/// The next records to be saved, while the store is short of `wanted`, and the number of the last.
fn next_write(calls: &CallKeeper, pool: &str, wanted: u64) -> Option<(u64, Vec<CallRecord>)> {
    let mut books = calls.books();
    let book = books.get_mut(pool)?;
    book.forget_deletions(book.saved.min(book.copied.unwrap_or(u64::MAX)));
    let mut bytes = 0;
    let changes = book.since(book.saved).take(RECORDS_PER_WRITE).take_while(|(_, record)| {
        bytes += record.encoded_len();
        bytes < BYTES_PER_WRITE && book.saved < wanted
    });
    let (numbers, records): (Vec<u64>, _) = changes.unzip();
    Some((*numbers.last()?, records))
}
