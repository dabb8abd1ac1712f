//! Watching events.

use std::process::Stdio;
use std::sync::mpsc::Receiver;

use mbms_lab::Process;
use serde_json::Value;

use crate::rig::{Gateway, PATIENCE, lines};

#[test]
fn a_filtered_watch_ends_after_its_count() {
    let gateway = with_two_groups();
    let (mut watcher, _) = Watcher::start(&gateway, "--group police --bearer north --count 2");
    gateway.text("group floor taken fire");
    gateway.text("group floor taken police");
    gateway.text("group floor idle fire");
    assert_eq!(watcher.next()["kind"], "EVENT_KIND_BURST_REFUSED");
    assert_eq!(watcher.next()["kind"], "EVENT_KIND_BURST_PROMOTED");
    assert_eq!(watcher.exit_code(), Some(0));
}

#[test]
fn after_replays_what_has_happened_since() {
    let gateway = with_two_groups();
    let (_, start) = Watcher::start(&gateway, "");
    gateway.text("group floor taken fire");
    gateway.text("group floor taken police --call-class emergency");
    let text = gateway.text(&format!("events --after {start} --count 3"));
    let told: Vec<_> = text.lines().skip(1).filter_map(|line| line.splitn(3, ' ').last()).collect();
    let expected = [
        "admitted  fire on north",
        "preempted fire on north, by police",
        "admitted  police on north, emergency",
    ];
    assert_eq!(told, expected);
}

#[test]
fn a_watch_resumes_after_a_crash_and_tells_of_the_gap() {
    let mut gateway = with_two_groups();
    let (mut watcher, _) = Watcher::start(&gateway, "--count 2");
    gateway.text("group floor taken fire");
    assert_eq!(watcher.next()["group"], "fire");
    gateway.crash_and_restart();
    gateway.text("group floor taken police");
    assert_eq!(watcher.next()["kind"], "EVENT_KIND_GAP");
    assert_eq!(watcher.next()["group"], "police");
    assert_eq!(watcher.exit_code(), Some(0));
}

#[test]
fn a_watch_that_may_not_reconnect_fails_when_the_gateway_stops() {
    let mut gateway = Gateway::start();
    let (mut watcher, _) = Watcher::start(&gateway, "--no-reconnect");
    gateway.process.terminate(PATIENCE).unwrap();
    assert_eq!(watcher.exit_code(), Some(3));
}

fn with_two_groups() -> Gateway {
    let gateway = Gateway::on_unix_socket();
    gateway.add_bearer("north", 1, "--max-bursts 1");
    gateway.add_group("fire", "--bearers north");
    gateway.add_group("police", "--bearers north");
    gateway
}

struct Watcher {
    process: Process,
    lines: Receiver<String>,
}

impl Watcher {
    /// Returns once the stream has started, with the number at which it did.
    fn start(gateway: &Gateway, flags: &str) -> (Self, String) {
        let mut command = gateway.command(&format!("events --json {flags}"));
        let mut process = Process::spawn(command.stdout(Stdio::piped())).unwrap();
        let watcher = Self { lines: lines(process.stdout.take().unwrap()), process };
        let first = watcher.next();
        assert_eq!(first["kind"], "EVENT_KIND_WATCH_STARTED");
        (watcher, first["number"].as_str().unwrap().into())
    }

    fn next(&self) -> Value {
        serde_json::from_str(&self.lines.recv_timeout(PATIENCE).unwrap()).unwrap()
    }

    fn exit_code(&mut self) -> Option<i32> {
        self.process.wait_for(PATIENCE).unwrap().code()
    }
}
