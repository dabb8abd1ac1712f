//! One contender's network: two namespaces, with the sender and the sink at one end of a veth pair.

use std::net::SocketAddr;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use mbms_io::bench::{Sender, Sink, Watch};
use mbms_io::interface_index;
use mbms_lab::Namespace;
use mbms_wire::Marking;
use mbms_wire::ip::Headers;
use nix::time::{ClockId, clock_gettime};

use super::load::{FRAME_INTERVAL, HANDSETS, LoadPattern};
use crate::site::{Host, Layout, PEER_INTERFACE, Site};

const RELAY_MAC: &str = "02:00:00:00:00:01";
const SENDER_MAC: &str = "02:00:00:00:00:02";
pub(super) const ETHERNET: [u8; 14] = [2, 0, 0, 0, 0, 1, 2, 0, 0, 0, 0, 2, 8, 0];
/// What has not come after so long a silence is lost.
const PATIENCE: Duration = Duration::from_millis(500);

pub(super) struct BenchmarkLink {
    pub(super) load: LoadPattern,
    sender: Sender,
    pub(super) sink: Sink,
    pub(super) site: Site,
    /// The relay's port for each flow.
    pub(super) ports: Vec<u16>,
    /// The next packet's number. Packets go to each flow in turn.
    pub(super) ticket: u32,
}

/// The delays of the packets that arrived, in microseconds.
#[derive(Default)]
pub(super) struct PacketDelays {
    pub(super) since_sent: Vec<f64>,
    pub(super) since_due: Vec<f64>,
    pub(super) lost: u64,
}

impl BenchmarkLink {
    pub(super) fn new(load: LoadPattern) -> Result<Self> {
        let site = Site::linked(Layout::PLAIN)?;
        let (relay, interface) = relay_end(&site)?;
        let near = site.namespace(Host::Server).context("the site has no namespaces")?;
        relay.ip(&format!("link set {interface} address {RELAY_MAC}"))?;
        near.ip(&format!("link set {PEER_INTERFACE} address {SENDER_MAC}"))?;
        for peer in [site.addresses.server, site.addresses.bmsc] {
            relay.ip(&format!("neighbour replace {peer} lladdr {SENDER_MAC} dev {interface}"))?;
        }
        relay.ip(&format!("route add {HANDSETS} via {}", site.addresses.server))?;
        let (sender, sink) = near.enter(|| Sender::bind(PEER_INTERFACE)).context("the sender")?;
        let ports = (0..load.flows()).map(|flow| site.addresses.first_port + 2 * flow).collect();
        Ok(Self { load, sender, sink, site, ports, ticket: 0 })
    }

    /// Counts and drops at the relay's end instead, which leaves only the rig's own cost.
    pub(super) fn short_circuit(&mut self) -> Result<()> {
        let (relay, interface) = relay_end(&self.site)?;
        let index = relay.enter(|| interface_index(interface)).context("the link has gone")?;
        self.sink = relay.enter(|| Sink::attach(index.get(), None))?;
        Ok(())
    }

    /// Where a flow comes from.
    pub(super) fn source(&self, flow: u16) -> SocketAddr {
        (self.site.addresses.server, 30_000 + 2 * flow).into()
    }

    /// Where a relay is to send a flow.
    pub(super) fn destination(&self, flow: u16) -> SocketAddr {
        (self.site.addresses.bmsc, 40_000 + 2 * flow).into()
    }

    /// Queues a datagram for a flow's port, or for the one `above` it.
    pub(super) fn push(&mut self, flow: u16, above: u16, payload: &[u8]) -> Result<()> {
        let to = (self.site.addresses.gateway[0], self.ports[usize::from(flow)] + above).into();
        let marking = Marking { ttl: 64, dscp: 46 };
        let headers = Headers::for_payload(self.source(flow), to, marking, payload);
        Ok(self.sender.push(&[&ETHERNET, headers.as_bytes(), payload])?)
    }

    pub(super) fn flush(&mut self) -> Result<()> {
        Ok(self.sender.flush()?)
    }

    fn push_voice(&mut self) -> Result<()> {
        let ticket = self.ticket;
        self.ticket = ticket.wrapping_add(1);
        self.push(self.load.flow_of(ticket), 0, &self.load.voice(ticket))
    }

    /// Sends a packet to each flow, sleeps until the sink has them all, and returns how many came.
    pub(super) fn sweep(&mut self) -> Result<u64> {
        self.sweep_showing(|_| {})
    }

    /// How many packets a sweep should bring back.
    pub(super) fn sweep_size(&self) -> u64 {
        u64::from(self.load.sweep()) * u64::from(self.load.copies())
    }

    /// Has every flow talk for about `length`, spread evenly, and spins between the packets. Returns
    /// how many were sent and how many came.
    pub(super) fn talk(&mut self, length: Duration) -> Result<(u64, u64)> {
        let flows = u32::from(self.load.flows());
        let count = flows * length.div_duration_f64(FRAME_INTERVAL).ceil() as u32;
        let before = self.sink.marked()?;
        let goal = before + u64::from(count);
        self.sink.wake_at(goal)?;
        let start = Instant::now();
        for due in (0..count).map(|number| start + FRAME_INTERVAL * number / flows) {
            while Instant::now() < due {
                std::hint::spin_loop();
            }
            self.push_voice()?;
            self.flush()?;
        }
        Ok((count.into(), self.wait_for(goal, |_| {})? - before))
    }

    /// Like [`BenchmarkLink::sweep`], but returns the frames that came.
    pub(super) fn capture(&mut self) -> Result<Vec<Vec<u8>>> {
        let mut frames = Vec::new();
        self.sender.receive(|_| {});
        self.sink.watch(Watch::Capture)?;
        self.sweep_showing(|frame| frames.push(frame.to_vec()))?;
        self.sink.watch(Watch::Count)?;
        Ok(frames)
    }

    fn sweep_showing(&mut self, each: impl FnMut(&[u8])) -> Result<u64> {
        let before = self.sink.marked()?;
        let goal = before + self.sweep_size();
        self.sink.wake_at(goal)?;
        (0..self.load.sweep()).try_for_each(|_| self.push_voice())?;
        self.flush()?;
        Ok(self.wait_for(goal, each)? - before)
    }

    fn wait_for(&mut self, goal: u64, mut each: impl FnMut(&[u8])) -> Result<u64> {
        let (mut seen, mut progress) = (0, Instant::now());
        loop {
            let count = self.sink.marked()?;
            self.sender.receive(&mut each);
            if count > seen {
                (seen, progress) = (count, Instant::now());
            }
            if count >= goal || progress.elapsed() >= PATIENCE {
                return Ok(count);
            }
            self.sender.wait(PATIENCE)?;
        }
    }

    /// Sends `count` packets one by one on a fixed schedule, whatever comes back.
    pub(super) fn pace(&mut self, count: u32, interval: Duration) -> Result<PacketDelays> {
        self.sink.watch(Watch::Time)?;
        let goal = self.sink.marked()? + u64::from(count);
        self.sink.wake_at(goal)?;
        let mut packets = Vec::with_capacity(count as usize);
        let start = now()?;
        for due in (1..=count).map(|number| start + interval * number) {
            thread::sleep(due.saturating_sub(now()?));
            packets.push((self.ticket, due, now()?));
            self.push_voice()?;
            self.flush()?;
        }
        self.wait_for(goal, |_| {})?;
        self.sink.watch(Watch::Count)?;
        let mut delays = PacketDelays::default();
        for (ticket, due, sent) in packets {
            let arrival = self.sink.arrival(ticket)?;
            if arrival < sent {
                delays.lost += 1;
                continue;
            }
            delays.since_sent.push((arrival - sent).as_secs_f64() * 1e6);
            delays.since_due.push(arrival.saturating_sub(due).as_secs_f64() * 1e6);
        }
        ensure!(delays.lost < u64::from(count), "it delivered nothing");
        Ok(delays)
    }
}

/// The relay's namespace and interface.
pub(super) fn relay_end(site: &Site) -> Result<(&Namespace, &'static str)> {
    let interface = site.interfaces().first().copied();
    site.namespace(Host::Gateway).zip(interface).context("the site has no namespaces")
}

/// The clock that the sink reads.
fn now() -> Result<Duration> {
    Ok(clock_gettime(ClockId::CLOCK_MONOTONIC)?.into())
}
