//! The sections `[metrics]` and `[log]`.

use std::fs;
use std::net::{TcpListener, UdpSocket};
use std::process::Command;

use mbms_lab::{Namespace, privileged_or_skip};
use serde_json::Value;

use crate::{BEARER, check, group};

/// The exit status and JSON log of a gateway whose start fails late, at its group's port.
fn failed_start(metrics: &str) -> (Option<i32>, Vec<Value>) {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("gateway.toml");
    let sections = "[log]\nformat = 'JSON'\n[control]\nlisten = []";
    let taken = UdpSocket::bind("127.0.0.1:0").unwrap();
    let fire =
        format!("{}mux = true\nport = {}", group("fire"), taken.local_addr().unwrap().port());
    fs::write(&path, format!("{metrics}\n{sections}\n{BEARER}{fire}")).unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_mbms-gateway"));
    let output = command.args(["run", "-c"]).arg(path).env_remove("RUST_LOG").output().unwrap();
    let log = String::from_utf8(output.stderr).unwrap();
    let lines = log.lines().map(|line| serde_json::from_str(line).expect(line));
    (output.status.code(), lines.collect())
}

fn has(log: &[Value], level: &str, words: &str) -> bool {
    log.iter().any(|line| line["level"] == level && line["message"].to_string().contains(words))
}

#[test]
fn every_line_of_a_json_log_is_json_even_the_last_error() {
    let (status, log) = failed_start("[metrics]\nlisten = '127.0.0.1:0'");
    assert_eq!(status, Some(1));
    assert!(log.iter().all(|line| line["timestamp"].is_string()));
    assert!(log.iter().any(|line| line["address"].to_string().contains("127.0.0.1:")), "{log:?}");
    assert!(has(&log, "ERROR", "cannot receive"), "{log:?}");
}

#[test]
fn a_default_metrics_port_that_is_taken_is_only_a_warning() {
    if !privileged_or_skip() {
        return;
    }
    let (_, log) = Namespace::new().unwrap().enter(|| {
        let _taken = TcpListener::bind("127.0.0.1:9464").unwrap();
        failed_start("")
    });
    assert!(has(&log, "WARN", "this gateway has no metrics"), "{log:?}");
    assert!(has(&log, "ERROR", "cannot receive"), "{log:?}");
}

#[test]
fn a_bad_address_or_format_is_refused_with_its_line_and_mend() {
    let error = check("[metrics]\nlisten = 'localhost:9464'").unwrap_err();
    assert!(error.starts_with("gateway.toml:2: metrics.listen: "), "{error}");
    assert!(error.contains("give the form \"127.0.0.1:9464\""), "{error}");
    assert!(check("[log]\nformat = 'xml'").unwrap_err().contains(r#"one of "text", "json""#));
}
