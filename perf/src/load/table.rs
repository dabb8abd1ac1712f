//! An outcome as text for a terminal.

use std::io::{self, Write};

use comfy_table::{Table, presets};

use super::checks::milliseconds;
use super::outcome::{Check, Outcome};

pub(super) fn write(outcome: &Outcome, out: &mut impl Write) -> io::Result<()> {
    let Outcome { scenario, setup, totals, tester, .. } = outcome;
    let (name, duration) = (&scenario.name, humantime::format_duration(scenario.duration));
    let (backend, pace, seed) = (&setup.gateway_backend, scenario.pace, scenario.seed);
    writeln!(out, "{name} for {duration} at pace {pace:.2}, seed {seed}; gateway on {backend}")?;
    let rate = totals.sent as f64 / scenario.duration.as_secs_f64();
    let (sent, bursts) = (totals.sent, totals.bursts);
    writeln!(out, "Sent {sent} voice packets in {bursts} bursts, {rate:.0} a second")?;
    let (delivered, lost, no_slot) = (totals.delivered, totals.lost, 100.0 * outcome.no_slot_share);
    writeln!(
        out,
        "{delivered} copies came back and {lost} were lost; {no_slot:.2}% found no slot"
    )?;
    let (peak, cap) = (totals.peak_bitrate / 1000, scenario.bitrates().0 / 1000);
    writeln!(out, "The busiest second of a bearer had {peak} of {cap} kbit")?;
    for (reason, count) in &totals.gateway_drops {
        writeln!(out, "The gateway counts {count} as {reason}")?;
    }

    let times = [
        ("latency", &outcome.latency),
        ("tester's lag", &tester.send_lag),
        ("replay of Taken", &outcome.replay_taken),
        ("replay of Idle", &outcome.replay_idle),
        ("late entry", &outcome.late_entry),
    ];
    let rows = times.into_iter().filter(|(_, it)| it.count > 0).map(|(name, it)| {
        let [p50, p99, p999, max] = [it.p50_us, it.p99_us, it.p999_us, it.max_us].map(milliseconds);
        [name.into(), it.count.to_string(), p50, p99, p999, max]
    });
    table(out, ["TIME", "COUNT", "MEDIAN", "99%", "99.9%", "MAX"], rows)?;
    checks(out, &outcome.checks)?;

    if !outcome.search.is_empty() {
        let rows = outcome.search.iter().map(|trial| {
            let note = if trial.tester_limited { " (the tester was a limit)" } else { "" };
            let (pace, rate) = (format!("{:.2}", trial.pace), format!("{:.0}", trial.rate));
            [pace, rate, format!("{:.4}%", 100.0 * trial.loss), verdict(trial.passed) + note]
        });
        table(out, ["PACE", "PACKETS/S", "LOSS", "RESULT"], rows)?;
        if outcome.passed() {
            writeln!(out, "\nThe highest rate that passed is {rate:.0} packets a second.")?;
        }
    }
    conclusion(out, &outcome.checks, &tester.limits)
}

fn verdict(passed: bool) -> String {
    if passed { "pass" } else { "FAIL" }.into()
}

pub(super) fn checks(out: &mut impl Write, checks: &[Check]) -> io::Result<()> {
    let rows = checks.iter().cloned().map(|check| {
        let judged = check.measured() || !check.passed;
        let result = if judged { verdict(check.passed) } else { "-".into() };
        [check.name, check.found, check.allowed, result]
    });
    table(out, ["Check", "Found", "Allowed", "Result"], rows)
}

pub(super) fn conclusion(
    out: &mut impl Write,
    checks: &[Check],
    limits: &[String],
) -> io::Result<()> {
    if !limits.is_empty() {
        writeln!(out, "\nThese figures may show the tester's limit, and not the gateway's:")?;
        limits.iter().try_for_each(|limit| writeln!(out, "  {limit}"))?;
    }
    let unmeasured = checks.iter().filter(|check| !check.measured());
    let unmeasured = Vec::from_iter(unmeasured.map(|check| check.name.as_str()));
    if !unmeasured.is_empty() {
        writeln!(out, "\nNot measured, for lack of samples: {}.", unmeasured.join(", "))?;
    }
    writeln!(out, "\n{}", if checks.iter().all(|it| it.passed) { "Passed." } else { "Failed." })
}

pub(super) fn table<const N: usize>(
    out: &mut impl Write,
    header: [&str; N],
    rows: impl Iterator<Item = [String; N]>,
) -> io::Result<()> {
    let mut table = Table::new();
    table.load_preset(presets::NOTHING).set_header(header.map(str::to_uppercase)).add_rows(rows);
    writeln!(out, "\n{}", table.trim_fmt())
}
