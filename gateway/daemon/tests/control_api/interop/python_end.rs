//! Runs `bmsc.py`, and reads what it has decoded.

use std::io::{BufRead, BufReader, Write};
use std::net::{IpAddr, SocketAddr};
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::mpsc::{self, Receiver};
use std::thread;
use std::time::Instant;

use mbms_lab::Process;
use mbms_perf::site::Host;

use crate::host::skip;
use crate::rig::{PATIENCE, Rig};

pub(super) struct PythonEnd {
    pub(super) address: SocketAddr,
    process: Process,
    lines: Receiver<String>,
    /// Messages that no `expect` has taken. Refreshes and heartbeats come between any two others.
    unclaimed: Vec<Decoded>,
}

/// A message: its kind, such as `GAR`, and then `Group/Member=value` for each AVP.
#[derive(Debug)]
pub(super) struct Decoded(Vec<String>);

impl PythonEnd {
    /// It takes Diameter from `peer` alone, and has MB2-U sent to the rig's `air`. A TMGI
    /// lasts `lifetime` seconds.
    pub(super) fn start(rig: &Rig, address: IpAddr, peer: &str, lifetime: u32) -> Option<Self> {
        let package = Path::new(env!("CARGO_MANIFEST_DIR"));
        let venv = package.join("../../target/venv");
        if !venv.join("requirements-test.txt").exists() {
            skip("python-diameter; run `make test`");
            return None;
        }
        let mut command = Command::new(venv.join("bin/python"));
        command.arg(package.join("tests/control_api/interop/bmsc.py"));
        command.args([&address.to_string(), peer]);
        command.args([rig.air.bmsc.ip().to_string(), rig.air.bmsc.port().to_string()]);
        command.arg(lifetime.to_string());
        command.stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut process = rig.site.on(Host::BmSc, || Process::spawn(&mut command)).unwrap();
        let (output, (sender, lines)) = (process.stdout.take().unwrap(), mpsc::channel());
        thread::spawn(move || {
            BufReader::new(output).lines().map_while(Result::ok).try_for_each(|l| sender.send(l))
        });
        let mut end = Self { address: (address, 3868).into(), process, lines, unclaimed: vec![] };
        end.expect("LISTENING", &[]);
        Some(end)
    }

    pub(super) fn order(&mut self, order: &str) {
        writeln!(self.process.stdin.as_mut().unwrap(), "{order}").unwrap();
    }

    /// Takes the earliest message of a kind that has all these AVPs.
    #[track_caller]
    pub(super) fn expect(&mut self, kind: &str, avps: &[&str]) -> Decoded {
        self.find(&format!("{kind} with {avps:?}"), |message| {
            message.0[0] == kind && avps.iter().all(|avp| message.0.iter().any(|has| has == avp))
        })
    }

    /// Takes the earliest GAR that asks for nothing.
    #[track_caller]
    pub(super) fn expect_heartbeat(&mut self) -> Decoded {
        self.find("a heartbeat", |message| {
            message.0[0] == "GAR" && !message.0.iter().any(|avp| avp.contains("-Request/"))
        })
    }

    #[track_caller]
    fn find(&mut self, what: &str, fits: impl Fn(&Decoded) -> bool) -> Decoded {
        let deadline = Instant::now() + PATIENCE;
        loop {
            if let Some(place) = self.unclaimed.iter().position(&fits) {
                return self.unclaimed.remove(place);
            }
            let left = deadline.saturating_duration_since(Instant::now());
            let Ok(line) = self.lines.recv_timeout(left) else {
                panic!("waited in vain for {what}, among {:?}", self.unclaimed);
            };
            self.unclaimed.push(Decoded(line.split('\t').map(Into::into).collect()));
        }
    }
}

impl Decoded {
    /// Asserts all that follows `prefix` in the AVPs that begin with it, in any order.
    #[track_caller]
    pub(super) fn assert_all(&self, prefix: &str, expected: &[&str]) {
        let mut found = Vec::from_iter(self.0.iter().filter_map(|avp| avp.strip_prefix(prefix)));
        let mut expected = expected.to_vec();
        found.sort_unstable();
        expected.sort_unstable();
        assert_eq!(found, expected, "{prefix} in {self:?}");
    }
}
