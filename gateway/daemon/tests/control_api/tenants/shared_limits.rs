//! What there is only so much of.

use mbms_control_api::v1::*;
use tokio::net::TcpStream;
use tonic::Code::ResourceExhausted;

use super::{Shared, capture_of, key};
use crate::client::{Client, assert_refused};
use crate::rig::eventually;

#[tokio::test]
async fn a_client_has_a_share_of_the_watchers() {
    let shared = Shared::start().await;
    let mut watchers = Vec::new();
    for (client, share) in [(&shared.fire, 112), (&shared.police, 56)] {
        for _ in 0..share {
            watchers.push(client.watch(Default::default()).await);
        }
        assert_refused(client.watch_events(Default::default()).await, ResourceExhausted, "share");
    }
    shared.client("gateway").watch(Default::default()).await;
    watchers.clear();
    eventually("room", async || shared.fire.watch_events(Default::default()).await.is_ok()).await;
}

#[tokio::test]
async fn a_client_has_a_share_of_a_worker_s_captures() {
    let shared = Shared::start().await;
    shared.fire.create_group(shared.fire_group("a", 0)).await.unwrap();
    let mut captures = Vec::new();
    for (client, pool, share) in [(&shared.fire, "fire", 2), (&shared.police, "police", 1)] {
        for _ in 0..share {
            captures.push(client.raw().capture(capture_of(pool)).await.unwrap());
        }
        assert_refused(client.raw().capture(capture_of(pool)).await, ResourceExhausted, "share");
    }
    shared.rig.api.raw().capture(capture_of("fire")).await.unwrap();
}

#[tokio::test]
async fn a_client_has_a_share_of_the_connections_and_silent_ones_take_none() {
    let shared = Shared::start().await;
    let connect = async |name| {
        let client = shared.client(name);
        client.get_status().await.ok().map(|_| client)
    };
    let mut clients = Vec::new();
    while let Some(client) = connect("fire").await {
        clients.push(client);
    }
    assert_eq!(clients.len(), 112);
    let mut silent = Vec::new();
    for _ in 0..300 {
        silent.push(TcpStream::connect(shared.rig.place(1)).await.unwrap());
    }
    assert!(connect("police").await.is_some() && connect("gateway").await.is_some());
}

#[tokio::test]
async fn a_flood_of_one_pool_s_requests_gets_none_of_another_s_refused() {
    let shared = Shared::start().await;
    shared.fire.create_group(shared.fire_group("a", 0)).await.unwrap();
    let mut flood = tokio::task::JoinSet::new();
    for client in (0..12).map(|_| shared.client("fire")) {
        for priority in 0..250 {
            let (client, group) = (client.clone(), Group { priority, ..shared.fire_group("a", 0) });
            flood.spawn(async move {
                drop(client.update_group(group, &["priority"]).await);
                drop(client.reserve_burst("fire/a").await);
            });
        }
    }
    let mut rounds = 0;
    while !flood.is_empty() {
        rounds += 1;
        let group = Group { priority: rounds, ..shared.rig.group("police/a", &[]) };
        shared.police.update_group(group, &["priority"]).await.unwrap();
        shared.police.take_floor("police/a", rounds).await;
        while flood.try_join_next().is_some() {}
    }
}

async fn stored_counts(api: &Client) -> usize {
    let mut parts = api.raw().export_state(ExportStateRequest {}).await.unwrap().into_inner();
    let mut counts = 0;
    while let Some(part) = parts.message().await.unwrap() {
        counts += part.entries.iter().filter(|entry| entry.key.starts_with("indexes/")).count();
    }
    counts
}

/// Twenty keys come and go, and one of them is used.
pub(super) async fn assert_only_used_keys_leave_a_count(shared: &Shared) {
    let fire = &shared.fire;
    for number in 0..20 {
        let id = format!("k{number}");
        let (key, secret) = key("fire", &id, number);
        fire.create_key(key, secret).await.unwrap();
        if number == 0 {
            fire.create_bearer(Bearer { key: id.clone(), ..shared.fire_bearer("b") })
                .await
                .unwrap();
            fire.delete_bearer("fire/b").await.unwrap();
        }
    }
    let deletions = (0..20).map(async |number| fire.delete_key(&format!("fire/k{number}")).await);
    futures_util::future::try_join_all(deletions).await.unwrap();
    eventually("one count", async || stored_counts(&shared.rig.api).await == 1).await;
}

#[tokio::test]
async fn keys_that_come_and_go_unused_leave_nothing_in_the_state() {
    assert_only_used_keys_leave_a_count(&Shared::start().await).await;
}
