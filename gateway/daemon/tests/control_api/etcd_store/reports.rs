//! Listening reports neither wait for etcd nor fill it.

use std::net::UdpSocket;
use std::time::Duration;

use mbms_control_api::v1::*;
use mbms_perf::server::Talker;
use nix::sys::signal::Signal;
use prost::Message;
use tonic::Code;

use super::{join, node_on_etcd};
use crate::client::assert_refused;
use crate::rig::{Rig, eventually};

const USER: &str = "sip:unit-1@example.org";
const ENTRY: &str = "state/listeners/default/g/sip:unit-1@example.org";

/// The group `g`, with a handset that hears it on `north`.
async fn listening(rig: &Rig) -> (Group, UdpSocket) {
    rig.add_bearer("north").await;
    let (group, handset) = (rig.add_group("g").await, UdpSocket::bind("127.99.0.1:0").unwrap());
    handset.set_nonblocking(true).unwrap();
    let (media, bearers) = (handset.local_addr().unwrap().to_string(), vec!["north".into()]);
    let listener =
        Listener { user: USER.into(), group: "g".into(), media, bearers, ..Default::default() };
    rig.api.create_listener(listener).await.unwrap();
    (group, handset)
}

fn hears(bearers: &[&str]) -> ReportListeningRequest {
    let bearers = bearers.iter().map(ToString::to_string).collect();
    let coverage = Some(Coverage { bearers, ..Default::default() });
    ReportListeningRequest { user: USER.into(), coverage, ..Default::default() }
}

#[tokio::test]
async fn a_report_that_repeats_the_last_is_not_written() {
    let Some((rig, etcd)) = node_on_etcd("", "").await else { return };
    listening(&rig).await;
    let mut versions = Vec::new();
    for bearers in [&["north"][..], &["north"], &["north"], &[]] {
        rig.api.report_listening(hears(bearers)).await.unwrap();
        versions.push(etcd.get(ENTRY).await.version());
    }
    assert_eq!(versions, [2, 2, 2, 3]);
}

#[tokio::test]
async fn a_report_is_in_force_while_a_write_hangs_and_is_stored_afterwards() {
    let Some((rig, etcd)) = node_on_etcd("", "lease = '10s'\n").await else { return };
    let ((group, handset), (_b, other)) = (listening(&rig).await, join(&rig, "b"));
    other.get_group("g").await.unwrap();
    etcd.signal(Signal::SIGSTOP);
    let (api, bearer) = (rig.api.clone(), rig.bearer("south"));
    let write = tokio::spawn(async move { api.create_bearer(bearer).await });
    // A read waits its turn, so one that gets no answer is behind the write.
    let is_held_up = async || {
        tokio::time::timeout(Duration::from_millis(100), rig.api.get_group("g")).await.is_err()
    };
    eventually("the write to hang", is_held_up).await;

    let answer = other.report_listening(hears(&[])).await;
    assert_refused(answer, Code::Unavailable, "in force, but not yet stored");
    let (mut talker, mut packet) = (Talker::new(1), [0; 1500]);
    eventually("voice by unicast", async || {
        rig.air.send(&group, &talker.voice());
        handset.recv(&mut packet).is_ok()
    })
    .await;
    assert!(!write.is_finished());

    etcd.signal(Signal::SIGCONT);
    write.await.unwrap().unwrap();
    let stored = async || Listener::decode(etcd.get(ENTRY).await.value()).unwrap();
    eventually("the report in etcd", async || stored().await.bearers.is_empty()).await;
    let status = rig.api.get_listener("g", USER).await.unwrap().status.unwrap();
    assert_eq!(status.path(), Path::Unicast);
}
