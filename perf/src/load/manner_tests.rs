//! Manners in a scenario: how they are read, what they send, and what the verifier makes of it.

use mbms_wire::floor::Message;
use mbms_wire::subchannel::ApplicationPaging;
use mbms_wire::{Ssrc, rtcp};

use super::cues::{ScheduledSend, ScheduledSendKind, SendSchedule};
use super::outcome::Totals;
use super::tests::{map, on_air};
use super::verify::Verifier;
use super::{equipment, names};
use crate::manners::{MannerKind, ServerManner};

const PORT: u16 = 2;
const MAP_SSRC: Ssrc = Ssrc(1);

fn scenario(keys: &str) -> String {
    let group = "count = 1\nlisteners = 1\nburst = '8s'\npause = '2s'\nlengths = 'fixed'";
    format!("duration = '25s'\n[[groups]]\n{group}\n{keys}")
}

fn packets(keys: &str) -> Vec<Vec<u8>> {
    let (scenario, equipment) = equipment::parse(&scenario(keys)).unwrap();
    let (mut packets, mut scratch) = (Vec::new(), Vec::new());
    for cue in SendSchedule::new(&scenario, &equipment) {
        cue.write(&mut scratch, |packet| packets.push(packet.to_vec()));
    }
    packets
}

/// Judges an honest relay for one group, whose every packet on the bearer then passes `fault`.
fn relay(keys: &str, fault: impl Fn(&ScheduledSend, Vec<u8>) -> Option<Vec<u8>>) -> Totals {
    let (scenario, equipment) = equipment::parse(&scenario(keys)).unwrap();
    let (mut verifier, mut number) = (Verifier::with_equipment(&scenario, &equipment), 0);
    for cue in SendSchedule::new(&scenario, &equipment) {
        verifier.cued(cue.clone());
        verifier.on_bearer(cue.at, &map(0));
        let mut packet = Vec::new();
        match &cue.what {
            ScheduledSendKind::Request(request) => verifier.on_server(request),
            ScheduledSendKind::Answer(answer) => verifier.on_unicast(cue.at, 0, answer),
            ScheduledSendKind::Noise(_) => {}
            ScheduledSendKind::Voice(_) | ScheduledSendKind::Extra(_) => {
                cue.write(&mut Vec::new(), |it| packet.extend(it))
            }
            ScheduledSendKind::State(copies) => {
                let state = Message::parse(&copies[0]).unwrap();
                if state.wants_ack() {
                    verifier.on_server(state.ack(MAP_SSRC).finish().unwrap());
                }
                number += 1;
                packet.extend(state.stamped(Some(number)).finish().unwrap());
                rtcp::set_sender(&mut packet, MAP_SSRC);
            }
        }
        if let Some(packet) = fault(&cue, packet).filter(|packet| !packet.is_empty()) {
            verifier.on_bearer(cue.at, &on_air(PORT, &packet));
        }
    }
    verifier.finish(scenario.duration).0.totals
}

fn faults(totals: &Totals) -> [u64; 4] {
    [totals.lost, totals.corrupt, totals.floor_lost, totals.miscorrelated]
}

#[test]
fn each_server_manner_sends_something_of_its_own() {
    let mut seen = vec![packets("")];
    for (name, _) in ServerManner::NAMES {
        let sent = packets(&format!("server_manners = ['{name}']"));
        assert!(!seen.contains(&sent), "{name}");
        seen.push(sent);
    }
}

#[test]
fn with_every_manner_at_once_each_frame_and_state_is_still_checked() {
    let names = Vec::from_iter(ServerManner::NAMES.iter().map(|(name, _)| name));
    let keys = format!("server_manners = {names:?}");
    assert_eq!(faults(&relay(&keys, |_, packet| Some(packet))), [0; 4]);

    let overrides = |cue: &ScheduledSend| matches!(cue.what, ScheduledSendKind::Voice(voice) if voice.event.group > 0);
    assert_ne!(relay(&keys, |cue, packet| (!overrides(cue)).then_some(packet)).lost, 0);
    let is_state = |cue: &ScheduledSend| matches!(cue.what, ScheduledSendKind::State(_));
    assert_ne!(relay(&keys, |cue, packet| (!is_state(cue)).then_some(packet)).floor_lost, 0);
    let passing_noise = |cue: &ScheduledSend, packet| match &cue.what {
        ScheduledSendKind::Noise(noise) if !rtcp::is_rtcp(noise) => Some(noise.clone()),
        _ => Some(packet),
    };
    assert_ne!(relay(&keys, passing_noise).corrupt, 0);
}

#[test]
fn a_state_under_the_server_s_ssrc_fails_only_handsets_that_need_the_map_s() {
    let unchanged = |cue: &ScheduledSend, packet| match &cue.what {
        ScheduledSendKind::State(copies) => Some(copies[0].clone()),
        _ => Some(packet),
    };
    assert_eq!(faults(&relay("", unchanged)), [0; 4]);
    assert_ne!(relay("handset_manners = ['MAP-SSRC']", unchanged).miscorrelated, 0);
}

#[test]
fn paging_is_right_only_on_its_own_group_s_subchannel() {
    let paging = |group| {
        let page = ApplicationPaging { group: names::uri(group).as_bytes() }.build(MAP_SSRC);
        let page = page.finish().unwrap().to_vec();
        move |cue: &ScheduledSend, packet| {
            Some(if matches!(cue.what, ScheduledSendKind::Noise(_)) {
                page.clone()
            } else {
                packet
            })
        }
    };
    assert_eq!(relay("server_manners = ['keep-alives']", paging(0)).corrupt, 0);
    assert_ne!(relay("server_manners = ['keep-alives']", paging(1)).corrupt, 0);
}

#[test]
fn the_example_has_every_server_manner_and_bad_manners_are_explained() {
    let (example, _) = equipment::find("mixed-manners").unwrap();
    assert!(ServerManner::NAMES.iter().all(|(name, _)| example.description.contains(name)));
    for (text, words) in [
        ("server_manners = ['rude']", "no manner \"rude\"; give any of one-ssrc, rewritten-ssrc"),
        ("server_manners = 'dtmf'", "server_manners: give a list"),
        ("server_manners = ['ella']", "give listeners = 1"),
        ("handset_manners = ['mcop']", "cannot play heeds-repeats"),
        ("server_manners = []\nburts = '1s'", "unknown field `burts`"),
    ] {
        let error = format!("{:#}", equipment::parse(&format!("[[groups]]\n{text}")).unwrap_err());
        assert!(error.contains(words), "{error}");
    }
}
