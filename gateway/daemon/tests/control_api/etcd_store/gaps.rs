//! Watchers are told when another node's events may have been lost.

use mbms_control_api::v1::*;
use mbms_perf::gateway::Gateway;

use super::{join, node_on_etcd};
use crate::client::{Client, Watcher};
use crate::cluster::wait_for_owner;
use crate::rig::{Rig, eventually};

/// Moves the default pool to a node, and returns the nodes of the gaps that come before that event.
async fn gaps_until_move(api: &Client, watcher: &mut Watcher, node: &str) -> Vec<String> {
    eventually("a move", async || api.move_pool("default", node).await.is_ok()).await;
    let mut gaps = Vec::new();
    loop {
        let event = watcher.next().await;
        match event.kind() {
            EventKind::Gap => gaps.push(event.node),
            EventKind::PoolMoved if event.node == node => return gaps,
            _ => {}
        }
    }
}

/// The node `b`, whose events reach a watcher at `a`.
async fn followed(rig: &Rig) -> (Gateway, Watcher) {
    let mut watcher = rig.api.watch(WatchEventsRequest::default()).await;
    let (b, _) = join(rig, "b");
    assert!(gaps_until_move(&rig.api, &mut watcher, "b").await.is_empty());
    (b, watcher)
}

#[tokio::test]
async fn a_node_that_dies_and_comes_back_leaves_one_gap() {
    let Some((rig, _etcd)) = node_on_etcd("", "").await else { return };
    let (mut b, mut watcher) = followed(&rig).await;
    b.kill().unwrap();
    wait_for_owner(&rig.api, "default", "a").await;
    b.restart(&rig.site).unwrap();
    assert_eq!(gaps_until_move(&rig.api, &mut watcher, "b").await, ["b"]);
}

#[tokio::test]
async fn a_node_that_drains_and_stops_leaves_none() {
    let Some((rig, _etcd)) = node_on_etcd("", "").await else { return };
    let (mut b, mut watcher) = followed(&rig).await;
    b.stop().unwrap();
    let _c = join(&rig, "c");
    assert!(gaps_until_move(&rig.api, &mut watcher, "c").await.is_empty());
}
