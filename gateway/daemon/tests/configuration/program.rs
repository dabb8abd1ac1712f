//! What the program says, and how it exits.

use std::net::UdpSocket;
use std::process::Command;

use crate::{BEARER, group};

/// The exit status, and all that was printed.
fn gateway(subcommand: &str, config: &str) -> (Option<i32>, String) {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("gateway.toml");
    std::fs::write(&path, format!("{config}\n[control]\nlisten = []")).unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_mbms-gateway"));
    let output = command.args([subcommand, "--config"]).arg(path).output().unwrap();
    (output.status.code(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

#[test]
fn check_binds_nothing_and_run_names_the_group_whose_port_is_taken() {
    let taken = UdpSocket::bind("127.0.0.1:0").unwrap();
    let port = taken.local_addr().unwrap().port();
    let config = format!("{BEARER}{}mux = true\nport = {port}", group("fire-1"));

    let (status, said) = gateway("check", &config);
    let summary = "is valid: 1 worker, 1 pool, 1 bearer, 1 group";
    assert!(status == Some(0) && said.contains(summary), "{said}");
    let (status, said) = gateway("run", &config);
    let names_both = said.contains("fire-1") && said.contains(&port.to_string());
    assert!(status == Some(1) && names_both, "{said}");
}

#[test]
fn a_bad_file_ends_both_commands_with_the_status_for_configuration() {
    for subcommand in ["check", "run"] {
        let (status, said) = gateway(subcommand, "[timers]\nmapp = \"1s\"");
        let fault = "gateway.toml:2: timers: unknown key";
        assert!(status == Some(78) && said.contains(fault), "{said}");
    }
}

#[test]
fn run_refuses_what_this_host_lacks() {
    let (status, said) = gateway("run", "[data_plane]\ncores = [1000]");
    assert!(status == Some(78) && said.contains("may not run on core 1000"), "{said}");
}
