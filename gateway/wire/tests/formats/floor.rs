//! Floor control messages (TS 24.380 8.2).

use mbms_wire::floor::{Builder, Field, Indicator, Kind, Message, NameList, Source, TrackInfo};
use mbms_wire::{DropReason, MAX_PAYLOAD, Ssrc};

use crate::bytes;

/// Acknowledgement wanted, number 42, an emergency.
pub(crate) const TAKEN: &str = "92cc000b c0de0001 4d435054 040e7369 703a616e 6e406578 2e6f7267 \
                                05020001 0802002a 0d021000 0e06a1a2 a3a40000";
const TAKEN_FIELDS: [Field; 5] = [
    Field::GrantedParty(b"sip:ann@ex.org"),
    Field::Permission(true),
    Field::SequenceNumber(42),
    Field::Indicator(Indicator::EMERGENCY),
    Field::Ssrc(Ssrc(0xa1a2_a3a4)),
];
const SERVER: Ssrc = Ssrc(0xc0de_0001);
const GATEWAY: Ssrc = Ssrc(0x6a7e_0001);

#[test]
fn the_worked_floor_taken_is_read() {
    let datagram = bytes(TAKEN);
    let taken = Message::parse(&datagram).unwrap();
    assert_eq!((taken.kind(), taken.wants_ack(), taken.sender()), (Kind::TAKEN, true, SERVER));
    assert_eq!(taken.fields().collect::<Vec<_>>(), TAKEN_FIELDS);
    assert_eq!(taken.number(), Some(42));
    assert_eq!(taken.talker(), Some(Ssrc(0xa1a2_a3a4)));
    assert_eq!(taken.granted_party(), Some(&b"sip:ann@ex.org"[..]));
    assert!(taken.indicator().has(Indicator::EMERGENCY | Indicator::IMMINENT_PERIL));
    assert_eq!(taken.user(), None);
}

#[test]
fn the_worked_floor_taken_is_written() {
    let mut taken = Builder::wanting_ack(Kind::TAKEN, SERVER);
    for field in TAKEN_FIELDS {
        taken.field(field);
    }
    assert_eq!(taken.finish().unwrap(), bytes(TAKEN));
}

#[test]
fn the_worked_ack_answers_the_worked_taken() {
    let ack = Message::parse(&bytes(TAKEN)).unwrap().ack(GATEWAY);
    assert_eq!(ack.finish().unwrap(), bytes("8acc0004 6a7e0001 4d435054 0a020001 0c020200"));
}

#[test]
fn an_ack_returns_the_track_info() {
    let track_info = "0b060100 00000009";
    let ack = Message::parse(&message(0x15, track_info)).unwrap().ack(SERVER);
    assert_eq!(ack.finish().unwrap(), message(10, &format!("0a020001 0c020500 {track_info}")));
}

#[test]
fn every_field_has_its_layout_in_both_directions() {
    let names = NameList(b"\x02\x01a\x02bc");
    let references = &[[0, 0, 0, 1], [0, 0, 0, 2]];
    let track_info = TrackInfo { queueing: 1, participant_type: b"abcde", references };
    for (field, digits) in [
        (Field::Priority(7), "00020700"),
        (Field::Duration(300), "0102012c"),
        (Field::RejectCause(4, b"no"), "02040004 6e6f0000"),
        (Field::QueueInfo(254, 3), "0302fe03"),
        (Field::GrantedParty(b"a"), "04016100"),
        (Field::Permission(false), "05020000"),
        (Field::User(b"abc"), "06036162 63000000"),
        (Field::QueueSize(2), "07020002"),
        (Field::SequenceNumber(65_535), "0802ffff"),
        (Field::QueuedUser(b""), "09000000"),
        (Field::Source(Source::CONTROLLING_FUNCTION), "0a020002"),
        (Field::TrackInfo(track_info), "0b120105 61626364 65000000 00000001 00000002"),
        (Field::MessageType(Kind::IDLE), "0c020500"),
        (Field::Indicator(Indicator::NORMAL | Indicator::MULTI_TALKER), "0d028080"),
        (Field::Ssrc(Ssrc(0x0102_0304)), "0e060102 03040000"),
        (Field::GrantedUsers(names), "0f060201 61026263"),
        (Field::Ssrcs(&[1, 0, 1, 2, 3, 4]), "10060100 01020304"),
        (Field::FunctionalAlias(b"ab"), "11026162"),
        (Field::FunctionalAliases(names), "12060201 61026263"),
        (Field::Location(4, &[0, 9]), "13030400 09000000"),
        (Field::Locations(1, &[0]), "14020100"),
        (Field::QueuedRequestsPurpose(2), "15020002"),
        (Field::QueuedUsers(names), "16060201 61026263"),
        (Field::QueuedRequestsResult(3), "17020003"),
        (Field::MediaFlow(true), "18028000"),
        (Field::RevokeRequestUser(b"ab"), "19026162"),
        (Field::Other(77, b"xyz"), "4d037879 7a000000"),
        (Field::Other(200, b"xy"), "c8000278 79000000"),
    ] {
        let expected = message(2, digits);
        let mut written = Builder::new(Kind::TAKEN, SERVER);
        assert_eq!(written.field(field).finish().unwrap(), expected, "{field:?}");
        assert_eq!(fields(&expected), [field]);
    }
}

#[test]
fn only_taken_idle_and_release_multi_talker_are_states() {
    let states: Vec<u8> = (0..16).filter(|&subtype| Kind(subtype).is_state()).collect();
    assert_eq!(states, [2, 5, 15]);
}

#[test]
fn a_name_list_ends_at_its_count_or_at_a_cut_name() {
    let names = |list: &'static [u8]| NameList(list).names().collect::<Vec<_>>();
    assert_eq!(names(b"\x02\x01a\x02bc\x01d"), [&b"a"[..], b"bc"]);
    assert_eq!(names(b"\x02\x01a\x09bc"), [b"a"]);
    assert!(names(b"").is_empty());
}

#[test]
fn field_0_is_not_mistaken_for_padding() {
    let datagram = message(0, "04016100 00020000 08020001");
    let expected = [Field::GrantedParty(b"a"), Field::Priority(0), Field::SequenceNumber(1)];
    assert_eq!(fields(&datagram), expected);
}

#[test]
fn early_field_ids_read_as_their_successors() {
    let datagram = message(2, "66020700 6a016100 6c020001 6f02002a 74021000");
    let expected = [
        Field::Priority(7),
        Field::GrantedParty(b"a"),
        Field::Permission(true),
        Field::SequenceNumber(42),
        Field::Indicator(Indicator::EMERGENCY),
    ];
    assert_eq!(fields(&datagram), expected);
}

#[test]
fn a_badly_formed_field_does_not_spoil_its_message() {
    let datagram = message(2, "08010700 0d021000");
    assert_eq!(fields(&datagram), [Field::Other(8, &[7]), Field::Indicator(Indicator::EMERGENCY)]);
    assert_eq!(Message::parse(&datagram).unwrap().number(), None);
}

#[test]
fn a_field_that_runs_past_the_end_is_malformed() {
    for field in ["04036162", "c8010000"] {
        assert_eq!(Message::parse(&message(2, field)).err(), Some(DropReason::MalformedFloor));
    }
}

#[test]
fn another_application_s_packet_is_not_floor_control() {
    let datagram = bytes("82cc0002 c0de0001 4d435043");
    assert_eq!(Message::parse(&datagram).err(), Some(DropReason::UnusedRtcp));
}

#[test]
fn stamping_without_a_number_only_clears_the_ack_bit() {
    let mut expected = bytes(TAKEN);
    expected[0] = 0x82;
    assert_eq!(stamped(&bytes(TAKEN), None), expected);
}

#[test]
fn stamping_keeps_unknown_and_long_fields_and_their_padding_in_place() {
    let long = format!("c8012d{}", "5a".repeat(301));
    let with = |number: &str| format!("4d0178ee {long} 0802{number} 00020000");
    assert_eq!(stamped(&message(0x12, &with("0001")), Some(0xbeef)), message(2, &with("beef")));
}

#[test]
fn stamping_adds_a_missing_number_and_leaves_only_one() {
    assert_eq!(stamped(&message(5, "0d028000"), Some(9)), message(5, "0d028000 08020009"));
    assert_eq!(stamped(&message(5, "08010100 08020002"), Some(9)), message(5, "08020009"));
}

#[test]
fn stamping_speaks_to_early_clients_in_their_ids() {
    assert_eq!(stamped(&message(5, "6f020001"), Some(9)), message(5, "6f020009"));
    assert_eq!(stamped(&message(2, "6a016100"), Some(9)), message(2, "6a016100 6f020009"));
}

#[test]
fn what_does_not_fit_is_an_error_and_not_cut_short() {
    let finish = |field: Field| {
        Builder::new(Kind::TAKEN, SERVER).field(field).finish().map(|message| message.len())
    };
    assert_eq!(finish(Field::User(&[b'a'; 255])), Ok(12 + 260));
    assert_eq!(finish(Field::User(&[b'a'; 256])), Err(DropReason::FloorTooLong));
    assert_eq!(finish(Field::Other(200, &[0; MAX_PAYLOAD - 15])), Ok(MAX_PAYLOAD));
    assert_eq!(finish(Field::Other(200, &[0; MAX_PAYLOAD - 14])), Err(DropReason::FloorTooLong));
}

/// Frames fields by hand, so that the builder is not its own witness.
fn message(subtype: u8, fields: &str) -> Vec<u8> {
    let words = 2 + bytes(fields).len() / 4;
    bytes(&format!("{:02x}cc{words:04x} c0de0001 4d435054 {fields}", 0x80 | subtype))
}

fn fields(datagram: &[u8]) -> Vec<Field<'_>> {
    Message::parse(datagram).expect("a floor message").fields().collect()
}

fn stamped(datagram: &[u8], number: Option<u16>) -> Vec<u8> {
    let copy = Message::parse(datagram).expect("a floor message").stamped(number);
    copy.finish().expect("a short message").to_vec()
}
