//! Who gets the floor, and when.

use mbms_direct::{Event, Reason, Settings};
use mbms_wire::floor::{Builder, Field, Kind, Message};
use mbms_wire::{Ssrc, rtcp};

use crate::scene::{EMERGENCY, NORMAL, PERIL, SENIOR, Scene, ms};

fn is(kind: Kind, datagram: &[u8]) -> bool {
    Message::parse(datagram).is_ok_and(|message| message.kind() == kind)
}

#[test]
fn a_burst_is_three_requests_then_voice_with_no_frame_clipped_then_three_releases() {
    let mut scene = Scene::in_call(2);
    scene.pause(0, 1000);
    let [talker, listener] = &scene.handsets[..] else { panic!() };
    assert_eq!(talker.times_of(Kind::REQUEST), [1000, 1040, 1080]);
    assert_eq!(talker.times_of(Kind::TAKEN), [1120, 1320, 1520]);
    assert_eq!(talker.times_of(Kind::RELEASE), [1680, 1720, 1760]);
    assert_eq!(Message::parse(&talker.sent[0].1).unwrap().user(), Some(&b"sip:0@x"[..]));
    assert_eq!((listener.played.len(), &listener.played), (10, &talker.spoken));
    assert_eq!(talker.story(), ["Granted", "Released"]);
    assert_eq!(listener.story(), ["sip:0@x", "Idle"]);
    assert!(talker.played.is_empty() && listener.sent.is_empty());
    assert_eq!(talker.participant.drops().to_string(), "echo=19");
    assert_eq!(talker.participant.deadline(), None);
}

#[test]
fn timers_and_counts_follow_the_settings() {
    let mut scene = Scene::adjusted(1, |settings| {
        (settings.listen, settings.requests, settings.request_interval) = (ms(1100), 2, ms(15));
        (settings.releases, settings.release_interval) = (4, ms(7));
        (settings.taken_interval, settings.release_after) = (ms(90), ms(60));
    });
    scene.speak(0, NORMAL, 200);
    scene.pause(0, 1000);
    assert_eq!(scene.handsets[0].times_of(Kind::REQUEST), [1100, 1115]);
    assert_eq!(scene.handsets[0].times_of(Kind::TAKEN), [1130, 1220]);
    assert_eq!(scene.handsets[0].times_of(Kind::RELEASE), [1240, 1247, 1254, 1261]);
}

#[test]
fn a_word_shorter_than_the_wait_for_the_floor_is_sent_whole() {
    let mut scene = Scene::adjusted(2, |settings| {
        (settings.listen, settings.release_after, settings.hold) = (ms(3000), ms(30), ms(30));
    });
    scene.speak(0, NORMAL, 60);
    scene.pause(0, 3000);
    assert_eq!(scene.handsets[1].played.len(), 3);
    assert_eq!(scene.handsets[1].story(), ["sip:0@x", "Idle"]);
}

#[test]
fn a_handset_switched_on_in_mid_burst_listens_first_and_asks_for_nothing() {
    let mut scene = Scene::of(1);
    scene.speak(0, NORMAL, 330);
    scene.reaches = |_, _, datagram| rtcp::is_rtcp(datagram);
    scene.switch_on(Settings::default(), |_, _| {});
    scene.speak(1, NORMAL, 2000);
    assert_eq!(scene.handsets[1].story(), ["sip:0@x", "Waiting"]);
    assert!(scene.handsets[1].sent.is_empty());
}

#[test]
fn one_who_waits_gets_the_floor_next_with_the_last_second_of_voice() {
    let mut scene = Scene::in_call(2);
    scene.speak(1, NORMAL, 2000);
    scene.pause(0, 1000);
    let [first, second] = &scene.handsets[..] else { panic!() };
    assert_eq!(second.story(), ["sip:0@x", "Waiting", "Idle", "Granted"]);
    // It pressed at 1,200 ms, and the floor came free at 3,680 ms.
    assert_eq!(second.participant.drops().get(Reason::FloorBusy), 75);
    assert_eq!(first.played, second.spoken[75..]);
}

#[test]
fn one_who_gives_up_waiting_sends_nothing() {
    let mut scene = Scene::in_call(2);
    scene.speak(1, NORMAL, 200);
    scene.pause(1, 1100);
    scene.pause(0, 2000);
    assert!(scene.handsets[1].sent.is_empty());
    assert_eq!(scene.handsets[1].participant.drops().get(Reason::FloorBusy), 10);
}

#[test]
fn simultaneous_requests_are_settled_by_class_then_priority_then_ssrc() {
    for (ranks, winner) in [
        ([NORMAL, NORMAL, NORMAL], 2),
        ([SENIOR, SENIOR, NORMAL], 1),
        ([PERIL, SENIOR, SENIOR], 0),
        ([PERIL, EMERGENCY, SENIOR], 1),
    ] {
        let mut scene = Scene::of(3);
        scene.handsets.iter_mut().zip(ranks).for_each(|(it, rank)| it.speaking = Some(rank));
        scene.pass(1000);
        for (unit, handset) in scene.handsets.iter().enumerate() {
            let granted = handset.events.iter().any(|(_, event)| *event == Event::Granted);
            assert_eq!(granted, unit == winner, "{ranks:?}");
        }
    }
}

#[test]
fn a_higher_rank_pre_empts_with_no_frame_clipped_and_the_talker_resumes_after_it() {
    for (talking, pressing) in [(NORMAL, SENIOR), (SENIOR, PERIL), (PERIL, EMERGENCY)] {
        let mut scene = Scene::of(3);
        scene.speak(1, talking, 400);
        scene.speak(0, pressing, 400);
        assert_eq!(scene.talkers(), [0]);
        assert!(scene.handsets[2].played.ends_with(&scene.handsets[0].spoken));
        scene.pause(0, 1000);
        let story = scene.handsets[1].story();
        assert_eq!(story, ["Granted", "Overridden", "sip:0@x", "Idle", "Granted"]);
    }
}

#[test]
fn an_emergency_pre_empts_though_all_its_requests_are_lost() {
    let mut scene = Scene::of(2);
    scene.reaches = |from, _, datagram| from == 1 || !is(Kind::REQUEST, datagram);
    scene.speak(1, SENIOR, 400);
    scene.speak(0, EMERGENCY, 121);
    assert_eq!(scene.talkers(), [0]);
}

#[test]
fn a_talker_denies_one_who_has_not_heard_it_whatever_its_ssrc() {
    let mut scene = Scene::of(2);
    scene.reaches = |_, _, _| false;
    scene.speak(0, NORMAL, 200);
    scene.reaches = |_, _, datagram| is(Kind::REQUEST, datagram) || is(Kind::DENY, datagram);
    scene.speak(1, NORMAL, 2000);
    assert_eq!(scene.talkers(), [0]);
    let denial = scene.handsets[0].control_sent().into_iter().find(|it| is(Kind::DENY, it));
    assert_eq!(Message::parse(&denial.unwrap()).unwrap().user(), Some(&b"sip:1@x"[..]));
}

#[test]
fn a_flood_of_requests_draws_few_answers() {
    let mut scene = Scene::in_call(1);
    for sender in 0..1000 {
        let mut request = Builder::new(Kind::REQUEST, Ssrc(1000 + sender));
        scene.inject(request.field(Field::User(b"sip:flood@x")).finish().unwrap());
        scene.pass((sender % 10 == 0).into());
    }
    assert_eq!((scene.talkers(), scene.handsets[0].times_of(Kind::DENY).len()), (vec![0], 6));
}

#[test]
fn of_two_talkers_who_come_to_hear_each_other_the_better_stays() {
    for (ranks, winner) in [([NORMAL, NORMAL], 1), ([SENIOR, NORMAL], 0)] {
        let mut scene = Scene::of(3);
        scene.reaches = |from, to, _| from + to != 1;
        scene.handsets[0].speaking = Some(ranks[0]);
        scene.speak(1, ranks[1], 1000);
        assert_eq!(scene.talkers(), [0, 1]);
        // The one between them follows the better, and stays with it.
        assert!(scene.handsets[2].played.ends_with(&scene.handsets[winner].spoken));
        scene.reaches = |_, _, _| true;
        scene.pass(200);
        assert_eq!(scene.talkers(), [winner]);
        assert_eq!(scene.handsets[2].story().last(), Some(&format!("sip:{winner}@x")));
    }
}

#[test]
fn a_talker_who_vanishes_times_out_and_the_next_gets_the_floor() {
    let mut scene = Scene::adjusted(2, |settings| settings.talker_timeout = ms(1500));
    scene.speak(0, NORMAL, 201);
    scene.reaches = |_, _, _| false;
    scene.speak(1, NORMAL, 2000);
    assert_eq!(scene.handsets[1].events[2..], [(2700, Event::TimedOut), (2820, Event::Granted)]);
}

#[test]
fn a_listener_who_missed_every_release_still_hears_the_next_talker_whole() {
    // The next talker presses before the release, just after it, and long after.
    for pause in [100, 520, 1000] {
        let mut scene = Scene::of(3);
        scene.reaches = |_, to, datagram| to != 2 || !is(Kind::RELEASE, datagram);
        scene.speak(1, NORMAL, 200);
        scene.pause(1, pause);
        scene.speak(0, NORMAL, 1000);
        assert!(scene.handsets[2].played.ends_with(&scene.handsets[0].spoken), "{pause}");
    }
}

#[test]
fn a_stuck_button_is_cut_off_until_it_is_let_go_or_becomes_an_emergency() {
    let mut scene = Scene::adjusted(2, |settings| settings.talk_limit = ms(1000));
    scene.speak(0, NORMAL, 3000);
    assert_eq!(scene.handsets[0].events, [(1120, Event::Granted), (2120, Event::TalkLimit)]);
    assert_eq!(scene.handsets[1].story(), ["sip:0@x", "Idle"]);
    assert_eq!(scene.handsets[0].participant.drops().get(Reason::TalkLimit), 94);
    scene.pause(0, 600);
    scene.speak(0, NORMAL, 200);
    assert_eq!(scene.talkers(), [0]);
    scene.speak(0, NORMAL, 2000);
    scene.speak(0, EMERGENCY, 200);
    assert_eq!(scene.talkers(), [0]);
}

#[test]
fn the_talk_limit_starts_again_when_a_call_becomes_an_emergency() {
    let mut scene = Scene::adjusted(1, |settings| settings.talk_limit = ms(1000));
    scene.speak(0, NORMAL, 1000);
    scene.speak(0, EMERGENCY, 2000);
    assert_eq!(scene.handsets[0].events, [(1120, Event::Granted), (3000, Event::TalkLimit)]);
}

#[test]
fn a_call_that_becomes_an_emergency_says_so_at_once() {
    let mut scene = Scene::in_call(2);
    scene.speak(0, EMERGENCY, 1);
    let Some((1200, Event::Taken(talker))) = scene.handsets[1].events.last() else { panic!() };
    assert_eq!(talker.rank, Some(EMERGENCY));
}

#[test]
fn a_new_source_of_the_user_s_voice_is_announced_and_heard() {
    let mut scene = Scene::in_call(2);
    scene.handsets[0].voice = Ssrc(5);
    scene.pass(60);
    assert_eq!(scene.handsets[1].played, scene.handsets[0].spoken);
}

#[test]
fn only_a_more_urgent_class_interrupts_a_talker_that_states_no_priority() {
    let mut taken = Builder::new(Kind::TAKEN, Ssrc(1));
    taken.field(Field::GrantedParty(b"sip:control@x"));
    let mut scene = Scene::of(1);
    scene.speak(0, SENIOR, 200);
    scene.inject(taken.finish().unwrap());
    scene.pass(1000);
    assert_eq!(scene.handsets[0].story(), ["Granted", "sip:control@x", "Overridden"]);
    scene.speak(0, PERIL, 200);
    assert_eq!(scene.talkers(), [0]);
}
