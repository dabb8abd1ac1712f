//! Keys in a cluster.

use std::collections::HashSet;

use mbms_wire::srtcp::Sealed;

use super::*;
use crate::cluster::{join, wait_for_owner};

#[tokio::test]
async fn etcd_holds_a_key_only_wrapped_and_its_next_owner_repeats_no_index() {
    let Some(mut rig) = Rig::on_etcd() else { return };
    let server = socket("127.0.0.1");
    let group = protected_group(&rig, &server).await;
    let etcd = rig.etcd.as_ref().unwrap();
    assert!(etcd.has_stored(b"secrets/default/musik") && !etcd.has_stored(b"never to see"));

    let (_b, api) = join(&rig, "b");
    let (musik, mut used) = (cipher(MUSIK), HashSet::new());
    let mut hear_from = async |api: &client::Client, rig: &Rig| {
        let number = api.take_floor(&group.id, 1).await;
        rig.air.find("the state", |datagram| {
            let sealed = Sealed::parse(datagram.payload).ok().filter(|s| s.mki == Mki(MUSIK))?;
            assert!(used.insert(sealed.index), "index {}", sealed.index);
            let plain = musik.open(&sealed).unwrap();
            (mbms_wire::floor::Message::parse(&plain).ok()?.number()? == number).then_some(())
        });
    };
    hear_from(&rig.api, &rig).await;
    api.move_pool("default", "b").await.unwrap();
    hear_from(&api, &rig).await;
    api.move_pool("default", "a").await.unwrap();
    hear_from(&api, &rig).await;
    rig.gateway.kill().unwrap();
    wait_for_owner(&api, "default", "b").await;
    hear_from(&api, &rig).await;
}

#[tokio::test]
async fn a_node_with_another_key_file_exports_nothing_and_sends_nothing_plain() {
    let Some(mut rig) = Rig::on_etcd() else { return };
    let group = protected_group(&rig, &socket("127.0.0.1")).await;
    rig.gateway.stop().unwrap();
    std::fs::write(rig.gateway.directory().join("wrap.key"), "77".repeat(32)).unwrap();
    rig.restart();
    wait_for_owner(&rig.api, "default", "a").await;
    let export = rig.api.raw().export_state(ExportStateRequest {}).await;
    client::assert_refused(export, tonic::Code::FailedPrecondition, "state.key_file");

    let plain =
        Group { server_keys: vec![], bearer_key: String::new(), ..rig.group("b", &["north"]) };
    let plain = rig.api.create_group(plain).await.unwrap();
    drop(rig.api.publish_floor(client::floor(&group.id, client::taken(1))).await);
    let mark = mbms_perf::server::Talker::new(9).voice();
    rig.air.send(&plain, &mark);
    rig.air.find("the mark", |datagram| {
        assert_ne!(u32::from(datagram.to.port()), group.subchannels[0].floor_port);
        (datagram.payload == mark).then_some(())
    });
}
