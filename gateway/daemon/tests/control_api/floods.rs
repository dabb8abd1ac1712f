//! A call beside a flood of malformed and foreign packets.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use mbms_control_api::v1::*;
use mbms_perf::server::Talker;
use mbms_perf::site::Host;
use tonic::Streaming;

use crate::host::allow_backend;
use crate::rig::{PATIENCE, Rig, eventually, port_of};

/// Together they send each kind of packet more often than a group's rate allows at once.
const ROUNDS: u64 = 150;
/// A round fits in any socket's buffer, and the next waits until the gateway has counted it.
const PER_ROUND: u64 = 32;
/// An RTCP header that claims more than follows.
const SHORT_RTCP: [u8; 12] = *b"\x80\xcc\x00\x09\0\0\0\x01MCPT";

#[tokio::test]
async fn on_sockets_a_call_loses_nothing_and_the_strangers_show() {
    call_beside_a_flood("sockets").await;
}

#[tokio::test]
async fn on_io_uring_a_call_loses_nothing_and_the_strangers_show() {
    call_beside_a_flood("io_uring").await;
}

#[tokio::test]
async fn on_af_xdp_a_call_loses_nothing_and_the_strangers_show() {
    call_beside_a_flood("af_xdp").await;
}

async fn call_beside_a_flood(backend: &'static str) {
    let is_linked = backend == "af_xdp";
    if !allow_backend(backend, if is_linked { 2 } else { 1 })
        || is_linked && !mbms_lab::privileged_or_skip()
    {
        return;
    }
    let rig = Rig::with_metrics(backend);
    rig.add_bearer("north").await;
    let group = rig.add_group("a").await;
    let (media, floor) = (port_of(&group), rtcp_port(&group));
    let addresses = rig.site.addresses;
    let [server, stranger] =
        [addresses.server, addresses.stranger].map(|own| rig.site.bind(Host::Server, own).unwrap());
    let foreign = Talker::new(999).voice();
    let flood = [
        (&stranger, media, &foreign[..]),
        (&stranger, floor, &SHORT_RTCP),
        (&server, media, &foreign[..11]),
        (&server, floor, &SHORT_RTCP),
    ];

    let talk = rig.air.talk(&group).await;
    let mut capture = start_capture(&rig).await;
    for round in 1..=ROUNDS {
        for (socket, to, packet) in (0..PER_ROUND).flat_map(|_| flood) {
            socket.send_to(packet, to).unwrap();
        }
        let sent = round * PER_ROUND * flood.len() as u64;
        let is_counted = async || explain(&rig).await.dropped.values().sum::<u64>() >= sent;
        eventually("the round to be counted", is_counted).await;
        if round == 1 {
            let seen = first_stranger(&mut capture).await;
            assert_eq!(seen.source, stranger.local_addr().unwrap().to_string());
            assert!(seen.payload == foreign || seen.payload == SHORT_RTCP, "{seen:?}");
        }
    }
    talk.assert_nothing_lost().await;

    let (why, each) = (explain(&rig).await, ROUNDS * PER_ROUND);
    let expected = [("stranger", 2 * each), ("malformed_rtp", each), ("malformed_rtcp", each)];
    assert_eq!(why.dropped, BTreeMap::from(expected.map(|(reason, n)| (reason.into(), n))));
    assert_eq!(why.from_stranger.unwrap().sender, stranger.local_addr().unwrap().to_string());
    assert_eq!(why.last_drop.unwrap().sender, server.local_addr().unwrap().to_string());
}

fn rtcp_port(group: &Group) -> SocketAddr {
    let media = port_of(group);
    SocketAddr::new(media.ip(), media.port() + 1)
}

async fn explain(rig: &Rig) -> Explanation {
    let request = ExplainGroupRequest { id: "a".into(), ..Default::default() };
    rig.api.raw().explain_group(request).await.unwrap().into_inner()
}

/// Nobody reads it after the first round, which must not hold the worker up either.
async fn start_capture(rig: &Rig) -> Streaming<CapturedPackets> {
    let subject = Some(capture_request::Subject::Group("a".into()));
    let request = CaptureRequest { subject, ..Default::default() };
    let mut capture = rig.api.raw().capture(request).await.unwrap().into_inner();
    capture.message().await.unwrap().expect("word that it has begun");
    capture
}

async fn first_stranger(capture: &mut Streaming<CapturedPackets>) -> CapturedPacket {
    loop {
        let next = tokio::time::timeout(PATIENCE, capture.message()).await.unwrap().unwrap();
        let mut packets = next.expect("a stranger in the capture").packets.into_iter();
        if let Some(packet) = packets.find(|packet| packet.drop_reason == "stranger") {
            return packet;
        }
    }
}
