//! A handset and both relays of direct mode, given one datagram after another.

#![no_main]

use std::net::SocketAddr;
use std::time::Duration;

use mbms_direct::{BearerRelay, Keys, Membership, Output, Participant, Rank, Repeater, Settings};
use mbms_wire::Ssrc;

/// Ten minutes of a talker's repeats, were it never to stop.
const MOST_TIMERS: usize = 3000;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let membership = Membership::new(Ssrc(1));
    let mut handset = Participant::new("a", membership, Settings::default()).expect("a handset");
    let mut bearer = BearerRelay::new(&["g".into()], Ssrc(2), Keys::default()).expect("a relay");
    let (mut repeater, mut now, mut unread) = (Repeater::default(), Duration::ZERO, input);

    // Each step is a choice of time and way, a length, and that many bytes.
    while let [choice, length, rest @ ..] = unread {
        let datagram;
        (datagram, unread) = rest.split_at(rest.len().min(usize::from(*length)));
        now += Duration::from_millis(u64::from(choice >> 1) * 4);
        if choice & 1 == 1 {
            handset.talk(now, datagram, Rank::default(), &mut |_| {});
        } else {
            handset.receive(now, datagram, &mut |output| {
                assert!(!matches!(output, Output::Play(packet) if packet != datagram));
            });
        }
        assert!(handset.deadline().is_none_or(|deadline| deadline > now));
        bearer.receive(now, SocketAddr::from(([0; 4], 0)), datagram, &mut |_| {});
        assert!(!(repeater.repeats(now, 0, datagram) && repeater.repeats(now, 1, datagram)));
    }
    for _ in 0..MOST_TIMERS {
        let Some(deadline) = handset.deadline() else { return };
        handset.advance(deadline, &mut |_| {});
    }
    panic!("the handset never falls quiet");
});
