//! Voice sent to a group, and what comes out on the bearers.

use std::net::{SocketAddr, UdpSocket};
use std::sync::atomic::{AtomicBool, AtomicU16, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use mbms_control_api::v1::Group;
use mbms_perf::inbox::Inbox;
use mbms_perf::server::Talker;
use mbms_perf::site::{Host, Site};
use mbms_wire::subchannel::Message;
use mbms_wire::{Datagram, ip};

use crate::rig::{PATIENCE, eventually, port_of};

/// Ends the talk of a test that hangs.
const MAX_FRAMES: usize = 100_000;

#[derive(Clone)]
pub(crate) struct Air {
    pub(crate) bmsc: SocketAddr,
    server: Arc<UdpSocket>,
    inbox: Arc<Mutex<Inbox>>,
    talkers: Arc<AtomicU16>,
}

impl Air {
    pub(crate) fn new(site: &Site) -> Self {
        let bmsc = site.bind(Host::BmSc, site.addresses.bmsc).unwrap();
        Self {
            bmsc: bmsc.local_addr().unwrap(),
            server: site.bind(Host::Server, site.addresses.server).unwrap().into(),
            inbox: Mutex::new(Inbox::new([&bmsc], Instant::now()).unwrap()).into(),
            talkers: Arc::default(),
        }
    }

    /// Skips the bearers' packets until `pick` takes one.
    pub(crate) fn find<T>(&self, what: &str, mut pick: impl FnMut(Datagram<'_>) -> Option<T>) -> T {
        let (inbox, deadline) = (self.inbox.lock().unwrap(), Instant::now() + PATIENCE);
        loop {
            let left = deadline.checked_duration_since(Instant::now());
            let packet = left.and_then(|left| inbox.next(left).unwrap());
            let packet = packet.unwrap_or_else(|| panic!("waited in vain for {what}"));
            if let Some(found) = pick(ip::parse(&packet.payload).unwrap()) {
                return found;
            }
        }
    }

    pub(crate) fn expect_unmap(&self, group: &Group) {
        let unmap = Message::Unmap { group: group.uri.as_bytes() };
        self.find("an Unmap", |d| {
            Message::parse(d.payload).ok().filter(|m| m.0 == unmap).map(drop)
        });
    }

    pub(crate) fn send(&self, group: &Group, packet: &[u8]) {
        self.server.send_to(packet, port_of(group)).unwrap();
    }

    /// Asserts that a new talker's voice, sent to the group's port, comes out on its subchannel.
    pub(crate) fn assert_carries(&self, group: &Group) {
        self.carry(group, &self.new_talker().voice());
    }

    /// Talks in a group until told to stop. Meanwhile nobody else can look at the bearers.
    pub(crate) async fn talk(&self, group: &Group) -> Talk {
        let progress = Arc::new(Progress::default());
        let (air, group, shared) = (self.clone(), group.clone(), Arc::clone(&progress));
        let thread = thread::spawn(move || {
            let mut talker = air.new_talker();
            for _ in (0..MAX_FRAMES).take_while(|_| !shared.stop.load(Ordering::Relaxed)) {
                air.carry(&group, &talker.voice());
                shared.frames.fetch_add(1, Ordering::Relaxed);
                thread::sleep(Duration::from_micros(500));
            }
        });
        let talk = Talk { thread, progress };
        talk.goes_on().await;
        talk
    }

    fn carry(&self, group: &Group, frame: &[u8]) {
        self.send(group, frame);
        let port = self.find("voice", |d| (d.payload == frame).then_some(d.to.port()));
        assert_eq!(u32::from(port), group.subchannels[0].media_port);
    }

    fn new_talker(&self) -> Talker {
        Talker::new(self.talkers.fetch_add(1, Ordering::Relaxed))
    }
}

/// Each frame is sent once the one before has come out, so that one lost frame ends the talk.
pub(crate) struct Talk {
    thread: JoinHandle<()>,
    progress: Arc<Progress>,
}

#[derive(Default)]
struct Progress {
    frames: AtomicUsize,
    stop: AtomicBool,
}

impl Talk {
    pub(crate) async fn goes_on(&self) {
        let frames = || self.progress.frames.load(Ordering::Relaxed);
        let before = frames();
        eventually("more voice", async || frames() > before + 1).await;
    }

    pub(crate) async fn assert_nothing_lost(self) {
        self.goes_on().await;
        self.progress.stop.store(true, Ordering::Relaxed);
        self.thread.join().expect("every frame");
    }
}
