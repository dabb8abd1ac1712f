use clap::Parser;

use super::*;

fn options(arguments: &str) -> Options {
    Options::parse_from(["direct"].into_iter().chain(arguments.split_whitespace()))
}

fn report(arguments: &str) -> ContentionReport {
    simulate(&options(arguments), &AtomicBool::new(false)).unwrap()
}

#[test]
fn the_default_run_leaves_none_unresolved_and_gives_access_within_300_ms() {
    let report = report("");
    assert_eq!((report.contentions, report.unresolved, report.silent), (2000, 0, 0));
    assert!(report.meetings > 100 && report.accesses > 2000, "{report:?}");
    assert!(report.access_ms.unwrap().p95 < 300.0, "{report:?}");
}

#[test]
fn on_a_perfect_medium_one_handset_wins_in_the_time_of_its_requests() {
    let report = report("--contentions 100 --loss 0 --hidden 0 --spread 0ms --requests 5");
    assert_eq!((report.accesses, report.overlaps), (100, 0));
    assert_eq!(report.access_ms.unwrap().max, 200.0);
}

#[test]
fn talkers_who_hear_nothing_are_found_unresolved_and_fail_the_run() {
    let (options, mut out) = (options("--contentions 20 --loss 100% --json"), Vec::new());
    assert_eq!(run(&options, &AtomicBool::new(false), &mut out).unwrap(), ExitCode::FAILURE);
    let json: serde_json::Value = serde_json::from_slice(&out).unwrap();
    assert_eq!([&json["contentions"], &json["unresolved"]], [20, 20]);
    assert_eq!(json["access_ms"]["p95"], 120.0);
}

#[test]
fn requests_that_outlast_the_second_are_found_silent() {
    assert_eq!(report("--contentions 20 --requests 30").silent, 20);
}

#[test]
fn a_seed_repeats_its_run_and_another_does_not() {
    let access = |seed| report(&format!("--contentions 50 --seed {seed}")).overlap_ms;
    assert_eq!(access(7), access(7));
    assert_ne!(access(7), access(8));
}
