//! What the gateway's own tests do not draw out of the emulator.

use std::time::Duration;

use mbms_mb2::avp;
use mbms_mb2::diameter::{self, Avps, Framer, Message};

use super::node::{BmscNode, ConnectionAction};
use super::{REALM, Settings, Tmgi};

const ZERO: Duration = Duration::ZERO;

fn connected() -> BmscNode {
    let mut node =
        BmscNode::new(Settings { lifetime: 10, ..Settings::at(([127, 0, 0, 1], 0).into()) });
    node.connect(1, [127, 0, 0, 1].into());
    node
}

fn greeted() -> BmscNode {
    let mut node = connected();
    assert_eq!(result(&ask(&mut node, &greeting(avp::MB2C))), 2001);
    node
}

fn greeting(application: u32) -> Message {
    let avps = Avps::default().with(avp::AUTH_APPLICATION_ID, application);
    Message::request(diameter::Command::CAPABILITIES, avps)
}

fn action(realm: &str, restart_counter: u32, avps: Avps) -> Message {
    let avps = avps
        .with(avp::ORIGIN_HOST, "as.example.org")
        .with(avp::ORIGIN_REALM, REALM)
        .with(avp::DESTINATION_REALM, realm)
        .with(avp::RESTART_COUNTER, restart_counter);
    Message::request(diameter::Command::ACTION, avps)
}

fn allocation(count: u32) -> Avps {
    let request = Avps::default().with(avp::TMGI_NUMBER, count);
    Avps::default().with(avp::TMGI_ALLOCATION_REQUEST, request)
}

/// Sends byte by byte, and returns what comes out at once.
fn ask(node: &mut BmscNode, request: &Message) -> Vec<Option<Message>> {
    request.to_bytes().chunks(1).for_each(|byte| node.receive(1, byte, ZERO, &mut || None));
    poll(node, ZERO)
}

/// `None` stands for the connection's end.
fn poll(node: &mut BmscNode, now: Duration) -> Vec<Option<Message>> {
    let read = |(_, output)| {
        let (ConnectionAction::Send(bytes), mut framer) = (output, Framer::default()) else {
            return None;
        };
        framer.push(&bytes);
        Some(framer.pop().unwrap().unwrap())
    };
    node.poll(now).into_iter().map(read).collect()
}

fn result(outputs: &[Option<Message>]) -> u32 {
    outputs[0].as_ref().unwrap().result().unwrap().0
}

#[test]
fn a_peer_must_begin_by_offering_mb2c() {
    assert_eq!(ask(&mut connected(), &action(REALM, 1, allocation(1))), [None]);
    let outputs = ask(&mut connected(), &greeting(4));
    assert_eq!((result(&outputs), &outputs[1]), (5010, &None));
}

#[test]
fn base_requests_are_answered_and_an_oversize_message_ends_the_connection() {
    let mut node = greeted();
    for (code, expected) in [(280, 2001), (999, 3001), (282, 2001)] {
        let request = Message::request(diameter::Command { code, application: 0 }, Avps::default());
        assert_eq!(result(&ask(&mut node, &request)), expected);
    }
    node.receive(1, &[1, 0xff, 0xff, 0xfc], ZERO, &mut || None);
    assert_eq!(poll(&mut node, ZERO), [None]);
}

#[test]
fn a_bad_request_changes_nothing_and_a_greedy_one_is_cut_short() {
    let mut node = greeted();
    assert_eq!(result(&ask(&mut node, &action("example.net", 1, allocation(1)))), 3003);
    let incomplete = allocation(1).with(avp::BEARER_REQUEST, Avps::default());
    assert_eq!(result(&ask(&mut node, &action(REALM, 1, incomplete))), 5005);
    assert!(node.status().leases.is_empty());

    let answer = ask(&mut node, &action(REALM, 1, allocation(u32::MAX))).remove(0).unwrap();
    let response: Avps = answer.avps.require(avp::TMGI_ALLOCATION_RESPONSE).unwrap();
    assert_eq!(response.all::<Tmgi>(avp::TMGI).unwrap().len(), 1000);
    assert_eq!(response.get(avp::TMGI_ALLOCATION_RESULT), Ok(Some(0b1_0001_u32)));
}

#[test]
fn a_client_whose_restart_counter_rises_loses_its_tmgis() {
    let mut node = greeted();
    let requests = [(1, allocation(2), 2), (1, Avps::default(), 2), (2, allocation(1), 1)];
    for (counter, avps, held) in requests {
        ask(&mut node, &action(REALM, counter, avps));
        assert_eq!(node.status().leases.len(), held);
    }
}

#[test]
fn a_delayed_answer_comes_at_its_time_and_expiry_is_notified() {
    let mut node = greeted();
    node.command("delay 2000 allocate".parse().unwrap());
    assert_eq!(ask(&mut node, &action(REALM, 1, allocation(1))), []);
    assert_eq!(result(&ask(&mut node, &action(REALM, 1, Avps::default()))), 2001);
    assert_eq!(poll(&mut node, Duration::from_millis(1999)), []);
    assert_eq!(result(&poll(&mut node, Duration::from_secs(2))), 2001);

    let notification = poll(&mut node, Duration::from_secs(10)).remove(0).unwrap();
    let expiry: Avps = notification.avps.require(avp::TMGI_EXPIRY).unwrap();
    assert_eq!(expiry.require::<Tmgi>(avp::TMGI).unwrap().to_string(), "00000100f110");
}

fn tell(node: &mut BmscNode, line: &str) -> Vec<Option<Message>> {
    node.act_out(line.parse().unwrap());
    poll(node, ZERO)
}

#[test]
fn requests_are_swallowed_or_redirected_unserved_while_watchdogs_are_answered() {
    let (mut node, request) = (greeted(), action(REALM, 1, allocation(1)));
    tell(&mut node, "answer 3006 b.example");
    let answer = ask(&mut node, &request).remove(0).unwrap();
    assert_eq!((answer.result().unwrap().0, answer.is_error), (3006, true));
    let redirect = answer.avps.0.iter().find(|avp| avp.key.code == 292).unwrap();
    assert_eq!(redirect.data, b"aaa://b.example");
    tell(&mut node, "swallow");
    assert_eq!(ask(&mut node, &request), []);
    let watchdog = Message::request(diameter::Command::WATCHDOG, Avps::default());
    assert_eq!(result(&ask(&mut node, &watchdog)), 2001);
    assert_eq!((node.traffic().turned_away, node.status().leases.len()), (2, 0));
    tell(&mut node, "normal");
    assert_eq!(result(&ask(&mut node, &request)), 2001);
}

#[test]
fn a_repeated_notice_differs_only_in_its_t_flag_and_its_hop() {
    let mut node = greeted();
    ask(&mut node, &action(REALM, 1, allocation(1)));
    tell(&mut node, "identity b.example");
    let first = tell(&mut node, "expire").remove(0).unwrap();
    assert_eq!(first.avps.get(avp::ORIGIN_HOST), Ok(Some("b.example".to_owned())));
    let second = tell(&mut node, "repeat").remove(0).unwrap();
    assert_ne!(first.hop_by_hop, second.hop_by_hop);
    assert_eq!(second, Message { is_resent: true, hop_by_hop: second.hop_by_hop, ..first });
}

#[test]
fn a_node_that_dials_serves_once_its_greeting_is_taken() {
    for (code, connections) in [(2001, 1), (3010, 0)] {
        let mut node = connected();
        node.greet(1, [127, 0, 0, 1].into());
        let greeting = poll(&mut node, ZERO).remove(0).unwrap();
        ask(&mut node, &greeting.answer(diameter::ResultCode(code), Avps::default()));
        assert_eq!(node.traffic().connections, connections);
    }
}
