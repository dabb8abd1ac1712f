//! In a cluster, passes each call that concerns a pool to that pool's owner, bytes and all.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use http::{Request, Response};
use http_body_util::{BodyExt, Full, Limited};
use mbms_control_api::v1::gateway_server::{GatewayServer, SERVICE_NAME};
use prost_reflect::{DynamicMessage, MethodDescriptor, Value};
use tonic::Status;
use tonic::body::Body;
use tonic::codegen::Service;
use tonic::server::NamedService;

use super::access::Peer;
use super::peers::{self, CALLER, Peers};
use super::{Api, MAX_REQUEST_BYTES, mask};
use crate::catalog::{DEFAULT_POOL, Violation};

/// The flag and the length that precede a gRPC message.
const FRAME_HEADER: usize = 5;
/// Any node can answer these.
const ANYWHERE: &[&str] = &[
    "CreatePool",
    "GetPool",
    "ListPools",
    "WatchEvents",
    "GetStatus",
    "ListNodes",
    "DrainNode",
    "ExportState",
    "ImportState",
];

#[derive(Clone)]
pub(super) struct Router {
    api: Api,
    local: GatewayServer<Api>,
}

impl Router {
    pub(super) fn new(api: Api) -> Self {
        Self {
            local: GatewayServer::new(api.clone()).max_decoding_message_size(MAX_REQUEST_BYTES),
            api,
        }
    }

    async fn route(
        mut self,
        peers: Peers,
        request: Request<Body>,
    ) -> Result<Response<Body>, Status> {
        let (mut head, mut body) = request.into_parts();
        let peer = head.extensions.get::<Arc<Peer>>().cloned();
        let mut peer =
            peer.ok_or_else(|| Status::unauthenticated("the connection has no known peer"))?;
        let is_passed_on = head.headers.contains_key(CALLER);
        if let Some(header) = head.headers.get(CALLER) {
            let caller = peers::described(header)
                .ok_or_else(|| Status::invalid_argument("the caller's header is not valid"))?;
            peer = Arc::new(Peer::Node { node: peer, caller });
            head.extensions.insert(Arc::clone(&peer));
        }
        let caller = self.api.gate.client(&peer)?;
        let name = head.uri.path().rsplit('/').next().unwrap_or_default().to_owned();

        if let Some(method) = method(&name).filter(|_| !ANYWHERE.contains(&name.as_str())) {
            let too_long =
                |_| Status::out_of_range(format!("a request is at most {MAX_REQUEST_BYTES} bytes"));
            let bytes = Limited::new(body, FRAME_HEADER + MAX_REQUEST_BYTES)
                .collect()
                .await
                .map_err(too_long)?
                .to_bytes();
            let mut owners = Vec::new();
            // Whoever may not see a pool is refused here, and learns nothing of it.
            for pool in pools_of(&method, &bytes).iter().filter(|pool| caller.scope.includes(pool))
            {
                owners.push(peers.owner_of(pool).await?);
            }
            owners.dedup();
            body = Body::new(Full::new(bytes));
            match &owners[..] {
                [] | [None] => {}
                [Some(_)] if is_passed_on => {
                    return Err(Status::unavailable("the pool has just moved; try again"));
                }
                [Some(owner)] => {
                    head.headers.insert(CALLER, peers::describe(&caller));
                    let mut channel = peers.channel(owner)?;
                    let failed = |error| peers::unreachable(owner, &error);
                    std::future::poll_fn(|cx| channel.poll_ready(cx)).await.map_err(failed)?;
                    return channel.call(Request::from_parts(head, body)).await.map_err(failed);
                }
                _ => {
                    return Err(Violation::invalid(
                        "pool",
                        "a batch's pools are on different nodes; send one for each pool",
                    )
                    .into());
                }
            }
        }
        if name.contains("Pool") && peers.cluster.problem().is_none() {
            // If this fails, a read gets what is known, and a write is refused by etcd.
            drop(self.api.registry.sync_pools().await);
        }
        let Ok(response) = self.local.call(Request::from_parts(head, body)).await;
        Ok(response)
    }
}

impl Service<Request<Body>> for Router {
    type Response = Response<Body>;
    type Error = Infallible;
    type Future = Pin<Box<dyn Future<Output = Result<Self::Response, Infallible>> + Send>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<Body>) -> Self::Future {
        let Some(peers) = self.api.peers.clone() else { return self.local.call(request) };
        let routed = self.clone().route(peers, request);
        Box::pin(async { Ok(routed.await.unwrap_or_else(Status::into_http)) })
    }
}

impl NamedService for Router {
    const NAME: &str = SERVICE_NAME;
}

fn method(name: &str) -> Option<MethodDescriptor> {
    mask::MESSAGES.get_service_by_name(SERVICE_NAME)?.methods().find(|method| method.name() == name)
}

/// The pools that a request names, in its own fields or in those of its resources. A request that
/// cannot be read has none, and so gets its refusal here; nor has a listing of all pools.
fn pools_of(method: &MethodDescriptor, frame: &[u8]) -> BTreeSet<String> {
    let Some(Ok(request)) =
        frame.get(FRAME_HEADER..).map(|bytes| DynamicMessage::decode(method.input(), bytes))
    else {
        return BTreeSet::new();
    };
    let text = |message: &DynamicMessage, field: &str| {
        Some(message.get_field_by_name(field)?.as_str()?.to_owned())
    };
    let is_set = |field: &&str| text(&request, field).is_some_and(|value| !value.is_empty());
    if method.name().starts_with("List") && !["pool", "bearer", "group", "user"].iter().any(is_set)
    {
        return BTreeSet::new();
    }
    let field = if matches!(method.name(), "UpdatePool" | "DeletePool" | "MovePool") {
        "id"
    } else {
        "pool"
    };
    let values = request
        .fields()
        .flat_map(|(_, value)| value.as_list().unwrap_or(std::slice::from_ref(value)));
    let pools = values
        .filter_map(Value::as_message)
        .chain([&request])
        .filter_map(|message| text(message, field));
    pools.map(|pool| if pool.is_empty() { DEFAULT_POOL.into() } else { pool }).collect()
}
