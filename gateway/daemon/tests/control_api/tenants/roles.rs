//! Every method that the gateway lists by reflection, called in every role.

use std::collections::BTreeMap;

use mbms_control_api::v1::*;
use prost::Message;
use prost_types::FileDescriptorProto;
use tonic::Code;
use tonic_reflection::pb::v1::ServerReflectionRequest;
use tonic_reflection::pb::v1::server_reflection_client::ServerReflectionClient;
use tonic_reflection::pb::v1::server_reflection_request::MessageRequest;
use tonic_reflection::pb::v1::server_reflection_response::MessageResponse;

use super::{Shared, capture_of, fire_listener, key};
use crate::client::{Client, floor, taken};

/// The least that a caller must be, for a call about the pool `fire`.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
enum Standing {
    Unlisted,
    Listed,
    Reader,
    Writer,
    Operator,
}

async fn reflected_file(api: &Client, symbol: &str) -> FileDescriptorProto {
    let message_request = Some(MessageRequest::FileContainingSymbol(symbol.into()));
    let request =
        tokio_stream::once(ServerReflectionRequest { message_request, ..Default::default() });
    let mut reflection = ServerReflectionClient::new(api.0.clone());
    let mut answers = reflection.server_reflection_info(request).await.unwrap().into_inner();
    match answers.message().await.unwrap().unwrap().message_response {
        Some(MessageResponse::FileDescriptorResponse(files)) => {
            Message::decode(&files.file_descriptor_proto[0][..]).unwrap()
        }
        other => panic!("{other:?}"),
    }
}

/// Calls each method, and gives its name, what it needs, and whether the caller was denied.
async fn call_all(shared: &Shared, api: &Client) -> BTreeMap<String, (Standing, bool)> {
    let mut outcomes = BTreeMap::new();
    let (pool, mut raw) = (|| String::from("fire"), api.raw());
    macro_rules! cases {
        ($($need:ident: $($method:ident($request:expr)),+;)+) => {$($(
            let answer = Box::pin(raw.$method($request)).await;
            let is_denied = answer.is_err_and(|status| status.code() == Code::PermissionDenied);
            outcomes.insert(stringify!($method).replace('_', ""), (Standing::$need, is_denied));
        )+)+};
    }
    macro_rules! of_pool {
        ($request:ident) => {
            $request { pool: pool(), ..Default::default() }
        };
    }
    let (group, bearer) = (shared.fire_group("a", 0), Some(shared.fire_bearer("b")));
    let (listener, (key, secret)) = (fire_listener("a", "127.0.0.9:9"), key("fire", "k", 1));
    let own_pool = Some(Pool { id: pool(), ..Default::default() });
    cases! {
        Listed: list_pools(ListPoolsRequest::default()), get_status(GetStatusRequest {}),
            list_nodes(ListNodesRequest {});
        Reader: get_pool(GetPoolRequest { id: pool() }), watch_events(of_pool!(WatchEventsRequest)),
            get_bearer(of_pool!(GetBearerRequest)), list_bearers(of_pool!(ListBearersRequest)),
            get_group(of_pool!(GetGroupRequest)), list_groups(of_pool!(ListGroupsRequest)),
            get_listener(of_pool!(GetListenerRequest)), list_listeners(of_pool!(ListListenersRequest)),
            get_key(of_pool!(GetKeyRequest)), list_keys(of_pool!(ListKeysRequest)),
            list_tmgis(of_pool!(ListTmgisRequest)), explain_group(of_pool!(ExplainGroupRequest)),
            get_announcement(of_pool!(GetAnnouncementRequest));
        Writer: create_pool(CreatePoolRequest { pool: own_pool.clone() }),
            update_pool(UpdatePoolRequest { pool: own_pool, update_mask: None }),
            create_bearer(CreateBearerRequest { bearer: bearer.clone() }),
            update_bearer(UpdateBearerRequest { bearer, update_mask: None }),
            create_group(CreateGroupRequest { group: Some(group.clone()) }),
            batch_create_groups(BatchCreateGroupsRequest { groups: vec![group.clone()] }),
            update_group(UpdateGroupRequest { group: Some(group), update_mask: None }),
            create_listener(CreateListenerRequest { listener: Some(listener.clone()) }),
            batch_put_listeners(BatchPutListenersRequest { listeners: vec![listener.clone()] }),
            update_listener(UpdateListenerRequest { listener: Some(listener), update_mask: None }),
            create_key(CreateKeyRequest { key: Some(key), secret: Some(secret) }),
            allocate_tmgi(of_pool!(AllocateTmgiRequest)), release_tmgi(of_pool!(ReleaseTmgiRequest)),
            report_listening(of_pool!(ReportListeningRequest)), capture(capture_of("fire")),
            reserve_burst(of_pool!(ReserveBurstRequest)), set_call_state(of_pool!(SetCallStateRequest)),
            publish_floor(floor("fire/a", taken(1))), end_call(of_pool!(EndCallRequest)),
            delete_listener(of_pool!(DeleteListenerRequest)), delete_key(of_pool!(DeleteKeyRequest)),
            batch_remove_listeners(of_pool!(BatchRemoveListenersRequest)),
            delete_group(of_pool!(DeleteGroupRequest)), delete_bearer(of_pool!(DeleteBearerRequest)),
            delete_pool(DeletePoolRequest { id: pool(), allow_missing: false });
        Operator: drain_node(DrainNodeRequest::default()), export_state(ExportStateRequest {}),
            move_pool(MovePoolRequest { id: pool(), node: "a".into() }),
            import_state(tokio_stream::once(ImportStateRequest::default()));
    }
    outcomes
}

#[tokio::test]
async fn each_method_is_denied_to_exactly_those_who_lack_its_role_or_pool() {
    let shared = Shared::start().await;
    let file = reflected_file(&shared.rig.api, "mbms.v1.Gateway").await;
    let mut methods: Vec<_> =
        file.service[0].method.iter().map(|it| it.name().to_lowercase()).collect();
    methods.sort();
    for (name, standing) in [
        ("visitor", Standing::Unlisted),
        ("police", Standing::Listed),
        ("fire-monitor", Standing::Reader),
        ("fire", Standing::Writer),
        ("gateway", Standing::Operator),
    ] {
        let outcomes = call_all(&shared, &shared.client(name)).await;
        assert_eq!(Vec::from_iter(outcomes.keys().cloned()), methods, "each needs a case");
        for (method, (need, is_denied)) in outcomes {
            assert_eq!(is_denied, standing < need, "{method} by {name}");
        }
    }
}

#[tokio::test]
async fn reflection_describes_the_details_of_an_error() {
    let file = reflected_file(&crate::rig::Rig::start().api, "google.rpc.BadRequest").await;
    assert_eq!(file.package(), "google.rpc");
}
