//! In a cluster, passes each call that concerns a pool to that pool's owner, bytes and all.
//!
//! The options of `routing.proto` say which fields of a request name its pools.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use http::{Request, Response};
use http_body_util::{BodyExt, Full, Limited};
use mbms_control_api::v1::Routing;
use mbms_control_api::v1::gateway_server::{GatewayServer, SERVICE_NAME};
use prost_reflect::{DynamicMessage, FieldDescriptor, MethodDescriptor, ReflectMessage, Value};
use tonic::Status;
use tonic::body::Body;
use tonic::codegen::Service;
use tonic::server::NamedService;

use super::access::ConnectionPeer;
use super::other_nodes::{self, CALLER, NodeClients};
use super::{ApiService, MAX_REQUEST_BYTES, new_settings};
use crate::catalog::{DEFAULT_POOL, MESSAGES};
use crate::settings::ClientRole;
use crate::store::WriteOwnership;
use crate::violation::Violation;

/// The flag and the length that precede a gRPC message.
const FRAME_HEADER: usize = 5;

#[derive(Clone)]
pub(super) struct ApiRouter {
    api: ApiService,
    local: GatewayServer<ApiService>,
}

impl ApiRouter {
    pub(super) fn new(api: ApiService) -> Self {
        Self {
            local: GatewayServer::new(api.clone()).max_decoding_message_size(MAX_REQUEST_BYTES),
            api,
        }
    }

    async fn route(
        mut self,
        peers: NodeClients,
        request: Request<Body>,
    ) -> Result<Response<Body>, Status> {
        let (mut head, mut body) = request.into_parts();
        let peer = head.extensions.get::<Arc<ConnectionPeer>>().cloned();
        let mut peer =
            peer.ok_or_else(|| Status::unauthenticated("the connection has no known peer"))?;
        let is_passed_on = head.headers.contains_key(CALLER);
        if is_passed_on {
            let caller = other_nodes::named_caller(&head.headers)
                .ok_or_else(|| Status::invalid_argument("the caller's header is not valid"))?;
            peer = Arc::new(ConnectionPeer::Node { node: peer, caller });
            head.extensions.insert(Arc::clone(&peer));
        }
        let caller = self.api.access.client(&peer)?;
        let method = head.uri.path().rsplit('/').next().and_then(method);

        let is_read_here =
            |it: &&MethodDescriptor| is_routed(it) || new_settings::sets_resources(it);
        if let Some(method) = method.as_ref().filter(is_read_here) {
            let too_long =
                |_| Status::out_of_range(format!("a request is at most {MAX_REQUEST_BYTES} bytes"));
            let bytes = Limited::new(body, FRAME_HEADER + MAX_REQUEST_BYTES)
                .collect()
                .await
                .map_err(too_long)?
                .to_bytes();
            let request = decoded(method, &bytes);
            if let Some(request) = request.as_ref().filter(|_| caller.role == ClientRole::Writer) {
                let view = Arc::clone(&peers.cluster.views().borrow());
                new_settings::check(request, &view.older_nodes)?;
            }
            let mut owners = Vec::new();
            // Whoever may not see a pool is refused here, and learns nothing of it.
            for pool in pools_of(request).iter().filter(|pool| caller.scope.includes(pool)) {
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
                    other_nodes::name_caller(&caller, &mut head.headers);
                    let mut channel = peers.channel(owner, other_nodes::channel_user(&caller))?;
                    let failed = |error| other_nodes::unreachable(owner, &error);
                    std::future::poll_fn(|cx| channel.poll_ready(cx)).await.map_err(failed)?;
                    return channel.call(Request::from_parts(head, body)).await.map_err(failed);
                }
                _ => {
                    let problem = "a batch's pools are on different nodes; send one for each pool";
                    return Err(Violation::invalid("pool", problem).into());
                }
            }
        }
        if method.as_ref().is_some_and(reads_pools) && peers.cluster.problem().is_none() {
            // If this fails, a read gets what is known, and a write is refused by etcd.
            drop(self.api.registry_for_listing(&caller.scope, "").sync_pools().await);
        }
        let Ok(response) = self.local.call(Request::from_parts(head, body)).await;
        Ok(response)
    }
}

impl Service<Request<Body>> for ApiRouter {
    type Response = Response<Body>;
    type Error = Infallible;
    type Future = Pin<Box<dyn Future<Output = Result<Self::Response, Infallible>> + Send>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<Body>) -> Self::Future {
        let Some(peers) = self.api.other_nodes.clone() else { return self.local.call(request) };
        let routed = self.clone().route(peers, request);
        Box::pin(async { Ok(routed.await.unwrap_or_else(Status::into_http)) })
    }
}

impl NamedService for ApiRouter {
    const NAME: &str = SERVICE_NAME;
}

fn method(name: &str) -> Option<MethodDescriptor> {
    MESSAGES.get_service_by_name(SERVICE_NAME)?.methods().find(|method| method.name() == name)
}

fn option(options: &DynamicMessage, name: &str) -> Option<Value> {
    Some(options.get_extension(&MESSAGES.get_extension_by_name(name)?).into_owned())
}

fn reads_pools(method: &MethodDescriptor) -> bool {
    option(&method.options(), "mbms.v1.reads_pools") == Some(Value::Bool(true))
}

fn routing(field: &FieldDescriptor) -> Routing {
    let number = option(&field.options(), "mbms.v1.routing").and_then(|it| it.as_enum_number());
    number.and_then(|number| number.try_into().ok()).unwrap_or_default()
}

fn is_routed(method: &MethodDescriptor) -> bool {
    method.input().fields().any(|field| routing(&field) != Routing::Unspecified)
}

fn decoded(method: &MethodDescriptor, frame: &[u8]) -> Option<DynamicMessage> {
    DynamicMessage::decode(method.input(), frame.get(FRAME_HEADER..)?).ok()
}

/// A request that cannot be read has no pool, and so gets its refusal at this node.
fn pools_of(request: Option<DynamicMessage>) -> BTreeSet<String> {
    request.iter().flat_map(pools_in).collect()
}

fn pools_in(message: &DynamicMessage) -> Vec<String> {
    let is_filtered = message.fields().any(|(field, _)| routing(&field) == Routing::Filter);
    let mut pools = Vec::new();
    for field in message.descriptor().fields() {
        let (value, is_set) = (message.get_field(&field), message.has_field(&field));
        let pool = || value.as_str().filter(|_| is_set).unwrap_or(DEFAULT_POOL).to_owned();
        match routing(&field) {
            Routing::Pool => pools.push(pool()),
            Routing::PoolFilter if is_set || is_filtered => pools.push(pool()),
            Routing::Resource if is_set => {
                let resources = value.as_list().unwrap_or(std::slice::from_ref(&value));
                pools.extend(resources.iter().filter_map(Value::as_message).flat_map(pools_in));
            }
            _ => {}
        }
    }
    pools
}

#[cfg(test)]
mod tests {
    use mbms_control_api::v1 as api;

    use super::*;

    fn pools(name: &str, request: impl prost::Message) -> Vec<String> {
        let frame = [vec![0; FRAME_HEADER], request.encode_to_vec()].concat();
        pools_of(decoded(&method(name).unwrap(), &frame)).into_iter().collect()
    }

    #[test]
    fn only_methods_that_concern_no_one_pool_are_answered_by_any_node() {
        let service = MESSAGES.get_service_by_name(SERVICE_NAME).unwrap();
        let names = service.methods().filter(|it| !is_routed(it)).map(|it| it.name().to_owned());
        assert_eq!(
            names.collect::<Vec<_>>().join(" "),
            "CreatePool GetPool ListPools WatchEvents GetStatus ListNodes DrainNode ExportState \
             ImportState"
        );
    }

    #[test]
    fn a_call_s_pools_are_found_in_its_fields_and_resources() {
        let groups =
            ["fire", ""].map(|pool| api::Group { pool: pool.into(), ..Default::default() });
        let batch = api::BatchCreateGroupsRequest { groups: groups.into() };
        assert_eq!(pools("BatchCreateGroups", batch), ["default", "fire"]);
        let moving = api::MovePoolRequest { id: "fire".into(), node: "b".into() };
        assert_eq!(pools("MovePool", moving), ["fire"]);
        assert!(pools("ListGroups", api::ListGroupsRequest::default()).is_empty());
        let filtered = api::ListGroupsRequest { bearer: "north".into(), ..Default::default() };
        assert_eq!(pools("ListGroups", filtered), ["default"]);
    }
}
