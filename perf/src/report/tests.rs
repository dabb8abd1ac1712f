use std::time::Duration;

use super::*;
use crate::load::outcome::{Check, Second, Setup, Span, Timeline};

fn span(slot: Option<u32>, start: f64, end: f64) -> Span {
    Span { group: "fire-1".into(), slot, emergency: false, start, end }
}

fn with_spans(spans: Vec<Span>) -> Outcome {
    Outcome { timeline: Timeline { bearer: "north".into(), slots: 1, spans }, ..Outcome::default() }
}

/// An outcome with `text` wherever a user or a gateway chooses the words.
fn saying(text: &str) -> Outcome {
    let text = || text.to_owned();
    let mut outcome = with_spans(vec![Span { group: text(), ..span(Some(0), 0.0, 30.0) }]);
    outcome.timeline.bearer = text();
    (outcome.scenario.name, outcome.scenario.description) = (text(), text());
    outcome.scenario.groups[0].name = text();
    outcome.totals.gateway_drops.insert(text(), 1);
    outcome.tester.limits.push(text());
    outcome.checks.push(Check { name: text(), found: text(), allowed: text(), passed: true });
    outcome.setup = Setup {
        started: text(),
        cpu: text(),
        kernel: text(),
        tester_backend: text(),
        gateway: text(),
        gateway_version: text(),
        gateway_backend: text(),
        ..Setup::default()
    };
    outcome
}

#[test]
fn text_from_users_stays_text() {
    let page = html(&saying("</title><script>\"a\" & 'b'"));
    let escaped = "&lt;/title&gt;&lt;script&gt;&quot;a&quot; &amp; &#39;b&#39;";
    assert_eq!(page.replace(escaped, "plain"), html(&saying("plain")));
}

#[test]
fn the_page_refers_to_nothing_outside_itself() {
    let page = html(&saying("plain"));
    for reference in ["<script", "src=", "href=", "url(", "@import", "://"] {
        assert!(!page.contains(reference), "{reference}");
    }
}

#[test]
fn one_failed_check_fails_the_headline() {
    let mut outcome = saying("plain");
    assert!(!html(&outcome).contains("Failed"));
    outcome.checks.push(Check::default());
    assert!(html(&outcome).contains(">Failed</b>"));
}

#[test]
fn a_run_in_which_nothing_came_back_says_so_and_draws_no_nonsense() {
    let page = html(&Outcome { seconds: vec![Second::default()], ..Outcome::default() });
    assert!(page.contains("No voice came back") && !page.contains("NaN"));
}

#[test]
fn a_twelve_hour_run_stays_small_and_keeps_its_one_bad_second() {
    let mut outcome = Outcome { seconds: vec![Second::default(); 43_200], ..Outcome::default() };
    outcome.scenario.duration = Duration::from_secs(43_200);
    outcome.seconds[20_001].max_latency_us = 800_000;
    let page = html(&outcome);
    assert!(page.len() < 100_000 && page.contains(">800 ms<"));
}

#[test]
fn the_timeline_has_a_row_for_each_burst_too_many_and_each_that_waits_at_once() {
    let waiting = [span(None, 1.0, 3.0), span(None, 2.0, 4.0), span(None, 3.5, 5.0)];
    let on_air = [span(Some(0), 0.0, 9.0), span(Some(1), 0.5, 9.0)];
    let page = html(&with_spans(on_air.into_iter().chain(waiting).collect()));
    let counts = [">Slot ", ">Excess<", ">Waiting<", "<rect"].map(|s| page.matches(s).count());
    assert_eq!(counts, [1, 1, 2, 5]);
}

#[test]
fn figures_keep_three_digits_however_small() {
    assert_eq!([0.0, 1.234e-8, 0.5, 1.0].map(percent), ["0%", "0.00000123%", "50%", "100%"]);
    assert_eq!([100, 1000, 12_345_678].map(count), ["100", "1,000", "12,345,678"]);
}
