//! Beside other releases: a newer one's fields are kept, and an older one is given none to lose.

use std::collections::BTreeMap;

use mbms_control_api::v1::*;
use prost::Message;
use tonic::Code::FailedPrecondition;

use super::{export, import, node_on_etcd, unicast_group};
use crate::client::{Client, assert_says, assert_violation};
use crate::cluster::wait_for_owner;
use crate::rig::{Rig, eventually};

/// What a newer release may add to a group. Appended to one, it is merged in.
#[derive(Clone, PartialEq, Message)]
struct NewerGroup {
    #[prost(message, optional, tag = "10")]
    timers: Option<NewerPart>,
    #[prost(uint32, tag = "99")]
    setting: u32,
}

/// And to any other message.
#[derive(Clone, PartialEq, Message)]
struct NewerPart {
    #[prost(uint32, tag = "99")]
    setting: u32,
}

const NEWER: NewerGroup = NewerGroup { timers: Some(NewerPart { setting: 7 }), setting: 8 };
const GROUP: &str = "groups/default/g";

async fn exported(api: &Client, key: &str) -> Vec<u8> {
    export(api).await.into_iter().find(|entry| entry.key == key).unwrap().value
}

async fn import_newer_group(rig: &Rig) {
    rig.api.create_group(unicast_group(rig, "g")).await.unwrap();
    let mut backup = export(&rig.api).await;
    rig.api.delete_group("g").await.unwrap();
    backup.iter_mut().find(|entry| entry.key == GROUP).unwrap().value.extend(NEWER.encode_to_vec());
    import(&rig.api, &backup).await.unwrap();
}

async fn assert_kept_by_an_update(rig: &Rig, priority: u32) {
    let timers = Some(Timers { unmap_repeats: Some(priority), ..Default::default() }.into());
    let update = Group { id: "g".into(), priority, timers, ..Default::default() };
    eventually("an update", async || rig.api.update_group(update.clone(), &[]).await.is_ok()).await;
    let stored = exported(&rig.api, GROUP).await;
    assert_eq!(NewerGroup::decode(&stored[..]).unwrap(), NEWER);
    let known = Group::decode(&stored[..]).unwrap();
    assert_eq!((known.priority, known.timers), (priority, update.timers));
}

#[tokio::test]
async fn unknown_fields_last_through_updates_and_restarts_until_a_delete() {
    let mut rig = Rig::start();
    import_newer_group(&rig).await;
    assert_kept_by_an_update(&rig, 1).await;
    rig.restart();
    assert_kept_by_an_update(&rig, 2).await;
    rig.api.delete_group("g").await.unwrap();
    rig.api.create_group(unicast_group(&rig, "g")).await.unwrap();
    let stored = exported(&rig.api, GROUP).await;
    assert_eq!(NewerGroup::decode(&stored[..]).unwrap(), NewerGroup::default());
}

#[tokio::test]
async fn unknown_fields_come_with_a_pool_that_is_adopted() {
    let Some((rig, _etcd)) = node_on_etcd("", "").await else { return };
    import_newer_group(&rig).await;
    assert_kept_by_an_update(&rig, 1).await;
}

#[tokio::test]
async fn unknown_fields_in_etcd_last_through_an_update() {
    let Some((mut rig, etcd)) = node_on_etcd("", "").await else { return };
    let (pool, newer) = (rig.add_pool("fire", 1).await, NewerPart { setting: 7 });
    rig.gateway.stop().unwrap();
    etcd.put("state/pools/fire", &[pool.encode_to_vec(), newer.encode_to_vec()].concat()).await;
    rig.restart();
    wait_for_owner(&rig.api, "fire", "a").await;
    let ports = Some(PortRange { first: 20_000, last: 21_000 });
    rig.api.update_pool(Pool { ports, ..pool }, &["ports"]).await.unwrap();
    let stored = etcd.get("state/pools/fire").await;
    assert_eq!(Pool::decode(stored.value()).unwrap().ports, ports);
    assert_eq!(NewerPart::decode(stored.value()).unwrap(), newer);
}

#[tokio::test]
async fn settings_that_the_first_release_would_lose_are_refused_while_it_is_in_the_cluster() {
    let Some((mut rig, etcd)) = node_on_etcd("", "").await else { return };
    etcd.add_node("old", &[]).await;
    rig.api.list_nodes().await.unwrap();
    let (api, muxed) = (rig.api.clone(), Bearer { mux: true, ..rig.bearer("north") });
    let refusal =
        assert_violation(api.create_bearer(muxed.clone()).await, FailedPrecondition, "bearer.mux");
    assert_says(&refusal, "node old runs an older release, and would lose it; upgrade");
    let timers = Some(Timers { replay_taken_off: Some(true), ..Default::default() }.into());
    let batch = vec![unicast_group(&rig, "f"), Group { timers, ..unicast_group(&rig, "g") }];
    let field = "groups[1].timers.replay_taken_off";
    assert_violation(api.batch_create_groups(batch).await, FailedPrecondition, field);

    // What the mask leaves out is not set, and nor is what the gateway has filled in.
    rig.add_bearer("north").await;
    api.update_bearer(muxed.clone(), &["bitrate"]).await.unwrap();
    assert_violation(
        api.update_bearer(muxed.clone(), &["mux"]).await,
        FailedPrecondition,
        "bearer.mux",
    );
    let (tmgi, signalling_bearer) = ("00000200f110".into(), "north".into());
    api.create_bearer(Bearer { tmgi, signalling_bearer, ..rig.bearer("south") }).await.unwrap();
    api.update_bearer(api.get_bearer("south").await.unwrap(), &["*"]).await.unwrap();
    rig.add_group("h").await;
    let listener = Listener {
        user: "sip:unit-1@example.org".into(),
        group: "h".into(),
        media: "127.99.0.1:40000".into(),
        bearers: vec!["north".into()],
        reported_bearers: vec!["north".into()],
        status: Some(ListenerStatus { unreachable: true, ..Default::default() }.into()),
        ..Default::default()
    };
    api.create_listener(listener).await.unwrap();

    let server = rig.site.addresses.server;
    rig.file.resources += &format!(
        "[[group]]\nid='i'\nuri='sip:i@example.org'\ndelivery='unicast'\nserver='{server}'\nserver_ssrc=5"
    );
    assert_says(rig.reload().unwrap_err(), "server_ssrc: node old");
    rig.restart();
    assert_says(rig.gateway.log(), "server_ssrc: node old");

    etcd.delete("live/nodes/old").await;
    rig.api.list_nodes().await.unwrap();
    wait_for_owner(&rig.api, "default", "a").await;
    rig.api
        .create_bearer(Bearer { id: "east".into(), tmgi: "00000300f110".into(), ..muxed })
        .await
        .unwrap();
    rig.reload().unwrap();
}

/// What a node appends to its entry.
#[derive(Clone, PartialEq, Message)]
struct KnownFields {
    #[prost(btree_map = "string, uint32", tag = "1900")]
    highest: BTreeMap<String, u32>,
}

#[tokio::test]
async fn a_later_release_says_which_fields_it_knows() {
    let Some((rig, etcd)) = node_on_etcd("", "").await else { return };
    let mut known = KnownFields::decode(etcd.get("live/nodes/a").await.value()).unwrap();
    assert!(known.highest.insert("Bearer".into(), 27).unwrap() > 27);
    assert!(!known.highest.contains_key("BearerStatus"));
    etcd.add_node("old", &known.encode_to_vec()).await;
    rig.api.list_nodes().await.unwrap();
    let muxed = Bearer { mux: true, ..rig.bearer("north") };
    let paging = Bearer { paging: Some(false), ..muxed.clone() };
    assert_violation(rig.api.create_bearer(paging).await, FailedPrecondition, "bearer.paging");
    rig.api.create_bearer(muxed).await.unwrap();
}
