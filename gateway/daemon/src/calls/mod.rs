//! Keeps the state of the running calls behind the packet path, so that it outlives the process.
//!
//! A thread collects what has changed in the engines into a [`CallBook`] for each pool. A gateway that
//! is alone copies the books to a file, and a node of a cluster to etcd and to each pool's standby.

mod book;
mod file;
mod restore;

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread;
use std::time::{Duration, Instant};

use crossbeam::channel::{self, Receiver, Sender, TryRecvError};
use tokio::sync::{Notify, oneshot};

pub(crate) use book::{CallBook, CallRecord};

use self::book::{CallKey, CallPart, encode_floor, entry_of_call};
use self::file::CallFile;
use crate::data_plane::{PacketWorker, WorkerHandles};
use crate::host::lock;

const COLLECT_EVERY: Duration = Duration::from_millis(20);
/// How often it looks for a worker's answer.
const ANSWER_POLL: Duration = Duration::from_micros(500);
/// After this a worker is taken to be frozen, and its answer is looked for only once a round.
const ANSWER_PATIENCE: Duration = Duration::from_millis(50);
/// A worker saves or restores this many groups or records between two batches of voice.
const PER_JOB: usize = 64;
/// The longest that a caller waits for a change to be kept.
const KEEP_PATIENCE: Duration = Duration::from_millis(100);

/// By pool. Only a pool that is served here has one.
pub(crate) type CallBooks = BTreeMap<String, CallBook>;

/// Some changes, and whether the worker has more.
type CollectedCalls = (Vec<(CallKey, Vec<u8>)>, bool);

#[derive(Clone)]
pub(crate) struct CallKeeper(Arc<KeptCalls>);

struct KeptCalls {
    workers: WorkerHandles,
    books: Mutex<CallBooks>,
    /// Each is dropped once all earlier changes are in the books, and in the file if there is one.
    collections: Sender<oneshot::Sender<()>>,
    /// Has the books written to etcd now.
    save_now: Notify,
    is_alone: bool,
    /// Taken away when the gateway stops.
    file: Mutex<Option<CallFile>>,
}

impl CallKeeper {
    /// A gateway that is alone names its state's directory, and takes up the calls in it.
    pub(crate) fn start(workers: WorkerHandles, directory: Option<&Path>) -> std::io::Result<Self> {
        // Being asked is what makes an engine keep track.
        (0..workers.count()).for_each(|worker| drop(workers.try_call(worker, changed_calls)));
        let (collections, requests) = channel::unbounded();
        let (books, save_now, file) = Default::default();
        let is_alone = directory.is_some();
        let keeper =
            Self(Arc::new(KeptCalls { workers, books, collections, save_now, is_alone, file }));
        let collector = keeper.clone();
        thread::Builder::new().name("calls".into()).spawn(move || collector.collect(&requests))?;
        if let Some(directory) = directory {
            let (file, stored) = CallFile::open(directory);
            stored.into_iter().for_each(|(pool, book)| keeper.restore(&pool, book, false, || ()));
            *lock(&keeper.0.file) = Some(file);
        }
        Ok(keeper)
    }

    pub(crate) fn books(&self) -> MutexGuard<'_, CallBooks> {
        lock(&self.0.books)
    }

    /// Returns once a pool's changes so far would outlive this process, or after 100 ms.
    pub(crate) async fn keep(&self, pool: &str) {
        let kept = async {
            drop(self.collection().await);
            let wanted = self.books().get(pool).map_or(0, CallBook::latest);
            self.0.save_now.notify_one();
            let is_behind = |book: &CallBook| book.copied.unwrap_or(book.saved) < wanted;
            while !self.0.is_alone && self.books().get(pool).is_some_and(is_behind) {
                tokio::time::sleep(Duration::from_millis(1)).await;
            }
        };
        drop(tokio::time::timeout(KEEP_PATIENCE, kept).await);
    }

    /// Saves what there is, and nothing after it: a stop ends the calls, and they are to go on.
    pub(crate) async fn stop_saving(&self) {
        drop(tokio::time::timeout(KEEP_PATIENCE, self.collection()).await);
        lock(&self.0.file).take();
        self.books().clear();
    }

    /// Ends once all changes so far are in the books.
    pub(crate) fn collection(&self) -> oneshot::Receiver<()> {
        let (done, collected) = oneshot::channel();
        drop(self.0.collections.send(done));
        collected
    }

    pub(crate) async fn save_requested(&self) {
        self.0.save_now.notified().await;
    }

    fn collect(&self, requests: &Receiver<oneshot::Sender<()>>) {
        let workers = &self.0.workers;
        let mut asked: Vec<Option<Receiver<CollectedCalls>>> = vec![None; workers.count()];
        loop {
            let waiters: Vec<_> = requests
                .recv_timeout(COLLECT_EVERY)
                .into_iter()
                .chain(requests.try_iter())
                .collect();
            for (worker, answer) in asked.iter_mut().enumerate().filter(|(_, it)| it.is_none()) {
                if workers.take_unsaved_calls(worker) || !waiters.is_empty() {
                    *answer = workers.try_call(worker, changed_calls).ok();
                }
            }
            let deadline = Instant::now() + ANSWER_PATIENCE;
            while asked.iter().any(Option::is_some) && Instant::now() < deadline {
                thread::sleep(ANSWER_POLL);
                for (worker, answer) in asked.iter_mut().enumerate() {
                    match answer.as_ref().map(Receiver::try_recv) {
                        Some(Ok((changes, has_more))) => {
                            self.record(changes);
                            *answer = has_more
                                .then(|| workers.try_call(worker, changed_calls).ok())
                                .flatten();
                        }
                        Some(Err(TryRecvError::Disconnected)) => *answer = None,
                        Some(Err(TryRecvError::Empty)) | None => {}
                    }
                }
            }
            lock(&self.0.file).iter_mut().for_each(|file| file.save(&self.0.books));
        }
    }

    fn record(&self, changes: Vec<(CallKey, Vec<u8>)>) {
        let mut books = self.books();
        for (key, state) in changes {
            if self.0.is_alone && !books.contains_key(key.0.pool()) {
                books.insert(key.0.pool().into(), CallBook::default());
            }
            if let Some(book) = books.get_mut(key.0.pool()) {
                book.put(key, state);
            }
        }
    }
}

fn changed_calls(worker: &mut PacketWorker) -> CollectedCalls {
    let (floors, calls) = worker.changed_calls(PER_JOB);
    let floors = floors.into_iter().map(|(group, floor)| {
        ((group, CallPart::Floor), floor.as_ref().map(encode_floor).unwrap_or_default())
    });
    let changes = floors.chain(calls.into_iter().map(entry_of_call)).collect();
    (changes, worker.engine().has_unsaved_calls())
}
