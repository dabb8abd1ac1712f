//! `mbms-perf failover`: three gateways and three etcd members, with every kind of fault.

use std::sync::atomic::AtomicBool;
use std::time::Duration;

use mbms_perf::failover::{self, Options};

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
    failover::run(&options, &AtomicBool::new(false), &mut out).unwrap();
    let text = String::from_utf8(out).unwrap();
    // Beside other tests a gap may miss its target, which breaks nothing.
    assert!(!text.contains("BROKEN"), "{text}");
    assert_eq!(text.matches(" allowed, ").count(), 5, "{text}");
    for clean in [", 0 duplicates", ", 0 stale", ", 0 indexes reused", ", 0 of them lost"] {
        assert!(text.contains(clean), "{text}");
    }
}
