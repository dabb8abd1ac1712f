//! Loads the pools of which this node is the standby, and follows their owners' writes.
//!
//! One watch serves them all. Whatever goes wrong with it, a mirror then falls behind its pool's head
//! in etcd, and is loaded afresh.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::Context;
use etcd_client::{EventType, WatchOptions, WatchResponse, WatchStream};
use tokio::sync::watch;
use tokio::task::spawn_blocking;
use tokio::time::{sleep, timeout};
use tracing::{debug, warn};

use super::ClusterHandle;
use crate::etcd::BRIEF;
use crate::host::lock;
use crate::registry::{MirrorSummary, PoolMirror, RegistryHandle};
use crate::store::etcd_keys::{STATE, STATE_AND_HEADS};
use crate::store::{StateStore, StoreContents, StoreKey, StoreWrite, head_in};

const LOOK_EVERY: Duration = Duration::from_millis(250);
/// A mirror that has been behind for so long, with no progress, is loaded afresh.
const LONGEST_LAG: Duration = Duration::from_secs(3);
const RETRY: Duration = Duration::from_secs(2);
/// How many answers of the watch are taken together.
const ANSWERS_PER_UPDATE: usize = 64;

#[derive(Clone, Debug)]
pub(super) struct MirrorStatus {
    pub(super) summary: MirrorSummary,
    pub(super) head: u64,
    /// The revision up to which it has all writes.
    pub(super) revision: i64,
}

/// What the ownership controller and the follower share.
#[derive(Clone, Default)]
pub(super) struct MirrorList {
    pub(super) wanted: watch::Sender<BTreeSet<String>>,
    pub(super) loaded: Arc<Mutex<BTreeMap<String, MirrorStatus>>>,
    /// Why each that could not be loaded could not.
    pub(super) problems: Arc<Mutex<BTreeMap<String, String>>>,
}

pub(super) struct MirrorFollower {
    cluster: ClusterHandle,
    registry: RegistryHandle,
    list: MirrorList,
    changes: Option<WatchStream>,
    /// When each pool is to be loaded, or loaded afresh unless it makes progress.
    load_at: BTreeMap<String, Instant>,
    /// Those that have missed a write, and so must take no later one.
    broken: BTreeSet<String>,
}

impl MirrorFollower {
    pub(super) fn new(cluster: ClusterHandle, registry: RegistryHandle, list: MirrorList) -> Self {
        Self {
            cluster,
            registry,
            list,
            changes: None,
            load_at: BTreeMap::new(),
            broken: BTreeSet::new(),
        }
    }

    pub(super) async fn run(mut self) {
        let (mut wanted, mut losses) = (self.list.wanted.subscribe(), 0);
        loop {
            // Then the mirrors' revisions mean nothing, and their indexes may no longer be reserved.
            if std::mem::replace(&mut losses, self.cluster.0.heads.losses()) != losses {
                self.broken.extend(lock(&self.list.loaded).keys().cloned());
            }
            let pools = wanted.borrow_and_update().clone();
            self.drop_unwanted(&pools);
            if pools.is_empty() {
                self.changes = None;
                drop(wanted.changed().await);
            } else if let Some(pool) = self.next_to_load(&pools) {
                self.load(pool).await;
            } else if let Some(changes) = &mut self.changes {
                match next_answers(changes).await {
                    Some(answers) => self.follow(answers).await,
                    None => self.changes = None,
                }
            } else {
                sleep(LOOK_EVERY).await;
                self.resume_watch().await;
            }
        }
    }

    fn drop_unwanted(&mut self, wanted: &BTreeSet<String>) {
        for (pool, _) in lock(&self.list.loaded).extract_if(.., |pool, _| !wanted.contains(pool)) {
            self.registry.drop_mirror(pool);
        }
        lock(&self.list.problems).retain(|pool, _| wanted.contains(pool));
        self.load_at.retain(|pool, _| wanted.contains(pool));
        self.broken.retain(|pool| wanted.contains(pool));
    }

    fn next_to_load(&mut self, wanted: &BTreeSet<String>) -> Option<String> {
        let (loaded, heads, now) = (lock(&self.list.loaded), &self.cluster.0.heads, Instant::now());
        let lost = heads.lost();
        for pool in wanted {
            match loaded.get(pool).filter(|_| !self.broken.contains(pool)) {
                None => _ = self.load_at.entry(pool.clone()).or_insert(now),
                Some(mirror) if mirror.head == heads.of(pool) => _ = self.load_at.remove(pool),
                Some(_) => _ = self.load_at.entry(pool.clone()).or_insert(now + LONGEST_LAG),
            }
        }
        let due = self.load_at.iter().find(|(pool, at)| **at <= now && !lost.contains(*pool));
        due.map(|(pool, _)| pool.clone())
    }

    async fn load(&mut self, pool: String) {
        let is_afresh = lock(&self.list.loaded).contains_key(&pool);
        match self.try_to_load(&pool).await {
            Ok(status) => {
                lock(&self.list.loaded).insert(pool.clone(), status);
                lock(&self.list.problems).remove(&pool);
                self.load_at.remove(&pool);
                self.broken.remove(&pool);
            }
            Err(problem) => {
                let problem = format!("the pool cannot be loaded: {problem:#}");
                if self.list.wanted.borrow().contains(&pool)
                    && lock(&self.list.problems).insert(pool.clone(), problem.clone()).is_none()
                {
                    warn!(pool, "as the standby: {problem}");
                }
                self.load_at.insert(pool, Instant::now() + RETRY);
            }
        }
        // The watch may be what has failed.
        if is_afresh || self.changes.is_none() {
            self.resume_watch().await;
        }
        self.cluster.0.nudge.notify_one();
    }

    async fn try_to_load(&self, pool: &str) -> anyhow::Result<MirrorStatus> {
        let id = pool.to_owned();
        let basis = self.registry.read(move |registry| registry.mirror_basis(&id)).await?;
        let (config, resource) = basis.context("it does not fit this node's configuration")?;
        let mut store = self.cluster.store(config.key_wrap.clone());
        let build = move || {
            let stored = StoreContents::of(store.load(&StoreKey::prefixes_of(&resource.id))?)?;
            anyhow::Ok((PoolMirror::build(&config, resource, stored)?, store.loaded))
        };
        let (mirror, (revision, heads)) = spawn_blocking(build).await??;
        let summary = self.registry.install_mirror(mirror).await?.context("it is served here")?;
        Ok(MirrorStatus { summary, head: heads.get(pool).copied().unwrap_or(0), revision })
    }

    /// From where the mirror that is furthest behind has got to.
    async fn resume_watch(&mut self) {
        self.changes = None;
        let loaded = lock(&self.list.loaded).clone();
        let whole = loaded.iter().filter(|(pool, _)| !self.broken.contains(*pool));
        let Some(revision) = whole.map(|(_, mirror)| mirror.revision).min() else { return };
        let etcd = &self.cluster.0.etcd;
        let (key, options) = (
            etcd.key(STATE_AND_HEADS),
            WatchOptions::new().with_prefix().with_start_revision(revision + 1),
        );
        let watch = |client: etcd_client::Client| async move {
            client
                .watch_client()
                .max_decoding_message_size(usize::MAX)
                .watch(key, Some(options))
                .await
        };
        self.changes = etcd.once(BRIEF, watch).await.ok();
    }

    async fn follow(&mut self, answers: Vec<WatchResponse>) {
        let (etcd, loaded) = (&self.cluster.0.etcd, lock(&self.list.loaded).clone());
        let mut writes: BTreeMap<&str, BTreeMap<String, Option<&[u8]>>> = BTreeMap::new();
        let (mut heads, mut revision) = (BTreeMap::new(), 0);
        for event in answers.iter().flat_map(WatchResponse::events) {
            let Some(entry) = event.kv() else { continue };
            revision = entry.mod_revision();
            let is_new =
                |pool: &str| loaded.get(pool).is_some_and(|mirror| revision > mirror.revision);
            heads.extend(head_in(etcd, entry).filter(|(pool, _)| is_new(pool)));
            let name = etcd.name(entry).strip_prefix(STATE).unwrap_or_default();
            let mut parts = name.split('/');
            if let (Some(kind), Some(pool)) = (parts.next(), parts.next())
                && !["pools", "indexes"].contains(&kind)
                && is_new(pool)
            {
                let value = (event.event_type() == EventType::Put).then(|| entry.value());
                writes.entry(pool).or_default().insert(name.into(), value);
            }
        }
        for (pool, mut status) in
            loaded.clone().into_iter().filter(|(_, it)| it.revision < revision)
        {
            if self.broken.contains(&pool) {
                continue;
            }
            if let Some(writes) = writes.remove(pool.as_str()) {
                let unwrap = |(name, value): (String, Option<&[u8]>)| -> Option<StoreWrite> {
                    let Some(value) = value else { return Some((name, None)) };
                    self.cluster.0.key_wrap.unwrap(&name, value).map(|value| (name, Some(value)))
                };
                let writes = writes.into_iter().filter_map(unwrap).collect();
                match self.registry.update_mirror(pool.clone(), writes).await {
                    Ok(Some(summary)) => status.summary = summary,
                    outcome => {
                        debug!(pool, ?outcome, "a mirror has missed a write");
                        // One that has been taken over is about to be unwanted.
                        let pause = if outcome.is_ok() { RETRY } else { Duration::ZERO };
                        self.load_at.insert(pool.clone(), Instant::now() + pause);
                        self.broken.insert(pool);
                        continue;
                    }
                }
            }
            if let Some(head) = heads.remove(&pool) {
                status.head = head;
                self.load_at.remove(&pool);
                self.cluster.0.heartbeat.roles().note_mirror_head(&pool, head);
            }
            lock(&self.list.loaded)
                .entry(pool)
                .and_modify(|known| *known = MirrorStatus { revision, ..status });
        }
    }
}

/// What has come, after a short wait at most. `None` if the watch has ended.
async fn next_answers(changes: &mut WatchStream) -> Option<Vec<WatchResponse>> {
    let mut answers = Vec::new();
    while answers.len() < ANSWERS_PER_UPDATE {
        let patience = if answers.is_empty() { LOOK_EVERY } else { Duration::ZERO };
        let Ok(answer) = timeout(patience, changes.message()).await else { break };
        answers.push(answer.ok()?.filter(|answer| !answer.canceled())?);
    }
    Some(answers)
}
