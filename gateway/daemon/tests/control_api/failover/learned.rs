//! What an owner has learned from packets, and the numbers that it has used, pass to the next.

use mbms_control_api::v1::*;
use mbms_perf::server::Talker;
use mbms_perf::site::Host;
use mbms_wire::floor::{Field, Kind, Message};
use mbms_wire::rtp;
use mbms_wire::srtcp::{Mki, Sealed};

use super::rig::{Fault, POOL, Rig, Shape, let_it_be_saved};
use crate::keys::{MUSIK, SPK, USER, cipher, key, message, secret};
use crate::rig::{eventually, port_of};

async fn a_listener_is_served_at_its_learned_port(shape: Shape, fault: Fault) {
    let Some(mut rig) = Rig::start(shape).await else { return };
    let unicast = Group {
        bearers: vec![],
        delivery: Delivery::Unicast.into(),
        follow_nat: true,
        ..rig.group("g")
    };
    let (group, site) = (rig.api().create_group(unicast).await.unwrap(), rig.site(0));
    let [signalled, mapped] =
        [(); 2].map(|()| site.bind(Host::Server, site.addresses.handsets).unwrap());
    let handset = Talker::new(77);
    let listener = Listener {
        user: USER.into(),
        group: "g".into(),
        media: signalled.local_addr().unwrap().to_string(),
        ssrc: Some(handset.ssrc().0),
        ..Default::default()
    };
    rig.api().create_listener(listener).await.unwrap();
    eventually("the new port", async || {
        mapped.send_to(&handset.clone().voice(), port_of(&group)).unwrap();
        let status = rig.api().get_listener("g", USER).await.unwrap().status.unwrap();
        status.media == mapped.local_addr().unwrap().to_string()
    })
    .await;
    rig.peers.listen_at(&mapped);
    let voice = rig.peers.talk(&group);
    rig.peers.hear(&voice).await;
    let_it_be_saved().await;

    rig.suffer(fault).await;
    let status = rig.api().get_listener("g", USER).await.unwrap().status.unwrap();
    assert_eq!(status.media, mapped.local_addr().unwrap().to_string());
    rig.peers.hear(&voice).await;
}

#[tokio::test]
async fn a_listener_behind_nat_is_served_after_a_move() {
    a_listener_is_served_at_its_learned_port(Shape::Ipv4, Fault::Move).await;
}

#[tokio::test]
async fn a_listener_behind_nat_is_served_after_a_crash() {
    a_listener_is_served_at_its_learned_port(Shape::Ipv4, Fault::Crash).await;
}

#[tokio::test]
async fn a_listener_behind_nat_is_served_after_a_crash_on_loopback() {
    a_listener_is_served_at_its_learned_port(Shape::Loopback, Fault::Crash).await;
}

async fn protected_group(rig: &Rig, numbering: Numbering) -> Group {
    for (id, mki) in [("spk", SPK), ("musik", MUSIK)] {
        rig.api().create_key(key(id, mki), secret(mki)).await.unwrap();
    }
    rig.api().create_bearer(rig.bearer(POOL)).await.unwrap();
    let (server_keys, bearer_key) = (vec!["spk".into()], "musik".into());
    let group = Group { server_keys, bearer_key, numbering: numbering.into(), ..rig.group("g") };
    rig.api().create_group(group).await.unwrap()
}

/// The SRTCP index and the Message Sequence Number of each floor state that has been on air.
fn aired_states(rig: &Rig) -> Vec<(u32, u16)> {
    let (musik, mut states) = (cipher(MUSIK), Vec::new());
    for (packet, copies) in rig.peers.heard() {
        let Some(sealed) = Sealed::parse(&packet).ok().filter(|it| it.mki == Mki(MUSIK)) else {
            continue;
        };
        let number = Message::parse(&musik.open(&sealed).unwrap()).unwrap().number().unwrap();
        states.extend(std::iter::repeat_n((sealed.index, number), copies));
    }
    states.sort_unstable();
    states
}

/// Returns the lowest index under which it has come.
async fn hear_state(rig: &Rig, number: u16) -> u32 {
    let index = || aired_states(rig).iter().find(|state| state.1 == number).map(|state| state.0);
    eventually("a floor state", async || index().is_some()).await;
    index().unwrap()
}

async fn an_accepted_packet_is_a_replay_after(fault: Fault) {
    let Some(mut rig) = Rig::start(Shape::Ipv4).await else { return };
    let group = protected_group(&rig, Numbering::Server).await;
    let seal = |plain: Vec<u8>, index| cipher(SPK).seal(&plain, None, index).unwrap();
    let recorded = seal(message(Kind::IDLE, Field::SequenceNumber(7)), 1);
    let fresh = seal(message(Kind::TAKEN, Field::SequenceNumber(8)), 2);
    rig.peers.assert_served(&group).await;
    rig.peers.send(&group, &recorded);
    hear_state(&rig, 7).await;
    let_it_be_saved().await;

    let heir = rig.suffer(fault).await;
    rig.peers.assert_served(&group).await;
    rig.peers.send(&group, &recorded);
    rig.peers.send(&group, &fresh);
    // The server's own number shows that its count goes on at the new owner.
    hear_state(&rig, 8).await;
    let api = &rig.nodes[heir].api;
    let workers = api.get_status().await.unwrap().workers;
    assert_eq!(workers[0].dropped.get("replayed"), Some(&1), "{workers:?}");
}

#[tokio::test]
async fn srtcp_that_the_old_owner_accepted_is_refused_after_a_move() {
    an_accepted_packet_is_a_replay_after(Fault::Move).await;
}

#[tokio::test]
async fn srtcp_that_the_old_owner_accepted_is_refused_after_a_crash() {
    an_accepted_packet_is_a_replay_after(Fault::Crash).await;
}

#[tokio::test]
async fn indexes_and_floor_numbers_rise_with_each_takeover() {
    let Some(mut rig) = Rig::start(Shape::Ipv4).await else { return };
    protected_group(&rig, Numbering::Gateway).await;
    for _ in 0..2 {
        // The crash follows so closely that the last of these need not have been saved.
        let mut last = 0;
        for talker in 1..=20 {
            last = rig.api().take_floor("g", talker).await;
        }
        hear_state(&rig, last).await;
        let (highest, _) = aired_states(&rig).pop().unwrap();
        rig.suffer(Fault::Crash).await;
        let next = rig.api().take_floor("g", 99).await;
        assert!(rtp::is_after(next, last), "{next} follows {last}");
        assert!(hear_state(&rig, next).await > highest);
    }
    let states = aired_states(&rig);
    assert!(states.windows(2).all(|pair| pair[0].0 != pair[1].0), "an index twice: {states:?}");
}
