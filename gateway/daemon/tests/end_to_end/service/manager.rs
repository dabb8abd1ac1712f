//! Does systemd's part: starts the gateway as the unit says, and hears what it tells.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::os::unix::fs::chown;
use std::os::unix::net::UnixDatagram;
use std::process::Command;
use std::thread;
use std::time::{Duration, Instant};

use mbms_lab::Process;
use mbms_perf::site::{Host, Site};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tempfile::TempDir;

use super::unit;
use crate::run::PATIENCE;

const NOBODY: u32 = 65534;

pub(super) struct Service {
    process: Process,
    notices: UnixDatagram,
    directory: TempDir,
}

/// What a run asked of the kernel.
pub(super) struct Usage {
    pub(super) system_calls: BTreeSet<String>,
    pub(super) address_families: BTreeSet<String>,
}

impl Service {
    pub(super) fn start(site: &Site, configuration: &str) -> anyhow::Result<Self> {
        let directory = tempfile::tempdir()?;
        let path = |name| directory.path().join(name);
        let notices = UnixDatagram::bind(path("notify"))?;
        notices.set_read_timeout(Some(PATIENCE))?;
        fs::write(path("gateway.toml"), configuration)?;
        for name in ["", "notify", "gateway.toml"] {
            chown(path(name), Some(NOBODY), Some(NOBODY))?;
        }
        // The checkout may be closed to other users.
        let program = env!("CARGO_BIN_EXE_mbms-gateway");
        assert!(Command::new("install").arg(program).arg(path("gateway")).status()?.success());

        // With -D the gateway, not the tracer, is the child.
        let mut command = Command::new("strace");
        command.args(["-D", "-f", "-o", "trace", "prlimit"]).args(unit::limits());
        command.args(["setpriv", "--no-new-privs", "--clear-groups"]);
        command.args([format!("--reuid={NOBODY}"), format!("--regid={NOBODY}")]);
        command.args(["--bounding-set", &unit::capabilities("CapabilityBoundingSet")]);
        for set in ["--inh-caps", "--ambient-caps"] {
            command.args([set, &unit::capabilities("AmbientCapabilities")]);
        }
        command.args(["./gateway", "run", "--config", "gateway.toml"]);
        command.envs(unit::words("Environment").filter_map(|pair| pair.split_once('=')));
        command.env("NOTIFY_SOCKET", path("notify")).env("WATCHDOG_USEC", "2000000");
        command.env_remove("WATCHDOG_PID").current_dir(&directory);
        command.stderr(File::create(path("log"))?);
        let process = site.on(Host::Gateway, || Process::spawn(&mut command))?;
        Ok(Self { process, notices, directory })
    }

    /// The next message, which must begin with `start`. Those for the watchdog may come between.
    pub(super) fn expect(&self, start: &str) -> String {
        let (deadline, mut buffer) = (Instant::now() + PATIENCE, [0; 4096]);
        while let Some(size) = mbms_lab::uninterrupted(|| self.notices.recv(&mut buffer))
            .ok()
            .filter(|_| Instant::now() < deadline)
        {
            let message = String::from_utf8_lossy(&buffer[..size]);
            if message.starts_with(start) {
                return message.into();
            }
            assert_eq!(message, "WATCHDOG=1", "in place of {start}");
        }
        panic!("no {start}:\n{}", self.read("log"));
    }

    /// Returns the message that ends the reload.
    pub(super) fn reload(&self, configuration: &str) -> anyhow::Result<String> {
        fs::write(self.directory.path().join("gateway.toml"), configuration)?;
        kill(Pid::from_raw(self.process.id().cast_signed()), Signal::SIGHUP)?;
        self.expect("RELOADING=1\nMONOTONIC_USEC=");
        Ok(self.expect("READY=1"))
    }

    /// The kernel's account of each thread.
    pub(super) fn threads(&self) -> anyhow::Result<Vec<String>> {
        let tasks = fs::read_dir(format!("/proc/{}/task", self.process.id()))?.flatten();
        Ok(tasks.flat_map(|task| fs::read_to_string(task.path().join("status"))).collect())
    }

    pub(super) fn stop(mut self) -> anyhow::Result<Usage> {
        assert!(self.process.terminate(PATIENCE)?.success(), "{}", self.read("log"));
        self.expect("STOPPING=1");
        let deadline = Instant::now() + PATIENCE;
        while !self.read("trace").contains("exit_group(") {
            assert!(Instant::now() < deadline, "the trace has no end");
            thread::sleep(Duration::from_millis(10));
        }
        let trace = self.read("trace");
        let calls: Vec<_> = (trace.lines())
            .skip_while(|line| !line.contains(r#"execve("./gateway""#))
            .filter_map(|line| line.split_whitespace().nth(1)?.split_once('('))
            .collect();
        let sockets = calls.iter().filter(|(name, _)| *name == "socket");
        Ok(Usage {
            system_calls: calls.iter().map(|&(name, _)| name.into()).collect(),
            address_families: sockets.map(|(_, family)| family.replace(',', "")).collect(),
        })
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.directory.path().join(name)).unwrap_or_default()
    }
}
