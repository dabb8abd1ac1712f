//! The methods of the service, each handed to the module that does its work.

use std::pin::Pin;
use std::sync::Arc;

use futures_util::Stream;
use mbms_control_api::v1::gateway_server::Gateway;
use mbms_control_api::v1::*;
use tokio::sync::watch;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status, Streaming};

use super::access::{AccessControl, ConnectionPeer};
use super::{GatewayInfo, NodeClients, SharedLimits};
use crate::calls::CallKeeper;
use crate::catalog::{listener_name, name, pool_name};
use crate::core_network::BmscReconciler;
use crate::data_plane::{DataPlaneHealth, WorkerHandles};
use crate::events::EventLog;
use crate::registry;

#[derive(Clone)]
pub(crate) struct ApiService {
    /// Set in a cluster.
    pub(crate) other_nodes: Option<NodeClients>,
    pub(crate) reconciler: BmscReconciler,
    pub(crate) registry: registry::RegistryHandle,
    pub(crate) workers: WorkerHandles,
    pub(crate) calls: CallKeeper,
    pub(crate) health: DataPlaneHealth,
    pub(crate) access: Arc<AccessControl>,
    pub(crate) event_log: Arc<EventLog>,
    pub(crate) limits: Arc<SharedLimits>,
    pub(crate) info: Arc<GatewayInfo>,
    /// Why the last reload changed nothing; empty if it succeeded.
    pub(crate) reload_error: watch::Receiver<String>,
}

type ApiResult<T> = Result<Response<T>, Status>;

/// Implements [`Gateway`]. Each line in the braces becomes a method that first finds out who is
/// calling, and then gives the outcome of its expression. The items after them stay as written.
macro_rules! implement_gateway {
    (
        |$api:ident, $caller:ident, $request:ident| {
            $($method:ident($input:ty) -> $output:ty = $outcome:expr;)*
        }
        $($item:tt)*
    ) => {
        #[tonic::async_trait]
        impl Gateway for ApiService {
            $(async fn $method(&self, request: Request<$input>) -> ApiResult<$output> {
                let $api = self;
                let ($caller, $request) = (self.access.caller(&request)?, request.into_inner());
                $outcome.map(Response::new)
            })*

            $($item)*
        }
    };
}

implement_gateway! {
    |api, caller, request| {
        create_pool(CreatePoolRequest) -> Pool = api.create(caller, request.pool).await;
        get_pool(GetPoolRequest) -> Pool = {
            let mut pool = api.get(caller, pool_name(&request.id)).await?;
            api.add_node(&mut pool);
            Ok(pool)
        };
        list_pools(ListPoolsRequest) -> ListPoolsResponse = {
            let (mut pools, next_page_token) = api.pools(caller, request).await?;
            pools.iter_mut().for_each(|pool| api.add_node(pool));
            Ok(ListPoolsResponse { pools, next_page_token })
        };
        update_pool(UpdatePoolRequest) -> Pool =
            api.update(caller, request.pool, request.update_mask).await;
        delete_pool(DeletePoolRequest) -> () =
            api.delete::<Pool>(caller, pool_name(&request.id), request.allow_missing).await;

        create_bearer(CreateBearerRequest) -> Bearer = api.add_bearer(caller, request.bearer).await;
        get_bearer(GetBearerRequest) -> Bearer = {
            let mut bearer = api.get(caller, name(&request.pool, &request.id)).await?;
            api.add_bearer_status(std::slice::from_mut(&mut bearer)).await?;
            Ok(bearer)
        };
        list_bearers(ListBearersRequest) -> ListBearersResponse = {
            let (bearers, next_page_token) = api.list(caller, request).await?;
            Ok(ListBearersResponse { bearers, next_page_token })
        };
        update_bearer(UpdateBearerRequest) -> Bearer =
            api.change_bearer(caller, request.bearer, request.update_mask).await;
        delete_bearer(DeleteBearerRequest) -> () = {
            let name = name(&request.pool, &request.id);
            api.delete::<Bearer>(caller, name, request.allow_missing).await
        };
        get_announcement(GetAnnouncementRequest) -> Announcement =
            api.announcement(caller, request).await;

        allocate_tmgi(AllocateTmgiRequest) -> Tmgi = api.allocate(caller, request).await;
        list_tmgis(ListTmgisRequest) -> ListTmgisResponse = {
            let (tmgis, next_page_token) = api.list(caller, request).await?;
            Ok(ListTmgisResponse { tmgis, next_page_token })
        };
        release_tmgi(ReleaseTmgiRequest) -> () = api.release(caller, request).await;

        create_key(CreateKeyRequest) -> Key = api.add_key(caller, request).await;
        get_key(GetKeyRequest) -> Key = api.key(caller, name(&request.pool, &request.id)).await;
        list_keys(ListKeysRequest) -> ListKeysResponse = {
            let (keys, next_page_token) = api.list(caller, request).await?;
            Ok(ListKeysResponse { keys, next_page_token })
        };
        delete_key(DeleteKeyRequest) -> () =
            api.remove_key(caller, name(&request.pool, &request.id), request.allow_missing).await;

        create_group(CreateGroupRequest) -> Group = api.create(caller, request.group).await;
        batch_create_groups(BatchCreateGroupsRequest) -> BatchCreateGroupsResponse = {
            let groups = api.create_groups(caller, request.groups).await?;
            Ok(BatchCreateGroupsResponse { groups })
        };
        get_group(GetGroupRequest) -> Group = {
            let mut group = api.get(caller, name(&request.pool, &request.id)).await?;
            api.add_group_status(std::slice::from_mut(&mut group)).await?;
            Ok(group)
        };
        list_groups(ListGroupsRequest) -> ListGroupsResponse = {
            let (groups, next_page_token) = api.list(caller, request).await?;
            Ok(ListGroupsResponse { groups, next_page_token })
        };
        update_group(UpdateGroupRequest) -> Group =
            api.update(caller, request.group, request.update_mask).await;
        delete_group(DeleteGroupRequest) -> () = {
            let name = name(&request.pool, &request.id);
            api.delete::<Group>(caller, name, request.allow_missing).await
        };
        explain_group(ExplainGroupRequest) -> Explanation =
            api.explain(caller, name(&request.pool, &request.id)).await;

        create_listener(CreateListenerRequest) -> Listener =
            api.create(caller, request.listener).await;
        get_listener(GetListenerRequest) -> Listener = {
            let name = listener_name(&request.pool, &request.group, &request.user);
            let mut listener = api.get(caller, name).await?;
            api.add_listener_status(std::slice::from_mut(&mut listener)).await?;
            Ok(listener)
        };
        list_listeners(ListListenersRequest) -> ListListenersResponse = {
            let (listeners, next_page_token) = api.list(caller, request).await?;
            Ok(ListListenersResponse { listeners, next_page_token })
        };
        update_listener(UpdateListenerRequest) -> Listener =
            api.update(caller, request.listener, request.update_mask).await;
        delete_listener(DeleteListenerRequest) -> () = {
            let name = listener_name(&request.pool, &request.group, &request.user);
            api.delete::<Listener>(caller, name, request.allow_missing).await
        };
        batch_put_listeners(BatchPutListenersRequest) -> BatchPutListenersResponse = {
            let listeners = api.put_listeners(caller, request.listeners).await?;
            Ok(BatchPutListenersResponse { listeners })
        };
        batch_remove_listeners(BatchRemoveListenersRequest) -> () =
            api.remove_listeners(caller, request).await;
        report_listening(ReportListeningRequest) -> ReportListeningResponse =
            api.report(caller, request).await;

        reserve_burst(ReserveBurstRequest) -> ReserveBurstResponse =
            api.reserve(caller, request).await;
        set_call_state(SetCallStateRequest) -> CallState = api.set_call(caller, request).await;
        publish_floor(PublishFloorRequest) -> PublishFloorResponse =
            api.publish(caller, request).await;
        end_call(EndCallRequest) -> () = api.end(caller, request).await;

        drain_node(DrainNodeRequest) -> Node = api.drain(caller, request).await;
        move_pool(MovePoolRequest) -> Pool = api.move_to_node(caller, request).await;
        import_state(Streaming<ImportStateRequest>) -> () = api.import(caller, request).await;
    }

    type WatchEventsStream = Pin<Box<dyn Stream<Item = Result<Event, Status>> + Send>>;

    async fn watch_events(
        &self,
        request: Request<WatchEventsRequest>,
    ) -> ApiResult<Self::WatchEventsStream> {
        let events = self.watch(ConnectionPeer::of(&request)?, request.into_inner())?;
        Ok(Response::new(Box::pin(events)))
    }

    type CaptureStream = ReceiverStream<Result<CapturedPackets, Status>>;

    async fn capture(&self, request: Request<CaptureRequest>) -> ApiResult<Self::CaptureStream> {
        let packets =
            self.start_capture(ConnectionPeer::of(&request)?, request.into_inner()).await?;
        Ok(Response::new(packets.into()))
    }

    type ExportStateStream = Pin<Box<dyn Stream<Item = Result<BackupPart, Status>> + Send>>;

    async fn export_state(
        &self,
        request: Request<ExportStateRequest>,
    ) -> ApiResult<Self::ExportStateStream> {
        let parts = self.export(self.access.caller(&request)?).await?;
        Ok(Response::new(Box::pin(tokio_stream::iter(parts.into_iter().map(Ok)))))
    }

    async fn list_nodes(&self, request: Request<ListNodesRequest>) -> ApiResult<ListNodesResponse> {
        let nodes = self.nodes(self.access.caller(&request)?).await?;
        Ok(Response::new(ListNodesResponse { nodes }))
    }

    async fn get_status(&self, request: Request<GetStatusRequest>) -> ApiResult<GatewayStatus> {
        self.gateway_status(self.access.caller(&request)?).await.map(Response::new)
    }
}
