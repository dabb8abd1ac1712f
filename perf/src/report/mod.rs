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

use crate::load::outcome::{Outcome, Setup};

const STYLE: &str = include_str!("style.css");

/// The whole page.
pub fn html(outcome: &Outcome) -> String {
    let duration = outcome.scenario.duration.as_secs_f64();
    let body = [
        headline(outcome),
        limits(&outcome.tester.limits),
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

fn headline(outcome: &Outcome) -> String {
    let (class, verdict) = tables::verdict(outcome.passed());
    let latency = |us| if outcome.latency.count == 0 { "–".into() } else { time(us as f64) };
    let tiles = [
        (class, verdict.into(), "Result"),
        ("", count(outcome.totals.sent), "Voice packets sent"),
        ("", percent(outcome.totals.loss()), "Lost"),
        ("", percent(outcome.no_slot_share), "Found no slot"),
        ("", latency(outcome.latency.p50_us), "Median latency"),
        ("", latency(outcome.latency.p99_us), "99th percentile"),
    ];
    let description = element("p", "", &outcome.scenario.description);
    header(&outcome.scenario.name, &outcome.setup, &description, &tiles)
}

/// `summary` is HTML. Each tile has a CSS class, a value and a name.
fn header(title: &str, setup: &Setup, summary: &str, tiles: &[(&str, String, &str)]) -> String {
    let tile = |(class, value, name): &(&str, String, &str)| {
        format!("<div>{}{name}</div>\n", element("b", class, value))
    };
    format!(
        "<header>{}<h1>{}</h1>{summary}\n<div class=\"tiles\">{}</div></header>\n",
        element("p", "note", &format!("MBMS gateway load test, {}", setup.started)),
        escape(title),
        String::from_iter(tiles.iter().map(tile))
    )
}

fn limits(limits: &[String]) -> String {
    let warnings = limits.iter().map(|limit| element("p", "warning", limit));
    section("The tester may have been the limit", &String::from_iter(warnings))
}
