//! Acknowledgement, correlation and replay of floor states.

use mbms_perf::server::{Server, Talker, wanting_ack};
use mbms_wire::Ssrc;
use mbms_wire::floor::{Builder, Field, Indicator, Kind, Message, Source};

use super::dropped;
use crate::rig::Sender;
use crate::run::{Call, Run};
use crate::setup::{FIRE, NORTH, REGIONAL, RENUMBERED, SOUTH};

pub(super) fn every_copy_that_asks_is_acknowledged_from_its_own_port(mut run: Run) {
    let taken = Call::new(FIRE, Indicator::NORMAL).state;
    let ports = [1, 1, 0].map(|offset| run.port(FIRE, offset));
    run.send_from(Sender::Server, ports[0], &taken);
    for (answered, port) in ports.into_iter().enumerate() {
        run.send_from(Sender::Server, port, &wanting_ack(&taken));
        run.wait("a Floor Ack", |run| run.answers.len() > answered);
    }

    let counters = run.stop(&[FIRE]);
    assert_eq!(Vec::from_iter(run.answers.iter().map(|(from, _)| *from)), ports);
    for (_, answer) in &run.answers {
        let ack = Message::parse(answer).expect("a floor message");
        let fields =
            [Field::Source(Source::PARTICIPATING_FUNCTION), Field::MessageType(Kind::TAKEN)];
        assert_eq!((ack.kind(), Vec::from_iter(ack.fields())), (Kind::ACK, fields.into()));
    }
    assert_eq!(run.states(FIRE, NORTH), [taken]);
    assert_eq!((counters.forwarded, dropped(&counters, "duplicate")), (1, 3));
}

pub(super) fn states_go_on_air_under_the_ssrc_of_the_map(mut run: Run) {
    let mut call = run.call(FIRE, Indicator::NORMAL);
    run.end(&mut call);

    run.stop(&[FIRE]);
    assert_eq!(run.states(FIRE, NORTH).len(), 2);
    let map = &run.air[0].1;
    assert!(map[8..12] == *b"MCMC" && map[4..8] != call.state[4..8]);
    assert!(run.air.iter().all(|(_, message)| message[4..8] == map[4..8]));
}

pub(super) fn a_state_has_one_number_on_all_bearers(mut run: Run) {
    let unknown = Field::Other(200, b"from a later release");
    let taken = message(Kind::TAKEN, &[unknown, Field::SequenceNumber(65_535)]);
    run.send(REGIONAL, &taken);
    run.send(REGIONAL, &message(Kind::IDLE, &[unknown]));
    run.wait("the Idle", |run| run.states(REGIONAL, NORTH).len() >= 2);

    run.stop(&[REGIONAL]);
    let stamped = message(Kind::IDLE, &[unknown, Field::SequenceNumber(0)]);
    assert_eq!(run.states(REGIONAL, NORTH), [&taken, &stamped]);
    assert_eq!(run.states(REGIONAL, SOUTH), [&taken, &stamped]);
}

pub(super) fn the_gateway_s_own_numbers_advance_across_servers(mut run: Run) {
    let mut call = run.call(RENUMBERED, Indicator::NORMAL);
    run.end(&mut call);
    call.server = Server::new(Ssrc(0x57a4_db1e));
    // The same talker's Taken would be a late copy of the first.
    call.talker = Talker::new(99);
    call.state = call.server.taken(&call.talker, Indicator::NORMAL);
    run.confirm(&call);

    run.stop(&[RENUMBERED]);
    let states = run.states(RENUMBERED, NORTH).into_iter().flat_map(Message::parse);
    let numbers = Vec::from_iter(states.filter_map(|state| state.number()));
    assert_eq!(numbers, [0, 1, 2].map(|step| numbers[0].wrapping_add(step)));
}

pub(super) fn the_latest_state_is_replayed_until_a_newer_one(mut run: Run) {
    let copies = |run: &Run, state: &[u8]| {
        run.floor(FIRE, NORTH).into_iter().filter(|copy| *copy == state).count()
    };
    let mut call = run.call(FIRE, Indicator::NORMAL);
    let taken = call.state.clone();
    run.wait("two replays of the Taken", |run| copies(run, &taken) >= 3);
    run.end(&mut call);
    run.wait("two replays of the Idle", |run| copies(run, &call.state) >= 3);

    let counters = run.stop(&[FIRE]);
    assert_eq!(run.states(FIRE, NORTH), [taken, call.state]);
    assert_eq!(counters.received, 2);
}

pub(super) fn stale_states_and_private_messages_stay_off_the_air(mut run: Run) {
    let mut call = Call::new(FIRE, Indicator::NORMAL);
    let (stale, idle) = (call.state, call.server.idle());
    call.state = idle.clone();
    // In one datagram, so that no stall between them can make the lower number a new count.
    run.send(FIRE, &[idle.clone(), stale].concat());
    for kind in [Kind::GRANTED, Kind::DENY, Kind::REVOKE, Kind::QUEUE_POSITION_INFO] {
        run.send(FIRE, &message(kind, &[Field::User(b"sip:unit-1@example.org")]));
    }
    run.confirm(&call);

    let counters = run.stop(&[FIRE]);
    assert_eq!(run.states(FIRE, NORTH), [idle]);
    assert_eq!(dropped(&counters, "no_listener"), 4);
}

fn message(kind: Kind, fields: &[Field]) -> Vec<u8> {
    let mut message = Builder::new(kind, Ssrc(0xc0de));
    for &field in fields {
        message.field(field);
    }
    message.finish().expect("a short message").to_vec()
}
