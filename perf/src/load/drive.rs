//! Sends a scenario's traffic on schedule, whatever comes back, and hands the verifier what does.

use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::AtomicBool;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use clap::{Args, ValueEnum};
use indicatif::ProgressBar;
use mbms_io::{Backend, BackendKind, Handler, Network, Settings, Transmit};
use mbms_wire::{Datagram, Flow, Marking, Outgoing};

use super::cues::{ScheduledSendKind, SendSchedule};
use super::equipment::GroupManners;
use super::host;
use super::outcome::{Outcome, Tester};
use super::scenario::Scenario;
use super::times::{Latencies, TimeHistogram};
use super::verify::Verifier;
use crate::host::CpuTime;

/// Bearers share these, so that no one socket's buffer has to hold everything.
const BEARER_PORTS: u16 = 16;
/// Sent between two looks at what has come back.
const BATCH: usize = 32;
/// A backend may oversleep by up to a millisecond, so the last stretch of a wait is spun.
const SPIN: Duration = Duration::from_micros(1200);
const WARM_UP: Duration = Duration::from_millis(200);
/// How long after the last packet anything may still come back.
const DRAIN: Duration = Duration::from_secs(1);
/// A tester that is this far behind gives up, which bounds the run.
const LONGEST_LAG: Duration = Duration::from_secs(10);
const REDRAW: Duration = Duration::from_millis(250);
/// An RTCP receiver report, which a gateway does not pass on.
const HARMLESS: [u8; 8] = [0x80, 201, 0, 1, 0, 0, 0, 0];

#[derive(Debug, Args)]
#[command(next_help_heading = "Packets")]
pub(super) struct PacketOptions {
    /// The address of this host from which packets are sent, and to which they return.
    #[arg(long, value_name = "IP", default_value = "127.0.0.1")]
    address: IpAddr,
    /// The first of the tester's UDP ports. It takes 17, and one for each listener of a group.
    #[arg(long, default_value_t = 9500, value_parser = clap::value_parser!(u16).range(1..=64_000))]
    port: u16,
    /// Where the run's pools receive, in turn. Without it, at the gateway's own address.
    #[arg(long, value_name = "IP", value_delimiter = ',')]
    pub(super) gateway_address: Vec<IpAddr>,
    /// How the tester moves packets.
    #[arg(long, value_enum, default_value = "sockets")]
    backend: BackendChoice,
    /// The interface toward the gateway, for af_xdp.
    #[arg(long, value_name = "NAME", required_if_eq("backend", "af_xdp"))]
    interface: Option<String>,
}

impl PacketOptions {
    /// The tester's first port, if it is to use plain sockets.
    pub(super) fn first_socket(&self) -> Option<SocketAddr> {
        matches!(self.backend, BackendChoice::Sockets)
            .then(|| SocketAddr::new(self.address, self.port))
    }
}

#[derive(Clone, Copy, Debug, ValueEnum)]
#[value(rename_all = "snake_case")]
enum BackendChoice {
    Sockets,
    IoUring,
    AfXdp,
}

/// The tester's ports: the server's, then the bearers', then the listeners'.
#[derive(Clone, Copy)]
pub(super) struct TesterPorts(SocketAddr);

impl TesterPorts {
    pub(super) fn server(self) -> SocketAddr {
        self.0
    }

    pub(super) fn bearer(self, index: usize) -> SocketAddr {
        self.nth(1 + (index % usize::from(BEARER_PORTS)) as u16)
    }

    pub(super) fn listener(self, index: usize) -> SocketAddr {
        self.nth(1 + BEARER_PORTS + index as u16)
    }

    fn nth(self, offset: u16) -> SocketAddr {
        SocketAddr::new(self.0.ip(), self.0.port() + offset)
    }
}

pub(super) struct LoadDriver {
    pub(super) ports: TesterPorts,
    backend: Backend,
    pub(super) network: Network,
}

struct ReturnHandler<'a> {
    verifier: Verifier<'a>,
    ports: TesterPorts,
    start: Instant,
}

impl Handler for ReturnHandler<'_> {
    fn datagram(&mut self, datagram: Datagram<'_>, out: &mut impl Transmit) {
        self.batch(&[datagram], out);
    }

    fn batch(&mut self, datagrams: &[Datagram<'_>], _: &mut impl Transmit) {
        let now = self.start.elapsed();
        for Datagram { to, payload, .. } in datagrams {
            match to.port().checked_sub(self.ports.listener(0).port()) {
                Some(listener) => self.verifier.on_unicast(now, listener.into(), payload),
                None if *to == self.ports.server() => self.verifier.on_server(payload),
                None => self.verifier.on_bearer(now, payload),
            }
        }
    }
}

impl LoadDriver {
    pub(super) fn open(path: &PacketOptions, scenario: &Scenario) -> Result<Self> {
        let backend = Some(match path.backend {
            BackendChoice::Sockets => BackendKind::Sockets,
            BackendChoice::IoUring => BackendKind::IoUring,
            BackendChoice::AfXdp => BackendKind::AfXdp,
        });
        let interfaces = Vec::from_iter(path.interface.clone());
        let settings = Settings { backend, interfaces, workers: 1, busy_poll: false };
        let (mut network, mut backends) = Network::start(&settings)?;
        let mut backend = backends.pop().context("the network started without a worker")?;
        let ports = TesterPorts(SocketAddr::new(path.address, path.port));
        let listeners = scenario.groups.iter().map(|it| it.listeners + it.unicast_listeners).max();
        for offset in 0..=BEARER_PORTS + listeners.unwrap_or(0) as u16 {
            let port = network.open(ports.nth(offset));
            backend.attach(port.context("the tester needs another --address or --port")?);
        }
        Ok(Self { ports, backend, network })
    }

    /// Plays the scenario to the groups at `targets`. The setup and the checks are left empty.
    pub(super) fn play(
        &mut self,
        scenario: &Scenario,
        equipment: &[GroupManners],
        targets: &[SocketAddr],
        progress: &ProgressBar,
        interrupted: &AtomicBool,
    ) -> Result<(Outcome, Latencies)> {
        let mut traffic = SendSchedule::new(scenario, equipment).peekable();
        let verifier = Verifier::with_equipment(scenario, equipment);
        let (mut lag, mut packet) = (TimeHistogram::default(), Vec::new());
        let unsent_before = self.backend.unsent().total();
        let (drops_before, cpu_before) = (self.backend.kernel_drops(), CpuTime::read(None));
        let mut returns = ReturnHandler { verifier, ports: self.ports, start: Instant::now() };
        let (mut busy, mut redraw, mut end) = (Duration::ZERO, Duration::ZERO, scenario.duration);
        loop {
            crate::subcommand::stop_if(interrupted)?;
            let now = returns.start.elapsed();
            let mut handled = 0;
            while handled < BATCH
                && now < scenario.duration + LONGEST_LAG
                && let Some(cue) = traffic.next_if(|cue| cue.at <= now)
            {
                let is_up = matches!(cue.what, ScheduledSendKind::Request(_));
                let from = if is_up { self.ports.listener(0) } else { self.ports.server() };
                cue.write(&mut packet, |payload| self.send(from, targets[cue.group], payload));
                lag.record(now - cue.at);
                returns.verifier.cued(cue);
                (handled, end) = (handled + 1, end.max(now));
            }
            self.backend.flush();
            // What comes back can be many times what is sent, so it is read until it runs out.
            for _ in 0..BATCH {
                match self.backend.receive(&mut returns) {
                    0 => break,
                    taken => handled += taken,
                }
            }
            let is_given_up = now >= scenario.duration + LONGEST_LAG;
            if now >= end + DRAIN && (traffic.peek().is_none() || is_given_up) {
                break;
            }
            if now >= redraw {
                let totals = returns.verifier.totals();
                progress.set_message(format!("{} sent, {} back", totals.sent, totals.delivered));
                progress.set_position(now.as_millis() as u64);
                redraw = now + REDRAW;
            }
            if handled > 0 {
                busy += returns.start.elapsed() - now;
                continue;
            }
            let pause = traffic.peek().map_or(REDRAW, |next| next.at.saturating_sub(now));
            match pause.min(REDRAW).checked_sub(SPIN) {
                Some(sleep) => self.backend.wait(Some(sleep)),
                None => thread::yield_now(),
            }
        }
        let now = returns.start.elapsed();
        let mut tester = Tester {
            send_lag: lag.distribution(),
            busy_share: busy.div_duration_f64(end).min(1.0),
            stolen_share: CpuTime::read(None).stolen_since(cpu_before),
            receive_drops: self.backend.kernel_drops().saturating_sub(drops_before),
            unsent: self.backend.unsent().total() - unsent_before + traffic.count() as u64,
            limits: Vec::new(),
        };
        tester.limits = host::limits(&tester);
        progress.set_message("verifying");
        let (outcome, latencies) = returns.verifier.finish(now);
        Ok((Outcome { tester, ..outcome }, latencies))
    }

    /// Has the next hops resolved, so that no voice waits for that.
    pub(super) fn warm_up(&mut self, targets: &[SocketAddr]) {
        for same_address in targets.chunk_by(|one, next| one.ip() == next.ip()) {
            self.send(self.ports.server(), same_address[0], &HARMLESS);
        }
        self.backend.flush();
        thread::sleep(WARM_UP);
    }

    fn send(&mut self, from: SocketAddr, to: SocketAddr, payload: &[u8]) {
        let flow = Flow { from, to, marking: Marking::default(), interface: None };
        self.backend.send(Outgoing { flow: &flow, header: &[], payload });
    }
}
