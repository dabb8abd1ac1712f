//! Nobody misses a word; and each way of missing one is noticed when it is brought about.

use std::time::Duration;

use crate::ledger::Faults;
use crate::plan::{Outcome, Plan};
use crate::world::simulate;

const MINUTE: Duration = Duration::from_secs(60);

#[test]
fn for_an_hour_every_handset_plays_its_group_s_every_frame_once_and_knows_the_floor() {
    let outcome = simulate(Plan::sound(1, 60 * MINUTE));
    println!("{outcome:#?}");
    assert_faultless(&outcome);
    let Outcome { decisions, .. } = outcome;
    for (what, count, least) in [
        ("bursts", outcome.bursts, 3000),
        ("session reports", outcome.sessions, 500),
        ("long pauses", outcome.pauses, 50),
        ("refusals", decisions.refused, 1000),
        ("pre-emptions", decisions.pre_empted, 1000),
        ("promotions", decisions.promoted, 1000),
        ("moves", decisions.moved, 5000),
        ("overrides", outcome.overrides, 100),
        ("bearer outages", outcome.outages, 20),
        ("Unmaps followed", outcome.unmaps, 1000),
        ("probes answered", outcome.acks, 1000),
        ("floor states checked", outcome.floors_checked, 1_000_000),
        ("frames due", outcome.frames_due, 5_000_000),
        ("frames from bearers", outcome.frames_broadcast, outcome.frames_due / 4),
    ] {
        assert!(count >= least, "too easy a run: {count} {what}");
    }
}

#[test]
fn other_seeds_are_as_faultless() {
    for seed in 2..6 {
        assert_faultless(&simulate(short(seed)));
    }
}

#[test]
fn without_overlap_frames_are_missed() {
    let plan = Plan { adjust: |group| group.timers.overlap = Duration::ZERO, ..short(2) };
    assert_ne!(simulate(plan).faults.missed, 0);
}

#[test]
fn moves_that_are_reported_late_cost_frames_and_floor_states() {
    let plan = Plan { warning_ms: 0..=0, report_lag: Duration::from_secs(2), ..short(2) };
    let faults = simulate(plan).faults;
    assert!(faults.missed > 0 && faults.stale_floors > 0, "{faults:?}");
}

#[test]
fn a_bearer_that_lags_by_seconds_has_frames_played_twice() {
    let plan = Plan { bearer_lag_ms: [5000, 0, 0], ..short(2) };
    assert_ne!(simulate(plan).faults.played_twice, 0);
}

#[test]
fn groups_that_share_a_subchannel_are_heard_by_strangers() {
    let mut plan = short(2);
    plan.adjust = |group| group.subchannels[0].media_port = 41_002;
    assert_ne!(simulate(plan).faults.foreign, 0);
}

fn short(seed: u64) -> Plan {
    Plan::sound(seed, 2 * MINUTE)
}

pub(crate) fn assert_faultless(outcome: &Outcome) {
    assert_eq!(outcome.faults, Faults::default(), "{outcome:#?}");
    assert_eq!(outcome.frames_at_servers, outcome.frames_spoken, "voice was lost on its way up");
    assert_eq!(outcome.bursts + outcome.grants_crossed, outcome.grants, "a grant went unused");
    assert_eq!(outcome.decisions.moved_for_silence, 0, "a handset that answers was given up");
}
