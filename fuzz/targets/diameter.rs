//! Diameter: the framer, the values of AVPs, and the readers of answers and notices.

#![no_main]
#![allow(dead_code, reason = "the included files also write requests")]

// The readers are private to their crate, so they are compiled again here.
#[path = "../../gateway/mb2/src/answer.rs"]
mod answer;
#[path = "../../gateway/mb2/src/base.rs"]
mod base;
#[path = "../../gateway/mb2/src/error.rs"]
mod error;
#[path = "../../gateway/mb2/src/notice.rs"]
mod notice;
#[path = "../../gateway/mb2/src/request.rs"]
mod request;

use std::fmt::Debug;
use std::net::IpAddr;
use std::time::Duration;

use error::{Error, Refusal};
use mbms_fuzz::Input;
use mbms_mb2::diameter::{Avp, Avps, Command, Decode, Encode, Framer, Key, Malformed, Message};
use mbms_mb2::{Settings, avp, diameter};
use mbms_wire::Tmgi;
use request::{Arp, BearerRequest};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let mut input = Input(bytes);
    let read_size = usize::from(input.byte()) + 1;
    let whole = frame(input.0, usize::MAX);
    assert_eq!(frame(input.0, read_size), whole);
    whole.0.iter().for_each(check);

    let is_request = input.flag();
    check(&Message { is_request, ..Message::request(Command::CAPABILITIES, tree(&mut input, 3)) });
});

fn frame(stream: &[u8], read_size: usize) -> (Vec<Message>, Option<Malformed>) {
    let (mut framer, mut messages) = (Framer::default(), Vec::new());
    for read in stream.chunks(read_size) {
        framer.push(read);
        while let Some(message) = framer.pop().transpose() {
            match message {
                Ok(message) => messages.push(message),
                Err(malformed) => return (messages, Some(malformed)),
            }
        }
    }
    (messages, None)
}

/// AVPs whose lengths agree and whose codes are near ours, so that mutation reaches the readers.
fn tree(input: &mut Input<'_>, depth: u8) -> Avps {
    let avps = (0..input.below(8)).map_while(|_| {
        let first: u32 = input.pick(&[256, 620, 900, 3500]);
        let vendor = if first == 256 { 0 } else { avp::THREE_GPP };
        let key = Key { code: first + u32::from(input.below(48)), vendor, mandatory: input.flag() };
        let data = match input.below(4) {
            0 => u32::from(input.word()).encode(),
            1 if depth > 0 => tree(input, depth - 1).encode(),
            _ => input.bytes().to_vec(),
        };
        (!input.is_empty()).then_some(Avp { key, data })
    });
    Avps(avps.collect())
}

fn check(message: &Message) {
    survives_the_wire(message);
    message.avps.0.iter().for_each(|avp| check_values(&avp.data));

    if let Err(refusal) = notice::read(&settings(), message) {
        assert!(base::check(&refusal).is_err());
        survives_the_wire(&refusal);
    }
    let activation = answer::activation(&message.avps, &asked()).map(|activation| {
        assert!((1..=2).contains(&activation.destinations.len()));
        assert!(activation.destinations.iter().all(|to| to.port() != 0));
    });
    let outcomes = [
        activation,
        answer::lease(&message.avps, None).map(drop),
        answer::deallocation(&message.avps),
        base::check(message),
        base::accept(message).map(drop),
    ];
    // These go to logs and terminals.
    for error in outcomes.into_iter().filter_map(Result::err) {
        assert!(!error.to_string().contains(char::is_control), "{error:?}");
    }
}

fn survives_the_wire(message: &Message) {
    assert_eq!(frame(&message.to_bytes(), usize::MAX), (vec![message.clone()], None));
}

fn check_values(data: &[u8]) {
    round_trip::<Avps>(data);
    round_trip::<IpAddr>(data);
    round_trip::<Tmgi>(data);
    round_trip::<avp::Cells>(data);
    round_trip::<avp::FlowId>(data);
    round_trip::<avp::ServiceAreas>(data);
    round_trip::<avp::StartStop>(data);
    // More days can be read than may be written.
    if let Some(avp::Lifetime(span)) = Decode::decode(data)
        && span <= Some(Duration::from_hours(19 * 24))
    {
        round_trip::<avp::Lifetime>(data);
    }
}

fn round_trip<T: Decode + Encode + PartialEq + Debug>(data: &[u8]) {
    if let Some(value) = T::decode(data) {
        assert_eq!(T::decode(&value.encode()), Some(value));
    }
}

fn settings() -> Settings {
    Settings {
        origin_host: "gateway.example.org".into(),
        origin_realm: "example.org".into(),
        destination_realm: "example.org".into(),
        destination_host: None,
        restart_counter: 1,
        peers: Vec::new(),
        timeout: Duration::ZERO,
        watchdog: Duration::ZERO,
        reconnect: Duration::ZERO,
        heartbeat: None,
    }
}

fn asked() -> BearerRequest {
    BearerRequest {
        service_areas: vec![1],
        cells: Vec::new(),
        qci: 65,
        bitrate: 100_000,
        arp: Arp { priority: 1, may_preempt: false, preemptable: false },
        rohc: None,
        fec_sdp: Some(String::new()),
    }
}
