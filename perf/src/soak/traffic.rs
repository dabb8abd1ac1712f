//! The soak's sockets: one wake-up each tick sends the calls and reads what has come back.

use std::net::{SocketAddr, UdpSocket};
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use mbms_control_api::v1::Group;
use mbms_wire::floor::Indicator;
use mbms_wire::srtcp::Cipher;
use mbms_wire::{Ssrc, ip};

use super::calls::{self, FrameTick, GROUPS, SrtcpKeyKind, TICKS_PER_SECOND, VoicePath};
use super::findings::SoakInvariant;
use super::ledger::VoiceLedger;
use super::process::RunQueueWaits;
use super::setup::{self, GENERAL_PORT};
use super::signalling::{InvariantBreach, SignallingChecker};
use crate::server::{FRAME, Server};
use crate::site::{Host, Site};

/// A hold-up that is long enough to matter.
pub(crate) const STALL: Duration = Duration::from_millis(400);
/// How long after the last tick voice may still come back.
const DRAIN: FrameTick = 2 * TICKS_PER_SECOND;

/// What the traffic's thread shares with the one that makes the faults.
#[derive(Default)]
pub(crate) struct TrafficState {
    ledger: Mutex<VoiceLedger>,
    pub(crate) gateway: AtomicU32,
    pub(crate) is_over: AtomicBool,
}

impl TrafficState {
    pub(crate) fn ledger(&self) -> MutexGuard<'_, VoiceLedger> {
        self.ledger.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

pub(crate) struct SoakSockets {
    pub(crate) server: UdpSocket,
    pub(crate) fixed: UdpSocket,
    pub(crate) managed: UdpSocket,
    pub(crate) listeners: Vec<UdpSocket>,
}

impl SoakSockets {
    pub(crate) fn bind(site: &Site) -> Result<Self> {
        let bind = |host, address| -> Result<UdpSocket> {
            let socket = site.bind(host, address)?;
            socket.set_nonblocking(true)?;
            Ok(socket)
        };
        let listeners = (0..GROUPS).map(|_| bind(Host::Server, site.addresses.handsets));
        Ok(Self {
            server: bind(Host::Server, site.addresses.server)?,
            fixed: bind(Host::BmSc, site.addresses.bmsc)?,
            managed: bind(Host::BmSc, site.addresses.bmsc)?,
            listeners: listeners.collect::<Result<_>>()?,
        })
    }
}

/// Where a group receives, and its subchannel.
pub(crate) struct GroupPorts {
    pub(crate) address: SocketAddr,
    pub(crate) media_port: u16,
    pub(crate) floor_port: u16,
}

impl GroupPorts {
    pub(crate) fn of(group: &Group) -> Result<Self> {
        let subchannel = group.subchannels.first().context("a group has no subchannel")?;
        Ok(Self {
            address: crate::control::address_of(group)?,
            media_port: subchannel.media_port.try_into()?,
            floor_port: subchannel.floor_port.try_into()?,
        })
    }
}

pub(crate) struct SoakTraffic<'a> {
    sockets: &'a SoakSockets,
    places: &'a [GroupPorts],
    servers: Vec<Server>,
    spk: Cipher,
    index: u32,
    signalling: SignallingChecker,
}

impl<'a> SoakTraffic<'a> {
    pub(crate) fn new(sockets: &'a SoakSockets, places: &'a [GroupPorts]) -> Result<Self> {
        let servers = (1..=GROUPS as u32).map(|it| Server::new(Ssrc(it))).collect();
        let (spk, signalling) = (SrtcpKeyKind::Spk.cipher()?, SignallingChecker::new()?);
        Ok(Self { sockets, places, servers, spk, index: 0, signalling })
    }

    pub(crate) fn run(mut self, shared: &TrafficState) -> Result<SignallingChecker> {
        let (mut due, mut run_queue) = (Instant::now(), RunQueueWaits::default());
        while !shared.is_over.load(Ordering::Relaxed) {
            let mut ledger = shared.ledger();
            let (tick, now) = (ledger.advance(), Instant::now());
            if now > due + STALL {
                ledger.stall(tick);
            }
            if tick.is_multiple_of(TICKS_PER_SECOND)
                && run_queue.longest_wait(shared.gateway.load(Ordering::Relaxed)) > STALL
            {
                ledger.stall(tick.saturating_sub(TICKS_PER_SECOND));
            }
            self.send(tick)?;
            self.receive(&mut ledger);
            drop(ledger);
            // Catching up would send a flood, which the gateway may rightly cut.
            due = (due + FRAME).max(now);
            thread::sleep(due.saturating_duration_since(Instant::now()));
        }
        for _ in 0..DRAIN {
            thread::sleep(FRAME);
            self.receive(&mut shared.ledger());
        }
        shared.ledger().judge_all_but(0);
        Ok(self.signalling)
    }

    fn send(&mut self, tick: FrameTick) -> Result<()> {
        // Sending fails while a link is down, and that shows as loss.
        let send = |group: usize, packet: &[u8]| {
            drop(self.sockets.server.send_to(packet, self.places[group].address));
        };
        for (group, server) in self.servers.iter_mut().enumerate() {
            let before = tick.checked_sub(1).and_then(|before| calls::talker(group, before));
            let state = match (before, calls::talker(group, tick)) {
                (None, Some(talker)) => server.taken(&talker, Indicator::NORMAL),
                (Some(_), None) => server.idle(),
                _ => continue,
            };
            if calls::is_protected(group) {
                self.index += 1;
                let sealed = self.spk.seal(&state, None, self.index);
                send(group, &sealed.map_err(|reason| anyhow!("sealing a state: {reason:?}"))?);
            } else {
                send(group, &state);
            }
        }
        for group in 0..GROUPS {
            if let Some(voice) = calls::voice(group, tick) {
                send(group, &voice);
            }
        }
        Ok(())
    }

    fn receive(&mut self, ledger: &mut VoiceLedger) {
        let (SoakSockets { fixed, managed, listeners, .. }, mut buffer) = (self.sockets, [0; 2048]);
        for (path, socket) in [(VoicePath::Fixed, fixed), (VoicePath::Managed, managed)] {
            while let Ok(length) = socket.recv(&mut buffer) {
                if let Err((invariant, what)) = self.on_bearer(path, &buffer[..length], ledger) {
                    ledger.note(invariant, what);
                }
            }
        }
        for (group, socket) in listeners.iter().enumerate() {
            while let Ok(length) = socket.recv(&mut buffer) {
                let packet = &buffer[..length];
                // The packet types of RTCP (RFC 5761 4).
                if !matches!(packet.get(1), Some(192..=223)) {
                    ledger.voice(VoicePath::Unicast, Some(group), packet);
                } else if let Err(breach) = self.signalling.floor(VoicePath::Unicast, group, packet)
                {
                    ledger.note(breach.0, breach.1);
                }
            }
        }
    }

    fn on_bearer(
        &mut self,
        path: VoicePath,
        packet: &[u8],
        ledger: &mut VoiceLedger,
    ) -> Result<(), InvariantBreach> {
        let inner = ip::parse(packet);
        let inner =
            inner.map_err(|reason| (SoakInvariant::Intact, format!("{path:?}: {reason:?}")))?;
        let owner = |port: fn(&GroupPorts) -> u16| {
            let mut groups = (0..GROUPS).filter(|&group| calls::bearer(group) == path);
            groups.find(|&group| port(&self.places[group]) == inner.to.port())
        };
        if inner.to.ip() != setup::multicast(path) {
            Err((SoakInvariant::Placed, format!("{path:?} carried a packet to {}", inner.to)))
        } else if inner.to.port() == GENERAL_PORT {
            self.signalling.map(inner.payload)
        } else if let Some(group) = owner(|place| place.floor_port) {
            self.signalling.floor(path, group, inner.payload)
        } else {
            ledger.voice(path, owner(|place| place.media_port), inner.payload);
            Ok(())
        }
    }
}
