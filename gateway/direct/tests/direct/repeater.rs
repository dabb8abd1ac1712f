//! Relays between links.

use std::collections::VecDeque;

use mbms_direct::{Repeater, Settings};
use mbms_wire::Ssrc;

use crate::scene::{NORMAL, Scene, frame, keys, ms};

#[test]
fn in_a_mesh_of_relays_each_sends_each_packet_once() {
    for protect in [|_, _: &mut _| {}, |_, it: &mut mbms_direct::Membership| it.keys = keys(&[1])] {
        let mut scene = Scene::with(1, Settings::default(), protect);
        scene.speak(0, NORMAL, 400);
        scene.pause(0, 1000);
        let sides = [[0, 1], [1, 0], [1, 2], [2, 0], [2, 3]];
        let mut relays = sides.map(|_| Repeater::default());
        for (at, datagram) in &scene.handsets[0].sent {
            let (mut air, mut repeats) = (VecDeque::from([0]), [0; 5]);
            while let Some(link) = air.pop_front() {
                for (relay, [a, b]) in sides.into_iter().enumerate() {
                    if (link == a || link == b) && relays[relay].repeats(ms(*at), link, datagram) {
                        repeats[relay] += 1;
                        assert_eq!(repeats[relay], 1, "a loop");
                        air.push_back(a + b - link);
                    }
                }
            }
            assert_eq!(repeats, [1; 5]);
        }
    }
}

#[test]
fn a_packet_is_remembered_for_two_seconds() {
    let (mut relay, packet) = (Repeater::default(), frame(Ssrc(1), 1));
    let passes = [(0, 0), (1, 1), (1999, 0), (2000, 0)];
    let repeats = passes.map(|(at, link)| relay.repeats(ms(at), link, &packet));
    assert_eq!(repeats, [true, false, false, true]);
    assert_eq!(relay.drops().to_string(), "echo=1 duplicate=1");
}

#[test]
fn bad_input_is_counted_and_not_repeated() {
    let mut relay = Repeater::default();
    let overlong_field = b"\x80\xcc\x00\x03ssrcMCPT\x06\x09ab";
    for datagram in [&b""[..], b"\x80\xcc\x00\x09ssrc", overlong_field, &[0x80; 1473]] {
        assert!(!relay.repeats(ms(0), 0, datagram));
    }
    let counts = "malformed_rtp=1 malformed_rtcp=1 malformed_floor=1 oversize=1";
    assert_eq!(relay.drops().to_string(), counts);
}
