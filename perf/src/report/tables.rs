//! A run's figures and settings.

use super::markup::{count, facts, percent, rounded, table, time};
use crate::load::outcome::{Check, Distribution, Outcome, Trial};
use crate::load::scenario::Class;

pub(super) fn checks(checks: &[Check]) -> String {
    let row = |check: &Check| {
        let (class, verdict) = verdict(check.passed);
        let verdict = if check.passed && !check.measured() { "Not judged" } else { verdict };
        (class, [&check.name, &check.found, &check.allowed, verdict].map(str::to_owned))
    };
    table(["Check", "Found", "Allowed", "Result"], checks.iter().map(row))
}

pub(super) fn search(trials: &[Trial]) -> String {
    if trials.is_empty() {
        return String::new();
    }
    let row = |trial: &Trial| {
        let (class, verdict) = verdict(trial.passed);
        let limited = if trial.tester_limited { "yes" } else { "no" }.into();
        let (pace, rate) = (rounded(trial.pace), rounded(trial.rate));
        (class, [pace, rate, percent(trial.loss), limited, verdict.into()])
    };
    let headings = ["Pace", "Packets each second", "Loss", "Tester at its limit", "Result"];
    table(headings, trials.iter().map(row))
}

pub(super) fn times(outcome: &Outcome) -> String {
    let row = |(name, times): (&str, &Distribution)| {
        let show = |us| if times.count == 0 { "–".into() } else { time(us as f64) };
        let [p50, p99, p999, max] =
            [times.p50_us, times.p99_us, times.p999_us, times.max_us].map(show);
        ("", [name.into(), count(times.count), p50, p99, p999, max])
    };
    let rows = [
        ("Voice latency", &outcome.latency),
        ("Tester's lag", &outcome.tester.send_lag),
        ("Between repeats of Floor Taken", &outcome.replay_taken),
        ("Between repeats of Floor Idle", &outcome.replay_idle),
        ("Late entry", &outcome.late_entry),
    ];
    table(["Time", "Samples", "Median", "99%", "99.9%", "Longest"], rows.map(row))
}

pub(super) fn totals(outcome: &Outcome) -> String {
    let (totals, tester) = (&outcome.totals, &outcome.tester);
    let drops = totals.gateway_drops.iter().map(|(why, &n)| format!("{why} {}", count(n)));
    let drops = drops.reduce(|all, next| format!("{all}; {next}"));
    facts([
        ("Bursts", count(totals.bursts)),
        ("Voice packets sent", count(totals.sent)),
        ("Copies delivered", count(totals.delivered)),
        ("Copies without a slot", count(totals.no_slot)),
        ("Copies lost", count(totals.lost)),
        ("Most bursts on a bearer", totals.peak_slots.to_string()),
        ("Most on a bearer in 1 s", kbit(totals.peak_bitrate as f64)),
        ("Drops, by the gateway's count", drops.unwrap_or("none".into())),
        ("Tester's use of a core", percent(tester.busy_share)),
        ("CPU time stolen from it", percent(tester.stolen_share)),
        ("Packets it failed to send", count(tester.unsent)),
        ("Packets its host dropped", count(tester.receive_drops)),
    ])
}

pub(super) fn settings(Outcome { setup, scenario, .. }: &Outcome) -> String {
    let replays = format!("{:?}, {:?}", scenario.replay_taken, scenario.replay_idle);
    let general = facts([
        ("Gateway", setup.gateway.clone()),
        ("Gateway's version", setup.gateway_version.clone()),
        ("Gateway's backend", setup.gateway_backend.clone()),
        ("Gateway's workers", setup.gateway_workers.to_string()),
        ("Tester's processor", setup.cpu.clone()),
        ("Tester's cores", setup.cores.to_string()),
        ("Tester's kernel", setup.kernel.clone()),
        ("Tester's backend", setup.tester_backend.clone()),
        ("Duration", format!("{:?}", scenario.duration)),
        ("Seed", scenario.seed.to_string()),
        ("Pools", scenario.pools.to_string()),
        ("Bearers in each", count(scenario.bearers.into())),
        ("Slots on each", scenario.slots.to_string()),
        ("Bit rate of each", kbit(scenario.bitrates().0.into())),
        ("Codec", format!("AMR-WB {}", scenario.codec)),
        ("Pace", rounded(scenario.pace)),
        ("Replay of Taken, Idle", replays),
        ("Between Maps", format!("{:?}", scenario.map)),
    ]);
    let headings = [
        "Groups",
        "Per bearer",
        "Bearers each",
        "Priority",
        "Emergency",
        "Listeners + unicast",
        "Burst / pause",
        "Silence",
    ];
    general + &table(headings, scenario.groups.iter().map(|class| ("", groups(class))))
}

fn groups(class: &Class) -> [String; 8] {
    let lengths = format!("{:?}", class.lengths).to_lowercase();
    [
        class.name.clone(),
        class.count.to_string(),
        class.bearers.to_string(),
        class.priority.to_string(),
        percent(class.emergency),
        format!("{} + {}", class.listeners, class.unicast_listeners),
        format!("{:?} / {:?}, {lengths}", class.burst, class.pause),
        percent(class.silence),
    ]
}

/// The CSS class, and the word.
pub(super) fn verdict(passed: bool) -> (&'static str, &'static str) {
    if passed { ("passed", "Passed") } else { ("failed", "Failed") }
}

fn kbit(bits_per_second: f64) -> String {
    format!("{} kbit/s", rounded(bits_per_second / 1e3))
}
