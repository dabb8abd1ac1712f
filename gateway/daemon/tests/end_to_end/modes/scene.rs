//! Direct links in namespaces, and the real `mbms-direct` on them.

use std::fs::{self, File};
use std::net::{SocketAddr, UdpSocket};
use std::path::PathBuf;
use std::process::Command;
use std::thread;
use std::time::{Duration, Instant};

use mbms_lab::{Namespace, Process, veth};
use mbms_perf::inbox::Inbox;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tempfile::NamedTempFile;

use crate::host::skip;
use crate::run::PATIENCE;
use crate::speech::{Speech, frames};

/// With these, no stall of the machine ends a burst or discards its voice.
const UNHURRIED: &str = "--talker-timeout 60s --hold 4s";

/// Whether the host can run these tests. Cargo builds the program only with `--workspace`.
pub(super) fn allowed() -> bool {
    mbms_lab::privileged_or_skip()
        && (program().is_file() || skip("mbms-direct; run `cargo test --workspace`"))
}

/// Puts hosts in range of each other, each by an interface of this name. The result is the air.
pub(super) fn link(name: &str, hosts: &[&Namespace]) -> Namespace {
    let air = Namespace::new().unwrap();
    air.ip("link add name air type bridge mcast_snooping 0").unwrap();
    air.ip("link set air up").unwrap();
    let subnet = name.bytes().last().unwrap();
    for (host, number) in hosts.iter().zip(1..) {
        veth(host, name, &air, &format!("port{number}"), 1).unwrap();
        air.ip(&format!("link set port{number} master air")).unwrap();
        host.ip(&format!("address add 10.0.{subnet}.{number}/24 dev {name}")).unwrap();
        host.ip(&format!("address add fd00:{subnet}::{number}/64 dev {name} nodad")).unwrap();
    }
    wait("a bridge", || {
        let ports = air.ip("-details link show master air").unwrap();
        ports.matches("state forwarding").count() == hosts.len()
    });
    air
}

pub(super) struct Direct {
    process: Process,
    output: NamedTempFile,
}

impl Direct {
    pub(super) fn start(host: &Namespace, arguments: &str) -> Self {
        let output = NamedTempFile::new().unwrap();
        let mut command = Command::new(program());
        let file = File::options().append(true).open(&output).unwrap();
        command.args(arguments.split_whitespace()).stderr(file.try_clone().unwrap()).stdout(file);
        let direct = Self { process: host.spawn(&mut command).unwrap(), output };
        direct.wait_for("Ctrl-C ends.\n");
        direct
    }

    pub(super) fn wait_for(&self, words: &str) {
        wait(words, || self.output().contains(words));
    }

    pub(super) fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.process.id().cast_signed()), signal).unwrap();
    }

    /// Returns its last line.
    pub(super) fn stop(&mut self) -> String {
        assert!(self.process.terminate(PATIENCE).unwrap().success());
        self.output().lines().last().unwrap().into()
    }

    pub(super) fn output(&self) -> String {
        fs::read_to_string(&self.output).unwrap()
    }
}

impl Drop for Direct {
    fn drop(&mut self) {
        if thread::panicking() {
            eprintln!("{}", self.output());
        }
    }
}

/// `mbms-direct join`, with its player.
pub(super) struct Handset {
    pub(super) program: Direct,
    /// Where it takes its user's voice.
    pub(super) talk: SocketAddr,
    player: Inbox,
}

impl Handset {
    pub(super) fn join(host: &Namespace, name: &str, options: &str) -> Self {
        let socket = host.enter(|| UdpSocket::bind("127.0.0.1:0")).unwrap();
        let (play, player) = (socket.local_addr().unwrap(), Inbox::new([&socket], Instant::now()));
        let ports = format!("--talk 127.0.0.1:0 --play {play}");
        let pause = if options.contains("--release-after") { "" } else { "--release-after 3s" };
        let arguments =
            format!("join --user sip:{name}@example.org {ports} {UNHURRIED} {pause} {options}");
        let program = Direct::start(host, &arguments);
        let greeting = program.output();
        let (_, talk) = greeting.split_once("takes RTP at ").unwrap();
        let talk = talk.split_once(". ").unwrap().0.parse().unwrap();
        Self { program, talk, player: player.unwrap() }
    }

    pub(super) fn next_packet(&self) -> Vec<u8> {
        self.player.next(PATIENCE).unwrap().expect("voice at the player").payload
    }

    /// Requires the player to get this speech, and returns in how many packets it came.
    pub(super) fn hears(&self, speech: &Speech) -> usize {
        let (mut heard, mut packets) = (Vec::new(), 0);
        while heard.len() < speech.frames.len() {
            heard.extend(frames([&self.next_packet()[..]]));
            packets += 1;
        }
        assert_eq!(heard, speech.frames);
        packets
    }
}

fn wait(what: &str, has_come: impl Fn() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !has_come() {
        assert!(Instant::now() < deadline, "waited in vain for {what:?}");
        thread::sleep(Duration::from_millis(10));
    }
}

fn program() -> PathBuf {
    PathBuf::from(env!("CARGO_BIN_EXE_mbms-gateway")).with_file_name("mbms-direct")
}
