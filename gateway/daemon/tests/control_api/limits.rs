//! Each limit lets the last one in, and refuses the next.

use futures_util::future::try_join_all;
use mbms_control_api::v1::*;
use prost::Message;
use tonic::Code::{InvalidArgument, NotFound, OutOfRange, ResourceExhausted};

use crate::client::{Client, assert_refused, assert_violation};
use crate::rig::{File, Rig, eventually};

#[tokio::test]
async fn a_request_is_at_most_4_mib() {
    const MOST: usize = 4 << 20;
    let rig = Rig::start();
    let id = "x".repeat(MOST - 5);
    assert_eq!(GetPoolRequest { id: id.clone() }.encoded_len(), MOST);
    assert_violation(rig.api.get_pool(&id).await, NotFound, "id");
    assert_refused(rig.api.get_pool(&(id + "x")).await, OutOfRange, &MOST.to_string());
    rig.api.get_status().await.unwrap();
}

#[tokio::test]
async fn a_batch_and_a_page_hold_at_most_1000() {
    let rig = Rig::start();
    let group = |number| Group { mux: true, ..rig.group(&format!("g{number}"), &[]) };
    let batch = |count| rig.api.batch_create_groups((0..count).map(group).collect());
    assert_violation(batch(1001).await, InvalidArgument, "groups");
    let wide = Group { bearers: vec!["north".into(); 1024], ..group(0) };
    let refused = rig.api.batch_create_groups(vec![wide.clone(); 16]).await;
    assert_violation(refused, NotFound, "groups[0].bearers");
    assert_violation(rig.api.batch_create_groups(vec![wide; 17]).await, InvalidArgument, "groups");
    batch(1000).await.unwrap();
    rig.api.create_group(group(1000)).await.unwrap();

    for (page_size, length) in [(0, 100), (1000, 1000), (i32::MAX, 1000)] {
        let request = ListGroupsRequest { page_size, ..Default::default() };
        let page = rig.api.list_groups(request).await.unwrap();
        assert_eq!((page.groups.len(), page.next_page_token.is_empty()), (length, false));
    }
}

#[tokio::test]
async fn pages_of_large_groups_stay_within_what_a_client_takes_by_default() {
    const GROUPS: usize = 600;
    let rig = Rig::start();
    let ids = Vec::from_iter((0..56).map(|number| format!("{number:063}")));
    let bearer = |id: &String| Bearer { max_groups: 1000, ..rig.bearer(id) };
    try_join_all(ids.iter().map(|id| rig.api.create_bearer(bearer(id)))).await.unwrap();
    let group =
        |number| Group { bearers: ids.clone(), mux: true, ..rig.group(&format!("g{number}"), &[]) };
    for first in (0..GROUPS).step_by(200) {
        rig.api.batch_create_groups((first..first + 200).map(group).collect()).await.unwrap();
    }
    let request = ListGroupsRequest { page_size: 1000, ..Default::default() };
    let first = rig.api.list_groups(request.clone()).await.unwrap();
    let request = ListGroupsRequest { page_token: first.next_page_token.clone(), ..request };
    let second = rig.api.list_groups(request).await.unwrap();
    assert!(first.encoded_len() + second.encoded_len() > 4 << 20);
    assert_eq!((first.groups.len() + second.groups.len(), &*second.next_page_token), (GROUPS, ""));
}

#[tokio::test]
async fn there_are_at_most_1024_pools() {
    let rig = Rig::start();
    try_join_all((1..1024).map(|n| rig.api.create_pool(rig.pool(&format!("p{n}"), 0))))
        .await
        .unwrap();
    assert_violation(rig.api.create_pool(rig.pool("late", 0)).await, ResourceExhausted, "pool.id");
    rig.add_pool("p1", 0).await;
    rig.api.delete_pool("p1").await.unwrap();
    rig.add_pool("late", 0).await;
}

#[tokio::test]
async fn there_are_at_most_256_watchers() {
    let rig = Rig::start();
    // One connection takes only so many calls at once.
    let clients = [Client::to(rig.place(0)), Client::to(rig.place(0))];
    let mut watchers = Vec::new();
    for client in clients.iter().cycle().take(256) {
        watchers.push(client.watch(Default::default()).await);
    }
    let refused = rig.api.watch_events(Default::default()).await;
    assert_refused(refused, ResourceExhausted, "256 watchers");
    watchers.pop();
    eventually("room", async || rig.api.watch_events(Default::default()).await.is_ok()).await;
}

#[tokio::test]
async fn a_listener_has_at_most_256_connections_and_crowds_out_no_other() {
    let control = r#"listen = ["unix:api", "127.0.0.1:0"]"#.into();
    let rig = Rig::start_with(File { control, ..File::default() }, tempfile::tempdir().unwrap());
    let connect = async || {
        let client = Client::to(rig.place(1));
        client.get_status().await.map(|_| client)
    };
    let mut clients = Vec::new();
    for _ in 0..256 {
        clients.push(connect().await.unwrap());
    }
    assert!(connect().await.is_err());
    let is_logged = async || rig.gateway.log().contains("has its 256 connections");
    eventually("a line in the log", is_logged).await;
    rig.api.get_status().await.unwrap();
    clients.pop();
    eventually("room", async || connect().await.is_ok()).await;
}
