//! The other nodes, as this one's API reaches them.
//!
//! A node calls another under its own certificate, and names the caller for whom it does so. Only a
//! peer who may do anything can name one, so that can only take rights away.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use http::{HeaderMap, HeaderValue};
use mbms_control_api::v1 as api;
use mbms_control_api::v1::gateway_client::GatewayClient;
use tokio::time::{Instant, sleep, timeout};
use tonic::metadata::MetadataMap;
use tonic::transport::{Channel, ClientTlsConfig, Endpoint};
use tonic::{Request, Status};

use crate::cluster::ClusterHandle;
use crate::host::lock;
use crate::settings::{ClientRights, ClientRole, PoolScope, QUOTA_KINDS};
use crate::store::WriteOwnership;
use crate::violation::quoted;

pub(super) const CALLER: &str = "mbms-caller";
const LIMITS: &str = "mbms-caller-limits";
/// How long a call waits for its pool to have an owner: longer than a failover takes.
const OWNER_PATIENCE: Duration = Duration::from_secs(6);
const LOOK_EVERY: Duration = Duration::from_millis(25);
/// How long a call waits for etcd to confirm an owner that is known already.
const VIEW_PATIENCE: Duration = Duration::from_millis(100);
const SILENCE: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub(crate) struct NodeClients {
    pub(crate) cluster: ClusterHandle,
    tls: Arc<Mutex<Option<ClientTlsConfig>>>,
    /// By endpoint and user. Each user has its own, since one who stops reading blocks a connection.
    channels: Arc<Mutex<BTreeMap<(String, String), Channel>>>,
}

impl NodeClients {
    pub(crate) fn new(cluster: ClusterHandle, tls: Option<ClientTlsConfig>) -> Self {
        Self { cluster, tls: Arc::new(Mutex::new(tls)), channels: Arc::default() }
    }

    /// Calls from now on go under this certificate. Those under way keep their connections.
    pub(crate) fn renew_tls(&self, tls: Option<ClientTlsConfig>) {
        if tls.is_some() {
            *lock(&self.tls) = tls;
            lock(&self.channels).clear();
        }
    }

    /// The node that answers for a pool; `None` if that is this one, or there is no such pool.
    pub(super) async fn owner_of(&self, pool: &str) -> Result<Option<api::Node>, Status> {
        let deadline = Instant::now() + OWNER_PATIENCE;
        loop {
            if self.cluster.served().borrow().contains(pool) {
                return Ok(None);
            }
            // The last view would do, but for a pool that has only just moved.
            let last = Arc::clone(&self.cluster.views().borrow());
            let is_elsewhere =
                last.owners.get(pool).is_some_and(|it| it.node != self.cluster.name());
            let patience = if is_elsewhere { VIEW_PATIENCE } else { OWNER_PATIENCE };
            let fresh = match self.cluster.problem() {
                None => timeout(patience, self.cluster.look()).await.ok().and_then(Result::ok),
                Some(_) => None,
            };
            let view = fresh.clone().unwrap_or_else(|| Arc::clone(&self.cluster.views().borrow()));
            match self.cluster.serving_node(&view, pool) {
                _ if fresh.is_some()
                    && !view.pools.contains_key(pool)
                    && !self.cluster.is_lost(pool) =>
                {
                    return Ok(None);
                }
                Some(owner) if owner.name != self.cluster.name() => {
                    return Ok(Some(owner.clone()));
                }
                _ if Instant::now() < deadline => sleep(LOOK_EVERY).await,
                _ => {
                    return Err(Status::unavailable(format!(
                        "no node serves pool {} yet; try again",
                        quoted(pool)
                    )));
                }
            }
        }
    }

    pub(super) fn channel(&self, node: &api::Node, user: &str) -> Result<Channel, Status> {
        let key = (node.endpoint.clone(), user.to_owned());
        let mut channels = lock(&self.channels);
        if let Some(channel) = channels.get(&key) {
            return Ok(channel.clone());
        }
        let view = Arc::clone(&self.cluster.views().borrow());
        channels.retain(|(endpoint, _), _| {
            view.nodes.values().any(|member| member.node.endpoint == *endpoint)
        });
        let tls = lock(&self.tls).clone();
        let scheme = if tls.is_some() { "https" } else { "http" };
        let endpoint = Endpoint::from_shared(format!("{scheme}://{}", node.endpoint));
        let endpoint = endpoint.and_then(|plain| match tls {
            Some(tls) => plain.tls_config(tls),
            None => Ok(plain),
        });
        let endpoint = endpoint.map_err(|error| unreachable(node, &error))?;
        let channel = endpoint
            .connect_timeout(SILENCE)
            .http2_keep_alive_interval(SILENCE)
            .keep_alive_timeout(SILENCE)
            .connect_lazy();
        Ok(channels.entry(key).or_insert(channel).clone())
    }

    pub(super) fn client(
        &self,
        node: &api::Node,
        caller: &ClientRights,
    ) -> Result<GatewayClient<Channel>, Status> {
        self.channel(node, channel_user(caller)).map(GatewayClient::new)
    }
}

/// Operators share a channel: they are named by their addresses, of which there is no end.
pub(super) fn channel_user(caller: &ClientRights) -> &str {
    if caller.is_operator() { "" } else { &caller.name }
}

pub(super) fn unreachable(node: &api::Node, error: &(dyn std::error::Error + 'static)) -> Status {
    let root = std::iter::successors(Some(error), |error| error.source()).last().unwrap_or(error);
    Status::unavailable(format!(
        "node {} at {} cannot be reached: {root}; try again",
        node.name, node.endpoint
    ))
}

pub(super) fn on_behalf_of<T>(caller: &ClientRights, message: T) -> Request<T> {
    let mut headers = HeaderMap::new();
    name_caller(caller, &mut headers);
    Request::from_parts(MetadataMap::from_headers(headers), Default::default(), message)
}

/// A pool's ID has no space, comma or star. A node of the first release reads only `CALLER`.
pub(super) fn name_caller(caller: &ClientRights, headers: &mut HeaderMap) {
    let role = if caller.role == ClientRole::Writer { "writer" } else { "reader" };
    let pools = match &caller.scope {
        PoolScope::All => "*".into(),
        PoolScope::Pools(pools) => pools.join(","),
    };
    let addresses = caller.addresses.as_ref().map_or("*".into(), |ranges| {
        ranges.iter().map(ToString::to_string).collect::<Vec<_>>().join(",")
    });
    let quota = QUOTA_KINDS.map(|kind| caller.quota.get(kind).map_or("*".into(), u32::to_string));
    let rights = format!("{role} {pools} {}", hex::encode(&caller.name));
    for (name, text) in [(CALLER, rights), (LIMITS, format!("{} {addresses};", quota.join(",")))] {
        headers.insert(
            name,
            HeaderValue::try_from(text).unwrap_or(HeaderValue::from_static("nobody")),
        );
    }
}

pub(super) fn named_caller(headers: &HeaderMap) -> Option<ClientRights> {
    let [role, pools, name] =
        headers.get(CALLER)?.to_str().ok()?.split(' ').collect::<Vec<_>>().try_into().ok()?;
    let role = if role == "writer" { ClientRole::Writer } else { ClientRole::Reader };
    let mut caller =
        ClientRights::unconfined(String::from_utf8(hex::decode(name).ok()?).ok()?, role);
    if pools != "*" {
        caller.scope = PoolScope::Pools(pools.split(',').map(String::from).collect());
    }
    if let Some(limits) = headers.get(LIMITS) {
        let (quota, addresses) = limits.to_str().ok()?.strip_suffix(';')?.split_once(' ')?;
        let quota = QUOTA_KINDS.into_iter().zip(quota.split(','));
        caller.quota.extend(quota.filter_map(|(kind, most)| Some((kind, most.parse().ok()?))));
        let ranges = addresses.split(',').filter_map(|range| range.parse().ok());
        caller.addresses = (addresses != "*").then(|| ranges.collect());
    }
    Some(caller)
}
