//! The demo's start and end. Its full run is in real time and judges itself, so it is not here.

use std::fs;
use std::process::ExitCode;
use std::sync::atomic::AtomicBool;

use mbms_perf::demo::{self, Options};

#[test]
fn the_demo_starts_on_loopback_and_an_interrupt_leaves_no_file() {
    assert!(interrupted_demo(true).contains("on loopback"));
}

#[test]
fn with_privileges_the_demo_takes_af_xdp() {
    if mbms_lab::privileged_or_skip() {
        let text = interrupted_demo(false);
        assert!(text.contains("runs on af_xdp"), "{text}");
    }
}

fn interrupted_demo(loopback: bool) -> String {
    let directory = tempfile::tempdir().expect("a temporary directory");
    let gateway = Some(env!("CARGO_BIN_EXE_mbms-gateway").into());
    let options = Options { gateway, pcap: directory.path().join("demo.pcap"), loopback };
    let mut out = Vec::new();
    let code = demo::run(&options, &AtomicBool::new(true), &mut out).expect("a running gateway");
    assert_eq!(code, ExitCode::from(130));
    assert_eq!(fs::read_dir(&directory).expect("the directory").count(), 0);
    String::from_utf8_lossy(&out).into_owned()
}
