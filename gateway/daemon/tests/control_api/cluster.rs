//! Gateways that share an etcd, on loopback. `mbms-perf failover` covers addresses that move.

use std::path::Path;

use mbms_control_api::v1::*;
use mbms_perf::gateway::Gateway;
use mbms_perf::site::Site;
use mbms_wire::floor::Message;
use mbms_wire::rtp;
use nix::sys::signal::Signal;
use tonic::Code;

use crate::authority::{Authority, GATEWAY};
use crate::client::{Client, assert_refused, assert_says};
use crate::etcd::Etcd;
use crate::rig::{File, PROGRAM, Rig, address, eventually};

fn try_join(rig: &Rig, node: &str) -> anyhow::Result<Gateway> {
    let etcd = rig.etcd.as_ref().unwrap();
    let file = rig.file.text(&rig.site).replace(&etcd.section("a"), &etcd.section(node));
    Gateway::start_in(etcd.home(), Path::new(PROGRAM), &rig.site, &file)
}

pub(crate) fn join(rig: &Rig, node: &str) -> (Gateway, Client) {
    let gateway = try_join(rig, node).unwrap();
    let api = Client::to(gateway.control().next().unwrap());
    (gateway, api)
}

pub(crate) async fn wait_for_owner(api: &Client, pool: &str, node: &str) {
    eventually("an owner", async || api.get_pool(pool).await.is_ok_and(|pool| pool.node == node))
        .await;
    eventually("an answer", async || {
        api.list_groups(ListGroupsRequest { pool: pool.into(), ..Default::default() }).await.is_ok()
    })
    .await;
}

/// The node `a`, which owns the default pool, with the bearer `north` and the group `g`.
async fn owner() -> Option<(Rig, Group)> {
    let rig = Rig::on_etcd()?;
    rig.add_bearer("north").await;
    let group = rig.add_group("g").await;
    Some((rig, group))
}

#[tokio::test]
async fn any_node_answers_for_any_pool_and_tells_its_events() {
    let Some((rig, first)) = owner().await else { return };
    let (_b, api) = join(&rig, "b");
    rig.add_pool("fire", 1).await;
    rig.add_bearer("fire/north").await;
    let second = rig.add_group("fire/h").await;
    let nodes = api.list_nodes().await.unwrap().nodes;
    let owned: Vec<_> = nodes.iter().map(|node| (&*node.name, node.pools.join(","))).collect();
    assert_eq!(owned, [("a", "default".into()), ("b", "fire".into())]);

    for api in [&rig.api, &api] {
        let ports: Vec<u32> = api.groups("").await.iter().map(|group| group.port).collect();
        assert_eq!(ports, [first.port, second.port]);
        assert_eq!(api.bearers("").await.len(), 2);
    }
    let mut watchers = Vec::new();
    for (api, pool) in [(&api, "default"), (&rig.api, "fire")] {
        watchers
            .push(api.watch(WatchEventsRequest { pool: pool.into(), ..Default::default() }).await);
    }
    api.take_floor("g", 1).await;
    rig.api.take_floor("fire/h", 2).await;
    for (watcher, group) in watchers.iter_mut().zip(["g", "h"]) {
        while watcher.next().await.group != group {}
    }
    [first, second].iter().for_each(|group| rig.air.assert_carries(group));
}

#[tokio::test]
async fn a_killed_owner_s_pool_goes_on_elsewhere_and_does_not_come_back() {
    let Some((mut rig, group)) = owner().await else { return };
    let (_b, api) = join(&rig, "b");
    let last = rig.api.take_floor("g", 1).await;
    rig.gateway.kill().unwrap();
    wait_for_owner(&api, "default", "b").await;
    assert_eq!(api.groups("").await, [Group { status: None, ..group.clone() }]);
    assert!(rtp::is_after(api.take_floor("g", 2).await, last));
    rig.air.assert_carries(&group);

    rig.restart();
    // It has begun to take pools once it has one.
    rig.add_pool("fire", 1).await;
    wait_for_owner(&api, "fire", "a").await;
    assert_eq!(api.get_pool("default").await.unwrap().node, "b");
}

#[tokio::test]
async fn a_drain_hands_the_floor_state_over_and_sends_no_unmap() {
    let Some((rig, group)) = owner().await else { return };
    assert_refused(rig.api.drain_node("a", false).await, Code::FailedPrecondition, "no other node");
    let (_b, api) = join(&rig, "b");
    let idle = crate::client::floor("g", publish_floor_request::State::Idle(FloorIdle {}));
    let number = rig.api.publish_floor(idle).await.unwrap().sequence_number;
    let drained = api.drain_node("a", false).await.unwrap();
    assert!(drained.draining && drained.pools.is_empty(), "{drained:?}");
    wait_for_owner(&api, "default", "b").await;

    // What follows this mark is from the new owner.
    let other = rig.add_group("mark").await;
    let frame = mbms_perf::server::Talker::new(9).voice();
    rig.air.send(&other, &frame);
    rig.air.find("the mark", |datagram| {
        let signal = mbms_wire::subchannel::Message::parse(datagram.payload);
        assert!(!matches!(signal, Ok((mbms_wire::subchannel::Message::Unmap { .. }, ..))));
        (datagram.payload == &frame[..]).then_some(())
    });
    let replayed = rig.air.find("a replay", |d| Message::parse(d.payload).ok()?.number());
    assert_eq!(u32::from(replayed), number);

    assert_refused(api.move_pool("default", "c").await, Code::NotFound, "c");
    api.drain_node("a", true).await.unwrap();
    assert_eq!(api.move_pool("default", "a").await.unwrap().node, "a");
    rig.air.assert_carries(&group);
}

#[tokio::test]
async fn without_etcd_voice_goes_on_and_changes_are_refused_until_it_returns() {
    let Some((rig, group)) = owner().await else { return };
    let (_b, api) = join(&rig, "b");
    let (etcd, talk) = (rig.etcd.as_ref().unwrap(), rig.air.talk(&group).await);
    let is_cut_off = async || !rig.api.get_status().await.unwrap().cluster_error.is_empty();
    etcd.signal(Signal::SIGSTOP);
    eventually("the loss to show", async || is_cut_off().await).await;
    let refused = rig.api.create_group(rig.group("h", &["north"])).await;
    assert_refused(refused, Code::Unavailable, "etcd");
    rig.api.get_group("g").await.unwrap();
    // Woken after this long, etcd ends every lease.
    tokio::time::sleep(std::time::Duration::from_secs(3)).await;
    talk.goes_on().await;
    etcd.signal(Signal::SIGCONT);
    eventually("a change", async || rig.api.create_group(rig.group("i", &["north"])).await.is_ok())
        .await;
    eventually("both nodes", async || api.list_nodes().await.is_ok_and(|all| all.nodes.len() == 2))
        .await;
    talk.assert_nothing_lost().await;
    assert_eq!(api.get_pool("default").await.unwrap().node, "a");
    assert!(!is_cut_off().await && !rig.gateway.log().contains("gave up"));
    assert_refused(rig.api.get_group("h").await, Code::NotFound, "h");
}

#[tokio::test]
async fn two_nodes_cannot_have_one_name() {
    let Some(rig) = Rig::on_etcd() else { return };
    assert_says(try_join(&rig, "a").unwrap_err(), "a running node is named a");
}

#[tokio::test]
async fn etcd_and_the_other_nodes_are_reached_over_tls_under_the_caller_s_rights() {
    let (site, authority) = (Site::loopback().unwrap(), Authority::new());
    let Some(etcd) = Etcd::start(address(&site, 0), Some(&authority)) else { return };
    let control = r#"listen = ["unix:api", "127.0.0.1:0"]
        tls = { certificate = "own.pem", key = "own.key", client_ca = "ca.pem" }
        client = [
          { name = "gateway", role = "writer", pools = ["*"] },
          { name = "monitor", role = "reader", pools = ["*"] },
        ]"#;
    let node = |name: &str, authority: &Authority| {
        let tls = "tls = { ca = 'ca.pem', certificate = 'own.pem', key = 'own.key' }";
        let (resources, home) = (etcd.section(name) + tls, etcd.home());
        authority.install_for(home.path(), &[GATEWAY, "127.0.0.1"]);
        (File { control: control.into(), resources, ..File::default() }, home)
    };
    let (file, home) = node("a", &authority);
    let rig = Rig::start_at(site, file, home);
    rig.add_bearer("north").await;
    let start = |(file, home): (File, _)| {
        Gateway::start_in(home, Path::new(PROGRAM), &rig.site, &file.text(&rig.site))
    };
    let b = start(node("b", &authority)).unwrap();
    let monitor = authority.client(b.control().nth(1).unwrap(), "monitor");
    monitor.get_bearer("north").await.unwrap();
    assert_refused(monitor.delete_bearer("north").await, Code::PermissionDenied, "monitor");
    assert_says(start(node("c", &Authority::new())).unwrap_err(), "cannot join the cluster");
}

#[tokio::test]
async fn a_backup_takes_a_gateway_from_its_own_store_to_etcd_whole_or_not_at_all() {
    let Some(mut rig) = Rig::on_etcd() else { return };
    let node = std::mem::take(&mut rig.file.resources);
    rig.gateway.stop().unwrap();
    rig.restart();
    rig.add_pool("fire", 1).await;
    for pool in ["default", "fire"] {
        rig.add_bearer(&format!("{pool}/north")).await;
        rig.add_group(&format!("{pool}/g")).await;
    }
    let unicast = |number| Group {
        delivery: Delivery::Unicast.into(),
        ..rig.group(&format!("fire/u{number}"), &[])
    };
    // More than etcd takes in one level of a transaction.
    rig.api.batch_create_groups((0..90).map(unicast).collect()).await.unwrap();
    let (groups, last) = (rig.api.groups("").await, rig.api.take_floor("fire/g", 1).await);
    let mut stream = rig.api.raw().export_state(ExportStateRequest {}).await.unwrap().into_inner();
    let mut parts = Vec::new();
    while let Some(part) = stream.message().await.unwrap() {
        parts.push(part);
    }

    rig.gateway.stop().unwrap();
    rig.file.resources = node;
    rig.restart();
    let import = async |parts: Vec<BackupPart>| {
        let requests = parts.into_iter().map(|part| ImportStateRequest { part: Some(part) });
        rig.api.raw().import_state(futures_util::stream::iter(requests)).await
    };
    let mut damaged = parts.clone();
    damaged[0].entries.pop();
    assert_refused(import(damaged).await, Code::InvalidArgument, "damaged");
    assert_refused(rig.api.get_pool("fire").await, Code::NotFound, "fire");
    import(parts.clone()).await.unwrap();
    for pool in ["default", "fire"] {
        wait_for_owner(&rig.api, pool, "a").await;
    }
    assert_eq!(rig.api.groups("").await, groups);
    assert!(rtp::is_after(rig.api.take_floor("fire/g", 2).await, last));
    rig.air.assert_carries(&groups[0]);
    assert_refused(import(parts).await, Code::FailedPrecondition, "resources from the API");
}

#[tokio::test]
async fn a_file_too_large_for_one_write_is_served_and_such_a_change_is_refused_alone() {
    let Some(mut rig) = Rig::on_etcd() else { return };
    let (server, padding) = (rig.site.addresses.server, "x".repeat(200));
    rig.file.resources.extend((0..6000).map(|number| {
        let uri = format!("sip:{padding}{number}@example.org");
        format!("[[group]]\nid='g{number}'\nuri='{uri}'\ndelivery='unicast'\nserver='{server}'\n")
    }));
    wait_for_owner(&rig.api, "default", "a").await;
    assert_says(rig.reload().unwrap_err(), "make it in parts");
    rig.add_bearer("north").await;
    rig.restart();
    eventually("the pool", async || rig.api.get_group("g5999").await.is_ok()).await;
}
