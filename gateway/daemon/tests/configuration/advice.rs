//! What `check` warns of.

use crate::{BEARER, check, groups};

#[track_caller]
fn assert_warns(text: &str, expected: &str) {
    let warnings = check(text).unwrap();
    assert!(warnings.iter().any(|warning| warning.contains(expected)), "{warnings:#?}");
}

#[test]
fn four_of_twenty_at_260_kbit_raises_no_warning() {
    assert_eq!(check(&format!("{BEARER}{}", groups(20))), Ok(vec![]));
}

#[test]
fn a_rate_too_low_for_the_bursts_names_one_that_is_enough() {
    let at = |rate| BEARER.replace("260", rate);
    let expected = "gateway.toml:5: bearer.bitrate: bearer north cannot carry 4 bursts: ";
    assert_warns(&at("145"), expected);
    assert_warns(&at("145"), "raise it to 146 kbit/s");
    assert_warns(&at("146"), "with SRTP needs 40.4; raise it to 202 kbit/s");
    assert_eq!(check(&at("202")), Ok(vec![]));
    assert_warns(&at("146").replace("239.1.0.1", "ff3e::1"), "needs 37.2");
}

#[test]
fn more_groups_than_the_signalling_share_can_repeat_raise_a_warning() {
    let text = format!("{BEARER}max_groups = 40\n{}", groups(40));
    assert_warns(&text, "cannot carry the signalling");
}

#[test]
fn a_worker_without_a_pool_raises_a_warning() {
    assert_warns("[data_plane]\ncores = [0, 1]", "the worker on core 1 has no pool");
    let warnings = check("[data_plane]\ncores = [0, 1]\n[[pool]]\nid = \"second\"").unwrap();
    assert!(!warnings.iter().any(|warning| warning.contains("no pool")));
}

#[test]
fn ports_in_the_ephemeral_range_raise_a_warning() {
    assert_warns("[data_plane]\nports = \"1024-65535\"", "ip_local_port_range");
}

#[test]
fn what_only_this_host_lacks_is_a_warning() {
    assert_warns("[data_plane]\ninterfaces = [\"absent0\"]", "no interface absent0");
    assert_warns("[data_plane]\ncores = [4000]", "may not run on core 4000");
    let text = BEARER.replace("9470\"", "9470\", interface = \"absent0\"");
    assert_warns(&text, "no interface absent0");
}

#[test]
fn two_bearers_with_one_destination_raise_a_warning() {
    assert_warns(&format!("{BEARER}{}", BEARER.replace("north", "south")), "their voices will mix");
}

#[test]
fn listeners_without_an_uplink_raise_a_warning() {
    let listener =
        "listeners = [{ user = \"sip:unit-1@example.org\", media = \"127.0.0.2:40000\" }]";
    let text = format!("{BEARER}{}{listener}", groups(1));
    assert_warns(&text, "no listener of group g0 can start a call");
}

/// `north`, whose Maps go on the bearer `s`, which has these keys.
fn signalled(keys: &str) -> String {
    let carrier = BEARER.replace("north", "s").replace("0.1\"", "0.9\"").replace("260", "12");
    format!("{carrier}max_bursts = 0\n{keys}\n{BEARER}signalling_bearer = \"s\"\n")
}

#[test]
fn a_signalling_bearer_is_sized_for_its_maps_and_for_the_copy_only_if_it_has_one() {
    let shortfall = "bearer s cannot carry the signalling";
    assert_eq!(check(&(signalled("") + &groups(8))), Ok(vec![]));
    assert_warns(&(signalled("") + &groups(10)), shortfall);
    assert_warns(&(signalled("signalling_copy = true") + &groups(8)), shortfall);
}

#[test]
fn two_maps_for_a_group_on_one_bearer_raise_a_warning() {
    let group = groups(1).replace("[\"north\"]", "[\"north\", \"s\"]");
    let expected = "group.bearers: bearers north and s both have their Maps on s";
    assert_warns(&(signalled("") + &group), expected);
}

#[test]
fn a_key_that_can_do_nothing_raises_a_warning() {
    assert_warns(&format!("{BEARER}dialect = \"mccp\"\npaging = true"), "no Application Paging");
    assert_warns(&format!("{BEARER}signalling_copy = true"), "nothing is copied");
    assert_eq!(check(&format!("{BEARER}dialect = \"mccp\"\nmux = true")), Ok(vec![]));
}
