//! The relay from a bearer, with handsets of two groups behind it.

use std::net::SocketAddr;

use mbms_direct::{BearerRelay, Keys, Membership, Reason, Relayed, Settings};
use mbms_wire::floor::{Builder, Field, Kind};
use mbms_wire::srtcp::Sealed;
use mbms_wire::subchannel::{Dialect, Message, Subchannel};
use mbms_wire::{DropReason, Ssrc};

use crate::scene::{Scene, cipher, frame, keys, ms};

const GROUPS: [&str; 3] = ["sip:fire@x", "sip:medic@x", "sip:not-chosen@x"];
const GENERAL: u16 = 41_000;
const SERVER: Ssrc = Ssrc(0xc0de);

struct Behind {
    relay: BearerRelay,
    scene: Scene,
    on_link: Vec<Vec<u8>>,
}

impl Behind {
    fn plain() -> Self {
        Self::new(relay(Keys::default()), |unit, it| it.group = Some(GROUPS[unit].into()))
    }

    fn new(relay: BearerRelay, set: fn(usize, &mut Membership)) -> Self {
        Self { relay, scene: Scene::with(2, Settings::default(), set), on_link: Vec::new() }
    }

    fn air(&mut self, port: u16, datagram: &[u8]) {
        let to = SocketAddr::from(([239, 1, 0, 1], port));
        self.relay.receive(ms(self.scene.now), to, datagram, &mut |output| {
            if let Relayed::Send(datagram) = output {
                self.scene.inject(datagram);
                self.on_link.push(datagram.to_vec());
            }
        });
    }
}

fn relay(link_keys: Keys) -> BearerRelay {
    BearerRelay::new(&[GROUPS[0].into(), GROUPS[1].into()], Ssrc(u32::MAX), link_keys).unwrap()
}

/// Floor messages go to the port two above.
pub(crate) fn map(group: &str, media_port: u16) -> Vec<u8> {
    let (address, floor_port) = ([239, 1, 0, 1].into(), media_port + 2);
    let subchannel = Subchannel { address, media_port, floor_port, audio_line: 1, floor_line: 2 };
    let tmgi = "00000100f110".parse().unwrap();
    let map = Message::Map { group: group.as_bytes(), tmgi, subchannel };
    map.build(Dialect::Mcmc, SERVER).finish().unwrap().to_vec()
}

fn unmap(group: &str) -> Vec<u8> {
    let unmap = Message::Unmap { group: group.as_bytes() };
    unmap.build(Dialect::Mcmc, SERVER).finish().unwrap().to_vec()
}

pub(crate) fn taken(talker: Option<u32>) -> Vec<u8> {
    let mut taken = Builder::new(Kind::TAKEN, SERVER);
    taken.field(Field::SequenceNumber(7)).field(Field::GrantedParty(b"sip:control@x"));
    talker.map(|talker| taken.field(Field::Ssrc(Ssrc(talker))));
    taken.finish().unwrap().to_vec()
}

#[test]
fn chosen_groups_cross_with_their_floor_states_and_others_do_not() {
    let mut behind = Behind::plain();
    for (group, port) in GROUPS.into_iter().zip([100, 200, 300]) {
        behind.air(GENERAL, &map(group, port));
        behind.air(port + 2, &taken(Some(port.into())));
        behind.air(port, &frame(Ssrc(port.into()), 0));
    }
    behind.air(102, Builder::new(Kind::IDLE, SERVER).finish().unwrap());
    let [fire, medic] = &behind.scene.handsets[..] else { panic!() };
    assert_eq!(fire.story(), ["sip:control@x", "Idle"]);
    assert_eq!(fire.played, [frame(Ssrc(100), 0)]);
    assert_eq!(medic.story(), ["sip:control@x"]);
    assert_eq!(medic.played, [frame(Ssrc(200), 0)]);
    assert!(behind.on_link[0].starts_with(&taken(Some(100))));
    assert!(!behind.on_link.contains(&frame(Ssrc(300), 0)));
    assert_eq!(behind.relay.drops().to_string(), "other_group=3");
}

#[test]
fn voice_that_no_floor_taken_names_is_heard_from_its_first_frame() {
    for state in [None, Some(taken(None)), Some(taken(Some(9)))] {
        let mut behind = Behind::plain();
        behind.air(GENERAL, &map(GROUPS[0], 100));
        let frames = Vec::from_iter((0..100).map(|sequence| frame(Ssrc(1), sequence)));
        for frame in &frames {
            state.iter().for_each(|state| behind.air(102, state));
            behind.air(100, frame);
            behind.scene.pass(20);
        }
        assert_eq!(behind.scene.handsets[0].played, frames);
        assert!(behind.scene.handsets[1].played.is_empty());
    }
}

#[test]
fn replays_differ_on_the_link_and_so_pass_a_further_relay() {
    let mut behind = Behind::plain();
    behind.air(GENERAL, &map(GROUPS[0], 100));
    (0..2).for_each(|_| behind.air(102, &taken(Some(1))));
    assert_ne!(behind.on_link[0], behind.on_link[1]);
    assert_eq!(behind.scene.handsets[0].story(), ["sip:control@x"]);
}

#[test]
fn a_subchannel_is_left_at_an_unmap_at_another_group_s_map_and_when_maps_stop() {
    let endings: [fn(&mut Behind); 3] = [
        |behind| behind.air(102, &unmap(GROUPS[0])),
        |behind| behind.air(GENERAL, &map(GROUPS[2], 100)),
        |behind| behind.scene.now += 30_000,
    ];
    for end in endings {
        let mut behind = Behind::plain();
        behind.air(GENERAL, &map(GROUPS[0], 100));
        behind.air(100, &frame(Ssrc(1), 0));
        end(&mut behind);
        behind.air(100, &frame(Ssrc(1), 1));
        assert_eq!(behind.scene.handsets[0].played, [frame(Ssrc(1), 0)]);
        assert!(!behind.on_link.contains(&frame(Ssrc(1), 1)));
        assert!(behind.relay.drops().get(Reason::OtherGroup) > 0);
    }
}

#[test]
fn a_talker_ends_with_its_conversation_and_lends_the_next_no_name() {
    // The Unmap comes, or is lost.
    for (unmaps, ending) in [(1, "Idle"), (0, "TimedOut")] {
        let mut behind = Behind::plain();
        behind.air(GENERAL, &map(GROUPS[0], 100));
        behind.air(102, &taken(Some(1)));
        (0..unmaps).for_each(|_| behind.air(102, &unmap(GROUPS[0])));
        behind.scene.pass(6000);
        behind.air(GENERAL, &map(GROUPS[0], 100));
        behind.air(100, &frame(Ssrc(2), 0));
        assert_eq!(behind.scene.handsets[0].story(), ["sip:control@x", ending, "?"]);
    }
}

#[test]
fn its_own_floor_messages_do_not_go_round_again() {
    let mut behind = Behind::plain();
    behind.air(GENERAL, &map(GROUPS[0], 100));
    behind.air(102, &taken(Some(1)));
    behind.air(102, &behind.on_link[0].clone());
    assert_eq!((behind.on_link.len(), behind.relay.drops().get(Reason::Echo)), (1, 1));
}

#[test]
fn a_protected_bearer_is_opened_and_sealed_again_under_the_link_s_key() {
    let relay = relay(keys(&[1])).with_bearer_keys(keys(&[5]), keys(&[6])).unwrap();
    let mut behind = Behind::new(relay, |unit, it| it.keys = keys(&[1 + unit as u8]));
    behind.air(GENERAL, &map(GROUPS[1], 200));
    behind.air(GENERAL, &cipher(5).seal(&map(GROUPS[0], 100), None, 1).unwrap());
    behind.air(102, &taken(Some(2)));
    behind.air(102, &cipher(6).seal(&taken(Some(1)), None, 1).unwrap());
    behind.air(100, &frame(Ssrc(1), 0));
    behind.air(102, &cipher(5).seal(&unmap(GROUPS[0]), None, 2).unwrap());
    behind.air(100, &frame(Ssrc(1), 1));

    assert_eq!(behind.scene.handsets[0].story(), ["sip:control@x", "Idle"]);
    assert_eq!(behind.scene.handsets[0].played, [frame(Ssrc(1), 0)]);
    assert!(behind.scene.handsets[1].events.is_empty());
    assert_eq!(Sealed::parse(&behind.on_link[0]).unwrap().sender, Ssrc(u32::MAX));
    assert_eq!(behind.relay.drops().get(DropReason::Unprotected), 2);
}

#[test]
fn protected_floor_messages_never_cross_in_the_clear() {
    assert!(relay(Keys::default()).with_bearer_keys(Keys::default(), keys(&[6])).is_err());
}
