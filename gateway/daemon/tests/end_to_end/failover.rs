//! `mbms-perf failover`: three gateways and three etcd members, with every kind of fault.

use std::process::ExitCode;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use mbms_perf::failover::{self, Options};

use crate::soak::{assert_work_was_done, figure};

#[test]
fn a_cluster_outlives_each_fault_and_breaks_no_invariant() {
    if !mbms_lab::privileged_or_skip() {
        return;
    }
    let options = Options {
        backend: "af_xdp".into(),
        etcd_outage: Some(Duration::from_secs(5)),
        json: false,
        gateway: Some(env!("CARGO_BIN_EXE_mbms-gateway").into()),
        etcd: None,
    };
    let mut out = Vec::new();
    let code = failover::run(&options, &AtomicBool::new(false), &mut out).unwrap();
    let text = String::from_utf8(out).unwrap();
    // Beside other tests a gap may miss its target, which breaks nothing.
    assert!(!text.contains("BROKEN"), "{text}");
    assert_eq!(text.matches(" allowed, ").count(), 7, "{text}");
    for clean in [", 0 duplicates", ", 0 stale", ", 0 indexes reused", ", 0 of them lost"] {
        assert!(text.contains(clean), "{text}");
    }
    assert_work_was_done(&text);
    assert!(!text.contains("standbys     none"), "{text}");
    let line_of = |fault: &str| text.lines().find(|line| line.starts_with(fault)).unwrap();
    for fault in ["Crash", "LinkCut", "Pause", "MachineLoss"] {
        // Without a standby these last until the lease of 2 s runs out.
        let (line, gap) = (line_of(fault), figure(&text, fault));
        assert!(gap < 1500 || line.contains("the host stalled"), "{text}");
    }
    // What is sent to a dead node is lost, so a drill that measures no gap has missed one.
    for fault in ["Crash", "LinkCut", "MachineLoss"] {
        assert!(figure(&text, fault) > 0, "{text}");
    }
    let mut due_code = 0;
    for (fault, target) in [
        ("Crash", 200),
        ("Drain", 0),
        ("LinkCut", 200),
        ("Pause", 200),
        ("Stall", 0),
        ("MachineLoss", 200),
        ("EtcdOutage", 0),
    ] {
        let line = line_of(fault);
        let is_missed = figure(line, fault) > target;
        assert_eq!(line.contains("MISSED"), is_missed, "{text}");
        if is_missed && due_code != 3 {
            due_code = if line.contains("the host stalled") { 4 } else { 3 };
        }
    }
    assert_eq!(code, ExitCode::from(due_code), "{text}");
}
