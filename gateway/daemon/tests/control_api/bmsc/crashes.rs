//! The gateway's own `kill -9`.

use super::*;

#[tokio::test]
async fn a_crash_between_request_and_answer_leaks_no_bearer() {
    let mut lab = Lab::start();
    lab.tell("delay 600000 activate");
    let (api, wanted) = (lab.rig.api.clone(), lab.bearer("north"));
    let call = tokio::spawn(async move { api.create_bearer(wanted).await });
    eventually("the request", async || lab.asked(Action::Activate) == 1).await;
    lab.rig.gateway.kill().unwrap();
    call.await.unwrap().unwrap_err();
    let (in_doubt, bearers) = lab.given().remove(0);
    assert_eq!(bearers.len(), 1);

    lab.tell("normal");
    lab.rig.restart();
    assert_ne!(lab.agreed().await, in_doubt);
    lab.rig.air.assert_carries(&lab.rig.add_group("a").await);
}

#[tokio::test]
async fn after_a_crash_the_stored_bearer_resumes_under_the_same_tmgi_and_restart_counter() {
    let mut lab = Lab::start();
    let (group, tmgi) = lab.on_air().await;
    let (clients, given) = (lab.bmsc.status().clients, lab.given());
    let counter = lab.rig.api.get_pool("default").await.unwrap().restart_counter;
    assert_eq!(clients, [(format!("default.{REALM}"), counter)].into());

    lab.rig.gateway.kill().unwrap();
    let checks = lab.asked(Action::Modify);
    lab.tell("silent");
    lab.rig.restart();
    lab.rig.air.assert_carries(&group);

    // The silence may have swallowed a CER, which the gateway would wait out.
    lab.rig.gateway.kill().unwrap();
    lab.tell("normal");
    lab.rig.restart();
    eventually("a check of the bearer", async || lab.asked(Action::Modify) > checks).await;
    assert_eq!((lab.agreed().await, lab.asked(Action::Activate)), (tmgi, 1));
    assert_eq!((lab.bmsc.status().clients, lab.given()), (clients, given));
    lab.rig.air.assert_carries(&group);
}

#[tokio::test]
async fn what_the_bmsc_did_while_the_gateway_was_down_is_found_out() {
    let mut lab = Lab::start();
    let (group, _) = lab.on_air().await;
    for fault in ["terminate", "expire", "restart"] {
        lab.rig.gateway.kill().unwrap();
        lab.tell(fault);
        lab.rig.restart();
        lab.agreed().await;
        lab.rig.air.assert_carries(&group);
    }
}
