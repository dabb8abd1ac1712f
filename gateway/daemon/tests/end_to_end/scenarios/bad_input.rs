//! Packets that must go nowhere, each counted under its reason.

use std::time::Duration;

use mbms_perf::server::{Talker, wanting_ack};
use mbms_wire::floor::Indicator;
use mbms_wire::ip;

use super::dropped;
use crate::rig::Sender;
use crate::run::Run;
use crate::setup::{FIRE, MTU, NORTH, PEERS};

/// Nothing that comes out shows that a packet of another flow has been dropped, but a gateway
/// that has sent this many more Maps has been round its loop as often.
const LOOP_TURNS: usize = 2;

pub(super) fn a_stranger_is_counted_and_gets_nothing(mut run: Run) {
    let mut call = run.call(FIRE, Indicator::NORMAL);
    let (taken, idle) = (call.state.clone(), wanting_ack(&call.server.clone().idle()));
    for group in [FIRE, PEERS[1]] {
        run.send_from(Sender::Stranger, run.port(group, 0), &call.talker.clone().voice());
        run.send_from(Sender::Stranger, run.port(group, 1), &idle);
    }
    let frame = run.speak(&mut call);
    let_the_gateway_catch_up(&mut run);

    let counters = run.stop(&[FIRE]);
    assert_eq!(run.voice(FIRE, NORTH), [frame]);
    assert_eq!(run.states(FIRE, NORTH), [taken]);
    assert_eq!(run.maps(PEERS[1], NORTH), []);
    assert_eq!(run.answers.len(), 2, "only the server's two requests are answered");
    assert_eq!(dropped(&counters, "stranger"), 4);
}

pub(super) fn malformed_packets_are_counted_and_harm_no_call(mut run: Run) {
    let mut calls = [FIRE, PEERS[1]].map(|group| run.call(group, Indicator::NORMAL));
    let (voice, idle) = (Talker::new(99).voice(), calls[0].server.clone().idle());
    let mut overrun = idle.clone();
    overrun[13] = 200;
    for bad in [&[][..], b"OPTIONS sip:x SIP/2.0", &voice[..11], &idle[..14], &overrun] {
        run.send(FIRE, bad);
    }
    let frames = calls.each_mut().map(|call| run.speak(call));

    let counters = run.stop(&[FIRE, PEERS[1]]);
    for (call, frame) in calls.iter().zip(frames) {
        assert_eq!(run.voice(call.group, NORTH), [frame]);
        assert_eq!(run.states(call.group, NORTH), [&call.state]);
    }
    let reasons = ["malformed_rtp", "malformed_rtcp", "malformed_floor"];
    assert_eq!(reasons.map(|reason| dropped(&counters, reason)), [3, 1, 1]);
}

pub(super) fn the_largest_packet_fills_the_mtu_and_longer_ones_are_counted(mut run: Run) {
    let tunnel = if run.setup.multicast { 0 } else { ip::overhead(run.port(FIRE, 0).ip()) };
    let room = MTU - tunnel - ip::overhead(run.setup.address_of(NORTH));
    let mut call = run.call(FIRE, Indicator::NORMAL);
    let frames = [room, room + 1, 1600].map(|length| {
        let mut frame = call.talker.voice();
        frame.resize(length, 0x5a);
        run.send(FIRE, &frame);
        frame
    });
    let next = run.speak(&mut call);
    let_the_gateway_catch_up(&mut run);

    let counters = run.stop(&[FIRE]);
    assert_eq!(run.voice(FIRE, NORTH), [&frames[0], &next]);
    // Which reason the longest has depends on whether a kernel reassembles it first.
    let reasons = ["over_mtu", "oversize", "fragment"].map(|reason| dropped(&counters, reason));
    assert!(matches!(reasons, [2, 0, 0] | [1, 1, 0] | [1, 0, 1 | 2]), "{counters:?}");
}

fn let_the_gateway_catch_up(run: &mut Run) {
    run.pass(Duration::from_millis(10));
    let maps = run.maps(FIRE, NORTH).len();
    run.wait("more Maps", |run| run.maps(FIRE, NORTH).len() >= maps + LOOP_TURNS);
}
