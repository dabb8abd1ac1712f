//! `mbms-perf demo`: the real gateway between emulated servers, BM-SC and handsets.
//!
//! `script` decides what is sent. All that is shown comes from `air`, which sees only the
//! packets that the BM-SC passes on, and those that reach the listeners.

mod air;
mod follower;
mod script;
mod summary;
#[cfg(test)]
mod tests;
mod timeline;
mod view;

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::net::{SocketAddr, UdpSocket};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result};

use self::air::BroadcastAudience;
use self::script::{FOLLOWED, GENERAL_PORT, GROUPS, LENGTH, SLOTS, ScriptedDatagram};
use self::summary::{DemoSummary, PacketRecord};
use self::timeline::DemoTimeline;
use self::view::{BOLD, ROW};
use crate::bmsc::{Emulator, Settings};
use crate::capture::{self, Packet};
use crate::gateway::Gateway;
use crate::inbox::Inbox;
use crate::site::{Host, Layout, PORTS, Site};
use crate::subcommand::{INTERRUPTED, joined};

/// A row is drawn this long after its time, when the packets that explain it have come.
const DRAW_DELAY: Duration = Duration::from_millis(300);

/// The options of `mbms-perf demo`.
#[derive(Debug, clap::Args)]
pub struct Options {
    /// The gateway program [default: mbms-gateway beside this program, else on PATH]
    #[arg(long, value_name = "PATH")]
    pub gateway: Option<PathBuf>,
    /// Where to write the packets for Wireshark.
    #[arg(long, value_name = "FILE", default_value = "demo.pcap")]
    pub pcap: PathBuf,
    /// Use loopback even with the privileges for AF_XDP.
    #[arg(long)]
    pub loopback: bool,
}

/// Runs the demo. The exit code says whether every check passed.
pub fn run(options: &Options, interrupted: &AtomicBool, out: &mut impl Write) -> Result<ExitCode> {
    // Made first, so that a bad path costs no wait, and given its name only when it is whole.
    let folder = options.pcap.parent().filter(|folder| *folder != Path::new(""));
    let cannot_write = || format!("cannot write {}; name another --pcap", options.pcap.display());
    let pcap = tempfile::Builder::new()
        .make_in(folder.unwrap_or(Path::new(".")), |path| File::create_new(path))
        .with_context(cannot_write)?;

    let mut stage = DemoRig::choose(options, out)?;
    let started = SystemTime::now();
    let Some((record, air)) = stage.perform(interrupted, out)? else {
        writeln!(out, "\nInterrupted.")?;
        return Ok(ExitCode::from(INTERRUPTED));
    };
    let summary = DemoSummary::of(&record, &air);
    view::summary(out, &summary)?;
    if !summary.passed() {
        writeln!(out, "\n{BOLD}The gateway's log{BOLD:#}\n{}", stage.gateway.log().trim_end())?;
    }

    let paths = [&record.sent, &record.answers, &record.bearer];
    let packets = paths.into_iter().chain(&record.unicast).flatten();
    capture::write_pcap(BufWriter::new(&pcap), started, packets).with_context(cannot_write)?;
    pcap.persist(&options.pcap).with_context(cannot_write)?;
    stage.explain_pcap(&options.pcap, out)?;
    Ok(if summary.passed() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

/// A running gateway, with the sockets of its peers.
struct DemoRig {
    gateway: Gateway,
    site: Site,
    server: UdpSocket,
    /// Where the BM-SC passes the bearer on to.
    radio: UdpSocket,
    listeners: Vec<UdpSocket>,
    tmgi: String,
    _bmsc: Emulator,
}

impl DemoRig {
    /// Takes AF_XDP if it can, and says what it took.
    fn choose(options: &Options, out: &mut impl Write) -> Result<Self> {
        let program = options.gateway.clone().unwrap_or_else(Gateway::find_program);
        let on_loopback = || {
            let stage = Self::new(&program, Site::loopback()?);
            stage.context("no gateway to show; build it with `cargo build`, or give --gateway")
        };
        let (stage, place) = if options.loopback {
            (on_loopback()?, "on loopback, as asked")
        } else if !mbms_lab::privileged() {
            (on_loopback()?, "on loopback; as root the demo uses AF_XDP")
        } else {
            let site = Site::linked(Layout::PLAIN).map_err(anyhow::Error::from);
            match site.and_then(|site| Self::new(&program, site)) {
                Ok(stage) => (stage, "over veth, in network namespaces of its own"),
                Err(obstacle) => {
                    let stage = on_loopback()?;
                    writeln!(out, "AF_XDP is not to be had here: {obstacle:#}")?;
                    (stage, "on loopback")
                }
            }
        };
        let (backend, tmgi) = (stage.gateway.backend(), &stage.tmgi);
        writeln!(
            out,
            "{BOLD}{GROUPS} talk groups share one MBMS bearer with {SLOTS} slots.{BOLD:#}\n\
             The gateway runs on {backend} {place}.\n\
             It has activated the bearer over MB2-C, as TMGI {tmgi}.\n\
             Servers, BM-SC and handsets are emulated. The table shows what the handsets hear.\n"
        )?;
        Ok(stage)
    }

    fn new(program: &Path, site: Site) -> Result<Self> {
        let server = site.bind(Host::Server, site.addresses.server)?;
        let radio = site.bind(Host::BmSc, site.addresses.bmsc)?;
        let (listen, forward) = ((site.addresses.bmsc, 0).into(), Some(radio.local_addr()?));
        let settings = Settings { forward, ..Settings::at(listen) };
        let bmsc = site.on(Host::BmSc, || Emulator::start(settings))?;
        let listeners = site.bind_handsets(FOLLOWED.len())?;
        let configuration = |listeners| script::configuration(&site, bmsc.address(), listeners);
        let mut gateway = Gateway::start(program, &site, &configuration(&[]))?;
        let tmgi = gateway.wait_for_tmgi()?;
        // The listeners join only now, because a new TMGI would have put them on unicast.
        gateway.configure(&configuration(&addresses_of(&listeners)?))?;
        gateway.reload()?;
        Ok(Self { gateway, site, server, radio, listeners, tmgi, _bmsc: bmsc })
    }

    /// Plays the script and draws the table. Gives `None` when interrupted.
    fn perform(
        &mut self,
        interrupted: &AtomicBool,
        out: &mut impl Write,
    ) -> Result<Option<(PacketRecord, BroadcastAudience)>> {
        let cues = script::cues();
        let start = Instant::now();
        let sockets = [&self.server, &self.radio].into_iter().chain(&self.listeners);
        let mut audience = DemoReceivers {
            start,
            inbox: Inbox::new(sockets, start)?,
            radio: self.radio.local_addr()?,
            listeners: addresses_of(&self.listeners)?,
            record: PacketRecord::default(),
            air: BroadcastAudience::new(),
        };
        // Servers have their own thread, so that a slow terminal cannot hold up their voice.
        let over = AtomicBool::new(false);
        let (watched, sent) = thread::scope(|scope| {
            let servers = scope.spawn(|| self.play(cues, start, &over));
            let watched = audience.watch(interrupted, out);
            over.store(true, Ordering::Relaxed);
            (watched, joined(servers))
        });
        watched?;
        if interrupted.load(Ordering::Relaxed) {
            return Ok(None);
        }
        self.gateway.stop()?;
        audience.record.sent = sent.context("sending to the gateway")?;
        audience.listen_until(Instant::now() + DRAW_DELAY)?;
        Ok(Some((audience.record, audience.air)))
    }

    fn play(
        &self,
        cues: Vec<ScriptedDatagram>,
        start: Instant,
        over: &AtomicBool,
    ) -> io::Result<Vec<Packet>> {
        let (from, addresses) = (self.server.local_addr()?, self.site.addresses);
        let mut sent = Vec::new();
        for cue in cues.into_iter().take_while(|_| !over.load(Ordering::Relaxed)) {
            thread::sleep(cue.at.saturating_sub(start.elapsed()));
            let to = SocketAddr::new(addresses.gateway[0], addresses.first_port + cue.port);
            let at = start.elapsed();
            self.server.send_to(&cue.payload, to)?;
            sent.push(Packet { at, from, to, payload: cue.payload });
        }
        Ok(sent)
    }

    fn explain_pcap(&self, file: &Path, out: &mut impl Write) -> io::Result<()> {
        let (first, radio) = (self.site.addresses.first_port, self.radio.local_addr()?.port());
        let (last, last_inner) = (first + PORTS - 1, GENERAL_PORT + 4 * GROUPS);
        writeln!(out, "\n{BOLD}The packets, for wireshark or tshark{BOLD:#}")?;
        writeln!(out, "  wireshark -r {} -d udp.port=={radio},ip \\", file.display())?;
        write!(out, "    -d udp.port=={first}-{last},rtp")?;
        writeln!(out, " -d udp.port=={GENERAL_PORT}-{last_inner},rtp")
    }
}

/// The receiving side: the handsets behind the BM-SC, the listeners, and the servers.
struct DemoReceivers {
    start: Instant,
    inbox: Inbox,
    radio: SocketAddr,
    listeners: Vec<SocketAddr>,
    record: PacketRecord,
    air: BroadcastAudience,
}

impl DemoReceivers {
    fn watch(&mut self, interrupted: &AtomicBool, out: &mut impl Write) -> Result<()> {
        view::heading(out)?;
        for at in (1..).map(|row| ROW * row).take_while(|&at| at <= LENGTH) {
            self.listen_until(self.start + at + DRAW_DELAY)?;
            if interrupted.load(Ordering::Relaxed) {
                break;
            }
            view::row(out, &DemoTimeline::of(&self.air), at)?;
        }
        Ok(())
    }

    fn listen_until(&mut self, end: Instant) -> io::Result<()> {
        while let Some(packet) = self.inbox.next(end.saturating_duration_since(Instant::now()))? {
            if packet.to == self.radio {
                self.air.receive(&packet);
                self.record.bearer.push(packet);
            } else if let Some(index) = self.listeners.iter().position(|&it| it == packet.to) {
                self.air.followers[index].receive_unicast(packet.at, &packet.payload);
                self.record.unicast[index].push(packet);
            } else {
                self.record.answers.push(packet);
            }
        }
        Ok(())
    }
}

fn addresses_of(sockets: &[UdpSocket]) -> io::Result<Vec<SocketAddr>> {
    sockets.iter().map(UdpSocket::local_addr).collect()
}
