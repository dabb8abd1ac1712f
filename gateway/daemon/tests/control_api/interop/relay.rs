//! freeDiameter as a relay agent.
//!
//! It cannot be told to listen on loopback alone, so it runs in a namespace.

use std::fs::{self, File};
use std::net::SocketAddr;
use std::path::Path;
use std::process::Command;

use mbms_lab::Process;
use mbms_perf::site::{Host, Site};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use tempfile::TempDir;

use super::ORIGIN_HOST;
use crate::authority::params;
use crate::rig::eventually;

/// How much higher its port for TLS is.
const TLS_OFFSET: u16 = 2000;

#[derive(Clone, Copy)]
pub(super) enum Transport {
    Tcp,
    Tls,
}

pub(super) struct Relay {
    pub(super) address: SocketAddr,
    pub(super) process: Process,
    pub(super) directory: TempDir,
}

/// How a relay is set up.
pub(super) struct Plan<'a> {
    pub(super) identity: &'a str,
    /// Its port for TCP.
    pub(super) port: u16,
    /// How the gateway reaches it.
    pub(super) transport: Transport,
    /// The identities and addresses of the peers that it dials.
    pub(super) peers: &'a [(&'a str, SocketAddr)],
    /// More lines of its configuration.
    pub(super) more: &'a str,
}

impl Relay {
    /// Returns once its connections to all its peers are open.
    pub(super) async fn start(site: &Site, plan: Plan<'_>) -> Self {
        let Plan { identity, port, transport, peers, more } = plan;
        let (host, tls_port) = (site.addresses.bmsc, port + TLS_OFFSET);
        let (way_in, permission) = match transport {
            Transport::Tcp => (port, "ALLOW_IPSEC"),
            Transport::Tls => (tls_port, ""),
        };
        let mut configuration = format!(
            r#"Identity = "{identity}";
Realm = "agents.example";
ListenOn = "{host}";
Port = {port};
SecPort = {tls_port};
No_SCTP;
TLS_Cred = "./{identity}.pem", "./{identity}.key";
TLS_CA = "./ca.pem";
LoadExtension = "acl_wl.fdx" : "./peers.conf";
LoadExtension = "dbg_msg_dumps.fdx" : "0x0020";
{more}
"#
        );
        for (name, address) in peers {
            let (ip, port) = (address.ip(), address.port());
            configuration += &format!(
                "ConnectPeer = \"{name}\" {{ ConnectTo = \"{ip}\"; Port = {port}; No_TLS; }};\n"
            );
        }
        let directory = tempfile::tempdir().unwrap();
        let path = |name: &str| directory.path().join(name);
        fs::write(path("relay.conf"), configuration).unwrap();
        fs::write(path("peers.conf"), format!("{permission} {ORIGIN_HOST}\n")).unwrap();
        write_certificates(directory.path(), identity);
        let mut command = Command::new("freeDiameterd");
        command.args(["-c", "./relay.conf"]).current_dir(&directory);
        command.stdout(File::create(path("log")).unwrap());
        let process = site.on(Host::BmSc, || Process::spawn(&mut command)).unwrap();
        let relay = Self { address: (host, way_in).into(), process, directory };
        for (name, _) in peers {
            relay.expect_open(name).await;
        }
        relay
    }

    pub(super) fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.directory.path().join("log")).unwrap()).into()
    }

    pub(super) async fn expect_log(&self, words: &str) {
        eventually(words, async || self.log().contains(words)).await;
    }

    pub(super) async fn expect_open(&self, peer: &str) {
        self.expect_log(&format!("-> 'STATE_OPEN'\t'{peer}'")).await;
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let log = self.log();
            let last: Vec<&str> = log.lines().rev().take(60).collect();
            last.iter().rev().for_each(|line| eprintln!("{line:.300}"));
        }
    }
}

/// freeDiameter needs its own even without TLS.
fn write_certificates(directory: &Path, identity: &str) {
    let mut root = CertificateParams::default();
    root.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    let root = CertifiedIssuer::self_signed(root, KeyPair::generate().unwrap()).unwrap();
    fs::write(directory.join("ca.pem"), root.pem()).unwrap();
    for host in [identity, ORIGIN_HOST] {
        let key = KeyPair::generate().unwrap();
        let certificate = params(host, &[host]).signed_by(&key, &root).unwrap();
        fs::write(directory.join(format!("{host}.pem")), certificate.pem()).unwrap();
        fs::write(directory.join(format!("{host}.key")), key.serialize_pem()).unwrap();
    }
}
