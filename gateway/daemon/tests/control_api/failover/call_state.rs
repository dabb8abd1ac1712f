//! What a server has said of a call outlives the gateway that it was said to.

use mbms_control_api::v1::*;
use mbms_perf::server::Server;
use mbms_wire::Ssrc;
use mbms_wire::floor::{Field, Indicator, Kind, Message};

use super::peers::Voice;
use super::rig::{Fault, POOL, Rig, Shape, let_it_be_saved};
use crate::rig::eventually;

async fn class_of(rig: &Rig, group: &str) -> CallClass {
    let status = rig.api().get_group(group).await.unwrap().status.unwrap();
    status.call_state.unwrap().call_class()
}

async fn assert_has_the_slot(rig: &Rig, winner: &Voice, loser: &Voice) {
    let first = rig.peers.hear(winner).await;
    let shut_out = loser.sent() + 1;
    eventually("more talk", async || loser.sent() > shut_out + 25).await;
    rig.peers.assert_whole(winner, first).await;
    assert!(rig.peers.copies(loser, shut_out..loser.sent()).iter().all(|&copies| copies == 0));
}

async fn an_emergency_holds_until_its_call_ends(shape: Shape, fault: Fault) {
    let Some(mut rig) = Rig::start(shape).await else { return };
    rig.api().create_bearer(Bearer { max_bursts: Some(1), ..rig.bearer(POOL) }).await.unwrap();
    let medic = rig.add_group("medic").await;
    let rival = rig.api().create_group(Group { priority: 9, ..rig.group("rival") }).await.unwrap();
    let rival_voice = rig.peers.talk(&rival);
    rig.peers.hear(&rival_voice).await;
    let emergency = CallState { call_class: CallClass::Emergency.into(), ..Default::default() };
    rig.api().set_call_state("medic", emergency).await.unwrap();
    let medic_voice = rig.peers.talk(&medic);
    assert_has_the_slot(&rig, &medic_voice, &rival_voice).await;

    rig.suffer(fault).await;
    assert_eq!(class_of(&rig, "medic").await, CallClass::Emergency);
    assert_has_the_slot(&rig, &medic_voice, &rival_voice).await;

    drop(medic_voice);
    rig.api().end_call("medic").await.unwrap();
    let_it_be_saved().await;
    rig.suffer(fault).await;
    assert_eq!(class_of(&rig, "medic").await, CallClass::Normal);
    rig.peers.hear(&rival_voice).await;
    assert_has_the_slot(&rig, &rival_voice, &rig.peers.talk(&medic)).await;
}

#[tokio::test]
async fn an_emergency_and_its_end_outlive_a_move_to_the_standby() {
    an_emergency_holds_until_its_call_ends(Shape::Ipv4, Fault::Move).await;
}

#[tokio::test]
async fn an_emergency_and_its_end_outlive_a_crash_with_a_standby() {
    an_emergency_holds_until_its_call_ends(Shape::Ipv4, Fault::Crash).await;
}

#[tokio::test]
async fn an_emergency_and_its_end_outlive_a_move_on_loopback() {
    an_emergency_holds_until_its_call_ends(Shape::Loopback, Fault::Move).await;
}

#[tokio::test]
async fn an_emergency_and_its_end_outlive_a_crash_on_loopback() {
    an_emergency_holds_until_its_call_ends(Shape::Loopback, Fault::Crash).await;
}

#[tokio::test]
async fn an_emergency_and_its_end_outlive_the_killing_of_a_single_gateway() {
    an_emergency_holds_until_its_call_ends(Shape::Alone, Fault::KillAndRestart).await;
}

#[tokio::test]
async fn an_emergency_and_its_end_outlive_the_clean_restart_of_a_single_gateway() {
    an_emergency_holds_until_its_call_ends(Shape::Alone, Fault::StopAndRestart).await;
}

async fn the_taken_is_replayed_after(fault: Fault) {
    let mut rig = Rig::start(Shape::Alone).await.unwrap();
    let group = rig.provision(POOL).await;
    let voice = rig.peers.talk(&group);
    rig.peers.send(&group, &Server::new(Ssrc(0xc0de)).taken(&voice.talker, Indicator::NORMAL));
    let names_the_talker = |packet: &Vec<u8>| {
        Message::parse(packet).is_ok_and(|message| {
            message.kind() == Kind::TAKEN
                && message.fields().any(|field| field == Field::Ssrc(voice.talker.ssrc()))
        })
    };
    eventually("the Taken", async || rig.peers.heard().keys().any(names_the_talker)).await;
    let_it_be_saved().await;

    rig.suffer(fault).await;
    rig.peers.hear(&voice).await;
    rig.peers.forget();
    eventually("a replay", async || rig.peers.heard().keys().any(names_the_talker)).await;
}

#[tokio::test]
async fn a_single_gateway_killed_in_mid_burst_replays_the_taken() {
    the_taken_is_replayed_after(Fault::KillAndRestart).await;
}

#[tokio::test]
async fn a_single_gateway_stopped_in_mid_burst_replays_the_taken() {
    the_taken_is_replayed_after(Fault::StopAndRestart).await;
}
