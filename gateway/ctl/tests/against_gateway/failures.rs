//! Exit codes, and what an error says.

use std::io;
use std::net::TcpListener;

use tempfile::TempDir;

use crate::rig::{Gateway, assert_fails, mbmsctl, success};

#[test]
fn each_kind_of_refusal_has_its_exit_code() {
    let gateway = Gateway::with_bearer("--max-groups 1 --max-bursts 1");
    gateway.add_group("fire", "--bearers north");
    let create = "group create --uri sip:other@example.org --sender 127.0.0.1";
    for (line, code, complaint) in [
        ("bearer show south", 4, "no bearer \"south\""),
        ("group delete police", 4, "no group \"police\""),
        (&format!("{create} fire"), 5, "update it instead"),
        ("bearer update north --tmgi 12", 6, "tmgi"),
        ("bearer delete north", 6, "fire"),
        (&format!("{create} police --bearers north"), 7, "max_groups"),
    ] {
        assert_fails(&mut gateway.command(line), code, complaint);
    }
}

#[test]
fn wrong_usage_is_told_with_its_mend() {
    let gateway = Gateway::start();
    for (line, complaint) in [
        ("bearer create north --bitrate 32kB/s", "such as 260kbps"),
        ("group create fire --map 500", "such as 500ms"),
        ("group update fire", "nothing to change"),
        ("group update fire --reset colour", "timers.map"),
        ("group update fire --map 1s --reset timers", "both set and reset"),
        ("group update fire --sender 127.0.0.1 --reset sender", "both set and reset"),
        ("group floor released fire", "--user"),
        ("status --server 127.0.0.1", "give the form"),
        ("status --ca ca.pem", "all of --ca, --cert and --key"),
        ("status --ca absent.pem --cert absent.pem --key absent.pem", "cannot read absent.pem"),
    ] {
        assert_fails(&mut gateway.command(line), 2, complaint);
    }
}

#[test]
fn a_gateway_that_is_absent_or_silent_gives_3() {
    let directory = TempDir::new().unwrap();
    let absent = format!("unix:{}/absent.sock", directory.path().display());
    for command in ["status", "events"] {
        assert_fails(mbmsctl(command).args(["--server", &absent]), 3, "check that it runs");
    }
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let line = format!("status --timeout 200ms --server {}", silent.local_addr().unwrap());
    assert_fails(&mut mbmsctl(&line), 3, "raise --timeout");
}

#[test]
fn a_closed_pipe_is_not_an_error() {
    let gateway = Gateway::start();
    for line in ["status", "pool list --json", "events", "completions bash"] {
        let (reader, writer) = io::pipe().unwrap();
        drop(reader);
        let output = gateway.command(line).stdout(writer).output().unwrap();
        assert_eq!((output.status.code(), output.stderr), (Some(0), Vec::new()), "{line}");
    }
}

#[test]
fn completions_need_no_gateway_and_know_the_flags() {
    for shell in ["bash", "zsh", "fish"] {
        let script = success(&mut mbmsctl(&format!("completions {shell}")));
        assert!(script.contains("max-bursts") && script.contains("end-call"), "{shell}");
    }
}

#[test]
fn top_without_a_terminal_names_what_a_script_can_use() {
    let gateway = Gateway::start();
    assert_fails(&mut gateway.command("top"), 2, "top needs a terminal");
    assert_fails(&mut gateway.command("top"), 2, "`bearer list --json`");
}
