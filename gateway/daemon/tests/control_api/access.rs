//! Mutual TLS, roles and pools.

use std::fs;

use mbms_control_api::v1::*;
use tonic::Code::{PermissionDenied, Unauthenticated};

use crate::authority::{Authority, params};
use crate::client::{Answer, Client, assert_refused, assert_says, floor, taken};
use crate::rig::{File, Rig, eventually};

const CONTROL: &str = r#"listen = ["unix:api", "127.0.0.1:0"]
tls = { certificate = "own.pem", key = "own.key", client_ca = "ca.pem" }
client = [
  { name = "admin", role = "writer", pools = ["*"] },
  { name = "monitor", role = "reader", pools = ["*"] },
  { name = "fire.example.org", role = "writer", pools = ["fire"] },
]"#;

/// The pools `default` and `fire`, each with a bearer and a group. The rig's own client is on the
/// Unix socket.
async fn guarded() -> (Rig, Authority) {
    let (authority, directory) = (Authority::new(), tempfile::tempdir().unwrap());
    authority.install(directory.path());
    let rig = Rig::start_with(File { control: CONTROL.into(), ..File::default() }, directory);
    rig.add_pool("fire", 1).await;
    for pool in ["default", "fire"] {
        rig.add_bearer(&format!("{pool}/north")).await;
        rig.add_group(&format!("{pool}/a")).await;
    }
    (rig, authority)
}

/// Calls each method that reads one pool.
async fn reads(api: &Client, pool: &str) -> Vec<Answer<()>> {
    let own = || pool.to_owned();
    vec![
        api.get_pool(pool).await.map(drop),
        api.get_bearer(&format!("{pool}/north")).await.map(drop),
        api.get_group(&format!("{pool}/a")).await.map(drop),
        api.list_bearers(ListBearersRequest { pool: own(), ..Default::default() }).await.map(drop),
        api.list_groups(ListGroupsRequest { pool: own(), ..Default::default() }).await.map(drop),
        api.watch_events(WatchEventsRequest { pool: own(), ..Default::default() }).await.map(drop),
    ]
}

/// Calls each method that changes one pool, in an order in which all can succeed.
async fn writes(rig: &Rig, api: &Client, pool: &str) -> Vec<Answer<()>> {
    let [a, b, north] = ["a", "b", "north"].map(|id| format!("{pool}/{id}"));
    vec![
        api.create_pool(rig.pool(pool, 1)).await.map(drop),
        api.update_pool(rig.pool(pool, 1), &[]).await.map(drop),
        api.create_bearer(rig.bearer(&north)).await.map(drop),
        api.update_bearer(rig.bearer(&north), &[]).await.map(drop),
        api.create_group(rig.group(&b, &[])).await.map(drop),
        api.batch_create_groups(vec![rig.group(&b, &[])]).await.map(drop),
        api.update_group(rig.group(&a, &[]), &[]).await.map(drop),
        api.reserve_burst(&a).await.map(drop),
        api.set_call_state(&a, CallState::default()).await.map(drop),
        api.publish_floor(floor(&a, taken(1))).await.map(drop),
        api.end_call(&a).await,
        api.delete_group(&a).await,
        api.delete_group(&b).await,
        api.delete_bearer(&north).await,
        api.delete_pool(pool).await,
    ]
}

#[tokio::test]
async fn a_caller_without_a_valid_certificate_of_the_authority_cannot_connect() {
    let (rig, authority) = guarded().await;
    let (place, admin) = (rig.place(1), || params("admin", &[]));
    let mut expired = admin();
    expired.not_after = rcgen::date_time_ymd(2001, 1, 1);
    for stranger in [
        authority.client_as(place, None),
        authority.client_as(place, Some(Authority::new().identity(admin()))),
        authority.client_as(place, Some(authority.identity(expired))),
        Client::to(place),
    ] {
        stranger.delete_group("a").await.unwrap_err();
    }
    let is_logged = async || rig.gateway.log().contains("refused a connection");
    eventually("a line in the log", is_logged).await;
    authority.client(place, "admin").delete_group("a").await.unwrap();
}

#[tokio::test]
async fn a_name_that_is_not_listed_can_do_nothing() {
    let (rig, authority) = guarded().await;
    let api = authority.client(rig.place(1), "visitor");
    let mut answers = [reads(&api, "fire").await, writes(&rig, &api, "fire").await].concat();
    answers.push(api.get_status().await.map(drop));
    answers.push(api.list_pools(Default::default()).await.map(drop));
    answers.push(api.watch_events(Default::default()).await.map(drop));
    answers.into_iter().for_each(|answer| assert_refused(answer, PermissionDenied, "\"visitor\""));
}

#[tokio::test]
async fn a_reader_reads_and_cannot_write() {
    let (rig, authority) = guarded().await;
    let api = authority.client(rig.place(1), "monitor");
    for answer in writes(&rig, &api, "fire").await {
        assert_refused(answer, PermissionDenied, "is a reader");
    }
    assert_refused(api.batch_create_groups(Vec::new()).await, PermissionDenied, "is a reader");
    reads(&api, "fire").await.into_iter().for_each(Result::unwrap);
}

#[tokio::test]
async fn a_writer_can_do_all_in_its_pools_and_nothing_outside() {
    let (rig, authority) = guarded().await;
    let by_dns_name = authority.identity(params("some server", &["fire.example.org"]));
    let api = authority.client_as(rig.place(1), Some(by_dns_name));
    let mut answers = vec![
        api.batch_create_groups(vec![rig.group("fire/c", &[]), rig.group("c", &[])])
            .await
            .map(drop),
        api.list_groups(ListGroupsRequest { bearer: "north".into(), ..Default::default() })
            .await
            .map(drop),
        api.get_group("a").await.map(drop),
    ];
    // A pool that is there and one that is not look alike.
    for pool in ["default", "absent"] {
        answers.extend(reads(&api, pool).await);
        answers.extend(writes(&rig, &api, pool).await);
    }
    answers.extend(writes(&rig, &api, "").await);
    answers.into_iter().for_each(|answer| assert_refused(answer, PermissionDenied, "no access"));

    reads(&api, "fire").await.into_iter().for_each(Result::unwrap);
    writes(&rig, &api, "fire").await.into_iter().for_each(Result::unwrap);
}

#[tokio::test]
async fn lists_events_and_status_show_only_the_caller_s_pools() {
    let (mut rig, authority) = guarded().await;
    rig.file.resources = "[[secret]]".into();
    rig.reload().unwrap_err();
    let api = authority.client(rig.place(1), "fire.example.org");
    let pools = api.list_pools(Default::default()).await.unwrap().pools;
    assert_eq!(pools, [rig.api.get_pool("fire").await.unwrap()]);
    assert_eq!(api.bearers("").await, rig.api.bearers("fire").await);
    assert_eq!(api.groups("").await, rig.api.groups("fire").await);

    let status = api.get_status().await.unwrap();
    assert_eq!((status.pools, status.bearers, status.groups), (1, 1, 1));
    assert!(status.workers.is_empty() && status.reload_error.is_empty(), "{status:?}");
    let status = authority.client(rig.place(1), "monitor").get_status().await.unwrap();
    assert!(
        status.groups == 2 && status.workers.len() == 1 && status.reload_error.contains("secret")
    );

    let mut watcher = api.watch(Default::default()).await;
    rig.api.take_floor("default/a", 1).await;
    rig.api.take_floor("fire/a", 1).await;
    assert_eq!(watcher.next().await.pool, "fire");
}

#[tokio::test]
async fn a_client_that_is_removed_or_demoted_loses_its_open_connection_s_rights() {
    let (mut rig, authority) = guarded().await;
    let [admin, monitor] = ["admin", "monitor"].map(|name| authority.client(rig.place(1), name));
    admin.end_call("a").await.unwrap();
    let mut watcher = monitor.watch(Default::default()).await;
    rig.file.control = CONTROL.replace("monitor", "other").replacen("writer", "reader", 1);
    rig.reload().unwrap();

    assert_refused(admin.end_call("a").await, PermissionDenied, "is a reader");
    assert_refused(monitor.get_status().await, PermissionDenied, "\"monitor\"");
    // It does not keep its place among the watchers until an event happens to come.
    assert_refused(watcher.try_next().await, PermissionDenied, "\"monitor\"");
}

#[tokio::test]
async fn certificates_are_renewed_without_a_restart_and_the_old_authority_loses_access() {
    let (mut rig, first) = guarded().await;
    let open = first.client(rig.place(1), "admin");
    let mut watcher = open.watch(Default::default()).await;

    let second = Authority::new();
    second.install(rig.gateway.directory());
    rig.reload().unwrap();
    assert_refused(open.get_status().await, Unauthenticated, "no longer trusted");
    assert_refused(watcher.try_next().await, Unauthenticated, "no longer trusted");
    let open = second.client(rig.place(1), "admin");
    open.get_status().await.unwrap();

    // With no signal, the next connection finds the new files.
    let third = Authority::new();
    third.install(rig.gateway.directory());
    third.client(rig.place(1), "admin").get_status().await.unwrap();
    assert_refused(open.get_status().await, Unauthenticated, "no longer trusted");
}

#[tokio::test]
async fn a_broken_renewal_leaves_the_old_certificates_in_use() {
    let (mut rig, authority) = guarded().await;
    fs::write(rig.gateway.directory().join("own.key"), "half a file").unwrap();
    assert_says(rig.reload().unwrap_err(), "control.tls.key");
    authority.client(rig.place(1), "admin").get_status().await.unwrap();
    assert_says(rig.gateway.log(), "the old certificates stay in use");
}

#[tokio::test]
async fn changes_are_logged_with_the_caller_s_identity() {
    let (rig, authority) = guarded().await;
    let api = authority.client(rig.place(1), "admin");
    writes(&rig, &api, "fire").await.into_iter().for_each(Result::unwrap);
    let log = rig.gateway.log();
    for (change, caller) in [
        ("created pool fire", "uid "),
        ("created group fire/b", "admin"),
        ("updated bearer fire/north", "admin"),
        ("set the call state of group fire/a", "admin"),
        ("ended the call of group fire/a", "admin"),
        ("deleted pool fire", "admin"),
    ] {
        assert_says(&log, &format!("{change} caller=\"{caller}"));
    }
}
