//! The methods that steer a call, and GetStatus.

use mbms_control_api::v1::publish_floor_request::State;
use mbms_control_api::v1::*;
use mbms_perf::server::Talker;
use mbms_wire::floor::Message;
use tonic::Code::{FailedPrecondition, InvalidArgument, NotFound};

use crate::client::{assert_violation, floor, taken};
use crate::rig::{Rig, eventually};

/// The groups `a` and `b`, on a bearer with one slot.
async fn contested() -> Rig {
    let rig = Rig::start();
    rig.api.create_bearer(Bearer { max_bursts: Some(1), ..rig.bearer("north") }).await.unwrap();
    rig.add_group("a").await;
    rig.add_group("b").await;
    rig
}

fn class(class: CallClass) -> CallState {
    CallState { call_class: class.into(), ..Default::default() }
}

fn audience(bearer: &str, size: u32) -> CallState {
    CallState { audience: [(bearer.into(), size)].into(), ..Default::default() }
}

#[tokio::test]
async fn a_reservation_says_where_it_has_a_slot_and_lapses_unused() {
    let rig = contested().await;
    rig.add_bearer("south").await;
    rig.api.create_group(rig.group("wide", &["north", "south"])).await.unwrap();
    rig.api.take_floor("a", 1).await;
    let mut watcher =
        rig.api.watch(WatchEventsRequest { bearer: "south".into(), ..Default::default() }).await;

    let answer = rig.api.reserve_burst("wide").await.unwrap();
    let bearers = (answer.admitted_on, answer.waiting_on);
    assert_eq!(bearers, (vec!["south".into()], vec!["north".into()]));
    watcher.expect(EventKind::BurstAdmitted, "wide").await;
    assert_eq!(watcher.expect(EventKind::BurstEnded, "wide").await.burst_end(), BurstEnd::Lapsed);
}

#[tokio::test]
async fn an_emergency_takes_the_slot_and_holds_until_the_call_ends() {
    let rig = contested().await;
    rig.api.take_floor("a", 1).await;
    rig.api.take_floor("b", 2).await;
    let mut watcher =
        rig.api.watch(WatchEventsRequest { group: "a".into(), ..Default::default() }).await;
    let emergency = class(CallClass::Emergency);
    assert_eq!(rig.api.set_call_state("b", emergency.clone()).await.unwrap(), emergency);
    while watcher.next().await.preempted_by != "b" {}

    let both = CallState { call_class: emergency.call_class, ..audience("north", 30) };
    assert_eq!(rig.api.set_call_state("b", audience("north", 30)).await.unwrap(), both);
    assert_eq!(rig.api.set_call_state("b", CallState::default()).await.unwrap(), both);
    let group = rig.api.get_group("b").await.unwrap();
    let status = group.status.clone().unwrap();
    assert_eq!((status.call_state, status.sequence_number), (Some(both), Some(1)));
    assert_eq!(status.bursts[0].call_class(), CallClass::Emergency);

    rig.api.end_call("b").await.unwrap();
    rig.air.expect_unmap(&group);
    watcher.expect(EventKind::BurstPromoted, "a").await;
    let forgotten =
        GroupStatus { call_state: Some(class(CallClass::Normal)), ..Default::default() };
    assert_eq!(rig.api.get_group("b").await.unwrap().status, Some(forgotten.into()));
}

#[tokio::test]
async fn the_larger_audience_is_promoted_first() {
    let rig = contested().await;
    rig.api.create_group(Group { priority: 1, ..rig.group("c", &["north"]) }).await.unwrap();
    rig.api.set_call_state("b", audience("north", 50)).await.unwrap();
    for id in ["c", "a", "b"] {
        rig.api.take_floor(id, 1).await;
    }
    rig.api.end_call("c").await.unwrap();
    assert_eq!(rig.api.get_bearer("north").await.unwrap().status.unwrap().on_air[0].group, "b");
}

#[tokio::test]
async fn a_published_state_goes_on_the_bearer_as_the_standard_lays_it_out() {
    let rig = Rig::with_bearer().await;
    let floor_port = rig.add_group("a").await.subchannels[0].floor_port;
    let user = || "sip:u@x".to_owned();
    let talker_ssrc = Some(0x0102_0304);
    let taken = FloorTaken { user: user(), talker_ssrc, listen_only: true, multi_talker: true };
    let emergency = PublishFloorRequest {
        call_class: CallClass::Emergency.into(),
        sequence_number: Some(0x0506),
        ..floor("a", State::Taken(taken))
    };
    let released = floor("a", State::Released(FloorReleased { user: user(), talker_ssrc }));
    let idle = floor("a", State::Idle(FloorIdle {}));
    let ssrc = (14, &b"\x01\x02\x03\x04\0\0"[..]);
    for (request, first_byte, number, fields) in [
        (
            emergency,
            0x82,
            0x0506,
            &[(4, &b"sip:u@x"[..]), (5, b"\0\0"), (8, b"\x05\x06"), (13, b"\x10\x80"), ssrc][..],
        ),
        (released, 0x8f, 0x0506, &[(6, b"sip:u@x"), (13, b"\x80\x80"), ssrc]),
        (idle, 0x85, 0x0507, &[(8, b"\x05\x07"), (13, b"\x80\0")]),
    ] {
        assert_eq!(rig.api.publish_floor(request).await.unwrap().sequence_number, number);
        let sent = rig.air.find("the state", |datagram| {
            let is_ours = u32::from(datagram.to.port()) == floor_port;
            (is_ours && datagram.payload[0] == first_byte).then(|| datagram.payload.to_vec())
        });
        assert_eq!((sent[1], &sent[8..12]), (204, &b"MCPT"[..]));
        let mut found =
            Vec::from_iter(Message::parse(&sent).unwrap().raw_fields().map(|f| (f.id, f.value)));
        found.sort_unstable();
        assert_eq!(found, fields);
    }
}

#[tokio::test]
async fn a_retried_state_keeps_its_number_and_a_stale_one_is_refused() {
    let rig = Rig::with_bearer().await;
    rig.add_group("a").await;
    let numbered =
        |number| PublishFloorRequest { sequence_number: Some(number), ..floor("a", taken(1)) };
    // Both hold for only a second, which a stall may outlast.
    eventually("a retry in time", async || {
        rig.api.take_floor("a", 1).await == rig.api.take_floor("a", 1).await
    })
    .await;
    eventually("a stale state in time", async || {
        rig.api.end_call("a").await.unwrap();
        rig.api.publish_floor(numbered(9)).await.unwrap();
        rig.api.publish_floor(numbered(8)).await.is_err_and(|s| s.code() == FailedPrecondition)
    })
    .await;
}

#[tokio::test]
async fn a_bad_call_request_names_its_field() {
    let rig = contested().await;
    assert_violation(rig.api.reserve_burst("absent").await, NotFound, "group");
    assert_violation(rig.api.end_call("absent/a").await, NotFound, "pool");
    let elsewhere = rig.api.set_call_state("a", audience("south", 1)).await;
    assert_violation(elsewhere, NotFound, "call_state.audience");

    let long_name = State::Taken(FloorTaken { user: "u".repeat(256), ..Default::default() });
    let released = || floor("a", State::Released(FloorReleased::default()));
    for (request, field) in [
        (PublishFloorRequest { state: None, ..released() }, "state"),
        (released(), "released"),
        (PublishFloorRequest { sequence_number: Some(1), ..released() }, "sequence_number"),
        (
            PublishFloorRequest { sequence_number: Some(65_536), ..floor("a", taken(1)) },
            "sequence_number",
        ),
        (PublishFloorRequest { call_class: 9, ..floor("a", taken(1)) }, "call_class"),
        (floor("a", long_name), "taken.user"),
    ] {
        assert_violation(rig.api.publish_floor(request).await, InvalidArgument, field);
    }
    assert!(!rig.api.get_group("a").await.unwrap().status.unwrap().in_conversation);
}

#[tokio::test]
async fn the_status_counts_resources_and_accounts_for_every_packet() {
    let rig = contested().await;
    let (group, mut talker) = (rig.api.get_group("a").await.unwrap(), Talker::new(1));
    let (first, last) = (talker.voice(), talker.voice());
    for packet in [&first, &first, &last] {
        rig.air.send(&group, packet);
    }
    rig.air.find("the last frame", |datagram| (datagram.payload == last).then_some(()));

    let status = rig.api.get_status().await.unwrap();
    assert_eq!((status.pools, status.bearers, status.groups), (1, 1, 2));
    let expected = (env!("CARGO_PKG_VERSION"), rig.gateway.backend());
    assert_eq!((&*status.version, &*status.backend), expected);
    assert!(status.start_time.is_some() && status.uptime.is_some());
    let [worker] = &status.workers[..] else { panic!("{status:?}") };
    assert_eq!((worker.received, worker.forwarded), (3, 2));
    assert_eq!(worker.dropped, [("duplicate".into(), 1)].into());
    assert!(worker.sent >= 3, "two frames and a Map: {worker:?}");
}
