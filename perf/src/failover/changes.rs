//! API changes made all through the drill, and the record of those that were answered.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use mbms_control_api::v1 as api;
use tonic::{Code, Status};

use super::ballast::{self, Ballast};
use super::network::{NODES, POOLS, pool_id};
use super::{control, setup};
use crate::soak::calls::VoicePath;
use crate::soak::traffic::SoakSockets;

const PAUSE: Duration = Duration::from_millis(100);
/// Short, so that a pool that has no owner does not keep a caller from the others.
const PATIENCE: Duration = Duration::from_secs(1);
const LARGE_POOL_PATIENCE: Duration = Duration::from_secs(5);
/// After these a caller deletes all that it creates, so that a long run does not fill the bearer.
const GROWING_ROUNDS: u32 = 1800;

#[derive(Default)]
pub(super) struct ApiChanges(Mutex<ChangeLog>);

#[derive(Default)]
pub(super) struct ChangeLog {
    /// Whether each pool's group is to exist. A call that fails promises nothing.
    promises: BTreeMap<(usize, String), bool>,
    /// For each node and pool, when the latest change that was answered had been asked for.
    latest: [[Option<Instant>; POOLS]; NODES],
    pub(super) answered: u64,
    pub(super) unanswered: u64,
}

impl ApiChanges {
    pub(super) fn record(&self) -> MutexGuard<'_, ChangeLog> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Through one node, creates groups in every pool and deletes half of them. No name is used
    /// twice, since a call that was given up may still take effect.
    pub(super) fn make(
        &self,
        node: usize,
        sockets: &[SoakSockets],
        ballast: Ballast,
        is_over: &AtomicBool,
    ) {
        for round in (0_u32..).filter(|round| *round < GROWING_ROUNDS || round % 3 != 0) {
            for (pool, sockets) in sockets.iter().enumerate() {
                if is_over.load(Ordering::Relaxed) {
                    return;
                }
                let is_creation = round % 3 != 2;
                let id = format!("change-{node}-{}", round - u32::from(!is_creation));
                let key = (pool, id.clone());
                if is_creation || self.record().promises.remove(&key).is_some() {
                    let is_large = pool == ballast::POOL && !ballast.is_empty();
                    let patience = if is_large { LARGE_POOL_PATIENCE } else { PATIENCE };
                    let asked = Instant::now();
                    let outcome = change(node, pool, id, is_creation, sockets, patience);
                    let mut record = self.record();
                    if outcome.is_ok() {
                        record.promises.insert(key, is_creation);
                        record.latest[node][pool] = Some(asked);
                        record.answered += 1;
                    } else if !is_creation && outcome.is_err_and(|error| is_not_found(&error)) {
                        // Its creation was answered, so that promise stands, and is broken.
                        record.promises.insert(key, true);
                    } else {
                        record.unanswered += 1;
                    }
                }
                thread::sleep(PAUSE);
            }
        }
    }
}

impl ChangeLog {
    /// Whether every node has taken a change to every pool since then.
    pub(super) fn all_answered_since(&self, since: Instant) -> bool {
        self.latest.iter().flatten().all(|&asked| asked >= Some(since))
    }

    /// The answered changes that a pool's groups do not show.
    pub(super) fn lost(&self, pool: usize, groups: &[api::Group]) -> Vec<String> {
        let present = BTreeSet::from_iter(groups.iter().map(|group| &group.id));
        let promises = self.promises.iter().filter(|((of, _), _)| *of == pool);
        let broken = promises.filter(|((_, id), exists)| present.contains(id) != **exists);
        broken.map(|((_, id), _)| format!("{}/{id}", pool_id(pool))).collect()
    }
}

fn change(
    node: usize,
    pool: usize,
    id: String,
    create: bool,
    sockets: &SoakSockets,
    patience: Duration,
) -> Result<()> {
    control::call(node, patience, async |mut client| {
        if create {
            let group = Some(setup::group(pool, id, VoicePath::Fixed, sockets)?);
            client.create_group(api::CreateGroupRequest { group }).await?;
        } else {
            let request = api::DeleteGroupRequest { id, pool: pool_id(pool), allow_missing: false };
            client.delete_group(request).await?;
        }
        Ok(())
    })
}

fn is_not_found(error: &anyhow::Error) -> bool {
    error.downcast_ref::<Status>().is_some_and(|status| status.code() == Code::NotFound)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_missing_group_and_one_that_is_back_are_both_lost_changes() {
        let promises = [("kept", true), ("missing", true), ("gone", false), ("back", false)];
        let promises = promises.map(|(id, exists)| ((0, id.into()), exists)).into();
        let groups = ["kept", "back", "unanswered"]
            .map(|id| api::Group { id: id.into(), ..Default::default() });
        let record = ChangeLog { promises, ..ChangeLog::default() };
        assert_eq!(record.lost(0, &groups), ["pool-1/back", "pool-1/missing"]);
    }
}
