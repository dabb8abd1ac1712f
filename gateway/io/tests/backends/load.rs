//! Long runs, floods, many ports, and the promise not to allocate.

use std::net::{SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use mbms_io::{Backend, BackendKind, Transmit};
use mbms_wire::Outgoing;

use crate::rig::{DEADLINE, Echo, Rig, V4, V6, address, flow};

on_every_backend!(
    rings_wrap_without_loss_or_disorder,
    the_packet_path_allocates_nothing,
    every_packet_of_a_flood_is_taken_or_counted_and_the_port_still_hears,
);

/// Has the backend echo numbered packets, with 50 on their way at a time.
fn echo(backend: &mut Backend, peer: &UdpSocket, local: SocketAddr, rounds: u32) {
    for round in 0..rounds {
        let numbers = round * 50..(round + 1) * 50;
        for number in numbers.clone() {
            peer.send_to(&number.to_be_bytes(), local).unwrap();
        }
        let (mut taken, deadline) = (0, Instant::now() + DEADLINE);
        while taken < numbers.len() {
            assert!(Instant::now() < deadline, "packets were lost");
            backend.wait(Some(Duration::from_millis(100)));
            taken += backend.receive(&mut Echo);
            backend.flush();
        }
        for number in numbers {
            let mut bytes = [0; 4];
            mbms_lab::uninterrupted(|| peer.recv(&mut bytes)).unwrap();
            assert_eq!(u32::from_be_bytes(bytes), number);
        }
    }
}

fn rings_wrap_without_loss_or_disorder(kind: BackendKind) {
    let Some(mut rig) = Rig::new(kind) else { return };
    let local = rig.open(V4.gateway, 20000);
    let peer = rig.lab.peer_socket(V4.peer, 0);
    // Past the 16-bit index of io_uring's buffer ring, and many times round every other.
    echo(rig.backend(), &peer, local, 1400);
    assert_eq!(rig.backend().kernel_drops() + rig.backend().unsent().total(), 0);
}

fn the_packet_path_allocates_nothing(kind: BackendKind) {
    let Some(mut rig) = Rig::new(kind) else { return };
    let ends = [V4, V6].map(|ip| (rig.lab.peer_socket(ip.peer, 0), rig.open(ip.gateway, 20000)));
    let backend = rig.backend();
    let waker = backend.waker();
    // Nothing is warmed up, so this takes in misses, failures and the arrival of next hops.
    let heap = allocation_counter::measure(|| {
        for host in 0..5000_u16 {
            let [high, low] = host.to_be_bytes();
            let unrouted = flow((V4.any, 0), ([10, 9, high, low], 9000));
            backend.send(Outgoing { flow: &unrouted, header: b"tunnel", payload: b"voice" });
        }
        for (peer, local) in &ends {
            waker.wake();
            echo(backend, peer, *local, 60);
        }
    });
    assert_eq!(heap.count_total, 0);
    assert_eq!(backend.unsent().to_string(), "no_route=5000");
}

fn every_packet_of_a_flood_is_taken_or_counted_and_the_port_still_hears(kind: BackendKind) {
    const FLOOD: u64 = 30_000;
    let Some(mut rig) = Rig::new(kind) else { return };
    let local = rig.open(V4.gateway, 20000);
    let peer = rig.lab.peer_socket(V4.peer, 0);
    echo(rig.backend(), &peer, local, 1);
    // This uses up io_uring's buffers, which ends its multishot receive.
    for _ in 0..FLOOD {
        peer.send_to(b"flood", local).unwrap();
    }
    rig.run_until(|rig| rig.inbox.0.len() as u64 + rig.backend().kernel_drops() == FLOOD);
    assert!(rig.backend().kernel_drops() > 0);
    echo(rig.backend(), &peer, local, 2);
}

#[test]
fn thousands_of_sockets_that_become_ready_at_once_are_all_heard() {
    // More than io_uring has buffers or completions, so its completion queue overflows.
    const PORTS: u16 = 6000;
    for kind in [BackendKind::IoUring, BackendKind::Sockets] {
        let Some(mut rig) = Rig::new(kind) else { return };
        let locals: Vec<_> =
            (0..PORTS).map(|port| SocketAddr::new(V4.gateway, 10000 + port)).collect();
        let open_all = || locals.iter().map(|&local| rig.network.open(local).unwrap()).collect();
        let ports: Vec<_> = rig.lab.gateway.enter(open_all);
        ports.into_iter().for_each(|port| rig.backend().attach(port));
        (0..PORTS / 100).for_each(|_| assert_eq!(rig.backend().receive(&mut Echo), 0));
        let peer = rig.lab.peer_socket(V4.peer, 0);
        echo(rig.backend(), &peer, locals[0], 1);
        for _ in 0..2 {
            for local in &locals {
                peer.send_to(&local.port().to_be_bytes(), local).unwrap();
            }
            let mut heard = rig.payloads(locals.len());
            heard.sort();
            assert!(heard.iter().zip(&locals).all(|(bytes, to)| *bytes == to.port().to_be_bytes()));
        }
    }
}

#[test]
fn af_xdp_opens_400_000_ports_without_a_descriptor_for_each() {
    let Some(mut rig) = Rig::new(BackendKind::AfXdp) else { return };
    let addresses: Vec<_> = (1..=20).map(|host| address(&format!("10.0.1.{host}"))).collect();
    for address in &addresses {
        rig.lab.gateway.ip(&format!("addr add {address}/16 dev gw0")).unwrap();
    }
    let descriptors = || std::fs::read_dir("/proc/self/fd").unwrap().count();
    let before = descriptors();
    let all =
        addresses.iter().flat_map(|&ip| (10000..30000).map(move |port| SocketAddr::new(ip, port)));
    let ports: Vec<_> =
        rig.lab.gateway.enter(|| all.map(|local| rig.network.open(local).unwrap()).collect());
    assert_eq!((ports.len(), descriptors()), (400_000, before));
    let peer = rig.lab.peer_socket(V4.peer, 0);
    for port in [&ports[0], &ports[212_345], &ports[399_999]] {
        peer.send_to(b"heard", port.local()).unwrap();
        assert_eq!(rig.payloads(1), [b"heard"]);
    }
}
