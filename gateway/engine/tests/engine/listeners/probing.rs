//! Asking listeners on a bearer to show that they hear.

use std::time::Duration;

use mbms_engine::{GroupSpec, ListenerSpec, Notice, Path, Probe};

use super::*;

const ANSWERS: u32 = 1;
const SILENT: u32 = 2;
const RADIO_IDLE: u32 = 3;

fn connected(unit: u32) -> ListenerSpec {
    ListenerSpec { connected: true, ..listener(0, unit, &[0]) }
}

fn probing(probe: Option<Probe>) -> Rig {
    let mut rig = Rig::of([bearer(0, 4)], [GroupSpec { probe, ..served_group(0) }]);
    [connected(ANSWERS), connected(SILENT), listener(0, RADIO_IDLE, &[0])]
        .into_iter()
        .for_each(|l| rig.put_listener(l));
    rig.settle();
    rig
}

/// Sends a new state each second, has one listener answer, and gives the numbers that asked.
fn run(rig: &mut Rig, numbers: std::ops::RangeInclusive<u16>) -> Vec<u16> {
    let mut asked = Vec::new();
    for number in numbers {
        rig.pass(0, &taken(number, 77));
        rig.wait(1000);
        for aired in rig.air() {
            if let Ok(state) = Message::parse(&aired.payload)
                && state.wants_ack()
            {
                asked.extend(state.number());
                rig.send_as(floor_of(ANSWERS), state.ack(Ssrc(ANSWERS)).finish().unwrap()).unwrap();
            }
        }
    }
    asked
}

const EVERY_3_S: Option<Probe> = Some(Probe { interval: Duration::from_secs(3), misses: 3 });

#[test]
fn probing_is_off_by_default() {
    assert_eq!(run(&mut probing(None), 1..=10), []);
}

#[test]
fn only_new_states_ask_and_no_more_often_than_the_interval() {
    let mut rig = probing(EVERY_3_S);
    assert_eq!(run(&mut rig, 1..=7), [1, 4, 7]);
    assert!(rig.out.unicast.is_empty(), "an answer went up, or a listener moved early");
}

#[test]
fn a_connected_listener_that_keeps_silent_is_on_unicast_until_its_next_report() {
    let mut rig = probing(EVERY_3_S);
    run(&mut rig, 1..=20);
    let moved = Notice::ListenerMoved {
        group: group_name(0),
        user: user(SILENT).into(),
        path: Path::Unanswered,
    };
    assert_eq!(rig.out.notices, [moved]);
    rig.forget();
    rig.pass(0, &voice(77, 1));
    assert_eq!([ANSWERS, SILENT, RADIO_IDLE].map(|unit| rig.got(unit).len()), [0, 1, 0]);

    rig.put_listener(ListenerSpec { report: 1, ..connected(SILENT) });
    rig.wait(1000);
    rig.forget();
    rig.pass(0, &voice(77, 2));
    assert_eq!(rig.got(SILENT), []);
}

#[test]
fn an_answer_between_misses_starts_the_count_again() {
    let mut rig = probing(EVERY_3_S);
    for round in 0..3 {
        run(&mut rig, round * 6 + 1..=round * 6 + 6);
        let ack = from_unit(SILENT, Kind::ACK, &[Field::MessageType(Kind::TAKEN)]);
        rig.send_as(floor_of(SILENT), &ack).unwrap();
    }
    assert_eq!(rig.out.notices, []);
}
