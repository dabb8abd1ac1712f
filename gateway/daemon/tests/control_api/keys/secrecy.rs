//! A secret goes in, and does not come out.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use mbms_wire::srtcp::Sealed;
use prost::Message;

use super::*;
use crate::rig::port_of;

#[track_caller]
fn assert_keeps_secret(place: &str, bytes: &[u8]) {
    for part in [&secret(SPK).key[4..], &secret(SPK).salt] {
        let numbers = format!("{part:?}").replace(['[', ']'], "");
        for form in [part, hex::encode(part).as_bytes(), numbers.as_bytes()] {
            assert!(!bytes.windows(form.len()).any(|window| window == form), "{place}");
        }
    }
}

#[tokio::test]
async fn no_answer_log_or_capture_has_a_secret_and_the_store_is_private() {
    let (mut rig, server) = (Rig::start(), socket("127.98.0.1"));
    let group = protected_group(&rig, &server).await;
    let again = rig.api.create_key(key("spk", SPK), secret(SPK)).await.unwrap();
    let refused = rig.api.create_key(key("spk", SPK), secret(CSK)).await.unwrap_err();
    assert_keeps_secret("a refusal", &[refused.message().as_bytes(), refused.details()].concat());
    assert_keeps_secret("a request", format!("{:?}", secret(SPK)).as_bytes());
    assert_keeps_secret("the log", rig.gateway.log().as_bytes());

    rig.restart();
    let (one, all) = (rig.api.get_key("spk").await, rig.api.list_keys(Default::default()).await);
    let (one, all) = (one.unwrap(), all.unwrap());
    assert_eq!((&one.fingerprint, &one.problem[..], all.keys.len()), (&again.fingerprint, "", 4));
    let answers = [again.encode_to_vec(), one.encode_to_vec(), all.encode_to_vec()].concat();
    assert_keeps_secret("answers", &answers);

    let subject = Some(capture_request::Subject::Group("a".into()));
    let request = CaptureRequest { subject, max_packets: 3, ..Default::default() };
    let mut capture = rig.api.raw().capture(request).await.unwrap().into_inner();
    let mut packets = capture.message().await.unwrap().unwrap().packets;
    server.send_to(&cipher(SPK).seal(&idle(1), None, 0).unwrap(), port_of(&group)).unwrap();
    while let Some(more) = capture.message().await.unwrap() {
        assert_keeps_secret("a capture", &more.encode_to_vec());
        packets.extend(more.packets);
    }
    let mkis: Vec<_> = packets.iter().map(|p| Sealed::parse(&p.payload).unwrap().mki.0).collect();
    assert_eq!(mkis, [SPK, MSCCK, MUSIK]);
    assert_keeps_secret("the log", rig.gateway.log().as_bytes());

    let state = rig.gateway.directory().join("state");
    let files = fs::read_dir(&state).unwrap().map(|entry| entry.unwrap().path());
    let filled: Vec<_> = files.filter(|file| fs::metadata(file).unwrap().len() > 100).collect();
    assert!(!filled.is_empty());
    for path in filled.iter().chain([&state]) {
        assert_eq!(fs::metadata(path).unwrap().permissions().mode() & 0o077, 0, "{path:?}");
    }
}
