//! The methods of the service, each handed to the module that does its work.

use std::pin::Pin;
use std::sync::Arc;

use futures_util::Stream;
use mbms_control_api::v1::gateway_server::Gateway;
use mbms_control_api::v1::*;
use tokio::sync::{Semaphore, watch};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status, Streaming};

use super::access::{AccessControl, ConnectionPeer};
use super::{GatewayInfo, OtherNodes};
use crate::catalog::{listener_name, name, pool_name};
use crate::core_network::Reconciler;
use crate::data_plane::{Health, Workers};
use crate::events::EventLog;
use crate::registry;
use crate::settings::Client;

#[derive(Clone)]
pub(crate) struct Api {
    /// Set in a cluster.
    pub(crate) other_nodes: Option<OtherNodes>,
    pub(crate) reconciler: Reconciler,
    pub(crate) registry: registry::Handle,
    pub(crate) workers: Workers,
    pub(crate) health: Health,
    pub(crate) access: Arc<AccessControl>,
    pub(crate) event_log: Arc<EventLog>,
    pub(crate) watcher_room: Arc<Semaphore>,
    pub(crate) info: Arc<GatewayInfo>,
    /// Why the last reload changed nothing; empty if it succeeded.
    pub(crate) reload_error: watch::Receiver<String>,
}

type Answer<T> = Result<Response<T>, Status>;

impl Api {
    fn open<T>(&self, request: Request<T>) -> Result<(Client, T), Status> {
        Ok((self.access.caller(&request)?, request.into_inner()))
    }
}

#[tonic::async_trait]
impl Gateway for Api {
    async fn create_pool(&self, request: Request<CreatePoolRequest>) -> Answer<Pool> {
        let (caller, request) = self.open(request)?;
        self.create(caller, request.pool).await.map(Response::new)
    }

    async fn get_pool(&self, request: Request<GetPoolRequest>) -> Answer<Pool> {
        let (caller, request) = self.open(request)?;
        let mut pool = self.get(caller, pool_name(&request.id)).await?;
        self.add_node(&mut pool);
        Ok(Response::new(pool))
    }

    async fn list_pools(&self, request: Request<ListPoolsRequest>) -> Answer<ListPoolsResponse> {
        let (caller, request) = self.open(request)?;
        let (mut pools, next_page_token) = self.pools(caller, request).await?;
        pools.iter_mut().for_each(|pool| self.add_node(pool));
        Ok(Response::new(ListPoolsResponse { pools, next_page_token }))
    }

    async fn update_pool(&self, request: Request<UpdatePoolRequest>) -> Answer<Pool> {
        let (caller, request) = self.open(request)?;
        self.update(caller, request.pool, request.update_mask).await.map(Response::new)
    }

    async fn delete_pool(&self, request: Request<DeletePoolRequest>) -> Answer<()> {
        let (caller, request) = self.open(request)?;
        self.delete::<Pool>(caller, pool_name(&request.id), request.allow_missing)
            .await
            .map(Response::new)
    }

    async fn create_bearer(&self, request: Request<CreateBearerRequest>) -> Answer<Bearer> {
        let (caller, request) = self.open(request)?;
        self.add_bearer(caller, request.bearer).await.map(Response::new)
    }

    async fn get_bearer(&self, request: Request<GetBearerRequest>) -> Answer<Bearer> {
        let (caller, request) = self.open(request)?;
        let mut bearer = self.get(caller, name(&request.pool, &request.id)).await?;
        self.add_bearer_status(std::slice::from_mut(&mut bearer)).await?;
        Ok(Response::new(bearer))
    }

    async fn list_bearers(
        &self,
        request: Request<ListBearersRequest>,
    ) -> Answer<ListBearersResponse> {
        let (caller, request) = self.open(request)?;
        let (bearers, next_page_token) = self.list(caller, request).await?;
        Ok(Response::new(ListBearersResponse { bearers, next_page_token }))
    }

    async fn update_bearer(&self, request: Request<UpdateBearerRequest>) -> Answer<Bearer> {
        let (caller, request) = self.open(request)?;
        self.change_bearer(caller, request.bearer, request.update_mask).await.map(Response::new)
    }

    async fn delete_bearer(&self, request: Request<DeleteBearerRequest>) -> Answer<()> {
        let (caller, request) = self.open(request)?;
        self.delete::<Bearer>(caller, name(&request.pool, &request.id), request.allow_missing)
            .await
            .map(Response::new)
    }

    async fn get_announcement(
        &self,
        request: Request<GetAnnouncementRequest>,
    ) -> Answer<Announcement> {
        let (caller, request) = self.open(request)?;
        self.announcement(caller, request).await.map(Response::new)
    }

    async fn allocate_tmgi(&self, request: Request<AllocateTmgiRequest>) -> Answer<Tmgi> {
        let (caller, request) = self.open(request)?;
        self.allocate(caller, request).await.map(Response::new)
    }

    async fn list_tmgis(&self, request: Request<ListTmgisRequest>) -> Answer<ListTmgisResponse> {
        let (caller, request) = self.open(request)?;
        let (tmgis, next_page_token) = self.list(caller, request).await?;
        Ok(Response::new(ListTmgisResponse { tmgis, next_page_token }))
    }

    async fn release_tmgi(&self, request: Request<ReleaseTmgiRequest>) -> Answer<()> {
        let (caller, request) = self.open(request)?;
        self.release(caller, request).await.map(Response::new)
    }

    async fn create_key(&self, request: Request<CreateKeyRequest>) -> Answer<Key> {
        let (caller, request) = self.open(request)?;
        self.add_key(caller, request).await.map(Response::new)
    }

    async fn get_key(&self, request: Request<GetKeyRequest>) -> Answer<Key> {
        let (caller, request) = self.open(request)?;
        self.key(caller, name(&request.pool, &request.id)).await.map(Response::new)
    }

    async fn list_keys(&self, request: Request<ListKeysRequest>) -> Answer<ListKeysResponse> {
        let (caller, request) = self.open(request)?;
        let (keys, next_page_token) = self.list(caller, request).await?;
        Ok(Response::new(ListKeysResponse { keys, next_page_token }))
    }

    async fn delete_key(&self, request: Request<DeleteKeyRequest>) -> Answer<()> {
        let (caller, request) = self.open(request)?;
        self.remove_key(caller, name(&request.pool, &request.id), request.allow_missing)
            .await
            .map(Response::new)
    }

    async fn create_group(&self, request: Request<CreateGroupRequest>) -> Answer<Group> {
        let (caller, request) = self.open(request)?;
        self.create(caller, request.group).await.map(Response::new)
    }

    async fn batch_create_groups(
        &self,
        request: Request<BatchCreateGroupsRequest>,
    ) -> Answer<BatchCreateGroupsResponse> {
        let (caller, request) = self.open(request)?;
        let groups = self.create_groups(caller, request.groups).await?;
        Ok(Response::new(BatchCreateGroupsResponse { groups }))
    }

    async fn get_group(&self, request: Request<GetGroupRequest>) -> Answer<Group> {
        let (caller, request) = self.open(request)?;
        let mut group = self.get(caller, name(&request.pool, &request.id)).await?;
        self.add_group_status(std::slice::from_mut(&mut group)).await?;
        Ok(Response::new(group))
    }

    async fn list_groups(&self, request: Request<ListGroupsRequest>) -> Answer<ListGroupsResponse> {
        let (caller, request) = self.open(request)?;
        let (groups, next_page_token) = self.list(caller, request).await?;
        Ok(Response::new(ListGroupsResponse { groups, next_page_token }))
    }

    async fn update_group(&self, request: Request<UpdateGroupRequest>) -> Answer<Group> {
        let (caller, request) = self.open(request)?;
        self.update(caller, request.group, request.update_mask).await.map(Response::new)
    }

    async fn delete_group(&self, request: Request<DeleteGroupRequest>) -> Answer<()> {
        let (caller, request) = self.open(request)?;
        self.delete::<Group>(caller, name(&request.pool, &request.id), request.allow_missing)
            .await
            .map(Response::new)
    }

    async fn create_listener(&self, request: Request<CreateListenerRequest>) -> Answer<Listener> {
        let (caller, request) = self.open(request)?;
        self.create(caller, request.listener).await.map(Response::new)
    }

    async fn get_listener(&self, request: Request<GetListenerRequest>) -> Answer<Listener> {
        let (caller, request) = self.open(request)?;
        let mut listener =
            self.get(caller, listener_name(&request.pool, &request.group, &request.user)).await?;
        self.add_listener_status(std::slice::from_mut(&mut listener)).await?;
        Ok(Response::new(listener))
    }

    async fn list_listeners(
        &self,
        request: Request<ListListenersRequest>,
    ) -> Answer<ListListenersResponse> {
        let (caller, request) = self.open(request)?;
        let (listeners, next_page_token) = self.list(caller, request).await?;
        Ok(Response::new(ListListenersResponse { listeners, next_page_token }))
    }

    async fn update_listener(&self, request: Request<UpdateListenerRequest>) -> Answer<Listener> {
        let (caller, request) = self.open(request)?;
        self.update(caller, request.listener, request.update_mask).await.map(Response::new)
    }

    async fn delete_listener(&self, request: Request<DeleteListenerRequest>) -> Answer<()> {
        let (caller, request) = self.open(request)?;
        let name = listener_name(&request.pool, &request.group, &request.user);
        self.delete::<Listener>(caller, name, request.allow_missing).await.map(Response::new)
    }

    async fn batch_put_listeners(
        &self,
        request: Request<BatchPutListenersRequest>,
    ) -> Answer<BatchPutListenersResponse> {
        let (caller, request) = self.open(request)?;
        let listeners = self.put_listeners(caller, request.listeners).await?;
        Ok(Response::new(BatchPutListenersResponse { listeners }))
    }

    async fn batch_remove_listeners(
        &self,
        request: Request<BatchRemoveListenersRequest>,
    ) -> Answer<()> {
        let (caller, request) = self.open(request)?;
        self.remove_listeners(caller, request).await.map(Response::new)
    }

    async fn report_listening(
        &self,
        request: Request<ReportListeningRequest>,
    ) -> Answer<ReportListeningResponse> {
        let (caller, request) = self.open(request)?;
        self.report(caller, request).await.map(Response::new)
    }

    async fn reserve_burst(
        &self,
        request: Request<ReserveBurstRequest>,
    ) -> Answer<ReserveBurstResponse> {
        let (caller, request) = self.open(request)?;
        self.reserve(caller, request).await.map(Response::new)
    }

    async fn set_call_state(&self, request: Request<SetCallStateRequest>) -> Answer<CallState> {
        let (caller, request) = self.open(request)?;
        self.set_call(caller, request).await.map(Response::new)
    }

    async fn publish_floor(
        &self,
        request: Request<PublishFloorRequest>,
    ) -> Answer<PublishFloorResponse> {
        let (caller, request) = self.open(request)?;
        self.publish(caller, request).await.map(Response::new)
    }

    async fn end_call(&self, request: Request<EndCallRequest>) -> Answer<()> {
        let (caller, request) = self.open(request)?;
        self.end(caller, request).await.map(Response::new)
    }

    type WatchEventsStream = Pin<Box<dyn Stream<Item = Result<Event, Status>> + Send>>;

    async fn watch_events(
        &self,
        request: Request<WatchEventsRequest>,
    ) -> Answer<Self::WatchEventsStream> {
        let events = self.watch(ConnectionPeer::of(&request)?, request.into_inner())?;
        Ok(Response::new(Box::pin(events)))
    }

    async fn explain_group(&self, request: Request<ExplainGroupRequest>) -> Answer<Explanation> {
        let (caller, request) = self.open(request)?;
        self.explain(caller, name(&request.pool, &request.id)).await.map(Response::new)
    }

    type CaptureStream = ReceiverStream<Result<CapturedPackets, Status>>;

    async fn capture(&self, request: Request<CaptureRequest>) -> Answer<Self::CaptureStream> {
        let packets =
            self.start_capture(ConnectionPeer::of(&request)?, request.into_inner()).await?;
        Ok(Response::new(packets.into()))
    }

    async fn list_nodes(&self, request: Request<ListNodesRequest>) -> Answer<ListNodesResponse> {
        Ok(Response::new(ListNodesResponse {
            nodes: self.nodes(self.access.caller(&request)?).await?,
        }))
    }

    async fn drain_node(&self, request: Request<DrainNodeRequest>) -> Answer<Node> {
        let (caller, request) = self.open(request)?;
        self.drain(caller, request).await.map(Response::new)
    }

    async fn move_pool(&self, request: Request<MovePoolRequest>) -> Answer<Pool> {
        let (caller, request) = self.open(request)?;
        self.move_to_node(caller, request).await.map(Response::new)
    }

    type ExportStateStream = Pin<Box<dyn Stream<Item = Result<BackupPart, Status>> + Send>>;

    async fn export_state(
        &self,
        request: Request<ExportStateRequest>,
    ) -> Answer<Self::ExportStateStream> {
        let parts = self.export(self.access.caller(&request)?).await?;
        Ok(Response::new(Box::pin(tokio_stream::iter(parts.into_iter().map(Ok)))))
    }

    async fn import_state(&self, request: Request<Streaming<ImportStateRequest>>) -> Answer<()> {
        let (caller, parts) = self.open(request)?;
        self.import(caller, parts).await.map(Response::new)
    }

    async fn get_status(&self, request: Request<GetStatusRequest>) -> Answer<GatewayStatus> {
        self.gateway_status(self.access.caller(&request)?).await.map(Response::new)
    }
}
