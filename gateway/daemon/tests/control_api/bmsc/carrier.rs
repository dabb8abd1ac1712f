//! A BM-SC as carriers have it: with other nodes beside it, slow, moody, or deaf to heartbeats.

use std::time::{Duration, Instant};

use tonic::Code::Unavailable;

use super::*;
use crate::client::assert_refused;

#[tokio::test]
async fn only_a_greater_restart_counter_from_the_same_node_is_a_restart() {
    let lab = Lab::start();
    let (group, tmgi) = lab.on_air().await;
    let (given, counter) = (lab.given(), lab.bmsc.status().restart_counter);
    let mut events = lab.watch().await;
    for (host, counter) in [
        ("bmsc.example.org", counter - 1),
        ("other.example.org", counter + 7),
        ("other.example.org", counter + 8),
    ] {
        assert_eq!(lab.answer_to(&format!("heartbeat {host} {counter}")).await.result, Some(2001));
    }
    lab.catch_up().await;
    assert_eq!((lab.agreed().await, lab.given()), (tmgi, given));
    assert_eq!((lab.asked(Action::Allocate), lab.asked(Action::Activate)), (1, 1));
    lab.rig.air.assert_carries(&group);

    lab.tell("restart");
    next_of(&mut events, EventKind::BmscRestarted).await;
    next_of(&mut events, EventKind::BearerUp).await;
    lab.agreed().await;
}

#[tokio::test]
async fn tmgis_that_are_given_after_the_timeout_do_not_use_up_the_quota() {
    let lab = Lab::start_with(HOUR, r#"timeout = "1s""#);
    lab.tell("quota 2");
    lab.tell("delay 1500 allocate");
    for _ in 0..2 {
        assert_refused(
            lab.rig.api.create_bearer(lab.bearer("north")).await,
            Unavailable,
            "in time",
        );
    }
    lab.all_is_given_back().await;
    lab.tell("delay 0 allocate");
    lab.on_air().await;
    lab.agreed().await;
}

#[tokio::test]
async fn a_bearer_that_is_ended_at_once_is_tried_ever_more_slowly() {
    let lab = Lab::start();
    let (group, _) = lab.on_air().await;
    lab.tell("terminate-each");
    let start = Instant::now();
    lab.tell("terminate");
    eventually("five more activations", async || lab.asked(Action::Activate) > 5).await;
    // A loaded machine can only lengthen this.
    assert!(start.elapsed() > Duration::from_millis(1500), "they took {:?}", start.elapsed());
    lab.tell("normal");
    lab.agreed().await;
    lab.rig.air.assert_carries(&group);
}

#[tokio::test]
async fn a_notice_that_is_sent_again_acts_once() {
    let lab = Lab::start();
    lab.tell("reuse-flows");
    let (group, _) = lab.on_air().await;
    let mut events = lab.watch().await;
    assert_eq!(lab.answer_to("terminate").await.result, Some(2001));
    next_of(&mut events, EventKind::BearerUp).await;
    lab.agreed().await;
    let given = lab.given();

    assert_eq!(lab.answer_to("repeat").await.result, Some(2001));
    lab.catch_up().await;
    assert_eq!((lab.status().await.state(), lab.given()), (BearerState::Active, given));
    assert_eq!(lab.asked(Action::Activate), 2);
    lab.rig.air.assert_carries(&group);
}

#[tokio::test]
async fn a_bmsc_that_ignores_heartbeats_and_works_is_not_lost() {
    // Each heartbeat waits out its timeout, while a refresh succeeds every second.
    let lab = Lab::start_with(2, "timeout = \"1s\"\nheartbeat = \"100ms\"");
    lab.tell("ignore-heartbeats");
    let before = lab.bmsc.traffic().heartbeats;
    lab.on_air().await;
    let mut events = lab.watch().await;
    let is_enough =
        async || lab.bmsc.traffic().heartbeats >= before + 5 || lab.asked(Action::Refresh) >= 6;
    eventually("ignored heartbeats", is_enough).await;
    assert!(lab.rig.api.get_status().await.unwrap().bmscs[0].reachable);

    // The event of this marks the end of those to look through.
    lab.tell("terminate");
    loop {
        match events.next().await.kind() {
            EventKind::BearerDown => break,
            kind => assert_ne!(kind, EventKind::BmscLost),
        }
    }
}

#[tokio::test]
async fn a_flawed_notice_is_refused_with_its_reason_and_changes_nothing() {
    let lab = Lab::start();
    let (group, _) = lab.on_air().await;
    let given = lab.given();
    // The codes of MBMS-Bearer-Event-Notification, TMGI, MBMS-Flow-Identifier, and no known AVP.
    let [event, tmgi, flow, unknown] = [3503_u32, 900, 920, 65_000].map(u32::to_be_bytes);
    let header = |code: [u8; 4], length| [code, [0xc0, 0, 0, length], [0, 0, 0x28, 0xaf]].concat();
    for (flaw, result, culprit) in [
        ("value", 5004, [header(tmgi, 17), vec![0, 0, 1, 0, 0xf1]].concat()),
        ("missing", 5005, [header(flow, 14), vec![0, 0]].concat()),
        ("nested", 5001, [header(unknown, 16), vec![0, 0, 0, 1]].concat()),
        ("length", 5014, event.into()),
    ] {
        let answer = lab.answer_to(&format!("bad-notice {flaw}")).await;
        let failed = answer.failed_avp.clone().unwrap_or_default();
        assert_eq!(answer.result, Some(result), "{flaw}");
        assert!(failed.windows(culprit.len()).any(|it| it == culprit), "{flaw}: {answer}");
    }
    for flaw in ["empty", "other-host"] {
        let answer = lab.answer_to(&format!("bad-notice {flaw}")).await;
        assert!(answer.result >= Some(3000), "{flaw}: {answer}");
    }
    lab.catch_up().await;
    assert_eq!((lab.given(), lab.asked(Action::Activate)), (given, 1));
    assert!(!lab.bmsc.take_log().iter().any(|line| line.contains("connection has ended")));
    lab.rig.air.assert_carries(&group);
}
