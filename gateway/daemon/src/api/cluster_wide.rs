//! What spans the nodes of a cluster: listings of every pool, and events.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use mbms_control_api::v1 as api;
use mbms_control_api::v1::gateway_client::GatewayClient;
use mbms_engine::Name;
use tokio::task::JoinHandle;
use tonic::transport::Channel;
use tonic::{Request, Status};

use super::ApiService;
use super::listing::{self, MAX_PAGE_BYTES, ResourcePage};
use super::other_nodes::{NodeClients, on_behalf_of};
use crate::events::EventLog;
use crate::settings::{ClientRights, ClientRole};

const RECONNECT: Duration = Duration::from_millis(250);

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

impl NodeClients {
    /// Brings the events of every other node to this one's watchers.
    pub(crate) async fn gather_events(self, event_log: Arc<EventLog>) {
        let (mut views, mut followers) =
            (self.cluster.views(), BTreeMap::<_, JoinHandle<()>>::new());
        // A node that joins later has had no events that this one's watchers should not see.
        let mut after = 0;
        // One that comes back is followed from where it was left.
        let mut places = BTreeMap::<String, Arc<AtomicU64>>::new();
        while views.changed().await.is_ok() {
            let view = Arc::clone(&views.borrow_and_update());
            let nodes = view.nodes.values().map(|member| &member.node);
            let others = nodes.filter(|node| node.name != self.cluster.name());
            let others: BTreeMap<_, _> =
                others.map(|node| ((node.name.clone(), node.endpoint.clone()), node)).collect();
            let gone = followers.extract_if(.., |key, _| !others.contains_key(key));
            gone.for_each(|(_, task)| task.abort());
            for (key, node) in others {
                followers.entry(key).or_insert_with(|| {
                    let place = places.entry(node.name.clone()).or_insert(Arc::new(after.into()));
                    let (place, event_log) = (Arc::clone(place), Arc::clone(&event_log));
                    tokio::spawn(self.clone().follow(node.clone(), place, event_log))
                });
            }
            after = 1;
        }
    }

    async fn follow(self, node: api::Node, place: Arc<AtomicU64>, event_log: Arc<EventLog>) {
        // As a writer it has the reserve of watchers.
        let caller =
            ClientRights::unconfined(format!("node {}", self.cluster.name()), ClientRole::Writer);
        loop {
            let stream = async {
                let after = place.load(Ordering::Relaxed);
                let request =
                    on_behalf_of(&caller, api::WatchEventsRequest { after, ..Default::default() });
                let mut events = GatewayClient::new(self.channel(&node, &caller.name)?)
                    .watch_events(request)
                    .await?
                    .into_inner();
                while let Some(event) = events.message().await? {
                    let is_from_the_start = place.swap(event.number, Ordering::Relaxed) == 1;
                    match event.kind() {
                        api::EventKind::WatchStarted => {}
                        api::EventKind::Gap if is_from_the_start => {}
                        _ => event_log.relay(event),
                    }
                }
                Ok::<(), Status>(())
            };
            if let Err(status) = stream.await
                && status.code() != tonic::Code::Unavailable
            {
                tracing::warn!(
                    "cannot follow the events of node {}: {}",
                    node.name,
                    status.message()
                );
            }
            tokio::time::sleep(RECONNECT).await;
        }
    }
}
