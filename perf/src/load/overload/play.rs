//! Sends a script on schedule, and enters what the witnesses hear in its ledger.

use std::collections::HashMap;
use std::io::IoSliceMut;
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::sync::atomic::AtomicBool;
use std::time::{Duration, SystemTime, UNIX_EPOCH};
use std::{fs, thread};

use anyhow::{Context, Result};
use mbms_wire::floor::Message;
use mbms_wire::{Ssrc, ip, rtp, subchannel};
use nix::errno::Errno;
use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg, setsockopt, sockopt};
use nix::sys::time::TimeSpec;

use super::OverloadStats;
use super::ledger::{DeliveryLog, PacketId};
use super::script::{CallClass, FAN_OUT, OverloadScript};
use super::stage::CONVERSATION;
use super::steal::StolenTime;
use crate::host::CpuTime;
use crate::load::outcome::Tester;
use crate::load::times::TimeHistogram;
use crate::load::{host, names};
use crate::server::{Server, Talker};

const NAP: Duration = Duration::from_micros(300);
/// Long enough for the last conversation to end.
const DRAIN: Duration = CONVERSATION.saturating_add(Duration::from_millis(300));
const READ_BUFFER: usize = 16 << 20;
const READS_AT_ONCE: usize = 256;
const SAMPLES_PER_FRAME: u32 = 320;

#[derive(Clone, Copy)]
pub(super) struct TesterAddresses {
    pub(super) server: SocketAddr,
    /// Where the witnesses' packets go.
    pub(super) read: SocketAddr,
    /// Where those of the other bearers go.
    pub(super) unread: SocketAddr,
}

pub(super) struct ScriptPlayer {
    server: UdpSocket,
    read: UdpSocket,
    /// This socket has no room and is never read, so the kernel counts each packet as a drop.
    unread: UdpSocket,
    worker_core: Option<u32>,
    servers: Vec<Server>,
    /// Each burst has a talker of its own, so that no late frame is taken for another's.
    next_unit: u16,
}

/// One script under way.
struct ScriptRun {
    ledger: DeliveryLog,
    /// By the wall clock, with which the kernel stamps arrivals.
    start: Duration,
    first_unit: u16,
    /// Each floor message, by its group and number.
    states: HashMap<(usize, u16), PacketId>,
    /// The group at each bearer's floor ports, as its Maps have it.
    floor_ports: HashMap<(usize, u16), usize>,
}

impl ScriptPlayer {
    pub(super) fn open(first: SocketAddr, worker_core: Option<u32>) -> Result<Self> {
        let bind = |offset| {
            let address = SocketAddr::new(first.ip(), first.port() + offset);
            UdpSocket::bind(address)
                .with_context(|| format!("cannot use {address}; give another --address or --port"))
        };
        let (server, read, unread) = (bind(0)?, bind(1)?, bind(2)?);
        setsockopt(&read, sockopt::ReceiveTimestampns, &true)?;
        setsockopt(&read, sockopt::RcvBufForce, &READ_BUFFER)
            .or_else(|_| setsockopt(&read, sockopt::RcvBuf, &READ_BUFFER))?;
        setsockopt(&unread, sockopt::RcvBuf, &0)?;
        Ok(Self { server, read, unread, worker_core, servers: Vec::new(), next_unit: 0 })
    }

    pub(super) fn addresses(&self) -> Result<TesterAddresses> {
        Ok(TesterAddresses {
            server: self.server.local_addr()?,
            read: self.read.local_addr()?,
            unread: self.unread.local_addr()?,
        })
    }

    /// Gives the figures, and the ways in which the tester may have been the limit.
    pub(super) fn play(
        &mut self,
        script: OverloadScript,
        targets: &[SocketAddr],
        interrupted: &AtomicBool,
    ) -> Result<(OverloadStats, Vec<String>)> {
        let (cues, first_unit) = (script.cues(), self.next_unit);
        let units = (0..script.bursts.len()).map(|burst| first_unit.wrapping_add(burst as u16));
        let mut talkers = Vec::from_iter(units.map(Talker::new));
        self.next_unit = first_unit.wrapping_add(talkers.len() as u16);
        let new_groups = self.servers.len()..script.groups;
        self.servers.extend(new_groups.map(|group| Server::new(Ssrc(group as u32 + 1))));

        let end = cues.last().map_or(Duration::ZERO, |&(at, ..)| at) + DRAIN;
        let (mut cues, mut steal, mut lag) =
            (cues.into_iter().peekable(), StolenTime::default(), TimeHistogram::default());
        let (unread, overflow, cpu) =
            (drops(&self.unread)?, drops(&self.read)?, CpuTime::read(None));
        let (mut unsent, mut idle) = (0, Duration::ZERO);
        let mut take = ScriptRun {
            ledger: DeliveryLog::new(script),
            start: wall_clock(),
            first_unit,
            states: HashMap::new(),
            floor_ports: HashMap::new(),
        };
        while take.now() < end || cues.peek().is_some() {
            crate::subcommand::stop_if(interrupted)?;
            let now = take.now();
            while let Some((at, burst, place)) = cues.next_if(|&(at, ..)| at <= now) {
                let (id, group) = ((burst, place), take.ledger.script.bursts[burst].group);
                let packet = take.write(id, &mut self.servers[group], &mut talkers[burst]);
                let sent = take.now();
                unsent += u64::from(self.server.send_to(&packet, targets[group]).is_err());
                take.ledger.note_sent(id, sent);
                lag.record(sent.saturating_sub(at));
            }
            self.worker_core.inspect(|&core| steal.watch(core, take.now()));
            if self.read_some(&mut take)? {
                let asleep = take.now();
                thread::sleep(NAP);
                idle += take.now().saturating_sub(asleep);
            }
        }
        while !self.read_some(&mut take)? && take.now() < end + DRAIN {}
        let tester = Tester {
            send_lag: lag.distribution(),
            busy_share: 1.0 - idle.div_duration_f64(take.now()),
            stolen_share: CpuTime::read(None).stolen_since(cpu),
            receive_drops: drops(&self.read)?.wrapping_sub(overflow).into(),
            unsent,
            limits: Vec::new(),
        };
        let unread = drops(&self.unread)?.wrapping_sub(unread);
        Ok((OverloadStats::new(&take.ledger, &steal, unread.into()), host::limits(&tester)))
    }

    /// Says whether it has read all that there is.
    fn read_some(&self, take: &mut ScriptRun) -> Result<bool> {
        let (mut buffer, mut control) = ([0; 512], nix::cmsg_space!(TimeSpec));
        for _ in 0..READS_AT_ONCE {
            let (socket, parts) = (self.read.as_raw_fd(), &mut [IoSliceMut::new(&mut buffer)]);
            let message =
                match recvmsg::<()>(socket, parts, Some(&mut control), MsgFlags::MSG_DONTWAIT) {
                    Err(Errno::EAGAIN | Errno::EINTR) => return Ok(true),
                    outcome => outcome?,
                };
            let stamp = message.cmsgs()?.find_map(|it| match it {
                ControlMessageOwned::ScmTimestampns(time) => Some(time.into()),
                _ => None,
            });
            let length = message.bytes;
            take.hear(&buffer[..length], stamp.unwrap_or_else(wall_clock));
        }
        Ok(false)
    }
}

impl ScriptRun {
    fn now(&self) -> Duration {
        wall_clock().saturating_sub(self.start)
    }

    fn write(&mut self, id: PacketId, server: &mut Server, talker: &mut Talker) -> Vec<u8> {
        let (burst, place) = id;
        let script = self.ledger.script.bursts[burst];
        let state = match place {
            0 => server.taken(talker, CallClass::of(script.group).indicator()),
            _ if place <= script.frames as usize => return talker.voice(),
            _ => server.idle(),
        };
        self.states.extend(state_number(&state).map(|number| ((script.group, number), id)));
        state
    }

    /// Like a handset, it cannot place a floor message that comes before its Map.
    fn hear(&mut self, ip_packet: &[u8], stamp: Duration) -> Option<()> {
        let datagram = ip::parse(ip_packet).ok()?;
        let bearer = names::bearer_at(datagram.to.ip())?;
        if let Ok((subchannel::Message::Map { group, subchannel, .. }, _)) =
            subchannel::Message::parse(datagram.payload)
        {
            self.floor_ports.insert((bearer, subchannel.floor_port), names::group_at(group)?);
            return Some(());
        }
        let packet = match state_number(datagram.payload) {
            Some(number) => {
                let group = *self.floor_ports.get(&(bearer, datagram.to.port()))?;
                *self.states.get(&(group, number))?
            }
            None => {
                let (header, _) = rtp::Header::parse(datagram.payload).ok()?;
                let unit = header.ssrc.0 as u16;
                (header.ssrc == Talker::new(unit).ssrc()).then_some(())?;
                let frame = (header.timestamp / SAMPLES_PER_FRAME) as usize;
                (unit.wrapping_sub(self.first_unit).into(), 1 + frame)
            }
        };
        self.ledger.note_heard(packet, bearer % FAN_OUT, stamp.saturating_sub(self.start));
        Some(())
    }
}

fn state_number(packet: &[u8]) -> Option<u16> {
    Message::parse(packet).ok()?.number()
}

fn wall_clock() -> Duration {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default()
}

/// How many packets the kernel has dropped for want of room in a socket.
fn drops(socket: &UdpSocket) -> Result<u32> {
    let inode = fs::metadata(format!("/proc/self/fd/{}", socket.as_raw_fd()))?.ino().to_string();
    let table = if socket.local_addr()?.is_ipv4() { "udp" } else { "udp6" };
    let table = fs::read_to_string(format!("/proc/thread-self/net/{table}"))?;
    let row = table.lines().find(|row| row.split_whitespace().nth(9) == Some(&inode));
    let count = row.and_then(|row| row.split_whitespace().last()?.parse().ok());
    count.context("/proc/net/udp does not count a socket's drops")
}
