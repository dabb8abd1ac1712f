//! Creating, listing, showing, changing and deleting.

use serde_json::{Value, json};

use crate::rig::{Gateway, assert_fails, success};

#[test]
fn every_flag_of_a_bearer_reaches_its_field() {
    let gateway = Gateway::start();
    gateway.add_bearer("control", 2, "--max-bursts 0");
    let bearer = gateway.add_bearer(
        "north",
        1,
        "--general-port 42000 --max-groups 7 --max-bursts 3 --signalling-bitrate 0.05M \
         --signalling-bearer control --dialect mccp --source 127.0.0.1 --interface lo --ttl 9 \
         --dscp 0 --mtu 1400 --inner-source 192.0.2.1 --signalling-copy --mux --paging=false",
    );
    let expected = json!({
        "id": "north", "pool": "default", "tmgi": "000001", "multicast": "239.1.0.1",
        "general_port": 42000, "max_groups": 7, "max_bursts": 3, "bitrate": 260_000,
        "signalling_bitrate": 50_000, "signalling_bearer": "control", "dialect": "DIALECT_MCCP",
        "egress": {
            "kind": "EGRESS_KIND_MB2U", "to": gateway.bmsc.local_addr().unwrap().to_string(),
            "source": "127.0.0.1", "interface": "lo", "ttl": 9, "dscp": 0, "mtu": 1400,
            "inner_source": "192.0.2.1",
        },
        "origin": "ORIGIN_API", "suspended": false, "signalling_copy": true, "mux": true, "paging": false,
        "bmsc": "", "service_areas": [], "cells": [], "qci": 0, "gbr": 0, "fec": "", "key": "",
    });
    assert_eq!(bearer, expected);
}

#[test]
fn every_flag_of_a_group_reaches_its_field() {
    let gateway = Gateway::with_bearer("");
    let group = gateway.add_group(
        "fire",
        "--bearers north --priority 5 --sender 127.0.0.2:5000 --port 20000 --mux \
         --numbering gateway --replay-taken 100ms --replay-idle 2s --map 500ms --unmap 300ms \
         --unmap-repeats 0 --conversation 2m --burst 1.5s --server-ssrc 0x5e",
    );
    let expected = json!({
        "id": "fire", "pool": "default", "uri": "sip:fire@example.org", "bearers": ["north"],
        "priority": 5, "server": ["127.0.0.1", "127.0.0.2:5000"], "port": 20000, "mux": true,
        "numbering": "NUMBERING_GATEWAY",
        "timers": {
            "replay_taken": "0.100s", "replay_idle": "2s", "map": "0.500s", "unmap": "0.300s",
            "unmap_repeats": 0, "conversation": "120s", "burst": "1.500s",
        },
        "address": gateway.address.to_string(),
        "subchannels": [
            {"bearer": "north", "number": 0, "media_port": 41002, "floor_port": 41004, "voice": true},
        ],
        "origin": "ORIGIN_API", "delivery": "DELIVERY_MIXED", "min_audience": 0, "follow_nat": false,
        "server_ssrc": 0x5e,
        "server_keys": [], "bearer_key": "", "plain_server": false, "max_packet_rate": 0,
    });
    assert_eq!(group, expected);
}

#[test]
fn replay_taken_is_one_setting_that_is_off_or_a_period() {
    let gateway = Gateway::start();
    gateway.add_group("fire", "--replay-taken 1s --map 1s");
    for (flags, timers) in [
        ("--replay-taken off", json!({"map": "1s", "replay_taken_off": true})),
        ("--replay-taken 2s", json!({"map": "1s", "replay_taken": "2s"})),
        ("--replay-taken OFF", json!({"map": "1s", "replay_taken_off": true})),
        ("--reset replay-taken", json!({"map": "1s"})),
    ] {
        assert_eq!(gateway.json(&format!("group update fire {flags}"))["timers"], timers);
    }
    let shown = gateway.text("group update fire --replay-taken off");
    assert!(shown.lines().any(|line| line.split_whitespace().eq(["timers.replay_taken", "off"])));
    assert_fails(&mut gateway.command("group update fire --replay-taken never"), 2, "or off");
}

#[test]
fn a_pool_holds_its_own_resources_until_they_are_deleted() {
    let gateway = Gateway::on_unix_socket();
    let flags = "--ports 21000-21099 --worker 0 --origin-host city.example.org";
    let pool = gateway.json(&format!("pool create city --address {} {flags}", gateway.address));
    assert_eq!(pool["ports"], json!({"first": 21000, "last": 21099}));
    assert_eq!(pool["worker"], 0);
    assert_eq!(pool["origin_host"], "city.example.org");
    assert_eq!(gateway.json("pool show city"), pool);
    assert_eq!(gateway.json("pool update city --reset worker").get("worker"), None);

    gateway.add_bearer("north", 1, "--pool city");
    assert_eq!(gateway.add_group("fire", "--pool city --bearers north")["port"], 21000);
    assert_eq!(gateway.json("--pool default group list")["groups"], json!([]));
    assert_fails(&mut gateway.command("group show fire"), 4, "fire");
    let status = gateway.json("status");
    assert_eq!([&status["pools"], &status["bearers"], &status["groups"]], [2, 1, 1]);

    assert_eq!(gateway.text("--pool city group delete fire"), "group fire is gone\n");
    assert_eq!(gateway.json("bearer delete north --pool city"), json!({}));
    gateway.text("pool delete city");
    gateway.text("pool delete city --allow-missing");
    assert_eq!(ids(&gateway.json("pool list")["pools"]), ["default"]);
}

#[test]
fn an_update_changes_only_what_is_given_or_reset() {
    let gateway = Gateway::start();
    let mut bearer = gateway.add_bearer("north", 1, "--max-groups 7 --ttl 9 --mtu 1400");
    bearer["max_bursts"] = json!(2);
    bearer["max_groups"] = json!(20);
    bearer["egress"]["mtu"] = json!(1500);
    let updated = gateway.json("bearer update north --max-bursts 2 --reset max-groups,egress.mtu");
    assert_eq!(updated, bearer);

    let mut group = gateway.add_group("fire", "--priority 5 --mux --map 1s --unmap 1s --burst 2s");
    group["priority"] = json!(0);
    group["mux"] = json!(false);
    group["timers"] = json!({"map": "3s", "burst": "2s"});
    let updated = gateway.json("group update fire --priority 0 --mux=false --map 3s --reset unmap");
    assert_eq!(updated, group);
    assert_eq!(gateway.json("group update fire --reset timers")["timers"].get("burst"), None);
}

#[test]
fn a_list_follows_every_page_and_keeps_its_filter() {
    let gateway = Gateway::with_bearer("");
    for id in ["a", "b", "d", "e"] {
        gateway.add_group(id, "--bearers north");
    }
    gateway.add_group("c", "");
    assert_eq!(ids(&gateway.json("group list --page-size 2")["groups"]), ["a", "b", "c", "d", "e"]);
    let on_north = gateway.json("group list --page-size 1 --bearer north");
    assert_eq!(ids(&on_north["groups"]), ["a", "b", "d", "e"]);
    assert_eq!(gateway.text("group list --page-size 2").lines().count(), 6);
}

#[test]
fn tables_fit_80_columns_with_the_longest_names() {
    let gateway = Gateway::start();
    let (bearer, group) = ("b".repeat(63), "q".repeat(63));
    gateway.add_bearer(&bearer, 1, "");
    gateway.add_group(&group, &format!("--bearers {bearer}"));
    let shows = [format!("bearer show {bearer}"), format!("group show {group}")];
    for line in ["status", "pool list", "bearer list", "group list", &shows[0], &shows[1]] {
        let table = gateway.text(line);
        assert!(table.lines().count() > 1 && table.lines().all(|row| row.len() <= 80), "{table}");
    }
    let table = gateway.text("group list");
    assert_eq!(table.replace("quiet", "").matches('q').count(), 63, "{table}");
}

#[test]
fn text_from_the_gateway_cannot_steer_a_terminal() {
    let gateway = Gateway::start();
    let uri = "sip:\u{202e}fire@example.org";
    let shown = success(gateway.command("group create fire --sender 127.0.0.1 --uri").arg(uri));
    assert!(shown.contains(r"sip:\u{202e}fire@example.org"), "{shown}");
    assert!(gateway.text("group show fire --json").is_ascii());
    assert_eq!(gateway.json("group show fire")["uri"], uri);
}

fn ids(resources: &Value) -> Vec<&str> {
    resources.as_array().unwrap().iter().map(|resource| resource["id"].as_str().unwrap()).collect()
}
