//! The drill's verdict on recorded calls, good and bad.

use std::time::Duration;

use mbms_control_api::v1 as api;

use super::ballast::Ballast;
use super::busy::BusyRecord;
use super::faults::{FailoverFault, FaultRecord};
use super::owners::{self, ClusterView};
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

fn crash(losses: &[FrameTick], was_stalled: bool) -> (Option<u64>, RunVerdict) {
    let (mut report, mut ledger) = (FailoverReport::default(), VoiceLedger::default());
    ledger.losses = losses.into();
    report.add(&[episode(FailoverFault::Crash, 200, was_stalled)], &[ledger]);
    (report.crash_gap_ms, report.judge())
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
    assert_eq!(crash(&[], true), (Some(0), RunVerdict::Passed));
    assert_eq!(crash(&[99, 110, 114, 200], false), (Some(100), RunVerdict::Passed));
    assert_eq!(crash(&[110, 120], false), (Some(220), RunVerdict::Failed));
    assert_eq!(crash(&[110, 120], true), (Some(220), RunVerdict::Inconclusive));
}

#[test]
fn each_fault_passes_at_its_target_and_fails_one_frame_later() {
    for (fault, target) in [
        (FailoverFault::Crash, 10),
        (FailoverFault::LinkCut, 10),
        (FailoverFault::Pause, 10),
        (FailoverFault::MachineLoss, 10),
        (FailoverFault::Drain, 0),
        (FailoverFault::Stall, 0),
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

#[test]
fn the_json_has_a_gap_for_each_fault_of_an_owner() {
    let keys = ["crash", "drain", "link_cut", "pause", "stall", "machine_loss"];
    for (fault, key) in FailoverFault::OF_OWNERS.into_iter().zip(keys) {
        let json = serde_json::to_value(drill(fault, 3, false, |_| ())).unwrap();
        assert_eq!(json[format!("{key}_gap_ms")], 60, "{json}");
        assert_eq!(json["faults"][0]["fault"], key, "{json}");
    }
}

#[test]
fn a_busy_run_fails_on_any_lost_frame_even_in_a_stall_but_not_on_a_takeover() {
    let (time, longest_stall) = (Duration::from_secs(9), Duration::from_millis(700));
    for (lost, verdict) in [(0, RunVerdict::Passed), (1, RunVerdict::Failed)] {
        let mut ledgers = [VoiceLedger::default()];
        relay(&mut ledgers[0], 130, &[]);
        ledgers[0].stall(130);
        relay(&mut ledgers[0], lost, &VoicePath::ALL);
        ledgers[0].judge_all_but(0);
        let mut report = FailoverReport::default();
        report.add(&[], &ledgers);
        report.add_busy(&BusyRecord { time, takeovers: 2, longest_stall }, &ledgers);
        let text = text(&report);
        assert_eq!((report.judge(), report.broken.len()), (verdict, 0), "{text}");
        assert!(text.contains(" in 9 s, 2 takeovers, longest stall 700 ms"), "{text}");
        assert_eq!(text.contains("MISSED"), lost > 0, "{text}");
    }
}

#[test]
fn a_pool_has_moved_only_once_it_has_another_owner() {
    let mut known = [Some(0), Some(1), Some(2)];
    assert_eq!(owners::follow(&mut known, [None, None, Some(2)]), 0);
    assert_eq!(owners::follow(&mut known, [Some(0), Some(2), Some(2)]), 1);
    assert_eq!(owners::follow(&mut known, [Some(1), Some(1), Some(2)]), 2);
}

#[test]
fn an_owner_is_no_standby_of_its_own_pool() {
    let standby_pools = vec!["pool-1".into(), "pool-2".into()];
    let node = api::Node { pools: vec!["pool-1".into()], standby_pools, ..Default::default() };
    assert_eq!(ClusterView(vec![node]).pools_with_standby(), 1);
}

#[test]
fn the_report_says_when_there_was_no_standby() {
    let mut report = FailoverReport::default();
    assert!(text(&report).contains("standbys     none"));
    report.standbys = true;
    assert!(!text(&report).contains("standbys"));
}

#[test]
fn ballast_that_cannot_be_served_is_refused_with_the_remedy() {
    let check = |groups, listeners, backend| Ballast { groups, listeners }.check(backend, 4096);
    check(0, 0, "sockets").unwrap();
    check(10_000, 100_000, "af_xdp").unwrap();
    for (refusal, remedy) in [
        (check(0, 1, "af_xdp"), "--groups 1 or more"),
        (check(9, 100_000, "af_xdp"), "--groups 10 or more"),
        (check(u32::MAX, 0, "af_xdp"), "at most 20000"),
        (check(10_000, 0, "sockets"), "ulimit -Hn"),
    ] {
        assert!(refusal.unwrap_err().to_string().contains(remedy), "{remedy}");
    }
}

#[test]
fn quiet_listeners_are_spread_evenly_over_the_groups() {
    let ballast = Ballast { groups: 20_000, listeners: 200_000 };
    let groups = [0, 9, 10, 199_999].map(|index| ballast.listener(index).group);
    assert_eq!(groups, ["quiet-0", "quiet-0", "quiet-1", "quiet-19999"]);
}
