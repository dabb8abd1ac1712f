//! Bad input, and the packet path's promises.

use std::net::SocketAddr;

use mbms_direct::{BearerRelay, Membership, Output, Participant, Repeater, Settings};
use mbms_wire::Ssrc;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::RngSeed;

use crate::bearer::{map, taken};
use crate::scene::{EMERGENCY, NORMAL, PERIL, SENIOR, Scene, frame, keys, ms};

/// Real messages of an emergency call, plain and protected, and of a bearer.
fn samples() -> Vec<Vec<u8>> {
    let mut scene = Scene::with(2, Settings::default(), |unit, it| {
        (it.ssrc, it.keys) = (Ssrc(7), keys(&[1][..unit]));
    });
    scene.handsets[0].speaking = Some(EMERGENCY);
    scene.speak(1, EMERGENCY, 140);
    let sent = scene.handsets.iter().flat_map(|it| it.control_sent());
    sent.chain([frame(Ssrc(7), 0), map("sip:g@x", 100), taken(None)]).collect()
}

fn damaged() -> impl Strategy<Value = Vec<u8>> {
    let damage = (proptest::sample::select(samples()), any::<Index>(), 1..=u8::MAX, any::<bool>());
    let damaged = damage.prop_map(|(mut datagram, place, bits, cut)| {
        let place = place.index(datagram.len());
        match cut {
            true => datagram.truncate(place),
            false => datagram[place] ^= bits,
        }
        datagram
    });
    prop_oneof![4 => damaged, 1 => vec(any::<u8>(), 0..1600)]
}

fn seeded(cases: u32) -> ProptestConfig {
    let rng_seed = RngSeed::Fixed(10);
    ProptestConfig { cases, rng_seed, failure_persistence: None, ..Default::default() }
}

proptest! {
    #![proptest_config(seeded(100))]

    #[test]
    fn damaged_input_is_counted_and_leaves_a_protected_call_whole(junk in vec(damaged(), 50)) {
        let mut scene = Scene::with(2, Settings::default(), |_, it| it.keys = keys(&[1]));
        scene.speak(0, NORMAL, 140);
        for datagram in &junk {
            scene.inject(datagram);
            scene.pass(5);
        }
        let listener = &scene.handsets[1];
        prop_assert_eq!(listener.story(), ["sip:0@x"]);
        prop_assert_eq!(&listener.played, &scene.handsets[0].spoken);
        prop_assert_eq!(listener.participant.drops().iter().map(|(_, n)| n).sum::<u64>(), 50);
    }

    #[test]
    fn a_plain_link_recovers_from_any_input(junk in vec(damaged(), 50)) {
        let mut scene = Scene::of(2);
        let mut relay = BearerRelay::new(&["sip:g@x".into()], Ssrc(1), keys(&[])).unwrap();
        scene.speak(0, NORMAL, 140);
        for (datagram, port) in junk.iter().zip([100, 102].into_iter().cycle()) {
            scene.inject(datagram);
            relay.receive(ms(scene.now), SocketAddr::from(([239, 1, 0, 1], port)), datagram, &mut |_| {});
            scene.pass(5);
        }
        scene.pass(4200);
        prop_assert_eq!(scene.talkers(), [0]);
        prop_assert_eq!(scene.handsets[1].played.last(), scene.handsets[0].spoken.last());
    }

    #[test]
    fn on_a_perfect_link_there_are_never_two_talkers_and_no_frame_is_unaccounted_for(
        script in vec((0..4_usize, 0..6_usize, 1..400_u64), 1..30),
    ) {
        let mut scene = Scene::of(4);
        for (unit, choice, wait) in script {
            scene.handsets[unit].speaking = [NORMAL, SENIOR, PERIL, EMERGENCY].get(choice).copied();
            for _ in 0..wait {
                scene.pass(1);
                prop_assert!(scene.talkers().len() <= 1);
            }
        }
        scene.handsets.iter_mut().for_each(|handset| handset.speaking = None);
        scene.pass(4000);
        for handset in &scene.handsets {
            let sent = handset.sent.len() - handset.control_sent().len();
            let dropped = handset.participant.drops().get(mbms_direct::Reason::FloorBusy) as usize;
            prop_assert_eq!(sent + dropped, handset.spoken.len());
            prop_assert_eq!(handset.participant.deadline(), None);
        }
    }
}

#[test]
fn the_packet_path_does_not_allocate() {
    let [mut talker, mut listener] = [1, 2].map(|ssrc| {
        let mut membership = Membership::new(Ssrc(ssrc));
        membership.keys = keys(&[1]);
        Participant::new("sip:ann@x", membership, Settings::default()).unwrap()
    });
    let mut bearer = BearerRelay::new(&["sip:g@x".into()], Ssrc(3), keys(&[1])).unwrap();
    let (mut repeater, mut played, mut relayed) = (Repeater::default(), 0, 0);
    let frames = Vec::from_iter((0..60_000).map(|sequence| frame(Ssrc(9), sequence)));
    let (map, taken) = (map("sip:g@x", 100), taken(Some(9)));
    let port = |port| SocketAddr::from(([239, 1, 0, 1], port));

    let allocations = allocation_counter::measure(|| {
        for (frame, now) in frames.iter().zip((0..).map(|step| ms(step) / 10)) {
            talker.talk(now, frame, NORMAL, &mut |output| {
                if let Output::Send(datagram) = output
                    && repeater.repeats(now, 0, datagram)
                {
                    listener.receive(now, datagram, &mut |it| {
                        played += u32::from(matches!(it, Output::Play(_)))
                    });
                }
            });
            for (to, datagram) in [(41_000, &map), (102, &taken), (100, frame)] {
                bearer.receive(now, port(to), datagram, &mut |_| relayed += 1);
            }
        }
    });
    assert!(played > 50_000 && relayed > 120_000, "{played} {relayed}");
    assert_eq!(allocations.count_total, 0);
}
