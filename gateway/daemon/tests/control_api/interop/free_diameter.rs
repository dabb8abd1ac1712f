//! The base protocol against freeDiameter, as a relay agent before the BM-SC on python-diameter.

use std::collections::BTreeSet;

use super::python_end::PythonEnd;
use super::relay::{Plan, Relay, Transport};
use super::tap::{OURS, Tap};
use super::{ORIGIN_HOST, configure_bmsc, installed, plain_bearer, rig_in_namespaces};
use crate::rig::{PATIENCE, Rig, eventually};

const RELAY: &str = "relay.agents.example";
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

/// `watchdog` is the relay's own, in seconds.
async fn start(transport: Transport, watchdog: u32) -> Option<(Rig, PythonEnd, Relay)> {
    let rig = (installed("freeDiameterd") && installed("tshark")).then(rig_in_namespaces)??;
    let host = rig.site.addresses.bmsc;
    // No refresh may come, since any message puts a watchdog off.
    let bmsc = PythonEnd::start(&rig, host, RELAY, 3600)?;
    let peers = &[("bmsc.carrier.example", (host, 3868).into())];
    let more = &format!("TwTimer = {watchdog};");
    let relay =
        Relay::start(&rig.site, Plan { identity: RELAY, port: 3869, transport, peers, more }).await;
    Some((rig, bmsc, relay))
}
