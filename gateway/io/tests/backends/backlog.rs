//! What waits in the kernel while the worker is away.

use std::net::{SocketAddr, UdpSocket};
use std::time::Duration;

use mbms_io::{BackendKind, Handler, Transmit};
use mbms_wire::Datagram;
use nix::sys::resource::{UsageWho, getrusage};

use crate::rig::{Rig, V4};

on_every_backend!(
    a_flood_is_far_behind_until_it_is_read_and_a_burst_never_is,
    a_group_s_two_ports_are_read_in_the_order_of_arrival,
    what_comes_between_a_wait_and_the_read_keeps_its_order,
    many_groups_keep_their_order_and_lose_nothing_in_a_stall,
    a_grant_behind_thousands_of_copies_of_taken_arrives,
    datagrams_of_several_ports_come_in_one_batch,
    datagrams_do_not_wake_a_worker_from_its_pause,
);

/// Opens the two ports of each of `count` groups, and has each of them heard once.
fn open_groups(rig: &mut Rig, count: u16) -> (UdpSocket, Vec<SocketAddr>) {
    rig.backend().stay_on_this_thread();
    let ports: Vec<_> = (0..2 * count).map(|port| rig.open(V4.gateway, 20000 + port)).collect();
    let peer = rig.lab.peer_socket(V4.peer, 0);
    // The kernel begins to stamp packets a moment after the first socket asks for it.
    std::thread::sleep(Duration::from_millis(50));
    for port in &ports {
        peer.send_to(b"first", port).unwrap();
        rig.payloads(1);
    }
    (peer, ports)
}

/// The numbers in all of the `sent` datagrams that the kernel has not dropped.
fn numbers(rig: &mut Rig, sent: u32) -> Vec<u32> {
    rig.run_until(|rig| rig.inbox.0.len() as u64 + rig.backend().kernel_drops() == sent.into());
    let datagrams = rig.inbox.0.drain(..);
    datagrams.map(|(.., bytes)| u32::from_be_bytes(bytes[..4].try_into().unwrap())).collect()
}

#[track_caller]
fn assert_whole_and_in_order(numbers: &[u32], sent: u32) {
    let overtaken = numbers.windows(2).filter(|pair| pair[0] > pair[1]).count();
    assert_eq!((numbers.len(), overtaken), (sent as usize, 0));
}

/// AF_XDP has only its ring, while io_uring's buffers have the sockets behind them.
fn deepest_backlog(kind: BackendKind) -> u32 {
    if kind == BackendKind::AfXdp { 1900 } else { 7000 }
}

fn a_group_s_two_ports_are_read_in_the_order_of_arrival(kind: BackendKind) {
    let Some(mut rig) = Rig::new(kind) else { return };
    let (peer, ports) = open_groups(&mut rig, 1);
    let deep = deepest_backlog(kind);
    for (sent, run) in [(3, 1), (78, 13), (deep, 1), (deep, 37), (deep, deep / 3)] {
        for number in 0..sent {
            peer.send_to(&number.to_be_bytes(), ports[(number / run % 2) as usize]).unwrap();
        }
        assert_whole_and_in_order(&numbers(&mut rig, sent), sent);
    }
}

fn what_comes_between_a_wait_and_the_read_keeps_its_order(kind: BackendKind) {
    let Some(mut rig) = Rig::new(kind) else { return };
    let (peer, ports) = open_groups(&mut rig, 1);
    for number in 0..200_u32 {
        peer.send_to(&number.to_be_bytes(), ports[usize::from(number % 50 != 0)]).unwrap();
        if number == 0 {
            rig.backend().wait(Some(Duration::from_millis(100)));
        }
    }
    assert_whole_and_in_order(&numbers(&mut rig, 200), 200);
}

fn many_groups_keep_their_order_and_lose_nothing_in_a_stall(kind: BackendKind) {
    // More sockets than one round reads or arms.
    const GROUPS: u32 = 200;
    let Some(mut rig) = Rig::new(kind) else { return };
    let (peer, ports) = open_groups(&mut rig, GROUPS as u16);
    let each = deepest_backlog(kind) / GROUPS;
    for number in 0..each * GROUPS {
        let port = 2 * (number % GROUPS) + u32::from(number / GROUPS % 3 == 1);
        peer.send_to(&number.to_be_bytes(), ports[port as usize]).unwrap();
    }
    let heard = numbers(&mut rig, each * GROUPS);
    for group in 0..GROUPS {
        let own: Vec<_> = heard.iter().copied().filter(|number| number % GROUPS == group).collect();
        assert_whole_and_in_order(&own, each);
    }
}

fn a_grant_behind_thousands_of_copies_of_taken_arrives(kind: BackendKind) {
    let Some(mut rig) = Rig::new(kind) else { return };
    let (peer, ports) = open_groups(&mut rig, 1);
    let sent = deepest_backlog(kind).min(5000);
    for number in 0..sent {
        peer.send_to(&number.to_be_bytes().repeat(20), ports[1]).unwrap();
    }
    assert_whole_and_in_order(&numbers(&mut rig, sent), sent);
}

fn datagrams_of_several_ports_come_in_one_batch(kind: BackendKind) {
    struct Largest(usize);
    impl Handler for Largest {
        fn datagram(&mut self, _: Datagram<'_>, _: &mut impl Transmit) {}

        fn batch(&mut self, datagrams: &[Datagram<'_>], _: &mut impl Transmit) {
            self.0 = self.0.max(datagrams.len());
        }
    }
    let Some(mut rig) = Rig::new(kind) else { return };
    let (peer, ports) = open_groups(&mut rig, 10);
    ports.iter().for_each(|port| _ = peer.send_to(b"voice", port).unwrap());
    let mut largest = Largest(0);
    rig.backend().receive(&mut largest);
    assert!(largest.0 > 2, "{}", largest.0);
}

fn a_flood_is_far_behind_until_it_is_read_and_a_burst_never_is(kind: BackendKind) {
    let Some(mut rig) = Rig::new(kind) else { return };
    let local = rig.open(V4.gateway, 20000);
    let peer = rig.lab.peer_socket(V4.peer, 0);
    peer.send_to(b"first", local).unwrap();
    rig.payloads(1);
    for (count, is_flood) in [(100, false), (30_000, true)] {
        (0..count).for_each(|_| _ = peer.send_to(b"voice", local).unwrap());
        let mut was_far_behind = false;
        rig.run_until(|rig| {
            was_far_behind |= rig.backend().is_far_behind();
            rig.inbox.0.len() as u64 + rig.backend().kernel_drops() == count
        });
        assert_eq!((was_far_behind, rig.backend().is_far_behind()), (is_flood, false));
        rig.inbox.0.clear();
    }
}

fn datagrams_do_not_wake_a_worker_from_its_pause(kind: BackendKind) {
    let Some(mut rig) = Rig::new(kind) else { return };
    let (peer, ports) = open_groups(&mut rig, 50);
    let sleeps = || getrusage(UsageWho::RUSAGE_THREAD).unwrap().voluntary_context_switches();
    std::thread::scope(|scope| {
        let sender = scope.spawn(|| {
            for (number, port) in (0_u32..).zip(&ports) {
                peer.send_to(&number.to_be_bytes(), port).unwrap();
                std::thread::sleep(Duration::from_millis(1));
            }
        });
        let (before, mut pauses) = (sleeps(), 0);
        while !sender.is_finished() {
            rig.backend().pause(Duration::from_millis(200));
            pauses += 1;
        }
        assert!(sleeps() - before < pauses + 10, "{} sleeps", sleeps() - before);
    });
    assert_eq!(numbers(&mut rig, 100).len(), 100);
}
