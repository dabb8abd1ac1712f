//! What spans the nodes of a cluster: listings of every pool.

use std::sync::Arc;

use mbms_control_api::v1 as api;
use mbms_control_api::v1::gateway_client::GatewayClient;
use mbms_engine::Name;
use tonic::transport::Channel;
use tonic::{Request, Status};

use super::ApiService;
use super::listing::{self, MAX_PAGE_BYTES, ResourcePage};
use super::other_nodes::on_behalf_of;
use crate::settings::ClientRights;

/// The request of a List method for what pools hold.
pub(super) trait ClusterListRequest: Clone + Send + Sized {
    type Item: prost::Message;

    /// Its pool, page size and page token.
    fn parts(&mut self) -> (&mut String, &mut i32, &mut String);
    fn is_filtered(&self) -> bool;
    async fn here(
        self,
        api: &ApiService,
        caller: ClientRights,
    ) -> Result<ResourcePage<Self::Item>, Status>;
    async fn there(
        request: Request<Self>,
        node: GatewayClient<Channel>,
    ) -> Result<ResourcePage<Self::Item>, Status>;
}

macro_rules! listings {
    ($($request:ident: $item:ident, $items:ident, $method:ident, [$($filter:ident),*];)*) => {$(
        impl ClusterListRequest for api::$request {
            type Item = api::$item;

            fn parts(&mut self) -> (&mut String, &mut i32, &mut String) {
                (&mut self.pool, &mut self.page_size, &mut self.page_token)
            }

            fn is_filtered(&self) -> bool {
                [&self.pool $(, &self.$filter)*].iter().any(|filter| !filter.is_empty())
            }

            async fn here(self, api: &ApiService, caller: ClientRights) -> Result<ResourcePage<Self::Item>, Status> {
                api.$items(caller, self).await
            }

            async fn there(request: Request<Self>, mut node: GatewayClient<Channel>) -> Result<ResourcePage<Self::Item>, Status> {
                let page = node.$method(request).await?.into_inner();
                Ok((page.$items, page.next_page_token))
            }
        }
    )*};
}

listings! {
    ListBearersRequest: Bearer, bearers, list_bearers, [];
    ListGroupsRequest: Group, groups, list_groups, [bearer];
    ListListenersRequest: Listener, listeners, list_listeners, [group, user];
    ListKeysRequest: Key, keys, list_keys, [];
    ListTmgisRequest: Tmgi, tmgis, list_tmgis, [];
}

impl ApiService {
    /// Fills a page from the owners of the pools, one pool after the other.
    pub(super) async fn list<L: ClusterListRequest>(
        &self,
        caller: ClientRights,
        mut request: L,
    ) -> Result<ResourcePage<L::Item>, Status> {
        let Some(peers) = self.other_nodes.as_ref().filter(|_| !request.is_filtered()) else {
            return request.here(self, caller).await;
        };
        let (_, &mut size, token) = request.parts();
        let (size, after) = listing::bounds(size, token)?;
        let last_view = |_| Arc::clone(&peers.cluster.views().borrow());
        let view = peers.cluster.look().await.unwrap_or_else(last_view);
        let (mut items, mut bytes) = (Vec::new(), 0);
        let onward = view.pools.keys().filter(|pool| pool.as_str() >= after.pool());
        for pool in onward.filter(|pool| caller.scope.includes(pool)) {
            if items.len() >= size || bytes >= MAX_PAGE_BYTES / 4 {
                return Ok((items, listing::token(&Name::new(pool, ""))));
            }
            let (wanted, room, _) = request.parts();
            (*wanted, *room) = (pool.clone(), (size - items.len()) as i32);
            let (more, token) = match peers.owner_of(pool).await? {
                Some(owner) => {
                    L::there(on_behalf_of(&caller, request.clone()), peers.client(&owner, &caller)?)
                        .await?
                }
                None => request.clone().here(self, caller.clone()).await?,
            };
            bytes += more.iter().map(prost::Message::encoded_len).sum::<usize>();
            items.extend(more);
            if !token.is_empty() {
                return Ok((items, token));
            }
        }
        Ok((items, String::new()))
    }
}
