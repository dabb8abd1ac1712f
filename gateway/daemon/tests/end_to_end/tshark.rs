//! tshark reads the very frames that AF_XDP put on the wire, where the gateway writes every header.

use std::collections::BTreeSet;
use std::io::Read;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use mbms_perf::site::Host;
use mbms_wire::floor::{Indicator, Message};
use mbms_wire::ip;
use pcap_file::pcap::{PcapPacket, PcapWriter};
use socket2::{Domain, Socket, Type};

use crate::prerequisites::{allow, installed};
use crate::process::site_for;
use crate::run::Run;
use crate::setup::{ATTENDED, DSCP, FIRE, Listener, NORTH, SOUTHERN, Setup, TTL};

pub(crate) const COMPLAINT: &str = "_ws.malformed || _ws.expert.severity >= \"Warning\"";
const ETHERNET_HEADER: usize = 14;
const EVERY_ETHERTYPE: u16 = 3;
const GOOD: &str = "1";
/// tshark 4.0 knows Map and Unmap only by their early name.
const IPV4: Setup = Setup { dialect: "mccp", ..Setup::AF_XDP };

#[test]
fn ipv4_is_sound() {
    check(IPV4);
}

#[test]
fn ipv6_is_sound() {
    check(IPV4.ipv6());
}

#[test]
fn ipv6_in_ipv4_is_sound() {
    check(Setup { inner_ipv6: true, ..IPV4 });
}

#[test]
fn ipv4_in_ipv6_is_sound() {
    check(Setup { inner_ipv6: false, ..IPV4.ipv6() });
}

#[test]
fn a_muxed_map_names_no_floor_line_and_all_goes_to_its_one_port() {
    let Some(capture) = Capture::of_a_call(Setup { mux: true, ..IPV4 }) else { return };
    assert_eq!(capture.faults("frame.number _ws.expert.message"), BTreeSet::new());
    let names = "audio_m_line_no floor_m_line_no media_port_no floor_port_no ipv4";
    let fields = Vec::from_iter(names.split(' ').map(|name| format!("rtcp.app_data.mccp.{name}")));
    let map = "rtcp.app.name == \"MCCP\" && rtcp.app.subtype == 0";
    let expected = format!("1 0 41002 {}", IPV4.address_of(NORTH));
    assert_eq!(capture.rows(map, &fields.join(" ")), BTreeSet::from([expected]));
    let kinds =
        capture.rows("udp.dstport == 41002 && rtcp", "rtcp.pt rtcp.app.name rtcp.app.subtype");
    let expected = ["200", "204 MCPT 2", "204 MCPT 5", "204 MCCP 1"];
    assert_eq!(kinds, BTreeSet::from(expected.map(String::from)));
}

/// tshark 4.0 reads the header of an `MCMC` message, and shows its fields as bytes.
#[test]
fn application_paging_is_a_sound_app_packet_with_the_group_alone() {
    let capture = Capture::of(Setup::AF_XDP, |run| {
        run.call(ATTENDED, Indicator::NORMAL);
        run.call(SOUTHERN, Indicator::EMERGENCY);
        run.stop(&[ATTENDED, SOUTHERN]);
    });
    let Some(capture) = capture else { return };
    assert_eq!(capture.faults("frame.number _ws.expert.message"), BTreeSet::new());
    let uri = ATTENDED.uri();
    let field = [&[2, uri.len() as u8], uri.as_bytes(), &[0, 0]].concat();
    let expected = String::from_iter(field.iter().map(|byte| format!("{byte:02x}")));
    let rows = capture.rows("rtcp.app.name == \"MCMC\" && rtcp.app.subtype == 2", "rtcp.app.data");
    assert_eq!(rows, BTreeSet::from([expected]));
}

#[test]
fn the_track_info_that_the_gateway_adds_is_sound() {
    let (listener, mut reference) = (Listener::Remote, None);
    let capture = Capture::of(IPV4, |run| {
        run.call(ATTENDED, Indicator::NORMAL);
        let request =
            run.send_up(listener, ATTENDED, &listener.talker().request(Indicator::NORMAL));
        reference = Message::parse(&request).unwrap().reference();
        run.stop(&[ATTENDED]);
    });
    let Some(capture) = capture else { return };
    assert_eq!(capture.faults("frame.number _ws.expert.message"), BTreeSet::new());
    let rows = capture.rows(
        "rtcp.app.name == \"MCPT\" && rtcp.app.subtype == 0",
        "rtcp.app_data.mcptt.user_id rtcp.app_data.mcptt.queueing_cap \
         rtcp.mcptt.participant_type rtcp.app_data.mcptt.floor_participant_ref",
    );
    let expected = format!("{} 0 unknown {}", listener.talker().user(), reference.unwrap());
    assert_eq!(rows, BTreeSet::from([expected]));
}

#[test]
fn damage_to_any_checksum_or_length_is_noticed() {
    let Some(mut capture) = Capture::of_a_call(IPV4) else { return };
    let is_map = |frame: &&Vec<u8>| frame.windows(4).any(|name| name == b"MCCP");
    let map = capture.frames.iter().find(is_map).unwrap().clone();
    let (outer, inner) = (ETHERNET_HEADER, ETHERNET_HEADER + 28);
    let (ip_checksum, udp_checksum, rtcp_length) = (10, 26, 28 + 2);
    let damaged = |place: usize, unchecked: &[usize]| {
        let mut frame = map.clone();
        frame[place] ^= 0x01;
        // Without the UDP checksums that cover it, the damage itself has to be found.
        unchecked.iter().for_each(|header| frame[header + udp_checksum..][..2].fill(0));
        frame
    };
    capture.frames = vec![
        map.clone(),
        damaged(outer + ip_checksum, &[]),
        damaged(outer + udp_checksum, &[]),
        damaged(inner + ip_checksum, &[outer]),
        damaged(inner + udp_checksum, &[outer]),
        damaged(inner + rtcp_length, &[outer, inner]),
    ];
    let damaged_frames = BTreeSet::from(["2", "3", "4", "5", "6"].map(Into::into));
    assert_eq!(capture.faults("frame.number"), damaged_frames);
}

fn check(setup: Setup) {
    let Some(capture) = Capture::of_a_call(setup) else { return };
    assert_eq!(capture.faults("frame.number _ws.expert.message"), BTreeSet::new());
    let expect = |filter: &str, fields: &str, rows: &[&str]| {
        let rows = BTreeSet::from_iter(rows.iter().map(|row| row.to_string()));
        assert_eq!(capture.rows(filter, fields), rows, "{filter}");
    };
    // Acks have one UDP header, and all else has two. None may be missing or left unverified.
    expect("udp", "udp.checksum.status", &[GOOD, &format!("{GOOD},{GOOD}")]);
    expect("!rtp && !rtcp", "frame.number", &[]);
    let voice = ["0x7a1c0001 65535 1", "0x7a1c0001 0 0", "0x7a1c0001 1 0"];
    expect("rtp", "rtp.ssrc rtp.seq rtp.marker", &voice);
    expect(
        "rtcp.app.name == \"MCPT\" || rtcp.pt == 200",
        "rtcp.app.subtype rtcp.app_data.mcptt.msg_seq_num rtcp.mcptt.granted_partys_id \
         rtcp.app_data.mcptt.floor_ind rtcp.app_data.mcptt.rtcp rtcp.app_data.mcptt.source \
         rtcp.app_data.mcptt.msg_type rtcp.senderssrc",
        &[
            &format!("2 1 sip:unit-1@example.org {} {}", 0x1000, 0x7a1c_0001),
            "5 2",
            "10 1 2",
            "10 1 5",
            "0x7a1c0001",
        ],
    );
    let (uri, tmgi, address) = (FIRE.uri(), NORTH.tmgi(), setup.address_of(NORTH));
    let names =
        "mcptt_grp_id tmgi audio_m_line_no floor_m_line_no media_port_no floor_port_no ipv4 ipv6";
    let fields =
        String::from_iter(names.split(' ').map(|name| format!(" rtcp.app_data.mccp.{name}")));
    let rows: [&str; 2] =
        [&format!("0 {uri} {tmgi} 1 2 41002 41004 {address}"), &format!("1 {uri}")];
    expect("rtcp.app.name == \"MCCP\"", &format!("rtcp.app.subtype{fields}"), &rows);
    let marking = match (setup.layout().ipv6, setup.inner_ipv6) {
        (outer, inner) if outer == inner => format!("{TTL},{TTL} {DSCP},{DSCP}"),
        _ => format!("{TTL} {DSCP} {TTL} {DSCP}"),
    };
    expect("rtp", "ip.ttl ip.dsfield.dscp ipv6.hlim ipv6.tclass.dscp", &[&marking]);
}

/// The Ethernet frames that the gateway sent, as the far end of its link received them.
struct Capture {
    frames: Vec<Vec<u8>>,
    bmsc_port: u16,
}

impl Capture {
    fn of_a_call(setup: Setup) -> Option<Self> {
        Self::of(setup, |run| {
            let mut call = run.call(FIRE, Indicator::EMERGENCY);
            run.speak(&mut call);
            run.send(FIRE, &[call.talker.voice(), vec![0xa5]].concat());
            run.speak(&mut call);
            run.send(FIRE, &call.talker.sender_report());
            run.end(&mut call);
            run.stop(&[FIRE]);
        })
    }

    fn of(setup: Setup, script: impl FnOnce(&mut Run)) -> Option<Self> {
        if !(allow(setup)
            && installed("tshark", "--version", "TShark")
            && installed("ethtool", "--version", "ethtool"))
        {
            return None;
        }
        let site = site_for(setup);
        // The odd packet still goes through the kernel, whose offload would leave its sum unfinished.
        let no_offload = format!("--offload {} tx off", site.interfaces()[0]);
        let host = site.namespace(Host::Gateway).expect("a namespace");
        host.run("ethtool", &no_offload).expect("a veth that takes settings");
        let mut run = Run::warmed_up(setup, &site);
        let protocol = Some(i32::from(EVERY_ETHERTYPE.to_be()).into());
        let tap = site.on(Host::Server, || Socket::new(Domain::PACKET, Type::RAW, protocol));
        let mut tap = tap.expect("a packet socket");
        tap.set_nonblocking(true).expect("a socket option");

        script(&mut run);

        let (mut capture, mut buffer) = (Self { frames: Vec::new(), bmsc_port: 0 }, [0; 2048]);
        while let Ok(length) = tap.read(&mut buffer) {
            let frame = &buffer[..length];
            // Chosen by fixed offsets, so that no fault in a frame can keep it from tshark.
            let (protocol, source) = match frame[12..ETHERNET_HEADER] {
                [0x08, 0x00] => (frame[23], <[u8; 4]>::try_from(&frame[26..30]).map(Into::into)),
                [0x86, 0xdd] => (frame[20], <[u8; 16]>::try_from(&frame[22..38]).map(Into::into)),
                _ => continue,
            };
            let source = source.expect("an address");
            if protocol == 17 && site.addresses.gateway.contains(&source) {
                let end = ETHERNET_HEADER + ip::overhead(source);
                if matches!(frame[end] >> 4, 4 | 6) {
                    capture.bmsc_port = u16::from_be_bytes([frame[end - 6], frame[end - 5]]);
                }
                capture.frames.push(frame.to_vec());
            }
        }
        Some(capture)
    }

    fn faults(&self, fields: &str) -> BTreeSet<String> {
        let bad_checksum = "ip.checksum.status == 0 || udp.checksum.status == 0";
        self.rows(&format!("{bad_checksum} || {COMPLAINT}"), fields)
    }

    fn rows(&self, filter: &str, fields: &str) -> BTreeSet<String> {
        let file = tempfile::NamedTempFile::new().expect("a temporary file");
        let mut writer = PcapWriter::new(&file).expect("a pcap header");
        for frame in &self.frames {
            let packet =
                PcapPacket::new(Duration::ZERO, frame.len() as u32, frame).expect("a frame");
            writer.write_packet(&packet).expect("room for the capture");
        }
        let ports = format!(
            "-d udp.port==41000-41099,rtp -d udp.port==20000-20047,rtp -d udp.port=={},ip",
            self.bmsc_port
        );
        rows_in(file.path(), &ports, filter, fields)
    }
}

/// The distinct rows that tshark prints, with empty fields left out. `ports` says what is where.
pub(crate) fn rows_in(file: &Path, ports: &str, filter: &str, fields: &str) -> BTreeSet<String> {
    let options =
        format!("-n -o ip.check_checksum:TRUE -o udp.check_checksum:TRUE -T fields {ports}");
    let mut tshark = Command::new("tshark");
    tshark.args(options.split(' ')).arg("-r").arg(file).args(["-Y", filter]);
    tshark.args(fields.split(' ').flat_map(|field| ["-e", field]));
    let output = tshark.output().expect("tshark");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let rows = String::from_utf8_lossy(&output.stdout);
    rows.lines().map(|row| Vec::from_iter(row.split_whitespace()).join(" ")).collect()
}
