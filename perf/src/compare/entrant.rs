//! A relay on its link, and one round of measuring it.

use std::process;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use mbms_io::bench::Forwarder;
use mbms_lab::Process;
use mbms_wire::Ssrc;
use mbms_wire::floor::Indicator;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::link::{BenchmarkLink, relay_end};
use super::load::LoadPattern;
use super::peers::{self, InstalledProgram};
use super::results::{RoundSamples, percentile};
use super::{ComparisonSetup, Contender, host, ours, verify};
use crate::gateway::Gateway;
use crate::server::{Server, Talker};

/// Refills the caches, and lets a relay catch up on its timers.
const WARM_UP: Duration = Duration::from_millis(50);

enum RelayKind {
    Kernel,
    Bare { _thread: Forwarder },
    Peer(Process),
    Ours(Gateway, Server),
}

pub(super) struct RelayUnderTest {
    /// None for the rig alone.
    pub(super) contender: Option<Contender>,
    pub(super) samples: RoundSamples,
    relay: RelayKind,
    link: BenchmarkLink,
    /// The processes whose CPU time counts.
    charged: Vec<u32>,
}

impl RelayUnderTest {
    /// The sender into an XDP drop.
    pub(super) fn rig(core: usize) -> Result<Self> {
        let mut link = BenchmarkLink::new(LoadPattern::LockStep)?;
        link.short_circuit()?;
        Ok(Self::new(None, RelayKind::Kernel, link, core))
    }

    /// Starts a contender and checks its output. None if it is not installed.
    pub(super) fn start(
        contender: Contender,
        load: LoadPattern,
        run: &ComparisonSetup,
    ) -> Result<Option<Self>> {
        let (mut link, core) = (BenchmarkLink::new(load)?, run.cores.relay);
        let program =
            contender.program().and_then(|name| InstalledProgram::find(name, &run.options.peers));
        let relay = match (contender, &program) {
            (Contender::AfXdp | Contender::IoUring | Contender::Sockets, _) => {
                let gateway = ours::start(&run.gateway, &link, &super::name(contender), core)?;
                RelayKind::Ours(gateway, Server::new(Ssrc(1)))
            }
            (Contender::Bare, _) => {
                let (namespace, interface) = relay_end(&link.site)?;
                RelayKind::Bare { _thread: namespace.enter(|| Forwarder::start(interface))? }
            }
            (_, None) => return Ok(None),
            (Contender::Rtpengine, Some(it)) => RelayKind::Peer(peers::rtpengine(it, &mut link)?),
            (Contender::OsmoMgw, Some(it)) => RelayKind::Peer(peers::osmo_mgw(it, &mut link)?),
            (Contender::Nat, Some(it)) => peers::nat(it, &link).map(|()| RelayKind::Kernel)?,
        };
        let mut entrant = Self::new(Some(contender), relay, link, core);
        entrant.samples.version = program.and_then(|program| program.version());
        entrant.verify()?;
        Ok(Some(entrant))
    }

    fn new(
        contender: Option<Contender>,
        relay: RelayKind,
        link: BenchmarkLink,
        core: usize,
    ) -> Self {
        let charged = [Some(process::id()), relay.process(), host::softirq_thread(core)];
        let charged = charged.into_iter().flatten().collect();
        Self { contender, samples: RoundSamples::default(), relay, link, charged }
    }

    pub(super) fn verify(&mut self) -> Result<()> {
        let Some(contender) = self.contender else { return Ok(()) };
        self.wake()?;
        verify::output(&mut self.link, contender)?;
        if contender.is_gateway() {
            verify::features(&mut self.link)?;
        }
        self.signal(Signal::SIGSTOP)
    }

    pub(super) fn round(&mut self, run: &ComparisonSetup, with_latency: bool) -> Result<()> {
        let ComparisonSetup { options, cores, .. } = run;
        self.wake()?;
        let length = Duration::from_millis(options.round_ms.into());
        let (sent, delivered, used) =
            match cores.sender.filter(|_| self.link.load == LoadPattern::Paced) {
                Some(sender) => {
                    host::pin(sender)?;
                    let talked = self.talk_for(length);
                    host::pin(cores.relay).and(talked)?
                }
                None => {
                    let before = host::cpu_time(&self.charged)?;
                    let (sent, delivered) = self.sweep_for(length)?;
                    (sent, delivered, host::cpu_time(&self.charged)? - before)
                }
            };
        self.samples.cpu.push(used.as_secs_f64() * 1e6 / delivered as f64);
        self.samples.delivered += delivered;
        self.samples.lost += sent.saturating_sub(delivered);
        if with_latency {
            let count = options.paced_packets();
            let delays = self.link.pace(count, Duration::from_secs(1) / options.rate)?;
            self.samples.median_delay.push(percentile(&delays.since_sent, 0.5));
            self.samples.tail_delay.push(percentile(&delays.since_sent, 0.99));
            self.samples.tail_since_due.push(percentile(&delays.since_due, 0.99));
            self.samples.lost_paced += delays.lost;
        }
        // The relay is stopped, or its timers would use the core in the others' rounds.
        self.signal(Signal::SIGSTOP)
    }

    fn wake(&mut self) -> Result<()> {
        self.signal(Signal::SIGCONT)?;
        if let RelayKind::Ours(_, server) = &mut self.relay
            && !self.link.load.is_unicast()
        {
            // Its bursts may have timed out meanwhile. Every group's state has the same number.
            let before = server.clone();
            for flow in 0..self.link.load.flows() {
                *server = before.clone();
                self.link.push(flow, 1, &server.taken(&Talker::new(flow), Indicator::NORMAL))?;
            }
            self.link.flush()?;
        }
        self.sweep_for(WARM_UP).map(drop)
    }

    /// Returns the packets sent and delivered, and the CPU time of all but the sender.
    fn talk_for(&mut self, length: Duration) -> Result<(u64, u64, Duration)> {
        self.link.talk(WARM_UP)?;
        let relays_time =
            |charged| anyhow::Ok(host::cpu_time(charged)?.saturating_sub(host::own_cpu_time()?));
        let before = relays_time(&self.charged)?;
        let (sent, delivered) = self.link.talk(length)?;
        ensure!(delivered > 0, "it delivered nothing");
        Ok((sent, delivered, relays_time(&self.charged)?.saturating_sub(before)))
    }

    /// Returns the packets due and delivered.
    fn sweep_for(&mut self, length: Duration) -> Result<(u64, u64)> {
        let (start, mut sent, mut delivered) = (Instant::now(), 0, 0);
        while sent == 0 || start.elapsed() < length {
            delivered += self.link.sweep()?;
            sent += self.link.sweep_size();
        }
        ensure!(delivered > 0, "it delivered nothing");
        Ok((sent, delivered))
    }

    /// The child is not reaped before it is dropped, so the ID is still its own.
    fn signal(&self, signal: Signal) -> Result<()> {
        let Some(id) = self.relay.process() else { return Ok(()) };
        Ok(kill(Pid::from_raw(id.cast_signed()), signal)?)
    }
}

impl RelayKind {
    fn process(&self) -> Option<u32> {
        match self {
            Self::Kernel | Self::Bare { .. } => None,
            Self::Peer(process) => Some(process.id()),
            Self::Ours(gateway, _) => Some(gateway.id()),
        }
    }
}
