//! What must hold whatever the manners of the servers.

use std::collections::BTreeMap;

use mbms_engine::EventKind;
use mbms_wire::rtp;

use super::manners::{Label, Sent, Server};
use crate::rig::*;

const GROUPS: usize = 4;
const SEEDS: u64 = 300;

/// Runs four calls on one bearer, and checks each packet as it is handled.
fn check(seed: u64, slots: u8, loss: u8) {
    let servers: Vec<_> =
        (0..GROUPS).map(|group| Server::after_a_call(group, seed, loss)).collect();
    let mut arrivals: Vec<&Sent> = servers.iter().flat_map(|server| &server.sent).collect();
    arrivals.sort_by_key(|sent| sent.ms);
    let mut rig = Rig::new(slots, GROUPS);
    // Each burst's group, and whether it holds a slot, as the events have it.
    let mut bursts: BTreeMap<u64, (usize, bool)> = BTreeMap::new();
    let is_roomy = usize::from(slots) > 2 * GROUPS;
    let mut accepted = [const { Vec::new() }; GROUPS];

    for sent in arrivals {
        rig.wait(sent.ms - rig.ms());
        let before = rig.out.air.len();
        let outcome = rig.send(sent.group, &sent.packet);
        for event in rig.out.events.drain(..) {
            let group = event.group.id()[1..].parse().unwrap();
            match event.kind {
                EventKind::Admitted | EventKind::Promoted => {
                    _ = bursts.insert(event.burst, (group, true))
                }
                EventKind::Refused | EventKind::Preempted { .. } => {
                    _ = bursts.insert(event.burst, (group, false))
                }
                EventKind::Ended(_) => _ = bursts.remove(&event.burst),
                EventKind::Changed => {}
            }
            let fits_the_slots =
                bursts.values().filter(|(_, holds)| *holds).count() <= slots.into();
            assert!(fits_the_slots, "seed {seed}");
        }
        let copies = rig.out.air[before..].iter().filter(|p| p.payload == sent.packet).count();
        let own = || bursts.values().filter(|(group, _)| *group == sent.group);
        // With slots to spare, not even a frame that nobody has announced may be lost.
        let has_slot = is_roomy || own().count() > 0 && own().all(|(_, holds)| *holds);
        match sent.label {
            Label::Speech if has_slot => {
                assert_eq!(copies, 1, "seed {seed}: {outcome:?} for {sent:?}")
            }
            Label::Tail if is_roomy => {
                assert_eq!(copies, 1, "seed {seed}: {outcome:?} for {sent:?}")
            }
            Label::State(place) if outcome.is_ok() => accepted[sent.group].push(place),
            _ => {}
        }
    }

    for (group, (server, accepted)) in servers.iter().zip(accepted).enumerate() {
        assert!(accepted.is_sorted_by(|a, b| a < b), "seed {seed}, group {group}: {accepted:?}");
        let is_complete = loss > 0 || accepted.len() == server.states;
        assert!(is_complete, "seed {seed}, group {group}: {accepted:?}");
        let mut states: Vec<_> =
            rig.out.air.iter().filter(|p| p.group == group && is_state(p.what)).collect();
        states.dedup_by_key(|aired| &aired.payload);
        let numbers = states.iter().filter_map(|aired| match aired.what {
            What::Taken(number) | What::Idle(number) => Some(number),
            _ => None,
        });
        let numbers: Vec<u16> = numbers.collect();
        assert_eq!(numbers.len(), accepted.len(), "seed {seed}");
        assert!(numbers.is_sorted_by(|a, b| rtp::is_after(*b, *a)), "seed {seed}: {numbers:?}");
    }
    super::checks::bit_rate(rig.out.air.iter(), bearer(0, slots).bitrate);
}

#[test]
fn with_slots_to_spare_every_frame_goes_out_once_and_no_state_twice_or_stale() {
    (0..SEEDS).for_each(|seed| check(seed, 12, [0, 5, 20][seed as usize % 3]));
}

#[test]
fn on_a_crowded_bearer_so_does_every_frame_that_has_a_slot_and_no_limit_is_exceeded() {
    (0..SEEDS)
        .for_each(|seed| check(SEEDS + seed, 1 + seed as u8 % 2, [0, 5, 20][seed as usize % 3]));
}
