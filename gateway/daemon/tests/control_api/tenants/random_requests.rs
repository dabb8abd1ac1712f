//! The fire brigade sends random requests, with values drawn from the police's resources.

use std::fmt::Debug;

use fastrand::Rng;
use mbms_control_api::v1::*;
use mbms_perf::server::Talker;

use super::{FIRE_PORTS, POLICE_PORTS, Shared, capture_of, fire_listener, key};
use crate::client::{Client, floor, taken};
use crate::rig::{port_of, setting};

/// In the police's resources, and in no request of the fire brigade.
const SECRET: &str = "undercover";
const REQUESTS: usize = 250;

fn pick<T: Clone>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())].clone()
}

/// Sends one request, and returns whether it was accepted, and all that came back.
async fn random_request(shared: &Shared, rng: &mut Rng) -> (bool, String) {
    fn shown<T: Debug>(answer: Result<T, tonic::Status>) -> (bool, String) {
        (answer.is_ok(), format!("{answer:?}"))
    }
    let (rig, fire, theirs) = (&shared.rig, &shared.fire, port_of(&shared.police_group));
    let (id, pool) =
        (pick(rng, &["a", "a", "north"]), pick(rng, &["fire", "fire", "fire", "police"]));
    let name = format!("{pool}/{id}");
    let port = pick(rng, &[0, 0, 19_999, 20_000, 20_002, 20_005, 20_008, 30_050]);
    let target = pick(
        rng,
        &[
            theirs.to_string(),
            format!("{}:20002", theirs.ip()),
            format!("{}:20004", theirs.ip()),
            rig.air.bmsc.to_string(),
            "127.0.0.9:9".into(),
        ],
    );
    let mut bearer = pick(rng, &[rig.bearer(&name), shared.fire_bearer(id)]);
    bearer.tmgi = pick(rng, &[rig.bearer(id).tmgi, shared.fire_bearer(id).tmgi]);
    bearer.egress.as_mut().unwrap().to = pick(rng, &[target.clone(), rig.air.bmsc.to_string()]);
    let uplink = rng.bool().then(|| Uplink { media: target.clone(), ..Default::default() }.into());
    let group =
        Group { port, uplink, priority: 9, ..rig.group(&name, pick(rng, &[&[][..], &["north"]])) };
    let ports = pick(rng, &[POLICE_PORTS, FIRE_PORTS, PortRange { first: 19_990, last: 20_020 }]);
    let moved = Pool { ports: Some(ports), ..rig.pool(pool, rng.u8(0..3)) };
    let emergency = CallState { call_class: CallClass::Emergency.into(), ..Default::default() };
    let (key, secret) = key(pool, id, 1);
    match rng.u8(..18) {
        0 => shown(fire.update_pool(moved, &[]).await),
        1 | 2 => shown(fire.create_bearer(bearer).await),
        3 => shown(fire.update_bearer(bearer, &[]).await),
        4 | 5 => shown(fire.create_group(group).await),
        6 => shown(fire.update_group(group, &["*"]).await),
        7 | 8 => shown(
            fire.batch_put_listeners(vec![Listener {
                pool: pool.into(),
                ..fire_listener(id, target)
            }])
            .await,
        ),
        9 => shown(fire.create_key(key, secret).await),
        10 => shown(fire.publish_floor(floor(&name, taken(7))).await),
        11 => shown(fire.set_call_state(&name, emergency).await),
        12 => shown(fire.end_call(&name).await),
        13 => shown(fire.delete_group(&name).await),
        14 => shown(fire.delete_bearer(&name).await),
        15 => shown(
            fire.raw()
                .explain_group(ExplainGroupRequest { id: id.into(), pool: pool.into() })
                .await,
        ),
        16 => shown(fire.raw().capture(capture_of(pool)).await.map(drop)),
        _ => (true, resources(fire).await),
    }
}

async fn resources(api: &Client) -> String {
    let pools = api.list_pools(Default::default()).await.unwrap();
    let mut listeners = api.list_listeners(Default::default()).await.unwrap().listeners;
    listeners.iter_mut().for_each(|listener| listener.status = None);
    let keys = api.list_keys(Default::default()).await.unwrap().keys;
    let keys: Vec<_> = keys.into_iter().map(|key| Key { indexes_left: 0, ..key }).collect();
    format!("{:?}", (pools, api.bearers("").await, api.groups("").await, listeners, keys))
}

#[tokio::test]
async fn random_requests_of_one_pool_change_and_disclose_nothing_of_another() {
    for seed in 0..setting("MBMS_TENANT_SEEDS", 3) {
        let (shared, rng) = (Shared::start().await, &mut Rng::with_seed(seed));
        let (rig, police) = (&shared.rig, &shared.police);
        // Its server is on the gateway's own host, so any copy that reached it would be taken.
        let server = vec![rig.address(1).to_string()];
        police
            .create_group(Group { server, ..rig.group(&format!("police/{SECRET}"), &["north"]) })
            .await
            .unwrap();
        let (key, secret) = key("police", SECRET, 2);
        police.create_key(key, secret).await.unwrap();
        let mut events = police.watch(Default::default()).await;
        let mut fire_s_events = shared.fire.watch(Default::default()).await;
        police.take_floor("police/a", Talker::new(1).ssrc().0).await;
        events.expect(EventKind::BurstAdmitted, "a").await;
        let (before, mut accepted) = (resources(police).await, 0);
        let (mut intruder, mut own) = (Talker::new(7), Talker::new(1));

        for step in 0..REQUESTS {
            let (is_accepted, answer) = Box::pin(random_request(&shared, rng)).await;
            accepted += usize::from(is_accepted);
            assert!(!answer.contains(SECRET), "seed {seed}, step {step}: {answer}");
            let foreign = intruder.voice();
            shared.fire.groups("").await.iter().for_each(|group| rig.air.send(group, &foreign));
            let frame = own.voice();
            rig.air.send(&shared.police_group, &frame);
            rig.air.find("the police's voice", |packet| {
                let is_on_their_bearer = packet.to.ip().to_string() == rig.bearer("").multicast;
                let is_foreign = packet.payload.get(8..12) == foreign.get(8..12);
                assert!(!(is_on_their_bearer && is_foreign), "seed {seed}, step {step}");
                (packet.payload == frame).then_some(())
            });
        }

        assert!((REQUESTS / 5..REQUESTS * 4 / 5).contains(&accepted), "{accepted} accepted");
        assert_eq!(resources(police).await, before, "seed {seed}");
        police.end_call("police/a").await.unwrap();
        events.expect(EventKind::BurstEnded, "a").await;
        for id in ["b", "c", "d"] {
            police.create_group(rig.group(&format!("police/{id}"), &[])).await.unwrap();
        }
        police.raw().capture(capture_of("police")).await.unwrap();

        let last = Bearer { multicast: "239.3.0.1".into(), ..shared.fire_bearer("last") };
        rig.api.create_bearer(last).await.unwrap();
        rig.api
            .create_group(Group { port: 25_000, ..rig.group("fire/last", &["last"]) })
            .await
            .unwrap();
        rig.api.take_floor("fire/last", 1).await;
        while let event = fire_s_events.next().await
            && event.group != "last"
        {
            assert_eq!(event.pool, "fire", "seed {seed}: {event:?}");
        }
    }
}
