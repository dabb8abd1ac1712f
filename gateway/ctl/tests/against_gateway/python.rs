//! The Python examples: a client that shares no code with the gateway.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs, thread};

use mbms_perf::bmsc::{Emulator, Settings};
use tempfile::TempDir;

use crate::rig::{Gateway, assert_fails, success};

#[test]
fn a_generated_client_provisions_talks_and_sees_the_admission_events() {
    let Some(python) = Python::or_skip() else { return };
    let gateway = Gateway::start();
    let story = success(&mut python.example("one_call.py", &gateway));
    let events: Vec<_> =
        story.lines().filter_map(|l| l.strip_prefix("  event EVENT_KIND_")).collect();
    let expected = [
        "WATCH_STARTED",
        "BURST_ADMITTED example-fire",
        "BURST_REFUSED example-police",
        "BURST_ENDED example-fire",
        "BURST_PROMOTED example-police",
        "BURST_ENDED example-police",
    ];
    assert_eq!(events, expected);
    assert_eq!(story.matches("25 voice packets reached the BM-SC").count(), 2, "{story}");
    let status = gateway.json("status");
    assert_eq!(status["workers"][0]["received"], "50");
    assert_eq!([&status["bearers"], &status["groups"]], [0, 0]);
}

#[test]
fn a_generated_client_learns_which_field_is_refused() {
    let Some(python) = Python::or_skip() else { return };
    let gateway = Gateway::start();
    gateway.add_bearer("example", 1, "");
    let complaint = "ALREADY_EXISTS in the field bearer.id";
    assert_fails(&mut python.example("one_call.py", &gateway), 1, complaint);
    assert_eq!(gateway.json("status")["bearers"], 1);
}

#[test]
fn reflection_and_the_health_service_answer_a_stock_client() {
    let Some(python) = Python::or_skip() else { return };
    let gateway = Gateway::start();
    let found = success(&mut python.example("discover.py", &gateway));
    for line in [
        "health of the server: SERVING",
        "health of mbms.v1.Gateway: SERVING",
        "service grpc.health.v1.Health",
        "service mbms.v1.Gateway",
        "rpc WatchEvents(WatchEventsRequest) -> Event",
    ] {
        assert!(found.lines().any(|found| found == line), "{line} is not in:\n{found}");
    }
}

#[test]
fn a_stock_client_is_answered_on_a_unix_socket() {
    let Some(python) = Python::or_skip() else { return };
    let found = success(&mut python.example("discover.py", &Gateway::on_unix_socket()));
    assert!(found.contains("health of mbms.v1.Gateway: SERVING"), "{found}");
}

#[test]
fn the_requests_of_the_integration_page_get_the_answers_that_it_shows() {
    let Some(python) = Python::or_skip() else { return };
    let page = include_str!("../../../../docs/integration.md");
    let start = || {
        let bmsc = Emulator::start(Settings::at(([127, 0, 0, 1], 0).into())).unwrap();
        let (_, section) = page.split_once("[[bmsc]]\n").unwrap();
        let (section, _) = section.split_once("EOF").unwrap();
        let section = section.replace("127.0.0.1:3868", &bmsc.address().to_string());
        (Gateway::with_control(&format!("listen = '127.0.0.1:0'\n[[bmsc]]\n{section}")), bmsc)
    };
    let play = |page: &str, gateway: &Gateway| {
        let copy = python.stubs.path().join("integration.md");
        let address = format!("\"address\": \"{}\"", gateway.address);
        fs::write(&copy, page.replace("\"address\": \"127.0.0.1\"", &address)).unwrap();
        let mut command = interpreter();
        command.arg(repository().join("gateway/ctl/tests/against_gateway/play_page.py"));
        command.arg(copy).arg(&gateway.server);
        command.env("PYTHONPATH", python.stubs.path()).env("no_grpc_proxy", "127.0.0.1");
        command
    };
    let (gateway, _bmsc) = start();
    let played = success(&mut play(page, &gateway));
    assert_eq!(played.trim().parse(), Ok(page.matches("$ grpcurl").count()));

    let (gateway, _bmsc) = start();
    let wrong = page.replace("\"mediaPort\": 41002", "\"mediaPort\": 41006");
    assert_fails(&mut play(&wrong, &gateway), 1, "CreateGroup: the page shows");
}

/// The interpreter that `make python` sets up, with stubs fresh from the `.proto` files.
struct Python {
    stubs: TempDir,
}

impl Python {
    /// A skip is printed, and is a failure when `CI=true`, where it would pass unseen.
    fn or_skip() -> Option<Self> {
        if !repository().join("target/venv/requirements.txt").exists() {
            let test = thread::current().name().unwrap_or("a test").to_owned();
            let notice = format!("{test} needs grpcio; run `make python`");
            assert!(!env::var("CI").is_ok_and(|value| value == "true"), "{notice}");
            // The test harness captures `eprintln!`, but not the stream itself.
            let _ = writeln!(io::stderr(), "SKIPPED: {notice}");
            return None;
        }
        let (stubs, protos) = (TempDir::new().unwrap(), repository().join("control-api/proto"));
        let mut protoc = interpreter();
        protoc.args(["-m", "grpc_tools.protoc", "-I"]).arg(&protos);
        protoc.args(["--python_out=.", "--grpc_python_out=."]).current_dir(&stubs);
        protoc.args(fs::read_dir(protos.join("mbms/v1")).unwrap().map(|file| file.unwrap().path()));
        success(&mut protoc);
        Some(Self { stubs })
    }

    fn example(&self, file: &str, gateway: &Gateway) -> Command {
        let mut command = interpreter();
        command.arg(repository().join("examples/python").join(file)).arg(&gateway.server);
        command.env("PYTHONPATH", self.stubs.path()).env("no_grpc_proxy", "127.0.0.1");
        command
    }
}

fn interpreter() -> Command {
    Command::new(repository().join("target/venv/bin/python"))
}

fn repository() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).ancestors().nth(2).unwrap().into()
}
