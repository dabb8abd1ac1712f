//! A rolling upgrade from a release, whose program `scripts/check-release` builds.

use mbms_control_api::v1::Pool;

use super::network::NODES;
use super::rig::{POOL, Plan, Rig};
use crate::cluster::wait_for_owner;
use crate::rig::{PROGRAM, eventually};

/// One for each node.
const POOLS: [&str; 2] = [POOL, "fire"];

async fn give_its_pool(rig: &Rig, node: usize) {
    let (pool, name) = (POOLS[node], NODES[node]);
    eventually("a move", async || rig.api().move_pool(pool, name).await.is_ok()).await;
    wait_for_owner(rig.api(), pool, name).await;
}

#[tokio::test]
#[ignore = "run by `scripts/check-release upgrade`"]
async fn a_rolling_upgrade_loses_no_frame_and_ends_with_standbys() {
    let released = std::env::var("MBMS_RELEASED_GATEWAY").expect("MBMS_RELEASED_GATEWAY");
    let Some(mut rig) = Rig::start_with(Plan { program: &released, ..Plan::IPV4 }).await else {
        return;
    };
    let fire = Pool {
        id: POOLS[1].into(),
        address: rig.pool_address(1).to_string(),
        ..Default::default()
    };
    rig.api().create_pool(fire).await.unwrap();
    let mut calls = Vec::new();
    for (node, pool) in POOLS.into_iter().enumerate() {
        give_its_pool(&rig, node).await;
        let voice = rig.peers.talk(&rig.provision(pool).await);
        calls.push((rig.peers.hear(&voice).await, voice));
    }

    for (node, name) in NODES.into_iter().enumerate() {
        rig.api().drain_node(name, false).await.unwrap();
        rig.nodes[node].gateway.stop().unwrap();
        rig.nodes[node] = rig.launch(node, PROGRAM);
        give_its_pool(&rig, node).await;
        for (first, voice) in &calls {
            rig.peers.assert_whole(voice, *first).await;
        }
    }
    for pool in POOLS {
        rig.owner_and_standby(pool).await;
    }
    for (first, voice) in &calls {
        rig.peers.assert_whole(voice, *first).await;
    }
}
