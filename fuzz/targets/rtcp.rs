//! Compound RTCP, floor messages, Map and Unmap.

#![no_main]

use mbms_fuzz::Input;
use mbms_wire::floor::{Builder, Field, FieldId, Message};
use mbms_wire::rtcp::Compound;
use mbms_wire::{MAX_PAYLOAD, Ssrc, app, subchannel};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    check(bytes);
    if let Ok(datagram) = framed(Input(bytes)).finish() {
        check(datagram);
    }
});

/// A message whose lengths agree, so that mutation reaches the values of its fields.
fn framed(mut input: Input<'_>) -> app::Builder {
    let name = input.pick(&[*b"MCPT", *b"MCMC", *b"MCCP"]);
    let mut message = app::Builder::new(name, input.byte(), Ssrc(1));
    while !input.is_empty() {
        message.field(input.byte(), &[input.bytes()]);
    }
    message
}

fn check(datagram: &[u8]) {
    let Ok(packets) = Compound::parse(datagram) else { return };
    assert_eq!(packets.clone().map(|packet| packet.bytes).collect::<Vec<_>>().concat(), datagram);
    for packet in packets {
        if let Some(Ssrc(sender)) = packet.reporting_sender() {
            assert_eq!(sender.to_be_bytes(), packet.bytes[4..8]);
        }
        // Near the limit, a copy with one more field is rightly refused.
        if let Some(Ok(message)) = Message::from_packet(&packet)
            && packet.bytes.len() + 20 <= MAX_PAYLOAD
        {
            check_fields(&message);
            check_copies(&message);
        }
    }
    if let Ok((message, dialect)) = subchannel::Message::parse(datagram) {
        let copy = message.build(dialect, Ssrc(1));
        assert_eq!(copy.finish().and_then(subchannel::Message::parse), Ok((message, dialect)));
    }
}

fn check_fields(message: &Message<'_>) {
    for field in message.fields() {
        let mut copy = Builder::new(message.kind(), message.sender());
        assert!(read(copy.field(field)).fields().eq([field]), "{field:?}");
        if let Field::GrantedUsers(list) = field {
            assert!(list.names().map(|name| name.len() + 1).sum::<usize>() <= list.0.len());
        }
    }
}

fn check_copies(message: &Message<'_>) {
    let stamped = message.stamped(Some(7));
    let stamped = read(&stamped);
    assert_eq!((stamped.kind(), stamped.wants_ack()), (message.kind(), false));
    assert_eq!(stamped.number(), Some(7));
    assert_eq!(
        all_but(FieldId::SEQUENCE_NUMBER, &stamped),
        all_but(FieldId::SEQUENCE_NUMBER, message)
    );
    assert!(read(&message.asking_for_ack()).fields().eq(message.fields()));
    assert_eq!(read(&message.ack(Ssrc(1))).acknowledged(), Some(message.kind()));

    // A full Track Info has no room for another reference.
    if let Ok(tracked) = message.with_reference(9).finish() {
        let tracked = Message::parse(tracked).expect("our own message");
        assert_eq!(tracked.reference(), Some(9));
        let restored = tracked.without_reference();
        let restored = read(&restored);
        assert_eq!(restored.reference(), message.reference());
        assert_eq!(all_but(FieldId::TRACK_INFO, &restored), all_but(FieldId::TRACK_INFO, message));
    }
}

fn read(message: &Builder) -> Message<'_> {
    message.finish().and_then(Message::parse).expect("our own message")
}

fn all_but<'a>(id: FieldId, message: &Message<'a>) -> Vec<Field<'a>> {
    message.raw_fields().filter(|raw| FieldId::from_wire(raw.id) != id).map(Field::decode).collect()
}
