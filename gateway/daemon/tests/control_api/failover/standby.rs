//! When a standby takes a pool, and when it must not.

use std::net::UdpSocket;
use std::time::Duration;

use mbms_control_api::v1::*;
use mbms_perf::site::{Host, SERVER_INTERFACE};

use super::network::{Cut, NODES};
use super::rig::{Fault, POOL, Plan, Rig, Shape};
use crate::cluster::wait_for_owner;
use crate::rig::{PATIENCE, eventually};

/// For tests in which nothing may move: a stall of the machine is not taken for a crash.
const TOLERANT: Plan = Plan { settings: "missed_heartbeats = 40", ..Plan::IPV4 };
/// Longer than the lease, and than the silence that `TOLERANT` allows.
const LONG_ENOUGH: Duration = Duration::from_secs(3);

fn has_address(rig: &Rig, node: usize) -> bool {
    let addresses = rig.ip(node, &format!("address show dev {SERVER_INTERFACE}"));
    addresses.contains(&format!(" {}/", rig.pool_address(0)))
}

#[tokio::test]
async fn an_ipv6_address_moves_after_a_crash() {
    let Some(mut rig) = Rig::start(Shape::Ipv6).await else { return };
    let voice = rig.peers.talk(&rig.provision(POOL).await);
    rig.peers.hear(&voice).await;
    let heir = rig.suffer(Fault::Crash).await;
    let first = rig.peers.hear(&voice).await;
    eventually("one holder", async || has_address(&rig, heir) && !has_address(&rig, 1 - heir))
        .await;
    rig.peers.assert_whole(&voice, first).await;
}

#[tokio::test]
async fn an_ipv6_address_moves_in_a_drain_without_loss_and_the_drained_node_is_no_standby() {
    let Some(mut rig) = Rig::start(Shape::Ipv6).await else { return };
    let voice = rig.peers.talk(&rig.provision(POOL).await);
    let first = rig.peers.hear(&voice).await;
    let heir = rig.suffer(Fault::Drain).await;
    eventually("one holder", async || has_address(&rig, heir) && !has_address(&rig, 1 - heir))
        .await;
    tokio::time::sleep(LONG_ENOUGH).await;
    rig.peers.assert_whole(&voice, first).await;
    assert_no_standby(&rig).await;
    rig.api().drain_node(NODES[1 - heir], true).await.unwrap();
    rig.owner_and_standby(POOL).await;
}

#[tokio::test]
async fn a_port_in_use_on_the_standby_is_known_beforehand_and_costs_only_its_group() {
    const PORT: u16 = 20_000;
    let Some(mut rig) = Rig::start_with(TOLERANT).await else { return };
    let spared = rig.provision(POOL).await;
    let (owner, standby) = rig.owner_and_standby(POOL).await;
    let squatter =
        rig.site(standby).on(Host::Gateway, || UdpSocket::bind(("0.0.0.0", PORT))).unwrap();
    let blocked = Group { port: PORT.into(), ..rig.group("blocked") };
    let blocked = rig.api().create_group(blocked).await.unwrap();
    rig.peers.assert_served(&blocked).await;
    eventually("a warning", async || {
        let nodes = rig.api().list_nodes().await.unwrap().nodes;
        nodes[standby].standby_problems.get(POOL).is_some_and(|it| it.contains(&PORT.to_string()))
    })
    .await;

    rig.kill(owner);
    rig.peers.assert_served(&spared).await;
    let complains = async || !rig.api().get_status().await.unwrap().receive_error.is_empty();
    eventually("a complaint", complains).await;
    drop(squatter);
    rig.peers.assert_served(&blocked).await;
    eventually("the complaint to end", async || !complains().await).await;
}

async fn a_standby_takes_nothing_after(cut: Cut) {
    let Some(rig) = Rig::start_with(TOLERANT).await else { return };
    let voice = rig.peers.talk(&rig.provision(POOL).await);
    let first = rig.peers.hear(&voice).await;
    let (owner, standby) = rig.owner_and_standby(POOL).await;
    rig.network().cut(standby, cut);
    tokio::time::sleep(LONG_ENOUGH).await;
    assert!(!has_address(&rig, standby));
    rig.network().mend(standby);
    tokio::time::sleep(LONG_ENOUGH).await;
    assert_eq!(rig.owner_and_standby(POOL).await, (owner, standby));
    assert_eq!(rig.takeovers(standby), 0);
    rig.peers.assert_whole(&voice, first).await;
}

#[tokio::test]
async fn a_standby_whose_cable_is_pulled_takes_nothing_then_or_later() {
    a_standby_takes_nothing_after(Cut::Cable).await;
}

#[tokio::test]
async fn a_standby_cut_off_behind_its_switch_takes_nothing_then_or_later() {
    a_standby_takes_nothing_after(Cut::BehindTheSwitch).await;
}

async fn assert_no_standby(rig: &Rig) {
    let nodes = rig.api().list_nodes().await.unwrap().nodes;
    assert!(nodes.iter().all(|node| node.standby_pools.is_empty()), "{nodes:?}");
}

#[tokio::test]
async fn without_heartbeats_there_is_no_standby_and_the_lease_moves_the_pool() {
    let plan = Plan { settings: "heartbeat = 'off'", ..Plan::IPV4 };
    let Some(mut rig) = Rig::start_with(plan).await else { return };
    let group = rig.provision(POOL).await;
    let (owner, other) = rig.owner_and_other(POOL).await;
    tokio::time::sleep(LONG_ENOUGH).await;
    assert_no_standby(&rig).await;
    rig.kill(owner);
    wait_for_owner(rig.api(), POOL, NODES[other]).await;
    rig.peers.assert_served(&group).await;
    assert_eq!(rig.takeovers(other), 0);
}

/// A true heartbeat, caught at the standby's port while that node is dead.
fn catch_heartbeat(rig: &mut Rig, standby: usize) -> Vec<u8> {
    rig.kill(standby);
    let port = rig.network().api(standby);
    let socket = rig.site(standby).on(Host::Gateway, || UdpSocket::bind(port)).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    let mut packet = vec![0; 65_536];
    let length = mbms_lab::uninterrupted(|| socket.recv(&mut packet)).expect("a heartbeat");
    packet.truncate(length);
    drop(socket);
    rig.restart(standby);
    packet
}

/// The heartbeat itself, cut short and with a byte changed at each place, and noise.
fn forgeries(heartbeat: &[u8]) -> Vec<Vec<u8>> {
    let mut all = vec![heartbeat.to_vec()];
    for place in 0..heartbeat.len().min(200) {
        let mut changed = heartbeat.to_vec();
        changed[place] ^= 0x41;
        all.extend([changed, heartbeat[..place].to_vec()]);
    }
    let mut random = fastrand::Rng::with_seed(1);
    all.extend([1, 16, 64, 1400, 9000].map(|length| (0..length).map(|_| random.u8(..)).collect()));
    all
}

#[tokio::test]
async fn forged_heartbeats_and_garbage_move_nothing() {
    let Some(mut rig) = Rig::start_with(TOLERANT).await else { return };
    let voice = rig.peers.talk(&rig.provision(POOL).await);
    let first = rig.peers.hear(&voice).await;
    let (owner, standby) = rig.owner_and_standby(POOL).await;
    let heartbeat = catch_heartbeat(&mut rig, standby);
    rig.owner_and_standby(POOL).await;

    let stranger = rig.site(0).bind(Host::Server, rig.site(0).addresses.stranger).unwrap();
    let on_node = |node| rig.site(node).bind(Host::Gateway, rig.network().api(node).ip()).unwrap();
    let senders = [on_node(owner), on_node(standby), stranger];
    for forgery in forgeries(&heartbeat) {
        for (sender, node) in senders.iter().flat_map(|it| [(it, owner), (it, standby)]) {
            sender.send_to(&forgery, rig.network().api(node)).unwrap();
        }
        tokio::time::sleep(Duration::from_millis(2)).await;
    }
    tokio::time::sleep(LONG_ENOUGH).await;
    assert_eq!(rig.owner_and_standby(POOL).await, (owner, standby));
    assert_eq!(rig.takeovers(standby), 0);
    rig.peers.assert_whole(&voice, first).await;

    // Nor have they deafened the standby.
    rig.suffer(Fault::Crash).await;
    rig.peers.hear(&voice).await;
}
