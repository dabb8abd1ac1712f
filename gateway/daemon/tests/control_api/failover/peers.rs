//! A server that talks whether or not it is heard, and a record of all that reaches the receivers.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::net::{SocketAddr, UdpSocket};
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Weak};
use std::thread;
use std::time::{Duration, Instant};

use mbms_control_api::v1::Group;
use mbms_perf::inbox::Inbox;
use mbms_perf::server::{FRAME, Talker};
use mbms_perf::site::{Host, Site};
use mbms_wire::ip;

use crate::rig::{PATIENCE, eventually, port_of};

pub(super) struct Peers {
    server: Arc<UdpSocket>,
    inbox: Inbox,
    bmscs: RefCell<Vec<SocketAddr>>,
    /// How often each payload has come, on a bearer or to a handset.
    heard: RefCell<HashMap<Vec<u8>, usize>>,
    talkers: Cell<u16>,
}

/// One talker's voice, which flows until this is dropped.
pub(super) struct Voice {
    /// As before its first frame.
    pub(super) talker: Talker,
    sent: Arc<AtomicUsize>,
}

impl Peers {
    pub(super) fn new(site: &Site) -> Self {
        Self {
            server: site.bind(Host::Server, site.addresses.server).unwrap().into(),
            inbox: Inbox::new([], Instant::now()).unwrap(),
            bmscs: RefCell::default(),
            heard: RefCell::default(),
            talkers: Cell::new(1),
        }
    }

    pub(super) fn add_bmsc(&self, site: &Site) -> SocketAddr {
        let socket = site.bind(Host::BmSc, site.addresses.bmsc).unwrap();
        self.bmscs.borrow_mut().push(socket.local_addr().unwrap());
        self.listen_at(&socket);
        socket.local_addr().unwrap()
    }

    pub(super) fn listen_at(&self, socket: &UdpSocket) {
        self.inbox.add(socket).unwrap();
    }

    pub(super) fn send(&self, group: &Group, packet: &[u8]) {
        self.server.send_to(packet, port_of(group)).unwrap();
    }

    pub(super) fn talk(&self, group: &Group) -> Voice {
        let talker = Talker::new(self.talkers.replace(self.talkers.get() + 1));
        let voice = Voice { talker: talker.clone(), sent: Arc::default() };
        let (server, to, sent) =
            (Arc::clone(&self.server), port_of(group), Arc::downgrade(&voice.sent));
        thread::spawn(move || speak(talker, &server, to, &sent));
        voice
    }

    /// Each payload so far, and how often it has come.
    pub(super) fn heard(&self) -> HashMap<Vec<u8>, usize> {
        let mut heard = self.heard.borrow_mut();
        while let Some(packet) = self.inbox.next(Duration::ZERO).unwrap() {
            let is_tunnelled = self.bmscs.borrow().contains(&packet.to);
            let payload = if is_tunnelled {
                ip::parse(&packet.payload).unwrap().payload
            } else {
                &packet.payload
            };
            *heard.entry(payload.to_vec()).or_default() += 1;
        }
        heard.clone()
    }

    pub(super) fn forget(&self) {
        self.heard();
        self.heard.borrow_mut().clear();
    }

    /// How often each of these frames has come.
    pub(super) fn copies(&self, voice: &Voice, frames: Range<usize>) -> Vec<usize> {
        let (heard, mut talker) = (self.heard(), voice.talker.clone());
        let all = std::iter::repeat_with(|| talker.voice()).take(frames.end);
        all.skip(frames.start).map(|frame| heard.get(&frame).copied().unwrap_or(0)).collect()
    }

    /// Waits for a frame that is yet to be sent, and returns its number.
    pub(super) async fn hear(&self, voice: &Voice) -> usize {
        let next = voice.sent() + 1;
        let first = || self.copies(voice, next..voice.sent()).iter().position(|&copies| copies > 0);
        eventually("voice", async || first().is_some()).await;
        next + first().unwrap()
    }

    pub(super) async fn assert_served(&self, group: &Group) {
        self.hear(&self.talk(group)).await;
    }

    /// Asserts that every frame from `first` until now comes exactly once.
    pub(super) async fn assert_whole(&self, voice: &Voice, first: usize) {
        let (frames, deadline) = (first..self.hear(voice).await, Instant::now() + PATIENCE);
        while self.copies(voice, frames.clone()).contains(&0) && Instant::now() < deadline {
            tokio::time::sleep(FRAME).await;
        }
        let copies = frames.clone().zip(self.copies(voice, frames));
        let wrong = Vec::from_iter(copies.filter(|&(_, copies)| copies != 1));
        assert!(wrong.is_empty(), "(frame, copies): {wrong:?}");
    }
}

impl Voice {
    pub(super) fn sent(&self) -> usize {
        self.sent.load(Ordering::Relaxed)
    }
}

fn speak(mut talker: Talker, server: &UdpSocket, to: SocketAddr, sent: &Weak<AtomicUsize>) {
    while let Some(sent) = sent.upgrade() {
        // A frame that cannot be sent shows as a lost one.
        drop(server.send_to(&talker.voice(), to));
        sent.fetch_add(1, Ordering::Relaxed);
        drop(sent);
        thread::sleep(FRAME);
    }
}
