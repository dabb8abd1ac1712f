use std::time::Duration;

use mbms_mb2::diameter::{Avps, Command, ResultCode};
use mbms_mb2::{Client, Error, Notice, Settings, avp};
use tokio::io::AsyncWriteExt;
use tokio::join;

use crate::script::*;

async fn two_peers() -> (Client, End, End) {
    let (first, second) = (listener().await, listener().await);
    let (client, _) = Client::spawn(settings(&[&first, &second]));
    let (mut first, mut second) =
        join!(End::accept(&first, avp::MB2C), End::accept(&second, u32::MAX));
    join!(first.sync(), second.sync());
    (client, first, second)
}

#[tokio::test]
async fn a_request_whose_connection_fails_goes_to_the_next_peer_marked_as_resent() {
    let (client, mut first, mut second) = two_peers().await;
    let lose = async move { first.receive().await.unwrap() };
    let (outcome, lost, again) =
        join!(client.release(tmgi()), lose, second.answer(Command::ACTION, Avps::default()));
    assert_eq!(outcome, Ok(()));
    assert_eq!((lost.is_resent, again.is_resent), (false, true));
    assert_eq!((lost.end_to_end, lost.avps), (again.end_to_end, again.avps));
}

#[tokio::test]
async fn a_request_that_an_agent_cannot_deliver_goes_to_the_next_peer() {
    let (client, mut first, mut second) = two_peers().await;
    let fail = async {
        let request = first.receive().await.unwrap();
        first.send(request.answer(ResultCode::UNABLE_TO_DELIVER, Avps::default())).await;
    };
    let succeed = second.answer(Command::ACTION, Avps::default());
    assert_eq!(join!(client.release(tmgi()), fail, succeed).0, Ok(()));
}

#[tokio::test]
async fn an_oversize_message_resets_that_connection_alone() {
    let (client, mut first, mut second) = two_peers().await;
    first.0.write_all(&[1, 0xff, 0xff, 0xfc]).await.unwrap();
    assert_eq!(first.receive().await, None);
    let succeed = second.answer(Command::ACTION, Avps::default());
    assert_eq!(join!(client.release(tmgi()), succeed).0, Ok(()));
}

#[tokio::test]
async fn a_peer_is_connected_again_and_used_after_three_watchdogs() {
    let listener = listener().await;
    let (client, mut notices) = Client::spawn(settings(&[&listener]));
    let mut end = End::accept(&listener, avp::MB2C).await;
    assert_eq!(notices.recv().await, Some(Notice::Reachable));
    end.0.write_all(b"HTTP/1.1").await.unwrap();
    assert!(
        matches!(notices.recv().await, Some(Notice::Unreachable(cause)) if cause.contains("version 72"))
    );

    let mut end = End::accept(&listener, avp::MB2C).await;
    for _ in 0..3 {
        assert!(matches!(client.allocate().await, Err(Error::Unreachable(_))));
        end.answer(Command::WATCHDOG, Avps::default()).await;
    }
    assert_eq!(notices.recv().await, Some(Notice::Reachable));
}

#[tokio::test]
async fn a_peer_without_the_application_is_not_used() {
    let listener = listener().await;
    let (client, _notices) = Client::spawn(settings(&[&listener]));
    let error = join!(client.allocate(), End::accept(&listener, 4)).0.unwrap_err();
    assert!(error.to_string().contains("neither speaks MB2-C nor relays"), "{error}");
}

#[tokio::test]
async fn a_silent_peer_is_probed_and_then_closed() {
    let listener = listener().await;
    let watchdog = Duration::from_millis(50);
    let (_client, _notices) = Client::spawn(Settings { watchdog, ..settings(&[&listener]) });
    let mut end = End::accept(&listener, avp::MB2C).await;
    assert_eq!(end.receive().await.unwrap().command, Command::WATCHDOG);
    assert_eq!(end.receive().await, None);
}

#[tokio::test]
async fn heartbeats_find_a_bmsc_lost_behind_an_agent_and_its_restart() {
    let listener = listener().await;
    let heartbeat = Some(Duration::from_millis(1));
    let (_client, mut notices) = Client::spawn(Settings { heartbeat, ..settings(&[&listener]) });
    let mut agent = End::accept(&listener, u32::MAX).await;
    assert_eq!(notices.recv().await, Some(Notice::Reachable));
    let beat = agent.answer(Command::ACTION, one(avp::RESTART_COUNTER, 1)).await;
    assert_eq!(beat.avps.get(avp::RESTART_COUNTER), Ok(Some(7u32)));
    assert_eq!(notices.recv().await, Some(Notice::RestartCounter(1)));
    for _ in 0..3 {
        let beat = agent.receive().await.unwrap();
        agent.send(beat.answer(ResultCode::UNABLE_TO_DELIVER, Avps::default())).await;
    }
    assert!(
        matches!(notices.recv().await, Some(Notice::Unreachable(cause)) if cause.contains("3002"))
    );
    agent.answer(Command::ACTION, one(avp::RESTART_COUNTER, 2)).await;
    assert_eq!(notices.recv().await, Some(Notice::RestartCounter(2)));
    assert_eq!(notices.recv().await, Some(Notice::Reachable));
}

#[tokio::test]
async fn either_end_can_take_leave() {
    let (client, _notices, mut end) = pair().await;
    join!(client.disconnect(), end.answer(Command::DISCONNECT, Avps::default()));
    assert_eq!(end.receive().await, None);

    let (_client, mut notices, mut end) = pair().await;
    let answer = end.ask(Command::DISCONNECT, one(avp::DISCONNECT_CAUSE, 2)).await;
    assert_eq!(answer.result(), Ok(ResultCode::SUCCESS));
    assert!(matches!(notices.recv().await, Some(Notice::Unreachable(_))));
}
