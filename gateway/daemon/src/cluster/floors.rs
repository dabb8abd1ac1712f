//! Saves the groups' floor states behind the packet path, for a pool's next owner to replay.

use std::collections::BTreeMap;
use std::time::Duration;

use etcd_client::{DeleteOptions, TxnOp};
use mbms_engine::{Command, Name, SavedFloor};
use mbms_wire::Ssrc;

use super::ClusterHandle;
use crate::data_plane::{PacketWorker, WorkerHandles};
use crate::etcd::{EtcdError, LONG};
use crate::store::etcd_keys::FLOORS;

const SAVE_EVERY: Duration = Duration::from_millis(250);
/// With states of the greatest length, this is within the size of request that etcd takes.
const FLOORS_PER_WRITE: usize = 1000;

/// The states that have changed and are not yet in etcd; `None` where a conversation is over.
pub(super) type UnsavedFloors = BTreeMap<Name, Option<SavedFloor>>;

impl ClusterHandle {
    pub(super) async fn keep_saving_floors(self, workers: WorkerHandles) {
        loop {
            tokio::time::sleep(SAVE_EVERY).await;
            // What fails stays for the next round.
            drop(self.save_floors(&workers).await);
        }
    }

    pub(super) async fn save_floors(&self, workers: &WorkerHandles) -> Result<(), EtcdError> {
        let mut unsaved = self.0.unsaved_floors.lock().await;
        for worker in 0..workers.count() {
            unsaved.extend(
                workers.ask(worker, PacketWorker::changed_floors).await.unwrap_or_default(),
            );
        }
        let claims = self.0.claims.borrow().clone();
        unsaved.retain(|group, _| claims.contains_key(group.pool()));
        while let Some(pool) = unsaved.keys().next().map(|group| group.pool().to_owned())
            && self.0.lease_status.is_confirmed()
        {
            let batch =
                unsaved.iter().take_while(|(group, _)| group.pool() == pool).take(FLOORS_PER_WRITE);
            let operations: Vec<TxnOp> =
                batch.map(|(group, floor)| self.operation(group, floor.as_ref())).collect();
            let count = operations.len();
            // If the pool is no longer ours, neither is its floor.
            self.0.etcd.write(vec![self.fence(&pool, claims[&pool])], operations).await?;
            (0..count).for_each(|_| drop(unsaved.pop_first()));
        }
        Ok(())
    }

    pub(super) async fn restore_floors(
        &self,
        pool: &str,
        workers: &WorkerHandles,
    ) -> Result<(), EtcdError> {
        let (etcd, prefix) = (&self.0.etcd, format!("{FLOORS}{pool}/"));
        let (entries, _) = etcd.read(LONG, std::slice::from_ref(&prefix)).await?;
        let commands = entries.iter().filter_map(|entry| {
            let group = Name::new(pool, etcd.name(entry).strip_prefix(&prefix)?);
            Some(Command::RestoreFloor(group, decode(entry.value())?))
        });
        let commands: Vec<Command> = commands.collect();
        for batch in commands.chunks(64).map(<[Command]>::to_vec) {
            // A group that is gone, or that cannot take it, does without.
            let restore = |worker: &mut PacketWorker| {
                batch.into_iter().for_each(|command| drop(worker.command(command)))
            };
            let _ = workers.ask(workers.serving(pool).unwrap_or(0), restore).await;
        }
        Ok(())
    }

    pub(super) fn delete_floors(&self, pool: &str) -> TxnOp {
        let prefix = self.0.etcd.key(&format!("{FLOORS}{pool}/"));
        TxnOp::delete(prefix, Some(DeleteOptions::new().with_prefix()))
    }

    fn operation(&self, group: &Name, floor: Option<&SavedFloor>) -> TxnOp {
        let key = self.0.etcd.key(&format!("{FLOORS}{group}"));
        match floor {
            Some(floor) => TxnOp::put(key, encode(floor), None),
            None => TxnOp::delete(key, None),
        }
    }
}

/// Whether there is a talker, its SSRC, and the message.
fn encode(SavedFloor { message, talker }: &SavedFloor) -> Vec<u8> {
    [&[talker.is_some().into()][..], &talker.map_or(0, |ssrc| ssrc.0).to_be_bytes(), message]
        .concat()
}

fn decode(bytes: &[u8]) -> Option<SavedFloor> {
    let (&[has_talker, ssrc @ ..], message) = bytes.split_first_chunk::<5>()?;
    let talker = (has_talker != 0).then_some(Ssrc(u32::from_be_bytes(ssrc)));
    Some(SavedFloor { message: message.into(), talker })
}
