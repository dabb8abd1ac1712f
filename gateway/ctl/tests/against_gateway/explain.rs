//! Why a group is not heard.

use std::net::UdpSocket;

use crate::rig::{Gateway, assert_fails};

pub(crate) const VOICE: &[u8] = b"\x80\x60\x00\x01\0\0\0\0\0\0\x12\x34speech";

/// To the group whose port is 20000.
pub(crate) fn send(gateway: &Gateway, from: &str, payload: &[u8]) {
    UdpSocket::bind((from, 0)).unwrap().send_to(payload, (gateway.address, 20000)).unwrap();
}

#[test]
fn a_server_at_the_wrong_address_shows_as_a_stranger() {
    let gateway = Gateway::with_group();
    send(&gateway, "127.0.0.9", VOICE);
    let text = gateway.await_words("group explain fire", "A stranger, 127.0.0.9:");
    assert!(text.starts_with("NOT HEARD: no packet for fire has come from its server"), "{text}");
    assert!(text.contains("1 stranger The sender is neither"), "{text}");
    assert_eq!(gateway.json("group explain fire")["dropped"]["stranger"], "1");
    gateway.text("group update fire --sender 127.0.0.9");
    assert!(!gateway.text("group explain fire").contains("A stranger"));
    assert_fails(&mut gateway.command("group explain police"), 4, "police");
}

#[test]
fn a_group_without_a_slot_is_told_who_outranks_it() {
    let gateway = Gateway::with_bearer("--max-bursts 1");
    gateway.add_bearer("south", 2, "");
    gateway.add_group("fire", "--bearers north,south --port 20000 --priority 2");
    gateway.add_group("police", "--bearers north --priority 7");
    gateway.text("group floor taken police");
    gateway.text("group floor taken fire --user sip:one@example.org");
    send(&gateway, "127.0.0.1", VOICE);
    let text = gateway.await_words("group explain fire", "ago, from 127.0.0.1:");
    for part in [
        "PARTLY ON AIR: fire has a slot on 1 of 2 bearers.",
        "police keeps its slot: its priority is 7, and this group's 2",
        "taken by sip:one@example.org",
        "south has a slot",
    ] {
        assert!(text.contains(part), "{part}: {text}");
    }
    gateway.text("group floor idle police");
    gateway.await_words("group explain fire", "ON AIR: fire has a slot on every bearer");
}
