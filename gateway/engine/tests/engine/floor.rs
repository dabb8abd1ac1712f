//! Order, acknowledgement and numbering of floor messages.

use mbms_engine::{Command, GroupSpec, Numbering, Peer, Reply};
use mbms_wire::DropReason::{Duplicate, FloorTooLong, NoListener, StaleFloor};
use mbms_wire::floor::{Field, Kind, Message, Source, TrackInfo};

use crate::packets::*;
use crate::rig::What::*;
use crate::rig::*;

fn states(rig: &mut Rig) -> Vec<What> {
    rig.timeline(is_state).into_iter().map(|(_, what)| what).collect()
}

#[test]
fn each_new_state_goes_out_once_across_the_wrap_and_a_stale_one_never() {
    let mut rig = Rig::new(4, 1);
    rig.pass(0, &taken(65535, 7));
    assert_eq!(rig.send(0, &taken(65535, 7)), Err(Duplicate));
    rig.pass(0, &idle(0));
    assert_eq!(rig.send(0, &taken(65535, 7)), Err(StaleFloor));
    assert_eq!(states(&mut rig), [Taken(65535), Idle(0)]);
}

#[test]
fn a_lower_number_is_a_new_count_after_a_second_or_after_the_conversation() {
    let mut rig = Rig::new(4, 1);
    rig.pass(0, &idle(500));
    rig.wait(1000);
    assert_eq!(rig.send(0, &taken(3, 7)), Err(StaleFloor));
    rig.wait(1);
    assert_eq!(rig.send(0, &idle(500)), Err(Duplicate));
    rig.pass(0, &taken(3, 7));
    rig.command(Command::EndCall(group_name(0))).unwrap();
    rig.pass(0, &taken(1, 7));
}

#[test]
fn each_server_address_and_ssrc_has_its_own_count() {
    let mut spec = group(0, &[0]);
    spec.servers.push(Peer { address: [127, 0, 0, 10].into(), port: None });
    let mut rig = Rig::of([bearer(0, 4)], [spec]);
    rig.pass(0, &idle(500));
    assert_eq!(rig.send_from("127.0.0.10:5004", group_address(0), &taken(3, 7)), Ok(()));
    rig.pass(0, &under(mbms_wire::Ssrc(9), taken(2, 8)));
    assert_eq!(rig.send(0, &idle(500)), Err(Duplicate));
    assert_eq!(states(&mut rig), [Idle(500), Taken(501), Taken(502)]);
}

#[test]
fn unnumbered_copies_are_told_by_content_for_a_second() {
    let mut rig = Rig::new(4, 1);
    let copy_for = |participant: u8| {
        let track =
            TrackInfo { queueing: 1, participant_type: b"", references: &[[participant; 4]] };
        floor(Kind::TAKEN, &[Field::GrantedParty(b"sip:a@example.org"), Field::TrackInfo(track)])
    };
    rig.pass(0, &copy_for(1));
    assert_eq!(rig.send(0, &wanting_ack(copy_for(2))), Err(Duplicate));
    rig.pass(0, &floor(Kind::IDLE, &[]));
    rig.pass(0, &copy_for(1));
    assert_eq!(states(&mut rig), [Taken(1), Idle(2), Taken(3)]);
    rig.wait(1001);
    rig.pass(0, &copy_for(1));
}

#[test]
fn interleaved_copies_of_two_releases_each_go_out_once() {
    let mut rig = Rig::new(4, 1);
    let outcomes = [7, 8, 7, 8].map(|talker| rig.send(0, &release(talker)).is_ok());
    assert_eq!(outcomes, [true, true, false, false]);
    assert_eq!(rig.air()[1].payload, on_air(release(7)));
}

#[test]
fn every_copy_that_asks_is_acknowledged_and_the_bit_is_cleared() {
    let mut rig = Rig::new(4, 1);
    let _ = [5, 5, 4].map(|number| rig.send(0, &wanting_ack(taken(number, 7))));
    assert_eq!(rig.air()[1].payload, on_air(taken(5, 7)));
    assert_eq!(rig.out.unicast.len(), 3);
    for (flow, ack) in &rig.out.unicast {
        assert_eq!((flow.from, flow.to), (group_address(0), SERVER.parse().unwrap()));
        let ack = Message::parse(ack).unwrap();
        assert_eq!((ack.kind(), ack.sender()), (Kind::ACK, GATEWAY_SSRC));
        let expected =
            [Field::Source(Source::PARTICIPATING_FUNCTION), Field::MessageType(Kind::TAKEN)];
        assert_eq!(ack.fields().collect::<Vec<_>>(), expected);
    }
}

#[test]
fn messages_for_one_participant_never_go_on_a_bearer_and_are_not_acknowledged() {
    let mut rig = Rig::new(4, 1);
    for kind in (0..16).map(Kind).filter(|kind| !kind.is_state()) {
        assert_eq!(rig.send(0, &wanting_ack(floor(kind, &[]))), Err(NoListener));
    }
    assert_eq!(rig.timeline(|_| true), [(0, Map(0))]);
    assert!(rig.out.unicast.is_empty());
}

#[test]
fn a_state_without_a_number_gets_the_last_plus_one() {
    let mut rig = Rig::new(4, 1);
    rig.pass(0, &taken(41, 7));
    rig.pass(0, &floor(Kind::IDLE, &[]));
    assert_eq!(states(&mut rig), [Taken(41), Idle(42)]);
}

#[test]
fn gateway_numbering_advances_whatever_the_server_does_and_keeps_other_fields() {
    let spec = GroupSpec { numbering: Numbering::Gateway, ..group(0, &[0, 1]) };
    let mut rig = Rig::of([bearer(0, 4), bearer(1, 4)], [spec]);
    let with_number = |number| {
        let (short, long) = (Field::Other(77, b"odd"), Field::Other(200, &[9; 300]));
        floor(Kind::IDLE, &[short, Field::Priority(0), Field::SequenceNumber(number), long])
    };
    rig.pass(0, &with_number(900));
    rig.command(Command::EndCall(group_name(0))).unwrap();
    rig.pass(0, &with_number(3));
    let aired = rig.air().into_iter().filter(|aired| is_state(aired.what));
    let expected = [1, 1, 2, 2].map(with_number).map(on_air);
    assert_eq!(aired.map(|aired| aired.payload).collect::<Vec<_>>(), expected);
}

#[test]
fn a_state_of_1024_bytes_passes_and_a_longer_one_is_refused() {
    let mut rig = Rig::new(4, 1);
    let of_length = |number, length: usize| {
        let fields = [Field::SequenceNumber(number), Field::Other(200, &vec![0; length - 19])];
        floor(Kind::IDLE, &fields)
    };
    assert_eq!(rig.send(0, &of_length(1, 1028)), Err(FloorTooLong));
    rig.pass(0, &of_length(1, 1024));
    assert_eq!(rig.air()[1].payload.len(), 1024);
}

#[test]
fn a_published_state_is_numbered_and_a_retry_gives_the_same_number() {
    let mut rig = Rig::new(4, 1);
    rig.pass(0, &taken(9, 7));
    let publish = Command::PublishFloor { group: group_name(0), message: floor(Kind::IDLE, &[]) };
    assert_eq!(rig.command(publish.clone()), Ok(Reply::Published(10)));
    assert_eq!(rig.command(publish), Ok(Reply::Published(10)));
    assert_eq!(states(&mut rig), [Taken(9), Idle(10)]);
}

#[test]
fn the_same_number_with_other_content_is_new_after_a_second() {
    let mut rig = Rig::new(4, 1);
    rig.pass(0, &taken(1, 7));
    assert_eq!(rig.send(0, &taken(1, 8)), Err(Duplicate));
    rig.wait(1001);
    rig.pass(0, &taken(1, 8));
}

#[test]
fn a_resumed_count_goes_on_and_tells_how_far_it_has_come() {
    let mut rig =
        Rig::of([bearer(0, 4)], [GroupSpec { numbering: Numbering::Gateway, ..group(0, &[0]) }]);
    rig.command(Command::ResumeNumbers { group: group_name(0), last: 100 }).unwrap();
    (1..=100).for_each(|number| rig.pass(0, &idle(number)));
    assert_eq!(states(&mut rig)[0], Idle(101));
    let expected = [128, 192].map(|number| mbms_engine::Notice::Numbered(group_name(0), number));
    assert_eq!(rig.out.notices, expected);
}
