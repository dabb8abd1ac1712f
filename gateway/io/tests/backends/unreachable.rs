//! Destinations that do not answer ARP or neighbour discovery, and those that share a socket with them.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::time::Duration;

use mbms_io::{BackendKind, Transmit};
use mbms_wire::{DropReason, Flow, Outgoing};

use crate::rig::{Echo, Family, Rig, V4, V6, flow};

on_every_backend!(
    a_listener_behind_dead_ones_gets_every_frame,
    a_bearer_behind_dead_ones_gets_every_frame_and_none_is_skipped,
    a_dead_listener_is_skipped_until_it_answers,
);

fn absent_host(family: Family, number: u32) -> IpAddr {
    match family.peer {
        IpAddr::V4(peer) => Ipv4Addr::from_bits(peer.to_bits() + 256 + number).into(),
        IpAddr::V6(peer) => Ipv6Addr::from_bits(peer.to_bits() + 256 + u128::from(number)).into(),
    }
}

/// Flows to `dead` absent hosts, and last to the peer.
fn behind_dead(family: Family, from: SocketAddr, dead: u32) -> Vec<Flow> {
    let hosts = (0..dead).map(|number| absent_host(family, number)).chain([family.peer]);
    hosts.map(|host| flow(from, (host, 9000))).collect()
}

/// Sends each frame on every flow, faster than speech, and counts those that `listener` gets.
fn frames_heard(rig: &mut Rig, flows: &[Flow], frames: usize, listener: &UdpSocket) -> usize {
    for _ in 0..frames {
        rig.backend().receive(&mut Echo);
        for flow in flows {
            rig.backend().send(Outgoing { flow, header: &[], payload: &[0; 72] });
        }
        rig.backend().flush();
    }
    listener.set_read_timeout(Some(Duration::from_secs(2))).unwrap();
    let hear = || mbms_lab::uninterrupted(|| listener.recv(&mut [0; 72])).ok();
    std::iter::from_fn(hear).take(frames).count()
}

/// All namespaces share one neighbour table, so a crowd needs a host that has room for it.
fn crowd() -> u32 {
    let limit = std::fs::read_to_string("/proc/sys/net/ipv4/neigh/default/gc_thresh3");
    if limit.is_ok_and(|limit| limit.trim().parse::<u32>().unwrap() >= 4096) {
        return 2000;
    }
    eprintln!("SKIPPED in part: 2,000 dead neighbours need a gc_thresh3 of 4096");
    400
}

fn a_listener_behind_dead_ones_gets_every_frame(kind: BackendKind) {
    for (family, dead) in [(V4, 20), (V6, 20), (V4, crowd())] {
        let Some(mut rig) = Rig::new(kind) else { return };
        let listener = rig.lab.peer_socket(family.peer, 9000);
        let flows = behind_dead(family, rig.open(family.gateway, 20000), dead);
        assert_eq!(frames_heard(&mut rig, &flows, 300, &listener), 300, "behind {dead}");
        rig.run_until(|rig| rig.network.unreachable().count() == dead as usize);
        assert!(!rig.network.unreachable().contains(family.peer));
    }
}

fn a_bearer_behind_dead_ones_gets_every_frame_and_none_is_skipped(kind: BackendKind) {
    let Some(mut rig) = Rig::new(kind) else { return };
    let bmsc = rig.lab.peer_socket(V4.peer, 9000);
    let flows = behind_dead(V4, (V4.any, 0).into(), 200);
    assert_eq!(frames_heard(&mut rig, &flows, 300, &bmsc), 300);
    assert_eq!(rig.backend().unsent().get(DropReason::Unreachable), 0);
}

fn a_dead_listener_is_skipped_until_it_answers(kind: BackendKind) {
    let Some(mut rig) = Rig::new(kind) else { return };
    for (family, suffix) in [(V4, "/16 dev peer0"), (V6, "/64 dev peer0 nodad")] {
        let host = absent_host(family, 0);
        let flow = flow(rig.open(family.gateway, 20000), (host, 9000));
        let before = rig.backend().unsent().get(DropReason::Unreachable);
        rig.run_until(|rig| {
            rig.send(&flow, b"unheard");
            rig.backend().unsent().get(DropReason::Unreachable) > before
        });
        assert!(rig.network.unreachable().contains(host));
        // From here on the kernel would not ask again by itself.
        rig.lab.gateway.ip("neigh flush dev gw0 nud all").unwrap();
        rig.lab.peer.ip(&format!("addr add {host}{suffix}")).unwrap();
        let listener = rig.lab.peer_socket(host, 9000);
        rig.run_until(|rig| !rig.network.unreachable().contains(host));
        listener.set_nonblocking(true).unwrap();
        rig.run_until(|rig| {
            rig.send(&flow, b"voice");
            listener.recv(&mut [0; 16]).is_ok()
        });
    }
}
