//! RTP and compound RTCP (RFC 3550, RFC 5761).

use mbms_wire::rtcp::{self, Compound, PacketType};
use mbms_wire::rtp::{self, Header};
use mbms_wire::{DropReason, Ssrc, floor};

use crate::bytes;

const HEADER: Header = Header {
    marker: true,
    payload_type: 97,
    sequence: 0x1234,
    timestamp: 320,
    ssrc: Ssrc(0xa1a2_a3a4),
};
const SENDER_REPORT: &str = "80c80006 a1a2a3a4 00000001 00000002 00000003 00000004 00000005";
const UNKNOWN_TYPE: &str = "80d50001 01020304";
const IDLE: &str = "85cc0003 c0de0001 4d435054 08020007";

#[test]
fn a_plain_header_is_read_and_written() {
    let packet = bytes("80e11234 00000140 a1a2a3a4 f014");
    assert_eq!(Header::parse(&packet), Ok((HEADER, &[0xf0, 0x14][..])));
    assert_eq!(HEADER.to_bytes(), packet[..12]);
}

#[test]
fn the_payload_starts_after_contributing_sources_and_the_extension() {
    let packet = bytes("92e11234 00000140 a1a2a3a4 00000001 00000002 bede0001 10ff0000 f014");
    assert_eq!(Header::parse(&packet), Ok((HEADER, &[0xf0, 0x14][..])));
    for length in 0..packet.len() - 2 {
        assert_eq!(Header::parse(&packet[..length]), Err(DropReason::MalformedRtp), "{length}");
    }
}

#[test]
fn padding_is_left_alone_because_srtp_hides_its_count() {
    let packet = bytes("a0e11234 00000140 a1a2a3a4 f01400ff");
    assert_eq!(Header::parse(&packet), Ok((HEADER, &packet[12..])));
}

#[test]
fn only_version_2_is_rtp() {
    for first in ["00", "40", "c0"] {
        let packet = bytes(&format!("{first}e11234 00000140 a1a2a3a4"));
        assert_eq!(Header::parse(&packet), Err(DropReason::MalformedRtp));
    }
}

#[test]
fn serial_order_survives_the_wrap() {
    assert!(rtp::is_after(0, 65_535));
    assert!(rtp::is_after(32_767, 0));
    assert!(!rtp::is_after(65_535, 0));
    assert!(!rtp::is_after(7, 7));
}

#[test]
fn no_dynamic_payload_type_is_taken_for_rtcp() {
    for payload_type in 96..=127 {
        for marker in [false, true] {
            assert!(!rtcp::is_rtcp(&Header { marker, payload_type, ..HEADER }.to_bytes()));
        }
    }
    assert!([SENDER_REPORT, UNKNOWN_TYPE, IDLE].iter().all(|each| rtcp::is_rtcp(&bytes(each))));
}

#[test]
fn a_compound_yields_every_packet_known_or_not() {
    let datagram = bytes(&[SENDER_REPORT, UNKNOWN_TYPE, IDLE].concat());
    let packets = Compound::parse(&datagram).unwrap();
    let found: Vec<_> = packets.map(|each| (each.packet_type, each.reporting_sender())).collect();
    let report = (PacketType::SENDER_REPORT, Some(HEADER.ssrc));
    assert_eq!(found, [report, (PacketType(213), None), (PacketType::APP, None)]);
    assert_eq!(floor::Message::parse(&datagram).unwrap().number(), Some(7));
}

#[test]
fn a_report_without_sender_information_names_no_sender() {
    let datagram = bytes("80c80001 a1a2a3a4");
    assert_eq!(Compound::parse(&datagram).unwrap().next().unwrap().reporting_sender(), None);
}

#[test]
fn rtcp_padding_is_not_part_of_the_body() {
    let datagram = bytes("a5cc0004 c0de0001 4d435054 08020007 00000004");
    let packet = Compound::parse(&datagram).unwrap().next().unwrap();
    assert_eq!((packet.body, packet.bytes), (&datagram[4..16], &datagram[..]));
    assert_eq!(floor::Message::parse(&datagram).unwrap().fields().count(), 1);
}

#[test]
fn rtcp_whose_lengths_do_not_add_up_is_malformed() {
    for (fault, digits) in [
        ("empty", ""),
        ("cut short", "80c80006 a1a2a3a4"),
        ("trailing bytes", "80d50001 01020304 0000"),
        ("second packet of version 1", "80d50001 01020304 40d50000"),
        ("more padding than body", "a0d50001 01020305"),
    ] {
        assert_eq!(
            Compound::parse(&bytes(digits)).err(),
            Some(DropReason::MalformedRtcp),
            "{fault}"
        );
    }
}
