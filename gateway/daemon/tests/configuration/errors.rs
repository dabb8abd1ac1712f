//! Each fault is named with its file, line, key and mend.

use crate::{BEARER, check, group, groups};

#[track_caller]
pub(crate) fn assert_refused(text: &str, place: &str, mend: &str) {
    let error = check(text).unwrap_err();
    assert!(error.starts_with(&format!("gateway.toml:{place}")) && error.contains(mend), "{error}");
}

#[test]
fn a_bad_value_is_refused_at_its_line() {
    let good = format!("{BEARER}{}", group("a"));
    for (from, to, place, mend) in [
        ("\"north\"\n", "\"no rth\"\n", "2: bearer.id", "letters, digits"),
        ("00f110", "f110", "3: bearer.tmgi", "12 hexadecimal digits"),
        ("00f110", "0af110", "3: bearer.tmgi", "BCD"),
        ("239.1.0.1", "10.0.0.1", "4: bearer.multicast", "224.0.0.0/4"),
        ("260 kbit/s", "260 kB/s", "5: bearer.bitrate", "a rate in bits"),
        ("260 kbit/s", "260", "5: bearer.bitrate", "260 kbit/s"),
        ("mb2u", "tunnel", "6: bearer.egress.kind", "\"multicast\""),
        ("127.0.0.1:9470", "bmsc.example.org:9470", "6: bearer.egress.to", "127.0.0.1:9470"),
        ("127.0.0.1:9470", "0.0.0.0:9470", "6: bearer.egress.to", "one host"),
        ("9470\"", "9470\", dscp = 64", "6: bearer.egress.dscp", "0 to 63"),
        ("9470\"", "9470\", source = \"::1\"", "6: bearer.egress.source", "must be IPv4"),
        ("\"mb2u\"", "\"multicast\"", "6: bearer.egress.to", "leave this out"),
        ("sip:a@", "sip:a @", "9: group.uri", "no spaces"),
        ("[\"north\"]", "[\"nrth\"]", "10: group.bearers", "did you mean \"north\""),
        ("[\"north\"]", "[\"north\", \"north\"]", "10: group.bearers", "twice"),
        ("[\"127.0.0.1\"]", "[\"::1\"]", "11: group.server", "must be IPv4"),
        ("[\"127.0.0.1\"]", "[5]", "11: group.server", "double quotes"),
    ] {
        assert_refused(&good.replacen(from, to, 1), place, mend);
    }
    for (line, place, mend) in [
        ("port = 65535", "12: group.port", "1 to 65534"),
        ("priority = -1", "12: group.priority", "whole number"),
        ("pool = \"police\"", "12: group.pool", "no pool"),
        ("timers = { map = 500 }", "12: group.timers.map", "500ms"),
        ("[timers]\nburst = \"1ms\"", "13: timers.burst", "10ms to 24h"),
        ("[data_plane]\naddress = \"0.0.0.0\"", "13: data_plane.address", "one host"),
        ("[data_plane]\nbackend = \"af_xdp\"", "12: data_plane.interfaces", "list them"),
        ("[[pool]]\nid = \"p\"\nworker = 1", "14: pool.worker", "0 to 0"),
        ("[[pool]]\nid = \"default\"", "13: pool.id", "[data_plane]"),
    ] {
        assert_refused(&format!("{good}{line}"), place, mend);
    }
}

#[test]
fn a_missing_key_is_refused_at_its_table() {
    for key in ["id", "tmgi", "multicast", "bitrate", "egress"] {
        let lines: Vec<_> = BEARER.lines().filter(|line| !line.starts_with(key)).collect();
        assert_refused(&format!("\n{}", lines.join("\n")), &format!("2: bearer.{key}"), "required");
    }
}

#[test]
fn an_unknown_key_is_refused_with_the_nearest_known_one() {
    assert_refused(&format!("{BEARER}max_burst = 4"), "7: bearer", "did you mean \"max_bursts\"");
    assert_refused("[dataplane]", "1: unknown key", "did you mean \"data_plane\"");
    assert_refused("[timers]\nzzz = 1", "2: timers", "the keys here are replay_taken");
}

#[test]
fn bad_syntax_names_its_likely_cause() {
    assert_refused("[[bearer]]\nid = \u{201c}north\u{201d}", "2:", "curly quotes");
    assert_refused("[[bearer]]\nid = north", "2:", "double quotes");
    assert_refused("[[bearer]]\nid = \"a\"\nid = \"b\"", "3:", "each key once");
    assert_refused(&format!("a = {}", "[".repeat(100_000)), "1:", "");
}

#[test]
fn resources_that_collide_are_refused() {
    assert_refused(&BEARER.repeat(2), "8: bearer.id", "twice");
    assert_refused(&format!("{BEARER}{}", group("a").repeat(2)), "13: group.id", "twice");
    let same_uri = group("b").replace("sip:b", "sip:a");
    assert_refused(&format!("{BEARER}{}{same_uri}", group("a")), "14: group.uri", "same URI");
    let ports = format!("{BEARER}{}port = 20000\n{}port = 20001", group("a"), group("b"));
    assert_refused(&ports, "18: group.port", "group a already has port 20001");
}

#[test]
fn a_21st_group_does_not_fit_a_bearer_of_20() {
    assert_refused(&format!("{BEARER}{}", groups(21)), "110: group.bearers", "max_groups");
}

#[test]
fn a_pool_that_runs_out_of_ports_says_so() {
    let text = format!("[data_plane]\nports = \"10000-10004\"\n{BEARER}{}", groups(3));
    assert_refused(&text, "19: group.port", "no port left in 10000-10004");
}

#[test]
fn text_from_the_file_cannot_drive_the_terminal() {
    for text in
        [BEARER.replace("north", "\\u001b[2J"), "\"\\u001b[2J\" = 1".into(), "\u{1b}[2J".into()]
    {
        let error = check(&text).unwrap_err();
        assert!(!error.contains('\u{1b}') && error.contains("[2J"), "{error:?}");
    }
}

#[test]
fn a_listener_is_refused_at_its_own_line() {
    let with = |second: &str| {
        let first = "{ user = \"sip:unit-1@example.org\", media = \"127.0.0.2:40000\" }";
        format!(
            "{BEARER}{}listeners = [\n{first},\n{{ user = \"sip:unit-2@example.org\", {second} }},\n]",
            group("a")
        )
    };
    for (second, key, mend) in [
        ("media = \"127.0.0.1:40000\"", "media", "give `server` its port"),
        ("media = \"127.0.0.2:40000\"", "media", "told apart"),
        ("media = \"127.0.0.3\"", "media", "address and port"),
        ("media = \"127.0.0.3:1\", bearers = [\"south\"]", "bearers", "no bearer"),
    ] {
        assert_refused(&with(second), &format!("14: group.listeners.{key}"), mend);
    }
}

#[test]
fn only_replay_taken_can_be_off() {
    assert_refused("[timers]\nreplay_taken = \"never\"", "2: timers.replay_taken", "or \"off\"");
    let text = "[timers]\nreplay_idle = \"off\"";
    assert_refused(text, "2: timers.replay_idle", "a time with its unit");
}

#[test]
fn a_time_to_gather_is_at_most_half_a_millisecond() {
    let check = |value: &str| crate::check(&format!("[data_plane]\ngather = \"{value}\""));
    ["off", "100us", "500us"]
        .into_iter()
        .for_each(|value| assert!(check(value).is_ok(), "{value}"));
    for value in ["1ms", "20us"] {
        assert!(check(value).unwrap_err().contains("2: data_plane.gather: this is out of range"));
    }
}
