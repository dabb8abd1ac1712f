//! Metrics, probes and alert rules.

use std::io::{Read, Write};
use std::net::TcpListener;
use std::process::{Command, Stdio};

use mbms_control_api::v1::*;
use mbms_perf::server::{Server, Talker};
use mbms_perf::site::Host;
use mbms_wire::Ssrc;
use mbms_wire::floor::Indicator;
use tonic::client::Grpc;
use tonic::transport::Endpoint;

use crate::host::{allow_backend, skip};
use crate::rig::{Rig, eventually, port_of};

const ROOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../..");
const RECEIVED: &str = "mbms_received_packets_total";
const FORWARDED: &str = "mbms_forwarded_packets_total";
const DROPPED: &str = "mbms_dropped_packets_total";

/// The books must balance in every scrape on the way, too.
async fn await_packets(rig: &Rig, packets: u32) {
    eventually("the packets", async || {
        let scrape = rig.scrape();
        let received = scrape.sum(RECEIVED, &[]);
        assert_eq!(received, scrape.sum(FORWARDED, &[]) + scrape.sum(DROPPED, &[]));
        received == f64::from(packets)
    })
    .await;
}

async fn every_packet_is_accounted_for(backend: &'static str) {
    const ROUNDS: u32 = 100;
    let rig = Rig::with_metrics(backend);
    rig.api.create_bearer(Bearer { max_bursts: Some(1), ..rig.bearer("north") }).await.unwrap();
    let (heard, waiting) = (rig.add_group("heard").await, rig.add_group("waiting").await);
    let elsewhere = Group { server: vec!["127.0.0.9".into()], ..rig.group("other", &["north"]) };
    let elsewhere = rig.api.create_group(elsewhere).await.unwrap();
    let server = rig.site.bind(Host::Server, rig.site.addresses.server).unwrap();
    let (mut first, mut second) = (Talker::new(1), Talker::new(2));
    // A talker who is announced keeps the slot.
    let taken = Server::new(Ssrc(9)).taken(&first, Indicator::NORMAL);
    let (mut packets, mut bytes) = (1, server.send_to(&taken, port_of(&heard)).unwrap());
    await_packets(&rig, packets).await;

    for _ in 0..ROUNDS {
        let voice = first.voice();
        let load = [
            (&heard, voice.clone()),
            (&heard, voice.clone()),
            (&heard, voice[..5].into()),
            (&heard, vec![0x80, 200, 0xff, 0xff, 0, 0, 0, 1]),
            (&elsewhere, voice),
            (&waiting, second.voice()),
        ];
        for (group, packet) in &load {
            bytes += server.send_to(packet, port_of(group)).unwrap();
            packets += 1;
            // Waiting keeps the kernel's buffers from filling.
            if packets % 60 == 1 {
                await_packets(&rig, packets).await;
            }
        }
    }

    let (scrape, rounds) = (rig.scrape(), f64::from(ROUNDS));
    assert_eq!(scrape.sum(FORWARDED, &[]), rounds + 1.0);
    for reason in ["duplicate", "malformed_rtp", "malformed_rtcp", "stranger", "no_slot"] {
        assert_eq!(scrape.sum(DROPPED, &[&format!("\"{reason}\"")]), rounds, "{reason}");
    }
    assert_eq!(scrape.sum(DROPPED, &[]), 5.0 * rounds);
    assert_eq!(scrape.sum("mbms_received_bytes_total", &[]), bytes as f64);
    assert_eq!(scrape.sum("mbms_kernel_dropped_packets_total", &[]), 0.0);
    assert_eq!(scrape.sum("mbms_refusals_total", &[]), 1.0);
    assert!(scrape.sum("mbms_packet_residence_seconds_count", &[]) >= 6.0 * rounds);
    let north = |name| scrape.sum(name, &[r#"pool="default",bearer="north""#]);
    let gauges = ["mbms_bearer_up", "mbms_bearer_used_slots", "mbms_bearer_waiting_bursts"];
    assert_eq!(gauges.map(north), [1.0; 3]);
    assert!(north("mbms_bearer_sent_bytes_total") > rounds * (first.voice().len() + 28) as f64);
}

#[tokio::test]
async fn packets_in_equal_those_forwarded_and_dropped_with_sockets() {
    every_packet_is_accounted_for("sockets").await;
}

#[tokio::test]
async fn packets_in_equal_those_forwarded_and_dropped_with_io_uring() {
    if allow_backend("io_uring", 1) {
        every_packet_is_accounted_for("io_uring").await;
    }
}

#[tokio::test]
async fn packets_in_equal_those_forwarded_and_dropped_with_af_xdp_on_two_workers() {
    if mbms_lab::privileged_or_skip() && allow_backend("af_xdp", 2) {
        every_packet_is_accounted_for("af_xdp").await;
    }
}

#[tokio::test]
async fn groups_add_no_series_and_a_deleted_bearer_leaves_none() {
    let rig = Rig::with_metrics("sockets");
    let series = || rig.scrape().samples().count();
    let empty = series();
    rig.add_bearer("south").await;
    rig.api.delete_bearer("south").await.unwrap();
    assert_eq!(series(), empty);

    rig.add_bearer("north").await;
    let before = series();
    for number in 0..5 {
        rig.air.assert_carries(&rig.add_group(&format!("g{number}")).await);
        rig.api.delete_group(&format!("g{number}")).await.unwrap();
    }
    rig.air.assert_carries(&rig.add_group("kept").await);
    assert_eq!(series(), before);
}

#[tokio::test]
async fn calls_are_counted_by_outcome_and_an_unknown_path_makes_no_label() {
    let rig = Rig::with_metrics("sockets");
    rig.add_bearer("north").await;
    rig.api.create_bearer(Bearer::default()).await.unwrap_err();
    let endpoint = Endpoint::from_shared(format!("http://{}", rig.place(0))).unwrap();
    let mut client = Grpc::new(endpoint.connect().await.unwrap());
    for path in ["/mbms.v1.Gateway/Invented", "/invented.Service/Call"] {
        client.ready().await.unwrap();
        let codec = tonic_prost::ProstCodec::<(), ()>::default();
        client.unary(tonic::Request::new(()), path.parse().unwrap(), codec).await.unwrap_err();
    }

    let scrape = rig.scrape();
    let calls = |labels| scrape.sum("mbms_rpc_calls_total", &[labels]);
    assert_eq!(calls(r#"method="CreateBearer",code="ok""#), 1.0);
    assert_eq!(calls(r#"method="CreateBearer",code="invalid_argument""#), 1.0);
    assert_eq!(calls(r#"method="other",code="unimplemented""#), 2.0);
    assert!(!scrape.0.contains("nvented"));
}

#[tokio::test]
async fn the_probes_answer_and_other_requests_are_refused() {
    let rig = Rig::with_metrics("sockets");
    assert_eq!(rig.http("GET /livez"), (200, "ok\n".into()));
    assert_eq!(rig.http("GET /readyz?verbose"), (200, "ok\n".into()));
    assert_eq!(rig.http("HEAD /metrics"), (200, String::new()));
    assert_eq!(rig.http("GET /").0, 404);
    assert_eq!(rig.http("POST /metrics").0, 405);
}

#[tokio::test]
async fn silent_clients_are_dropped_and_lock_nobody_out() {
    let rig = Rig::with_metrics("sockets");
    let silent: Vec<_> = (0..40).map(|_| rig.connect_to_metrics()).collect();
    assert_eq!(rig.http("GET /livez").0, 200);
    assert_eq!(mbms_lab::uninterrupted(|| (&silent[0]).read(&mut [0])).unwrap(), 0);
}

#[tokio::test]
async fn a_refused_reload_shows_and_a_taken_port_stops_the_start() {
    let mut rig = Rig::with_metrics("sockets");
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    rig.file.resources = format!("[metrics]\nlisten = \"{}\"\n", taken.local_addr().unwrap());
    assert!(rig.reload().unwrap_err().to_string().contains("metrics.listen: this cannot change"));
    assert_eq!(rig.scrape().sum("mbms_last_reload_successful", &[]), 0.0);
    assert!(rig.try_restart().unwrap_err().to_string().contains("change `metrics.listen`"));
}

#[tokio::test]
async fn the_manual_lists_every_metric_and_the_alerts_use_no_other() {
    let scrape = Rig::with_metrics("sockets").scrape();
    let manual = include_str!("../../../../docs/metrics.md");
    for name in scrape.families() {
        assert!(manual.contains(&format!("| `{name}` |")), "docs/metrics.md lacks {name}");
    }
    let alerts = include_str!("../../../../systemd/alerts.yml");
    let words = alerts.split(|c: char| c != '_' && !c.is_ascii_alphanumeric());
    for name in words.filter(|word| word.starts_with("mbms_")) {
        let name = name.trim_end_matches("_bucket");
        assert!(scrape.families().any(|family| family == name), "there is no metric {name}");
    }
}

/// Asserts that promtool has no complaint. `make test` unpacks it.
fn promtool(arguments: &str, input: &str) {
    let spawn = |program: &str| {
        let mut command = Command::new(program);
        command.args(arguments.split(' ')).current_dir(ROOT).stdin(Stdio::piped());
        command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()
    };
    let unpacked = format!("{ROOT}/target/promtool/promtool");
    let Ok(mut child) = spawn(&unpacked).or_else(|_| spawn("promtool")) else {
        skip("promtool");
        return;
    };
    child.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
    let output = child.wait_with_output().unwrap();
    let said = [output.stdout, output.stderr].concat();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&said));
}

#[tokio::test]
async fn promtool_accepts_a_scrape() {
    let rig = Rig::with_metrics("sockets");
    rig.add_bearer("north").await;
    rig.air.assert_carries(&rig.add_group("fire").await);
    promtool("check metrics", &rig.scrape().0);
}

#[test]
fn the_alerts_fire_on_faults_and_not_in_normal_service() {
    promtool("check rules systemd/alerts.yml", "");
    promtool("test rules gateway/daemon/tests/control_api/alerts.yml", "");
}
