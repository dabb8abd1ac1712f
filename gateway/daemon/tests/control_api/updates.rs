//! Updates and their masks.

use std::net::UdpSocket;

use mbms_control_api::v1::*;
use prost_types::Duration;
use tonic::Code::{FailedPrecondition, InvalidArgument, NotFound};

use crate::client::{assert_says, assert_violation};
use crate::rig::{Rig, port_of};

fn timers(map: Option<i64>, burst: Option<i64>) -> Option<Box<Timers>> {
    let [map, burst] = [map, burst].map(|span| span.map(|seconds| Duration { seconds, nanos: 0 }));
    Some(Timers { map, burst, ..Default::default() }.into())
}

/// A group that differs from the defaults, and a request that holds only its name.
async fn tuned_group(rig: &Rig) -> (Group, Group) {
    let group =
        Group { priority: 5, timers: timers(Some(1), Some(2)), ..rig.group("a", &["north"]) };
    (rig.api.create_group(group).await.unwrap(), Group { id: "a".into(), ..Default::default() })
}

#[tokio::test]
async fn a_mask_changes_the_fields_that_it_names_and_resets_those_not_set() {
    let rig = Rig::with_bearer().await;
    let (old, bare) = tuned_group(&rig).await;
    let request = Group { priority: 9, uri: "sip:other@example.org".into(), ..bare.clone() };
    let new = rig.api.update_group(request, &["priority"]).await.unwrap();
    assert_eq!(new, Group { priority: 9, ..old.clone() });
    let new = rig.api.update_group(bare, &["priority", "timers"]).await.unwrap();
    assert_eq!(new, Group { priority: 0, timers: None, ..old });
    assert_eq!(rig.api.groups("").await, [new]);
}

#[tokio::test]
async fn a_nested_path_leaves_its_neighbours() {
    let rig = Rig::with_bearer().await;
    let (old, bare) = tuned_group(&rig).await;
    let request = Group { timers: timers(Some(3), Some(9)), ..bare.clone() };
    let new = rig.api.update_group(request, &["timers.map"]).await.unwrap();
    assert_eq!(new, Group { timers: timers(Some(3), Some(2)), ..old });
    let new = rig.api.update_group(bare, &["timers.burst"]).await.unwrap();
    assert_eq!(new.timers, timers(Some(3), None));

    let egress = Some(Egress { ttl: 7, mtu: 600, ..Default::default() });
    let request = Bearer { id: "north".into(), egress, ..Default::default() };
    let new = rig.api.update_bearer(request, &["egress.ttl"]).await.unwrap().egress.unwrap();
    assert_eq!(new, Egress { ttl: 7, mtu: 1500, ..rig.bearer("north").egress.unwrap() });
}

#[tokio::test]
async fn an_empty_mask_changes_the_fields_that_are_set() {
    let rig = Rig::with_bearer().await;
    let (old, bare) = tuned_group(&rig).await;
    let server = vec!["127.0.0.9".to_owned()];
    let request = Group { server: server.clone(), timers: timers(Some(3), None), ..bare };
    let new = rig.api.update_group(request, &[]).await.unwrap();
    assert_eq!(new, Group { server, timers: timers(Some(3), Some(2)), ..old });

    let request = Bearer { id: "north".into(), max_bursts: Some(0), ..Default::default() };
    assert_eq!(rig.api.update_bearer(request, &[]).await.unwrap().max_bursts, Some(0));
}

#[tokio::test]
async fn a_star_replaces_all_but_the_port_and_subchannels() {
    let rig = Rig::with_bearer().await;
    rig.add_group("earlier").await;
    let (old, bare) = tuned_group(&rig).await;
    rig.api.delete_group("earlier").await.unwrap();
    let new = rig.api.update_group(rig.group("a", &["north"]), &["*"]).await.unwrap();
    assert_eq!(new, Group { priority: 0, timers: None, ..old });
    assert_violation(rig.api.update_group(bare, &["*"]).await, InvalidArgument, "group.uri");
}

#[tokio::test]
async fn a_bad_update_changes_nothing() {
    let rig = Rig::with_bearer().await;
    let (old, bare) = tuned_group(&rig).await;
    for (path, mend) in [
        ("priorty", "did you mean \"priority\""),
        ("timers.mapp", "did you mean \"map\""),
        ("timers.map.seconds", "as a whole"),
        ("bearers.0", "as a whole"),
        ("", "no field"),
    ] {
        let answer = rig.api.update_group(bare.clone(), &["priority", path]).await;
        assert_says(assert_violation(answer, InvalidArgument, "update_mask"), mend);
    }
    assert_violation(rig.api.update_group(rig.group("b", &[]), &[]).await, NotFound, "group.id");
    assert_eq!(rig.api.groups("").await, [old]);
}

#[tokio::test]
async fn a_group_keeps_its_call_until_its_port_changes() {
    let rig = Rig::with_bearer().await;
    rig.add_bearer("south").await;
    let old = rig.add_group("a").await;
    rig.api.take_floor("a", 1).await;
    let bursts = async || rig.api.get_group("a").await.unwrap().status.unwrap().bursts;
    let before = bursts().await;

    let wider = Group { priority: 3, ..rig.group("a", &["south", "north"]) };
    let wider = rig.api.update_group(wider, &[]).await.unwrap();
    assert_eq!((wider.port, &wider.subchannels[1]), (old.port, &old.subchannels[0]));
    let raised = [Burst { priority: 3, ..before[0].clone() }];
    assert_eq!(rig.api.get_bearer("south").await.unwrap().status.unwrap().on_air, raised);
    assert_eq!(bursts().await, raised);

    let moved =
        rig.api.update_group(Group { port: old.port + 1, ..wider }, &["port"]).await.unwrap();
    assert_eq!(bursts().await, []);
    rig.air.assert_carries(&moved);
    UdpSocket::bind(port_of(&old)).expect("the port that it left");
}

#[tokio::test]
async fn a_bearer_takes_its_groups_along_and_cannot_shrink_below_them() {
    let rig = Rig::with_bearer().await;
    rig.add_group("a").await;
    rig.add_group("b").await;
    let new = Bearer { general_port: 42_000, max_groups: 1, ..rig.bearer("north") };
    let shrunk = rig.api.update_bearer(new.clone(), &["max_groups"]).await;
    assert_violation(shrunk, FailedPrecondition, "bearer.max_groups");
    rig.api.update_bearer(new, &["general_port"]).await.unwrap();
    let group = rig.api.get_group("b").await.unwrap();
    assert_eq!(group.subchannels[0].media_port, 42_006);
    rig.air.assert_carries(&group);
}

#[tokio::test]
async fn a_pool_s_new_address_moves_all_its_groups_or_none() {
    let rig = Rig::start();
    rig.add_pool("fire", 1).await;
    rig.add_bearer("fire/north").await;
    let old = [rig.add_group("fire/a").await, rig.add_group("fire/b").await];
    let held = UdpSocket::bind((rig.address(2), port_of(&old[1]).port())).unwrap();
    let blocked = rig.api.update_pool(rig.pool("fire", 2), &["address"]).await;
    assert_violation(blocked, FailedPrecondition, "pool.address");
    assert_eq!(rig.api.groups("fire").await, old);
    rig.air.assert_carries(&old[0]);

    drop(held);
    rig.api.update_pool(rig.pool("fire", 2), &["address"]).await.unwrap();
    rig.air.expect_unmap(&old[0]);
    let moved = old.map(|group| Group { address: rig.address(2).to_string(), ..group });
    assert_eq!(rig.api.groups("fire").await, moved);
    moved.iter().for_each(|group| rig.air.assert_carries(group));
}
