use mbms_mb2::diameter::{Avps, Message, ResultCode};
use mbms_mb2::{Error, Event, Notice, avp};
use tokio::join;
use tokio::time::{Instant, sleep};

use crate::memory::*;
use crate::script::one;

const ONE: &str = "one.example.net";
const TWO: &str = "two.example.net";

fn is_heartbeat(request: &Message) -> bool {
    request.avps.get::<Avps>(avp::TMGI_ALLOCATION_REQUEST) == Ok(None)
}

fn is_loss(event: &Event) -> bool {
    matches!(event, Event::Notice { notice: Notice::Unreachable(_), .. })
}

#[tokio::test(start_paused = true)]
async fn requests_and_heartbeats_go_to_the_nodes_that_hold_tmgis() {
    let (link, mut events, [mut wire]) = connected([ONE], beating()).await;
    assert_eq!(destination(&wire.reply(2001, from(A)).await), None);
    for (node, id) in [(A, 1), (B, 2)] {
        let (grant, request) = join!(link.allocate(), wire.reply(2001, lease(node, id)));
        assert_eq!((grant.unwrap().node.as_deref(), destination(&request)), (Some(node), None));
    }
    for _ in 0..2 {
        for (node, counter) in [(A, 9), (B, 3)] {
            let beat = wire.reply(2001, from(node).with(avp::RESTART_COUNTER, counter)).await;
            assert_eq!(destination(&beat).unwrap(), node);
        }
    }
    let counters = [said(A, Notice::RestartCounter(9)), said(B, Notice::RestartCounter(3))];
    assert_eq!(told(&mut events).await, counters);

    let (outcome, request) = join!(link.release(numbered(1), Some(A)), wire.reply(2001, from(A)));
    assert_eq!((outcome, destination(&request).as_deref()), (Ok(()), Some(A)));
    for _ in 0..2 {
        assert_eq!(destination(&wire.reply(2001, from(B)).await).unwrap(), B);
    }
}

#[tokio::test(start_paused = true)]
async fn another_nodes_refusal_does_not_count_as_the_holders() {
    let (link, _events, [mut wire]) = connected([ONE], plain()).await;
    let unknown = from(B).with(avp::TMGI_ALLOCATION_RESPONSE, one(avp::TMGI_ALLOCATION_RESULT, 8));
    let (outcome, _) = join!(link.refresh(numbered(1), Some(A)), wire.reply(2001, unknown));
    assert!(matches!(outcome, Err(Error::Failed { code: 3002, .. })), "{outcome:?}");
}

#[tokio::test(start_paused = true)]
async fn answers_after_the_timeout_are_passed_on() {
    let (link, mut events, [mut wire]) = connected([ONE], plain()).await;
    let (outcome, allocation) = join!(link.allocate(), wire.receive());
    assert_eq!(outcome, Err(Error::Unanswered));
    let release = join!(link.release(numbered(2), Some(A)), wire.receive()).1;
    for _ in 0..2 {
        wire.send(&allocation.as_ref().unwrap().answer(ResultCode::SUCCESS, lease(A, 1))).await;
    }
    wire.send(&release.unwrap().answer(ResultCode::SUCCESS, from(A))).await;
    let events = told(&mut events).await;
    let [Event::LateLease(grant), Event::LateAnswer(tmgi)] = &events[..] else {
        panic!("{events:?}")
    };
    assert_eq!(
        (grant.lease.tmgi, grant.node.as_deref(), *tmgi),
        (numbered(1), Some(A), numbered(2))
    );
}

#[tokio::test(start_paused = true)]
async fn a_second_answer_is_a_late_lease_only_if_it_has_another_tmgi() {
    for (node, id, late_leases) in [(A, 1, 0), (A, 2, 1), (B, 1, 1)] {
        let (link, mut events, [mut slow, mut fast]) = connected([ONE, TWO], plain()).await;
        let (grant, first, _) =
            join!(link.allocate(), slow.receive(), fast.reply(2001, lease(A, 1)));
        assert_eq!(grant.unwrap().lease.tmgi, numbered(1));
        slow.send(&first.unwrap().answer(ResultCode::SUCCESS, lease(node, id))).await;
        let events = told(&mut events).await;
        assert_eq!(
            events.iter().filter(|it| matches!(it, Event::LateLease(_))).count(),
            late_leases
        );
    }
}

#[tokio::test(start_paused = true)]
async fn lost_notices_are_warned_of_once_when_delivery_works_again() {
    let (link, mut events, [mut wire]) = connected([ONE], plain()).await;
    assert!(join!(link.allocate(), wire.reply(3002, from(ONE))).0.is_err());
    assert_eq!(told(&mut events).await, []);
    for expected in [&[Event::NoticesMayBeLost][..], &[]] {
        assert!(join!(link.allocate(), wire.reply(2001, lease(A, 1))).0.is_ok());
        sleep(TIMEOUT).await;
        assert_eq!(told(&mut events).await, expected);
    }
}

#[tokio::test(start_paused = true)]
async fn a_peer_that_swallows_requests_is_passed_over_until_it_delivers_a_heartbeat() {
    let (link, _events, [mut first, mut second]) = connected([ONE, TWO], beating()).await;
    first.reply(2001, from(A)).await;
    let start = Instant::now();
    assert!(join!(link.allocate(), first.receive(), second.reply(2001, lease(A, 1))).0.is_ok());
    assert!(join!(link.allocate(), second.reply(2001, lease(A, 2))).0.is_ok());
    assert!(join!(link.release(numbered(2), Some(A)), second.reply(2001, from(A))).0.is_ok());
    assert_eq!(start.elapsed().as_secs(), TIMEOUT.as_secs());

    // One is for the node, and one for the realm.
    for _ in 0..2 {
        assert!(is_heartbeat(&first.reply(2001, from(A)).await));
    }
    settle().await;
    assert!(join!(link.allocate(), first.reply(2001, lease(A, 3))).0.is_ok());
    assert!(join!(link.release(numbered(1), Some(A)), first.reply(2001, from(A))).0.is_ok());
}

#[tokio::test(start_paused = true)]
async fn whatever_an_agent_refuses_goes_to_the_next_peer() {
    for result in [3001, 3002, 3003, 3004, 3005, 3006, 3007, 3010, 5012] {
        let (link, _events, [mut first, mut second]) = connected([ONE, TWO], plain()).await;
        let (outcome, _, again) =
            join!(link.allocate(), first.reply(result, from(ONE)), second.reply(2001, lease(A, 1)));
        assert!(outcome.is_ok() && !again.is_resent, "{result}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_redirect_is_followed_among_the_peers_and_never_in_a_circle() {
    let (link, _events, [mut first, mut second, mut third]) =
        connected([ONE, TWO, A], plain()).await;
    let to = |host: &str| one(avp::REDIRECT_HOST, format!("aaa://{host}:3868;transport=tcp"));
    let peers = async {
        first.reply(3006, to("A.example.net")).await;
        assert!(second.is_quiet_for(TIMEOUT / 2).await);
        third.reply(3006, to(ONE)).await;
        second.reply(3006, to("elsewhere.example.net")).await;
    };
    assert!(matches!(join!(link.allocate(), peers).0, Err(Error::Failed { code: 3006, .. })));
}

#[tokio::test(start_paused = true)]
async fn a_bmsc_that_ignores_or_rejects_heartbeats_is_lost_only_when_it_is_gone() {
    for rejection in [None, Some(3001), Some(5005)] {
        let (_link, mut events, [mut wire]) = connected([ONE], beating()).await;
        for _ in 0..60 {
            let request = wire.receive().await.unwrap();
            if let Some(result) = if is_heartbeat(&request) { rejection } else { Some(2001) } {
                wire.send(&request.answer(ResultCode(result), from(A))).await;
            }
        }
        let calm = told(&mut events).await;
        assert!(calm.len() <= 2 && !calm.iter().any(is_loss), "{rejection:?}: {calm:?}");
        for _ in 0..4 {
            wire.reply(3002, from(ONE)).await;
        }
        assert!(told(&mut events).await.iter().any(is_loss), "{rejection:?}");
        wire.reply(2001, from(A)).await;
        assert_eq!(told(&mut events).await, [REACHABLE, Event::NoticesMayBeLost]);
    }
}
