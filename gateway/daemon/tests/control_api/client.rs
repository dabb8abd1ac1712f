//! The generated client, with the wrapping of requests and answers taken off.

use std::fmt::Debug;

use mbms_control_api::v1::gateway_client::GatewayClient;
use mbms_control_api::v1::publish_floor_request::State;
use mbms_control_api::v1::*;
use prost_types::FieldMask;
use tonic::transport::{Channel, Endpoint};
use tonic::{Code, Response, Status, Streaming};
use tonic_types::StatusExt;

use crate::rig::PATIENCE;

pub(crate) type Answer<T> = Result<T, Status>;

/// Where a method takes a name, that is `id` or `pool/id`.
#[derive(Clone)]
pub(crate) struct Client(pub(crate) Channel);

/// Defines methods that each make one call.
macro_rules! calls {
    ($($name:ident($($argument:ident: $type:ty),*) -> $answer:ty = $request:expr;)*) => {
        $(pub(crate) async fn $name(&self, $($argument: $type),*) -> Answer<$answer> {
            self.raw().$name($request).await.map(Response::into_inner)
        })*
    };
}

impl Client {
    /// Connects with the first call, to a place that the `ready` line names.
    pub(crate) fn to(place: &str) -> Self {
        Self(endpoint(place).connect_lazy())
    }

    pub(crate) fn raw(&self) -> GatewayClient<Channel> {
        GatewayClient::new(self.0.clone())
    }

    calls! {
        create_pool(pool: Pool) -> Pool = CreatePoolRequest { pool: Some(pool) };
        get_pool(id: &str) -> Pool = GetPoolRequest { id: id.into() };
        list_pools(request: ListPoolsRequest) -> ListPoolsResponse = request;
        update_pool(pool: Pool, paths: &[&str]) -> Pool =
            UpdatePoolRequest { pool: Some(pool), update_mask: mask(paths) };
        delete_pool(id: &str) -> () = DeletePoolRequest { id: id.into(), allow_missing: false };

        create_bearer(bearer: Bearer) -> Bearer = CreateBearerRequest { bearer: Some(bearer) };
        get_bearer(name: &str) -> Bearer = GetBearerRequest { id: id(name), pool: pool(name) };
        list_bearers(request: ListBearersRequest) -> ListBearersResponse = request;
        update_bearer(bearer: Bearer, paths: &[&str]) -> Bearer =
            UpdateBearerRequest { bearer: Some(bearer), update_mask: mask(paths) };
        delete_bearer(name: &str) -> () =
            DeleteBearerRequest { id: id(name), pool: pool(name), allow_missing: false };

        create_group(group: Group) -> Group = CreateGroupRequest { group: Some(group) };
        batch_create_groups(groups: Vec<Group>) -> BatchCreateGroupsResponse =
            BatchCreateGroupsRequest { groups };
        get_group(name: &str) -> Group = GetGroupRequest { id: id(name), pool: pool(name) };
        list_groups(request: ListGroupsRequest) -> ListGroupsResponse = request;
        update_group(group: Group, paths: &[&str]) -> Group =
            UpdateGroupRequest { group: Some(group), update_mask: mask(paths) };
        delete_group(name: &str) -> () =
            DeleteGroupRequest { id: id(name), pool: pool(name), allow_missing: false };

        create_listener(listener: Listener) -> Listener =
            CreateListenerRequest { listener: Some(listener) };
        get_listener(name: &str, user: &str) -> Listener =
            GetListenerRequest { user: user.into(), group: id(name), pool: pool(name) };
        list_listeners(request: ListListenersRequest) -> ListListenersResponse = request;
        update_listener(listener: Listener, paths: &[&str]) -> Listener =
            UpdateListenerRequest { listener: Some(listener), update_mask: mask(paths) };
        batch_put_listeners(listeners: Vec<Listener>) -> BatchPutListenersResponse =
            BatchPutListenersRequest { listeners };
        batch_remove_listeners(name: &str, users: Vec<String>) -> () =
            BatchRemoveListenersRequest { group: id(name), pool: pool(name), users };
        report_listening(request: ReportListeningRequest) -> ReportListeningResponse = request;

        create_key(key: Key, secret: KeySecret) -> Key =
            CreateKeyRequest { key: Some(key), secret: Some(secret) };
        get_key(name: &str) -> Key = GetKeyRequest { id: id(name), pool: pool(name) };
        list_keys(request: ListKeysRequest) -> ListKeysResponse = request;
        delete_key(name: &str) -> () =
            DeleteKeyRequest { id: id(name), pool: pool(name), allow_missing: false };

        reserve_burst(name: &str) -> ReserveBurstResponse =
            ReserveBurstRequest { group: id(name), pool: pool(name) };
        set_call_state(name: &str, state: CallState) -> CallState =
            SetCallStateRequest { group: id(name), pool: pool(name), call_state: Some(state) };
        publish_floor(request: PublishFloorRequest) -> PublishFloorResponse = request;
        end_call(name: &str) -> () = EndCallRequest { group: id(name), pool: pool(name) };

        watch_events(request: WatchEventsRequest) -> Streaming<Event> = request;
        list_nodes() -> ListNodesResponse = ListNodesRequest {};
        drain_node(name: &str, resume: bool) -> Node = DrainNodeRequest { name: name.into(), resume };
        move_pool(id: &str, node: &str) -> Pool = MovePoolRequest { id: id.into(), node: node.into() };
        get_status() -> GatewayStatus = GetStatusRequest {};
    }

    /// Every group of a pool, or of all, without what it is doing.
    pub(crate) async fn groups(&self, pool: &str) -> Vec<Group> {
        let request = ListGroupsRequest { pool: pool.into(), ..Default::default() };
        let page = self.list_groups(request).await.unwrap();
        assert_eq!(page.next_page_token, "");
        page.groups.into_iter().map(|group| Group { status: None, ..group }).collect()
    }

    /// Every bearer of a pool, or of all, without what it is doing.
    pub(crate) async fn bearers(&self, pool: &str) -> Vec<Bearer> {
        let request = ListBearersRequest { pool: pool.into(), ..Default::default() };
        let page = self.list_bearers(request).await.unwrap();
        assert_eq!(page.next_page_token, "");
        page.bearers.into_iter().map(|bearer| Bearer { status: None, ..bearer }).collect()
    }

    /// Gives the floor to a talker, and returns the state's number.
    pub(crate) async fn take_floor(&self, name: &str, talker: u32) -> u16 {
        let answer = self.publish_floor(floor(name, taken(talker))).await.unwrap();
        answer.sequence_number.try_into().unwrap()
    }

    /// A stream that has begun.
    pub(crate) async fn watch(&self, request: WatchEventsRequest) -> Watcher {
        let mut watcher = Watcher { events: self.watch_events(request).await.unwrap(), last: 0 };
        assert_eq!(watcher.next().await.kind(), EventKind::WatchStarted);
        watcher
    }
}

pub(crate) struct Watcher {
    events: Streaming<Event>,
    /// The number of the latest event.
    pub(crate) last: u64,
}

impl Watcher {
    pub(crate) async fn try_next(&mut self) -> Answer<Event> {
        let event = tokio::time::timeout(PATIENCE, self.events.message()).await;
        let event = event.expect("an event in time")?.expect("a stream that goes on");
        assert!(event.number > self.last, "{event:?} follows {}", self.last);
        self.last = event.number;
        Ok(event)
    }

    pub(crate) async fn next(&mut self) -> Event {
        self.try_next().await.unwrap()
    }

    pub(crate) async fn expect(&mut self, kind: EventKind, group: &str) -> Event {
        let event = self.next().await;
        assert_eq!((event.kind(), event.group.as_str()), (kind, group), "{event:?}");
        event
    }
}

pub(crate) fn endpoint(place: &str) -> Endpoint {
    let uri = if place.starts_with("unix:") { place.into() } else { format!("http://{place}") };
    Endpoint::from_shared(uri).unwrap().timeout(PATIENCE)
}

pub(crate) fn floor(name: &str, state: State) -> PublishFloorRequest {
    let (group, pool) = (id(name), pool(name));
    PublishFloorRequest { group, pool, state: Some(state), ..Default::default() }
}

pub(crate) fn taken(talker: u32) -> State {
    State::Taken(FloorTaken { talker_ssrc: Some(talker), ..Default::default() })
}

pub(crate) fn id(name: &str) -> String {
    name.split_once('/').map_or(name, |(_, id)| id).into()
}

pub(crate) fn pool(name: &str) -> String {
    name.split_once('/').map_or("", |(pool, _)| pool).into()
}

fn mask(paths: &[&str]) -> Option<FieldMask> {
    Some(FieldMask { paths: paths.iter().map(ToString::to_string).collect() })
}

/// Asserts a refusal that names a field, and returns its message.
#[track_caller]
pub(crate) fn assert_violation(answer: Answer<impl Debug>, code: Code, field: &str) -> String {
    let status = answer.unwrap_err();
    let violations = status.get_details_bad_request().map(|details| details.field_violations);
    let fields: Vec<_> = violations.iter().flatten().map(|v| v.field.as_str()).collect();
    assert_eq!((status.code(), fields), (code, vec![field]), "{}", status.message());
    status.message().into()
}

#[track_caller]
pub(crate) fn assert_refused(answer: Answer<impl Debug>, code: Code, words: &str) {
    let status = answer.unwrap_err();
    assert!(status.code() == code && status.message().contains(words), "{status:?}");
}

#[track_caller]
pub(crate) fn assert_says(text: impl ToString, words: &str) {
    let text = text.to_string();
    assert!(text.contains(words), "no {words:?} in:\n{text}");
}
