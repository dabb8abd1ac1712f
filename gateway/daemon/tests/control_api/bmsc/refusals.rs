//! What a caller learns when the BM-SC says no.

use tonic::Code::{
    self, Aborted, FailedPrecondition, InvalidArgument, PermissionDenied, ResourceExhausted,
    Unavailable,
};

use super::*;
use crate::client::assert_refused;

/// Each bit must give its code, and leave nothing behind on either side.
async fn assert_refusals(action: &str, cases: &[(u8, Code, &str)]) {
    let lab = Lab::start();
    for &(bit, code, words) in cases {
        lab.tell(&format!("refuse {action} {bit}"));
        assert_refused(lab.rig.api.create_bearer(lab.bearer("north")).await, code, words);
        assert_eq!(lab.rig.api.bearers("").await, [], "after bit {bit}");
        lab.all_is_given_back().await;
    }
}

#[tokio::test]
async fn each_refusal_of_a_tmgi_has_its_status_and_reason() {
    let cases = [
        (1, PermissionDenied, "authori"),
        (2, ResourceExhausted, "resources"),
        (3, Aborted, "TMGI"),
        (4, ResourceExhausted, "TMGIs"),
        (5, Unavailable, "system error"),
    ];
    assert_refusals("allocate", &cases).await;
}

#[tokio::test]
async fn each_refusal_of_a_bearer_has_its_status_and_reason() {
    let cases = [
        (1, PermissionDenied, "authori"),
        (2, ResourceExhausted, "resources"),
        (3, Aborted, "TMGI"),
        (4, Aborted, "bearer"),
        (5, FailedPrecondition, "overlap"),
        (6, Aborted, "flow"),
        (7, FailedPrecondition, "QoS"),
        (8, InvalidArgument, "service area"),
        (9, FailedPrecondition, "service area"),
        (10, InvalidArgument, "start time"),
        (11, InvalidArgument, "combination"),
        (12, Unavailable, "system error"),
    ];
    assert_refusals("activate", &cases).await;
}

#[tokio::test]
async fn a_refused_change_is_undone_and_the_bearer_carries_on() {
    let lab = Lab::start();
    let (group, tmgi) = lab.on_air().await;
    let (before, talk) = (lab.rig.api.bearers("").await, lab.rig.air.talk(&group).await);
    lab.tell("refuse modify 9");
    lab.tell("refuse activate 7");
    let changed = Bearer { service_areas: vec![2], qci: 66, ..lab.bearer("north") };
    for field in ["service_areas", "qci"] {
        let answer = lab.rig.api.update_bearer(changed.clone(), &[field]).await;
        assert_refused(answer, FailedPrecondition, field);
        assert_eq!(lab.rig.api.bearers("").await, before);
        assert_eq!(lab.agreed().await, tmgi);
    }
    eventually("no problem", async || lab.status().await.problem.is_empty()).await;
    talk.assert_nothing_lost().await;
}
