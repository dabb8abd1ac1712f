//! The command `listener`, and a group's flags for listeners.

use serde_json::json;

use crate::rig::{Gateway, assert_fails};

const USER: &str = "sip:unit-1@example.org";

#[test]
fn a_listener_is_created_moved_and_deleted() {
    let gateway = Gateway::with_group();
    let flags = "--media 127.99.0.1:40000 --floor 127.99.0.1:40001 --ssrc 0x10 --floor-ssrc 0x11 --bearers north --radio connected";
    let created = gateway.json(&format!("listener create fire/{USER} {flags}"));
    assert_eq!(created["floor"], "127.99.0.1:40001");
    assert_eq!(created["radio"], "RADIO_CONNECTED");
    assert_eq!(created["ssrc"], 16);
    assert_eq!(created["floor_ssrc"], 17);

    let path = || gateway.json(&format!("listener show fire/{USER}"))["status"]["path"].clone();
    for (report, expected) in [
        ("--bearers", "PATH_UNICAST"),
        ("--bearers north", "PATH_BEARER"),
        ("--bearers north --reception poor", "PATH_UNICAST"),
    ] {
        let answer = gateway.text(&format!("listener report {USER} {report}"));
        assert_eq!(answer.trim(), "reported for fire");
        assert_eq!(path(), expected);
    }
    let events = gateway.text("events --after 1 --count 1");
    assert!(events.contains(&format!("moved     {USER} in fire, to unicast")), "{events}");
    gateway.text("listener report --suspending north");
    assert!(gateway.text("bearer list").contains("suspended"));

    assert!(gateway.text("listener list --group fire").contains(USER));
    assert_fails(&mut gateway.command(&format!("listener delete {USER}")), 2, "GROUP/USER");
    gateway.text(&format!("listener delete fire/{USER}"));
    assert_eq!(gateway.json("listener list")["listeners"], json!([]));
}

#[test]
fn a_groups_uplink_and_probe_are_set_and_turned_off() {
    let gateway = Gateway::start();
    let flags = "--delivery unicast --min-audience 2 --follow-nat --uplink-media 127.99.0.9:5004 --probe-misses 2 --overlap 2s";
    let group = gateway.add_group("fire", flags);
    assert_eq!(group["uplink"], json!({ "media": "127.99.0.9:5004", "floor": "127.99.0.9:5004" }));
    assert_eq!(group["probe"], json!({ "interval": "10s", "misses": 2 }));
    assert_eq!([&group["delivery"], &group["timers"]["overlap"]], ["DELIVERY_UNICAST", "2s"]);
    assert_eq!((&group["min_audience"], &group["follow_nat"]), (&json!(2), &json!(true)));

    let group = gateway.json("group update fire --reset probe,uplink");
    assert!(group["probe"].is_null() && group["uplink"].is_null());
    let call_state = gateway.json("group call-state fire --delivery mixed");
    assert_eq!(call_state["delivery"], "DELIVERY_MIXED");
}
