//! Map and Unmap Group To Bearer (TS 24.380 8.4), and the TMGI (TS 23.003 15.2).

use mbms_wire::subchannel::{Dialect, Message, Subchannel};
use mbms_wire::{DropReason, Ssrc, Tmgi, TmgiError};

use crate::bytes;

pub(crate) const MAP: &str = "80cc000d 6a7e0001 4d434d43 020f7369 703a6669 72654065 782e6f72 \
                              67000000 01060a0b 0c00f110 000e1200 0000138a 00001388 ef010203";
const UNMAP: &str = "81cc0007 6a7e0001 4d434d43 020f7369 703a6669 72654065 782e6f72 67000000";
const GROUP: &[u8] = b"sip:fire@ex.org";
const GATEWAY: Ssrc = Ssrc(0x6a7e_0001);

#[test]
fn the_worked_map_and_unmap_are_read_and_written() {
    assert_coded(map("239.1.2.3", 2), Dialect::Mcmc, MAP);
    assert_coded(Message::Unmap { group: GROUP }, Dialect::Mcmc, UNMAP);
}

#[test]
fn the_early_dialect_differs_in_its_name_and_group_field() {
    let early = |digits: &str| digits.replace("4d434d43 02", "4d434350 03");
    assert_coded(map("239.1.2.3", 2), Dialect::Mccp, &early(MAP));
    assert_coded(Message::Unmap { group: GROUP }, Dialect::Mccp, &early(UNMAP));
}

#[test]
fn the_early_name_is_also_read_with_the_later_group_field() {
    let datagram = bytes(&MAP.replace("4d434d43", "4d434350"));
    assert_eq!(Message::parse(&datagram), Ok((map("239.1.2.3", 2), Dialect::Mccp)));
}

#[test]
fn the_subchannel_field_has_four_layouts() {
    for (address, floor_line, field) in [
        ("239.1.2.3", 2, "000e1200 0000138a 00001388 ef010203"),
        ("239.1.2.3", 0, "000a1000 00001388 ef010203"),
        ("ff3e::1", 2, "001a1210 0000138a 00001388 ff3e0000 00000000 00000000 00000001"),
        ("ff3e::1", 0, "00161010 00001388 ff3e0000 00000000 00000000 00000001"),
    ] {
        for dialect in [Dialect::Mcmc, Dialect::Mccp] {
            let map = map(address, floor_line);
            let built = map.build(dialect, GATEWAY);
            let datagram = built.finish().unwrap();
            assert!(datagram.ends_with(&bytes(field)), "{datagram:02x?}");
            assert_eq!(Message::parse(datagram), Ok((map, dialect)));
        }
    }
}

#[test]
fn a_map_that_names_no_usable_place_is_malformed() {
    for (fault, good, bad) in [
        ("no TMGI", "01060a0b", "09060a0b"),
        ("no group", "020f7369", "090f7369"),
        ("a port above 65,535", "00001388", "00011388"),
        ("IPv6 with four bytes", "000e1200", "000e1210"),
        ("an unknown IP version", "000e1200", "000e1220"),
    ] {
        let datagram = bytes(&MAP.replace(good, bad));
        assert_eq!(Message::parse(&datagram), Err(DropReason::MalformedFloor), "{fault}");
    }
}

#[test]
fn paging_and_floor_control_are_not_maps() {
    for digits in [&UNMAP.replace("81cc", "82cc"), crate::floor::TAKEN] {
        assert_eq!(Message::parse(&bytes(digits)), Err(DropReason::UnusedRtcp));
    }
}

#[test]
fn a_tmgi_is_read_in_either_case_with_or_without_its_plmn() {
    for text in ["0A0B0C00F110", "0a0b0c130014", "0a0b0c"] {
        let tmgi: Tmgi = text.parse().unwrap();
        assert_eq!(tmgi.as_bytes(), bytes(text));
        assert_eq!(tmgi.to_string(), text.to_lowercase());
    }
    assert_ne!("0a0b0c".parse::<Tmgi>(), "0a0b0c000000".parse());
}

#[test]
fn a_bad_tmgi_says_what_is_wrong() {
    for text in ["", "0a0b0c00", "0a0b0c00f11", "0a0b0g"] {
        assert_eq!(text.parse::<Tmgi>(), Err(TmgiError::Form), "{text}");
    }
    for text in ["0a0b0c0af110", "0a0b0c00e110", "0a0b0c00f1f0"] {
        assert_eq!(text.parse::<Tmgi>(), Err(TmgiError::Plmn), "{text}");
    }
}

fn map(address: &str, floor_line: u8) -> Message<'static> {
    let subchannel = Subchannel {
        address: address.parse().expect("an address"),
        media_port: 5000,
        floor_port: if floor_line == 0 { 5000 } else { 5002 },
        audio_line: 1,
        floor_line,
    };
    Message::Map { group: GROUP, tmgi: "0a0b0c00f110".parse().expect("a TMGI"), subchannel }
}

fn assert_coded(message: Message, dialect: Dialect, digits: &str) {
    let datagram = bytes(digits);
    assert_eq!(message.build(dialect, GATEWAY).finish(), Ok(&datagram[..]));
    assert_eq!(Message::parse(&datagram), Ok((message, dialect)));
}
