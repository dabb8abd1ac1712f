//! A gateway with many large groups, and the sockets of their audiences.

use std::fmt::Write;
use std::net::{SocketAddr, UdpSocket};
use std::ops::Range;
use std::path::Path;
use std::rc::Rc;
use std::thread;
use std::time::{Duration, Instant};

use mbms_perf::gateway::Gateway;
use mbms_perf::server::{FRAME, Server, Talker};
use mbms_perf::site::{Host, Site};
use mbms_wire::Ssrc;
use mbms_wire::floor::Indicator;
use nix::sys::signal::Signal;
use socket2::SockRef;

use crate::prerequisites::allow;
use crate::process::site_for;
use crate::run::PATIENCE;
use crate::setup::Setup;

/// The group whose audience is read. The others' is not.
const WATCHED: usize = 0;
pub(super) const FRAMES: usize = 50;

pub(super) struct Scene {
    pub(super) gateway: Gateway,
    site: Rc<Site>,
    server: UdpSocket,
    /// Each bearer or listener of the watched group.
    watched: Vec<UdpSocket>,
    pub(super) unread: Vec<UdpSocket>,
    pub(super) talkers: Vec<Talker>,
}

impl Scene {
    /// So many groups besides the watched one, each on so many bearers.
    pub(super) fn on_bearers(setup: Setup, groups: usize, bearers: usize) -> Option<Self> {
        const SLOTS: usize = 60;
        Self::start(setup, groups, (bearers, 1), |(watched, unread), group, text| {
            let district = group.div_ceil(SLOTS);
            let numbers = district * bearers..(district + 1) * bearers;
            let names = Vec::from_iter(numbers.clone().map(|number| format!("b{number}")));
            writeln!(text, "bearers = {names:?}")?;
            for number in numbers.filter(|_| group == WATCHED || group % SLOTS == 1) {
                let to = if group == WATCHED { watched[number] } else { unread[0] };
                writeln!(
                    text,
                    "[[bearer]]\nid = \"b{number}\"\ntmgi = \"{number:06x}00f110\"\n\
                     multicast = \"239.1.{}.{}\"\nmax_groups = {SLOTS}\nmax_bursts = {SLOTS}\n\
                     bitrate = \"100 Mbit/s\"\negress = {{ kind = \"mb2u\", to = \"{to}\" }}",
                    number / 256,
                    number % 256
                )?;
            }
            Ok(())
        })
    }

    /// So many groups besides the watched one, each with so many listeners.
    pub(super) fn by_unicast(setup: Setup, groups: usize, listeners: usize) -> Option<Self> {
        Self::start(setup, groups, (listeners, listeners), |(watched, unread), group, text| {
            writeln!(text, "uplink = {{ media = \"{0}\", floor = \"{0}\" }}", unread[0])?;
            writeln!(text, "delivery = \"unicast\"\nlisteners = [")?;
            for (user, media) in if group == WATCHED { watched } else { unread }.iter().enumerate()
            {
                writeln!(text, "{{ user = \"sip:{user}@example.org\", media = \"{media}\" }},")?;
            }
            writeln!(text, "]")
        })
    }

    /// `audience` ends each group's section, given the addresses of the watched and unread sockets.
    fn start(
        setup: Setup,
        groups: usize,
        (watched, unread): (usize, usize),
        audience: impl Fn(&(Vec<SocketAddr>, Vec<SocketAddr>), usize, &mut String) -> std::fmt::Result,
    ) -> Option<Self> {
        // Namespaces have ports enough, on any backend.
        let setup = Setup { layout: Setup::AF_XDP.layout, ..setup };
        let site = allow(setup).then(|| site_for(setup))?;
        let server = site.bind(Host::Server, site.addresses.server).expect("a port");
        let [watched, unread] =
            [watched, unread].map(|count| site.bind_handsets(count).expect("ports"));
        for socket in watched.iter().chain(unread.first()) {
            SockRef::from(socket).set_recv_buffer_size(4 << 20).expect("a socket option");
        }
        let addresses = |sockets: &[UdpSocket]| {
            Vec::from_iter(sockets.iter().map(|it| it.local_addr().expect("a bound socket")))
        };
        let (sockets, sender) = ((addresses(&watched), addresses(&unread)), site.addresses.server);
        let (backend, address, interfaces) =
            (setup.backend?, site.addresses.gateway[0], site.interfaces());
        let mut text = format!(
            "[control]\nlisten = \"unix:control.sock\"\n[timers]\nburst = \"60s\"\n\
             conversation = \"120s\"\nunmap_repeats = 0\n[data_plane]\nbackend = \"{backend}\"\n\
             address = \"{address}\"\ninterfaces = {interfaces:?}\n"
        );
        for group in 0..=groups {
            text += &format!(
                "[[group]]\nid = \"g{group}\"\nuri = \"sip:g{group}@example.org\"\n\
                 server = [\"{sender}\"]\nport = {}\n",
                port(&site, group).port()
            );
            audience(&sockets, group, &mut text).expect("a string takes it all");
        }
        let program = Path::new(env!("CARGO_BIN_EXE_mbms-gateway"));
        let gateway = Gateway::start(program, &site, &text).expect("a running gateway");
        let talkers = (0..=groups as u16).map(Talker::new).collect();
        Some(Self { gateway, site, server, watched, unread, talkers })
    }

    /// Has all the groups talk, and the watched one as an emergency, which must be heard whole. Each
    /// of its packets is awaited, so that a slow host is offered less, and still far too much.
    pub(super) fn hear_an_emergency(&mut self, frames_of_others: usize) {
        let others = 1..self.talkers.len();
        others.clone().for_each(|group| drop(self.take_floor(group, Indicator::NORMAL)));
        let taken = self.take_floor(WATCHED, Indicator::EMERGENCY);
        // Floor messages outrank an emergency, and this is the last of them. A bearer's copy has
        // another sender in its header.
        self.expect_everywhere("Floor Taken", &[taken[8..].to_vec()]);
        for frame in 0..FRAMES {
            let start = Instant::now();
            (0..frames_of_others).for_each(|_| drop(self.speak(others.clone())));
            let due = self.speak(WATCHED..WATCHED + 1);
            self.expect_everywhere(&format!("frame {frame}"), &due);
            thread::sleep(FRAME.saturating_sub(start.elapsed()));
        }
    }

    fn expect_everywhere(&mut self, what: &str, due: &[Vec<u8>]) {
        if let Some(deaf) = self.watched.iter().position(|it| !hears(it, due.to_vec(), PATIENCE)) {
            panic!("{what} did not reach socket {deaf}: {:?}", self.gateway.stop());
        }
    }

    pub(super) fn take_floor(&mut self, group: usize, indicator: Indicator) -> Vec<u8> {
        let taken = Server::new(Ssrc(1)).taken(&self.talkers[group], indicator);
        self.send_floor(group, &taken);
        taken
    }

    /// Sends three turns of the watched group to a gateway that stands still. All must be heard.
    pub(super) fn hear_turns_through_a_stall(&mut self) {
        let (mut server, mut due) = (Server::new(Ssrc(1)), Vec::new());
        self.gateway.signal(Signal::SIGSTOP).expect("a running gateway");
        for turn in 1..=3 {
            self.talkers[WATCHED] = Talker::new(turn);
            self.send_floor(WATCHED, &server.taken(&self.talkers[WATCHED], Indicator::NORMAL));
            due.extend((0..25).flat_map(|_| self.speak(WATCHED..WATCHED + 1)));
            self.send_floor(WATCHED, &server.idle());
        }
        self.gateway.signal(Signal::SIGCONT).expect("a running gateway");
        self.expect_everywhere("some frame", &due);
    }

    fn send_floor(&self, group: usize, message: &[u8]) {
        let voice = port(&self.site, group);
        self.server
            .send_to(message, (voice.ip(), voice.port() + 1))
            .expect("sending to the gateway");
    }

    /// Sends so many frames of each group in real time, and returns them.
    pub(super) fn talk(&mut self, groups: Range<usize>, frames: usize) -> Vec<Vec<u8>> {
        let (start, mut sent) = (Instant::now(), Vec::new());
        for frame in 1..=frames as u32 {
            sent.extend(self.speak(groups.clone()));
            thread::sleep((FRAME * frame).saturating_sub(start.elapsed()));
        }
        sent
    }

    pub(super) fn speak(&mut self, groups: Range<usize>) -> Vec<Vec<u8>> {
        Vec::from_iter(groups.map(|group| {
            let frame = self.talkers[group].voice();
            self.server.send_to(&frame, port(&self.site, group)).expect("sending to the gateway");
            frame
        }))
    }
}

fn port(site: &Site, group: usize) -> SocketAddr {
    (site.addresses.gateway[0], site.addresses.first_port + 2 * group as u16).into()
}

/// Whether all these packets come in time, in a tunnel or not, and in any order.
pub(super) fn hears(socket: &UdpSocket, mut due: Vec<Vec<u8>>, patience: Duration) -> bool {
    let (mut buffer, deadline) = ([0; 512], Instant::now() + patience);
    socket.set_read_timeout(Some(FRAME)).expect("a socket option");
    while !due.is_empty() && Instant::now() < deadline {
        if let Ok(length) = socket.recv(&mut buffer) {
            due.retain(|packet| !buffer[..length].ends_with(packet));
        }
    }
    due.is_empty()
}
