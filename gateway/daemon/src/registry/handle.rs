//! How the rest of the program reaches the registry's thread.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use crossbeam::channel::Sender;
use mbms_control_api::v1::BackupEntry;
use mbms_engine::Name;
use tokio::sync::oneshot;

use super::previews::EditPreview;
use super::queue::RequestSender;
use super::{CatalogEdit, MirrorSummary, PoolMirror, ResourceRegistry};
use crate::catalog::EditAuthor;
use crate::config::{Config, Diagnostic};
use crate::data_plane::WorkerTotals;
use crate::store::{StoreError, StoreWrite};
use crate::violation::Violation;

/// How long the caller of a change that is in force waits for it to be stored.
const STORE_PATIENCE: Duration = Duration::from_secs(1);

/// Edits the catalog, and returns what to do once the outcome of the write is known.
pub(super) type CatalogEditFn = Box<dyn FnOnce(&mut CatalogEdit<'_>) -> CommitCallback + Send>;
pub(super) type CommitCallback = Box<dyn FnOnce(Result<(), StoreError>)>;

pub(super) enum RegistryRequest {
    Change(CatalogEditFn),
    /// A change that goes to the workers first, and stays whatever the write comes to.
    Urgent(CatalogEditFn),
    Numbered(Vec<(Name, u16)>),
    IndexesLow(Name),
    /// Runs between two writes, so it sees only what is stored.
    Between(Box<dyn FnOnce(&mut ResourceRegistry) + Send>),
    Stop(oneshot::Sender<WorkerTotals>),
}

/// Why a request came to nothing.
#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum RegistryError {
    #[error(transparent)]
    Violation(#[from] Violation),
    #[error(transparent)]
    File(#[from] Diagnostic),
    #[error("the state cannot be stored: {0}")]
    Store(#[from] StoreError),
    #[error("it is in force, but not yet stored: {0}")]
    NotYetStored(StoreError),
    #[error("too many requests are waiting; try again")]
    Busy,
    #[error("the gateway is stopping")]
    Stopping,
}

#[derive(Clone)]
pub(crate) struct RegistryHandle {
    queue: Arc<RequestSender<RegistryRequest>>,
    previews: Sender<EditPreview>,
    /// In whose line its requests wait; empty for the gateway's own.
    pool: Arc<str>,
    cost: usize,
    author: Option<Arc<EditAuthor>>,
}

impl RegistryHandle {
    pub(super) fn new(
        queue: RequestSender<RegistryRequest>,
        previews: Sender<EditPreview>,
    ) -> Self {
        Self { queue: queue.into(), previews, pool: Arc::default(), cost: 1, author: None }
    }

    /// A handle for the gateway's own work on one pool.
    pub(crate) fn for_pool(&self, pool: &str) -> Self {
        Self { pool: pool.into(), cost: 1, author: None, ..self.clone() }
    }

    /// Its changes are held to what this author may do.
    pub(crate) fn by(self, author: EditAuthor) -> Self {
        Self { author: Some(author.into()), ..self }
    }

    /// Each of its requests is as much work as so many small ones.
    pub(crate) fn costing(self, cost: usize) -> Self {
        Self { cost: cost.max(1), ..self }
    }

    /// Makes a change, all or nothing. `done` runs once it is stored and in force, even if nobody
    /// waits for it any longer.
    pub(crate) async fn change<T: Send + 'static>(
        &self,
        change: impl FnOnce(&mut CatalogEdit<'_>) -> Result<T, Violation> + Send + 'static,
        done: impl FnOnce(&T) + Send + 'static,
    ) -> Result<T, RegistryError> {
        self.submit(RegistryRequest::Change, change, done).await
    }

    /// Like `change`, for one that keeps somebody hearing: it is in force before it is stored.
    pub(crate) async fn change_at_once<T: Send + 'static>(
        &self,
        change: impl FnOnce(&mut CatalogEdit<'_>) -> Result<T, Violation> + Send + 'static,
        done: impl FnOnce(&T) + Send + 'static,
    ) -> Result<T, RegistryError> {
        self.submit(RegistryRequest::Urgent, change, done).await
    }

    /// Like `change_at_once`, for a store that can hang: it is in force even while the registry
    /// waits for that. `change` may run several times.
    pub(crate) async fn change_with_preview<T: Send + 'static>(
        &self,
        change: impl Fn(&mut CatalogEdit<'_>) -> Result<T, Violation> + Send + Sync + 'static,
        done: impl FnOnce(&T) + Send + 'static,
    ) -> Result<T, RegistryError> {
        let (change, request) = (Arc::new(change), Arc::new(()));
        let is_in_force = Arc::new(AtomicBool::new(false));
        let (copy, has_run) = (Arc::clone(&change), Arc::clone(&is_in_force));
        drop(self.previews.send(EditPreview {
            edit: Box::new(move |edit| copy(edit).map(drop)),
            author: self.author.clone(),
            request: Arc::downgrade(&request),
            is_in_force: Arc::clone(&is_in_force),
        }));
        let change = move |edit: &mut CatalogEdit<'_>| {
            drop(request);
            change(edit).inspect(|_| has_run.store(true, Ordering::Relaxed))
        };
        let mut outcome = std::pin::pin!(self.change_at_once(change, done));
        loop {
            let cause = match tokio::time::timeout(STORE_PATIENCE, &mut outcome).await {
                Ok(Err(RegistryError::Store(cause))) => cause,
                Ok(outcome) => return outcome,
                Err(_) if !is_in_force.load(Ordering::Relaxed) => continue,
                Err(_) => StoreError::Unavailable("etcd is slow to answer".into()),
            };
            return Err(RegistryError::NotYetStored(cause));
        }
    }

    async fn submit<T: Send + 'static>(
        &self,
        request: fn(CatalogEditFn) -> RegistryRequest,
        change: impl FnOnce(&mut CatalogEdit<'_>) -> Result<T, Violation> + Send + 'static,
        done: impl FnOnce(&T) + Send + 'static,
    ) -> Result<T, RegistryError> {
        let (answer, outcome) = oneshot::channel();
        let author = self.author.clone();
        self.send(request(Box::new(move |edit| {
            edit.catalog.author = author;
            let before = edit.catalog.savepoint();
            let result = change(edit).inspect_err(|_| edit.catalog.roll_back(before));
            edit.catalog.author = None;
            let edited = edit.catalog.savepoint() != before;
            Box::new(move |stored| {
                let result = result
                    .map_err(RegistryError::from)
                    .and_then(|value| Ok(stored.map(|()| value)?));
                if let (Ok(value), true) = (&result, edited) {
                    done(value);
                }
                drop(answer.send(result));
            })
        })))?;
        outcome.await.map_err(|_| RegistryError::Stopping)?
    }

    pub(crate) async fn read<T: Send + 'static>(
        &self,
        read: impl FnOnce(&ResourceRegistry) -> T + Send + 'static,
    ) -> Result<T, RegistryError> {
        self.between(|registry| read(registry)).await
    }

    pub(crate) async fn sync_pools(&self) -> Result<(), RegistryError> {
        self.between(ResourceRegistry::sync_pools).await?
    }

    pub(crate) async fn adopt(&self, pool: String) -> Result<(), RegistryError> {
        self.between(move |registry| registry.adopt(&pool)).await?
    }

    pub(crate) async fn adopt_mirror(&self, pool: String) -> Result<(), RegistryError> {
        self.between(move |registry| registry.adopt_mirror(&pool)).await?
    }

    pub(crate) async fn confirm(
        &self,
        pool: String,
        has_missed_writes: bool,
    ) -> Result<(), RegistryError> {
        self.between(move |registry| registry.confirm(&pool, has_missed_writes)).await?
    }

    pub(crate) async fn forget_unsaved(&self, pool: String) -> Result<(), RegistryError> {
        self.between(move |registry| registry.forget_unsaved(&pool)).await
    }

    pub(crate) async fn rewrite(&self, pool: String) -> Result<(), RegistryError> {
        self.between(move |registry| registry.rewrite(&pool)).await?
    }

    pub(crate) async fn install_mirror(
        &self,
        mirror: PoolMirror,
    ) -> Result<Option<MirrorSummary>, RegistryError> {
        self.between(|registry| registry.install_mirror(mirror)).await?
    }

    pub(crate) async fn update_mirror(
        &self,
        pool: String,
        writes: Vec<StoreWrite>,
    ) -> Result<Option<MirrorSummary>, RegistryError> {
        self.between(move |registry| registry.update_mirror(&pool, writes)).await?
    }

    /// It comes before this handle's later requests. Nobody waits, since a frozen worker would hold it up.
    pub(crate) fn release(&self, pool: String) {
        self.without_fail(move |registry| registry.release(&pool));
    }

    pub(crate) fn drop_mirror(&self, pool: String) {
        self.without_fail(move |registry| registry.drop_idle_mirror(&pool));
    }

    fn without_fail(&self, job: impl FnOnce(&mut ResourceRegistry) + Send + 'static) {
        // It fails only when the gateway is stopping.
        drop(self.queue.send(&self.pool, self.cost, RegistryRequest::Between(Box::new(job)), true));
    }

    pub(crate) async fn export(&self) -> Result<Vec<BackupEntry>, RegistryError> {
        self.between(ResourceRegistry::export).await?
    }

    pub(crate) async fn import(&self, entries: Vec<BackupEntry>) -> Result<(), RegistryError> {
        self.between(|registry| registry.import(entries)).await?
    }

    async fn between<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut ResourceRegistry) -> T + Send + 'static,
    ) -> Result<T, RegistryError> {
        let (answer, outcome) = oneshot::channel();
        self.send(RegistryRequest::Between(Box::new(move |registry| {
            drop(answer.send(job(registry)))
        })))?;
        outcome.await.map_err(|_| RegistryError::Stopping)
    }

    /// Brings the resources in line with a new file, all or nothing. This blocks.
    pub(crate) fn reload(&self, config: Arc<Config>) -> Result<(), RegistryError> {
        let (answer, outcome) = oneshot::channel();
        let request = RegistryRequest::Between(Box::new(move |registry| {
            drop(answer.send(registry.reload(config)))
        }));
        self.queue.send(&self.pool, self.cost, request, true)?;
        outcome.blocking_recv().map_err(|_| RegistryError::Stopping)?
    }

    /// All that a reload of the running file can change: it puts back the listeners that the API has
    /// removed. It goes a slice at a time, so that no call waits for long.
    pub(crate) async fn reload_unchanged(&self, config: &Arc<Config>) -> Result<(), RegistryError> {
        const SLICE: usize = 2_000;
        let mut start = 0;
        while config.listeners_from(start).next().is_some() {
            let config = Arc::clone(config);
            let restore = move |edit: &mut CatalogEdit<'_>| {
                let listeners = config.listeners_from(start).take(SLICE);
                listeners.for_each(|it| edit.catalog.restore_listener(it));
                Ok(())
            };
            match self.change(restore, |()| {}).await {
                Err(RegistryError::Busy) => tokio::time::sleep(Duration::from_millis(1)).await,
                outcome => start += outcome.map(|()| SLICE)?,
            }
        }
        Ok(())
    }

    /// Tells how far groups' own counts have come. If that finds no room, a later notice will.
    pub(crate) fn numbered(&self, numbers: Vec<(Name, u16)>) {
        drop(self.send(RegistryRequest::Numbered(numbers)));
    }

    /// Asks for more SRTCP indexes for a key. If that finds no room, a later notice will.
    pub(crate) fn indexes_low(&self, key: Name) {
        drop(self.send(RegistryRequest::IndexesLow(key)));
    }

    /// Has bearers leave by the interfaces that now bear their names. If that finds no room, a
    /// later notice will.
    pub(crate) fn follow_interfaces(&self) {
        drop(self.send(RegistryRequest::Urgent(Box::new(|edit| {
            if let Err(problem) = edit.catalog.follow_interfaces() {
                tracing::error!("a bearer cannot follow its interface: {problem}");
            }
            Box::new(drop)
        }))));
    }

    /// Stops the workers, and returns their totals. This blocks.
    pub(crate) fn stop(&self) -> Option<WorkerTotals> {
        let (answer, outcome) = oneshot::channel();
        self.queue.send(&self.pool, self.cost, RegistryRequest::Stop(answer), true).ok()?;
        outcome.blocking_recv().ok()
    }

    fn send(&self, request: RegistryRequest) -> Result<(), RegistryError> {
        self.queue.send(&self.pool, self.cost, request, false)
    }
}
