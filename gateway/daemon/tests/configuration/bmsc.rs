//! `[[bmsc]]`, and the bearers that name one.

use mbms_engine::Encapsulation;

use crate::errors::assert_refused;
use crate::{BEARER, Specs, check};

/// Four lines.
const BMSC: &str =
    "[[bmsc]]\nid = \"core\"\npeers = [\"127.0.0.1:3868\"]\nrealm = \"example.org\"\n";

/// Six lines.
const ASKED: &str = r#"[[bearer]]
id = "north"
bmsc = "core"
service_areas = [1]
multicast = "239.1.0.1"
bitrate = "260 kbit/s"
"#;

#[test]
fn a_bearer_that_names_a_bmsc_is_down_until_that_has_answered() {
    let specs = Specs::parse(&format!("{BMSC}{ASKED}tmgi = \"00000100f110\""));
    let bearer = &specs.bearers[0];
    assert_eq!((bearer.tmgi, bearer.up, bearer.egress.flow.to.port()), (None, false, 0));
    let encapsulation = bearer.egress.encapsulation;
    assert!(matches!(encapsulation, Encapsulation::Tunnel { teid: None, sync: None, .. }));
}

#[test]
fn every_key_is_taken() {
    let text = format!(
        r#"[data_plane]
origin_host = "gw-1.mcptt.example.org"
{BMSC}host = "bmsc-1.example.org"
origin_realm = "mcptt.example.org"
timeout = "2s"
watchdog = "6s"
reconnect = "5s"
heartbeat = "10s"
{ASKED}cells = ["00F11001234567"]
qci = 66
gbr = "160kbps"
arp = {{ priority = 2, may_preempt = true, preemptable = false }}
rohc = {{ profile = 2, max_cid = 15, full_header_period = "1s" }}
fec = "a=FEC-declaration:0 encoding-id=1"
frequency = 6300
egress = {{ dscp = 40 }}
"#
    );
    assert_eq!(check(&text), Ok(vec![]));
}

#[test]
fn a_bad_bmsc_is_refused_at_its_line() {
    for (from, to, place, mend) in [
        ("id = \"core\"", "", "1: bmsc.id", "required"),
        ("\"127.0.0.1:3868\"", "", "3: bmsc.peers", "1 to 16"),
        ("127.0.0.1:3868", "bmsc.example.org", "3: bmsc.peers", "a host and port"),
        ("127.0.0.1:3868", "bmsc.example.org:0", "3: bmsc.peers", "a host and port"),
        ("127.0.0.1:3868", "127.0.0.256:3868", "3: bmsc.peers", "a host and port"),
        ("3868", "3868,", "3: bmsc.peers", "a host and port"),
        ("3868", "3868,127.0.0.2:3868", "3: bmsc.peers", "sctp"),
        ("3868", "3868,127.0.0.2:3869", "3: bmsc.peers", "two ports"),
        ("3868", "3868,127.0.0.1:3868", "3: bmsc.peers", "listed twice"),
        ("3868\"", "3868\", \"127.0.0.1:3868\"", "3: bmsc.peers", "listed twice"),
        ("realm = \"example.org\"", "", "1: bmsc.realm", "required"),
        ("example.org", "example org", "4: bmsc.realm", "a domain name"),
    ] {
        assert_refused(&BMSC.replacen(from, to, 1), place, mend);
    }
    for (line, key, mend) in [
        ("watchdog = \"5s\"", "watchdog", "6s to 1h"),
        ("timeout = \"2m\"", "timeout", "100ms to 1m"),
        ("heartbeat = 10", "heartbeat", "with its unit"),
        ("tls = {}", "tls.ca", "required"),
        ("tls = { ca = \"ca.pem\", certificate = \"own.pem\" }", "tls.key", "required"),
        (
            "tls = { ca = \"ca.pem\", server_name = \"bmsc..org\" }",
            "tls.server_name",
            "certificate",
        ),
    ] {
        assert_refused(&format!("{BMSC}{line}"), &format!("5: bmsc.{key}"), mend);
    }
    assert_refused(&BMSC.repeat(2), "6: bmsc.id", "twice");
}

#[test]
fn a_peer_may_have_a_name_and_the_gateway_a_fixed_end() {
    let keys = "transport = \"tcp\"\nsource = [\"pool\"]\nsource_port = 3869\nlisten_port = 3868";
    assert_eq!(check(&(BMSC.replace("127.0.0.1", "dra.example.org") + keys)), Ok(vec![]));
}

#[test]
fn sctp_takes_several_addresses_and_needs_the_kernels_module() {
    let bmsc = BMSC.replace("3868", "3868, dra.example.org:3868");
    let warnings = check(&(bmsc + "transport = \"sctp\"\nsource = [\"pool\", \"::1\"]")).unwrap();
    let has_sctp = std::path::Path::new("/proc/net/sctp").exists();
    assert_eq!(warnings.len(), usize::from(!has_sctp), "{warnings:?}");
    assert!(
        warnings.iter().all(|it| it.contains("5: bmsc.transport") && it.contains("modprobe sctp"))
    );
}

#[test]
fn a_transport_that_cannot_work_is_refused_at_its_line() {
    for (lines, place, mend) in [
        ("transport = 'udp'", "5: bmsc.transport", "sctp"),
        ("transport = 'sctp'\ntls.ca = 'ca.pem'", "5: bmsc.transport", "TLS needs TCP"),
        ("source = ['gw.example.org']", "5: bmsc.source", "or \"pool\""),
        ("source = ['pool', 'pool']", "5: bmsc.source", "listed twice"),
        ("source = ['pool', '127.0.0.2']", "5: bmsc.source", "sctp"),
        ("source = ['::1']", "3: bmsc.peers", "IP version"),
        ("source_port = 0", "5: bmsc.source_port", "1 to 65535"),
        ("listen_port = 3868", "5: bmsc.listen_port", "set `source`"),
        (
            "listen_port = 3868\nsource = ['pool']\ntls.ca = 'ca.pem'",
            "5: bmsc.listen_port",
            "no TLS",
        ),
        (
            "listen_port = 3868\nsource = ['pool']\nsource_port = 3868",
            "5: bmsc.listen_port",
            "another",
        ),
    ] {
        assert_refused(&format!("{BMSC}{lines}"), place, mend);
    }
    let listening = "source = ['pool']\nlisten_port = 3868\n";
    let one_host = BMSC.replace("3868", "3868\", \"127.0.0.1:3869");
    assert_refused(&(one_host + listening), "3: bmsc.peers", "known by its address");
    let second = BMSC.replace("core", "other");
    assert_refused(&format!("{BMSC}{second}{listening}"), "7: bmsc.peers", "shares the connection");
    assert_eq!(check(&format!("{BMSC}{listening}{second}{listening}")), Ok(vec![]));
    let elsewhere = second.replace("127.0.0.1", "127.0.0.2") + "source_port = 3868";
    assert_refused(
        &format!("{BMSC}{listening}{elsewhere}"),
        "11: bmsc.source_port",
        "uses this port",
    );
}

#[test]
fn two_pools_cannot_share_a_fixed_address_and_port() {
    let file = |keys: &str| {
        let pool = "[[pool]]\nid = 'police'\naddress = '127.0.0.2'\n";
        format!("{ASKED}{ASKED}pool = 'police'\n{pool}{BMSC}{keys}")
    };
    for key in ["source_port", "listen_port"] {
        assert_refused(
            &file(&format!("source = ['127.0.0.9']\n{key} = 3869")),
            "9: bearer.bmsc",
            key,
        );
        assert!(check(&file(&format!("source = ['pool']\n{key} = 3869"))).is_ok());
    }
    assert_refused(&file("source_port = 3869"), "9: bearer.bmsc", "its own address");
}

#[test]
fn in_a_cluster_a_fixed_port_needs_the_pools_address() {
    let cluster = "[cluster]\netcd = ['127.0.0.1:2379']\n";
    for key in ["source_port", "listen_port"] {
        for source in ["", "source = ['127.0.0.9']\n"] {
            let file = format!("{BMSC}{key} = 3869\n{source}{cluster}");
            assert_refused(&file, &format!("5: bmsc.{key}"), "source = [\"pool\"]");
        }
    }
}

#[test]
fn a_certificate_that_this_host_lacks_is_a_warning() {
    let warnings = check(&format!("{BMSC}tls = {{ ca = \"absent.pem\" }}")).unwrap();
    assert!(
        matches!(&warnings[..], [only] if only.contains("5: bmsc.tls.ca") && only.contains("absent.pem")),
        "{warnings:?}"
    );
}

#[test]
fn a_bad_request_for_a_bmsc_is_refused_at_its_line() {
    let good = format!("{BMSC}{ASKED}");
    for (from, to, place, mend) in [
        ("bmsc = \"core\"", "bmsc = \"cor\"", "7: bearer.bmsc", "did you mean \"core\""),
        ("[1]", "[]", "8: bearer.service_areas", "needs to know where"),
        ("[1]", "[1, 1]", "8: bearer.service_areas", "each once"),
        ("[1]", "[65536]", "8: bearer.service_areas", "0 to 65535"),
    ] {
        assert_refused(&good.replacen(from, to, 1), place, mend);
    }
    for (line, key, mend) in [
        ("cells = [\"00f11011234567\"]", "cells", "14 hexadecimal digits"),
        ("qci = 256", "qci", "1 to 255"),
        ("gbr = 260", "gbr", "1 kbit/s"),
        ("arp = { priority = 16 }", "arp.priority", "1 to 15"),
        ("rohc = { profile = 3 }", "rohc.profile", "1 to 2"),
        ("rohc = { max_cid = 16384 }", "rohc.max_cid", "0 to 16383"),
        ("egress = { to = \"127.0.0.1:9470\" }", "egress.to", "the BM-SC gives the address"),
        ("egress = { kind = \"sgimb\" }", "egress.kind", "uses mb2u"),
        (&format!("fec = \"{}\"", "a".repeat(4097)), "fec", "4096 bytes"),
    ] {
        assert_refused(&format!("{good}{line}"), &format!("11: bearer.{key}"), mend);
    }
}

#[test]
fn a_bearer_without_a_bmsc_takes_only_what_its_announcement_needs() {
    let announced = "service_areas = [1]\nqci = 66\nfrequency = 6300\nrohc = { max_cid = 1 }";
    assert_eq!(check(&format!("{BEARER}{announced}")), Ok(vec![]));
    for line in [
        "cells = [\"00f11001234567\"]",
        "gbr = 9000",
        "arp = {}",
        "rohc = { profile = 2 }",
        "fec = \"a\"",
    ] {
        let key = line.split(' ').next().unwrap();
        assert_refused(&format!("{BEARER}{line}"), &format!("7: bearer.{key}"), "set `bmsc`");
    }
}

#[test]
fn two_pools_cannot_share_a_diameter_identity() {
    let pool = |id: &str| format!("[[pool]]\nid = \"{id}\"\norigin_host = \"gw.example.org\"\n");
    assert_refused(&(pool("a") + &pool("b")), "6: pool.origin_host", "give each its own");
}

#[test]
fn the_first_example_of_the_manual_is_valid() {
    let page = include_str!("../../../../docs/bmsc.md");
    let example = page.split("```toml\n").nth(1).unwrap().split("```").next().unwrap();
    assert_eq!(check(example), Ok(vec![]));
}
