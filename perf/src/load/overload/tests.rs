use std::time::Duration;

use fastrand::Rng;

use super::capacity::{self, CapacityTrial};
use super::ledger::DeliveryLog;
use super::script::{FAN_OUT, OverloadScript, TALKER_RATE, witnesses};
use super::steal::StolenTime;
use super::{OverloadReport, OverloadStats, verdict};

const CAPACITY: f64 = 20.0 * TALKER_RATE;
/// So many groups, with their pauses, fill the capacity.
const HEARD: usize = 21;

/// One packet on one bearer.
#[derive(Clone, Copy)]
struct Sample {
    group: usize,
    bearer: usize,
    /// None for a floor message.
    frame: Option<usize>,
    sent: Duration,
}

fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

fn by_rank(sample: Sample) -> Option<Duration> {
    (sample.frame.is_none() || sample.group < HEARD).then_some(ms(2))
}

/// The report on a gateway that gives each copy this delay, or loses it.
fn report(steal: &StolenTime, gateway: impl Fn(Sample) -> Option<Duration>) -> OverloadReport {
    let script = OverloadScript::incident(3.0 * CAPACITY, ms(10_000), &mut Rng::with_seed(1));
    let (cues, mut ledger, mut unread) = (script.cues(), DeliveryLog::new(script), 0);
    for (sent, burst, place) in cues {
        let script = ledger.script.bursts[burst];
        let frame = Some(place).filter(|place| (1..=script.frames as usize).contains(place));
        ledger.note_sent((burst, place), sent);
        for bearer in 0..FAN_OUT {
            match gateway(Sample { group: script.group, bearer, frame, sent }) {
                Some(_) if witnesses(script.group) & 1 << bearer == 0 => unread += 1,
                Some(delay) => ledger.note_heard((burst, place), bearer, sent + delay),
                None => {}
            }
        }
    }
    let incident = OverloadStats::new(&ledger, steal, unread);
    let report = OverloadReport { capacity: CAPACITY, incident, ..OverloadReport::default() };
    OverloadReport { checks: verdict::checks(&report), ..report }
}

fn failed(report: &OverloadReport) -> Vec<String> {
    verdict::checks(report).into_iter().filter(|it| !it.passed).map(|it| it.name).collect()
}

/// The checks that fail when `fault` picks copies that are lost besides those that are shed.
fn failed_by_losing(fault: impl Fn(Sample) -> bool) -> Vec<String> {
    failed(&report(&StolenTime::default(), |it| by_rank(it).filter(|_| !fault(it))))
}

#[test]
fn a_gateway_that_sheds_whole_bursts_by_rank_passes_in_every_form_of_the_report() {
    let report = report(&StolenTime::default(), by_rank);
    assert!(report.passed(), "{:?}", report.checks);
    let mut text = Vec::new();
    report.write(&mut text).unwrap();
    for page in [String::from_utf8(text).unwrap(), crate::report::overload_html(&report)] {
        for word in ["floor messages", "imminent peril", "2.000 ms", "Passed"] {
            assert!(page.contains(word), "no {word} in {page}");
        }
    }
    let json = serde_json::to_value(&report).unwrap();
    assert_eq!(json["incident"]["normal"]["bursts"]["in_part"], 0);
    assert!(json["incident"]["normal"]["bursts"]["not_at_all"].as_u64() > Some(100));
}

#[test]
fn one_lost_copy_of_an_emergency_frame_fails() {
    let fault =
        |it: Sample| (it.group, it.bearer, it.frame) == (0, 77, Some(9)) && it.sent < ms(2000);
    assert_eq!(failed_by_losing(fault), ["emergency frames lost"]);
}

#[test]
fn a_lost_floor_message_of_a_shed_group_fails() {
    assert_eq!(failed_by_losing(|it| (it.group, it.bearer) == (40, 0)), ["floor messages lost"]);
}

#[test]
fn bursts_with_holes_fail() {
    let fault = |it: Sample| it.group > 10 && it.frame == Some(50);
    assert_eq!(failed_by_losing(fault), ["bursts heard only in part"]);
}

#[test]
fn shedding_more_than_is_needed_fails() {
    let fault = |it: Sample| it.group >= 17 && it.frame.is_some();
    assert_eq!(failed_by_losing(fault), ["copies delivered, of capacity"]);
}

#[test]
fn serving_only_the_witnesses_fails() {
    let fault = |it: Sample| it.group > 0 && it.bearer == 5;
    assert_eq!(failed_by_losing(fault), ["copies missing on unread bearers"]);
}

#[test]
fn a_run_that_never_overloaded_the_worker_fails() {
    assert_eq!(failed(&report(&StolenTime::default(), |_| Some(ms(2)))), ["load over capacity"]);
}

#[test]
fn a_drop_without_regard_to_rank_fails() {
    let mut report = report(&StolenTime::default(), by_rank);
    report.gateway_drops.insert("dropped (overload)".into(), 9000);
    assert!(failed(&report).is_empty());
    report.gateway_drops.insert("dropped (kernel)".into(), 1);
    assert_eq!(failed(&report), ["drops other than overload"]);
}

#[test]
fn a_late_emergency_is_excused_only_by_time_stolen_meanwhile() {
    let stall = ms(4000)..ms(4600);
    let stalled = |it: Sample| {
        by_rank(it).map(|delay| if stall.contains(&it.sent) { stall.end - it.sent } else { delay })
    };
    let stolen_from = |first: u32| {
        let reading = |tick: u32| (ms(10) * tick, tick.saturating_sub(first).min(60));
        StolenTime((0..1100).map(reading).collect())
    };
    assert!(failed(&report(&stolen_from(400), stalled)).is_empty());
    for steal in [StolenTime::default(), stolen_from(800)] {
        assert_eq!(failed(&report(&steal, stalled)), ["emergency's 99%, less stolen time"]);
    }
}

#[test]
fn the_search_finds_the_capacity_despite_a_hiccup() {
    for most in [0, 3, 7, 33, 200, 448] {
        let mut steps = Vec::new();
        while let Some(talkers) = capacity::next_talkers(&steps) {
            let frames_lost = u64::from(talkers > most || steps.is_empty());
            steps.push(CapacityTrial { talkers, delivered: talkers as f64, frames_lost });
        }
        let found = capacity::found(&steps).unwrap_or(0.0);
        assert!((0.95 * most as f64..=most as f64).contains(&found), "{steps:?}");
    }
}
