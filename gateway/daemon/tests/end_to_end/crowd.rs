//! One group with 2,000 listeners on unicast, each with a socket of its own.

use std::net::{SocketAddr, UdpSocket};
use std::path::Path;

use mbms_perf::gateway::Gateway;
use mbms_perf::server::{Server, Talker};
use mbms_perf::site::{Host, Site};
use mbms_wire::Ssrc;
use mbms_wire::floor::{Indicator, Kind, Message};

use crate::prerequisites::allow;
use crate::process::{datagrams_sent_by_kernel, site_for};
use crate::run::PATIENCE;
use crate::setup::Setup;

const LISTENERS: usize = 2000;
/// Each is awaited, since a slow host would shed those that queue behind it.
const FRAMES: usize = 50;

#[test]
fn two_thousand_listeners_hear_every_frame_on_sockets() {
    address_a_crowd(Setup::SOCKETS);
}

#[test]
fn two_thousand_listeners_hear_every_frame_on_io_uring() {
    address_a_crowd(Setup::IO_URING);
}

#[test]
fn two_thousand_listeners_hear_every_frame_on_af_xdp() {
    if let Some(by_kernel) = address_a_crowd(Setup::AF_XDP) {
        let copies = (LISTENERS * FRAMES) as u64;
        assert!(by_kernel < copies / 2, "{by_kernel} datagrams did not leave by the ring");
    }
}

/// One listener asks for the floor and talks to all the others. Returns how many datagrams the
/// gateway's host has sent by sockets.
fn address_a_crowd(setup: Setup) -> Option<u64> {
    let site = allow(setup).then(|| site_for(setup))?;
    let server = site.bind(Host::Server, site.addresses.server).expect("a port");
    let handsets = site.bind_handsets(LISTENERS).expect("a port for each listener");
    let program = Path::new(env!("CARGO_BIN_EXE_mbms-gateway"));
    let configuration = configuration(setup, &site, &server, &handsets);
    let mut gateway = Gateway::start(program, &site, &configuration).expect("a running gateway");
    let group = SocketAddr::new(site.addresses.gateway[0], site.addresses.first_port);
    let send = |socket: &UdpSocket, packet: &[u8]| {
        socket.send_to(packet, group).expect("sending to the gateway");
    };
    let (speaker, audience) = handsets.split_first().expect("listeners");
    let (mut control, mut talker) = (Server::new(Ssrc(1)), Talker::new(0));

    send(speaker, &talker.request(Indicator::NORMAL));
    let request = receive(&server);
    send(&server, &control.answer(Kind::GRANTED, &Message::parse(&request).expect("a request")));
    assert_eq!(Message::parse(&receive(speaker)).map(|it| it.kind()), Ok(Kind::GRANTED));
    let taken = control.taken(&talker, Indicator::NORMAL);
    send(&server, &taken);
    audience.iter().for_each(|handset| assert_eq!(receive(handset), taken));
    for _ in 0..FRAMES {
        let frame = talker.voice();
        send(speaker, &frame);
        send(&server, &receive(&server));
        audience.iter().for_each(|handset| assert_eq!(next_but(&taken, handset), frame));
    }
    let idle = control.idle();
    send(&server, &idle);
    audience.iter().for_each(|handset| assert_eq!(next_but(&taken, handset), idle));
    assert_eq!(receive(speaker), idle, "the talker gets neither its voice nor its Taken");

    let counters = gateway.stop().expect("a clean stop");
    assert!(counters.dropped.is_empty() && counters.unsent.is_empty(), "{counters:?}");
    Some(datagrams_sent_by_kernel(&site))
}

fn configuration(setup: Setup, site: &Site, server: &UdpSocket, handsets: &[UdpSocket]) -> String {
    let address = |socket: &UdpSocket| socket.local_addr().expect("a bound socket");
    let listeners = String::from_iter(handsets.iter().zip(0..).map(|(handset, unit)| {
        let (user, media) = (Talker::new(unit).user(), address(handset));
        format!("  {{ user = \"{user}\", media = \"{media}\" }},\n")
    }));
    let (backend, interfaces) = (setup.backend.unwrap_or("auto"), site.interfaces());
    let (gateway, port) = (site.addresses.gateway[0], site.addresses.first_port);
    let server = address(server);
    format!(
        r#"[control]
listen = []

[data_plane]
backend = "{backend}"
address = "{gateway}"
interfaces = {interfaces:?}

[[group]]
id = "crowd"
uri = "sip:crowd@example.org"
delivery = "unicast"
server = ["{server}"]
port = {port}
uplink = {{ media = "{server}", floor = "{server}" }}
timers = {{ burst = "60s", conversation = "120s" }}
listeners = [
{listeners}]
"#
    )
}

/// The next datagram that is not a repeat of this state.
fn next_but(state: &[u8], socket: &UdpSocket) -> Vec<u8> {
    let mut packets = std::iter::repeat_with(|| receive(socket)).take(4);
    packets.find(|packet| packet != state).expect("a state that is repeated only twice")
}

fn receive(socket: &UdpSocket) -> Vec<u8> {
    let mut buffer = [0; 256];
    socket.set_read_timeout(Some(PATIENCE)).expect("a socket option");
    let length =
        mbms_lab::uninterrupted(|| socket.recv(&mut buffer)).expect("a datagram from the gateway");
    buffer[..length].to_vec()
}
