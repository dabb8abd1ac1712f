//! The drill's verdict on recorded calls, good and bad.

use std::time::Duration;

use super::faults::{FailoverFault, FaultRecord};
use super::report::FailoverReport;
use crate::soak::calls::{self, FrameTick, VoicePath};
use crate::soak::ledger::VoiceLedger;
use crate::soak::report::RunVerdict;
use crate::soak::tests::relay;

fn episode(fault: FailoverFault, end: FrameTick, was_stalled: bool) -> FaultRecord {
    FaultRecord {
        fault,
        ticks: std::array::from_fn(|_| 100..end),
        moved_pools: 1,
        longest_delay: 0,
        changes_back: Duration::ZERO,
        was_stalled,
    }
}

fn drain(losses: &[FrameTick], was_stalled: bool) -> (Option<u64>, RunVerdict) {
    let (mut report, mut ledger) = (FailoverReport::default(), VoiceLedger::default());
    ledger.losses = losses.into();
    report.add(&[episode(FailoverFault::Drain, 200, was_stalled)], &[ledger]);
    (report.drain_gap_ms, report.judge())
}

/// Two pools carry calls. The second is silent for `gap` ticks of its outage; then `after` acts.
fn drill(
    fault: FailoverFault,
    gap: FrameTick,
    was_stalled: bool,
    after: impl FnOnce(&mut VoiceLedger),
) -> FailoverReport {
    let mut pools = [VoiceLedger::default(), VoiceLedger::default()];
    let [spared, struck] = &mut pools;
    relay(spared, 1000, &[]);
    relay(struck, 130, &[]);
    struck.begin_outage(&VoicePath::ALL);
    relay(struck, gap, &VoicePath::ALL);
    struck.end_outage();
    relay(struck, 300, &[]);
    after(struck);
    pools.iter_mut().for_each(|pool| pool.judge_all_but(0));
    let mut report = FailoverReport::default();
    report.add(&[episode(fault, 130 + gap + 200, was_stalled)], &pools);
    report.verdict = report.judge();
    report
}

fn text(report: &FailoverReport) -> String {
    let mut out = Vec::new();
    report.write(&mut out).unwrap();
    String::from_utf8(out).unwrap()
}

#[test]
fn a_gap_runs_from_the_first_loss_to_the_last_and_a_stall_only_excuses_it() {
    assert_eq!(drain(&[], true), (Some(0), RunVerdict::Passed));
    assert_eq!(drain(&[99, 110, 114, 200], false), (Some(100), RunVerdict::Passed));
    assert_eq!(drain(&[110, 115], false), (Some(120), RunVerdict::Failed));
    assert_eq!(drain(&[110, 115], true), (Some(120), RunVerdict::Inconclusive));
}

#[test]
fn each_fault_passes_at_its_target_and_fails_one_frame_later() {
    for (fault, target) in [
        (FailoverFault::Crash, 150),
        (FailoverFault::LinkCut, 150),
        (FailoverFault::Pause, 150),
        (FailoverFault::Drain, 5),
        (FailoverFault::EtcdOutage, 0),
    ] {
        for (gap, was_stalled, verdict, code) in [
            (target, false, RunVerdict::Passed, 0),
            (target + 1, false, RunVerdict::Failed, 3),
            (target + 1, true, RunVerdict::Inconclusive, 4),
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
    let repeated = drill(FailoverFault::Crash, 10, true, |pool| {
        pool.voice(VoicePath::Unicast, Some(0), &voice)
    });
    let lossy = drill(FailoverFault::Crash, 10, true, |pool| relay(pool, 1, &VoicePath::ALL));
    for (report, words) in [(repeated, ", 1 duplicates"), (lossy, "Loss in pool-2")] {
        assert_eq!(report.verdict, RunVerdict::Failed);
        assert!(text(&report).contains(words), "{}", text(&report));
    }
}
