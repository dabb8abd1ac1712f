//! The command `key`, and the flags that name keys.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::PermissionsExt;

use serde_json::json;

use crate::rig::{Gateway, assert_fails, success};

const KEY: &str = "000102030405060708090a0b0c0d0e0f";

#[test]
fn keys_come_from_a_file_or_standard_input_and_are_named_by_flags() {
    let (gateway, directory) = (Gateway::start(), tempfile::tempdir().unwrap());
    let file = directory.path().join("secret");
    fs::write(&file, format!("key = {KEY}\nrand = {}\n", "10".repeat(16))).unwrap();
    fs::set_permissions(&file, Permissions::from_mode(0o600)).unwrap();
    let mut shown =
        gateway.text(&format!("key create a --mki 0x30000001 --file {}", file.display()));
    let mut from_input = gateway.command("key create b --mki 7 --file -");
    shown += &success(from_input.stdin(File::open(&file).unwrap()));
    shown += &(gateway.text("key list --page-size 1") + &gateway.text("key show a"));
    assert!(shown.contains("0x00000007") && !shown.contains(KEY), "{shown}");
    assert_eq!(gateway.json("key list --page-size 1")["keys"][1]["id"], "b");

    assert_eq!(gateway.add_bearer("north", 1, "--map-key a")["key"], "a");
    let group = gateway.add_group("g", "--server-keys b,a --bearer-key a --max-packet-rate 500");
    assert_eq!(group["server_keys"], json!(["b", "a"]));
    assert_eq!(group["max_packet_rate"], 500);
    let listener =
        gateway.json("listener create g/sip:u@example.org --media 127.99.0.1:40000 --keys a");
    assert_eq!(listener["keys"], json!(["a"]));

    assert_fails(&mut gateway.command("key delete b"), 6, "name it");
    assert_eq!(gateway.json("bearer update north --reset map-key")["key"], "");
    let group = gateway.json("group update g --reset server-keys --plain-server");
    assert_eq!(group["plain_server"], true);
    gateway.text("key delete b");
    assert_fails(&mut gateway.command("key show b"), 4, "b");

    fs::write(&file, KEY).unwrap();
    let line = format!("key create c --mki 1 --file {}", file.display());
    assert_fails(&mut gateway.command(&line), 2, "line 1 must be");
}

#[test]
fn a_key_file_may_be_utf_16_but_not_open_to_every_user() {
    let (gateway, file) = (Gateway::start(), tempfile::NamedTempFile::new().unwrap());
    let text = format!("\u{feff}key = {KEY}\r\nrand = {}\r\n", "10".repeat(16));
    fs::write(&file, Vec::from_iter(text.encode_utf16().flat_map(u16::to_le_bytes))).unwrap();
    let line = format!("key create a --mki 1 --timeout 20S --file {}", file.path().display());
    assert_eq!(gateway.json(&line)["id"], "a");
    fs::set_permissions(&file, Permissions::from_mode(0o644)).unwrap();
    assert_fails(&mut gateway.command(&line), 2, "chmod o=");
}
