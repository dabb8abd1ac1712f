//! What the program refuses. None of these gets as far as the network.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use clap::Parser;
use mbms_direct::Settings;

const JOIN: &str = "join --user sip:ann@x --link 239.255.0.1:5000@absent0";
const RELAY: &str = "relay --link 239.255.0.1:5000@absent0";

#[test]
fn the_options_default_to_the_library_s_settings() {
    #[derive(Parser)]
    struct Line {
        #[command(flatten)]
        settings: Settings,
    }
    assert_eq!(Line::parse_from(["program"]).settings, Settings::default());
}

#[test]
fn each_refusal_names_its_cause_or_mend_and_no_secret() {
    let directory = tempfile::tempdir().unwrap();
    let good = format!("key = {}\nsalt = {}", "5e".repeat(16), "5e".repeat(12));
    for (name, text, mode) in [
        ("good", &good, 0o600),
        ("open", &good, 0o644),
        ("utf-16", &good.chars().flat_map(|letter| [letter, '\0']).collect(), 0o600),
        ("short", &good.replace("= 5e", "= "), 0o600),
        ("huge", &good.repeat(100), 0o600),
    ] {
        fs::write(directory.path().join(name), text).unwrap();
        fs::set_permissions(directory.path().join(name), fs::Permissions::from_mode(mode)).unwrap();
    }
    for (line, words) in [
        (JOIN.into(), "no interface \"absent0\""),
        ("join --user a --link 239.255.0.1:5000".into(), "239.255.0.1:5000@wlan0"),
        ("join --user a --link 127.0.0.1:5000@absent0".into(), "not multicast"),
        ("join --user a --link 239.255.0.1:0@absent0".into(), "1 to 65535"),
        (format!("{JOIN} --group {}", "g".repeat(256)), "1 to 255"),
        (format!("{JOIN} --listen 200"), "with its unit"),
        (format!("{JOIN} --listen 200ms"), "longer than `taken-interval`"),
        (format!("{JOIN} --hold 5s"), "1ms to 4s"),
        (format!("{JOIN} --talk 127.0.0.1:5002 --play 127.0.0.1:5002"), "different ports"),
        (format!("{JOIN} --talk [::]:5002 --play 127.0.0.1:5002"), "different ports"),
        (format!("{JOIN} --talk localhost:5002"), "numeric address"),
        (format!("{RELAY} --mb2u 127.0.0.1:0 --group g --ports-ahead 1"), "cannot be used with"),
        (format!("{JOIN} --hold 500MS --key 1:utf-16"), "no interface"),
        (format!("{JOIN} --key good"), "0x40000001:crew.key"),
        (format!("{JOIN} --key 1:open"), "chmod o="),
        (format!("{JOIN} --key 1:short"), "12 bytes"),
        (format!("{JOIN} --key 1:huge"), "4096 bytes"),
        (format!("{JOIN} --key 1:good --key 0x1:good"), "two keys"),
        (RELAY.into(), "two sides"),
        (format!("{RELAY} --link 239.255.0.1:5000@absent0"), "links that differ"),
        (format!("{RELAY} --mb2u 127.0.0.1:0"), "--group"),
        (format!("{RELAY} --link 239.255.0.2:5000@absent0 --key 1:good"), "--bearer"),
        (format!("{RELAY} --mb2u 127.0.0.1:0 --group g --bearer-key 1:good"), "--key"),
    ] {
        let mut program = Command::new(env!("CARGO_BIN_EXE_mbms-direct"));
        let output = program.args(line.split(' ')).current_dir(&directory).output().unwrap();
        let complaint = String::from_utf8_lossy(&output.stderr);
        assert!(!output.status.success() && complaint.contains(words), "{line}: {complaint}");
        assert!(!complaint.contains("5e5e"), "{complaint}");
    }
}
