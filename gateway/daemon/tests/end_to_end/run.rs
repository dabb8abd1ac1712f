//! One gateway under test, with the verbs of a controlling server and the ears of a handset.

use std::net::SocketAddr;
use std::rc::Rc;
use std::thread;
use std::time::Duration;

use mbms_perf::gateway::Counters;
use mbms_perf::server::{Server, Talker, wanting_ack};
use mbms_perf::site::Site;
use mbms_wire::floor::{self, Indicator};
use mbms_wire::subchannel::{self, Subchannel};
use mbms_wire::{Ssrc, ip, rtcp};

use crate::memory::MemoryRig;
use crate::prerequisites;
use crate::process::{self, ProcessRig};
use crate::rig::{Arrival, Rig, Sender};
use crate::setup::{Bearer, GENERAL_PORT, Group, Listener, NORTH, Setup, WARM_UP};

/// Long enough for any machine; a passing test never waits it out.
pub(crate) const PATIENCE: Duration = Duration::from_secs(20);

const SERVER_SSRC: Ssrc = Ssrc(0xc0de);

pub(crate) struct Run {
    pub(crate) setup: Setup,
    /// The destination and payload of each packet on a bearer so far.
    pub(crate) air: Vec<(SocketAddr, Vec<u8>)>,
    /// The floor messages among those, with the server's header SSRC put back.
    floor_as_sent: Vec<(SocketAddr, Vec<u8>)>,
    /// The source and payload of each datagram to the server so far.
    pub(crate) answers: Vec<(SocketAddr, Vec<u8>)>,
    /// The receiver and payload of each datagram to a listener so far.
    unicast: Vec<(Listener, Vec<u8>)>,
    rig: Box<dyn Rig>,
    /// How many packets went in before the test began.
    warm_ups: u64,
}

/// One talker's burst.
pub(crate) struct Call {
    pub(crate) group: Group,
    pub(crate) server: Server,
    pub(crate) talker: Talker,
    /// The latest floor state sent.
    pub(crate) state: Vec<u8>,
}

impl Call {
    /// A call whose Floor Taken is written, and not yet sent.
    pub(crate) fn new(group: Group, indicator: Indicator) -> Self {
        let (mut server, talker) = (Server::new(SERVER_SSRC), Talker::new(group.number + 1));
        Self { group, state: server.taken(&talker, indicator), server, talker }
    }
}

impl Run {
    /// Starts a gateway, unless the host cannot run this setup.
    pub(crate) fn start(setup: Setup) -> Option<Self> {
        prerequisites::allow(setup).then(|| match setup.backend {
            None => Self::with(setup, MemoryRig::start(setup)),
            Some("af_xdp") => Self::warmed_up(setup, &process::site_for(setup)),
            Some(_) => Self::on(setup, &process::site_for(setup)),
        })
    }

    /// AF_XDP sends through the kernel until it knows the next hop, which can take longer than a
    /// whole scenario. So this holds short conversations until one leaves by the ring alone.
    pub(crate) fn warmed_up(setup: Setup, site: &Rc<Site>) -> Self {
        let mut run = Self::on(setup, site);
        while run.rig.now() < PATIENCE {
            let before = process::datagrams_sent_by_kernel(site);
            run.call(WARM_UP, Indicator::NORMAL);
            run.wait("four Unmaps", |run| run.unmaps(WARM_UP, NORTH) == 4);
            run.warm_ups += 1;
            run.air.clear();
            run.floor_as_sent.clear();
            run.answers.clear();
            if process::datagrams_sent_by_kernel(site) == before {
                return run;
            }
        }
        panic!("the gateway never stopped sending through the kernel");
    }

    /// Starts the real program on a site that the test also uses.
    pub(crate) fn on(setup: Setup, site: &Rc<Site>) -> Self {
        Self::with(setup, ProcessRig::start(setup, Rc::clone(site)).expect("a running gateway"))
    }

    /// A group's first port, or with `offset` 1 its second.
    pub(crate) fn port(&self, group: Group, offset: u16) -> SocketAddr {
        let first = group.address(self.rig.addresses());
        SocketAddr::new(first.ip(), first.port() + offset)
    }

    pub(crate) fn send_from(&mut self, from: Sender, to: SocketAddr, payload: &[u8]) {
        self.rig.send(from, to, payload);
    }

    /// Sends to a group's first port. All that goes this way is one flow, and stays in order.
    pub(crate) fn send(&mut self, group: Group, payload: &[u8]) {
        self.send_from(Sender::Server, self.port(group, 0), payload);
    }

    /// Sends from a listener, and returns what the server gets.
    pub(crate) fn send_up(&mut self, from: Listener, group: Group, payload: &[u8]) -> Vec<u8> {
        let earlier = self.answers.len();
        let to = self.port(group, rtcp::is_rtcp(payload).into());
        self.send_from(Sender::Listener(from), to, payload);
        self.wait("a listener's packet", |run| run.answers.len() > earlier);
        self.answers[earlier].1.clone()
    }

    /// Gives a talker the floor.
    pub(crate) fn call(&mut self, group: Group, indicator: Indicator) -> Call {
        let call = Call::new(group, indicator);
        self.confirm(&call);
        call
    }

    /// Sends one frame, and returns it once the gateway has dealt with it.
    pub(crate) fn speak(&mut self, call: &mut Call) -> Vec<u8> {
        let frame = call.talker.voice();
        self.send(call.group, &frame);
        self.confirm(call);
        frame
    }

    pub(crate) fn end(&mut self, call: &mut Call) {
        call.state = call.server.idle();
        self.confirm(call);
    }

    /// Sends the call's state and waits for its Floor Ack, which shows that the gateway has also
    /// dealt with all that was sent to the group before it.
    pub(crate) fn confirm(&mut self, call: &Call) {
        let answered = self.answers.len();
        self.send(call.group, &wanting_ack(&call.state));
        self.wait("a Floor Ack", |run| run.answers.len() > answered);
    }

    pub(crate) fn wait(&mut self, what: &str, has_come: impl Fn(&Self) -> bool) {
        let deadline = self.rig.now() + PATIENCE;
        while !has_come(self) {
            let patience = deadline.checked_sub(self.rig.now()).filter(|left| !left.is_zero());
            self.receive(patience.unwrap_or_else(|| panic!("waited in vain for {what}")));
        }
    }

    pub(crate) fn pass(&mut self, time: Duration) {
        let end = self.rig.now() + time;
        while self.rig.now() < end {
            self.receive(end.saturating_sub(self.rig.now()));
        }
    }

    /// Stops the gateway and waits for each subchannel's Unmap, its last word. After this, what
    /// has not been heard was not sent.
    pub(crate) fn stop(&mut self, groups: &[Group]) -> Counters {
        let mut counters = self.rig.stop();
        counters.received -= self.warm_ups;
        counters.forwarded -= self.warm_ups;
        for &group in groups {
            for &bearer in group.bearers {
                self.wait("an Unmap", |run| run.unmaps(group, bearer) > 0);
            }
        }
        while self.receive(Duration::ZERO) {}
        assert_eq!(counters.received, counters.forwarded + counters.dropped.values().sum::<u64>());
        counters
    }

    /// The subchannel that each Map so far gave a group on a bearer.
    pub(crate) fn maps(&self, group: Group, bearer: Bearer) -> Vec<Subchannel> {
        let (uri, carrier) = (group.uri(), *bearer.signalling.unwrap_or(&bearer));
        let messages = self.on_port(carrier, GENERAL_PORT).flat_map(subchannel::Message::parse);
        let maps = messages.filter_map(|(message, _)| match message {
            subchannel::Message::Map { group, tmgi, subchannel }
                if group == uri.as_bytes() && tmgi.to_string() == bearer.tmgi() =>
            {
                assert_eq!(subchannel.address, self.setup.address_of(bearer));
                Some(subchannel)
            }
            _ => None,
        });
        maps.collect()
    }

    pub(crate) fn voice(&self, group: Group, bearer: Bearer) -> Vec<&[u8]> {
        self.on_subchannel(group, bearer, |place| place.media_port)
    }

    pub(crate) fn reports(&self, group: Group, bearer: Bearer) -> Vec<&[u8]> {
        self.on_subchannel(group, bearer, |place| place.media_port + 1)
    }

    /// Floor messages, with their replays, as if they still had the server's header SSRC.
    pub(crate) fn floor(&self, group: Group, bearer: Bearer) -> Vec<&[u8]> {
        let port = self.maps(group, bearer).first().map(|place| place.floor_port);
        let wanted = port.map(|port| SocketAddr::new(self.setup.address_of(bearer), port));
        let messages = self.floor_as_sent.iter().filter(|(to, _)| Some(*to) == wanted);
        messages.map(|(_, message)| &message[..]).collect()
    }

    /// Floor messages, without their replays.
    pub(crate) fn states(&self, group: Group, bearer: Bearer) -> Vec<&[u8]> {
        let mut states = self.floor(group, bearer);
        states.dedup();
        states
    }

    pub(crate) fn unmaps(&self, group: Group, bearer: Bearer) -> usize {
        let uri = group.uri();
        let unmap = subchannel::Message::Unmap { group: uri.as_bytes() };
        let payloads = self.on_subchannel(group, bearer, |place| place.floor_port).into_iter();
        payloads.flat_map(subchannel::Message::parse).filter(|(it, _)| *it == unmap).count()
    }

    pub(crate) fn pagings(&self, group: Group, bearer: Bearer) -> usize {
        let payloads = self.on_subchannel(group, bearer, |place| place.floor_port).into_iter();
        let pagings = payloads.filter_map(subchannel::ApplicationPaging::parse);
        pagings.filter(|paging| paging.group == group.uri().as_bytes()).count()
    }

    pub(crate) fn unicast_voice(&self, to: Listener) -> Vec<&[u8]> {
        self.unicast_to(to).filter(|payload| !rtcp::is_rtcp(payload)).collect()
    }

    pub(crate) fn unicast_floor(&self, to: Listener) -> Vec<&[u8]> {
        self.unicast_to(to).filter(|payload| rtcp::is_rtcp(payload)).collect()
    }

    fn unicast_to(&self, to: Listener) -> impl Iterator<Item = &[u8]> {
        self.unicast.iter().filter(move |(it, _)| *it == to).map(|(_, payload)| &payload[..])
    }

    fn with(setup: Setup, rig: impl Rig + 'static) -> Self {
        Self {
            setup,
            air: Vec::new(),
            floor_as_sent: Vec::new(),
            answers: Vec::new(),
            unicast: Vec::new(),
            rig: Box::new(rig),
            warm_ups: 0,
        }
    }

    /// Ports are learnt from the Map, as a handset learns them.
    fn on_subchannel(
        &self,
        group: Group,
        bearer: Bearer,
        port: fn(&Subchannel) -> u16,
    ) -> Vec<&[u8]> {
        let port = self.maps(group, bearer).first().map(port);
        port.into_iter().flat_map(|port| self.on_port(bearer, port)).collect()
    }

    fn on_port(&self, bearer: Bearer, port: u16) -> impl Iterator<Item = &[u8]> {
        let wanted = SocketAddr::new(self.setup.address_of(bearer), port);
        self.air.iter().filter(move |(to, _)| *to == wanted).map(|(_, payload)| &payload[..])
    }

    fn receive(&mut self, patience: Duration) -> bool {
        match self.rig.receive(patience) {
            Some(Arrival::Bearer(packet)) => {
                let inner = ip::parse(&packet).expect("a whole IP packet on the bearer");
                if rtcp::is_rtcp(inner.payload) && floor::Message::parse(inner.payload).is_ok() {
                    let mut message = inner.payload.to_vec();
                    message[4..8].copy_from_slice(&SERVER_SSRC.0.to_be_bytes());
                    self.floor_as_sent.push((inner.to, message));
                }
                self.air.push((inner.to, inner.payload.to_vec()));
            }
            Some(Arrival::Server(from, payload)) => self.answers.push((from, payload)),
            Some(Arrival::Listener(to, payload)) => self.unicast.push((to, payload)),
            Some(Arrival::Elsewhere(to)) => panic!("the gateway sent a datagram to {to}"),
            None => return false,
        }
        true
    }
}

impl Drop for Run {
    fn drop(&mut self) {
        if thread::panicking() {
            eprintln!("{} packets on air. The gateway's log:\n{}", self.air.len(), self.rig.log());
        }
    }
}
