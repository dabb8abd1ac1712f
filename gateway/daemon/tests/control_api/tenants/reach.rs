//! What one pool's settings may not reach.

use mbms_control_api::v1::*;
use mbms_perf::bmsc::{Emulator, REALM, Settings};
use mbms_perf::server::Talker;
use tonic::Code::{FailedPrecondition, PermissionDenied, ResourceExhausted};

use super::{FIRE, FIRE_PORTS, POLICE_PORTS, Shared, fire_listener};
use crate::client::assert_violation;
use crate::rig::{Rig, eventually, port_of};

#[tokio::test]
async fn another_pool_s_diameter_identity_is_refused_in_any_letter_case() {
    let Shared { mut rig, fire, .. } = Shared::start().await;
    let _bmsc = add_bmsc(&mut rig);
    let named =
        |host: &str| Pool { id: "fire".into(), origin_host: host.into(), ..Default::default() };
    for taken in ["police.example.org", "POLICE.Example.org", "default.example.org"] {
        let answer = fire.update_pool(named(taken), &[]).await;
        assert_violation(answer, FailedPrecondition, "pool.origin_host");
    }
    for own in ["fire.example.org", "gateway.fire.example.org"] {
        fire.update_pool(named(own), &[]).await.unwrap();
    }
}

#[tokio::test]
async fn ports_in_another_pool_s_range_are_refused_however_they_are_asked_for() {
    let shared = Shared::start().await;
    let (fire, rig) = (&shared.fire, &shared.rig);
    for port in [19_999, 20_002, 20_009] {
        let answer = fire.create_group(shared.fire_group("b", port)).await;
        assert_violation(answer, FailedPrecondition, "group.port");
    }
    let ranged =
        |first, last| Pool { ports: Some(PortRange { first, last }), ..rig.pool("fire", 1) };
    for (first, last) in [(20_000, 20_009), (20_004, 20_005), (20_008, 20_100)] {
        let answer = fire.update_pool(ranged(first, last), &[]).await;
        assert_violation(answer, FailedPrecondition, "pool.ports");
    }

    // A range around the police's gives way to it.
    fire.update_pool(ranged(19_998, 20_011), &[]).await.unwrap();
    for (id, port) in [("b", 19_998), ("c", 20_010)] {
        assert_eq!(fire.create_group(shared.fire_group(id, 0)).await.unwrap().port, port);
    }
    assert_violation(
        fire.create_group(shared.fire_group("d", 0)).await,
        ResourceExhausted,
        "group.port",
    );
    fire.create_group(shared.fire_group("elsewhere", 25_000)).await.unwrap();
    for id in ["b", "c", "d", "e"] {
        shared.police.create_group(rig.group(&format!("police/{id}"), &[])).await.unwrap();
    }
}

#[tokio::test]
async fn of_a_range_that_two_pools_share_neither_can_take_all() {
    let shared = Shared::start().await;
    let (rig, police) = (&shared.rig, &shared.police);
    let same = Pool { ports: Some(FIRE_PORTS), ..rig.pool("police", 1) };
    rig.api.update_pool(same, &[]).await.unwrap();
    let mut made = 0;
    while shared.fire.create_group(shared.fire_group(&format!("g{made}"), 0)).await.is_ok() {
        made += 1;
    }
    assert_eq!(made, 80);
    for number in 0..15 {
        police.create_group(rig.group(&format!("police/g{number}"), &[])).await.unwrap();
    }
}

#[tokio::test]
async fn a_port_to_which_another_pool_sends_is_refused() {
    let shared = Shared::start().await;
    let media = format!("{}:25000", shared.rig.address(1));
    let uplink = Some(Box::new(Uplink { media, ..Default::default() }));
    shared
        .police
        .update_group(Group { uplink, ..shared.rig.group("police/a", &[]) }, &["uplink"])
        .await
        .unwrap();
    let answer = shared.fire.create_group(shared.fire_group("a", 25_000)).await;
    assert_violation(answer, FailedPrecondition, "group.port");
}

#[tokio::test]
async fn a_bearer_that_would_pass_for_another_pool_s_is_refused() {
    let shared = Shared::start().await;
    let (theirs, own) = (shared.rig.bearer("fire/b"), shared.fire_bearer("b"));
    for bearer in [
        theirs.clone(),
        Bearer { tmgi: "00000100F110".into(), ..own.clone() },
        Bearer { multicast: theirs.multicast.clone(), ..own.clone() },
    ] {
        assert_violation(
            shared.fire.create_bearer(bearer).await,
            FailedPrecondition,
            "bearer.egress",
        );
    }
    shared.fire.create_bearer(own).await.unwrap();
    let answer = shared.fire.update_bearer(theirs.clone(), &["multicast"]).await;
    assert_violation(answer, FailedPrecondition, "bearer.egress");

    let mut elsewhere = theirs;
    elsewhere.egress.as_mut().unwrap().to = "127.0.0.1:9".into();
    shared.fire.update_bearer(elsewhere, &[]).await.unwrap();
}

#[tokio::test]
async fn nothing_can_be_aimed_at_a_port_of_another_pool() {
    let shared = Shared::start().await;
    let (fire, used) = (&shared.fire, port_of(&shared.police_group));
    fire.create_group(shared.fire_group("a", 0)).await.unwrap();
    let unused = format!("{}:{}", used.ip(), POLICE_PORTS.last);
    for target in [used.to_string(), format!("[::ffff:{}]:{}", used.ip(), used.port() + 1), unused]
    {
        let answer = fire.create_listener(fire_listener("a", &target)).await;
        assert_violation(answer, FailedPrecondition, "listener.media");
        let uplink = Some(Box::new(Uplink { media: target.clone(), ..Default::default() }));
        let answer = fire.create_group(Group { uplink, ..shared.fire_group("b", 0) }).await;
        assert_violation(answer, FailedPrecondition, "group.uplink.media");
        let mut bearer = shared.fire_bearer("b");
        bearer.egress.as_mut().unwrap().to = target;
        assert_violation(fire.create_bearer(bearer).await, FailedPrecondition, "bearer.egress.to");
    }
}

#[tokio::test]
async fn a_listener_that_was_there_first_feeds_nothing_to_another_pool_and_still_loads() {
    let mut shared = Shared::start().await;
    let address = shared.rig.address(1);
    let feeder = shared.fire.create_group(shared.fire_group("a", 0)).await.unwrap();
    let listener =
        shared.fire.create_listener(fire_listener("a", format!("{address}:25000"))).await.unwrap();
    // The police's server is on the gateway's own host.
    let server = vec![address.to_string()];
    let fed = Group { port: 25_000, server, ..shared.rig.group("police/fed", &["north"]) };
    shared.rig.api.create_group(fed).await.unwrap();
    shared.rig.restart();
    shared.client("fire").update_listener(listener, &[]).await.unwrap();

    let (rig, mut talker) = (&shared.rig, Talker::new(1));
    eventually("copies to be dropped", async || {
        rig.air.send(&feeder, &talker.voice());
        let worker = rig.api.get_status().await.unwrap().workers.remove(0);
        worker.dropped.get("stranger") >= Some(&5)
    })
    .await;
    assert!(!rig.api.get_group("police/fed").await.unwrap().status.unwrap().in_conversation);
}

/// Both pools have the default range.
async fn on_the_default_range() -> Shared {
    let shared = Shared::start().await;
    for id in ["police", "fire"] {
        shared.rig.api.update_pool(shared.rig.pool(id, 1), &["ports"]).await.unwrap();
    }
    shared
}

#[tokio::test]
async fn a_range_within_another_pool_s_default_leaves_it_its_groups_and_half() {
    let shared = on_the_default_range().await;
    let (fire, rig) = (&shared.fire, &shared.rig);
    let ranged =
        |first, last| Pool { ports: Some(PortRange { first, last }), ..rig.pool("fire", 1) };
    for (first, last) in [(19_000, 21_000), (20_002, 32_767)] {
        assert_violation(
            fire.update_pool(ranged(first, last), &[]).await,
            FailedPrecondition,
            "pool.ports",
        );
    }
    fire.update_pool(ranged(10_000, 19_999), &[]).await.unwrap();
    // Each takes one port, and so spoils a pair.
    let group = |n: u32| Group { mux: true, ..shared.fire_group(&format!("g{n}"), 10_001 + 2 * n) };
    fire.batch_create_groups((0..800).map(group).collect()).await.unwrap();
    assert_violation(
        fire.update_pool(ranged(22_768, 32_767), &[]).await,
        FailedPrecondition,
        "pool.ports",
    );
}

#[tokio::test]
async fn a_server_on_this_host_may_have_a_free_port_of_the_default_range() {
    let shared = on_the_default_range().await;
    let server = vec![format!("{}:16384", shared.rig.address(1))];
    shared.fire.create_group(Group { server, ..shared.fire_group("a", 0) }).await.unwrap();
}

#[tokio::test]
async fn a_stored_identity_of_another_pool_is_not_put_to_use() {
    let mut shared = Shared::start().await;
    let pool =
        Pool { id: "fire".into(), origin_host: "Police.example.org".into(), ..Default::default() };
    shared.fire.update_pool(pool, &[]).await.unwrap();
    let bmsc = add_bmsc(&mut shared.rig);
    let request = AllocateTmgiRequest { pool: "fire".into(), bmsc: "core".into() };
    assert_violation(shared.fire.raw().allocate_tmgi(request).await, FailedPrecondition, "bmsc");
    let answer = shared.fire.create_bearer(at_bmsc(&shared)).await;
    assert_violation(answer, FailedPrecondition, "bearer.bmsc");
    assert!(bmsc.status().requests.is_empty());
}

#[tokio::test]
async fn a_destination_that_a_bmsc_gave_cannot_be_kept_outside_a_client_s_addresses() {
    let confined = FIRE.replace("] }", "], addresses = ['127.9.9.9'] }");
    let mut shared = Shared::start_with(&confined).await;
    let _bmsc = add_bmsc(&mut shared.rig);
    let granted = shared.fire.create_bearer(at_bmsc(&shared)).await.unwrap();
    let mut kept = shared.fire_bearer("b");
    kept.egress.as_mut().unwrap().to = granted.status.unwrap().destination;
    let answer = shared.fire.update_bearer(kept, &["*"]).await;
    assert_violation(answer, PermissionDenied, "bearer.egress.to");
}

fn at_bmsc(shared: &Shared) -> Bearer {
    let (bmsc, tmgi) = ("core".into(), String::new());
    Bearer { bmsc, tmgi, service_areas: vec![1], egress: None, ..shared.fire_bearer("b") }
}

fn add_bmsc(rig: &mut Rig) -> Emulator {
    let bmsc = Emulator::start(Settings::at(([127, 0, 0, 1], 0).into())).unwrap();
    rig.file.resources = format!(
        "[[bmsc]]\nid = 'core'\npeers = ['{}']\nrealm = '{REALM}'\norigin_realm = 'example.org'",
        bmsc.address()
    );
    rig.reload().unwrap();
    bmsc
}
