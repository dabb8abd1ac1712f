//! Sends a link's heartbeats, and tells its owner whether the BM-SC can be reached.

use std::collections::HashSet;
use std::future::pending;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Notify;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until};

use crate::diameter::Avps;
use crate::exchange;
use crate::link::LinkState;
use crate::nodes::Beat;
use crate::request::Feature;
use crate::ticket::Subject;
use crate::{Error, Event, Notice, answer, request};

/// The least time between two warnings of lost notices, since each has every bearer checked.
const WARNING_GAP: Duration = Duration::from_secs(1);

/// Ends when the link is closed.
pub(crate) async fn run(link: Arc<LinkState>) {
    let (mut is_closed, peers_changed) = (link.is_closed.subscribe(), Notify::new());
    tokio::select! {
        _ = async { tokio::join!(tell(&link, &peers_changed), beat(&link, &peers_changed)) } => {}
        _ = is_closed.wait_for(|&is_closed| is_closed) => {}
    }
}

async fn tell(link: &LinkState, peers_changed: &Notify) -> Option<()> {
    let mut changes = link.identity.changes.subscribe();
    let (mut was_reachable, mut usable, mut next_warning) = (None, 0, Instant::now());
    loop {
        let now_usable = link.ways().len();
        if std::mem::replace(&mut usable, now_usable) != now_usable && was_reachable.is_some() {
            peers_changed.notify_waiters();
        }
        let missed = link.nodes().problem().map_or(Ok(()), Err);
        if let Some(now) = link.health().map(|peers| peers.and(missed))
            && was_reachable != Some(now.is_ok())
        {
            if was_reachable.replace(now.is_ok()) == Some(false) {
                link.nodes().has_recovered = true;
            }
            let notice = now.map_or_else(Notice::Unreachable, |()| Notice::Reachable);
            link.events.send(Event::Notice { node: None, notice }).await.ok()?;
        }
        let must_warn = link.nodes().has_recovered && was_reachable == Some(true);
        tokio::select! {
            _ = changes.changed() => {}
            () = sleep_until(next_warning), if must_warn => {
                link.nodes().settle();
                link.events.send(Event::NoticesMayBeLost).await.ok()?;
                next_warning = Instant::now() + WARNING_GAP;
            }
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Errand {
    Beat,
    FailBack,
}

/// Each node is asked apart, so that a silent one delays no other's heartbeat.
async fn beat(link: &Arc<LinkState>, peers_changed: &Notify) {
    let Some(interval) = link.settings().heartbeat else { return pending().await };
    let (mut tasks, mut running) = (JoinSet::new(), HashSet::new());
    loop {
        while let Some(Ok(done)) = tasks.try_join_next() {
            running.remove(&done);
        }
        link.nodes().expire(Instant::now());
        let beats = link.nodes().watched().into_iter().map(|node| (Errand::Beat, node));
        let returns = link.nodes().diverted().into_iter().map(|node| (Errand::FailBack, node));
        for (errand, node) in beats.chain(returns).filter(|job| running.insert(job.clone())) {
            let link = Arc::clone(link);
            tasks.spawn(async move {
                match errand {
                    Errand::Beat => beat_once(&link, node.as_deref()).await,
                    Errand::FailBack => fail_back(&link, node.as_deref()).await,
                }
                link.identity.changed();
                (errand, node)
            });
        }
        tokio::select! {
            () = sleep(interval) => {}
            () = peers_changed.notified() => {}
        }
    }
}

async fn beat_once(link: &Arc<LinkState>, node: Option<&str>) {
    let Some(beat) = link.nodes().next_beat(node) else { return };
    let outcome = match beat {
        Beat::Heartbeat => exchange::deliver(link, Subject::Heartbeat, node, Avps::default()).await,
        Beat::Probe => exchange::deliver(link, Subject::Probe, node, request::probe()).await,
        Beat::Trial => {
            let working = link.nodes().working(node);
            let ways = link.ways().into_iter().min_by_key(|(place, _)| *place != working);
            let Some((_, way)) = ways else { return };
            exchange::test(link, way, Subject::Heartbeat, node, Avps::default()).await
        }
    };
    match outcome {
        // A refusal too shows that the node is there.
        Ok(answer) => {
            link.nodes().beat_answered(node, beat, answer::lacks(&answer.avps, Feature::Heartbeat));
        }
        // The peers' states already tell of that.
        Err(Error::Unreachable(_)) => {}
        Err(error) => link.nodes().beat_missed(node, beat, error.to_string()),
    }
}

/// Tries the peers that are preferred to the working one, with a request that nobody waits for.
async fn fail_back(link: &Arc<LinkState>, node: Option<&str>) {
    let working = link.nodes().working(node);
    for (place, way) in link.ways().into_iter().filter(|(place, _)| *place < working) {
        let (subject, action) = if link.nodes().answers_heartbeats(node) {
            (Subject::Heartbeat, Avps::default())
        } else {
            (Subject::Probe, request::probe())
        };
        if exchange::test(link, way, subject, node, action).await.is_ok() {
            let mut nodes = link.nodes();
            nodes.prefer(node, place, &[]);
            // That peer may have swallowed notices too.
            nodes.has_recovered = true;
            return;
        }
    }
}
