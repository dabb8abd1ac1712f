//! A gateway in a process of its own, and ways to run `mbmsctl` against it.

use std::io::{self, BufRead, BufReader, Read};
use std::net::{Ipv4Addr, UdpSocket};
use std::path::Path;
use std::process::{self, Command, Output, Stdio};
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::mpsc::{self, Receiver};
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use mbms_gateway::Config;
use mbms_lab::Process;
use serde_json::Value;
use tempfile::TempDir;

pub(crate) const PATIENCE: Duration = Duration::from_secs(60);
const CONFIG_VARIABLE: &str = "MBMSCTL_TEST_CONFIG";

pub(crate) struct Gateway {
    pub(crate) process: Process,
    /// What to give as `--server`.
    pub(crate) server: String,
    /// Where its groups receive; no other test's gateway has it.
    pub(crate) address: Ipv4Addr,
    /// Where the bearers of `add_bearer` send.
    pub(crate) bmsc: UdpSocket,
    directory: TempDir,
}

impl Gateway {
    pub(crate) fn start() -> Self {
        Self::with_control("listen = '127.0.0.1:0'")
    }

    /// With the bearer `north`, made with these flags.
    pub(crate) fn with_bearer(flags: &str) -> Self {
        let gateway = Self::start();
        gateway.add_bearer("north", 1, flags);
        gateway
    }

    /// With the group `fire` on that bearer, receiving at port 20000.
    pub(crate) fn with_group() -> Self {
        let gateway = Self::with_bearer("");
        gateway.add_group("fire", "--bearers north --port 20000");
        gateway
    }

    /// Its address stays the same when it restarts.
    pub(crate) fn on_unix_socket() -> Self {
        Self::with_control("listen = 'unix:control.sock'")
    }

    pub(crate) fn with_control(control: &str) -> Self {
        static STARTED: AtomicU32 = AtomicU32::new(1);
        let host = (process::id() % 0xfff0 + 1) << 8 | STARTED.fetch_add(1, Ordering::Relaxed);
        let address = Ipv4Addr::from(127 << 24 | host);
        let directory = TempDir::new().unwrap();
        // No burst ends by itself while a test is slow.
        let config = format!(
            "[data_plane]\nbackend = 'sockets'\naddress = '{address}'\n\
             [timers]\nburst = '10m'\nconversation = '10m'\n[control]\n{control}\n"
        );
        fs::write(directory.path().join("gateway.toml"), config).unwrap();
        let (process, server) = launch(directory.path());
        let bmsc = UdpSocket::bind("127.0.0.1:0").unwrap();
        bmsc.set_read_timeout(Some(PATIENCE)).unwrap();
        Self { process, server, address, bmsc, directory }
    }

    pub(crate) fn crash_and_restart(&mut self) {
        self.process.kill().unwrap();
        self.process.wait().unwrap();
        (self.process, self.server) = launch(self.directory.path());
    }

    pub(crate) fn command(&self, line: &str) -> Command {
        let mut command = mbmsctl(line);
        command.env("MBMS_SERVER", &self.server);
        command
    }

    pub(crate) fn text(&self, line: &str) -> String {
        success(&mut self.command(line))
    }

    pub(crate) fn json(&self, line: &str) -> Value {
        serde_json::from_str(&self.text(&format!("{line} --json"))).unwrap()
    }

    /// Runs a command until its output has these words, and returns that on one line.
    #[track_caller]
    pub(crate) fn await_words(&self, line: &str, words: &str) -> String {
        let deadline = Instant::now() + PATIENCE;
        loop {
            let text = self.text(line).split_whitespace().collect::<Vec<_>>().join(" ");
            if text.contains(words) {
                return text;
            }
            assert!(Instant::now() < deadline, "no {words:?} in: {text}");
            thread::sleep(Duration::from_millis(20));
        }
    }

    /// `number` sets it apart from the gateway's other bearers.
    pub(crate) fn add_bearer(&self, id: &str, number: u8, flags: &str) -> Value {
        self.json(&format!(
            "bearer create {id} --tmgi {number:06x} --multicast 239.1.0.{number} \
             --bitrate 260kbps --kind mb2u --to {} {flags}",
            self.bmsc.local_addr().unwrap()
        ))
    }

    pub(crate) fn add_group(&self, id: &str, flags: &str) -> Value {
        let uri = format!("sip:{id}@example.org");
        self.json(&format!("group create {id} --uri {uri} --sender 127.0.0.1 {flags}"))
    }
}

/// The program, with the words of `line` as its arguments and none of the user's settings.
pub(crate) fn mbmsctl(line: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_mbmsctl"));
    command.env_clear().args(line.split_whitespace());
    command
}

#[track_caller]
pub(crate) fn success(command: &mut Command) -> String {
    let Output { status, stdout, stderr } = command.output().unwrap();
    let (stdout, stderr) = (String::from_utf8(stdout).unwrap(), String::from_utf8_lossy(&stderr));
    assert!(status.success(), "{command:?}: {status}\n{stdout}{stderr}");
    stdout
}

#[track_caller]
pub(crate) fn assert_fails(command: &mut Command, code: i32, complaint: &str) {
    let Output { status, stdout, stderr } = command.output().unwrap();
    let stderr = String::from_utf8_lossy(&stderr);
    assert_eq!(status.code(), Some(code), "{command:?}: {stderr}");
    assert!(stderr.contains(complaint), "{command:?}: {stderr}");
    assert_eq!(String::from_utf8_lossy(&stdout), "");
}

/// Reads to the end in the background, so that the writer never blocks.
pub(crate) fn lines(source: impl Read + Send + 'static) -> Receiver<String> {
    let (sender, receiver) = mpsc::channel();
    let lines = BufReader::new(source).lines().map_while(Result::ok);
    thread::spawn(move || lines.for_each(|line| drop(sender.send(line))));
    receiver
}

/// Cargo does not build another package's program for these tests, so they run themselves as it.
fn launch(directory: &Path) -> (Process, String) {
    let mut command = Command::new(env::current_exe().unwrap());
    command.args(["--exact", "rig::gateway_process", "--ignored", "--nocapture"]);
    command.env(CONFIG_VARIABLE, directory.join("gateway.toml"));
    let mut process = Process::spawn(command.stdout(Stdio::null()).stderr(Stdio::piped())).unwrap();
    let log = lines(process.stderr.take().unwrap());
    loop {
        let line = log.recv_timeout(PATIENCE).expect("the gateway did not get ready");
        eprintln!("{line}");
        if let Some((_, server)) = line.split_once(" control=") {
            return (process, server.into());
        }
    }
}

#[test]
#[ignore = "the gateway that the other tests start"]
fn gateway_process() {
    let Some(path) = env::var_os(CONFIG_VARIABLE) else { return };
    tracing_subscriber::fmt().with_writer(io::stderr).with_ansi(false).init();
    mbms_gateway::run(Config::load(Path::new(&path)).unwrap()).unwrap();
}
