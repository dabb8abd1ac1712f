//! Takes each GNR to the links that it concerns, once.

use std::collections::{HashSet, VecDeque};
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use crate::diameter::{Avps, Message, ResultCode};
use crate::identity::{Identity, lock};
use crate::link::LinkState;
use crate::peer::PeerHandle;
use crate::{Event, Notice, Settings, avp, base, notice, request};

/// After this time an End-to-End Identifier may be used again (RFC 6733 3).
const MEMORY: Duration = Duration::from_secs(240);
/// For one identity. Beyond it the oldest is forgotten early.
const MAX_SEEN: usize = 16_384;

/// The notices that have been taken, by a keyed hash.
#[derive(Default)]
pub(crate) struct SeenNotices {
    hasher: RandomState,
    marks: HashSet<u64>,
    by_age: VecDeque<(Instant, u64)>,
}

impl SeenNotices {
    /// The news counts too, since a node that restarts may use an identifier again too soon.
    fn mark(&self, node: &str, request: &Message) -> u64 {
        let keys = [avp::TMGI_EXPIRY, avp::BEARER_EVENT_NOTIFICATION, avp::RESTART_COUNTER];
        let news = request.avps.0.iter().filter(|avp| keys.contains(&avp.key));
        let news: Vec<&[u8]> = news.map(|avp| avp.data.as_slice()).collect();
        self.hasher.hash_one((node.to_ascii_lowercase(), request.end_to_end, news))
    }

    fn contains(&mut self, mark: u64, now: Instant) -> bool {
        while let Some(&(at, old)) = self.by_age.front()
            && (at + MEMORY < now || self.by_age.len() > MAX_SEEN)
        {
            self.by_age.pop_front();
            self.marks.remove(&old);
        }
        self.marks.contains(&mark)
    }

    fn insert(&mut self, mark: u64, now: Instant) {
        self.marks.insert(mark);
        self.by_age.push_back((now, mark));
    }
}

/// How well a link fits the sender of a message.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Fit {
    /// The sender is the link's own peer, or does not say who it is.
    Peer,
    Realm,
    Node,
}

/// The links that fit a message's Origin-Host and Origin-Realm best, oldest first. An agent may
/// bring a node's message to any link. Otherwise those that have the peer come before all others.
pub(crate) fn recipients(
    identity: &Identity,
    peer: &Arc<PeerHandle>,
    avps: &Avps,
) -> Vec<Arc<LinkState>> {
    let (host, realm) = (base::name(avps, avp::ORIGIN_HOST), base::name(avps, avp::ORIGIN_REALM));
    let is_peers_own =
        host.is_none() || base::is_same(host.as_deref(), peer.status().name.as_deref());
    let rank = |link: &LinkState| {
        let Settings { destination_host, destination_realm, .. } = link.settings();
        let has_peer = link.has(peer) || link.ways().iter().any(|(_, way)| Arc::ptr_eq(way, peer));
        let fit = if host.as_ref().is_some_and(|host| link.nodes().knows(host)) {
            Fit::Node
        } else if destination_host.is_none()
            && base::is_same(realm.as_deref(), Some(destination_realm))
        {
            Fit::Realm
        } else {
            (has_peer && (is_peers_own || link.wanted.hears_all)).then_some(Fit::Peer)?
        };
        Some((has_peer || fit == Fit::Node && !is_peers_own, fit))
    };
    let ranked: Vec<_> = identity.links().into_iter().map(|link| (rank(&link), link)).collect();
    let best = ranked.iter().filter_map(|(rank, _)| *rank).max();
    let fitting = ranked.into_iter().filter(|(rank, _)| rank.is_some() && *rank == best);
    fitting.map(|(_, link)| link).collect()
}

/// Notes that the news in a flawed GNR is lost. Its flaw may hide whom it concerns.
pub(crate) fn note_refusal(identity: &Identity, peer: &Arc<PeerHandle>, request: &Message) {
    let mut links = recipients(identity, peer, &request.avps);
    if links.is_empty() && base::name(&request.avps, avp::ORIGIN_REALM).is_none() {
        links = identity.links();
    }
    links.iter().for_each(|link| link.nodes().doubt_all());
}

/// Passes on all the notices in a GNR or none, and returns the answer that says which.
pub(crate) fn take(
    identity: &Identity,
    peer: &Arc<PeerHandle>,
    settings: &Settings,
    request: &Message,
) -> Message {
    let mut links = recipients(identity, peer, &request.avps);
    let newest = links.last().cloned();
    let settings = newest.as_ref().map_or(settings, |link| link.settings());
    let notices = match notice::read(settings, request) {
        Ok(notices) => notices,
        Err(refusal) => {
            // A protocol error says that the notice is for someone else.
            if !refusal.result().is_ok_and(|result| result.is_protocol_error()) {
                note_refusal(identity, peer, request);
            }
            return refusal;
        }
    };
    let (node, now) = (base::name(&request.avps, avp::ORIGIN_HOST), Instant::now());
    // The lock is held throughout, since the same notice may come by two connections at once.
    let mut seen = lock(&identity.seen);
    let mark = node.as_ref().filter(|_| !notices.is_empty()).map(|node| seen.mark(node, request));
    if mark.is_some_and(|mark| seen.contains(mark, now)) {
        return request.answer(ResultCode::SUCCESS, request::common(settings));
    }
    if links.is_empty() {
        let why = "no link is open to this Origin-Host and Origin-Realm";
        let avps = request::common(settings).with(avp::ERROR_MESSAGE, why);
        return request.answer(ResultCode::UNABLE_TO_COMPLY, avps);
    }
    links.retain(|link| !link.events.is_closed());
    links.iter().for_each(|link| link.note_restart_counter(&request.avps));
    let room = links.iter().map(|link| link.events.try_reserve_many(notices.len()).ok());
    let Some(room) = room.collect::<Option<Vec<_>>>().filter(|room| !room.is_empty()) else {
        links.iter().for_each(|link| link.nodes().doubt_all());
        return request.answer(ResultCode::TOO_BUSY, base::origin(settings));
    };
    for (link, permits) in links.iter().zip(room) {
        for (permit, notice) in permits.zip(&notices) {
            if let Notice::Expired(tmgis) = notice {
                tmgis.iter().for_each(|&tmgi| link.nodes().forget(node.as_deref(), tmgi));
            }
            permit.send(Event::Notice { node: node.clone(), notice: notice.clone() });
        }
    }
    mark.into_iter().for_each(|mark| seen.insert(mark, now));
    request.answer(ResultCode::SUCCESS, request::common(settings))
}
