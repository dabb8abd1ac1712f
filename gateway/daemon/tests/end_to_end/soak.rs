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
}
