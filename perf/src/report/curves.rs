//! Latency by percentile, and the run second by second.

use super::chart::{ChartAxis, ChartSeries, lines};
use super::markup::{element, percent, rounded, time};
use crate::load::outcome::{Distribution, Outcome, Second};

/// A longer run is drawn in steps of several seconds.
const MAX_STEPS: usize = 400;

/// Both axes are logarithmic, since the tail is what matters and may be 1,000 times the median.
pub(super) fn latency(outcome: &Outcome) -> String {
    if outcome.latency.curve.is_empty() {
        return element("p", "note", "No voice came back, so no latency was measured.");
    }
    // The samples say nothing about what is rarer than one of them.
    let nines = (outcome.latency.count as f64).log10().ceil().clamp(1.0, 7.0);
    let points = |distribution: &Distribution| {
        let point = |&(percentile, us): &(f64, u64)| {
            let rarity = -(1.0 - percentile / 100.0).max(0.0).log10();
            (rarity.min(nines), (us.max(1) as f64).log10())
        };
        distribution.curve.iter().map(point).collect()
    };
    let series = [
        ChartSeries {
            name: "Tester's lag",
            class: "grey",
            points: points(&outcome.tester.send_lag),
        },
        ChartSeries {
            name: "Latency, lag included",
            class: "blue",
            points: points(&outcome.latency),
        },
    ];

    let percentile = |nines: u8| {
        let decimals = usize::from(nines.saturating_sub(2));
        (nines.into(), format!("{:.decimals$}%", 100.0 - 100.0 / 10_f64.powi(nines.into())))
    };
    let mut ticks: Vec<_> = (0..=nines as u8).map(percentile).collect();
    ticks.push((2_f64.log10(), "50%".into()));
    let x = ChartAxis { low: 0.0, high: nines, ticks };

    let values = || series.iter().flat_map(|series| &series.points).map(|point| point.1);
    let low = values().fold(f64::MAX, f64::min).floor();
    let high = values().fold(low + 1.0, f64::max).ceil();
    let decade = |power: i32| (power.into(), time(10_f64.powi(power)));
    let y = ChartAxis { low, high, ticks: (low as i32..=high as i32).map(decade).collect() };
    lines("From the scheduled time, by percentile", 220.0, &x, &y, &series)
}

pub(super) fn over_time(outcome: &Outcome) -> String {
    let seconds = &outcome.seconds;
    if seconds.is_empty() {
        return String::new();
    }
    let end = outcome.scenario.duration.as_secs_f64().min(seconds.len() as f64);
    let width = seconds.len().div_ceil(MAX_STEPS);
    // `value` gets the seconds of one step, and how much of them the run covered.
    let series = |name, class, value: &dyn Fn(&[Second], f64) -> f64| {
        let step = |(index, step): (usize, &[Second])| {
            let from = (index * width) as f64;
            let to = end.min(from + step.len() as f64);
            (from < to).then(|| [from, to].map(|at| (at, value(step, to - from))))
        };
        let points = seconds.chunks(width).enumerate().filter_map(step).flatten().collect();
        ChartSeries { name, class, points }
    };
    let rate = |name, class, field: fn(&Second) -> u64| {
        series(name, class, &|step, length| step.iter().map(field).sum::<u64>() as f64 / length)
    };
    let chart = |title: &str, height, label: fn(f64) -> String, series: &[ChartSeries]| {
        let most = series.iter().flat_map(|series| &series.points).fold(0.0, |a, b| b.1.max(a));
        lines(title, height, &ChartAxis::seconds(end), &ChartAxis::holding(most, label), series)
    };

    let throughput = [
        rate("Sent", "grey", |second| second.sent),
        rate("Copies delivered", "blue", |second| second.delivered),
        rate("Copies without a slot", "amber", |second| second.no_slot),
    ];
    let longest = series("Longest", "blue", &|step, _| {
        step.iter().map(|second| second.max_latency_us).max().unwrap_or(0) as f64
    });
    let lost = format!("Copies lost each second ({} in all)", percent(outcome.totals.loss()));
    element("p", "note", "A copy is one voice packet on one bearer, or to one listener.")
        + &chart("Voice packets each second", 170.0, rounded, &throughput)
        + &chart(&lost, 80.0, rounded, &[rate("Lost", "red", |second| second.lost)])
        + &chart("Latency over time", 100.0, time, &[longest])
}
