//! The drill's verdict on recorded calls, good and bad.

use std::time::Duration;

use super::faults::{Fault, FaultRecord};
use super::report::Report;
use crate::soak::calls::{self, Path, Tick};
use crate::soak::ledger::VoiceLedger;
use crate::soak::report::Verdict;
use crate::soak::tests::relay;

fn episode(fault: Fault, end: Tick, was_stalled: bool) -> FaultRecord {
    FaultRecord {
        fault,
        ticks: std::array::from_fn(|_| 100..end),
        moved_pools: 1,
        longest_delay: 0,
        changes_back: Duration::ZERO,
        was_stalled,
    }
}

fn drain(losses: &[Tick], was_stalled: bool) -> (Option<u64>, Verdict) {
    let (mut report, mut ledger) = (Report::default(), VoiceLedger::default());
    ledger.losses = losses.into();
    report.add(&[episode(Fault::Drain, 200, was_stalled)], &[ledger]);
    (report.drain_gap_ms, report.judge())
}

/// Two pools carry calls. The second is silent for `gap` ticks of its outage; then `after` acts.
fn drill(
    fault: Fault,
    gap: Tick,
    was_stalled: bool,
    after: impl FnOnce(&mut VoiceLedger),
) -> Report {
    let mut pools = [VoiceLedger::default(), VoiceLedger::default()];
    let [spared, struck] = &mut pools;
    relay(spared, 1000, &[]);
    relay(struck, 130, &[]);
    struck.begin_outage(&Path::ALL);
    relay(struck, gap, &Path::ALL);
    struck.end_outage();
    relay(struck, 300, &[]);
    after(struck);
    pools.iter_mut().for_each(|pool| pool.judge_all_but(0));
    let mut report = Report::default();
    report.add(&[episode(fault, 130 + gap + 200, was_stalled)], &pools);
    report.verdict = report.judge();
    report
}

fn text(report: &Report) -> String {
    let mut out = Vec::new();
    report.write(&mut out).unwrap();
    String::from_utf8(out).unwrap()
}

#[test]
fn a_gap_runs_from_the_first_loss_to_the_last_and_a_stall_only_excuses_it() {
    assert_eq!(drain(&[], true), (Some(0), Verdict::Passed));
    assert_eq!(drain(&[99, 110, 114, 200], false), (Some(100), Verdict::Passed));
    assert_eq!(drain(&[110, 115], false), (Some(120), Verdict::Failed));
    assert_eq!(drain(&[110, 115], true), (Some(120), Verdict::Inconclusive));
}

#[test]
fn each_fault_passes_at_its_target_and_fails_one_frame_later() {
    for (fault, target) in [
        (Fault::Crash, 150),
        (Fault::LinkCut, 150),
        (Fault::Pause, 150),
        (Fault::Drain, 5),
        (Fault::EtcdOutage, 0),
    ] {
        for (gap, was_stalled, verdict, code) in [
            (target, false, Verdict::Passed, 0),
            (target + 1, false, Verdict::Failed, 3),
            (target + 1, true, Verdict::Inconclusive, 4),
        ] {
            let report = drill(fault, gap, was_stalled, |_| ());
            let text = text(&report);
            assert_eq!((report.verdict, report.verdict as u8), (verdict, code), "{text}");
            assert!(text.contains(&format!("gap {} ms of {} ", 20 * gap, 20 * target)), "{text}");
            assert_eq!(text.contains("MISSED"), gap > target, "{text}");
        }
    }
}

#[test]
fn a_duplicate_or_a_later_loss_fails_a_short_gap_even_on_a_host_that_stalled() {
    let voice = calls::voice(0, 5).unwrap();
    let repeated = drill(Fault::Crash, 10, true, |pool| pool.voice(Path::Unicast, Some(0), &voice));
    let lossy = drill(Fault::Crash, 10, true, |pool| relay(pool, 1, &Path::ALL));
    for (report, words) in [(repeated, ", 1 duplicates"), (lossy, "Loss in pool-2")] {
        assert_eq!(report.verdict, Verdict::Failed);
        assert!(text(&report).contains(words), "{}", text(&report));
    }
}
