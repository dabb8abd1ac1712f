//! The way to etcd: one member at a time, and the next when that one fails.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use etcd_client::{
    Client, Compare, ConnectOptions, GetOptions, KeyValue, Txn, TxnOp, TxnOpResponse, TxnResponse,
};
use tokio::runtime;
use tokio::time::timeout;

use crate::settings::ClusterSettings;

/// How long a member has for a small request.
pub(crate) const BRIEF: Duration = Duration::from_millis(600);
/// And for one that may hold a whole pool, or wait for a disk.
pub(crate) const LONG: Duration = Duration::from_secs(5);
const MAX_ANSWER_BYTES: usize = 1 << 30;
/// By default etcd takes 128 operations, summed over the levels of nested transactions.
const OPERATIONS_PER_LEVEL: usize = 40;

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
        ["request is too large", "larger than max"].iter().any(|words| self.cause.contains(words))
    }
}

#[derive(Clone)]
pub(crate) struct EtcdClient(Arc<EtcdMembers>);

struct EtcdMembers {
    clients: Vec<(String, Client)>,
    current: AtomicUsize,
    prefix: String,
    runtime: runtime::Handle,
}

impl EtcdClient {
    /// Nothing is connected until it is used.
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
        let (prefix, runtime) = (settings.prefix.clone(), runtime::Handle::current());
        Ok(Self(Arc::new(EtcdMembers { clients, current: 0.into(), prefix, runtime })))
    }

    /// Runs work on the thread that made this, and blocks the caller's until it is done.
    pub(crate) fn wait_for<T: Send + 'static>(
        &self,
        work: impl Future<Output = T> + Send + 'static,
    ) -> Option<T> {
        let (answer, outcome) = crossbeam::channel::bounded(1);
        self.0.runtime.spawn(async move { drop(answer.send(work.await)) });
        outcome.recv().ok()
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
        let EtcdMembers { clients, current, .. } = &*self.0;
        let index = current.load(Ordering::Relaxed);
        let (endpoint, client) = &clients[index];
        let cause = match timeout(patience, request(client.clone())).await {
            Ok(Ok(answer)) => return Ok(answer),
            Ok(Err(etcd_client::Error::GRpcStatus(status))) => {
                let first = std::error::Error::source(&status);
                let root = std::iter::successors(first, |cause| cause.source()).last();
                root.map_or_else(|| status.message().into(), ToString::to_string)
            }
            Ok(Err(error)) => error.to_string(),
            Err(_) => "no answer in time".into(),
        };
        // Of several requests that fail together, only the first moves on.
        let next = (index + 1) % clients.len();
        let _ = current.compare_exchange(index, next, Ordering::Relaxed, Ordering::Relaxed);
        Err(EtcdError { endpoint: endpoint.clone(), cause })
    }

    /// Carries out all the operations if all the conditions hold, and returns the new revision.
    pub(crate) async fn write(
        &self,
        conditions: Vec<Compare>,
        operations: Vec<TxnOp>,
    ) -> Result<Option<i64>, EtcdError> {
        let answer = self.transact(LONG, guarded(conditions, operations)).await?;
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
        for _ in 1..self.0.clients.len() {
            if outcome.is_err() {
                outcome = self.transact(patience, transaction.clone()).await;
            }
        }
        outcome.map(|answer| (entries(&answer), revision(&answer)))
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
    while operations.len() > OPERATIONS_PER_LEVEL {
        let parts = operations.chunks(OPERATIONS_PER_LEVEL);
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
