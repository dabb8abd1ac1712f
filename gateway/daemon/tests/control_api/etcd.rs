//! One real etcd member. `make test` unpacks the program.

use std::fs;
use std::net::{IpAddr, SocketAddr, TcpStream};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};

use mbms_lab::Process;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tempfile::TempDir;

use crate::authority::Authority;
use crate::host::skip;
use crate::rig::PATIENCE;

const UNPACKED: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../target/etcd/etcd");

pub(crate) struct Etcd {
    process: Process,
    pub(crate) address: SocketAddr,
    flags: String,
    directory: TempDir,
}

impl Etcd {
    /// With an authority, it speaks only TLS, and only to those who bear its certificates.
    pub(crate) fn start(host: IpAddr, authority: Option<&Authority>) -> Option<Self> {
        Self::start_with(host, authority, "")
    }

    pub(crate) fn start_with(
        host: IpAddr,
        authority: Option<&Authority>,
        more_flags: &str,
    ) -> Option<Self> {
        let (directory, address) = (tempfile::tempdir().unwrap(), SocketAddr::new(host, 2379));
        let scheme = if authority.is_some() { "https" } else { "http" };
        let own = format!("{scheme}://{address}");
        let peer = format!("http://{}", SocketAddr::new(host, 2380));
        let mut flags = format!(
            "--data-dir data --listen-client-urls {own} --advertise-client-urls {own} \
             --listen-peer-urls {peer} --initial-advertise-peer-urls {peer} \
             --initial-cluster default={peer} {more_flags}"
        );
        if let Some(authority) = authority {
            authority.install_for(directory.path(), &[&host.to_string()]);
            flags += " --cert-file own.pem --key-file own.key --trusted-ca-file ca.pem --client-cert-auth";
        }
        let process = launch(&flags, directory.path(), address)?;
        Some(Self { process, address, flags, directory })
    }

    /// Its data directory, as a power cut would leave it.
    pub(crate) fn copy_data(&self) -> TempDir {
        let copy = tempfile::tempdir().unwrap();
        self.signal(Signal::SIGSTOP);
        copy_data(self.directory.path(), copy.path());
        self.signal(Signal::SIGCONT);
        copy
    }

    /// Kills it, and starts it in the caller's namespace with nothing but what `copy` has.
    pub(crate) fn restart_from(&mut self, copy: Option<&TempDir>) {
        self.process.kill().unwrap();
        self.process.wait().unwrap();
        fs::remove_dir_all(self.directory.path().join("data")).unwrap();
        if let Some(copy) = copy {
            copy_data(copy.path(), self.directory.path());
        }
        self.process = launch(&self.flags, self.directory.path(), self.address).unwrap();
    }

    /// What makes a gateway one of the cluster's nodes.
    pub(crate) fn section(&self, node: &str) -> String {
        let address = self.address;
        format!(
            "[state]\nkey_file = 'wrap.key'\n[cluster]\nnode = '{node}'\netcd = ['{address}']\n"
        )
    }

    /// A directory for a node, with the operator's key file.
    pub(crate) fn home(&self) -> TempDir {
        let home = tempfile::tempdir().unwrap();
        let path = home.path().join("wrap.key");
        fs::write(&path, "5a".repeat(32)).unwrap();
        fs::set_permissions(path, fs::Permissions::from_mode(0o600)).unwrap();
        home
    }

    pub(crate) fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.process.id().cast_signed()), signal).unwrap();
    }

    /// Whether its log, which has every answered write, holds these bytes.
    pub(crate) fn has_stored(&self, bytes: &[u8]) -> bool {
        let logs = fs::read_dir(self.directory.path().join("data/member/wal")).unwrap();
        logs.map(|log| log.unwrap().path()).any(|path| {
            let mut head = Vec::new();
            let file = fs::File::open(path).unwrap();
            std::io::Read::read_to_end(&mut std::io::Read::take(file, 1 << 20), &mut head).unwrap();
            head.windows(bytes.len()).any(|window| window == bytes)
        })
    }
}

pub(crate) fn launch(flags: &str, directory: &Path, address: SocketAddr) -> Option<Process> {
    let spawn = |program: &str| {
        let mut command = Command::new(program);
        command.args(flags.split_whitespace()).current_dir(directory).env_clear();
        Process::spawn(command.stdout(Stdio::null()).stderr(Stdio::null()))
    };
    let Ok(process) = spawn(UNPACKED).or_else(|_| spawn("etcd")) else {
        skip("etcd");
        return None;
    };
    let deadline = Instant::now() + PATIENCE;
    while TcpStream::connect(address).is_err() {
        assert!(Instant::now() < deadline, "etcd does not listen");
        sleep(Duration::from_millis(10));
    }
    Some(process)
}

fn copy_data(from: &Path, to: &Path) {
    let mut copy = Command::new("cp");
    copy.args(["--archive", "--sparse=always"]).arg(from.join("data")).arg(to);
    assert!(copy.status().unwrap().success());
}
