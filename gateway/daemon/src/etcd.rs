//! The way to etcd: one member at a time, and the next when that one fails.

use std::pin::pin;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use etcd_client::{
    Client, Compare, ConnectOptions, GetOptions, KeyValue, Txn, TxnOp, TxnOpResponse, TxnResponse,
};
use tokio::runtime;
use tokio::task::unconstrained;
use tokio::time::timeout;

use crate::host::lock;
use crate::settings::{ClientTlsFiles, ClusterSettings};

/// How long a member has for a small request.
pub(crate) const BRIEF: Duration = Duration::from_millis(600);
/// And for one that may hold a whole pool, or wait for a disk.
pub(crate) const LONG: Duration = Duration::from_secs(5);
const MAX_ANSWER_BYTES: usize = 1 << 30;
/// By default etcd takes 128 operations, summed over the levels of nested transactions.
const OPERATIONS_PER_LEVEL: usize = 40;
/// Conditions cannot be nested, and count for the first level. Many leave room only for narrow ones.
const OPERATIONS_PER_NARROW_LEVEL: usize = 8;
/// How often a thread that waits for etcd turns to its other work.
const MEANWHILE_EVERY: Duration = Duration::from_millis(10);

pub(crate) const FULL: &str = "it is full; compact it or raise `--quota-backend-bytes`, then run \
                               `etcdctl defrag` and `etcdctl alarm disarm`";

/// Why a request came to nothing. It may have been carried out all the same.
#[derive(Clone, Debug, thiserror::Error)]
#[error("etcd at {endpoint}: {cause}")]
pub(crate) struct EtcdError {
    endpoint: String,
    cause: String,
}

impl EtcdError {
    /// Such a request has certainly not been carried out. The second form is from etcd's gRPC.
    pub(crate) fn is_too_large(&self) -> bool {
        let refusals = ["request is too large", "larger than max", "too many operations"];
        refusals.iter().any(|words| self.cause.contains(words))
    }

    pub(crate) fn is_full(&self) -> bool {
        self.cause == FULL
    }
}

#[derive(Clone)]
pub(crate) struct EtcdClient(Arc<EtcdClientState>);

struct EtcdClientState {
    /// A reload replaces them.
    members: Mutex<Arc<EtcdMembers>>,
    prefix: String,
    runtime: runtime::Handle,
}

struct EtcdMembers {
    clients: Vec<(String, Client)>,
    current: AtomicUsize,
    tls: Option<ClientTlsFiles>,
}

struct ThreadWaker(Thread);

impl Wake for ThreadWaker {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

impl EtcdClient {
    /// Nothing is connected until it is used. A host name is looked up for each connection.
    pub(crate) async fn new(settings: &ClusterSettings) -> anyhow::Result<Self> {
        let mut options = ConnectOptions::new()
            .with_connect_timeout(BRIEF)
            .with_keep_alive(LONG, LONG)
            .with_require_leader(true);
        if let Some(tls) = &settings.tls {
            options = options.with_tls(tls.load()?);
        }
        let mut clients = Vec::new();
        for endpoint in &settings.endpoints {
            let client = Client::connect([endpoint], Some(options.clone())).await?;
            clients.push((endpoint.clone(), client));
        }
        let members = EtcdMembers { clients, current: 0.into(), tls: settings.tls.clone() };
        let (prefix, runtime) = (settings.prefix.clone(), runtime::Handle::current());
        Ok(Self(Arc::new(EtcdClientState { members: Mutex::new(members.into()), prefix, runtime })))
    }

    /// Reads the certificates again, and turns to these members if one of them answers. This blocks.
    pub(crate) fn reconnect(&self, settings: &ClusterSettings) -> anyhow::Result<()> {
        let has_tls = settings.tls.is_some() || self.members().tls.is_some();
        if !has_tls && settings.endpoints == self.endpoints() {
            return Ok(());
        }
        let settings = settings.clone();
        let tried = self.wait_for(async move {
            let new = Self::new(&settings).await?;
            new.read(LONG, &[]).await?;
            anyhow::Ok(new.members())
        });
        if let Some(members) = tried.transpose()? {
            *lock(&self.0.members) = members;
        }
        Ok(())
    }

    pub(crate) fn endpoints(&self) -> Vec<String> {
        self.members().clients.iter().map(|(endpoint, _)| endpoint.clone()).collect()
    }

    /// Its endpoint, and the files with which it is reached.
    pub(crate) fn member_in_use(&self) -> (String, Option<ClientTlsFiles>) {
        let members = self.members();
        (members.clients[members.current.load(Ordering::Relaxed)].0.clone(), members.tls.clone())
    }

    fn members(&self) -> Arc<EtcdMembers> {
        Arc::clone(&lock(&self.0.members))
    }

    /// Blocks until work is done. Not for the thread that made this, which drives the connections.
    pub(crate) fn wait_for<T: Send + 'static>(
        &self,
        work: impl Future<Output = T> + Send + 'static,
    ) -> Option<T> {
        Some(self.wait_while(work, &mut || {}))
    }

    /// Like `wait_for`, and calls `meanwhile` now and then. The work runs on the caller's thread, so
    /// that decoding a large answer does not hold up the lease.
    pub(crate) fn wait_while<T>(
        &self,
        work: impl Future<Output = T>,
        meanwhile: &mut dyn FnMut(),
    ) -> T {
        let _timers = self.0.runtime.enter();
        // A caller that is itself a task would run out of its budget, and never be woken.
        let mut work = pin!(unconstrained(work));
        let waker = Waker::from(Arc::new(ThreadWaker(thread::current())));
        let mut due = Instant::now() + MEANWHILE_EVERY;
        loop {
            if let Poll::Ready(outcome) = work.as_mut().poll(&mut Context::from_waker(&waker)) {
                return outcome;
            }
            match due.checked_duration_since(Instant::now()) {
                Some(left) => thread::park_timeout(left),
                None => {
                    meanwhile();
                    due = Instant::now() + MEANWHILE_EVERY;
                }
            }
        }
    }

    /// A key's whole name.
    pub(crate) fn key(&self, name: &str) -> String {
        format!("{}{name}", self.0.prefix)
    }

    /// An entry's name within the cluster.
    pub(crate) fn name<'a>(&self, entry: &'a KeyValue) -> &'a str {
        entry.key_str().ok().and_then(|key| key.strip_prefix(&self.0.prefix)).unwrap_or_default()
    }

    /// Makes one try, with one member.
    pub(crate) async fn once<T, F: Future<Output = Result<T, etcd_client::Error>>>(
        &self,
        patience: Duration,
        request: impl FnOnce(Client) -> F,
    ) -> Result<T, EtcdError> {
        let members = self.members();
        let EtcdMembers { clients, current, .. } = &*members;
        let index = current.load(Ordering::Relaxed);
        let (endpoint, client) = &clients[index];
        let cause = match timeout(patience, request(client.clone())).await {
            Ok(Ok(answer)) => return Ok(answer),
            Ok(Err(error)) if error.to_string().contains("database space exceeded") => FULL.into(),
            Ok(Err(etcd_client::Error::GRpcStatus(status))) => {
                let first = std::error::Error::source(&status);
                let root = std::iter::successors(first, |cause| cause.source()).last();
                root.map_or_else(|| status.message().into(), ToString::to_string)
            }
            Ok(Err(error)) => error.to_string(),
            Err(_) => "no answer in time".into(),
        };
        let failure = EtcdError { endpoint: endpoint.clone(), cause };
        // Any other member would refuse those too.
        if !failure.is_too_large() && !failure.is_full() {
            // Of several requests that fail together, only the first moves on.
            let next = (index + 1) % clients.len();
            let _ = current.compare_exchange(index, next, Ordering::Relaxed, Ordering::Relaxed);
        }
        Err(failure)
    }

    /// Carries out all the operations if all the conditions hold, and returns the new revision.
    pub(crate) async fn write(
        &self,
        conditions: Vec<Compare>,
        operations: Vec<TxnOp>,
    ) -> Result<Option<i64>, EtcdError> {
        self.write_within(LONG, conditions, operations).await
    }

    pub(crate) async fn write_within(
        &self,
        patience: Duration,
        conditions: Vec<Compare>,
        operations: Vec<TxnOp>,
    ) -> Result<Option<i64>, EtcdError> {
        let answer = self.transact(patience, guarded(conditions, operations)).await?;
        Ok(answer.succeeded().then(|| revision(&answer)))
    }

    /// The entries under these prefixes, all at one revision, and that revision. Tries each member.
    pub(crate) async fn read(
        &self,
        patience: Duration,
        prefixes: &[String],
    ) -> Result<(Vec<KeyValue>, i64), EtcdError> {
        let get =
            |prefix: &String| TxnOp::get(self.key(prefix), Some(GetOptions::new().with_prefix()));
        let transaction = guarded(Vec::new(), prefixes.iter().map(get).collect());
        let mut outcome = self.transact(patience, transaction.clone()).await;
        for _ in 1..self.members().clients.len() {
            if outcome.is_err() {
                outcome = self.transact(patience, transaction.clone()).await;
            }
        }
        match outcome {
            Err(failure) if failure.is_full() => self.read_each(patience, prefixes).await,
            _ => outcome.map(|answer| (entries(&answer), revision(&answer))),
        }
    }

    /// Once it is over its quota, etcd 3.4 refuses even a transaction that only reads.
    async fn read_each(
        &self,
        patience: Duration,
        prefixes: &[String],
    ) -> Result<(Vec<KeyValue>, i64), EtcdError> {
        let (mut entries, mut revision) = (Vec::new(), 0);
        for prefix in prefixes {
            let options = GetOptions::new().with_prefix().with_revision(revision);
            let get = |client: Client| async move {
                let mut client = client.kv_client().max_decoding_message_size(MAX_ANSWER_BYTES);
                client.get(self.key(prefix), Some(options)).await
            };
            let mut found = self.once(patience, get).await?;
            if revision == 0 {
                revision = found.header().map_or(0, |header| header.revision());
            }
            entries.extend(found.take_kvs());
        }
        Ok((entries, revision))
    }

    async fn transact(
        &self,
        patience: Duration,
        transaction: Txn,
    ) -> Result<TxnResponse, EtcdError> {
        self.once(patience, |client| async move {
            client.kv_client().max_decoding_message_size(MAX_ANSWER_BYTES).txn(transaction).await
        })
        .await
    }
}

/// Nests what is too long for one level.
fn guarded(conditions: Vec<Compare>, mut operations: Vec<TxnOp>) -> Txn {
    let is_narrow = conditions.len() > OPERATIONS_PER_NARROW_LEVEL;
    let width = if is_narrow { OPERATIONS_PER_NARROW_LEVEL } else { OPERATIONS_PER_LEVEL };
    while operations.len() > width.max(conditions.len()) {
        let parts = operations.chunks(width);
        operations = parts.map(|part| TxnOp::txn(Txn::new().and_then(part))).collect();
    }
    Txn::new().when(conditions).and_then(operations)
}

fn revision(answer: &TxnResponse) -> i64 {
    answer.header().map_or(0, |header| header.revision())
}

fn entries(answer: &TxnResponse) -> Vec<KeyValue> {
    let of_part = |part: TxnOpResponse| match part {
        TxnOpResponse::Get(mut found) => found.take_kvs(),
        TxnOpResponse::Txn(nested) => entries(&nested),
        _ => Vec::new(),
    };
    answer.op_responses().into_iter().flat_map(of_part).collect()
}
