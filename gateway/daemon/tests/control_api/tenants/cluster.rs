//! The two pools at different nodes.

use std::net::IpAddr;
use std::path::Path;

use mbms_control_api::v1::*;
use mbms_perf::gateway::Gateway;
use mbms_perf::site::{Host, Layout, Site};
use tonic::Code::{FailedPrecondition, PermissionDenied, ResourceExhausted};

use super::confinement::{CONFINED, OUTSIDE};
use super::{FIRE, Shared, control, fire_listener, install};
use crate::authority::Authority;
use crate::client::{Client, assert_violation};
use crate::cluster::wait_for_owner;
use crate::etcd::Etcd;
use crate::rig::{File, PROGRAM, Rig, address, eventually, port_of};

/// The clients call node `a`, which has the police's pool. The fire brigade's is at `b`.
async fn two_nodes(fire: &str) -> Option<(Shared, Gateway)> {
    let (site, authority) = (Site::loopback().unwrap(), Authority::new());
    let etcd = Etcd::start(address(&site, 9), None)?;
    let file =
        |node| File { control: control(fire), resources: etcd.section(node), ..File::default() };
    let mut rig = Rig::start_at(site, file("a"), install(&authority, etcd.home()));
    let (home, text) = (install(&authority, etcd.home()), file("b").text(&rig.site));
    let other = Gateway::start_in(home, Path::new(PROGRAM), &rig.site, &text).unwrap();
    rig.etcd = Some(etcd);
    for (pool, number, node) in [("police", 1, "a"), ("fire", 2, "b")] {
        rig.add_pool(pool, number).await;
        eventually("a move", async || rig.api.move_pool(pool, node).await.is_ok()).await;
        wait_for_owner(&rig.api, pool, node).await;
    }
    Some((Shared::around(rig, authority).await, other))
}

fn at(id: &str, address: impl ToString) -> Pool {
    Pool { id: id.into(), address: address.to_string(), ..Default::default() }
}

#[tokio::test]
async fn what_a_pool_at_another_node_uses_is_refused() {
    let Some((shared, _other)) = two_nodes(FIRE).await else { return };
    let (rig, fire) = (&shared.rig, &shared.fire);
    let (server, handset, etcd) = (rig.address(5), rig.address(6), rig.address(9));
    let group = Group { server: vec![server.to_string()], ..rig.group("police/b", &[]) };
    shared.police.create_group(group).await.unwrap();
    let listener = Listener { pool: "police".into(), ..fire_listener("a", format!("{handset}:9")) };
    shared.police.create_listener(listener).await.unwrap();
    for used in [server, handset, etcd] {
        assert_violation(
            fire.update_pool(at("fire", used), &[]).await,
            FailedPrecondition,
            "pool.address",
        );
    }
    let answer = fire.create_bearer(rig.bearer("fire/b")).await;
    assert_violation(answer, FailedPrecondition, "bearer.egress");
    fire.create_group(shared.fire_group("a", 0)).await.unwrap();
    let answer = fire.create_listener(fire_listener("a", port_of(&shared.police_group))).await;
    assert_violation(answer, FailedPrecondition, "listener.media");

    super::shared_limits::assert_only_used_keys_leave_a_count(&shared).await;
    fire.delete_group("fire/a").await.unwrap();
    fire.update_pool(at("fire", rig.address(3)), &[]).await.unwrap();
}

#[tokio::test]
async fn a_client_is_confined_by_the_node_that_it_calls() {
    let Some((shared, mut other)) = two_nodes(CONFINED).await else { return };
    let file = File {
        control: control(FIRE),
        resources: shared.rig.etcd.as_ref().unwrap().section("b"),
        ..File::default()
    };
    other.configure(&file.text(&shared.rig.site)).unwrap();
    other.reload().unwrap();
    let group = Group { server: vec![OUTSIDE.into()], ..shared.fire_group("a", 0) };
    assert_violation(shared.fire.create_group(group).await, PermissionDenied, "group.server");
    let groups = ["a", "b", "c"].map(|id| shared.fire_group(id, 0));
    assert_violation(
        shared.fire.batch_create_groups(groups.into()).await,
        ResourceExhausted,
        "groups[2].id",
    );
}

#[tokio::test]
async fn an_address_that_answers_on_the_link_is_neither_accepted_nor_claimed() {
    if !mbms_lab::privileged_or_skip() {
        return;
    }
    let site = Site::linked(Layout::PLAIN).unwrap();
    let [node, neighbour] = [Host::Gateway, Host::Server].map(|host| site.namespace(host).unwrap());
    let (own, theirs) = (site.interfaces()[0], mbms_perf::site::PEER_INTERFACE);
    let taken: [IpAddr; 2] = ["198.51.100.7", "2001:db8:7::7"].map(|it| it.parse().unwrap());
    node.ip(&format!("address add 2001:db8:7::1/64 dev {own} nodad")).unwrap();
    neighbour.ip(&format!("address add {}/24 dev {theirs}", taken[0])).unwrap();
    neighbour.ip(&format!("address add {}/64 dev {theirs} nodad", taken[1])).unwrap();
    let Some(etcd) = site.on(Host::Gateway, || Etcd::start([127, 0, 0, 1].into(), None)) else {
        return;
    };
    let text = format!(
        "[control]\nlisten = ['unix:api', '127.0.0.1:0']\n[data_plane]\nbackend = 'sockets'\n\
         [[pool]]\nid = 'filed'\naddress = '198.51.100.8'\n{}interface = '{own}'",
        etcd.section("a")
    );
    neighbour.ip(&format!("address add 198.51.100.8/24 dev {theirs}")).unwrap();
    let gateway = Gateway::start_in(etcd.home(), Path::new(PROGRAM), &site, &text).unwrap();
    let api = Client::to(gateway.control().next().unwrap());
    eventually("a refusal", async || gateway.log().contains("is known by 198.51.100.8")).await;
    assert!(!node.ip("address").unwrap().contains("198.51.100.8"));

    for used in taken.into_iter().chain([site.addresses.gateway[0]]) {
        assert_violation(
            api.create_pool(at("fire", used)).await,
            FailedPrecondition,
            "pool.address",
        );
    }
    api.create_pool(at("fire", "198.51.100.9")).await.unwrap();
    neighbour.ip(&format!("address del 198.51.100.8/24 dev {theirs}")).unwrap();
    for pool in ["fire", "filed"] {
        wait_for_owner(&api, pool, "a").await;
    }
}

#[tokio::test]
async fn a_client_that_reads_no_answers_holds_up_no_other_between_the_nodes() {
    let Some((shared, _other)) = two_nodes(FIRE).await else { return };
    let groups = (0..300).map(|number| shared.fire_group(&format!("g{number}"), 0));
    shared.fire.batch_create_groups(groups.collect()).await.unwrap();
    let mut unread = Vec::new();
    for _ in 0..150 {
        let mut grpc = tonic::client::Grpc::new(shared.fire.0.clone());
        grpc.ready().await.unwrap();
        let request =
            tonic::Request::new(ListGroupsRequest { pool: "fire".into(), ..Default::default() });
        let codec = tonic_prost::ProstCodec::<_, ListGroupsResponse>::default();
        let path = "/mbms.v1.Gateway/ListGroups".parse().unwrap();
        // Read as a stream, an answer stays where it is until somebody asks for it.
        unread.push(grpc.server_streaming(request, path, codec).await.unwrap());
    }
    shared.client("fire-monitor").get_group("fire/g0").await.unwrap();
    shared.rig.api.get_group("fire/g0").await.unwrap();
}
