//! Creating, reading and deleting.

use std::net::UdpSocket;

use mbms_control_api::v1::*;
use tonic::Code::{
    AlreadyExists, FailedPrecondition, InvalidArgument, NotFound, ResourceExhausted,
};

use crate::client::{assert_says, assert_violation};
use crate::rig::{Rig, port_of};

#[tokio::test]
async fn resources_come_back_with_their_defaults_and_carry_voice() {
    let rig = Rig::start();
    let pool = rig.api.create_pool(Pool { id: "fire".into(), ..Default::default() }).await.unwrap();
    let ports = Some(PortRange { first: 10_000, last: 32_767 });
    let (origin, restart_counter) = (Origin::Api.into(), pool.restart_counter.max(1));
    assert_eq!(pool, Pool { ports, origin, restart_counter, ..rig.pool("fire", 0) });
    assert_eq!(rig.api.get_pool("fire").await.unwrap(), pool);

    let bearer = rig.add_bearer("fire/north").await;
    assert_eq!((bearer.general_port, bearer.max_groups, bearer.max_bursts), (41_000, 20, Some(4)));
    assert_eq!((bearer.dialect(), bearer.origin()), (Dialect::Mcmc, Origin::Api));
    assert_eq!(bearer.egress.as_ref().unwrap().mtu, 1500);

    let group = rig.add_group("fire/a").await;
    assert_eq!(port_of(&group), (rig.address(0), 10_000).into());
    assert_eq!((group.numbering(), group.origin()), (Numbering::Server, Origin::Api));
    let (media_port, floor_port) = (41_002, 41_004);
    let place =
        Subchannel { bearer: "north".into(), number: 0, media_port, floor_port, voice: true };
    assert_eq!(group.subchannels, [place]);
    rig.air.assert_carries(&group);

    let mut read = rig.api.get_group("fire/a").await.unwrap();
    assert!(read.status.take().unwrap().in_conversation);
    assert_eq!(read, group);
    let mut read = rig.api.get_bearer("fire/north").await.unwrap();
    let status = read.status.take().unwrap();
    assert_eq!((status.state(), status.groups, status.on_air.len()), (BearerState::Active, 1, 1));
    assert_eq!(read, bearer);
}

#[tokio::test]
async fn creating_the_same_again_succeeds_and_creating_it_otherwise_does_not() {
    let rig = Rig::start();
    let (pool, bearer) = (rig.add_pool("fire", 1).await, rig.add_bearer("fire/north").await);
    let group = rig.add_group("fire/a").await;
    let talk = rig.air.talk(&group).await;
    assert_eq!(rig.add_pool("fire", 1).await, pool);
    assert_eq!(rig.add_bearer("fire/north").await, bearer);
    assert_eq!(rig.add_group("fire/a").await, group);
    assert_eq!(rig.api.create_group(group.clone()).await.unwrap(), group);

    assert_violation(rig.api.create_pool(rig.pool("fire", 2)).await, AlreadyExists, "pool.id");
    let other = Bearer { general_port: 42_000, ..bearer.clone() };
    assert_violation(rig.api.create_bearer(other).await, AlreadyExists, "bearer.id");
    let other = Group { port: 12_000, ..group.clone() };
    assert_violation(rig.api.create_group(other).await, AlreadyExists, "group.id");

    talk.assert_nothing_lost().await;
    assert_eq!((rig.api.bearers("").await, rig.api.groups("").await), (vec![bearer], vec![group]));
    UdpSocket::bind((rig.address(1), 12_000)).expect("the refused group's port");
}

#[tokio::test]
async fn output_only_fields_in_a_request_are_ignored() {
    let rig = Rig::with_bearer().await;
    let claimed = Group {
        address: "192.0.2.9".into(),
        subchannels: vec![Subchannel { bearer: "north".into(), number: 7, ..Default::default() }],
        origin: Origin::File.into(),
        status: Some(Box::default()),
        ..rig.group("a", &["north"])
    };
    let group = rig.api.create_group(claimed.clone()).await.unwrap();
    assert_eq!((port_of(&group).ip(), group.subchannels[0].number), (rig.address(0), 0));
    assert_eq!((group.origin(), &group.status), (Origin::Api, &None));
    for paths in [&[][..], &["*"], &["address", "subchannels", "origin", "status"]] {
        assert_eq!(rig.api.update_group(claimed.clone(), paths).await.unwrap(), group);
    }
}

#[tokio::test]
async fn a_refusal_has_its_code_and_names_its_field() {
    type Spoil<T> = fn(&mut T);
    let rig = Rig::with_bearer().await;
    rig.add_group("first").await;
    let groups: [(Spoil<Group>, _, _); 11] = [
        (|g| g.id = "a/b".into(), InvalidArgument, "id"),
        (|g| g.id = "x".repeat(1 << 20), InvalidArgument, "id"),
        (|g| g.pool = "absent".into(), NotFound, "pool"),
        (|g| g.uri.clear(), InvalidArgument, "uri"),
        (|g| g.uri = "sip:first@example.org".into(), FailedPrecondition, "uri"),
        (|g| g.bearers[0] = "nrth".into(), NotFound, "bearers"),
        (|g| g.server.clear(), InvalidArgument, "server"),
        (|g| g.server[0] += &" ".repeat(1 << 20), InvalidArgument, "server"),
        (|g| g.port = 10_001, FailedPrecondition, "port"),
        (|g| g.numbering = 9, InvalidArgument, "numbering"),
        (
            |g| g.timers.get_or_insert_default().map = Some(<_>::default()),
            InvalidArgument,
            "timers.map",
        ),
    ];
    for (spoil, code, field) in groups {
        let mut group = rig.group("a", &["north"]);
        spoil(&mut group);
        let answer = rig.api.create_group(group).await.map(|group| group.id);
        assert_violation(answer, code, &format!("group.{field}"));
    }
    let bearers: [(Spoil<Bearer>, _, _); 7] = [
        (|b| b.tmgi = "xyz".into(), InvalidArgument, "tmgi"),
        (|b| b.max_bursts = Some(65), InvalidArgument, "max_bursts"),
        (|b| b.max_groups = 4097, InvalidArgument, "max_groups"),
        (|b| b.signalling_bearer = "absent".into(), NotFound, "signalling_bearer"),
        (|b| b.egress = None, InvalidArgument, "egress"),
        (|b| b.egress.as_mut().unwrap().to += &" ".repeat(1 << 20), InvalidArgument, "egress.to"),
        (
            |b| b.egress.as_mut().unwrap().interface = "absent0".into(),
            FailedPrecondition,
            "egress.interface",
        ),
    ];
    for (spoil, code, field) in bearers {
        let mut bearer = rig.bearer("south");
        spoil(&mut bearer);
        let answer = rig.api.create_bearer(bearer).await.map(|bearer| bearer.id);
        assert_violation(answer, code, &format!("bearer.{field}"));
    }
    let pool = Pool { worker: Some(1), ..rig.pool("fire", 1) };
    assert_violation(rig.api.create_pool(pool).await, InvalidArgument, "pool.worker");
    let empty = rig.api.raw().create_group(CreateGroupRequest::default()).await;
    assert_violation(empty, InvalidArgument, "group");

    let status = rig.api.get_status().await.unwrap();
    assert_eq!((status.pools, status.bearers, status.groups), (1, 1, 1));
}

#[tokio::test]
async fn only_what_nothing_uses_can_be_deleted() {
    let rig = Rig::start();
    rig.add_pool("fire", 1).await;
    rig.add_bearer("fire/north").await;
    let group = rig.add_group("fire/a").await;
    rig.air.assert_carries(&group);
    let said = assert_violation(rig.api.delete_pool("fire").await, FailedPrecondition, "id");
    assert_says(said, "group a");
    let said =
        assert_violation(rig.api.delete_bearer("fire/north").await, FailedPrecondition, "id");
    assert_says(said, "group a");
    assert_violation(rig.api.delete_pool("default").await, FailedPrecondition, "id");

    rig.api.delete_group("fire/a").await.unwrap();
    rig.air.expect_unmap(&group);
    UdpSocket::bind(port_of(&group)).expect("the deleted group's port");
    rig.api.delete_bearer("fire/north").await.unwrap();
    rig.api.delete_pool("fire").await.unwrap();
    assert_violation(rig.api.get_group("fire/a").await, NotFound, "id");
    assert_violation(rig.api.get_bearer("fire/north").await, NotFound, "id");
    assert_violation(rig.api.get_pool("fire").await, NotFound, "id");
}

#[tokio::test]
async fn deleting_what_is_not_there_succeeds_only_when_that_is_allowed() {
    let rig = Rig::start();
    assert_violation(rig.api.delete_group("a").await, NotFound, "id");
    assert_violation(rig.api.delete_bearer("a").await, NotFound, "id");
    assert_violation(rig.api.delete_pool("a").await, NotFound, "id");
    let (mut api, allow_missing) = (rig.api.raw(), true);
    let (id, pool) = (|| "a".into(), String::new);
    api.delete_group(DeleteGroupRequest { id: id(), pool: pool(), allow_missing }).await.unwrap();
    api.delete_bearer(DeleteBearerRequest { id: id(), pool: pool(), allow_missing }).await.unwrap();
    api.delete_pool(DeletePoolRequest { id: id(), allow_missing }).await.unwrap();
}

#[tokio::test]
async fn a_batch_is_made_whole_or_not_at_all() {
    let rig = Rig::with_bearer().await;
    let good = ["c", "a", "b"].map(|id| rig.group(id, &["north"])).to_vec();
    let bad = [good.clone(), vec![rig.group("d", &["absent"])]].concat();
    assert_violation(rig.api.batch_create_groups(bad).await, NotFound, "groups[3].bearers");
    assert_eq!(rig.api.groups("").await, []);
    UdpSocket::bind((rig.address(0), 10_000)).expect("the first group's port");

    let made = rig.api.batch_create_groups(good.clone()).await.unwrap().groups;
    let places = made.iter().map(|group| (group.id.as_str(), group.subchannels[0].number));
    assert_eq!(Vec::from_iter(places), [("c", 0), ("a", 1), ("b", 2)]);
    made.iter().for_each(|group| rig.air.assert_carries(group));
    assert_eq!(rig.api.batch_create_groups(good).await.unwrap().groups, made);
}

#[tokio::test]
async fn a_21st_group_is_refused_until_another_leaves_its_subchannel() {
    let rig = Rig::with_bearer().await;
    let twenty = (0..20).map(|n| rig.group(&format!("g{n}"), &["north"])).collect();
    let made = rig.api.batch_create_groups(twenty).await.unwrap().groups;
    let refusal = rig.api.create_group(rig.group("late", &["north"])).await;
    assert_says(assert_violation(refusal, ResourceExhausted, "group.bearers"), "has its 20 groups");

    rig.api.delete_group("g7").await.unwrap();
    let late = rig.add_group("late").await;
    assert_eq!(late.subchannels, made[7].subchannels);
    assert!(made.iter().all(|group| group.port != late.port), "a port is not reused at once");
}

#[tokio::test]
async fn a_pool_s_ports_run_out_and_are_handed_out_again() {
    let rig = Rig::start();
    let ports = Some(PortRange { first: 12_000, last: 12_004 });
    rig.api.create_pool(Pool { ports, ..rig.pool("fire", 1) }).await.unwrap();
    rig.add_bearer("fire/north").await;
    let (a, b) = (rig.add_group("fire/a").await, rig.add_group("fire/b").await);
    let third = rig.group("fire/c", &["north"]);
    assert_violation(rig.api.create_group(third.clone()).await, ResourceExhausted, "group.port");
    let muxed = rig.api.create_group(Group { mux: true, ..third }).await.unwrap();
    assert_eq!([a.port, b.port, muxed.port], [12_000, 12_002, 12_004]);

    rig.api.delete_group("fire/a").await.unwrap();
    let successor = rig.add_group("fire/d").await;
    assert_eq!(successor.port, a.port);
    rig.air.assert_carries(&successor);
}

#[tokio::test]
async fn a_port_that_another_program_holds_is_skipped_or_refused() {
    let rig = Rig::with_bearer().await;
    let _held = UdpSocket::bind((rig.address(0), 10_001)).unwrap();
    assert_eq!(rig.add_group("a").await.port, 10_002);
    let named = rig.api.create_group(Group { port: 10_000, ..rig.group("b", &["north"]) }).await;
    assert_says(assert_violation(named, FailedPrecondition, "group.port"), "in use");
    UdpSocket::bind((rig.address(0), 10_000)).expect("the free half of the pair");
}

#[tokio::test]
async fn a_signalling_bearer_gives_a_group_a_second_subchannel_only_for_the_copy() {
    let rig = Rig::start();
    rig.add_bearer("control").await;
    let north = Bearer { signalling_bearer: "control".into(), ..rig.bearer("north") };
    rig.api.create_bearer(north).await.unwrap();
    rig.add_group("a").await;
    let places = async || -> Vec<_> {
        let group = rig.api.get_group("a").await.unwrap();
        group.subchannels.into_iter().map(|place| (place.bearer, place.voice)).collect()
    };
    let both = [("north".into(), true), ("control".into(), false)];
    assert_eq!(places().await, both[..1]);
    assert_violation(rig.api.delete_bearer("control").await, FailedPrecondition, "id");
    for (id, is_copied) in [("north", true), ("north", false), ("control", true)] {
        let bearer = Bearer { signalling_copy: Some(is_copied), ..rig.bearer(id) };
        rig.api.update_bearer(bearer, &["signalling_copy"]).await.unwrap();
        assert_eq!(places().await, both[..if is_copied { 2 } else { 1 }]);
    }
    assert_eq!(rig.api.get_bearer("control").await.unwrap().status.unwrap().groups, 0);
    rig.api.delete_group("a").await.unwrap();
    assert_violation(rig.api.delete_bearer("control").await, FailedPrecondition, "id");
}
