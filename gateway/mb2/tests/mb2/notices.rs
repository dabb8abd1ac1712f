use std::time::Duration;

use mbms_mb2::diameter::{Avp, Avps, Command, Key, Message, ResultCode};
use mbms_mb2::{Error, FlowId, Notice, avp};
use tokio::io::AsyncWriteExt;
use tokio::join;
use tokio::time::sleep;

use crate::memory::*;
use crate::script::one;

const AGENT: &str = "one.example.net";

fn notice(news: Avps) -> Message {
    Message::request(Command::NOTIFICATION, from(A).and(news))
}

fn culprit(answer: &Message) -> Option<Avp> {
    answer.avps.get::<Avps>(avp::FAILED_AVP).unwrap()?.0.pop()
}

#[tokio::test(start_paused = true)]
async fn a_notice_that_is_sent_again_by_any_way_acts_once() {
    let (_link, mut events, [mut first, mut second]) =
        connected([AGENT, "two.example.net"], plain()).await;
    assert_eq!(first.tell(&expiry(A, 1)).await, 2001);
    assert_eq!(first.tell(&expiry(A, 1)).await, 2001);
    assert_eq!(second.tell(&Message { is_resent: true, ..expiry(A, 1) }).await, 2001);
    assert_eq!(told(&mut events).await, [expired(A, 1)]);

    first.tell(&expiry(B, 1)).await;
    first.tell(&Message { is_resent: true, end_to_end: 9, ..expiry(A, 1) }).await;
    sleep(Duration::from_secs(241)).await;
    first.tell(&expiry(A, 1)).await;
    assert_eq!(told(&mut events).await, [expired(B, 1), expired(A, 1), expired(A, 1)]);
}

#[tokio::test(start_paused = true)]
async fn a_notice_that_found_no_room_acts_when_it_is_sent_again() {
    let (_link, mut events, [mut wire]) = connected([AGENT], plain()).await;
    let mut request = expiry(A, 1);
    while wire.tell(&request).await == 2001 {
        request.end_to_end += 1;
    }
    assert_eq!(told(&mut events).await.len(), 4096);
    assert_eq!(wire.tell(&request).await, 2001);
    assert_eq!(told(&mut events).await, [expired(A, 1)]);
}

#[tokio::test(start_paused = true)]
async fn a_flawed_notice_is_refused_with_its_flaw_and_does_nothing() {
    let (_link, mut events, [mut wire]) = connected([AGENT], plain()).await;
    let unknown = Key { code: 1, vendor: 99, mandatory: true };
    let bearer = |more: Avps| {
        let named = one(avp::TMGI, numbered(1)).with(avp::FLOW_IDENTIFIER, FlowId(1));
        one(avp::BEARER_EVENT_NOTIFICATION, named.and(more))
    };
    let ended = || one(avp::BEARER_EVENT, 1);
    let failed = |key, data: &[u8]| Some(Avp { key, data: data.into() });
    let deep = ended().with(avp::USERPLANE_PROTOCOL_RESULT, one(unknown, "x"));
    for (news, result, expected) in [
        (Avps::default(), 5005, failed(avp::BEARER_EVENT_NOTIFICATION, &[])),
        (one(avp::TMGI_EXPIRY, Avps::default()), 5005, failed(avp::TMGI, &[0; 6])),
        (bearer(Avps::default()), 5005, failed(avp::BEARER_EVENT, &[0; 4])),
        (one(avp::TMGI_EXPIRY, one(avp::TMGI, "abcd")), 5004, failed(avp::TMGI, b"abcd")),
        (bearer(one(avp::BEARER_EVENT, "abc")), 5014, failed(avp::BEARER_EVENT, &[0; 4])),
        (one(avp::TMGI_EXPIRY, 5), 5014, failed(Key { code: 5, vendor: 0, mandatory: false }, &[])),
        (bearer(ended().with(unknown, "x")), 5001, failed(unknown, b"x")),
        (bearer(deep), 5001, failed(unknown, b"x")),
        (bearer(ended()).with(avp::DESTINATION_HOST, "other.example.org"), 3002, None),
        (bearer(ended()).with(avp::DESTINATION_REALM, "other.org"), 3003, None),
    ] {
        wire.send(&notice(news)).await;
        let answer = wire.receive().await.unwrap();
        assert_eq!((answer.result(), culprit(&answer)), (Ok(ResultCode(result)), expected));
    }
    let heartbeat = one(avp::RESTART_COUNTER, 4).with(avp::DESTINATION_HOST, "Gateway.example.org");
    assert_eq!(wire.tell(&notice(heartbeat)).await, 2001);
    assert_eq!(told(&mut events).await, [said(A, Notice::RestartCounter(4))]);
}

#[tokio::test(start_paused = true)]
async fn a_bad_avp_length_spoils_its_message_and_not_the_connection() {
    let (link, _events, [mut wire]) = connected([AGENT], plain()).await;
    let spoilt = |message: Message| {
        let mut bytes = message.to_bytes();
        bytes[25..28].fill(0xff);
        bytes
    };
    wire.0.write_all(&spoilt(expiry(A, 1))).await.unwrap();
    let answer = wire.receive().await.unwrap();
    assert_eq!(
        (answer.result(), culprit(&answer).unwrap().key),
        (Ok(ResultCode(5014)), avp::ORIGIN_HOST)
    );

    let answering = async {
        let answer = wire.receive().await.unwrap().answer(ResultCode::SUCCESS, from(A));
        wire.0.write_all(&spoilt(answer)).await.unwrap();
    };
    assert!(matches!(
        join!(link.release(numbered(1), None), answering).0,
        Err(Error::Malformed(_))
    ));
    assert_eq!(wire.tell(&expiry(A, 1)).await, 2001);
}
