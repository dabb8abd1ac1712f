//! Other people's relays, each set up through its own control protocol with a call for each flow.

use std::fs::{self, File};
use std::net::{SocketAddr, UdpSocket};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};
use std::{env, thread};

use anyhow::{Context, Result, bail, ensure};
use mbms_lab::Process;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use tempfile::TempDir;

use super::link::{BenchmarkLink, relay_end};
use crate::server::PAYLOAD_TYPE;

const PATIENCE: Duration = Duration::from_secs(30);

/// A program that is installed, or unpacked by `scripts/unpack-peers`.
pub(super) struct InstalledProgram {
    path: PathBuf,
    libraries: Vec<PathBuf>,
}

impl InstalledProgram {
    pub(super) fn find(name: &str, unpacked: &Path) -> Option<Self> {
        let among = |directories: Vec<PathBuf>| {
            directories.into_iter().map(|it| it.join(name)).find(|path| path.is_file())
        };
        let root = std::path::absolute(unpacked).ok()?;
        if let Some(path) = among(vec![root.join("usr/bin"), root.join("usr/sbin")]) {
            let triple = format!("{}-linux-gnu", env::consts::ARCH);
            let libraries = ["usr/lib", "lib"].map(|it| root.join(it).join(&triple)).into();
            return Some(Self { path, libraries });
        }
        let path = among(env::split_paths(&env::var_os("PATH")?).collect())?;
        Some(Self { path, libraries: Vec::new() })
    }

    fn command(&self) -> Result<Command> {
        let mut command = Command::new(&self.path);
        if !self.libraries.is_empty() {
            command.env("LD_LIBRARY_PATH", env::join_paths(&self.libraries)?);
        }
        command.stdin(Stdio::null());
        Ok(command)
    }

    /// The first line that it prints for `--version`.
    pub(super) fn version(&self) -> Option<String> {
        let output = self.command().ok()?.arg("--version").output().ok()?;
        let text = String::from_utf8([output.stdout, output.stderr].concat()).ok()?;
        text.lines().next().map(str::to_owned)
    }
}

/// A running peer, and a socket to its control port on its namespace's loopback.
struct RivalDaemon {
    process: Process,
    control: UdpSocket,
    directory: TempDir,
}

impl RivalDaemon {
    fn start(
        link: &BenchmarkLink,
        command: &mut Command,
        directory: TempDir,
        port: u16,
    ) -> Result<Self> {
        // Each call takes four sockets.
        let (_, most) = getrlimit(Resource::RLIMIT_NOFILE)?;
        setrlimit(Resource::RLIMIT_NOFILE, most, most)?;
        let log = File::create(directory.path().join("log"))?;
        command.current_dir(&directory).stdout(log.try_clone()?).stderr(log);
        let (relay, _) = relay_end(&link.site)?;
        let process = relay.spawn(command)?;
        let control = relay.enter(|| UdpSocket::bind("127.0.0.1:0"))?;
        control.connect(("127.0.0.1", port))?;
        control.set_read_timeout(Some(PATIENCE))?;
        Ok(Self { process, control, directory })
    }

    /// Asks again for as long as the port is closed.
    fn ask(&mut self, request: &str) -> Result<String> {
        let deadline = Instant::now() + PATIENCE;
        let mut answer = [0; 4096];
        loop {
            let sent = self.control.send(request.as_bytes());
            match sent.and_then(|_| self.control.recv(&mut answer)) {
                Ok(length) => return Ok(String::from_utf8_lossy(&answer[..length]).into_owned()),
                Err(error) if Instant::now() > deadline || self.process.try_wait()?.is_some() => {
                    let log = fs::read_to_string(self.directory.path().join("log"))?;
                    bail!("no answer ({error}); its log:\n{log}");
                }
                Err(_) => thread::sleep(Duration::from_millis(20)),
            }
        }
    }
}

/// In user space, with one thread for media and nothing logged for a packet or a call.
pub(super) fn rtpengine(program: &InstalledProgram, link: &mut BenchmarkLink) -> Result<Process> {
    let mut command = program.command()?;
    command.args(["--config-file=none", "--foreground", "--table=-1", "--num-threads=1"]);
    command.args(["--log-stderr", "--log-level=3", "--listen-ng=127.0.0.1:2223"]);
    command.args(["--port-min=20000", "--port-max=29999", "--timeout=86400", "--tos=184"]);
    command.arg(format!("--interface={}", link.site.addresses.gateway[0]));
    let mut daemon = RivalDaemon::start(link, &mut command, tempfile::tempdir()?, 2223)?;
    for flow in 0..link.load.flows() {
        let mut tell = |verb: &str, party: SocketAddr, tags: &[&str]| {
            let (call, sdp) = (format!("call-{flow}"), sdp(party));
            let words = ["command", verb, "call-id", &call, "sdp", &sdp];
            let bencoded = |word: &&str| format!("{}:{word}", word.len());
            let pairs: String = words.iter().chain(tags).map(bencoded).collect();
            let flags = "5:flagsl13:trust-address10:asymmetrice";
            audio_port(&daemon.ask(&format!("{verb}{flow} d{pairs}{flags}e"))?)
        };
        tell("offer", link.source(flow), &["from-tag", "a"])?;
        let port = tell("answer", link.destination(flow), &["from-tag", "a", "to-tag", "b"])?;
        link.ports[usize::from(flow)] = port;
    }
    Ok(daemon.process)
}

/// An `rtpbridge` endpoint with two connections for each flow, and no patching or conversion.
pub(super) fn osmo_mgw(program: &InstalledProgram, link: &mut BenchmarkLink) -> Result<Process> {
    let directory = tempfile::tempdir()?;
    let address = link.site.addresses.gateway[0];
    let configuration = format!(
        "log stderr\n logging level set-all error\nmgcp\n bind ip 127.0.0.1\n bind port 2427\n \
         rtp port-range 20000 29999\n rtp bind-ip {address}\n rtp ip-dscp 46\n \
         number endpoints {}\n",
        link.load.flows()
    );
    fs::write(directory.path().join("osmo-mgw.cfg"), configuration)?;
    let mut command = program.command()?;
    let mut daemon =
        RivalDaemon::start(link, command.args(["-c", "osmo-mgw.cfg"]), directory, 2427)?;
    for flow in 0..link.load.flows() {
        let mut connect = |side: u16, party: SocketAddr| {
            let (transaction, call, sdp) = (2 * flow + side, flow + 1, sdp(party));
            audio_port(&daemon.ask(&format!(
                "CRCX {transaction} rtpbridge/{call:x}@mgw MGCP 1.0\r\nC: {call:x}\r\n\
                 M: sendrecv\r\n\r\n{sdp}"
            ))?)
        };
        let port = connect(1, link.source(flow))?;
        connect(2, link.destination(flow))?;
        link.ports[usize::from(flow)] = port;
    }
    Ok(daemon.process)
}

/// Rewrites both addresses, as a relay does. Only a flow's first packet meets the rules.
pub(super) fn nat(program: &InstalledProgram, link: &BenchmarkLink) -> Result<()> {
    let (relay, interface) = relay_end(&link.site)?;
    relay.sysctl("net/ipv4/ip_forward", "1")?;
    for scope in ["all", interface] {
        relay.sysctl(&format!("net/ipv4/conf/{scope}/send_redirects"), "0")?;
    }
    let (own, far) = (link.site.addresses.gateway[0], link.site.addresses.bmsc);
    let mut command = program.command()?;
    command.arg(format!(
        "table ip relay {{
            chain in {{
                type nat hook prerouting priority dstnat
                ip daddr {own} ip protocol udp dnat to {far}
            }}
            chain out {{
                type nat hook postrouting priority srcnat
                ip daddr {far} snat to {own}
            }}
        }}"
    ));
    let output = relay.enter(|| command.output())?;
    ensure!(output.status.success(), "nft: {}", String::from_utf8_lossy(&output.stderr).trim());
    Ok(())
}

fn sdp(party: SocketAddr) -> String {
    let (address, port) = (party.ip(), party.port());
    format!(
        "v=0\r\no=- 1 1 IN IP4 {address}\r\ns=-\r\nc=IN IP4 {address}\r\nt=0 0\r\n\
         m=audio {port} RTP/AVP {PAYLOAD_TYPE}\r\na=rtpmap:{PAYLOAD_TYPE} AMR-WB/16000\r\n\
         a=ptime:20\r\n"
    )
}

fn audio_port(answer: &str) -> Result<u16> {
    let port =
        answer.split_once("m=audio ").and_then(|(_, rest)| rest.split(' ').next()?.parse().ok());
    port.with_context(|| format!("it refused a call: {answer}"))
}
