use std::time::Duration;

use mbms_mb2::diameter::{Avps, Command, Message, ResultCode};
use mbms_mb2::{Connections, Event, Settings, avp};
use tokio::join;
use tokio::time::Instant;

use crate::memory::*;
use crate::script::one;

#[tokio::test(start_paused = true)]
async fn links_share_a_connection_and_each_gets_its_own_notices() {
    let (connections, agent) = (Connections::default(), Agent::new("dra.example.net"));
    let link = |settings| connections.link(through(&[&agent], settings));
    let (_realm, mut realm) = link(plain());
    let (_host, mut host) = link(Settings { destination_host: Some(B.into()), ..plain() });
    let (_other, mut other) = link(Settings { destination_realm: "other.net".into(), ..plain() });
    let mut wire = agent.accept().await;
    assert!(!agent.was_dialled().await);
    for (node, result) in [(A, 2001), (B, 2001), ("c.other.net", 2001), ("d.strange.net", 5012)] {
        assert_eq!(wire.tell(&expiry(node, 1)).await, result, "{node}");
    }
    assert_eq!(told(&mut realm).await, [REACHABLE, expired(A, 1)]);
    assert_eq!(told(&mut host).await, [REACHABLE, expired(B, 1)]);
    assert_eq!(told(&mut other).await, [REACHABLE, expired("c.other.net", 1)]);

    let _stranger = link(Settings { origin_host: "second.example.org".into(), ..plain() });
    assert!(agent.was_dialled().await);
}

#[tokio::test(start_paused = true)]
async fn a_connection_lasts_until_its_last_link_closes_and_late_answers_go_to_the_heir() {
    let (connections, agent) = (Connections::default(), Agent::new("dra.example.net"));
    let (old, _) = connections.link(through(&[&agent], plain()));
    let mut wire = agent.accept().await;
    let request = join!(old.allocate(), wire.receive()).1.unwrap();
    let (new, mut events) = connections.link(through(&[&agent], plain()));
    old.disconnect().await;
    assert!(wire.is_quiet_for(TIMEOUT).await);
    wire.send(&request.answer(ResultCode::SUCCESS, lease(A, 1))).await;
    assert!(matches!(told(&mut events).await[..], [_, Event::LateLease(_)]));

    let farewell = join!(new.disconnect(), wire.reply(2001, Avps::default())).1;
    assert_eq!((farewell.command, wire.receive().await), (Command::DISCONNECT, None));
}

#[tokio::test(start_paused = true)]
async fn a_new_revision_reconnects_once_no_link_has_the_old() {
    let (connections, agent) = (Connections::default(), Agent::new("dra.example.net"));
    let old = connections.link(through(&[&agent], plain()));
    let mut wire = agent.accept().await;
    let mut renewed = through(&[&agent], plain());
    renewed.revision = "new certificate".into();
    let (new, _events) = connections.link(renewed);
    assert!(wire.is_quiet_for(TIMEOUT).await);
    drop(old);
    assert_eq!(wire.reply(2001, Avps::default()).await.command, Command::DISCONNECT);
    let mut wire = agent.accept().await;
    assert!(join!(new.allocate(), wire.reply(2001, lease(A, 1))).0.is_ok());
}

#[tokio::test(start_paused = true)]
async fn a_link_that_replaces_another_dials_at_once_with_its_own_dialer() {
    let connections = Connections::default();
    let [before, after] = ["dra.example.net"; 2].map(Agent::new);
    let old = connections.link(through(&[&before], plain()));
    let busy = Message::request(Command::DISCONNECT, one(avp::DISCONNECT_CAUSE, 1));
    assert_eq!(before.accept().await.tell(&busy).await, 2001);
    let _new = connections.link(through(&[&after], plain()));
    assert!(!after.was_dialled().await);
    drop(old);
    assert!(after.was_dialled().await);
}

#[tokio::test(start_paused = true)]
async fn an_agent_that_refuses_a_second_address_is_reached_by_the_first() {
    let (connections, agent, alias) =
        (Connections::default(), Agent::new("dra.example.net"), Agent::new("alias"));
    let _first = connections.link(through(&[&agent], plain()));
    let mut wire = agent.accept().await;
    let (second, _events) = connections.link(through(&[&alias], plain()));
    alias.pick_up().await.reply(5012, agent.capabilities()).await;
    assert!(join!(second.allocate(), wire.reply(2001, lease(A, 1))).0.is_ok());
}

#[tokio::test(start_paused = true)]
async fn a_peer_that_dials_in_is_served_and_its_second_connection_is_refused() {
    let agent = Agent::new("dra.example.net");
    let (link, _events) = Connections::default().link(through(&[&agent], plain()));
    drop(agent.pick_up().await);
    let nameless = one(avp::AUTH_APPLICATION_ID, avp::MB2C);
    for (avps, result) in [(nameless, 5005), (from(agent.name), 5010)] {
        let mut wire = agent.call(avps).await;
        assert_eq!(wire.receive().await.unwrap().result(), Ok(ResultCode(result)));
        assert_eq!(wire.receive().await, None);
    }
    let mut wire = agent.call(agent.capabilities()).await;
    let answer = wire.receive().await.unwrap();
    assert_eq!(answer.result(), Ok(ResultCode::SUCCESS));
    assert_eq!(answer.avps.all::<std::net::IpAddr>(avp::HOST_IP_ADDRESS).unwrap().len(), 2);
    assert!(join!(link.allocate(), wire.reply(2001, lease(A, 1))).0.is_ok());

    let mut second = agent.call(agent.capabilities()).await;
    assert_eq!(second.receive().await.unwrap().result(), Ok(ResultCode::UNABLE_TO_COMPLY));
    assert_eq!(wire.receive().await.unwrap().command, Command::WATCHDOG);
}

#[tokio::test(start_paused = true)]
async fn when_both_dial_the_higher_name_keeps_the_connection_that_it_accepted() {
    for (name, we_win) in [("dra.example.net", true), ("Relay.example.net", false)] {
        let agent = Agent::new(name);
        let (link, _events) = Connections::default().link(through(&[&agent], plain()));
        let mut ours = agent.pick_up().await;
        let request = ours.receive().await.unwrap();
        let mut theirs = agent.call(agent.capabilities()).await;
        let (mut kept, mut dropped) = if we_win {
            assert_eq!(theirs.receive().await.unwrap().result(), Ok(ResultCode::SUCCESS));
            (theirs, ours)
        } else {
            assert!(theirs.is_quiet_for(TIMEOUT / 2).await);
            ours.send(&request.answer(ResultCode::SUCCESS, agent.capabilities())).await;
            (ours, theirs)
        };
        assert_eq!(dropped.receive().await, None);
        assert!(join!(link.allocate(), kept.reply(2001, lease(A, 1))).0.is_ok());
    }
}

#[tokio::test(start_paused = true)]
async fn a_reopened_peer_proves_itself_at_the_watchdogs_pace_while_another_works() {
    let (first, second) = (Agent::new("one.example.net"), Agent::new("two.example.net"));
    let settings = Settings { watchdog: Duration::from_secs(30), ..plain() };
    let (link, _events) = Connections::default().link(through(&[&first, &second], settings));
    let (lost, mut other) = (first.accept().await, second.accept().await);
    tokio::spawn(async move {
        loop {
            other.reply(2001, lease(B, 2)).await;
        }
    });
    drop(lost);
    let (mut wire, mut times) = (first.accept().await, Vec::new());
    for _ in 0..3 {
        assert_eq!(link.allocate().await.unwrap().node.unwrap(), B);
        assert_eq!(wire.reply(2001, Avps::default()).await.command, Command::WATCHDOG);
        times.push(Instant::now());
    }
    assert!(times.windows(2).all(|pair| (27..=32).contains(&(pair[1] - pair[0]).as_secs())));
    settle().await;
    assert_eq!(join!(link.allocate(), wire.reply(2001, lease(A, 1))).0.unwrap().node.unwrap(), A);
}
