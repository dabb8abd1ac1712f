//! Input past each limit of size, nesting or count is refused by a gateway with little memory, and
//! a call goes on meanwhile.

use std::fs::OpenOptions;
use std::io::{Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::process::Command;

use mbms_control_api::v1::*;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpListener;
use tokio::time::timeout;
use tonic::Code::{InvalidArgument, OutOfRange};
use tonic::client::Grpc;
use tonic_prost::ProstCodec;

use crate::air::Talk;
use crate::client::{Answer, assert_refused, assert_says};
use crate::rig::{PATIENCE, Rig, eventually};

const CAP: u64 = 256 << 20;
/// How deep the nested inputs go: enough to overflow the stack of any parser that follows them.
const DEPTH: usize = 100_000;

async fn capped() -> (Rig, Talk) {
    let rig = Rig::with_metrics("sockets");
    let arguments = [format!("--pid={}", rig.gateway.id()), format!("--data={CAP}")];
    assert!(Command::new("prlimit").args(arguments).status().expect("prlimit").success());
    rig.add_bearer("north").await;
    let talk = rig.air.talk(&rig.add_group("a").await).await;
    (rig, talk)
}

/// A sparse file, far larger than the cap.
fn make_huge(rig: &Rig, name: &str) {
    let path = rig.gateway.directory().join(name);
    let file = OpenOptions::new().create(true).append(true).mode(0o600).open(path).unwrap();
    file.set_len(16 * CAP).unwrap();
}

fn bmsc_at(peer: &TcpListener) -> String {
    let peer = peer.local_addr().unwrap();
    format!("[[bmsc]]\nid = 'core'\npeers = ['{peer}']\nrealm = 'example.org'\ntimeout = '20s'\n")
}

#[track_caller]
fn assert_reload_refused(rig: &mut Rig, resources: String, words: &str) {
    let kept = rig.file.resources.clone();
    rig.file.resources += &resources;
    assert_says(rig.reload().unwrap_err(), words);
    rig.file.resources = kept;
}

#[tokio::test]
async fn huge_files_are_refused() {
    let (mut rig, talk) = capped().await;
    make_huge(&rig, "huge");
    let key = "[[key]]\nid = \"k\"\nmki = 1\nfile = \"huge\"";
    assert_reload_refused(&mut rig, key.into(), "at most 4096 bytes");
    let peer = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let tls = r#"tls = { ca = "huge", certificate = "huge", key = "huge" }"#;
    assert_reload_refused(&mut rig, bmsc_at(&peer) + tls, "at most 4 MiB");
    make_huge(&rig, "gateway.toml");
    assert_says(rig.gateway.reload().unwrap_err(), "at most 64 MiB");
    talk.assert_nothing_lost().await;
}

#[tokio::test]
async fn deeply_nested_toml_is_refused() {
    let (mut rig, talk) = capped().await;
    for text in [
        format!("a = {}{}", "[".repeat(DEPTH), "]".repeat(DEPTH)),
        format!("a = {}1{}", "{a=".repeat(DEPTH), "}".repeat(DEPTH)),
        format!("{}a = 1", "a.".repeat(DEPTH)),
        format!("[{}a]", "a.".repeat(DEPTH)),
    ] {
        assert_reload_refused(&mut rig, text, "recursion");
    }
    talk.assert_nothing_lost().await;
}

#[tokio::test]
async fn a_long_deep_or_expanding_xml_report_is_refused() {
    let (rig, talk) = capped().await;
    let entities: String = (1..20)
        .map(|n| format!("<!ENTITY e{n} \"{}\">", format!("&e{};", n - 1).repeat(10)))
        .collect();
    for (xml, words) in [
        (format!("<a>{}</a>", "x".repeat(16 << 10)), "16384 bytes"),
        ("<a>".repeat(DEPTH), "400 tags"),
        ("<a>".repeat(401), "400 tags"),
        ("<a>".repeat(400), "not plain XML"),
        (format!("<!DOCTYPE a [<!ENTITY e0 \"x\">{entities}]><a>&e19;</a>"), "no DTD"),
    ] {
        let report = ReportListeningRequest { usage_xml: xml.into(), ..Default::default() };
        assert_refused(rig.api.report_listening(report).await, InvalidArgument, words);
    }
    talk.assert_nothing_lost().await;
}

/// A batch whose entries take two bytes each on the wire, and hundreds once decoded.
#[derive(prost::Message)]
struct HollowBatch {
    #[prost(message, repeated, tag = "1")]
    entries: Vec<()>,
}

async fn hollow_batch(rig: &Rig, method: &str, entries: usize) -> Answer<()> {
    let mut client = Grpc::new(rig.api.0.clone());
    client.ready().await.unwrap();
    let request = tonic::Request::new(HollowBatch { entries: vec![(); entries] });
    let path = format!("/mbms.v1.Gateway/{method}").parse().unwrap();
    client.unary(request, path, ProstCodec::default()).await.map(tonic::Response::into_inner)
}

#[tokio::test]
async fn a_request_that_is_too_long_or_would_swell_is_refused() {
    let (rig, talk) = capped().await;
    assert_refused(rig.api.get_pool(&"x".repeat(8 << 20)).await, OutOfRange, "4194304");
    for method in ["BatchCreateGroups", "BatchPutListeners"] {
        assert_refused(hollow_batch(&rig, method, 1001).await, InvalidArgument, "1000");
        assert_refused(hollow_batch(&rig, method, 2_000_000).await, InvalidArgument, "16384");
    }
    talk.assert_nothing_lost().await;
}

#[tokio::test]
async fn long_lists_and_names_in_a_request_are_refused() {
    let (rig, talk) = capped().await;
    let (api, names) = (&rig.api, |count| Vec::from_iter((0..count).map(|n| format!("n{n}"))));
    let group = || rig.group("b", &["north"]);
    for (group, words) in [
        (Group { id: "x".repeat(64), ..group() }, "63"),
        (Group { uri: format!("sip:{}", "x".repeat(252)), ..group() }, "255"),
        (Group { bearers: names(1025), ..group() }, "1024 bearers"),
        (Group { server: names(17), ..group() }, "16 addresses"),
        (Group { server_keys: names(5), ..group() }, "at most 4"),
        (Group { max_packet_rate: 1_000_001, ..group() }, "1000000"),
    ] {
        assert_refused(api.create_group(group).await, InvalidArgument, words);
    }
    let (user, media) = ("sip:unit@example.org".to_owned(), rig.air.bmsc.to_string());
    let listener = Listener { user, media, group: "a".into(), ..Default::default() };
    for (listener, words) in [
        (Listener { bearers: names(9), ..listener.clone() }, "at most 8"),
        (Listener { keys: names(3), ..listener }, "at most 2"),
    ] {
        assert_refused(api.create_listener(listener).await, InvalidArgument, words);
    }
    let update = api.update_group(rig.group("a", &[]), &["uri"; 65]).await;
    assert_refused(update, InvalidArgument, "64 paths");
    assert_refused(api.batch_remove_listeners("a", names(1001)).await, InvalidArgument, "1000");
    let report = ReportListeningRequest { suspending: names(65), ..Default::default() };
    assert_refused(api.report_listening(report).await, InvalidArgument, "64 bearers");
    let audience = names(1025).into_iter().map(|name| (name, 1)).collect();
    let state = api.set_call_state("a", CallState { audience, ..Default::default() }).await;
    assert_refused(state, InvalidArgument, "more bearers");
    talk.assert_nothing_lost().await;
}

#[tokio::test]
async fn a_long_diameter_message_is_refused_by_its_header() {
    let (mut rig, talk) = capped().await;
    let peer = TcpListener::bind("127.0.0.1:0").await.unwrap();
    rig.file.resources += &bmsc_at(&peer);
    rig.reload().unwrap();
    let (api, bmsc, tmgi) = (rig.api.clone(), "core".into(), String::new());
    let bearer = Bearer { bmsc, tmgi, service_areas: vec![1], egress: None, ..rig.bearer("b") };
    tokio::spawn(async move { api.create_bearer(bearer).await });

    let (mut link, _) = timeout(PATIENCE, peer.accept()).await.unwrap().unwrap();
    link.write_all(&[&[1, 0xff, 0xff, 0xfc][..], &[0; 16]].concat()).await.unwrap();
    let cause = "a message of 16777212 bytes, over the limit of 65536";
    eventually("the cause in the log", async || rig.gateway.log().contains(cause)).await;
    talk.assert_nothing_lost().await;
}

#[tokio::test]
async fn a_long_http_request_is_refused() {
    let (rig, talk) = capped().await;
    // No more than the server reads: unread bytes would turn its answer into a reset.
    let mut request = b"GET /metrics HTTP/1.1\r\nPadding: ".to_vec();
    request.resize(8 << 10, b'x');
    let (mut stream, mut answer) = (rig.connect_to_metrics(), String::new());
    stream.write_all(&request).unwrap();
    stream.read_to_string(&mut answer).unwrap();
    assert_says(answer, "431 Request Header Fields Too Large");
    assert_eq!(rig.http("GET /livez").0, 200);
    talk.assert_nothing_lost().await;
}
