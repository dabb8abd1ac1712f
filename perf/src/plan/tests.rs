use clap::Parser;

use super::*;

fn options(line: &str) -> Result<Options, clap::Error> {
    Options::try_parse_from(["plan"].into_iter().chain(line.split_whitespace()))
}

fn plan(line: &str) -> Plan {
    Plan::new(&options(line).unwrap()).unwrap()
}

fn printed(line: &str) -> String {
    let mut out = Vec::new();
    run(&options(line).unwrap(), &mut out).unwrap();
    String::from_utf8(out).unwrap()
}

#[test]
fn two_groups_on_one_slot_overflow_as_counting_the_cases_gives() {
    // Both talk a quarter of the time and one of them waits, out of one talker on average.
    let talkers = Talkers::new(2, 0.5);
    assert_eq!((talkers.overflow(1), talkers.waiting(1)), (0.25, 0.5));
    assert_eq!((talkers.overflow(2), talkers.peak(0.3), talkers.peak(0.2)), (0.0, 1, 2));
}

#[test]
fn the_fewest_slots_that_meet_the_target_are_chosen() {
    for (line, slots) in [
        ("--overflow 3%", 4),
        ("--overflow 0.01", 5),
        ("--overflow 0", 20),
        ("--groups 8 --activity 100% --overflow 50%", 4),
        ("--groups 4096 --activity 0.1%", 8),
        ("--groups 2 --slots 7", 7),
    ] {
        assert_eq!(plan(line).bearer.max_bursts, slots, "{line}");
    }
}

#[test]
fn voice_rates_follow_mode_packing_protection_and_family() {
    for (line, rate) in [
        ("--mode 6.6", 23_200),
        ("--mode 2", 29_200),
        ("--octet-aligned", 29_600),
        ("--ipv6", 37_200),
        ("--mode 23.85 --srtp", 51_600),
    ] {
        assert_eq!(plan(line).voice_bitrate, rate, "{line}");
    }
}

#[test]
fn bad_input_is_refused_with_the_mend() {
    for (line, mend) in [
        ("--activity 10", "10% or 0.1"),
        ("--activity NaN", "10% or 0.1"),
        ("--activity 0", "more than 0%"),
        ("--mode 9", "6.60, 8.85"),
        ("--burst 0", "5 or 5s"),
        ("--groups 0", "1..=4096"),
    ] {
        assert!(options(line).unwrap_err().to_string().contains(mend), "{line}");
    }
    let error = Plan::new(&options("--groups 4096").unwrap()).unwrap_err();
    assert!(error.to_string().contains("several bearers"));
}

#[test]
fn json_holds_the_keys_that_the_table_prints() {
    let json: serde_json::Value = serde_json::from_str(&printed("--json")).unwrap();
    let (slots, kbit) = (&json["max_bursts"], json["bitrate"].as_u64().unwrap() / 1000);
    assert!(printed("").contains(&format!("max_bursts = {slots}\nbitrate = \"{kbit} kbit/s\"")));
}

#[test]
fn the_manual_shows_what_is_printed() {
    let text = printed("--groups 20 --activity 10% --overflow 3% --srtp");
    assert!(include_str!("../../../docs/sizing.md").contains(&text), "{text}");
}
