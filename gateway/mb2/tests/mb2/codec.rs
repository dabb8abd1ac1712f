use std::time::Duration;

use mbms_mb2::avp::{self, Cells, Lifetime, ServiceAreas};
use mbms_mb2::diameter::*;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

fn sample(hop_by_hop: u32) -> Message {
    let group = Avps::default().with(avp::TMGI_NUMBER, 1).with(avp::FEC_REQUEST, "odd");
    let avps =
        Avps::default().with(avp::SESSION_ID, "a;1;2").with(avp::TMGI_ALLOCATION_REQUEST, group);
    Message { hop_by_hop, ..Message::request(Command::ACTION, avps) }
}

fn read(chunks: &[&[u8]]) -> Result<Vec<Message>, Malformed> {
    let (mut framer, mut messages) = (Framer::default(), Vec::new());
    for chunk in chunks {
        framer.push(chunk);
        while let Some(message) = framer.pop()? {
            messages.push(message);
        }
    }
    Ok(messages)
}

#[test]
fn a_message_has_the_layout_of_the_rfc() {
    let expected = "01000050 c0800036 01000077 00000007 00000000 \
        00000107 4000000d 613b313b32000000 \
        00000db5 c000002c 000028af 00000dbc c0000010 000028af 00000001 \
        00000dc5 8000000f 000028af 6f646400";
    assert_eq!(hex::encode(sample(7).to_bytes()), expected.replace(' ', ""));
}

#[test]
fn messages_are_found_wherever_the_stream_is_split() {
    let messages = [sample(1), sample(2), sample(3)];
    let stream: Vec<u8> = messages.iter().flat_map(Message::to_bytes).collect();
    for offset in 0..=stream.len() {
        assert_eq!(read(&[&stream[..offset], &stream[offset..]]).unwrap(), messages);
    }
    assert_eq!(read(&stream.chunks(1).collect::<Vec<_>>()).unwrap(), messages);
}

#[test]
fn a_bad_header_is_refused_from_its_first_four_bytes() {
    assert_eq!(read(&[b"\x16\x03\x01\x02"]), Err(Malformed::Version(0x16)));
    assert_eq!(read(&[&[1, 1, 0, 4]]), Err(Malformed::Oversize(MAX_MESSAGE + 4)));
    assert_eq!(read(&[&[1, 1, 0, 0]]), Ok(vec![]));
    assert_eq!(read(&[&[1, 0, 0, 16]]), Err(Malformed::Length(16)));
    assert_eq!(read(&[&[1, 0, 0, 21]]), Err(Malformed::Length(21)));
}

#[test]
fn an_avp_too_short_or_too_long_for_its_place_is_refused() {
    // The lengths of the first AVP, and of the second, which has a vendor.
    for (offset, length) in [(27, 0), (27, 7), (27, 200), (43, 11)] {
        let mut bytes = sample(1).to_bytes();
        bytes[offset] = length;
        assert_eq!(read(&[&bytes]), Err(Malformed::AvpLength), "{offset} {length}");
    }
}

#[test]
fn an_avp_is_known_by_code_and_vendor_and_not_by_its_flag() {
    let avps = Avps::default()
        .with(Key { vendor: 0, ..avp::RESTART_COUNTER }, 1)
        .with(Key { mandatory: true, ..avp::RESTART_COUNTER }, 2);
    assert_eq!(Avps::decode(&avps.encode()).unwrap().all(avp::RESTART_COUNTER), Ok(vec![2u32]));
}

#[test]
fn values_have_the_encodings_of_the_specification() {
    fn check<T: Encode + Decode + PartialEq + std::fmt::Debug>(value: T, expected: &str) {
        assert_eq!(hex::encode(value.encode()), expected);
        assert_eq!(T::decode(&value.encode()), Some(value));
    }
    check(ServiceAreas(vec![1, 0x1234]), "0100011234");
    check(Cells(vec![[0, 0xf1, 0x10, 1, 0x23, 0x45, 0x67]]), "000000f11001234567");
    check(Lifetime(Some(Duration::from_secs(3600))), "070800");
    check(Lifetime(Some(Duration::from_secs(86_400))), "000001");
    check(Lifetime(None), "000000");
    check(std::net::IpAddr::from([127, 0, 0, 1]), "00017f000001");
    assert_eq!(ServiceAreas::decode(&[1, 0, 1]), None);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn a_damaged_message_is_refused_or_reads_back_the_same(damage in prop::collection::vec((0..80usize, any::<u8>()), 1..4)) {
        let mut bytes = sample(1).to_bytes();
        damage.into_iter().for_each(|(offset, byte)| bytes[offset] = byte);
        for message in read(&[&bytes]).unwrap_or_default() {
            prop_assert_eq!(read(&[&message.to_bytes()]), Ok(vec![message]));
        }
    }
}
