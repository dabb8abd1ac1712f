//! The rig of `mbms-perf compare`: that it delivers and counts, whatever the speed.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::ExitCode;
use std::sync::atomic::AtomicBool;

use mbms_perf::compare::{self, Contender, LoadPattern, LoadSelection, Options};

#[test]
fn the_rig_counts_what_relays_deliver_and_notices_one_that_delivers_nothing() {
    if !mbms_lab::privileged_or_skip() {
        return;
    }
    // An `nft` that sets no rule leaves a NAT that forwards nothing.
    let peers = tempfile::tempdir().unwrap();
    let (nft, chart) = (peers.path().join("usr/sbin/nft"), peers.path().join("chart.svg"));
    fs::create_dir_all(nft.parent().unwrap()).unwrap();
    fs::write(&nft, "#!/bin/sh\n").unwrap();
    fs::set_permissions(&nft, fs::Permissions::from_mode(0o755)).unwrap();
    let options = Options {
        only: vec![Contender::AfXdp, Contender::Bare, Contender::Nat],
        rounds: 2,
        round_ms: 50,
        rate: 1000,
        core: None,
        json: false,
        chart: Some(chart.clone()),
        gateway: Some(env!("CARGO_BIN_EXE_mbms-gateway").into()),
        peers: peers.path().into(),
    };
    let mut out = Vec::new();
    let code = compare::run(&options, &AtomicBool::new(false), &mut out).unwrap();
    let (text, chart) = (String::from_utf8(out).unwrap(), fs::read_to_string(chart).unwrap());

    for relay in ["mbms-gateway, AF_XDP", "bare AF_XDP forwarder"] {
        let row = text.lines().find(|line| line.starts_with(&format!("| {relay} |"))).unwrap();
        assert!(row.ends_with("| 0 |"), "{relay} lost packets:\n{text}");
        assert!(chart.contains(relay));
    }
    assert!(text.contains("kernel NAT (nftables) failed: it delivered nothing"), "{text}");
    assert!(!chart.contains("NAT"));
    assert_eq!(code, ExitCode::FAILURE);
}

#[test]
fn the_paced_and_fan_out_loads_deliver_every_copy() {
    if !mbms_lab::privileged_or_skip() {
        return;
    }
    let options = Options {
        only: vec![Contender::AfXdp],
        rounds: 1,
        round_ms: 20,
        rate: 1000,
        core: None,
        json: true,
        chart: None,
        gateway: Some(env!("CARGO_BIN_EXE_mbms-gateway").into()),
        peers: "".into(),
    };
    let (mut loads, mut out) = (LoadSelection::default(), Vec::new());
    loads.loads = Some(vec![LoadPattern::Paced, LoadPattern::Bearers, LoadPattern::Listeners]);
    let code = compare::run_loads(&options, &loads, &AtomicBool::new(false), &mut out).unwrap();
    let report: serde_json::Value = serde_json::from_slice(&out).unwrap();
    assert_eq!(code, ExitCode::SUCCESS, "{report:#}");
    for (load, least) in [("bearers", 1024), ("listeners", 2000)] {
        let delivered = &report["loads"][load]["contenders"]["af_xdp"]["delivered"];
        assert!(delivered.as_u64().unwrap() >= least, "{report:#}");
    }
}
