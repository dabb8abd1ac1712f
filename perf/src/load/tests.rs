//! The verifier against a small relay in memory, which is honest or has one fault.

use std::net::SocketAddr;
use std::time::{Duration, SystemTime};

use hdrhistogram::serialization::interval_log::{IntervalLogIterator, LogEntry};
use mbms_control_api::v1::{GatewayStatus, WorkerStatus};
use mbms_wire::floor::Message;
use mbms_wire::subchannel::{self, Dialect, Subchannel};
use mbms_wire::{Marking, Ssrc, ip};

use super::checks::Thresholds;
use super::outcome::{Outcome, Tester, Trial};
use super::scenario::{BUILT_IN, Scenario};
use super::times::Latencies;
use super::traffic::{Content, Event, Traffic};
use super::verify::Verifier;
use super::{command, host, names, search, table};
use crate::host::CpuTime;

const MS: Duration = Duration::from_millis(1);
const STALL_AT: Duration = Duration::from_secs(8);
const CROWDED: &str = "duration = '20s'\nbitrate = 400000\n[[groups]]\npause = '12s'";

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fault {
    None,
    Drop,
    Duplicate,
    Reorder,
    Delay,
    Alter,
    OverAdmit,
    UnderAdmit,
    Renumber,
    NoReplay,
    NoMaps,
    LateMaps,
    /// Stops for this many milliseconds, and then drops the older half of the voice that waited.
    Stall(u32),
}

pub(super) fn on_air(port: u16, payload: &[u8]) -> Vec<u8> {
    let (from, to) = (([192, 0, 2, 1], port).into(), SocketAddr::new(names::multicast(0), port));
    [ip::Headers::for_payload(from, to, Marking::default(), payload).as_bytes(), payload].concat()
}

pub(super) fn map(group: usize) -> Vec<u8> {
    let (address, uri, port) = (names::multicast(0), names::uri(group), group as u16 + 2);
    let subchannel =
        Subchannel { address, media_port: port, floor_port: port, audio_line: 1, floor_line: 2 };
    let tmgi = "00000100f110".parse().unwrap();
    let map = subchannel::Message::Map { group: uri.as_bytes(), tmgi, subchannel };
    on_air(1, map.build(Dialect::default(), Ssrc(1)).finish().unwrap())
}

/// Serves one bearer, first come first served. Returns its packets, and the voice it refused.
fn relay(scenario: &Scenario, fault: Fault) -> (Vec<(Duration, Vec<u8>)>, u64) {
    let slots = match fault {
        Fault::OverAdmit => 5,
        Fault::UnderAdmit => 3,
        _ => 4,
    };
    let events: Vec<Event> = Traffic::new(scenario).collect();
    let end = scenario.duration;
    let repeats = |from: Duration, period, until| {
        (0..).map(move |count: u32| from + period * count).take_while(move |&at| at < until)
    };
    let (mut air, mut queue, mut refused, mut packet) = (Vec::new(), Vec::new(), 0, Vec::new());
    for (place, event) in events.iter().enumerate() {
        let (at, port) = (event.at + MS, event.group as u16 + 2);
        event.write(&mut packet);
        match event.content {
            Content::Taken => queue.push(event.group),
            Content::Idle => queue.retain(|&group| group != event.group),
            Content::Voice { .. } if !queue.iter().take(slots).any(|&it| it == event.group) => {
                refused += 1;
                continue;
            }
            Content::Voice { index, .. } => {
                let hit = index % 100 == 50;
                packet[30] ^= u8::from(hit && fault == Fault::Alter);
                let times = match fault {
                    Fault::Drop if hit => vec![],
                    Fault::Duplicate if hit => vec![at, at],
                    Fault::Reorder if hit => vec![at + 25 * MS],
                    Fault::Stall(ms) if (STALL_AT..STALL_AT + ms * MS / 2).contains(&at) => vec![],
                    Fault::Delay => vec![at + 30 * MS],
                    _ => vec![at],
                };
                air.extend(times.into_iter().map(|at| (at, on_air(port, &packet))));
                continue;
            }
        }
        if event.state() == 1 && fault != Fault::NoMaps {
            let first = if fault == Fault::LateMaps { at + 30 * MS } else { at };
            air.extend(repeats(first, scenario.map, end).map(|at| (at, map(event.group))));
        }
        air.push((at, on_air(port, &packet)));
        if fault == Fault::Renumber {
            let stamped = Message::parse(&packet).unwrap().stamped(Some(event.state() as u16 - 1));
            packet = stamped.finish().unwrap().to_vec();
        }
        let is_next = |it: &&Event| it.group == event.group && it.state() > event.state();
        let is_state = |it: &&Event| !matches!(it.content, Content::Voice { .. });
        let until = events[place..].iter().filter(is_state).find(is_next).map_or(end, |it| it.at);
        let taken = event.content == Content::Taken;
        let period = if taken { scenario.replay_taken } else { scenario.replay_idle };
        if fault != Fault::NoReplay {
            air.extend(repeats(at + period, period, until).map(|at| (at, on_air(port, &packet))));
        }
    }
    air.sort_by_key(|(at, _)| *at);
    if let Fault::Stall(ms) = fault {
        let held = air.iter_mut().filter(|(at, _)| *at >= STALL_AT);
        held.for_each(|(at, _)| *at = (STALL_AT + ms * MS).max(*at));
    }
    (air, refused)
}

fn judge(text: &str, fault: Fault) -> (Outcome, Latencies, u64) {
    let scenario = Scenario::parse(text).unwrap();
    let (air, refused) = relay(&scenario, fault);
    let (mut verifier, mut traffic) =
        (Verifier::new(&scenario), Traffic::new(&scenario).peekable());
    for (now, packet) in air {
        while let Some(event) = traffic.next_if(|event| event.at <= now) {
            verifier.sent(&event);
        }
        verifier.on_bearer(now, &packet);
    }
    let (mut outcome, latencies) = verifier.finish(scenario.duration);
    outcome.checks = Thresholds { max_p99: Some(28 * MS), ..Default::default() }.check(&outcome);
    (outcome, latencies, refused)
}

fn failures(text: &str, fault: Fault) -> Vec<String> {
    let checks = judge(text, fault).0.checks;
    checks.into_iter().filter(|check| !check.passed).map(|check| check.name).collect()
}

#[test]
fn an_honest_relay_passes_and_what_it_refused_is_not_loss() {
    let (outcome, _, refused) = judge(CROWDED, Fault::None);
    assert!(outcome.passed(), "{:?}", outcome.checks);
    let totals = &outcome.totals;
    assert!(refused > 500);
    assert_eq!((totals.no_slot, totals.delivered), (refused, totals.sent - refused));
    assert_eq!(totals.peak_slots, 4);
    assert_eq!((outcome.latency.p50_us, outcome.replay_taken.p50_us / 1000), (1000, 500));
    assert!(outcome.late_entry.count > 5);
    assert_eq!(outcome.timeline.spans.iter().filter_map(|span| span.slot).max(), Some(3));
}

#[test]
fn each_fault_fails_its_own_checks_and_no_other() {
    let cases: [(Fault, &[&str]); 11] = [
        (Fault::Drop, &["loss"]),
        (Fault::Duplicate, &["duplicates"]),
        (Fault::Reorder, &["out of order"]),
        (Fault::Delay, &["latency p99"]),
        (Fault::Alter, &["loss", "corrupt"]),
        (Fault::OverAdmit, &["slots"]),
        (Fault::UnderAdmit, &["loss"]),
        (Fault::Renumber, &["miscorrelated", "replay of Taken", "replay of Idle", "late entry"]),
        (Fault::NoReplay, &["replay of Taken", "replay of Idle", "late entry"]),
        (Fault::NoMaps, &["voice before its Map", "late entry"]),
        (Fault::LateMaps, &["voice before its Map"]),
    ];
    for (fault, expected) in cases {
        assert_eq!(failures(CROWDED, fault), expected, "{fault:?}");
    }
}

#[test]
fn what_a_stall_drops_is_loss_however_long_it_is() {
    for (seed, ms) in (1..=4).flat_map(|seed| [100, 400, 2500].map(|ms| (seed, ms))) {
        let (outcome, _, refused) = judge(&format!("seed = {seed}\n{CROWDED}"), Fault::Stall(ms));
        let totals = outcome.totals;
        let dropped = totals.sent - totals.delivered - refused;
        assert!(dropped > 0 && totals.lost >= dropped, "{seed}, {ms}: {dropped} of {totals:?}");
    }
}

#[test]
fn no_more_finds_no_slot_than_the_gateway_says_it_refused() {
    let (honest, _, refused) = judge(CROWDED, Fault::None);
    let status = |no_slot| {
        let worker =
            WorkerStatus { unsent: [("no_slot".into(), no_slot)].into(), ..Default::default() };
        GatewayStatus { workers: vec![worker], ..Default::default() }
    };
    let restarted = GatewayStatus { start_time: Some(SystemTime::UNIX_EPOCH.into()), ..status(0) };
    for (after, lost) in [
        (status(100 + refused), 0),
        (status(200 + refused), 0),
        (status(93 + refused), 7),
        (GatewayStatus::default(), 0),
        (restarted, 0),
    ] {
        let mut outcome = honest.clone();
        command::cross_check(&mut outcome, &status(100), &after);
        assert_eq!((outcome.totals.lost, outcome.totals.no_slot), (lost, refused - lost));
    }
}

#[test]
fn checks_without_samples_say_so() {
    let outcome = judge(&CROWDED.replace("20s", "300ms"), Fault::None).0;
    let mut text = Vec::new();
    table::write(&outcome, &mut text).unwrap();
    let text = String::from_utf8(text).unwrap();
    for name in ["replay of Taken", "replay of Idle", "late entry"] {
        let row = text.lines().find(|line| line.contains(name)).unwrap();
        assert!(row.contains("not measured") && !row.contains("pass"), "{text}");
    }
    let asked = Thresholds { max_late_entry: Some(900 * MS), ..Default::default() }.check(&outcome);
    assert!(asked.iter().any(|check| check.name == "late entry" && !check.passed));
}

#[test]
fn a_relay_that_ignores_the_bit_rate_is_caught() {
    let narrow = CROWDED.replace("400000", "100000");
    assert_eq!(failures(&narrow, Fault::None), ["bearers over bit rate"]);
}

#[test]
fn a_relay_without_fallback_loses_exactly_what_found_no_slot() {
    let (outcome, _, refused) = judge(&format!("{CROWDED}\nlisteners = 2"), Fault::None);
    assert_eq!(outcome.totals.lost, 2 * refused);
}

#[test]
fn the_latency_log_has_an_interval_for_each_second() {
    let log = judge(CROWDED, Fault::None).1.log(SystemTime::UNIX_EPOCH).unwrap();
    let maxima = IntervalLogIterator::new(&log).filter_map(|entry| match entry.unwrap() {
        LogEntry::Interval(interval) => Some(interval.max()),
        _ => None,
    });
    assert_eq!(maxima.take(20).collect::<Vec<_>>(), [1.0; 20]);
}

#[test]
fn the_seed_alone_decides_the_traffic() {
    let events = |seed| Traffic::new(&Scenario { seed, ..Scenario::default() }).collect::<Vec<_>>();
    assert!(events(1) == events(1) && events(1) != events(2));
    assert!(events(1).is_sorted_by_key(|event| event.at));
}

#[test]
fn silence_takes_its_share_of_the_time_at_an_eighth_of_the_rate() {
    let scenario =
        Scenario::parse("[[groups]]\npause = '0s'\nburst = '1h'\nsilence = 0.5").unwrap();
    let (packets, expected) = (Traffic::new(&scenario).count(), 20.0 * 30.0 * (25.0 + 25.0 / 8.0));
    assert!((packets as f64 / expected - 1.0).abs() < 0.05, "{packets}");
}

#[test]
fn built_in_scenarios_are_valid_and_bad_ones_are_explained() {
    for (name, _) in BUILT_IN {
        assert_eq!(Scenario::find(name).unwrap().name, name);
    }
    for (text, words) in [
        ("slot = 4", "unknown field `slot`"),
        ("slots = 0", "slots is 0; give from 1 to 64"),
        ("pace = nan", "pace is NaN"),
        ("codec = 13", "give one of [6.6,"),
        ("[[groups]]\nbearers = 2", "groups \"group\": bearers is 2"),
    ] {
        let error = format!("{:#}", Scenario::parse(text).unwrap_err());
        assert!(error.contains(words), "{error}");
    }
}

#[test]
fn a_search_closes_in_on_the_limit_from_either_side() {
    for limit in [0.3, 37.0] {
        let (mut trials, mut next) = (Vec::new(), Some(1.0));
        while let Some(pace) = next {
            trials.push(Trial { pace, passed: pace <= limit, ..Trial::default() });
            next = search::next_pace(&trials);
        }
        let best = trials.iter().rfind(|trial| trial.passed).unwrap();
        assert!(best.pace > limit / 1.05 && trials.len() <= 12, "{trials:?}");
    }
}

#[test]
fn stolen_time_is_named_as_a_limit() {
    let before = CpuTime::parse("cpu  10 0 10 80 0 0 0 0 0 0\ncpu0 1");
    let stolen_share = CpuTime::parse("cpu  40 0 20 115 0 0 0 25 7 0").stolen_since(before);
    let limits = host::limits(&Tester { stolen_share, ..Tester::default() });
    assert!(matches!(&limits[..], [only] if only.contains("took 25%")), "{limits:?}");
}
