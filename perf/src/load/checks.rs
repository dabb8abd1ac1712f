//! The thresholds that decide whether a run passes.

use std::time::Duration;

use clap::Args;
use mbms_input::duration;
use mbms_input::percentage::PercentageUnit;

use super::outcome::{Check, Distribution, Outcome};

/// How far past its period a repeat may come, since signalling may have to wait for room.
const PERIOD_TOLERANCE: f64 = 1.5;
/// Other allowances grow with the latency, so without a bound a slow relay would pass them all.
const MAX_LATENCY: Duration = Duration::from_secs(1);

/// The limits that a user sets. Faults of correctness are never allowed.
#[derive(Clone, Debug, Default, Args)]
#[command(next_help_heading = "Thresholds")]
pub struct Thresholds {
    /// The most loss, in percent, such as 0.1%.
    #[arg(long, value_name = "PERCENT", default_value = "0%", value_parser = PercentageUnit::Percent)]
    pub max_loss: f64,
    /// The most voice without a slot, in percent, such as 5%.
    #[arg(long, value_name = "PERCENT", value_parser = PercentageUnit::Percent)]
    pub max_no_slot: Option<f64>,
    /// The longest 99th percentile of latency, such as 5ms.
    #[arg(long, value_name = "TIME", value_parser = duration::parse)]
    pub max_p99: Option<Duration>,
    /// The longest latency. Without it, 1s.
    #[arg(long, value_name = "TIME", value_parser = duration::parse)]
    pub max_latency: Option<Duration>,
    /// The longest late entry. Without it, what the scenario's timers allow.
    #[arg(long, value_name = "TIME", value_parser = duration::parse)]
    pub max_late_entry: Option<Duration>,
}

impl Thresholds {
    /// Holds an outcome against the limits.
    pub fn check(&self, outcome: &Outcome) -> Vec<Check> {
        let Outcome { scenario, totals, latency, .. } = outcome;
        let allowance = |period: Duration| {
            period.mul_f64(PERIOD_TOLERANCE) + Duration::from_micros(latency.max_us)
        };
        let replay = |name, gaps: &Distribution, period: Duration| {
            let mut check = longest(name, gaps, allowance(period));
            let least = period.div_f64(PERIOD_TOLERANCE).as_micros() as u64;
            // A few gaps say little, since one hold-up shortens the next.
            if gaps.count >= 20 && gaps.p50_us < least {
                let allowed = format!("at least {}", milliseconds(least));
                let found = format!("median {}", milliseconds(gaps.p50_us));
                check = Check { found, allowed, passed: false, ..check };
            }
            check
        };
        let late_entry = allowance(scenario.map + scenario.replay_taken);
        let mut late_entry =
            longest("late entry", &outcome.late_entry, self.max_late_entry.unwrap_or(late_entry));
        // A limit that the user asked for has to be shown to hold.
        late_entry.passed &= late_entry.measured() || self.max_late_entry.is_none();
        let mut checks = vec![
            Check::new("voice sent", totals.sent, "at least 1", totals.sent > 0),
            count("not sent", outcome.tester.unsent, 0),
            share("loss", totals.loss(), self.max_loss),
            count("duplicates", totals.duplicates, 0),
            count("out of order", totals.reordered, 0),
            count("corrupt", totals.corrupt, 0),
            count("voice before its Map", totals.unmapped, 0),
            count("slots", totals.peak_slots.into(), scenario.slots.into()),
            count("bearers over bit rate", totals.over_bitrate, 0),
            share("floor states lost", floor_loss(outcome), self.max_loss),
            count("miscorrelated", totals.miscorrelated, 0),
            replay("replay of Taken", &outcome.replay_taken, scenario.replay_taken),
            replay("replay of Idle", &outcome.replay_idle, scenario.replay_idle),
            late_entry,
        ];
        checks.extend(self.max_no_slot.map(|most| share("no slot", outcome.no_slot_share, most)));
        checks.extend(self.max_p99.map(|most| time("latency p99", latency.p99_us, most)));
        checks.push(time("latency max", latency.max_us, self.max_latency.unwrap_or(MAX_LATENCY)));
        checks
    }
}

/// Against the states sent, two for each burst, so a state lost on several paths counts for each.
fn floor_loss(outcome: &Outcome) -> f64 {
    (outcome.totals.floor_lost as f64 / (2 * outcome.totals.bursts).max(1) as f64).min(1.0)
}

pub(super) fn milliseconds(micros: u64) -> String {
    format!("{:.3} ms", micros as f64 / 1e3)
}

pub(super) fn count(name: &str, found: u64, most: u64) -> Check {
    Check::new(name, found, most, found <= most)
}

fn share(name: &str, share: f64, most: f64) -> Check {
    Check::new(name, format!("{:.4}%", 100.0 * share), format!("{most}%"), 100.0 * share <= most)
}

fn longest(name: &str, times: &Distribution, most: Duration) -> Check {
    let check = time(name, times.max_us, most);
    if times.count == 0 { Check { found: Check::NOT_MEASURED.into(), ..check } } else { check }
}

fn time(name: &str, micros: u64, most: Duration) -> Check {
    let most = most.as_micros() as u64;
    Check::new(name, milliseconds(micros), milliseconds(most), micros <= most)
}
