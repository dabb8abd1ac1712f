//! From Map to Unmap, and the voice between.

use std::time::Duration;

use mbms_perf::server::Talker;
use mbms_wire::floor::Indicator;
use mbms_wire::subchannel::Subchannel;

use super::dropped;
use crate::run::Run;
use crate::setup::{
    BRIEF, EAST, EASTERN, FIRE, GENERAL_PORT, MUXED, NORTH, SOUTHERN, WEST, WESTERN,
};

pub(super) fn the_map_precedes_voice_that_passes_byte_for_byte(mut run: Run) {
    let mut talker = Talker::new(3);
    let mut frames = Vec::from_iter((0..10).map(|_| talker.voice()));
    // A contributing source and an extension; padding; and a trailer of odd length, as SRTP may add.
    frames[1][0] |= 0x11;
    frames[1].splice(12..12, [0, 0, 0, 9, 0xbe, 0xde, 0, 1, 0x10, 0xff, 0, 0]);
    frames[2][0] |= 0x20;
    frames[2].extend([0, 2]);
    frames[3].extend([0x5a; 17]);
    frames.iter().for_each(|frame| run.send(FIRE, frame));
    run.wait("the voice", |run| run.voice(FIRE, NORTH).len() >= frames.len());
    run.wait("a second Map", |run| run.maps(FIRE, NORTH).len() >= 2);

    let counters = run.stop(&[FIRE]);
    assert_eq!(run.air[0].0.port(), GENERAL_PORT);
    assert_eq!(run.voice(FIRE, NORTH), frames);
    let ports = |place: &Subchannel| (place.media_port, place.floor_port);
    assert!(run.maps(FIRE, NORTH).iter().all(|place| ports(place) == (41_002, 41_004)));
    assert_eq!((counters.received, counters.forwarded), (10, 10));
}

pub(super) fn a_frame_that_comes_twice_goes_out_once(mut run: Run) {
    let mut talker = Talker::new(1);
    let [a, b, c, d] = [(); 4].map(|()| talker.voice());
    for frame in [&a, &a, &c, &b, &c, &a, &d] {
        run.send(FIRE, frame);
    }
    run.wait("the last frame", |run| run.voice(FIRE, NORTH).contains(&&d[..]));

    let counters = run.stop(&[FIRE]);
    assert_eq!(run.voice(FIRE, NORTH), [a, c, b, d]);
    assert_eq!(dropped(&counters, "duplicate"), 3);
}

pub(super) fn a_sender_report_follows_its_burst(mut run: Run) {
    let mut call = run.call(MUXED, Indicator::NORMAL);
    let frame = run.speak(&mut call);
    let report = call.talker.sender_report();
    // This one is held for a burst that never comes, and counts as forwarded.
    run.send(MUXED, &Talker::new(99).sender_report());
    run.send(MUXED, &report);
    run.confirm(&call);

    let counters = run.stop(&[MUXED]);
    assert_eq!(run.reports(MUXED, NORTH), [report]);
    assert_eq!(run.voice(MUXED, NORTH), [frame]);
    assert_eq!(counters.forwarded + dropped(&counters, "duplicate"), counters.received);
}

pub(super) fn a_signalling_bearer_carries_the_maps_and_nothing_else(mut run: Run) {
    let mut call = run.call(EASTERN, Indicator::NORMAL);
    let frame = run.speak(&mut call);

    run.stop(&[EASTERN]);
    assert_eq!(run.states(EASTERN, EAST), [&call.state]);
    assert_eq!(run.voice(EASTERN, EAST), [frame]);
    assert_eq!(run.maps(EASTERN, NORTH), [], "a second Map, to a subchannel without voice");
    let signalling = run.setup.address_of(NORTH);
    assert!(run.air.iter().all(|(to, _)| to.ip() != signalling || to.port() == GENERAL_PORT));
    let own_general_port = (run.setup.address_of(EAST), GENERAL_PORT).into();
    assert!(run.air.iter().all(|(to, _)| *to != own_general_port));
}

pub(super) fn silence_unmaps_and_new_input_maps_again(mut run: Run) {
    let mut call = run.call(BRIEF, Indicator::NORMAL);
    run.wait("four Unmaps", |run| run.unmaps(BRIEF, NORTH) == 4);
    let (packets, maps) = (run.air.len(), run.maps(BRIEF, NORTH));
    run.pass(Duration::from_millis(250));
    assert_eq!(run.air.len(), packets, "all repetition stops");

    let frame = call.talker.voice();
    run.send(BRIEF, &frame);
    run.wait("the new voice", |run| run.voice(BRIEF, NORTH) == [&frame]);
    assert_eq!(run.air[packets].0.port(), GENERAL_PORT);
    assert_eq!(run.maps(BRIEF, NORTH)[maps.len()], maps[0]);
}

pub(super) fn a_clean_stop_unmaps_every_conversation_in_every_pool(mut run: Run) {
    let groups = [FIRE, SOUTHERN, WESTERN];
    let mut calls = groups.map(|group| run.call(group, Indicator::NORMAL));
    let western = run.speak(&mut calls[2]);
    assert!(groups.iter().all(|&group| run.unmaps(group, group.bearers[0]) == 0));

    run.stop(&groups);
    for group in groups {
        run.wait("four Unmaps", |run| run.unmaps(group, group.bearers[0]) == 4);
    }
    assert_eq!(run.voice(WESTERN, WEST), [western]);
    assert_eq!(run.maps(MUXED, NORTH), [], "a group that sent nothing is never mapped");
}
