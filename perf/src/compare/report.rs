//! The results as Markdown and as JSON.

use std::io::{self, Write};

use serde_json::{Map, Value, json};

use super::results::{ComparisonResults, ContenderOutcome, Quartiles, RoundSamples, percentile};
use super::{Contender, LoadPattern, Options, name, targets};

pub(super) fn markdown(
    options: &Options,
    results: &ComparisonResults,
    out: &mut impl Write,
) -> io::Result<()> {
    writeln!(
        out,
        "| Relay | CPU, µs a packet | × bare | × rtpengine | Added latency, median, µs \
         | 99th percentile | 99th from schedule | Lost |\n|---|---|---|---|---|---|---|---|"
    )?;
    let mut notes = Vec::new();
    for (&contender, outcome) in &results.outcomes {
        let title = contender.title();
        let cell = |spread: Option<Quartiles>, decimals| spread.map(|it| it.text(decimals));
        let ratio = |to| results.ratio(contender, to).map(|it| format!("{:.2}", it.median));
        let mut cells = match outcome {
            ContenderOutcome::NotInstalled => vec![Some("not installed".into())],
            ContenderOutcome::Failed(why) => {
                notes.push(format!("{title} failed: {why}"));
                vec![Some("failed".into())]
            }
            ContenderOutcome::Measured(samples) => {
                notes.extend(samples.version.iter().map(|version| format!("{title}: {version}")));
                let latency = results.added_latency(contender);
                vec![
                    cell(results.cost(contender), 2),
                    ratio(Contender::Bare),
                    ratio(Contender::Rtpengine),
                    cell(latency.map(|[median, _]| median), 1),
                    cell(latency.map(|[_, tail]| tail), 0),
                    Some(format!("{:.0}", percentile(&samples.tail_since_due, 0.5))),
                    Some((samples.lost + samples.lost_paced).to_string()),
                ]
            }
        };
        cells.resize(7, None);
        let cells: Vec<_> = cells.iter().map(|cell| cell.as_deref().unwrap_or("–")).collect();
        writeln!(out, "| {title} | {} |", cells.join(" | "))?;
    }
    other_loads(results, &mut notes, out)?;
    writeln!(out, "\n| Target | Measured | Result |\n|---|---|---|")?;
    for target in targets::judge(results) {
        let figure = target.measured.as_ref().map_or("–", |(figure, _)| figure);
        writeln!(out, "| {} | {figure} | {} |", target.goal, target.verdict())?;
    }
    let flows = results.load.flows();
    let (Options { rounds, round_ms, rate, .. }, rig) = (options, &results.rig);
    writeln!(
        out,
        "\n- Medians and quartiles of {rounds} rounds of {round_ms} ms: {flows} flows on veth and \
         one core. Latency is at {rate} packets a second.\n\
         - Taken off for the rig: {} µs of CPU and {:.1} µs of latency. Its own 99th percentile \
         from schedule, {:.0} µs, is not taken off.\n\
         - {}; {:.1}% of the core's time was stolen.",
        Quartiles::of(rig.cpu.iter().copied()).text(2),
        percentile(&rig.median_delay, 0.5),
        percentile(&rig.tail_since_due, 0.5),
        results.host,
        results.stolen_percent,
    )?;
    notes.iter().try_for_each(|note| writeln!(out, "- {note}"))
}

fn other_loads(
    results: &ComparisonResults,
    notes: &mut Vec<String>,
    out: &mut impl Write,
) -> io::Result<()> {
    if !results.others.is_empty() {
        writeln!(
            out,
            "\n| Load | Relay | CPU, µs a packet sent | × bare | × rtpengine | Lost |\n|---|---|---|---|---|---|"
        )?;
    }
    for results in &results.others {
        for (&contender, outcome) in &results.outcomes {
            let (load, title) = (results.load.title(), contender.title());
            let cell = |ratio: Option<Quartiles>| {
                ratio.map_or("–".into(), |it| format!("{:.2}", it.median))
            };
            match outcome {
                ContenderOutcome::NotInstalled => {}
                ContenderOutcome::Failed(why) => {
                    notes.push(format!("{load}: {title} failed: {why}"))
                }
                ContenderOutcome::Measured(samples) => writeln!(
                    out,
                    "| {load} | {title} | {} | {} | {} | {} |",
                    results.cost(contender).map(|it| it.text(2)).unwrap_or_default(),
                    cell(times_bare(results, contender)),
                    cell(results.ratio(contender, Contender::Rtpengine)),
                    samples.lost,
                )?,
            }
        }
    }
    Ok(())
}

/// Against the bare forwarder, or where packets are copied against the bare sender.
fn times_bare(results: &ComparisonResults, contender: Contender) -> Option<Quartiles> {
    match results.load {
        LoadPattern::LockStep | LoadPattern::Paced => results.ratio(contender, Contender::Bare),
        LoadPattern::Bearers | LoadPattern::Listeners | LoadPattern::Crowd => {
            results.ratio_to_sender(contender)
        }
    }
}

fn contenders(results: &ComparisonResults) -> Map<String, Value> {
    results.outcomes.iter().map(|(&it, outcome)| (name(it), entry(results, it, outcome))).collect()
}

fn other_load(results: &ComparisonResults) -> Value {
    json!({ "flows": results.load.flows(), "rig": rounds(&results.rig), "contenders": contenders(results) })
}

pub(super) fn json(options: &Options, results: &ComparisonResults) -> Value {
    let targets = targets::judge(results).into_iter().map(|target| {
        let figure = target.measured.as_ref().map(|(figure, _)| figure);
        json!({ "target": target.goal, "measured": figure, "result": target.verdict() })
    });
    json!({
        "host": results.host,
        "stolen_percent": results.stolen_percent,
        "flows": results.load.flows(),
        "rounds": options.rounds,
        "round_ms": options.round_ms,
        "latency_rate": options.rate,
        "rig": rounds(&results.rig),
        "contenders": contenders(results),
        "loads": results.others.iter().map(|it| (name(it.load), other_load(it))).collect::<Map<_, _>>(),
        "footprint": results.footprint.as_ref().map(|it| json!({
            "groups": super::ours::GROUPS,
            "resident_mib": it.resident_mib,
            "kib_a_further_group": it.kib_a_group,
            "idle_percent": it.idle_percent,
        })),
        "targets": targets.collect::<Vec<_>>(),
    })
}

fn entry(results: &ComparisonResults, contender: Contender, outcome: &ContenderOutcome) -> Value {
    let spread = |spread: Option<Quartiles>| {
        spread.map(|it| json!({ "median": it.median, "quartiles": [it.low, it.high] }))
    };
    let latency =
        results.added_latency(contender).filter(|_| results.load == LoadPattern::LockStep);
    match outcome {
        ContenderOutcome::NotInstalled => json!({ "status": "not installed" }),
        ContenderOutcome::Failed(why) => json!({ "status": "failed", "error": why }),
        ContenderOutcome::Measured(samples) => json!({
            "status": "measured",
            "version": samples.version,
            "cpu_us": spread(results.cost(contender)),
            "times_bare": spread(times_bare(results, contender)),
            "times_rtpengine": spread(results.ratio(contender, Contender::Rtpengine)),
            "added_median_us": spread(latency.map(|[median, _]| median)),
            "added_p99_us": spread(latency.map(|[_, tail]| tail)),
            "delivered": samples.delivered,
            "lost": samples.lost,
            "lost_at_latency_rate": samples.lost_paced,
            "rounds_with_rig": rounds(samples),
        }),
    }
}

fn rounds(samples: &RoundSamples) -> Value {
    json!({
        "cpu_us": samples.cpu,
        "median_us": samples.median_delay,
        "p99_us": samples.tail_delay,
        "p99_from_schedule_us": samples.tail_since_due,
    })
}
