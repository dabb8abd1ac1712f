//! What every backend does with ports, input and sleep.

use std::net::{SocketAddr, UdpSocket};
use std::thread;
use std::time::{Duration, Instant};

use mbms_io::{BackendKind, Settings, Transmit};
use mbms_wire::{DropReason, MAX_PAYLOAD, Outgoing};

use crate::rig::{DEADLINE, Echo, Lab, Rig, V4, V6, address, flow, next, settings};

on_every_backend!(
    a_datagram_arrives_with_both_its_addresses,
    a_reply_leaves_from_the_port_that_received,
    the_largest_payload_is_taken_and_a_longer_one_counted,
    a_refused_port_names_its_mend,
    a_detached_port_sends_what_was_queued_and_is_free_at_once,
    an_address_added_at_run_time_receives,
    one_packet_after_silence_ends_the_wait,
    a_wake_is_never_lost_and_a_timeout_is_slept,
    busy_polling_never_sleeps,
);

fn a_datagram_arrives_with_both_its_addresses(kind: BackendKind) {
    let Some(mut rig) = Rig::new(kind) else { return };
    for family in [V4, V6] {
        let local = rig.open(family.gateway, 20000);
        let peer = rig.lab.peer_socket(family.peer, 5004);
        // The sender's offload leaves only the pseudo-header sum in these.
        for payload in [&b""[..], b"odd", b"even"] {
            peer.send_to(payload, local).unwrap();
            rig.run_until(|rig| !rig.inbox.0.is_empty());
            let expected = Some((peer.local_addr().unwrap(), local, payload.to_vec()));
            assert_eq!(rig.inbox.0.pop(), expected);
        }
    }
    assert_eq!(rig.backend().dropped().total(), 0);
}

fn a_reply_leaves_from_the_port_that_received(kind: BackendKind) {
    let Some(mut rig) = Rig::new(kind) else { return };
    for family in [V4, V6] {
        let peer = rig.lab.peer_socket(family.peer, 5004);
        for port in 20000..20003 {
            let local = rig.open(family.gateway, port);
            peer.send_to(b"floor", local).unwrap();
            let deadline = Instant::now() + DEADLINE;
            while rig.backend().receive(&mut Echo) == 0 && Instant::now() < deadline {
                rig.backend().wait(Some(DEADLINE));
            }
            rig.backend().flush();
            assert_eq!(next(&peer), (b"floor".to_vec(), local));
        }
    }
}

fn the_largest_payload_is_taken_and_a_longer_one_counted(kind: BackendKind) {
    let Some(lab) = Lab::new(1) else { return };
    lab.gateway.ip("link set gw0 mtu 1700").unwrap();
    lab.peer.ip("link set peer0 mtu 1700").unwrap();
    let mut rig = lab.start(&settings(kind));
    for family in [V4, V6] {
        let local = rig.open(family.gateway, 20000);
        let peer = rig.lab.peer_socket(family.peer, 0);
        for length in [MAX_PAYLOAD + 1, 1650, MAX_PAYLOAD] {
            peer.send_to(&vec![7; length], local).unwrap();
        }
        assert_eq!(rig.payloads(1), [[7; MAX_PAYLOAD]]);
    }
    rig.run_until(|rig| rig.backend().dropped().get(DropReason::Oversize) == 4);
}

fn a_refused_port_names_its_mend(kind: BackendKind) {
    let Some(mut rig) = Rig::new(kind) else { return };
    let foreign = rig.lab.gateway.enter(|| UdpSocket::bind("0.0.0.0:5060")).unwrap();
    let ours = rig.open(V4.gateway, 20000);
    let foreign = SocketAddr::new(V4.gateway, foreign.local_addr().unwrap().port());
    let mut refusal = |local| rig.lab.gateway.enter(|| rig.network.open(local)).unwrap_err();
    assert!(refusal(ours).in_use());
    assert!(refusal(foreign).in_use());
    let elsewhere = refusal((V4.peer, 20000).into());
    assert!(!elsewhere.in_use() && elsewhere.to_string().contains("ip address add"), "{elsewhere}");
    assert!(refusal((V4.any, 20001).into()).to_string().contains("one unicast address"));
}

fn a_detached_port_sends_what_was_queued_and_is_free_at_once(kind: BackendKind) {
    let Some(mut rig) = Rig::new(kind) else { return };
    let peer = rig.lab.peer_socket(V4.peer, 5004);
    for round in 0..50 {
        let local = rig.open(V4.gateway, 20000);
        peer.send_to(&[round], local).unwrap();
        assert_eq!(rig.payloads(1), [[round]]);
        let flow = flow(local, (V4.peer, 5004));
        rig.backend().send(Outgoing { flow: &flow, header: &[], payload: b"last" });
        rig.backend().detach(local);
        rig.network.close(local);
        assert_eq!(next(&peer), (b"last".to_vec(), local));
    }
    let successor = rig.lab.gateway.enter(|| UdpSocket::bind((V4.gateway, 20000))).unwrap();
    successor.set_read_timeout(Some(DEADLINE)).unwrap();
    peer.send_to(b"yours", (V4.gateway, 20000)).unwrap();
    assert_eq!(next(&successor).0, b"yours");
}

fn an_address_added_at_run_time_receives(kind: BackendKind) {
    let Some(mut rig) = Rig::new(kind) else { return };
    rig.lab.gateway.ip("addr add 10.0.0.77/16 dev gw0").unwrap();
    let local = rig.open(address("10.0.0.77"), 20000);
    rig.lab.peer_socket(V4.peer, 0).send_to(b"moved", local).unwrap();
    assert_eq!(rig.payloads(1), [b"moved"]);
}

fn one_packet_after_silence_ends_the_wait(kind: BackendKind) {
    let Some(mut rig) = Rig::new(kind) else { return };
    let local = rig.open(V4.gateway, 20000);
    let peer = rig.lab.peer_socket(V4.peer, 0);
    let mut backend = rig.backends.remove(0);
    let started = Instant::now();
    let worker = thread::spawn(move || {
        while backend.receive(&mut Echo) == 0 && started.elapsed() < DEADLINE {
            backend.wait(Some(DEADLINE));
        }
        backend.flush();
        backend
    });
    thread::sleep(Duration::from_millis(200));
    peer.send_to(b"alone", local).unwrap();
    assert_eq!(next(&peer).0, b"alone");
    worker.join().unwrap();
    assert!(started.elapsed() < DEADLINE);
}

fn a_wake_is_never_lost_and_a_timeout_is_slept(kind: BackendKind) {
    let Some(mut rig) = Rig::new(kind) else { return };
    let (waker, started) = (rig.backend().waker(), Instant::now());
    waker.wake();
    waker.wake();
    rig.backend().receive(&mut Echo);
    rig.backend().wait(Some(DEADLINE));
    thread::scope(|scope| {
        scope.spawn(|| waker.wake());
        rig.backend().wait(Some(DEADLINE));
    });
    assert!(started.elapsed() < DEADLINE);

    // A spent wake must not turn the worker's loop into a spin.
    let (nap, started) = (Duration::from_millis(20), Instant::now());
    (0..3).for_each(|_| rig.backend().wait(Some(nap)));
    assert!(started.elapsed() >= 2 * nap);
}

fn busy_polling_never_sleeps(kind: BackendKind) {
    let Some(lab) = Lab::new(1) else { return };
    let mut rig = lab.start(&Settings { busy_poll: true, ..settings(kind) });
    let started = Instant::now();
    rig.backend().wait(Some(DEADLINE));
    assert!(started.elapsed() < DEADLINE);
    let local = rig.open(V4.gateway, 20000);
    rig.lab.peer_socket(V4.peer, 0).send_to(b"polled", local).unwrap();
    assert_eq!(rig.payloads(1), [b"polled"]);
}
