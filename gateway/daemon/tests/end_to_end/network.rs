//! What only a real network shows: queues, crashes and IPv6 multicast.

use std::net::{IpAddr, UdpSocket};

use mbms_perf::server::Talker;
use mbms_perf::site::{Host, PEER_INTERFACE};
use mbms_wire::floor::Indicator;
use mbms_wire::subchannel::Message;

use crate::prerequisites::allow;
use crate::process::site_for;
use crate::run::{PATIENCE, Run};
use crate::setup::{FIRE, GENERAL_PORT, NORTH, Setup, WESTERN};

#[test]
fn packets_on_another_worker_s_queue_are_handed_over() {
    const FLOWS: usize = 32;
    let setup = Setup::AF_XDP.two_workers();
    if !allow(setup) {
        return;
    }
    let site = site_for(setup);
    let mut run = Run::on(setup, &site);
    for group in [FIRE, WESTERN] {
        let (mut talker, mut frames) = (Talker::new(1), Vec::new());
        // Each source port hashes to its own queue, so about half land on the wrong worker's.
        for _ in 0..FLOWS {
            let (socket, frame) = (site.bind(Host::Server, site.addresses.server), talker.voice());
            socket.unwrap().send_to(&frame, run.port(group, 0)).unwrap();
            frames.push(frame);
            run.wait("the frame", |run| run.voice(group, group.bearers[0]) == frames);
        }
    }
    let counters = run.stop(&[FIRE, WESTERN]);
    assert_eq!(counters.forwarded, 2 * FLOWS as u64);
    assert!((1..counters.forwarded).contains(&counters.handed_over), "{counters:?}");
}

#[test]
fn a_killed_gateway_leaves_no_xdp_program_and_a_restart_carries_voice() {
    if !allow(Setup::AF_XDP) {
        return;
    }
    let site = site_for(Setup::AF_XDP);
    let show = format!("link show {}", site.interfaces()[0]);
    let has_program = || site.namespace(Host::Gateway).unwrap().ip(&show).unwrap().contains("xdp");
    for _ in 0..3 {
        let mut run = Run::on(Setup::AF_XDP, &site);
        let mut call = run.call(FIRE, Indicator::NORMAL);
        let frame = run.speak(&mut call);
        run.wait("the voice", |run| run.voice(FIRE, NORTH) == [&frame]);
        assert!(has_program());
        // Dropping a run is SIGKILL.
        drop(run);
        assert!(!has_program());
    }
}

#[test]
fn ipv6_multicast_reaches_a_host_that_has_joined() {
    for backend in [Setup::SOCKETS, Setup::IO_URING, Setup::AF_XDP] {
        let setup = backend.ipv6().multicast();
        if !allow(setup) {
            continue;
        }
        let site = site_for(setup);
        let link = site.namespace(Host::BmSc).unwrap().ip(&format!("link show {PEER_INTERFACE}"));
        let index = link.unwrap().split(':').next().unwrap().parse().unwrap();
        let IpAddr::V6(bearer) = setup.address_of(NORTH) else { panic!("an IPv4 bearer") };
        let first_on = |port: u16| {
            let socket = site.on(Host::BmSc, || UdpSocket::bind((bearer, port))).unwrap();
            socket.join_multicast_v6(&bearer, index).unwrap();
            socket.set_read_timeout(Some(PATIENCE)).unwrap();
            move || {
                let mut buffer = [0; 1500];
                let length = mbms_lab::uninterrupted(|| socket.recv(&mut buffer))
                    .unwrap_or_else(|why| panic!("{setup:?}: {why}"));
                buffer[..length].to_vec()
            }
        };
        let (map, mut run) = (first_on(GENERAL_PORT), Run::on(setup, &site));
        let mut call = run.call(FIRE, Indicator::NORMAL);
        let Ok((Message::Map { subchannel, .. }, _)) = Message::parse(&map()) else {
            panic!("no Map on the general purpose subchannel");
        };
        let voice = first_on(subchannel.media_port);
        let frame = run.speak(&mut call);
        assert_eq!(voice(), frame);
    }
}
