//! Steering a call.

use serde_json::{Value, json};

use crate::rig::Gateway;

#[test]
fn a_reservation_tells_where_it_has_a_slot_and_where_it_waits() {
    let gateway = Gateway::with_bearer("--max-bursts 1");
    gateway.add_bearer("south", 2, "");
    gateway.add_group("fire", "--bearers north");
    gateway.add_group("police", "--bearers north,south");
    gateway.text("group floor taken fire");
    let placement = gateway.json("group reserve police");
    assert_eq!(placement, json!({"admitted_on": ["south"], "waiting_on": ["north"]}));
}

#[test]
fn call_state_holds_until_the_call_ends() {
    let gateway = Gateway::with_group();
    let state = json!({
        "call_class": "CALL_CLASS_IMMINENT_PERIL", "audience": {"north": 12},
        "delivery": "DELIVERY_UNSPECIFIED",
    });
    let set = gateway.json("group call-state fire --call-class imminent-peril --audience north=12");
    assert_eq!(set, state);
    assert_eq!(gateway.json("group show fire")["status"]["call_state"], state);
    gateway.text("group end-call fire");
    assert_ne!(gateway.json("group show fire")["status"]["call_state"], state);
}

#[test]
fn floor_states_start_and_end_each_talkers_burst() {
    let gateway = Gateway::with_group();
    let on_air = |field: &str| -> Vec<Value> {
        let bearer = gateway.json("bearer show north");
        bearer["status"]["on_air"].as_array().unwrap().iter().map(|b| b[field].clone()).collect()
    };

    let taken = "group floor taken fire --multi-talker --call-class emergency";
    let first =
        format!("{taken} --talker-ssrc 0x10 --user sip:one@example.org --sequence-number 7");
    assert_eq!(gateway.json(&first), json!({"sequence_number": 7}));
    assert_eq!(on_air("call_class"), ["CALL_CLASS_EMERGENCY"]);
    gateway.text(&format!("{taken} --talker-ssrc 17 --listen-only"));
    assert_eq!(on_air("talker_ssrc"), [16, 17]);
    gateway.text("group floor released fire --talker-ssrc 17");
    assert_eq!(on_air("talker_ssrc"), [16]);
    assert_eq!(gateway.json("group floor idle fire"), json!({"sequence_number": 9}));
    assert!(on_air("talker_ssrc").is_empty());

    let mut packet = [0; 2048];
    let names_the_talker = (0..20).any(|_| {
        let length = mbms_lab::uninterrupted(|| gateway.bmsc.recv(&mut packet)).unwrap();
        String::from_utf8_lossy(&packet[..length]).contains("sip:one@example.org")
    });
    assert!(names_the_talker);
}
