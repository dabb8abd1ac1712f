//! A pool's bearers, when the pool moves to another node.

use super::*;
use crate::cluster::{join, wait_for_owner};

#[tokio::test]
async fn the_bmsc_keeps_a_bearer_through_a_drain_a_crash_and_a_stop() {
    let Some(rig) = Rig::on_etcd() else { return };
    let mut lab = Lab::around(rig, HOUR, r#"timeout = "20s""#);
    let (group, tmgi) = lab.on_air().await;
    let before = (lab.bmsc.status().clients, lab.given());
    let assert_kept = async |lab: &Lab, node: &str, checks: u64| {
        wait_for_owner(&lab.rig.api, "default", node).await;
        eventually("a check of the bearer", async || lab.asked(Action::Modify) > checks).await;
        assert_eq!((lab.agreed().await, lab.asked(Action::Activate)), (tmgi.clone(), 1));
        assert_eq!((lab.bmsc.status().clients, lab.given()), before);
        lab.rig.air.assert_carries(&group);
    };

    let ((mut b, _), checks) = (join(&lab.rig, "b"), lab.asked(Action::Modify));
    lab.rig.api.drain_node("a", false).await.unwrap();
    assert_kept(&lab, "b", checks).await;

    lab.rig.api.drain_node("a", true).await.unwrap();
    let checks = lab.asked(Action::Modify);
    b.kill().unwrap();
    assert_kept(&lab, "a", checks).await;

    let ((_c, api), checks) = (join(&lab.rig, "c"), lab.asked(Action::Modify));
    lab.rig.gateway.stop().unwrap();
    lab.rig.api = api;
    assert_kept(&lab, "c", checks).await;
}
