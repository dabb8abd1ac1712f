//! A minute of `mbms-perf soak`, which has every kind of fault.

use std::process::ExitCode;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use mbms_perf::soak::{self, Options};

#[test]
fn a_minute_of_faults_breaks_no_invariant() {
    if !mbms_lab::privileged_or_skip() {
        return;
    }
    let gateway = Some(env!("CARGO_BIN_EXE_mbms-gateway").into());
    let options = Options { duration: Duration::from_secs(60), seed: 1, json: false, gateway };
    let mut out = Vec::new();
    let code = soak::run(&options, &AtomicBool::new(false), &mut out).unwrap();
    let text = String::from_utf8(out).unwrap();
    // Beside other tests the host may stall too often for a pass, which breaks nothing.
    assert!([ExitCode::SUCCESS, ExitCode::from(4)].contains(&code), "{text}");
    assert!(text.contains("2048 for receiving, then 2048"), "{text}");
    assert!(!text.contains("BROKEN") && text.contains(" KiB, then "), "{text}");
    for fault in ["LinkFlap", "NewMac", "BmscRestart", "FullDisk", "Reload", "Churn", "Kill"] {
        assert!(text.contains(fault), "no {fault}:\n{text}");
    }
    assert_work_was_done(&text);
    // Nothing but stalls in half of the run excuses a missing pass. Both figures are rounded.
    let has_excuse = 2 * figure(&text, "host stalls") + 2 >= figure(&text, "calls");
    assert!(code == ExitCode::SUCCESS || has_excuse, "{text}");
}

/// A run in which nothing came back would break no invariant either.
pub(crate) fn assert_work_was_done(report: &str) {
    for label in ["voice", "floor", "SRTCP", "changes"] {
        assert!(figure(report, label) > 0, "no {label}:\n{report}");
    }
}

/// The first number on the line that has this label.
pub(crate) fn figure(report: &str, label: &str) -> u64 {
    let line = report.lines().find_map(|line| line.strip_prefix(label)).expect(label);
    line.split(' ').find_map(|word| word.parse().ok()).expect(label)
}
