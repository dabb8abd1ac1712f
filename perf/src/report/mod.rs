//! A load test's outcome as one HTML page, which needs no script, network or other file.

mod chart;
mod curves;
mod markup;
mod overload;
mod tables;
#[cfg(test)]
mod tests;
mod timeline;

use markup::{count, element, escape, percent, section, time};
pub(crate) use overload::html as overload_html;

use crate::load::outcome::Outcome;

const STYLE: &str = include_str!("style.css");

/// The whole page.
pub fn html(outcome: &Outcome) -> String {
    let duration = outcome.scenario.duration.as_secs_f64();
    let limits = outcome.tester.limits.iter().map(|limit| element("p", "warning", limit));
    let body = [
        header(outcome),
        section("The tester may have been the limit", &limits.collect::<String>()),
        section("Checks", &tables::checks(&outcome.checks)),
        section("Search for the loss-free rate", &tables::search(&outcome.search)),
        section("Latency", &(curves::latency(outcome) + &tables::times(outcome))),
        section("Throughput and loss", &curves::over_time(outcome)),
        section("Slots", &timeline::slots(&outcome.timeline, duration)),
        section("Totals", &tables::totals(outcome)),
        section("Hardware and settings", &tables::settings(outcome)),
    ];
    page(&outcome.scenario.name, &body.concat())
}

fn page(name: &str, body: &str) -> String {
    format!(
        "<!DOCTYPE html>\n<html lang=\"en\"><head><meta charset=\"utf-8\">\n\
         <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
         <meta http-equiv=\"Content-Security-Policy\" \
         content=\"default-src 'none'; style-src 'unsafe-inline'\">\n\
         <title>Load test: {}</title>\n<style>\n{STYLE}</style></head>\n<body>\n{body}</body></html>\n",
        escape(name),
    )
}

fn header(outcome: &Outcome) -> String {
    let (class, verdict) = tables::verdict(outcome.passed());
    let latency = |us| if outcome.latency.count == 0 { "–".into() } else { time(us as f64) };
    let tiles = [
        (class, verdict.into(), "Result"),
        ("", count(outcome.totals.sent), "Voice packets sent"),
        ("", percent(outcome.totals.loss()), "Lost"),
        ("", percent(outcome.no_slot_share), "Found no slot"),
        ("", latency(outcome.latency.p50_us), "Median latency"),
        ("", latency(outcome.latency.p99_us), "99th percentile"),
    ]
    .map(|(class, value, name)| format!("<div>{}{name}</div>\n", element("b", class, &value)));
    format!(
        "<header>{}<h1>{}</h1>{}\n<div class=\"tiles\">{}</div></header>\n",
        element("p", "note", &format!("MBMS gateway load test, {}", outcome.setup.started)),
        escape(&outcome.scenario.name),
        element("p", "", &outcome.scenario.description),
        tiles.concat()
    )
}
