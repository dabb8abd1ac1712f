//! Each setting for a kind of equipment is needed: without it, that equipment suffers.

use std::time::Duration;

use crate::equipment::Equipment;
use crate::hour::assert_faultless;
use crate::plan::Plan;
use crate::world::simulate;

#[test]
fn the_periodic_replay_costs_an_mcop_handset_requests_unless_it_is_off() {
    let off = Plan { equipment: |_| Equipment::named("", "mcop"), ..short(10) };
    let on = Plan { adjust_options: |options| options.replays_taken = true, ..off.clone() };
    let (off, on) = (simulate(off), simulate(on));
    println!("off: {off:#?}\non: {on:#?}");
    assert_faultless(&off);
    assert!(on.faults.grants_lost_to_replay >= 3, "{on:#?}");
}

#[test]
fn a_handset_that_drops_repeats_loses_no_request_to_the_replay() {
    let plan = Plan { equipment: |_| Equipment::default(), ..short(5) };
    assert_faultless(&simulate(plan));
}

#[test]
fn without_floor_ssrc_a_handset_that_needs_it_misses_floor_states() {
    let plan = Plan { adjust_listener: |options| options.floor_ssrc = None, ..short(1) };
    assert_ne!(simulate(plan).faults.stale_floors, 0);
}

#[test]
fn without_mux_a_handset_that_opens_one_port_misses_floor_states() {
    assert_ne!(simulate(Plan { may_mux: false, ..short(1) }).faults.stale_floors, 0);
}

#[test]
fn without_server_ssrc_a_server_takes_no_floor_ack() {
    let plan = Plan { adjust_options: |options| options.server_ssrc = None, ..short(1) };
    assert_ne!(simulate(plan).faults.unacknowledged, 0);
}

fn short(minutes: u64) -> Plan {
    Plan::sound(2, Duration::from_secs(60 * minutes))
}
