//! An import that is too large for one transaction of etcd, and yet is whole or not at all.
//!
//! Its entries are staged in chunks outside the state. One transaction then commits it, by setting
//! a marker. From there on, whoever finds the marker moves the chunks into the state before reading.

use etcd_client::{Client, Compare, CompareOp, DeleteOptions, GetOptions, KeyValue, TxnOp};
use prost::Message;
use tracing::{info, warn};

use super::StoreError;
use super::etcd_keys::{IMPORT_CHUNKS, IMPORT_COMMITTED, IMPORT_STAGING, NODES, STATE};
use crate::catalog::OlderNodes;
use crate::etcd::{EtcdClient, LONG};

/// Well within etcd's default request, even with the longest prefix on each key.
const CHUNK_BYTES: usize = 256 << 10;
const CHUNK_ENTRIES: usize = 1600;

#[derive(Clone, PartialEq, Message)]
struct ImportChunk {
    #[prost(message, repeated, tag = "1")]
    entries: Vec<ImportEntry>,
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct ImportEntry {
    #[prost(string, tag = "1")]
    pub(super) key: String,
    /// As it is to be stored, so a secret is wrapped. Unset: the key is deleted.
    #[prost(bytes = "vec", optional, tag = "2")]
    pub(super) value: Option<Vec<u8>>,
}

impl ImportEntry {
    pub(super) fn operation(self, etcd: &EtcdClient) -> TxnOp {
        let key = etcd.key(&format!("{STATE}{}", self.key));
        match self.value {
            Some(value) => TxnOp::put(key, value, None),
            None => TxnOp::delete(key, None),
        }
    }

    /// By these a node learns that there is a pool to load, and that what it holds is out of date.
    fn goes_with_commit(&self) -> bool {
        self.key.starts_with("pools/")
            || self.key.strip_prefix("numbers/").is_some_and(|rest| !rest.contains('/'))
    }
}

/// Holds while no import is between its commit and its last chunk.
pub(super) fn none_unfinished(etcd: &EtcdClient) -> Compare {
    Compare::create_revision(etcd.key(IMPORT_COMMITTED), CompareOp::Equal, 0)
}

pub(super) fn delete_all(etcd: &EtcdClient, prefix: &str) -> TxnOp {
    TxnOp::delete(etcd.key(prefix), Some(DeleteOptions::new().with_prefix()))
}

/// `conditions` and `operations` are those of the transaction that commits.
pub(super) async fn import(
    etcd: EtcdClient,
    entries: Vec<ImportEntry>,
    mut conditions: Vec<Compare>,
    mut operations: Vec<TxnOp>,
) -> Result<(), StoreError> {
    conditions.push(check_nodes(&etcd).await?);
    let (first, rest): (Vec<_>, _) = entries.into_iter().partition(ImportEntry::goes_with_commit);

    // This ends any other import that is being staged, and frees what one has abandoned.
    let staging = etcd.key(IMPORT_STAGING);
    let begin = vec![delete_all(&etcd, IMPORT_CHUNKS), TxnOp::put(staging.clone(), "", None)];
    let begun = write(&etcd, vec![none_unfinished(&etcd)], begin).await?;
    let is_ours = Compare::mod_revision(staging.clone(), CompareOp::Equal, begun);
    for (number, chunk) in chunks(rest).iter().enumerate() {
        let key = etcd.key(&format!("{IMPORT_CHUNKS}{number:08}"));
        write(&etcd, vec![is_ours.clone()], vec![TxnOp::put(key, chunk.encode_to_vec(), None)])
            .await?;
    }

    conditions.push(is_ours);
    operations.extend(first.into_iter().map(|entry| entry.operation(&etcd)));
    operations.push(TxnOp::delete(staging, None));
    operations.push(TxnOp::put(etcd.key(IMPORT_COMMITTED), "", None));
    let committed = write(&etcd, conditions, operations).await?;
    if let Err(error) = finish(&etcd, committed).await {
        warn!("the import is committed, and the next node to read the state finishes it: {error}");
    }
    Ok(())
}

/// Moves the chunks of the import that was committed at this revision into the state. Several nodes
/// may do so at once, and each chunk is moved only once.
pub(super) async fn finish(etcd: &EtcdClient, committed: i64) -> Result<(), StoreError> {
    let marker = etcd.key(IMPORT_COMMITTED);
    let stands = Compare::mod_revision(marker.clone(), CompareOp::Equal, committed);
    // A chunk that is newer than the marker is of the next import.
    while let Some(chunk) = first_chunk(etcd).await?.filter(|it| it.mod_revision() < committed) {
        let ImportChunk { entries } = Message::decode(chunk.value())
            .map_err(|_| StoreError::Damaged(format!("{} cannot be read", etcd.name(&chunk))))?;
        let mut operations: Vec<_> = entries.into_iter().map(|it| it.operation(etcd)).collect();
        operations.push(TxnOp::delete(chunk.key(), None));
        let is_there = Compare::mod_revision(chunk.key(), CompareOp::Equal, chunk.mod_revision());
        etcd.write(vec![is_there], operations).await?;
    }
    if etcd.write(vec![stands], vec![TxnOp::delete(marker, None)]).await?.is_some() {
        info!("finished an import");
    }
    Ok(())
}

/// Returns the condition that no node joins meanwhile.
async fn check_nodes(etcd: &EtcdClient) -> Result<Compare, StoreError> {
    let ((nodes, revision), mut older) =
        (etcd.read(LONG, &[NODES.into()]).await?, OlderNodes::default());
    for node in &nodes {
        older.note(etcd.name(node).trim_start_matches(NODES), node.value());
    }
    if let Some(node) = older.of_first_release() {
        return Err(StoreError::ImportNeedsUpgrade(node.into()));
    }
    Ok(Compare::create_revision(etcd.key(NODES), CompareOp::Less, revision + 1).with_prefix())
}

fn chunks(entries: Vec<ImportEntry>) -> Vec<ImportChunk> {
    let (mut chunks, mut room) = (Vec::<ImportChunk>::new(), 0);
    for entry in entries {
        let size = entry.encoded_len().max(CHUNK_BYTES / CHUNK_ENTRIES);
        match chunks.last_mut() {
            Some(chunk) if size <= room => chunk.entries.push(entry),
            _ => {
                chunks.push(ImportChunk { entries: vec![entry] });
                room = CHUNK_BYTES;
            }
        }
        room = room.saturating_sub(size);
    }
    chunks
}

async fn first_chunk(etcd: &EtcdClient) -> Result<Option<KeyValue>, StoreError> {
    let (key, first) = (etcd.key(IMPORT_CHUNKS), GetOptions::new().with_prefix().with_limit(1));
    let get = |mut client: Client| async move { client.get(key, Some(first)).await };
    Ok(etcd.once(LONG, get).await?.take_kvs().pop())
}

async fn write(
    etcd: &EtcdClient,
    conditions: Vec<Compare>,
    operations: Vec<TxnOp>,
) -> Result<i64, StoreError> {
    etcd.write(conditions, operations).await?.ok_or(StoreError::Conflict)
}
