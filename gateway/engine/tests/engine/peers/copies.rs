//! Servers that send each state to every leg.

use mbms_wire::DropReason::{Duplicate, StaleFloor};
use mbms_wire::Ssrc;
use mbms_wire::floor::{Field, Indicator, Kind};

use crate::packets::*;
use crate::rig::What::*;
use crate::rig::*;

/// State 0 is a Taken, 1 an Idle, and so on. Copies differ in all that is not content.
fn copy(state: u16, leg: u16, number: u16) -> Vec<u8> {
    let queueing = if leg.is_multiple_of(2) { Indicator::QUEUEING } else { Indicator::NORMAL };
    let (talker, indicator) = (user(state.into()), Field::Indicator(Indicator::NORMAL | queueing));
    let (number, permission) = (Field::SequenceNumber(number), Field::Permission(leg > 9));
    let message = match state % 2 {
        0 => floor(
            Kind::TAKEN,
            &[Field::GrantedParty(talker.as_bytes()), permission, number, indicator],
        ),
        _ => floor(Kind::IDLE, &[number, indicator]),
    };
    under(Ssrc(1000 + u32::from(leg)), message)
}

#[test]
fn five_states_to_thirty_legs_go_out_once_each_however_the_legs_count_and_lag() {
    for (drift, lag) in [(0, 0), (0, 1), (0, 5), (7, 0), (7, 1), (7, 2), (7, 5)] {
        let mut rig = Rig::new(1, 1);
        let mut copies: Vec<(u16, u16)> =
            (0..5).flat_map(|s| (0..30).map(move |leg| (s, leg))).collect();
        copies.sort_by_key(|&(state, leg)| (state + lag * (leg % 3), leg));
        for (state, leg) in copies {
            let _ = rig.send(0, &copy(state, leg, 1 + state + drift * leg));
            rig.wait(1);
        }
        assert_eq!(rig.states(), [Taken(1), Idle(2), Taken(3), Idle(4), Taken(5)], "{drift} {lag}");
    }
}

#[test]
fn numbers_on_the_air_rise_though_the_talkers_leg_falls_behind() {
    let mut rig = Rig::new(1, 1);
    let mut counts = [0; 3];
    for state in 0..8 {
        // Leg 0 always talks, and so gets no Taken.
        for leg in (0..3).filter(|leg| state % 2 == 1 || *leg != 0) {
            counts[usize::from(leg)] += 1;
            let _ = rig.send(0, &copy(state, leg, counts[usize::from(leg)]));
        }
        rig.stall(20);
    }
    assert_eq!(rig.states(), [1, 3, 5, 7].map(|n| [Taken(n), Idle(n + 1)]).concat());
}

#[test]
fn with_one_count_a_state_that_a_later_one_has_overtaken_is_stale_on_any_leg() {
    let mut rig = Rig::new(1, 1);
    (0..30).for_each(|leg| _ = rig.send(0, &copy(0, leg, 1)));
    rig.pass(0, &copy(2, 20, 3));
    assert_eq!(rig.send(0, &copy(1, 21, 2)), Err(StaleFloor));
}

#[test]
fn a_state_without_a_number_keeps_older_numbers_stale_for_another_second() {
    for idle_sender in [SERVER_SSRC, Ssrc(9)] {
        let mut rig = Rig::new(1, 1);
        rig.pass(0, &taken(65535, 7));
        rig.wait(2000);
        rig.pass(0, &under(idle_sender, floor(Kind::IDLE, &[])));
        rig.wait(100);
        assert_eq!(rig.send(0, &taken(65534, 8)), Err(StaleFloor));
        assert_eq!(rig.send(0, &taken(65535, 7)), Err(Duplicate));
        rig.wait(901);
        rig.air();
        rig.pass(0, &taken(65534, 8));
        assert_eq!(rig.states(), [Taken(65534)]);
    }
}
