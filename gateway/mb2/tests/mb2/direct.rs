//! Two BM-SCs as peers, each of which ignores Destination-Host.

use mbms_mb2::diameter::Avps;
use mbms_mb2::{Connections, Error, avp};
use tokio::join;

use crate::memory::*;
use crate::script::one;

async fn accept_as(door: &Agent, name: &str) -> Wire {
    let mut wire = door.pick_up().await;
    wire.reply(2001, from(name).with(avp::AUTH_APPLICATION_ID, avp::MB2C)).await;
    settle().await;
    wire
}

fn unknown(node: &str) -> Avps {
    from(node).with(avp::TMGI_ALLOCATION_RESPONSE, one(avp::TMGI_ALLOCATION_RESULT, 8))
}

#[tokio::test(start_paused = true)]
async fn a_request_goes_first_to_the_peer_that_holds_its_tmgi() {
    let (a, b) = (Agent::new(A), Agent::new(B));
    let (link, _events) = Connections::default().link(through(&[&a, &b], plain()));
    let (mut first, mut second) = (accept_as(&a, A).await, accept_as(&b, B).await);
    let (outcome, _) = join!(link.refresh(numbered(1), Some(B)), second.reply(2001, lease(B, 1)));
    assert!(outcome.is_ok() && first.is_quiet_for(TIMEOUT).await);
}

#[tokio::test(start_paused = true)]
async fn only_new_tmgis_fail_back_from_the_peer_that_holds_one() {
    let (a, b) = (Agent::new(A), Agent::new(B));
    let (link, _events) = Connections::default().link(through(&[&a, &b], beating()));
    let (mut first, mut second) = (accept_as(&a, A).await, accept_as(&b, B).await);
    tokio::spawn(async move {
        loop {
            second.reply(2001, lease(B, 1)).await;
        }
    });
    let busy = async { while !first.is_quiet_for(TIMEOUT / 5).await {} };
    assert_eq!(join!(link.allocate(), busy).0.unwrap().node.unwrap(), B);
    assert_eq!(destination(&first.reply(2001, from(A)).await), None);
    assert!(first.is_quiet_for(BEAT * 3).await);
}

#[tokio::test(start_paused = true)]
async fn a_peer_cannot_disown_the_tmgi_of_another_that_is_down() {
    for was_connected in [true, false] {
        let (a, b) = (Agent::new(A), Agent::new(B));
        let (link, _events) = Connections::default().link(through(&[&a, &b], plain()));
        let mut wire = accept_as(&a, A).await;
        if was_connected {
            drop(accept_as(&b, B).await);
            settle().await;
        }
        let (outcome, _) = join!(link.refresh(numbered(1), Some(B)), wire.reply(2001, unknown(A)));
        assert!(matches!(outcome, Err(Error::Failed { code: 3002, .. })), "{outcome:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_peer_with_a_new_name_can_disown_the_tmgis_of_its_old_one() {
    let (a, b) = (Agent::new(A), Agent::new(B));
    let (link, _events) = Connections::default().link(through(&[&a, &b], plain()));
    let (mut wire, _other) = (accept_as(&a, A).await, accept_as(&b, B).await);
    let refresh = link.refresh(numbered(1), Some("old.example.net"));
    let (outcome, _) = join!(refresh, wire.reply(2001, unknown(A)));
    assert!(matches!(outcome, Err(Error::Refused(_))), "{outcome:?}");
}
