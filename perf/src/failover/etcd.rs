//! Three real etcd members, as child processes.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};
use std::{env, thread};

use anyhow::{Context, Result, bail, ensure};
use mbms_lab::{Namespace, Process};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tempfile::TempDir;

use super::network::ETCD_ADDRESS;

const MEMBERS: u16 = 3;
const PATIENCE: Duration = Duration::from_secs(30);

/// Dropping it kills the members.
pub(super) struct EtcdCluster<'a> {
    members: Vec<Process>,
    program: &'a Path,
    host: &'a Namespace,
    directory: TempDir,
}

/// The program that is named, or else the one on `PATH`, or else the one that `make test` unpacks.
pub(super) fn find_program(named: Option<&Path>) -> Result<PathBuf> {
    if let Some(named) = named {
        ensure!(named.is_file(), "--etcd: {} is not a file", named.display());
        // A member is started in a directory of its own.
        return Ok(named.canonicalize()?);
    }
    let (path, own) = (env::var_os("PATH").unwrap_or_default(), env::current_exe()?);
    // A program is in target/PROFILE, and a test one level below.
    let unpacked = own.ancestors().skip(2).take(2).map(|target| target.join("etcd"));
    let found =
        env::split_paths(&path).chain(unpacked).map(|it| it.join("etcd")).find(|it| it.is_file());
    found.context("etcd is not on PATH; install it (Debian: etcd-server), or name it with --etcd")
}

pub(super) fn endpoints() -> impl Iterator<Item = SocketAddr> {
    (0..MEMBERS).map(|member| SocketAddr::new(ETCD_ADDRESS, 2379 + 10 * member))
}

impl<'a> EtcdCluster<'a> {
    pub(super) fn new(program: &'a Path, host: &'a Namespace) -> Result<Self> {
        let directory = tempfile::Builder::new().prefix("mbms-perf-").tempdir()?;
        Ok(Self { members: Vec::new(), program, host, directory })
    }

    /// Starts every member, on the data that it had if it has run before.
    pub(super) fn start(&mut self) -> Result<()> {
        self.members = endpoints().map(|client| self.spawn(client)).collect::<Result<_>>()?;
        Ok(())
    }

    /// The member that says it leads, if just one does.
    pub(super) fn leader(&self) -> Option<usize> {
        let leads = |client| {
            let metrics = self.host.enter(|| get(client, "/metrics")).unwrap_or_default();
            metrics.lines().any(|line| line == "etcd_server_is_leader 1")
        };
        let mut leaders = endpoints().enumerate().filter(|(_, client)| leads(*client));
        leaders.next().filter(|_| leaders.next().is_none()).map(|(member, _)| member)
    }

    /// Stops a member with its connections open, since a lost machine resets none.
    pub(super) fn silence(&mut self, member: usize) -> Result<()> {
        let process = &mut self.members[member];
        // Once the child is reaped, its id may be another process's.
        ensure!(process.try_wait()?.is_none(), "a member of etcd has ended");
        Ok(kill(Pid::from_raw(process.id().cast_signed()), Signal::SIGSTOP)?)
    }

    /// Kills a member, and starts it again on its data.
    pub(super) fn restart(&mut self, member: usize) -> Result<()> {
        let client = endpoints().nth(member).context("etcd has no such member")?;
        self.members[member].kill()?;
        self.members[member].wait()?;
        self.members[member] = self.spawn(client)?;
        Ok(())
    }

    pub(super) fn wait_until_healthy(&mut self) -> Result<()> {
        let deadline = Instant::now() + PATIENCE;
        for (member, client) in endpoints().enumerate() {
            while !self.host.enter(|| is_healthy(client)).unwrap_or(false) {
                if self.members[member].try_wait()?.is_some() || Instant::now() > deadline {
                    bail!("etcd did not come up:\n{}", fs::read_to_string(self.log(client))?);
                }
                thread::sleep(Duration::from_millis(50));
            }
        }
        Ok(())
    }

    /// Ends every member as `kill -9` does.
    pub(super) fn kill(&mut self) {
        self.members.clear();
    }

    pub(super) fn ids(&self) -> impl Iterator<Item = u32> {
        self.members.iter().map(|member| member.id())
    }

    fn spawn(&self, client: SocketAddr) -> Result<Process> {
        let peer = |client: SocketAddr| format!("http://{}:{}", client.ip(), client.port() + 1);
        let all = Vec::from_iter(endpoints().map(|it| format!("{}={}", name(it), peer(it))));
        let mut command = Command::new(self.program);
        // Variables named ETCD_* are settings too.
        command.env_clear().current_dir(self.directory.path());
        command.args(["--name", &name(client), "--initial-cluster", &all.join(",")]);
        for flag in ["--listen-client-urls", "--advertise-client-urls"] {
            command.args([flag, &format!("http://{client}")]);
        }
        for flag in ["--listen-peer-urls", "--initial-advertise-peer-urls"] {
            command.args([flag, &peer(client)]);
        }
        if env::consts::ARCH == "aarch64" {
            command.env("ETCD_UNSUPPORTED_ARCH", "arm64");
        }
        command.stdin(Stdio::null()).stdout(Stdio::null());
        command.stderr(File::create(self.log(client))?);
        Ok(self.host.spawn(&mut command)?)
    }

    fn log(&self, client: SocketAddr) -> PathBuf {
        self.directory.path().join(format!("{}.log", name(client)))
    }
}

fn name(client: SocketAddr) -> String {
    format!("member-{}", client.port())
}

fn is_healthy(client: SocketAddr) -> Result<bool> {
    Ok(get(client, "/health")?.contains(r#""health":"true""#))
}

fn get(client: SocketAddr, path: &str) -> Result<String> {
    let (mut stream, mut answer) = (TcpStream::connect(client)?, String::new());
    stream.set_read_timeout(Some(Duration::from_secs(2)))?;
    stream.write_all(format!("GET {path} HTTP/1.0\r\n\r\n").as_bytes())?;
    stream.read_to_string(&mut answer)?;
    Ok(answer)
}
