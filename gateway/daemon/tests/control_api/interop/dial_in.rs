//! Peers that open the connection themselves.

use std::net::{IpAddr, SocketAddr};

use mbms_perf::bmsc::{Emulator, Quirk, Settings};
use mbms_perf::site::Host;

use super::agents::{agreed, bmsc, rig, tell};
use super::relay::{Plan, Relay, Transport};
use super::{ORIGIN_HOST, configure_bmsc};
use crate::rig::{Rig, eventually};

const BMSC: &str = "bmsc.carrier.example";
const LISTEN_PORT: u16 = 3868;

#[tokio::test]
async fn free_diameter_dials_in_and_relays_both_ways() {
    let Some(mut rig) = rig() else { return };
    // It dials from its host's first address, whichever it listens on.
    let caller = rig.site.addresses.server;
    let (bmsc, gateway) = (bmsc(&rig, BMSC, 1), listen(&mut rig, caller));
    let plan = Plan {
        identity: "relay.agents.example",
        port: 3869,
        transport: Transport::Tcp,
        peers: &[(BMSC, bmsc.address()), (ORIGIN_HOST, gateway)],
        more: "TcTimer = 1;",
    };
    let _relay = Relay::start(&rig.site, plan).await;
    agreed(&rig, &[&bmsc], 1).await;
    tell(&bmsc, "terminate");
    agreed(&rig, &[&bmsc], 1).await;
    rig.air.assert_carries(&rig.add_group("fire").await);
}

#[tokio::test]
async fn a_configured_bmsc_may_dial_in_and_a_stranger_may_not() {
    let Some(mut rig) = rig() else { return };
    let bmsc = bmsc(&rig, BMSC, 1);
    let gateway = listen(&mut rig, bmsc.address().ip());
    let dial = |from: &Emulator| rig.site.on(Host::BmSc, || from.act_out(Quirk::Dial(gateway)));
    eventually("the listener", async || dial(&bmsc).is_ok()).await;
    agreed(&rig, &[&bmsc], 1).await;

    let settings = Settings::at((rig.site.addresses.stranger, 0).into());
    let stranger = rig.site.on(Host::Server, || Emulator::start(settings)).unwrap();
    // The reset may come before the call returns.
    if dial(&stranger).is_ok() {
        let is_closed = |line: &String| line.contains("the peer has closed it");
        eventually("the refusal", async || stranger.take_log().iter().any(is_closed)).await;
    }
    assert_eq!((stranger.traffic().connections, bmsc.traffic().connections), (0, 1));
    rig.air.assert_carries(&rig.add_group("fire").await);
}

/// Gives the gateway a bearer, and a peer at a port that nobody serves. Returns where it listens.
fn listen(rig: &mut Rig, peer: IpAddr) -> SocketAddr {
    let keys = format!(
        r#"peers = ["{peer}:3999"]
source = ["pool"]
listen_port = {LISTEN_PORT}

[[bearer]]
id = "north"
bmsc = "carrier"
service_areas = [1]
multicast = "239.1.0.1"
bitrate = "2 Mbit/s""#
    );
    configure_bmsc(rig, &keys);
    (rig.address(0), LISTEN_PORT).into()
}
