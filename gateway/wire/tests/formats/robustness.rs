//! No reader panics, and whatever one accepts can be written and read again.

use mbms_wire::floor::{self, Field, FieldId, Kind};
use mbms_wire::rtcp::Compound;
use mbms_wire::{Marking, Ssrc, Tmgi, ip, rtp, subchannel};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};

use crate::bytes;

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn arbitrary_bytes_are_read_or_refused(input in vec(any::<u8>(), 0..128)) {
        read_every_way(&input);
    }

    #[test]
    fn a_damaged_packet_is_read_or_refused(
        mut input in select(good_packets()),
        changes in vec(any::<(Index, u8)>(), 1..4),
        cut in any::<Option<Index>>(),
    ) {
        for (place, byte) in changes {
            *place.get_mut(&mut input) = byte;
        }
        input.truncate(cut.map_or(usize::MAX, |cut| cut.index(input.len())));
        read_every_way(&input);
    }

    #[test]
    fn any_value_under_any_id_survives_stamping(
        fields in vec((prop_oneof![0..26_u8, any::<u8>()], vec(0..8_u8, 0..12)), 0..8),
    ) {
        let mut message = floor::Builder::wanting_ack(Kind::TAKEN, Ssrc(1));
        for (id, value) in &fields {
            message.field(Field::Other(*id, value));
        }
        let read = floor::Message::parse(message.finish()?)?;
        let framed: Vec<_> = read.raw_fields().map(|raw| (raw.id, raw.value.to_vec())).collect();
        prop_assert_eq!(framed, fields);
        check_floor(&read);
    }

    #[test]
    fn any_text_is_a_tmgi_or_an_error(text in "[0-9a-fA-F]{6}|[0-9fF]{12}|.{0,14}") {
        if let Ok(tmgi) = text.parse::<Tmgi>() {
            prop_assert_eq!(tmgi.to_string(), text.to_lowercase());
        }
    }
}

fn good_packets() -> Vec<Vec<u8>> {
    let voice = bytes("92e11234 00000140 a1a2a3a4 00000001 00000002 bede0001 10ff0000 f014");
    let tunnelled = |address: &str| {
        let address = address.parse().expect("an address");
        let headers = ip::Headers::for_payload(address, address, Marking::default(), &voice);
        [headers.as_bytes(), &voice].concat()
    };
    let (taken, map) = (bytes(crate::floor::TAKEN), bytes(crate::subchannel::MAP));
    vec![tunnelled("192.0.2.1:9"), tunnelled("[2001:db8::1]:9"), voice, taken, map]
}

fn read_every_way(input: &[u8]) {
    if let Ok(datagram) = ip::parse(input) {
        assert!(datagram.payload.len() + ip::overhead(datagram.to.ip()) <= input.len());
    }
    if let Ok((header, payload)) = rtp::Header::parse(input) {
        assert_eq!(header.to_bytes()[1..], input[1..12]);
        assert!(input.ends_with(payload));
    }
    if let Ok(packets) = Compound::parse(input) {
        assert_eq!(packets.flat_map(|packet| packet.bytes.to_vec()).collect::<Vec<_>>(), input);
    }
    if let Ok(message) = floor::Message::parse(input) {
        check_floor(&message);
    }
    if let Ok((message, dialect)) = subchannel::Message::parse(input) {
        let copy = message.build(dialect, Ssrc(1));
        assert_eq!(copy.finish().and_then(subchannel::Message::parse), Ok((message, dialect)));
    }
}

fn check_floor(message: &floor::Message) {
    let stamped = message.stamped(Some(7));
    let stamped = stamped.finish().and_then(floor::Message::parse).expect("a stamped copy");
    assert_eq!((stamped.kind(), stamped.wants_ack()), (message.kind(), false));
    assert_eq!(stamped.number(), Some(7));
    assert_eq!(all_but_the_number(&stamped), all_but_the_number(message));

    let ack = message.ack(Ssrc(1));
    let ack = ack.finish().and_then(floor::Message::parse).expect("an acknowledgement");
    assert!(ack.fields().any(|field| field == Field::MessageType(message.kind())));
}

fn all_but_the_number<'a>(message: &floor::Message<'a>) -> Vec<Field<'a>> {
    let fields = message.raw_fields();
    let others = fields.filter(|raw| FieldId::from_wire(raw.id) != FieldId::SEQUENCE_NUMBER);
    others.map(Field::decode).collect()
}
