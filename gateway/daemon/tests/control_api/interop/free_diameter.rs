//! The base protocol against freeDiameter, as a relay agent before the BM-SC on python-diameter.
//!
//! It cannot be told to listen on loopback alone, so it runs in a namespace.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::net::SocketAddr;
use std::path::Path;
use std::process::Command;

use mbms_lab::Process;
use mbms_perf::site::Host;
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use tempfile::TempDir;

use super::python_end::PythonEnd;
use super::tap::{OURS, Tap};
use super::{ORIGIN_HOST, configure_bmsc, installed, plain_bearer, rig_in_namespaces};
use crate::authority::params;
use crate::rig::{PATIENCE, Rig, eventually};

const RELAY: &str = "relay.agents.example";
const TCP_PORT: u16 = 3869;
const TLS_PORT: u16 = 5868;
const WATCHDOG: u32 = 280;
const START: &str = "MBMS-Bearer-Request/MBMS-StartStop-Indication=0";

#[tokio::test]
async fn it_relays_both_ways_and_answers_our_watchdog_and_our_leave() {
    let Some((mut rig, mut bmsc, relay)) = start(Transport::Tcp, 30).await else { return };
    let tap = Tap::before(relay.address, &rig.site);
    configure_bmsc(&mut rig, &format!("peers = [\"{}\"]\nwatchdog = \"6s\"", tap.address));
    use_a_bearer(&rig, &mut bmsc).await;
    eventually("an answer to our DWR", async || tap.has_answer_to(WATCHDOG)).await;
    rig.gateway.stop().unwrap();
    relay.expect_log(&format!("Peer '{ORIGIN_HOST}' sent a DPR with cause: REBOOTING")).await;

    let capture = tap.capture();
    assert_eq!(capture.complaints(OURS), BTreeSet::new());
    let answers = format!("!({OURS}) && diameter.applicationId == 0");
    let answers = capture.rows(&answers, "diameter.cmd.code diameter.Result-Code");
    assert_eq!(answers, ["257 2001", "280 2001", "282 2001"]);
}

#[tokio::test]
async fn its_watchdog_and_its_leave_are_answered_and_voice_goes_on() {
    let Some((mut rig, _bmsc, mut relay)) = start(Transport::Tcp, 6).await else { return };
    let tap = Tap::before(relay.address, &rig.site);
    configure_bmsc(&mut rig, &format!("peers = [\"{}\"]", tap.address));
    rig.api.create_bearer(plain_bearer()).await.unwrap();
    let group = rig.add_group("fire").await;
    relay.expect_log(&format!("RCV from '{ORIGIN_HOST}': (no model)0/280 f:----")).await;
    relay.process.terminate(PATIENCE).unwrap();
    eventually("the loss", async || !rig.api.get_status().await.unwrap().bmscs[0].reachable).await;
    rig.air.assert_carries(&group);

    let capture = tap.capture();
    assert_eq!(capture.complaints(OURS), BTreeSet::new());
    let answers = format!("{OURS} && diameter.flags.request == 0");
    let mut answers = capture.rows(&answers, "diameter.cmd.code diameter.Result-Code");
    answers.dedup();
    assert_eq!(answers, ["280 2001", "282 2001"]);
}

#[tokio::test]
async fn it_relays_over_tls_with_a_certificate_at_each_end() {
    let Some((mut rig, mut bmsc, relay)) = start(Transport::Tls, 30).await else { return };
    let (address, files) = (relay.address, relay.directory.path().display());
    let keys = format!(
        r#"peers = ["{address}"]
[bmsc.tls]
ca = "{files}/ca.pem"
certificate = "{files}/{ORIGIN_HOST}.pem"
key = "{files}/{ORIGIN_HOST}.key"
server_name = "{RELAY}""#
    );
    configure_bmsc(&mut rig, &keys);
    use_a_bearer(&rig, &mut bmsc).await;
    rig.gateway.stop().unwrap();
    relay.expect_log(&format!("Peer '{ORIGIN_HOST}' sent a DPR with cause: REBOOTING")).await;
}

/// Has a request relayed each way, and voice carried.
async fn use_a_bearer(rig: &Rig, bmsc: &mut PythonEnd) {
    rig.api.create_bearer(plain_bearer()).await.unwrap();
    bmsc.expect("GAR", &[START]).assert_all("Route-Record=", &[ORIGIN_HOST]);
    rig.air.assert_carries(&rig.add_group("fire").await);
    bmsc.order("end-bearer");
    bmsc.expect("GNA", &["Result-Code=2001", &format!("Origin-Host={ORIGIN_HOST}")]);
    bmsc.expect("GAR", &[START]);
}

enum Transport {
    Tcp,
    Tls,
}

struct Relay {
    address: SocketAddr,
    process: Process,
    directory: TempDir,
}

/// `watchdog` is the relay's own, in seconds.
async fn start(transport: Transport, watchdog: u32) -> Option<(Rig, PythonEnd, Relay)> {
    let rig = (installed("freeDiameterd") && installed("tshark")).then(rig_in_namespaces)??;
    let host = rig.site.addresses.bmsc;
    // No refresh may come, since any message puts a watchdog off.
    let bmsc = PythonEnd::start(&rig, host, RELAY, 3600)?;
    let (port, permission) = match transport {
        Transport::Tcp => (TCP_PORT, "ALLOW_IPSEC"),
        Transport::Tls => (TLS_PORT, ""),
    };
    let configuration = format!(
        r#"Identity = "{RELAY}";
Realm = "agents.example";
ListenOn = "{host}";
Port = {TCP_PORT};
SecPort = {TLS_PORT};
No_SCTP;
TwTimer = {watchdog};
TLS_Cred = "./{RELAY}.pem", "./{RELAY}.key";
TLS_CA = "./ca.pem";
LoadExtension = "acl_wl.fdx" : "./peers.conf";
LoadExtension = "dbg_msg_dumps.fdx" : "0x0020";
ConnectPeer = "bmsc.carrier.example" {{ ConnectTo = "{host}"; Port = 3868; No_TLS; }};
"#
    );
    let directory = tempfile::tempdir().unwrap();
    let path = |name: &str| directory.path().join(name);
    fs::write(path("relay.conf"), configuration).unwrap();
    fs::write(path("peers.conf"), format!("{permission} {ORIGIN_HOST}\n")).unwrap();
    write_certificates(directory.path());
    let mut command = Command::new("freeDiameterd");
    command.args(["-c", "./relay.conf"]).current_dir(&directory);
    command.stdout(File::create(path("log")).unwrap());
    let process = rig.site.on(Host::BmSc, || Process::spawn(&mut command)).unwrap();
    let relay = Relay { address: (host, port).into(), process, directory };
    relay.expect_log("-> 'STATE_OPEN'").await;
    Some((rig, bmsc, relay))
}

/// freeDiameter needs its own even without TLS.
fn write_certificates(directory: &Path) {
    let mut root = CertificateParams::default();
    root.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    let root = CertifiedIssuer::self_signed(root, KeyPair::generate().unwrap()).unwrap();
    fs::write(directory.join("ca.pem"), root.pem()).unwrap();
    for host in [RELAY, ORIGIN_HOST] {
        let key = KeyPair::generate().unwrap();
        let certificate = params(host, &[host]).signed_by(&key, &root).unwrap();
        fs::write(directory.join(format!("{host}.pem")), certificate.pem()).unwrap();
        fs::write(directory.join(format!("{host}.key")), key.serialize_pem()).unwrap();
    }
}

impl Relay {
    fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.directory.path().join("log")).unwrap()).into()
    }

    async fn expect_log(&self, words: &str) {
        eventually(words, async || self.log().contains(words)).await;
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.log().lines().for_each(|line| eprintln!("{line:.300}"));
        }
    }
}
