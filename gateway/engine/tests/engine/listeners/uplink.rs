//! From listeners to the server, and the answers.

use mbms_engine::{GroupSpec, ListenerSpec};
use mbms_wire::DropReason::*;
use mbms_wire::floor::TrackInfo;

use super::*;

fn two_listeners(spec: GroupSpec) -> Rig {
    let mut rig = Rig::of([bearer(0, 4)], [spec]);
    (1..=2).for_each(|unit| rig.put_listener(listener(0, unit, &[])));
    rig
}

fn went_up(rig: &mut Rig, unit: u32, packet: &[u8]) -> Vec<u8> {
    assert_eq!(rig.send_as(floor_of(unit), packet), Ok(()));
    rig.sent_to(UPLINK_FLOOR.parse().unwrap()).pop().unwrap()
}

fn track_info(message: &[u8]) -> Field<'_> {
    let message = Message::parse(message).unwrap();
    message.fields().find(|field| matches!(field, Field::TrackInfo(_))).unwrap()
}

#[test]
fn an_answer_finds_its_listener_by_the_reference_which_is_removed() {
    let mut rig = two_listeners(served_group(0));
    let up = went_up(&mut rig, 2, &wanting_ack(request(2)));
    assert_eq!((up[0], &up[4..16]), (0x90, &request(2)[4..]));
    let (other, duration) = (user(1), Field::Duration(30));
    let answer = |extra: &[Field<'_>]| {
        let fields = [&[duration, Field::User(other.as_bytes())], extra].concat();
        wanting_ack(floor(Kind::GRANTED, &fields))
    };
    for _ in 0..2 {
        rig.pass(0, &answer(&[track_info(&up)]));
    }
    assert_eq!(rig.sent_to(floor_of(2)), vec![answer(&[]); 2]);
    assert!(rig.out.unicast.is_empty());
}

#[test]
fn a_listeners_own_references_come_back_to_it_and_steer_nothing() {
    let mut rig = two_listeners(served_group(0));
    let first = Message::parse(&went_up(&mut rig, 1, &request(1))).unwrap().reference().unwrap();
    let forged = Field::TrackInfo(TrackInfo {
        queueing: 1,
        participant_type: b"unit",
        references: &[first.to_be_bytes()],
    });
    let up = went_up(&mut rig, 2, &from_unit(2, Kind::REQUEST, &[forged]));
    rig.pass(0, &floor(Kind::DENY, &[track_info(&up)]));
    let expected = (vec![floor(Kind::DENY, &[forged])], vec![]);
    assert_eq!((rig.sent_to(floor_of(2)), rig.got(1)), expected);
}

#[test]
fn without_a_reference_an_answer_goes_by_user_or_else_by_ssrc() {
    let mut rig = two_listeners(served_group(0));
    went_up(&mut rig, 2, &request(2));
    let by_ssrc = floor(Kind::GRANTED, &[Field::Ssrc(Ssrc(2))]);
    rig.pass(0, &by_ssrc);
    rig.pass(0, &granted_to(1));
    let expected = (vec![by_ssrc], vec![granted_to(1)]);
    assert_eq!((rig.sent_to(floor_of(2)), rig.sent_to(floor_of(1))), expected);
}

#[test]
fn an_answer_for_no_known_listener_goes_nowhere() {
    let mut rig = two_listeners(served_group(0));
    went_up(&mut rig, 2, &request(2));
    rig.wait(3000);
    let for_stranger =
        floor(Kind::DENY, &[Field::User(b"sip:other@example.org"), Field::Ssrc(Ssrc(2))]);
    for answer in [for_stranger, floor(Kind::DENY, &[Field::Ssrc(Ssrc(3))]), floor(Kind::DENY, &[])]
    {
        assert_eq!(rig.send(0, &answer), Err(NoListener));
    }
    assert_eq!((rig.timeline(|_| true), rig.out.unicast.len()), (vec![(3000, What::Map(0))], 0));
}

#[test]
fn without_an_uplink_packets_go_where_the_server_last_sent_each_kind_from() {
    let mut rig = two_listeners(group(0, &[0]));
    assert_eq!(rig.send_as(floor_of(1), &request(1)), Err(NoUplink));
    rig.send_from("127.0.0.9:7001", group_address(0), &idle(1)).unwrap();
    assert_eq!(rig.send_as(media_of(1), &voice(1, 1)), Err(NoUplink));
    rig.send_from("127.0.0.9:7000", group_address(0), &voice(77, 1)).unwrap();
    let outcomes = [rig.send_as(floor_of(1), &request(1)), rig.send_as(media_of(1), &voice(1, 1))];
    assert_eq!(outcomes, [Ok(()); 2]);
    assert_eq!(rig.sent_to("127.0.0.9:7000".parse().unwrap()), [voice(1, 1)]);
    assert_eq!(rig.sent_to("127.0.0.9:7001".parse().unwrap()).len(), 1);
}

#[test]
fn voice_goes_up_once_and_comes_down_only_when_the_server_returns_it() {
    let mut rig = two_listeners(served_group(0));
    assert_eq!([0; 2].map(|_| rig.send_as(media_of(1), &voice(1, 1))), [Ok(()), Err(Duplicate)]);
    assert_eq!(rig.send_as(floor_of(1), &sender_report(1, 1)), Ok(()));
    assert_eq!((rig.got(2), rig.air().len()), (vec![], 0));
    rig.pass(0, &voice(1, 1));
    assert_eq!((rig.got(1), rig.got(2)), (vec![], vec![Got::Voice(1)]));
}

#[test]
fn a_listener_cannot_pass_for_the_server() {
    let mut rig = two_listeners(served_group(0));
    for kind in [
        Kind::TAKEN,
        Kind::IDLE,
        Kind::GRANTED,
        Kind::DENY,
        Kind::REVOKE,
        Kind::RELEASE_MULTI_TALKER,
        Kind(12),
    ] {
        assert_eq!(rig.send_as(floor_of(1), &wanting_ack(floor(kind, &[]))), Err(NotFromClient));
    }
    assert!(rig.air().is_empty() && rig.out.unicast.is_empty());
}

#[test]
fn a_listener_cannot_pass_for_another() {
    let mut rig = two_listeners(served_group(0));
    rig.put_listener(ListenerSpec { ssrc: Some(Ssrc(3)), ..listener(0, 3, &[]) });
    rig.send_as(media_of(2), &voice(2, 1)).unwrap();
    rig.pass(0, &taken(1, 77));
    rig.forget();
    let (own, other) = (user(1), user(2));
    let both_names =
        from_unit(1, Kind::RELEASE, &[Field::User(own.as_bytes()), Field::User(other.as_bytes())]);
    for packet in
        [both_names, request(2), request(3), request(77), voice(2, 2), voice(3, 1), voice(77, 1)]
    {
        assert_eq!(rig.send_as(floor_of(1), &packet), Err(Impersonation));
    }
    assert_eq!(rig.send_as(floor_of(1), &sender_report(2, 1)), Err(UnusedRtcp));
    assert!(rig.out.unicast.is_empty());
}

#[test]
fn listeners_may_use_one_ssrc_in_turn() {
    let mut rig = two_listeners(served_group(0));
    for (number, unit, other) in [(1, 1, 2), (3, 2, 1)] {
        rig.pass(0, &granted_to(unit));
        rig.pass(0, &taken_without_ssrc(number, unit));
        rig.forget();
        rig.wait(1);
        assert_eq!(rig.send_as(media_of(unit), &voice(5, number)), Ok(()));
        rig.pass(0, &voice(5, number));
        assert_eq!((rig.got(unit), rig.got(other)), (vec![], vec![Got::Voice(5)]));
        rig.pass(0, &idle(number + 1));
        rig.wait(1);
    }
}

#[test]
fn a_port_behind_nat_is_followed_only_on_proof_and_never_to_a_new_address() {
    let changed = |unit| SocketAddr::new(floor_of(unit).ip(), 61000);
    let known = |unit| ListenerSpec { ssrc: Some(Ssrc(unit)), ..listener(0, unit, &[]) };
    let mut rig = Rig::of([bearer(0, 4)], [served_group(0)]);
    (1..=2).for_each(|unit| rig.put_listener(known(unit)));
    assert_eq!(rig.send_as(changed(1), &request(1)), Err(Stranger));

    rig.put_group(GroupSpec { follow_nat: true, ..served_group(0) });
    let port_of = |unit, port| SocketAddr::new(floor_of(unit).ip(), port);
    let behind_nat =
        ListenerSpec { media: port_of(2, 50000), floor: port_of(2, 50001), ..known(3) };
    rig.put_listener(behind_nat);
    for (from, packet) in
        [(changed(1), request(9)), (changed(9), request(1)), (changed(2), request(2))]
    {
        assert_eq!(rig.send_as(from, &packet), Err(Stranger));
    }
    assert_eq!(rig.send_as(changed(1), &request(1)), Ok(()));
    rig.put_listener(ListenerSpec { report: 1, ..known(1) });
    rig.pass(0, &granted_to(1));
    rig.pass(0, &taken(1, 77));
    rig.pass(0, &voice(77, 1));
    assert_eq!(rig.sent_to(changed(1)), [granted_to(1), taken(1, 77)]);
    assert_eq!(rig.got(1), [Got::Voice(77)]);
    assert_eq!(rig.send_as(floor_of(1), &request(9)), Err(Stranger));
}

#[test]
fn whoever_is_granted_the_floor_takes_its_ssrc_from_one_who_has_borrowed_it() {
    let mut rig = two_listeners(served_group(0));
    went_up(&mut rig, 1, &request(1));
    rig.wait(1500);
    assert_eq!(rig.send_as(media_of(2), &voice(1, 1)), Ok(()));
    went_up(&mut rig, 1, &request(1));
    rig.pass(0, &granted_to(1));
    rig.wait(20);
    let outcomes =
        [(2, 2), (1, 3), (2, 4), (1, 5)].map(|(unit, n)| rig.send_as(media_of(unit), &voice(1, n)));
    assert_eq!(outcomes, [Ok(()), Ok(()), Err(Impersonation), Ok(())]);
}

#[test]
fn signalling_takes_an_ssrc_and_a_port_from_one_who_had_only_used_them() {
    let mut rig = Rig::of([bearer(0, 4)], [GroupSpec { follow_nat: true, ..served_group(0) }]);
    rig.put_listener(listener(0, 1, &[]));
    let learned = SocketAddr::new(floor_of(1).ip(), 50001);
    for from in [floor_of(1), learned] {
        assert_eq!(rig.send_as(from, &request(5)), Ok(()));
    }
    rig.put_listener(ListenerSpec { floor: learned, ssrc: Some(Ssrc(5)), ..listener(0, 2, &[]) });
    let request_of_2 = from_unit(5, Kind::REQUEST, &[Field::User(user(2).as_bytes())]);
    assert_eq!(rig.send_as(learned, &request_of_2), Ok(()));
    assert_eq!(rig.send_as(floor_of(1), &request(5)), Err(Impersonation));
}
