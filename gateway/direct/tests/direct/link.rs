//! Shared links, keys, copies and strays.

use std::collections::HashSet;

use mbms_direct::{Event, Keys, Reason, Settings};
use mbms_wire::floor::{Builder, Field, Kind};
use mbms_wire::srtcp::Sealed;
use mbms_wire::{DropReason, Ssrc, rtcp};

use crate::scene::{EMERGENCY, NORMAL, Scene, cipher, frame, keys};

#[test]
fn groups_that_share_a_link_talk_at_once_and_hear_only_their_own() {
    let mut scene = Scene::with(4, Settings::default(), |unit, membership| {
        membership.group = Some(["sip:fire@x", "sip:police@x"][unit % 2].into());
    });
    scene.speak(0, NORMAL, 200);
    scene.speak(1, EMERGENCY, 400);
    assert_eq!(scene.talkers(), [0, 1]);
    for unit in [0, 1] {
        assert_eq!(scene.handsets[unit + 2].played, scene.handsets[unit].spoken);
        assert_eq!(scene.handsets[unit + 2].story(), [format!("sip:{unit}@x")]);
        assert!(scene.handsets[unit + 2].participant.drops().get(Reason::OtherGroup) > 3);
    }
}

#[test]
fn a_request_is_enough_to_tell_whose_voice_follows() {
    let mut scene = Scene::with(2, Settings::default(), |_, it| it.group = Some("sip:g@x".into()));
    scene.reaches = |_, _, datagram| datagram[0] != 0x80 | Kind::TAKEN.0;
    scene.speak(0, NORMAL, 400);
    assert_eq!(scene.handsets[1].played, scene.handsets[0].spoken);
    assert_eq!(scene.handsets[1].story(), ["sip:0@x"]);
}

#[test]
fn under_a_key_each_message_is_sealed_afresh_and_only_holders_follow_the_call() {
    let mut scene = Scene::with(4, Settings::default(), |unit, membership| {
        membership.keys = keys([&[1][..], &[2, 1], &[2], &[]][unit]);
    });
    scene.speak(0, NORMAL, 400);
    scene.pause(0, 1000);
    let [talker, holder, other, keyless] = &scene.handsets[..] else { panic!() };
    let control = talker.control_sent();
    let indexes: HashSet<_> = control.iter().map(|it| Sealed::parse(it).unwrap().index).collect();
    assert_eq!((indexes.len(), control.len()), (10, 10));
    assert!(!control.concat().windows(4).any(|bytes| bytes == b"sip:"));
    assert_eq!(holder.story(), ["sip:0@x", "Idle"]);
    assert_eq!(holder.played, talker.spoken);
    assert!(other.events.is_empty() && other.played.is_empty());
    assert_eq!(keyless.participant.drops().get(DropReason::UnknownKey), 10);
}

#[test]
fn plain_forged_and_replayed_emergencies_do_not_stop_a_protected_talker() {
    let mut scene = Scene::with(2, Settings::default(), |_, it| it.keys = keys(&[1]));
    scene.speak(1, EMERGENCY, 200);
    scene.pause(1, 5000);
    scene.speak(0, NORMAL, 200);
    let recorded = scene.handsets[1].control_sent().remove(0);
    let plain = cipher(1).open(&Sealed::parse(&recorded).unwrap()).unwrap();
    let mut forged = recorded.clone();
    forged[4] ^= 1;
    for (datagram, reason) in [
        (&plain[..], DropReason::Unprotected),
        (&recorded, DropReason::Replayed),
        (&forged, DropReason::BadTag),
        (&cipher(2).seal(&plain, None, 1).unwrap(), DropReason::UnknownKey),
    ] {
        scene.inject(datagram);
        assert_eq!(scene.talkers(), [0], "{reason}");
        assert_eq!(scene.handsets[0].participant.drops().get(reason), 1, "{reason}");
    }
}

#[test]
fn voice_under_a_former_talker_s_ssrc_takes_no_protected_floor() {
    // The emergency ends with Floor Release, or its talker vanishes.
    for vanishes in [false, true] {
        let mut scene = Scene::with(2, Settings::default(), |_, it| it.keys = keys(&[1]));
        scene.speak(1, EMERGENCY, 200);
        if vanishes {
            scene.reaches = |_, _, _| false;
        }
        scene.pause(1, 5000);
        scene.handsets[0].speaking = Some(NORMAL);
        for sequence in 100..110 {
            scene.inject(&frame(scene.handsets[1].voice, sequence));
            scene.pass(100);
        }
        assert_eq!(scene.handsets[0].story()[2..], ["Granted"]);
        assert_eq!(scene.handsets[0].participant.drops().get(Reason::NotTalker), 10);
    }
}

#[test]
fn voice_alone_keeps_a_protected_floor_only_while_its_announcement_lasts() {
    let mut scene = Scene::with(2, Settings::default(), |_, it| it.keys = keys(&[1]));
    scene.speak(0, NORMAL, 200);
    scene.reaches = |_, _, datagram| !rtcp::is_rtcp(datagram);
    scene.pass(8000);
    assert_eq!(scene.handsets[1].story(), ["sip:0@x", "TimedOut"]);
}

#[test]
fn a_frame_that_its_floor_release_overtook_brings_no_talker_back() {
    let mut scene = Scene::in_call(2);
    scene.pause(0, 600);
    scene.inject(&frame(scene.handsets[0].voice, 99));
    assert_eq!(scene.handsets[1].story(), ["sip:0@x", "Idle"]);
}

#[test]
fn a_claim_that_names_no_one_is_counted_and_stops_no_call() {
    let mut scene = Scene::in_call(1);
    for kind in [Kind::REQUEST, Kind::TAKEN] {
        let mut claim = Builder::new(kind, Ssrc(1));
        scene.inject(claim.field(Field::Priority(255)).finish().unwrap());
    }
    assert_eq!(scene.handsets[0].story(), ["Granted"]);
    assert_eq!(scene.handsets[0].participant.drops().get(DropReason::MalformedFloor), 2);
}

#[test]
fn a_talker_who_says_floor_taken_once_keeps_its_name_through_a_long_burst_and_a_denial() {
    let mut scene = Scene::of(1);
    scene.inject(Builder::new(Kind::TAKEN, Ssrc(1)).field(Field::User(b"a")).finish().unwrap());
    for sequence in 0..100 {
        scene.inject(&frame(Ssrc(1), sequence));
        scene.inject(Builder::new(Kind::DENY, Ssrc(1)).finish().unwrap());
        scene.pass(100);
    }
    assert_eq!(scene.handsets[0].story(), ["a"]);
    assert_eq!(scene.handsets[0].played.len(), 100);
}

#[test]
fn another_s_request_lets_no_stray_voice_in() {
    let mut scene = Scene::of(2);
    scene.speak(0, NORMAL, 210);
    scene.reaches = |_, _, _| false;
    scene.inject(Builder::new(Kind::REQUEST, Ssrc(1)).field(Field::User(b"a")).finish().unwrap());
    scene.inject(&frame(Ssrc(2), 0));
    assert_eq!(scene.handsets[1].story(), ["sip:0@x"]);
}

#[test]
fn two_keys_cannot_share_an_mki() {
    let error = Keys::new(vec![cipher(1), cipher(2), cipher(1)], 0).unwrap_err();
    assert!(error.to_string().contains("0x00000001"));
}

#[test]
fn copies_by_a_slower_path_are_not_played_and_bring_no_talker_back() {
    let mut scene = Scene::in_call(2);
    scene.pause(0, 700);
    for (_, datagram) in scene.handsets[0].sent.clone() {
        scene.inject(&datagram);
    }
    let listener = &scene.handsets[1];
    assert_eq!((listener.story().len(), &listener.played), (2, &scene.handsets[0].spoken));
    assert_eq!(listener.participant.drops().to_string(), "stale_floor=8 duplicate=11");
}

#[test]
fn stray_voice_does_not_disturb_a_call() {
    let mut scene = Scene::in_call(2);
    for sequence in 0..50 {
        scene.inject(&frame(Ssrc(u32::MAX), sequence));
        scene.pass(20);
    }
    assert_eq!((scene.talkers(), &scene.handsets[1].played), (vec![0], &scene.handsets[0].spoken));
    assert_eq!(scene.handsets[1].participant.drops().to_string(), "not_talker=50");
}

#[test]
fn unannounced_voice_on_an_open_link_is_played_and_holds_the_floor_briefly() {
    let mut scene = Scene::of(2);
    let stray = frame(Ssrc(7), 0);
    scene.inject(&stray);
    scene.speak(0, NORMAL, 1000);
    assert_eq!(scene.handsets[0].events[2..], [(1450, Event::TimedOut), (1570, Event::Granted)]);
    assert_eq!(scene.handsets[1].played, [&[stray], &scene.handsets[0].spoken[..]].concat());
}

#[test]
fn a_crowd_of_senders_does_not_push_the_talker_out_of_memory() {
    let mut scene = Scene::in_call(2);
    for sender in 1000..2000 {
        scene.inject(Builder::new(Kind::RELEASE, Ssrc(sender)).finish().unwrap());
    }
    scene.pass(100);
    assert_eq!(scene.handsets[1].story(), ["sip:0@x"]);
    assert_eq!(scene.handsets[1].played, scene.handsets[0].spoken);
}

#[test]
fn a_talker_s_name_cannot_drive_the_terminal() {
    let mut taken = Builder::new(Kind::TAKEN, Ssrc(1));
    taken.field(Field::User(b"sip:j\xc3\xb8rn\x1b[2J\n\xe2\x80\xae\xff"));
    let mut scene = Scene::of(1);
    scene.inject(taken.finish().unwrap());
    assert_eq!(scene.handsets[0].story(), [r"sip:jørn\u{1b}[2J\n\u{202e}\xff"]);
}
