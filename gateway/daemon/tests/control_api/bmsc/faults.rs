//! A BM-SC that restarts, ends bearers, falls silent or talks nonsense.

use std::collections::BTreeSet;
use std::net::UdpSocket;

use mbms_perf::server::Talker;
use tonic::Code::Unavailable;

use super::*;
use crate::client::{assert_refused, assert_says};
use crate::rig::PATIENCE;

const USER: &str = "sip:unit-1@example.org";

async fn path(lab: &Lab) -> Path {
    lab.rig.api.get_listener("a", USER).await.unwrap().status.unwrap().path()
}

#[tokio::test]
async fn after_a_restart_in_mid_call_listeners_are_on_unicast_and_the_bearer_comes_back() {
    let lab = Lab::start();
    let (group, _) = lab.on_air().await;
    let handset = UdpSocket::bind("127.99.0.1:0").unwrap();
    handset.set_read_timeout(Some(PATIENCE)).unwrap();
    let (media, bearers) = (handset.local_addr().unwrap().to_string(), vec!["north".to_owned()]);
    let listener =
        Listener { user: USER.into(), group: "a".into(), media, bearers, ..Default::default() };
    lab.rig.api.create_listener(listener).await.unwrap();
    lab.rig.api.take_floor("a", 7).await;
    let mut talker = Talker::new(7);
    let first = talker.voice();
    lab.rig.air.send(&group, &first);
    lab.rig.air.find("voice", |d| (d.payload == first).then_some(()));
    assert_eq!(path(&lab).await, Path::Bearer);
    let mut say_and_hear = || {
        let (frame, mut packet) = (talker.voice(), [0; 1500]);
        lab.rig.air.send(&group, &frame);
        while mbms_lab::uninterrupted(|| handset.recv(&mut packet))
            .map(|length| packet[..length] != frame)
            .unwrap()
        {}
        frame
    };

    // The refusal holds the bearer down for long enough to look at it.
    let mut events = lab.watch().await;
    lab.tell("refuse allocate 2");
    lab.tell("restart");
    assert_eq!(next_of(&mut events, EventKind::BmscRestarted).await.bmsc, "core");
    assert_eq!(next_of(&mut events, EventKind::BearerDown).await.bearer, "north");
    eventually("the reason", async || {
        say_and_hear();
        lab.status().await.problem.contains("resources")
    })
    .await;
    assert_eq!((lab.status().await.state(), path(&lab).await), (BearerState::Down, Path::Unicast));

    lab.tell("normal");
    eventually("the bearer", async || {
        say_and_hear();
        lab.status().await.state() == BearerState::Active
    })
    .await;
    let event = next_of(&mut events, EventKind::TmgiChanged).await;
    assert_eq!((event.bearer.as_str(), &event.tmgi), ("north", &lab.agreed().await));
    let request = GetAnnouncementRequest { bearers: vec![event.bearer], ..Default::default() };
    let announcement = lab.rig.api.raw().get_announcement(request).await.unwrap().into_inner();
    assert_eq!(announcement.bearers[0].tmgi, event.tmgi);
    // Until it reports, the listener has unicast beside the bearer.
    let frame = say_and_hear();
    lab.rig.air.find("voice", |d| (d.payload == frame).then_some(()));
}

#[tokio::test]
async fn a_bearer_is_activated_again_after_expiry_termination_and_restart() {
    let lab = Lab::start();
    let (group, _) = lab.on_air().await;
    lab.rig.air.assert_carries(&group);
    let mut events = lab.watch().await;
    for fault in ["terminate", "expire", "restart", "restart", "terminate"] {
        let activations = lab.asked(Action::Activate);
        lab.tell(fault);
        next_of(&mut events, EventKind::BearerDown).await;
        let announced = next_of(&mut events, EventKind::TmgiChanged).await.tmgi;
        assert_eq!(lab.agreed().await, announced, "after {fault}");
        assert_eq!(lab.asked(Action::Activate), activations + 1, "after {fault}");
        lab.rig.air.assert_carries(&group);
    }
}

#[tokio::test]
async fn a_tmgi_that_cannot_be_refreshed_takes_its_bearer_down_unprompted() {
    let lab = Lab::start_with(3, r#"timeout = "1s""#);
    let (group, _) = lab.on_air().await;
    let mut events = lab.watch().await;
    lab.tell("silent");
    next_of(&mut events, EventKind::BearerDown).await;
    assert_eq!(lab.status().await.tmgi, "");
    lab.tell("normal");
    lab.agreed().await;
    lab.rig.air.assert_carries(&group);
}

#[tokio::test]
async fn a_silent_bmsc_fails_new_bearers_and_disturbs_no_voice() {
    let lab = Lab::start_with(HOUR, "timeout = \"2s\"\nheartbeat = \"200ms\"");
    let (group, tmgi) = lab.on_air().await;
    let (mut events, talk) = (lab.watch().await, lab.rig.air.talk(&group).await);
    lab.tell("silent");
    assert_refused(lab.rig.api.create_bearer(lab.bearer("south")).await, Unavailable, "BM-SC");
    next_of(&mut events, EventKind::BmscLost).await;
    assert!(!lab.rig.api.get_status().await.unwrap().bmscs[0].reachable);
    talk.goes_on().await;

    lab.tell("normal");
    next_of(&mut events, EventKind::BmscReachable).await;
    assert_eq!(lab.agreed().await, tmgi);
    talk.assert_nothing_lost().await;
}

#[tokio::test]
async fn a_malformed_message_resets_the_connection_and_disturbs_no_voice() {
    let lab = Lab::start();
    let (group, tmgi) = lab.on_air().await;
    let (mut events, talk) = (lab.watch().await, lab.rig.air.talk(&group).await);
    lab.tell("bad-notice version");
    let cause = next_of(&mut events, EventKind::BmscLost).await.cause;
    assert_says(&cause, "version 2");
    assert_says(lab.rig.gateway.log(), &cause);
    next_of(&mut events, EventKind::BmscReachable).await;
    assert_eq!((lab.agreed().await, lab.asked(Action::Activate)), (tmgi, 1));
    talk.assert_nothing_lost().await;
}

#[tokio::test]
async fn an_answer_that_comes_too_late_fails_the_call_once_and_leaks_no_bearer() {
    let lab = Lab::start_with(HOUR, r#"timeout = "2s""#);
    lab.tell("delay 600000 activate");
    assert_refused(lab.rig.api.create_bearer(lab.bearer("north")).await, Unavailable, "in time");
    lab.all_is_given_back().await;
    assert_eq!(lab.asked(Action::Activate), 1);
}

/// After a restart the BM-SC gives out the same TMGIs again, but to other bearers.
#[tokio::test]
async fn many_bearers_come_back_from_restarts_each_in_its_own_area() {
    const BEARERS: u32 = 100;
    let lab = Lab::start();
    for area in 0..BEARERS {
        let bearer = Bearer { service_areas: vec![area], ..lab.bearer(&format!("b{area}")) };
        lab.rig.api.create_bearer(bearer).await.unwrap();
    }
    for fault in ["restart", "expire", "restart", "terminate", "restart", "restart"] {
        lab.tell(fault);
        eventually(&format!("agreement after {fault}"), async || {
            let request = ListBearersRequest { page_size: 1000, ..Default::default() };
            let bearers = lab.rig.api.list_bearers(request).await.unwrap().bearers.into_iter();
            let ours = bearers.map(|bearer| {
                let status = bearer.status.unwrap();
                (status.tmgi, vec![(status.destination, bearer.service_areas[0] as u16)])
            });
            let theirs = lab.bmsc.status().leases.into_iter().map(|(tmgi, lease)| {
                let bearers = lease.bearers.values();
                let places = bearers.map(|it| (it.address.to_string(), it.wish.service_areas[0]));
                (tmgi.to_string(), places.collect())
            });
            ours.collect::<BTreeSet<_>>() == theirs.collect()
        })
        .await;
    }
}
