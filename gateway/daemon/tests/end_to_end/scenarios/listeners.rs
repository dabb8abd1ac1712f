//! Unicast to and from listeners.

use std::time::Duration;

use mbms_wire::floor::{Indicator, Kind, Message};

use crate::run::{Call, Run};
use crate::setup::Listener::{Covered, Remote};
use crate::setup::{ATTENDED, SOUTH, SOUTHERN};

const PAST_THE_OVERLAP: Duration = Duration::from_millis(30);

pub(super) fn a_remote_listener_gets_voice_and_floor_by_unicast(mut run: Run) {
    let mut call = run.call(ATTENDED, Indicator::NORMAL);
    run.wait("the Taken", |run| run.unicast_floor(Remote).contains(&&call.state[..]));
    let frame = run.speak(&mut call);
    run.wait("the voice", |run| !run.unicast_voice(Remote).is_empty());
    run.end(&mut call);
    run.wait("the Idle", |run| run.unicast_floor(Remote).contains(&&call.state[..]));

    run.stop(&[ATTENDED]);
    assert_eq!(run.unicast_voice(Remote), [&frame]);
    assert_eq!(run.voice(ATTENDED, SOUTH), [&frame]);
}

pub(super) fn a_listener_on_a_bearer_is_granted_the_floor_and_talks_by_unicast(mut run: Run) {
    // The group has no `uplink`, so a first burst shows the gateway where the server is.
    let mut call = settled_call(&mut run);
    let earlier = run.speak(&mut call);
    run.end(&mut call);

    call.talker = Covered.talker();
    let sent = call.talker.request(Indicator::NORMAL);
    let received = run.send_up(Covered, ATTENDED, &sent);
    let request = Message::parse(&received).expect("a floor message");
    assert!(request.reference().is_some(), "no Track Info");
    assert_eq!(request.without_reference().finish(), Ok(&sent[..]));
    // Only the Track Info says whom this answer is for, and it does not reach the listener.
    run.send(ATTENDED, &call.server.answer(Kind::GRANTED, &request));
    let granted = call.server.answer(Kind::GRANTED, &Message::parse(&sent).expect("a request"));
    run.wait("Floor Granted", |run| run.unicast_floor(Covered).contains(&&granted[..]));

    call.state = call.server.taken(&call.talker, Indicator::NORMAL);
    run.confirm(&call);
    let frame = call.talker.voice();
    assert_eq!(run.send_up(Covered, ATTENDED, &frame), frame);
    run.send(ATTENDED, &frame);
    run.wait("the voice", |run| run.unicast_voice(Remote).contains(&&frame[..]));

    run.stop(&[ATTENDED]);
    assert_eq!(run.voice(ATTENDED, SOUTH), [&earlier, &frame]);
    assert!(run.unicast_voice(Covered).is_empty(), "an echo");
    assert!(!run.unicast_floor(Remote).contains(&&granted[..]));
}

pub(super) fn a_pre_empted_burst_falls_back_to_unicast_and_returns(mut run: Run) {
    let mut call = settled_call(&mut run);
    let mut emergency = Call::new(SOUTHERN, Indicator::EMERGENCY);
    let (mut on_air, mut by_unicast) = (Vec::new(), Vec::new());
    for _ in 0..2 {
        on_air.push(run.speak(&mut call));
        emergency.state = emergency.server.taken(&emergency.talker, Indicator::EMERGENCY);
        run.confirm(&emergency);
        by_unicast.push(run.speak(&mut call));
        run.wait("the fallback", |run| run.unicast_voice(Covered).len() >= by_unicast.len());
        run.wait("the paging", |run| run.pagings(ATTENDED, SOUTH) >= by_unicast.len());
        run.end(&mut emergency);
        run.pass(PAST_THE_OVERLAP);
    }

    run.stop(&[ATTENDED, SOUTHERN]);
    assert_eq!(run.voice(ATTENDED, SOUTH), on_air);
    assert_eq!(run.unicast_voice(Covered), by_unicast);
    assert_eq!(run.pagings(ATTENDED, SOUTH), 2, "one for each pre-emption");
}

fn settled_call(run: &mut Run) -> Call {
    let call = run.call(ATTENDED, Indicator::NORMAL);
    run.pass(PAST_THE_OVERLAP);
    call
}
