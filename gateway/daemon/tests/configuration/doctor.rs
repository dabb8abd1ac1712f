//! `mbms-gateway doctor`, on hosts that are made wrong on purpose.

use std::fs::{self, File};
use std::net::UdpSocket;
use std::process::Command;
use std::time::{Duration, Instant};

use mbms_lab::{Namespace, Process, privileged_or_skip, veth};
use tempfile::TempDir;

use crate::{BEARER, group};

const PROGRAM: &str = env!("CARGO_BIN_EXE_mbms-gateway");

/// A host with the interface `eth1`, and a file that suits it.
struct Host {
    inside: Namespace,
    _outside: Namespace,
    directory: TempDir,
    file: String,
}

impl Host {
    fn new() -> Option<Self> {
        privileged_or_skip().then(|| {
            let (inside, outside) = (Namespace::new().unwrap(), Namespace::new().unwrap());
            veth(&inside, "eth1", &outside, "peer", 1).unwrap();
            inside.ip("address add 10.0.0.1/24 dev eth1").unwrap();
            for host in [2, 3] {
                outside.ip(&format!("address add 10.0.0.{host}/24 dev peer")).unwrap();
            }
            let file = format!(
                "[data_plane]\nbackend = 'af_xdp'\ninterfaces = ['eth1']\naddress = '10.0.0.1'\n\
                 {}{}port = 20000\n",
                BEARER.replace("127.0.0.1", "10.0.0.2"),
                group("fire").replace("127.0.0.1", "10.0.0.3")
            );
            Self { inside, _outside: outside, directory: tempfile::tempdir().unwrap(), file }
        })
    }

    fn edit(&mut self, old: &str, new: &str) {
        assert!(self.file.contains(old));
        self.file = self.file.replace(old, new);
    }

    /// Runs the program behind `wrapper`, which may take privileges away.
    fn command(&self, wrapper: &str, action: &str) -> Command {
        fs::write(self.directory.path().join("gateway.toml"), &self.file).unwrap();
        let mut command = Command::new("env");
        command.args(wrapper.split_whitespace()).args([PROGRAM, action, "-c", "gateway.toml"]);
        command.current_dir(self.directory.path());
        command
    }

    /// Asserts the exit status, and that the report has each phrase, however it is spaced.
    #[track_caller]
    fn assert_finds(&self, wrapper: &str, status: i32, phrases: &[&str]) {
        let output = self.inside.enter(|| self.command(wrapper, "doctor").output()).unwrap();
        let report = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        let words = report.split_whitespace().collect::<Vec<_>>().join(" ");
        for phrase in phrases {
            assert!(words.contains(phrase), "no {phrase:?} in:\n{report}");
        }
        assert_eq!(output.status.code(), Some(status), "{report}");
    }
}

#[test]
fn a_fit_host_passes_and_is_left_as_it_was() {
    let Some(host) = Host::new() else { return };
    let state = || host.inside.ip("-details link show eth1").unwrap();
    let before = state();
    let phrases = [
        "ok driver eth1 (veth):",
        "ok queues eth1 has 1 queue for 1 worker",
        "ok next hop 10.0.0.2 (bearer north) is by 10.0.0.2 on eth1 ok",
        "ok start eth1: 1 queue, native XDP, copy mode",
        "0 failures, 0 warnings",
    ];
    host.assert_finds("", 0, &phrases);
    assert_eq!(state(), before);
    assert!(!host.directory.path().join("state").exists());
}

#[test]
fn missing_privileges_fail_af_xdp_and_only_slow_auto() {
    let Some(mut host) = Host::new() else { return };
    let poor = "prlimit --memlock=65536 setpriv --bounding-set=-net_raw,-ipc_lock --inh-caps=-all";
    let phrases = [
        "FAIL capabilities the process lacks CAP_NET_RAW mend: run as root, or set",
        "FAIL memlock the queues lock 6 MiB, and the limit is 64 KiB mend: grant CAP_IPC_LOCK",
    ];
    host.assert_finds(poor, 1, &phrases);
    host.edit("af_xdp", "auto");
    host.assert_finds(poor, 0, &["warn capabilities", "warn memlock"]);
}

#[test]
fn too_few_queues_and_an_unsuitable_mtu_are_warnings() {
    let Some(mut host) = Host::new() else { return };
    let core = core_affinity::get_core_ids().unwrap()[0].id;
    host.edit("[data_plane]", &format!("[data_plane]\ncores = [{core}, {core}]"));
    host.inside.ip("link set eth1 mtu 9000").unwrap();
    let phrases =
        ["mend: run `ethtool -L eth1 combined 2`", "warn mtu eth1 has 9000, so zero-copy"];
    host.assert_finds("", 0, &phrases);
    host.inside.ip("link set eth1 mtu 1400").unwrap();
    host.assert_finds("", 0, &["1400 bytes, and `egress.mtu` allows 1500 mend: set it to 1400"]);
}

#[test]
fn a_missing_route_a_silent_router_and_a_dead_link_fail() {
    let Some(mut host) = Host::new() else { return };
    host.edit("10.0.0.2", "10.9.0.2");
    host.assert_finds("", 1, &["to 10.9.0.2 (bearer north) mend: add one with `ip route add`"]);

    host.inside.ip("route add 10.9.0.0/16 via 10.0.0.9").unwrap();
    host.assert_finds("", 1, &["by 10.0.0.9 on eth1, which did not answer mend:"]);

    host.inside.ip("link set eth1 down").unwrap();
    let expected = ["FAIL link eth1 has no carrier mend: run `ip link set dev eth1 up`"];
    host.assert_finds("", 1, &expected);
}

#[test]
fn taken_ports_ephemeral_ranges_and_foreign_addresses_are_found() {
    let Some(mut host) = Host::new() else { return };
    let _taken = host.inside.enter(|| UdpSocket::bind("10.0.0.1:20000")).unwrap();
    host.inside.sysctl("net/ipv4/ip_local_port_range", "30000 60000").unwrap();
    let phrases = ["FAIL ports group fire cannot receive at 10.0.0.1:20000", "ports 30000-60000"];
    host.assert_finds("", 1, &phrases);
    host.edit("10.0.0.1", "10.0.0.7");
    host.assert_finds("", 1, &["FAIL address pool default cannot receive at 10.0.0.7"]);
    host.inside.sysctl("net/ipv4/ip_nonlocal_bind", "1").unwrap();
    host.assert_finds("", 1, &["FAIL address pool default cannot receive at 10.0.0.7"]);
}

#[test]
fn a_running_gateway_is_no_fault_but_the_program_of_another_is() {
    let Some(mut host) = Host::new() else { return };
    let log = host.directory.path().join("log");
    let mut run = host.command("", "run");
    let mut gateway: Process = host.inside.spawn(run.stderr(File::create(&log).unwrap())).unwrap();
    let (read, started) = (|| fs::read_to_string(&log).unwrap(), Instant::now());
    while !read().contains(" ready ") {
        assert!(started.elapsed() < Duration::from_secs(30), "{}", read());
        std::thread::sleep(Duration::from_millis(10));
    }
    let link = || host.inside.ip("link show eth1").unwrap();
    let before = link();
    host.assert_finds("", 0, &["ok gateway one is running", "0 failures, 0 warnings"]);
    assert_eq!(link(), before);

    host.edit("[data_plane]", "[state]\ndir = 'other'\n[data_plane]");
    host.assert_finds("", 1, &["FAIL driver eth1 already has an XDP program", "`metrics.listen`"]);
    assert!(gateway.terminate(Duration::from_secs(30)).unwrap().success());
}

#[test]
fn a_missing_interface_is_no_fault_of_the_file_and_the_start_is_not_called_good() {
    let Some(mut host) = Host::new() else { return };
    host.edit("['eth1']", "['eth1', 'eth2']");
    let start = "FAIL start eth1: 1 queue, native XDP, copy mode and eth2: awaited, so the gateway";
    host.assert_finds("", 1, &["ok file", "FAIL link", "no interface eth2", start]);
}

#[test]
fn a_route_for_the_bearer_s_protocol_alone_and_a_blocked_probe_are_no_failures() {
    let Some(mut host) = Host::new() else { return };
    host.edit("10.0.0.2", "10.9.0.2");
    host.inside.ip("route add default via 10.0.0.2 table 100").unwrap();
    host.inside.ip("rule add to 10.9.0.2 ipproto udp table 100").unwrap();
    host.inside.ip("xfrm policy add dst 10.0.0.2 proto udp dport 9 dir out action block").unwrap();
    host.assert_finds("", 0, &["warn next hop 10.9.0.2 (bearer north) is by 10.0.0.2 on eth1"]);
}
