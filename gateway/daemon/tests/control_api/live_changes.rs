//! Changes while voice flows.

use mbms_control_api::v1::*;
use tonic::Code::FailedPrecondition;

use crate::client::assert_violation;
use crate::host::allow_backend;
use crate::rig::{File, Rig};

#[tokio::test]
async fn churn_costs_other_groups_no_voice_on_sockets() {
    churn("sockets").await;
}

#[tokio::test]
async fn churn_costs_other_groups_no_voice_on_io_uring() {
    if allow_backend("io_uring", 1) {
        churn("io_uring").await;
    }
}

#[tokio::test]
async fn churn_costs_other_groups_no_voice_on_af_xdp_with_two_workers() {
    if !allow_backend("af_xdp", 2) || !mbms_lab::privileged_or_skip() {
        return;
    }
    let rig = churn("af_xdp").await;
    let workers = rig.api.get_status().await.unwrap().workers;
    assert!(workers.len() == 2 && workers.iter().all(|worker| worker.forwarded > 0), "{workers:?}");

    let on_first = Pool { worker: Some(0), ..rig.pool("second", 1) };
    let refusal = rig.api.update_pool(on_first.clone(), &["worker"]).await;
    assert_violation(refusal, FailedPrecondition, "pool.worker");
    rig.api.delete_group("second/last").await.unwrap();
    rig.api.delete_bearer("second/north").await.unwrap();
    assert_eq!(rig.api.update_pool(on_first, &["worker"]).await.unwrap().serving_worker, 0);
    rig.add_bearer("second/north").await;
    rig.air.assert_carries(&rig.add_group("second/moved").await);
}

/// Changes all that surrounds a talking group: its neighbours, its bearer, itself and another pool.
async fn churn(backend: &'static str) -> Rig {
    let file = File { backend, control: r#"listen = "unix:api""#.into(), ..File::default() };
    let rig = Rig::start_with(file, tempfile::tempdir().unwrap());
    assert_eq!(rig.api.get_status().await.unwrap().backend, backend);
    rig.add_bearer("north").await;
    let steady = rig.add_group("steady").await;
    let talk = rig.air.talk(&steady).await;

    for round in 1..=20 {
        rig.add_pool("second", 1).await;
        rig.add_bearer("second/north").await;
        let names = ["a", "b", "second/a", "second/b"];
        let mut groups = names.map(|name| rig.group(name, &["north"])).to_vec();
        // The same port in every round, which shows that it is let go in time.
        groups[0].port = 9_000;
        let groups = rig.api.batch_create_groups(groups).await.unwrap().groups;
        rig.api.take_floor("a", round).await;
        rig.api.update_group(Group { mux: true, ..groups[1].clone() }, &["mux"]).await.unwrap();
        rig.api.update_group(Group { priority: round, ..steady.clone() }, &[]).await.unwrap();
        let bearer = Bearer { max_bursts: Some(2 + round % 3), ..rig.bearer("north") };
        rig.api.update_bearer(bearer, &[]).await.unwrap();
        for name in names {
            rig.api.delete_group(name).await.unwrap();
        }
        rig.api.delete_bearer("second/north").await.unwrap();
        rig.api.delete_pool("second").await.unwrap();
        talk.goes_on().await;
    }
    talk.assert_nothing_lost().await;

    rig.add_pool("second", 1).await;
    rig.add_bearer("second/north").await;
    rig.air.assert_carries(&rig.add_group("second/last").await);
    assert!(!rig.gateway.log().contains("ERROR"));
    rig
}

#[tokio::test]
async fn lowering_max_bursts_pre_empts_the_lowest_ranks_at_once() {
    let rig = Rig::with_bearer().await;
    for (id, priority) in [("b", 2), ("d", 4), ("a", 1), ("c", 3)] {
        rig.api.create_group(Group { priority, ..rig.group(id, &["north"]) }).await.unwrap();
        rig.api.take_floor(id, priority).await;
    }
    let mut watcher = rig.api.watch(Default::default()).await;
    let slots = |slots| Bearer { max_bursts: Some(slots), ..rig.bearer("north") };
    rig.api.update_bearer(slots(2), &["max_bursts"]).await.unwrap();

    let status = rig.api.get_bearer("north").await.unwrap().status.unwrap();
    let ids = |bursts: Vec<Burst>| bursts.into_iter().map(|burst| burst.group).collect::<String>();
    assert_eq!((ids(status.on_air), ids(status.waiting)), ("dc".into(), "ba".into()));
    for id in ["a", "b"] {
        assert_eq!(watcher.expect(EventKind::BurstPreempted, id).await.preempted_by, "");
    }
    rig.api.update_bearer(slots(3), &["max_bursts"]).await.unwrap();
    watcher.expect(EventKind::BurstPromoted, "b").await;
}
