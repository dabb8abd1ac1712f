//! `mbms-perf load` against the real program. What depends on speed is left unjudged.

use std::process::ExitCode;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};
use std::{fs, thread};

use clap::Parser;
use mbms_perf::load::outcome::Outcome;
use mbms_perf::load::{self, Options};
use mbms_perf::site::{Host, PEER_INTERFACE};

use crate::authority::{Authority, GATEWAY};
use crate::client::assert_says;
use crate::rig::{File, PATIENCE, Rig};

const SCENARIO: &str = r#"duration = "1500ms"
pools = 2
bearers = 2
slots = 2
bitrate = 10_000_000
groups = [{ count = 2, bearers = 2, listeners = 1, unicast_listeners = 1, pause = "200ms" }]"#;

#[derive(Parser)]
struct CommandLine {
    #[command(flatten)]
    options: Options,
}

/// Runs the tester, and interrupts it once the gateway has logged `stop_at`.
fn load(
    rig: &Rig,
    scenario: &str,
    flags: &str,
    stop_at: Option<&str>,
) -> anyhow::Result<(ExitCode, String)> {
    let file = rig.gateway.directory().join("scenario.toml");
    fs::write(&file, scenario)?;
    // On loopback, an address that no other test has.
    let linked = !rig.site.interfaces().is_empty();
    let address = if linked { rig.site.addresses.server } else { rig.address(9) };
    let line = format!("load {} --address {address} {flags}", file.display());
    let options = CommandLine::try_parse_from(line.split_whitespace())?.options;
    let (interrupted, mut out, site) = (AtomicBool::new(false), Vec::new(), &rig.site);
    let code = thread::scope(|scope| {
        let run =
            scope.spawn(|| site.on(Host::Server, || load::run(&options, &interrupted, &mut out)));
        if let Some(words) = stop_at {
            let deadline = Instant::now() + PATIENCE;
            while !rig.gateway.log().contains(words) && Instant::now() < deadline {
                thread::sleep(Duration::from_millis(10));
            }
            interrupted.store(true, Ordering::Relaxed);
        }
        run.join().unwrap()
    })?;
    Ok((code, String::from_utf8(out)?))
}

async fn assert_nothing_left(rig: &Rig) {
    assert_says(rig.gateway.log(), "created pool load-");
    let status = rig.api.get_status().await.unwrap();
    assert_eq!((status.pools, status.bearers, status.groups), (1, 0, 0));
}

fn assert_faithful(json: &str) {
    let Outcome { totals, .. } = serde_json::from_str(json).unwrap();
    assert!(totals.delivered > totals.sent && totals.no_slot > 0, "{totals:?}");
    assert!(totals.peak_slots <= 2, "{totals:?}");
    assert_eq!((totals.corrupt, totals.duplicates, totals.miscorrelated), (0, 0, 0));
    assert!(totals.no_slot <= totals.gateway_drops["unsent (no_slot)"], "{totals:?}");
    assert!(!totals.gateway_drops.contains_key("dropped (unused_rtcp)"), "{totals:?}");
    assert_eq!(totals.unmapped, 0);
}

#[tokio::test]
async fn a_run_verifies_what_returns_writes_its_files_and_leaves_nothing() {
    let rig = Rig::start();
    let [html, log] = ["report.html", "run.hlog"].map(|name| rig.gateway.directory().join(name));
    let files = format!("--html {} --latency-log {}", html.display(), log.display());
    let flags = format!("--server {} --json {files}", rig.place(0));
    assert_faithful(&load(&rig, SCENARIO, &flags, None).unwrap().1);
    assert_says(fs::read_to_string(html).unwrap(), "<svg");
    assert_says(fs::read_to_string(log).unwrap(), "HIST");
    assert_nothing_left(&rig).await;
}

#[tokio::test]
async fn a_run_by_af_xdp_from_another_host_is_provisioned_over_a_unix_socket() {
    if mbms_lab::privileged_or_skip() {
        let control = r#"listen = "unix:api""#.into();
        let file = File { backend: "af_xdp", control, ..File::default() };
        let rig = Rig::start_with(file, tempfile::tempdir().unwrap());
        let path = format!("--backend af_xdp --interface {PEER_INTERFACE}");
        let flags = format!("--server {} --json {path}", rig.place(0));
        assert_faithful(&load(&rig, SCENARIO, &flags, None).unwrap().1);
        assert_nothing_left(&rig).await;
    }
}

#[tokio::test]
async fn over_mutual_tls_a_missed_threshold_sets_the_exit_code() {
    let directory = tempfile::tempdir().unwrap();
    Authority::new().install(directory.path());
    let control = r#"listen = ["unix:api", "127.0.0.1:0"]
tls = { certificate = "own.pem", key = "own.key", client_ca = "ca.pem" }
client = [{ name = "gateway", role = "writer", pools = ["*"] }]"#;
    let rig = Rig::start_with(File { control: control.into(), ..File::default() }, directory);
    let files = rig.gateway.directory().display();
    let tls = format!("--ca {files}/ca.pem --cert {files}/own.pem --key {files}/own.key");
    let flags = format!("--server {} {tls} --server-name {GATEWAY} --max-no-slot 0", rig.place(1));
    let (code, text) = load(&rig, SCENARIO, &flags, None).unwrap();
    assert!([3, 4].map(ExitCode::from).contains(&code), "{text}");
    assert!(text.lines().any(|line| line.contains("no slot") && line.contains("FAIL")), "{text}");
    assert_nothing_left(&rig).await;
}

#[tokio::test]
async fn an_interrupted_run_leaves_nothing() {
    let rig = Rig::start();
    let flags = format!("--server {} --duration 10m", rig.place(0));
    let (code, _) = load(&rig, SCENARIO, &flags, Some("created bearer")).unwrap();
    assert_eq!(code, ExitCode::from(130));
    assert_nothing_left(&rig).await;
}

#[tokio::test]
async fn a_scenario_that_the_gateway_refuses_leaves_nothing() {
    let rig = Rig::start();
    let too_many = "groups = [{ count = 4096 }, { count = 4096 }]";
    let error = load(&rig, too_many, &format!("--server {}", rig.place(0)), None).unwrap_err();
    assert_says(format!("{error:#}"), "max_groups");
    assert_nothing_left(&rig).await;
}
