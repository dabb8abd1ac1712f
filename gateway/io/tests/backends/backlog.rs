//! What waits in the kernel while the worker is away.

use mbms_io::BackendKind;

use crate::rig::{Rig, V4};

on_every_backend!(a_flood_is_far_behind_until_it_is_read_and_a_burst_never_is);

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
