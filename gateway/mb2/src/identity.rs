//! What all links under one Origin-Host share: one connection to each peer (RFC 6733 2.1).

use std::collections::HashMap;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::SystemTime;

use tokio::sync::{mpsc, watch};

use crate::diameter::Message;
use crate::inbox::SeenNotices;
use crate::link::LinkState;
use crate::peer::{PeerHandle, PeerState};
use crate::{Event, Link, LinkSettings, monitor};

/// The connections of a process. Each lasts as long as some link uses it.
#[derive(Default)]
pub struct Connections(Mutex<HashMap<String, Weak<Identity>>>);

impl Connections {
    /// Makes a link, and connects to those of its peers that no link under the same Origin-Host
    /// has yet, on the current Tokio runtime.
    pub fn link(&self, settings: LinkSettings) -> (Link, mpsc::Receiver<Event>) {
        let mut identities = lock(&self.0);
        identities.retain(|_, identity| identity.strong_count() > 0);
        let known =
            identities.entry(settings.settings.origin_host.to_ascii_lowercase()).or_default();
        let identity = known.upgrade().unwrap_or_else(Identity::new);
        *known = Arc::downgrade(&identity);
        let (link, events) = identity.join(settings);
        tokio::spawn(monitor::run(Arc::clone(&link)));
        (Link(link), events)
    }
}

pub(crate) struct Identity {
    /// The open links, oldest first.
    links: Mutex<Vec<Arc<LinkState>>>,
    pub(crate) seen: Mutex<SeenNotices>,
    /// Marked when a link comes or goes, or the state of a link or of a peer changes.
    pub(crate) changes: watch::Sender<()>,
    next_session: AtomicU64,
    next_end_to_end: AtomicU32,
}

impl Identity {
    fn new() -> Arc<Self> {
        // The time in the high bits keeps both unique across restarts (RFC 6733 3 and 8.8).
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
        Arc::new(Self {
            links: Mutex::default(),
            seen: Mutex::default(),
            changes: watch::Sender::default(),
            next_session: (now << 32 | u64::from(fastrand::u32(..1 << 31))).into(),
            next_end_to_end: ((now as u32) << 20 | fastrand::u32(..1 << 20)).into(),
        })
    }

    fn join(self: &Arc<Self>, wanted: LinkSettings) -> (Arc<LinkState>, mpsc::Receiver<Event>) {
        // A new peer's task looks for its links under this lock, and so finds this one.
        let mut links = lock(&self.links);
        let mut peers: Vec<Arc<PeerHandle>> = Vec::new();
        for dialer in &wanted.dialers {
            let text = dialer.to_string();
            let all = links.iter().flat_map(|link| &link.peers).chain(&peers);
            let alike: Vec<_> = all.filter(|peer| peer.text == text).cloned().collect();
            let shared = alike.iter().find(|peer| peer.revision == wanted.revision).cloned();
            peers.push(shared.unwrap_or_else(|| PeerHandle::spawn(self, dialer, &wanted, alike)));
        }
        let (link, events) = LinkState::new(Arc::clone(self), wanted, peers);
        links.push(Arc::clone(&link));
        self.changed();
        (link, events)
    }

    /// Returns the link's peers that no other link has, whose connections now end.
    pub(crate) fn leave(&self, link: &Arc<LinkState>) -> Vec<Arc<PeerHandle>> {
        let mut links = lock(&self.links);
        links.retain(|other| !Arc::ptr_eq(other, link));
        self.changed();
        let unused = link.peers.iter().filter(|peer| !links.iter().any(|other| other.has(peer)));
        unused.cloned().collect()
    }

    pub(crate) fn links(&self) -> Vec<Arc<LinkState>> {
        lock(&self.links).clone()
    }

    pub(crate) fn changed(&self) {
        self.changes.send_replace(());
    }

    /// The usable connection that leads to a peer. A node that is configured at two addresses
    /// refuses the second connection, and is then reached by the first if the credentials are equal.
    pub(crate) fn way_to(&self, peer: &Arc<PeerHandle>) -> Option<Arc<PeerHandle>> {
        let status = peer.status();
        if status.state == PeerState::Usable {
            return Some(Arc::clone(peer));
        }
        self.connections_to(&status.refused_by?).into_iter().find(|it| it.revision == peer.revision)
    }

    /// The usable connections whose peer has this Origin-Host.
    pub(crate) fn connections_to(&self, name: &str) -> Vec<Arc<PeerHandle>> {
        let fits = |peer: &&Arc<PeerHandle>| {
            peer.status().state == PeerState::Usable && peer.is_named(Some(name))
        };
        self.links().iter().flat_map(|link| &link.peers).filter(fits).cloned().collect()
    }

    pub(crate) fn next_session(&self) -> u64 {
        self.next_session.fetch_add(1, Ordering::Relaxed)
    }

    /// Gives a request its End-to-End Identifier.
    pub(crate) fn numbered(&self, request: Message) -> Message {
        Message { end_to_end: self.next_end_to_end.fetch_add(1, Ordering::Relaxed), ..request }
    }
}

/// No value in this crate is left half changed by a panic.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
