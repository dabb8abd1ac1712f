//! Bearers at a BM-SC, their TMGIs and announcements, and the egress points below it.

use std::fs;

use mbms_perf::bmsc::{Action, Command, Emulator, Settings};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::rig::{Gateway, assert_fails, success};

const NORTH: &str =
    "bearer create north --bmsc lab --service-areas 1,2 --multicast 239.1.0.1 --bitrate 260kbps";

fn start() -> (Gateway, Emulator) {
    let bmsc = Emulator::start(Settings::at(([127, 0, 0, 1], 0).into())).unwrap();
    let gateway = Gateway::with_control(&format!(
        "listen = '127.0.0.1:0'\n[[bmsc]]\nid = 'lab'\nrealm = 'example.org'\npeers = ['{}']",
        bmsc.address()
    ));
    (gateway, bmsc)
}

fn tmgi_of(bearer: &Value) -> &str {
    bearer["status"]["tmgi"].as_str().unwrap()
}

#[test]
fn every_flag_for_a_bmsc_reaches_its_field() {
    let (gateway, _bmsc) = start();
    let bearer = gateway.json(&format!(
        "{NORTH} --cells 00f11001234567 --qci 66 --gbr 160kbps --arp-priority 2 --arp-may-preempt --frequency 6300"
    ));
    let expected = json!({
        "bmsc": "lab", "service_areas": [1, 2], "cells": ["00f11001234567"], "qci": 66,
        "gbr": 160_000, "frequency": 6300, "rohc": null,
        "arp": {"priority": 2, "may_preempt": true, "preemptable": false},
    });
    for (field, value) in expected.as_object().unwrap() {
        assert_eq!(&bearer[field], value, "{field}");
    }
    let changed = gateway.json("bearer update north --arp-may-preempt=false --arp-preemptable");
    assert_eq!(changed["arp"], json!({"priority": 2, "may_preempt": false, "preemptable": true}));
    assert_eq!(tmgi_of(&changed), tmgi_of(&bearer));
    gateway.await_words("bearer show north", &format!("tmgi in use {}", tmgi_of(&bearer)));
    gateway.await_words("bearer list", &format!("north {} active", tmgi_of(&bearer)));
}

#[test]
fn the_flags_for_compression_and_error_correction_reach_their_fields() {
    let (gateway, _bmsc) = start();
    for (flags, complaint) in [
        ("--rohc-profile 3".into(), "rohc.profile"),
        ("--rohc-max-cid 16384".into(), "rohc.max_cid"),
        ("--rohc-full-header-period 2h".into(), "rohc.full_header_period"),
        (format!("--fec {}", "a".repeat(4097)), "fec"),
    ] {
        assert_fails(&mut gateway.command(&format!("{NORTH} {flags}")), 6, complaint);
    }
    assert_eq!(gateway.add_bearer("south", 2, "--rohc")["rohc"], json!({"profile": 0}));
    assert_eq!(gateway.json("bearer update south --reset rohc").get("rohc"), None);
}

#[test]
fn a_tmgi_is_allocated_used_and_released() {
    let (gateway, bmsc) = start();
    let [first, second] = [(); 2]
        .map(|()| gateway.json("tmgi allocate --bmsc lab")["tmgi"].as_str().unwrap().to_owned());
    assert_eq!(tmgi_of(&gateway.json(&format!("{NORTH} --tmgi {second}"))), second);
    gateway.await_words("tmgi list --page-size 1", &format!("lab {first} reserved"));
    gateway.await_words("tmgi list --page-size 1", &format!("lab {second} active north"));

    let release = |tmgi: &str| gateway.command(&format!("tmgi release {tmgi} --bmsc lab"));
    assert_fails(&mut release(&second), 6, "bearer north uses it");
    assert_eq!(success(&mut release(&first)), format!("TMGI {first} is released\n"));
    assert_eq!(bmsc.status().leases.len(), 1);
    assert_fails(&mut release(&first), 4, &first);
    success(release(&first).arg("--allow-missing"));
}

#[test]
fn a_bearer_that_is_down_and_a_link_that_is_lost_show_their_causes() {
    let (gateway, bmsc) = start();
    let created = gateway.json(NORTH);
    gateway.await_words("status", "default lab default.example.org up");
    bmsc.command(Command::Refuse(Action::Activate, 2));
    bmsc.command(Command::Terminate);
    gateway.await_words("bearer list", "north down");
    gateway.await_words("bearer list", "default/north: ");
    gateway.await_words("bearer show north", "resources");
    assert_fails(&mut gateway.command("bearer announcement north"), 6, "is down");
    assert_fails(&mut gateway.command(&NORTH.replace("north", "south")), 7, "resources");

    drop(bmsc);
    gateway.await_words("status", "default.example.org down: ");
    let events = gateway.text("events --after 1 --count 5");
    let changed = format!("tmgi      north, now {}", tmgi_of(&created));
    for line in ["reachable BM-SC lab\n", &changed, "down      north\n", "lost      BM-SC lab: "] {
        assert!(events.contains(line), "{events}");
    }
}

#[test]
fn each_body_of_an_announcement_is_printed_byte_for_byte() {
    let gateway = Gateway::with_bearer("--service-areas 1");
    let line = "bearer announcement north --payload-type 104 --octet-align --report-suspension";
    let all = gateway.json(line);
    let [sdp, usage, cancellation] =
        ["sdp", "usage", "cancellation"].map(|body| gateway.text(&format!("{line} --body {body}")));
    assert_eq!(all["sdp"], sdp);
    assert_eq!(all["bearers"][0]["usage_xml"], usage);
    assert_eq!(all["bearers"][0]["cancellation_xml"], cancellation);
    assert!(sdp.contains("a=fmtp:104 octet-align=1\r\n") && usage.contains("suspension>true<"));
    assert_eq!(gateway.text(line), format!("{sdp}\n{usage}"));
}

#[test]
fn the_mcop_form_is_printed_and_its_warning_goes_to_standard_error() {
    let gateway = Gateway::with_bearer("--service-areas 1");
    let output =
        gateway.command("bearer announcement north --form mcop --body usage").output().unwrap();
    let [body, warning] = [output.stdout, output.stderr].map(|it| String::from_utf8(it).unwrap());
    assert!(body.contains("<mbms-service-areas>000001<") && !body.contains("warning"), "{body}");
    assert!(warning.starts_with("warning: bearer north has ports up to 41080"), "{warning}");
}

#[test]
fn a_handsets_report_is_read_from_a_file_or_standard_input() {
    let gateway = Gateway::with_group();
    gateway.text("listener create fire/sip:a@example.org --media 127.99.0.1:40000");
    let directory = TempDir::new().unwrap();
    let path = directory.path().join("report.xml");
    let write = |status: &str| {
        let xml = format!(
            "<mcptt-mbms-usage-info xmlns='urn:3gpp:ns:mcpttMbmsUsage:1.0'><mbms-listening-status>\
             <mbms-listening-status>{status}</mbms-listening-status><TMGI>000001</TMGI>\
             </mbms-listening-status></mcptt-mbms-usage-info>"
        );
        fs::write(&path, xml).unwrap();
    };
    let report = || gateway.command("listener report sip:a@example.org --usage-xml");
    let coverage = || gateway.json("listener show fire/sip:a@example.org")["bearers"].clone();
    assert_fails(report().arg(&path), 2, "cannot read");
    assert_fails(report().arg("-"), 2, "is empty");
    write("listening");
    success(report().arg(&path));
    assert_eq!(coverage(), json!(["north"]));
    write("not-listening");
    success(report().arg("-").stdin(fs::File::open(&path).unwrap()));
    assert_eq!(coverage(), json!([]));
}

#[test]
fn every_flag_of_m1_reaches_its_field_and_sync_can_be_turned_off() {
    let gateway = Gateway::start();
    let bearer = gateway.json(&format!(
        "bearer create north --tmgi 000001 --multicast 239.1.0.1 --bitrate 260kbps --kind m1 \
         --to {} --teid 0x1234 --sequence 320ms --period 32s --delay 1s --clock utc \
         --epoch 1980-01-06T00:00:19Z --closing-type 3 --closing-copies 2 --packet-number last",
        gateway.bmsc.local_addr().unwrap()
    ));
    let timing = json!({
        "sequence": "0.320s", "period": "32s", "delay": "1s", "epoch": "1980-01-06T00:00:19Z",
        "clock": "SYNC_CLOCK_UTC", "closing_type": 3, "closing_copies": 2,
        "packet_number": "PACKET_NUMBER_LAST",
    });
    assert_eq!([&bearer["egress"]["teid"], &bearer["egress"]["timing"]], [&json!(0x1234), &timing]);
    gateway.await_words("bearer show north", "timing.sequence 320ms");

    let egress =
        |flags: &str| gateway.json(&format!("bearer update north {flags}"))["egress"].clone();
    let timing = &egress("--reset delay")["timing"];
    assert_eq!([&timing["delay"], &timing["period"]], ["0.160s", "32s"]);
    assert_eq!(egress("--sync=false --reset timing").get("timing"), None);
    assert_eq!(egress("--kind sgimb --reset teid,sync")["timing"]["sequence"], "0.080s");
}
