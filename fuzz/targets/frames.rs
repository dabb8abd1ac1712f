//! UDP in IPv4 and IPv6.

#![no_main]

use mbms_wire::checksum::Sum;
use mbms_wire::{Datagram, Marking, ip};

libfuzzer_sys::fuzz_target!(|packet: &[u8]| {
    check(packet);
    if let Some(packet) = with_ipv4_checksum(packet) {
        check(&packet);
    }
});

fn check(packet: &[u8]) {
    let Ok(datagram @ Datagram { from, to, payload }) = ip::parse(packet) else { return };
    assert!(ip::overhead(to.ip()) + payload.len() <= packet.len());

    let marking = Marking::default();
    let headers = ip::Headers::for_payload(from, to, marking, payload);
    assert_eq!(ip::parse(&[headers.as_bytes(), payload].concat()), Ok(datagram));

    let whole = ip::Headers::for_payload((from.ip(), to.port()).into(), to, marking, payload);
    ip::Template::new(from.ip(), to.ip(), marking).with_headers(
        to.port(),
        payload.len() as u16,
        Sum::of(payload),
        |prepared| assert_eq!(prepared, whole.as_bytes()),
    );
}

/// Mutation alone would seldom get past this checksum.
fn with_ipv4_checksum(packet: &[u8]) -> Option<Vec<u8>> {
    let length = usize::from(packet.first().filter(|&first| first >> 4 == 4)? & 0x0f) * 4;
    let mut packet = packet.to_vec();
    packet.get_mut(10..12)?.fill(0);
    let checksum = Sum::of(packet.get(..length)?).checksum();
    packet[10..12].copy_from_slice(&checksum.to_be_bytes());
    Some(packet)
}
