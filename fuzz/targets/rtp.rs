//! The RTP header.

#![no_main]

use mbms_wire::rtp::{FIXED_HEADER, Header};

libfuzzer_sys::fuzz_target!(|packet: &[u8]| {
    let Ok((header, payload)) = Header::parse(packet) else { return };
    assert_eq!(header.to_bytes()[1..], packet[1..FIXED_HEADER]);
    assert_eq!(Header::parse(&[&header.to_bytes(), payload].concat()), Ok((header, payload)));

    let mut start = FIXED_HEADER + 4 * usize::from(packet[0] & 0x0f);
    if packet[0] & 0x10 != 0 {
        start += 4 + 4 * usize::from(u16::from_be_bytes([packet[start + 2], packet[start + 3]]));
    }
    assert_eq!(payload, &packet[start..]);
});
