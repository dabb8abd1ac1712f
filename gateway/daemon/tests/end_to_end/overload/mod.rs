//! A worker that has more to send than it can, and one that has stood still.

mod scene;

use std::ops::Range;
use std::thread;
use std::time::Instant;

use mbms_control_api::v1::gateway_client::GatewayClient;
use mbms_control_api::v1::{self as api, EventKind};
use mbms_perf::server::FRAME;
use mbms_wire::floor::Indicator;
use nix::sys::signal::Signal;
use tonic::transport::Channel;

use self::scene::{FRAMES, Scene, hears};
use crate::run::PATIENCE;
use crate::setup::Setup;

macro_rules! on_each_backend {
    ($($test:ident),*) => {$(
        mod $test {
            #[test]
            fn on_sockets() {
                super::$test(super::Setup::SOCKETS);
            }

            #[test]
            fn on_io_uring() {
                super::$test(super::Setup::IO_URING);
            }

            #[test]
            fn on_af_xdp() {
                super::$test(super::Setup::AF_XDP);
            }
        }
    )*};
}

on_each_backend!(
    an_emergency_reaches_every_bearer_among_too_many_talkers,
    an_emergency_reaches_every_listener_and_shed_groups_are_told_of,
    nothing_is_shed_once_the_backlog_of_a_stall_has_gone,
    turns_that_wait_on_both_ports_through_a_stall_are_heard_whole
);

fn turns_that_wait_on_both_ports_through_a_stall_are_heard_whole(setup: Setup) {
    Scene::on_bearers(setup, 0, 10).iter_mut().for_each(Scene::hear_turns_through_a_stall);
}

fn an_emergency_reaches_every_bearer_among_too_many_talkers(setup: Setup) {
    let bearers = if setup.backend == Some("af_xdp") { 400 } else { 150 };
    let Some(mut scene) = Scene::on_bearers(setup, 120, bearers) else { return };
    scene.hear_an_emergency(1);
    let counters = scene.gateway.stop().expect("a clean stop");
    assert!(counters.dropped.contains_key("overload"), "{counters:?}");
    let warnings = scene.gateway.log().matches("WARN burst shed").count();
    assert!((1..100).contains(&warnings), "{warnings} warnings");
}

fn an_emergency_reaches_every_listener_and_shed_groups_are_told_of(setup: Setup) {
    // The others talk so many times too fast, since more listeners would take long to set up.
    const HASTE: usize = 5;
    let Some(mut scene) = Scene::by_unicast(setup, 30, 250) else { return };
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_all().build().expect("a runtime");
    let endpoint = scene.gateway.control().next().expect("an API").to_owned();
    let mut client: GatewayClient<Channel> =
        runtime.block_on(GatewayClient::connect(endpoint)).expect("a connection");
    // The last to begin is the first to be shed.
    let last = scene.talkers.len() - 1;
    let watch = api::WatchEventsRequest { group: format!("g{last}"), ..Default::default() };
    let mut events = runtime.block_on(client.watch_events(watch)).expect("a stream").into_inner();
    let mut talk_until = |scene: &mut Scene, groups: Range<usize>, kind: EventKind| {
        let deadline = Instant::now() + PATIENCE;
        loop {
            assert!(Instant::now() < deadline, "no {kind:?}:\n{}", scene.gateway.log());
            scene.speak(groups.clone());
            let event =
                runtime.block_on(async { tokio::time::timeout(FRAME, events.message()).await });
            if event.is_ok_and(|event| event.expect("a stream").expect("an event").kind() == kind) {
                return;
            }
        }
    };
    let mut is_shed = || {
        let request = api::ExplainGroupRequest { id: format!("g{last}"), ..Default::default() };
        runtime.block_on(client.explain_group(request)).expect("an explanation").into_inner().shed
    };

    scene.hear_an_emergency(HASTE);
    talk_until(&mut scene, 1..last + 1, EventKind::BurstShed);
    let explained = (0..FRAMES).any(|_| {
        (0..HASTE).for_each(|_| drop(scene.speak(1..last + 1)));
        thread::sleep(FRAME);
        is_shed()
    });
    assert!(explained);
    talk_until(&mut scene, last..last + 1, EventKind::BurstResumed);
    let counters = scene.gateway.stop().expect("a clean stop");
    assert!(counters.dropped.contains_key("overload"), "{counters:?}");
}

fn nothing_is_shed_once_the_backlog_of_a_stall_has_gone(setup: Setup) {
    const GROUPS: usize = 60;
    let Some(mut scene) = Scene::on_bearers(setup, GROUPS, 1) else { return };
    // These share one bearer, which is read here.
    let all = 1..GROUPS + 1;
    all.clone().for_each(|group| drop(scene.take_floor(group, Indicator::NORMAL)));
    scene.talk(all.clone(), 5);
    scene.gateway.signal(Signal::SIGSTOP).expect("a running gateway");
    scene.talk(all.clone(), 35);
    scene.gateway.signal(Signal::SIGCONT).expect("a running gateway");

    // The backlog has gone when a fresh frame of every group has come through.
    let (deadline, air) =
        (Instant::now() + PATIENCE, scene.unread[0].try_clone().expect("a socket"));
    while !hears(&air, scene.talk(all.clone(), 1), 10 * FRAME) {
        assert!(Instant::now() < deadline, "no voice after the stall:\n{}", scene.gateway.log());
    }
    for _ in 0..2 * FRAMES {
        assert!(hears(&air, scene.talk(all.clone(), 1), PATIENCE), "{}", scene.gateway.log());
    }
}
