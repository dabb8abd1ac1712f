//! The engine alone, configured by the daemon's own reader, on a clock that jumps.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::path::Path;
use std::time::Duration;

use mbms_engine::{Command, Engine, Event, Sink, Time};
use mbms_gateway::Config;
use mbms_perf::gateway::Counters;
use mbms_perf::site::Addresses;
use mbms_wire::{Datagram, DropCounts, Outgoing, Ssrc};

use crate::rig::{Arrival, Rig, Sender};
use crate::run::PATIENCE;
use crate::setup::{Listener, Setup};

const PEER_PORT: u16 = 9470;

pub(crate) struct MemoryRig {
    engine: Engine,
    now: Time,
    output: Output,
}

impl MemoryRig {
    pub(crate) fn start(setup: Setup) -> Self {
        let addresses = setup.layout().addresses();
        let listeners = Listener::BOTH.map(|listener| address_of(listener, addresses));
        let text =
            setup.configuration(addresses, &[], (addresses.bmsc, PEER_PORT).into(), listeners);
        let config = Config::parse(Path::new("memory.toml"), &text);
        let output = Output { addresses, arrivals: VecDeque::new(), events: Vec::new() };
        let mut rig = Self { engine: Engine::new(Ssrc(0x6a7e)), now: Time::ZERO, output };
        for command in config.and_then(|config| config.commands()).expect("a valid configuration") {
            rig.command(command);
        }
        rig
    }

    fn command(&mut self, command: Command) {
        self.engine.command(self.now, command, &mut self.output).expect("an accepted command");
    }

    /// Moves the clock to the next timer, unless none is due by `limit`.
    fn step(&mut self, limit: Time) -> bool {
        let Some(due) = self.engine.next_deadline().filter(|&due| due <= limit) else {
            return false;
        };
        self.now = self.now.max(due);
        self.engine.advance(self.now, &mut self.output);
        true
    }
}

impl Rig for MemoryRig {
    fn addresses(&self) -> Addresses {
        self.output.addresses
    }

    fn now(&self) -> Duration {
        self.now.since(Time::ZERO)
    }

    fn send(&mut self, from: Sender, to: SocketAddr, payload: &[u8]) {
        let from = match from {
            Sender::Server => (self.addresses().server, PEER_PORT).into(),
            Sender::Stranger => (self.addresses().stranger, PEER_PORT).into(),
            Sender::Listener(listener) => address_of(listener, self.addresses()),
        };
        let datagram = Datagram { from, to, payload };
        // A drop shows in the counters, as it does on every other rig.
        let _ = self.engine.receive(self.now, datagram, &mut self.output);
    }

    fn receive(&mut self, patience: Duration) -> Option<Arrival> {
        let limit = self.now + patience;
        while self.output.arrivals.is_empty() {
            if !self.step(limit) {
                self.now = limit;
                break;
            }
        }
        self.output.arrivals.pop_front()
    }

    fn stop(&mut self) -> Counters {
        self.command(Command::Stop);
        let limit = self.now + PATIENCE;
        while self.step(limit) {}
        assert_eq!(self.engine.next_deadline(), None, "a stopped engine comes to rest");
        let totals = self.engine.counters();
        let by_label = |counts: &DropCounts| {
            counts.iter().map(|(reason, count)| (reason.label().to_owned(), count)).collect()
        };
        Counters {
            received: totals.received,
            forwarded: totals.forwarded,
            handed_over: 0,
            dropped: by_label(&totals.dropped),
            unsent: by_label(&totals.unsent),
        }
    }

    fn log(&self) -> String {
        self.output.events.iter().map(|event| format!("{event:?}\n")).collect()
    }
}

struct Output {
    addresses: Addresses,
    arrivals: VecDeque<Arrival>,
    events: Vec<Event>,
}

impl Sink for Output {
    fn send(&mut self, Outgoing { flow, header, payload }: Outgoing<'_>) {
        let bytes = [header, payload].concat();
        self.arrivals.push_back(match flow.to {
            to if to == (self.addresses.bmsc, PEER_PORT).into() => Arrival::Bearer(bytes),
            to if to == (self.addresses.server, PEER_PORT).into() => {
                Arrival::Server(flow.from, bytes)
            }
            to => Listener::BOTH
                .into_iter()
                .find(|&listener| address_of(listener, self.addresses) == to)
                .map_or(Arrival::Elsewhere(to), |listener| Arrival::Listener(listener, bytes)),
        });
    }

    fn event(&mut self, event: Event) {
        self.events.push(event);
    }
}

fn address_of(listener: Listener, addresses: Addresses) -> SocketAddr {
    (addresses.handsets, PEER_PORT + listener as u16).into()
}
