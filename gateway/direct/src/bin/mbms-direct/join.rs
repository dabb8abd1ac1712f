//! `mbms-direct join`: a participant between a link and its user's local ports.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;
use std::{fmt, fs};

use anyhow::{Context, Result, ensure};
use mbms_direct::{Class, Drops, Event, Membership, Output, Participant, Rank, Settings, Talker};
use mbms_wire::{DropReason, Ssrc};
use signal_hook::consts::{SIGUSR1, SIGUSR2};

use crate::console::ConsolePrinter;
use crate::key_file::{self, KeyFile};
use crate::link::{self, DirectLink};
use crate::player::{self, RtpSplicer};
use crate::sockets::{DatagramBatch, LinkHealth, SocketId, SocketSet};

/// The Floor Releases of a handset that is told to end get no longer than this.
const LONGEST_SHUTDOWN: Duration = Duration::from_secs(2);
/// The drop reasons that show that a member has another key.
const KEY_FAULTS: [DropReason; 3] =
    [DropReason::UnknownKey, DropReason::BadTag, DropReason::Unprotected];

#[derive(Debug, clap::Args)]
pub(crate) struct JoinOptions {
    /// The link, such as 239.255.0.1:5000@wlan0.
    #[arg(long, value_name = link::SYNTAX)]
    link: DirectLink,
    /// The user's MCPTT ID, such as sip:ann@example.org.
    #[arg(long, value_name = "URI")]
    user: String,
    /// The group, where several share the link. Give it to all of its members or to none.
    #[arg(long, value_name = "URI")]
    group: Option<String>,
    /// The Floor Priority, 0 to 255. A higher one interrupts a lower one.
    #[arg(long, value_name = "N", default_value_t = 0)]
    priority: u8,
    /// Make emergency calls, which interrupt all others.
    #[arg(long)]
    emergency: bool,
    /// Make imminent peril calls, which interrupt normal ones.
    #[arg(long, conflicts_with = "emergency")]
    imminent_peril: bool,
    /// A group key for floor messages. Of several, all are accepted and the first is used.
    #[arg(long, value_name = key_file::SYNTAX)]
    key: Vec<KeyFile>,
    /// Where to receive the user's RTP, such as 127.0.0.1:5002. Without it the handset only listens.
    #[arg(long, value_name = "ADDRESS:PORT", value_parser = link::unicast)]
    talk: Option<SocketAddr>,
    /// Where a player receives the talkers' RTP as one stream, such as 127.0.0.1:5004.
    #[arg(long, value_name = "ADDRESS:PORT", value_parser = link::unicast)]
    play: Option<SocketAddr>,
    /// Leave each talker's RTP header as it is, which SRTP needs.
    #[arg(long, requires = "play")]
    keep_headers: bool,
    /// Write a session description for the player: AMR-WB, octet-aligned.
    #[arg(long, value_name = "FILE", requires = "play")]
    sdp: Option<PathBuf>,
    /// The RTP payload type to put in that description.
    #[arg(long, value_name = "N", default_value_t = 97, requires = "sdp")]
    #[arg(value_parser = clap::value_parser!(u8).range(96..=127))]
    payload_type: u8,
    #[command(flatten)]
    settings: Settings,
}

pub(crate) fn run(options: JoinOptions, stop: &AtomicBool) -> Result<()> {
    let ssrc = Ssrc(crate::random()?);
    let mut membership = Membership::new(ssrc);
    (membership.group, membership.keys) = (options.group.clone(), key_file::load(&options.key)?);
    let mut participant = Participant::new(&options.user, membership, options.settings)?;
    let last_signal = Arc::new(AtomicUsize::new(0));
    for signal in [SIGUSR1, SIGUSR2] {
        signal_hook::flag::register_usize(signal, Arc::clone(&last_signal), signal as usize)?;
    }
    let mut handset = HandsetIo::open(&options, ssrc)?;
    let mut rank = Rank { class: options.class(), priority: options.priority };
    let (mut batch, mut shutdown_deadline) = (DatagramBatch::default(), None);

    participant.advance(handset.sockets.now(), &mut |output| handset.act(output));
    while shutdown_deadline.is_none_or(|end| handset.sockets.now() < end) {
        handset.sockets.wait(participant.deadline(), &mut batch)?;
        let now = handset.sockets.now();
        if let signal @ 1.. = last_signal.swap(0, Ordering::Relaxed) {
            rank.class = if signal == SIGUSR1 as usize { Class::Emergency } else { Class::Normal };
            handset.console.tell(now, HandsetConsoleLine::Class(rank.class));
        }
        let (link, out) = (handset.link.0, &mut |output: Output| handset.act(output));
        for (socket, datagram) in batch.iter() {
            if socket == link {
                participant.receive(now, datagram, out);
            } else if shutdown_deadline.is_none() {
                participant.talk(now, datagram, rank, out);
            }
        }
        participant.advance(now, out);
        if shutdown_deadline.is_none() && stop.load(Ordering::Relaxed) {
            let Settings { releases, release_interval, .. } = options.settings;
            shutdown_deadline =
                Some(now + (release_interval * releases.into()).min(LONGEST_SHUTDOWN));
            participant.release(now, out);
        }
        handset.report_faults(now, participant.drops());
    }
    let HandsetIo { sockets, console, sent, heard, .. } = handset;
    let drops = sockets.drops_with(participant.drops());
    console.finish(format_args!("Voice packets: {sent} sent, {heard} heard. Dropped: {drops}."));
    Ok(())
}

impl JoinOptions {
    fn class(&self) -> Class {
        match (self.emergency, self.imminent_peril) {
            (true, _) => Class::Emergency,
            (_, true) => Class::ImminentPeril,
            _ => Class::Normal,
        }
    }
}

/// The sockets, player and console through which a participant acts.
struct HandsetIo {
    sockets: SocketSet,
    link: (SocketId, SocketAddr),
    player: Option<(UdpSocket, SocketAddr)>,
    splicer: Option<RtpSplicer>,
    console: ConsolePrinter<HandsetConsoleLine>,
    sent: u64,
    heard: u64,
    has_told_of_keys: bool,
}

impl HandsetIo {
    fn open(options: &JoinOptions, ssrc: Ssrc) -> Result<Self> {
        let JoinOptions { link, user, talk, play, .. } = options;
        ensure!(
            !talk.zip(*play).is_some_and(|(talk, play)| receives(talk, play)),
            "the handset would send on what it hears; give --talk and --play different ports"
        );
        let mut sockets = SocketSet::new()?;
        let id = sockets.join(link)?;
        let mut greeting = format!("{} is on {link} with SSRC {ssrc}", user.escape_debug());
        if let Some(talk) = talk {
            let socket = UdpSocket::bind(talk).with_context(|| {
                format!("cannot receive at {talk}; give --talk a free port on a local address")
            })?;
            greeting += &format!(", and takes RTP at {}", socket.local_addr()?);
            sockets.add(socket)?;
        }
        if let (Some(file), Some(play)) = (&options.sdp, play) {
            fs::write(file, player::description(*play, options.payload_type))
                .with_context(|| format!("cannot write {file:?}; give --sdp another file"))?;
        }
        Ok(Self {
            sockets,
            link: (id, link.address),
            player: play.map(player_socket).transpose()?.zip(*play),
            splicer: (!options.keep_headers).then(RtpSplicer::default),
            console: ConsolePrinter::start(greeting + "."),
            sent: 0,
            heard: 0,
            has_told_of_keys: false,
        })
    }

    fn report_faults(&mut self, now: Duration, drops: &Drops) {
        if let Some(health) = self.sockets.health_change(self.link.0) {
            self.console.tell(now, HandsetConsoleLine::Link(health));
        }
        if !self.has_told_of_keys && KEY_FAULTS.iter().any(|&fault| drops.get(fault) > 0) {
            self.has_told_of_keys = true;
            self.console.tell(now, HandsetConsoleLine::OtherKey);
        }
    }

    fn act(&mut self, output: Output) {
        match output {
            Output::Send(datagram) => {
                let is_sent = self.sockets.send(self.link.0, datagram, self.link.1);
                self.sent += u64::from(is_sent && !mbms_wire::rtcp::is_rtcp(datagram));
            }
            Output::Play(packet) => {
                self.heard += 1;
                let Some((socket, address)) = &self.player else { return };
                let spliced = self.splicer.as_mut().and_then(|splicer| splicer.splice(packet));
                let outcome = socket.send_to(spliced.as_deref().unwrap_or(packet), address);
                self.sockets.note(outcome);
            }
            Output::Tell(event) => {
                self.console.tell(self.sockets.now(), HandsetConsoleLine::Floor(event.clone()))
            }
        }
    }
}

/// Whether a socket that is bound to `local` may get what this host sends to `to`.
fn receives(local: SocketAddr, to: SocketAddr) -> bool {
    let is_wild = local.ip().is_unspecified() || to.ip().is_unspecified();
    local.port() == to.port() && (is_wild || local.ip() == to.ip())
}

/// The socket is not connected, so a player that has yet to start causes no error.
fn player_socket(player: SocketAddr) -> Result<UdpSocket> {
    ensure!(player.port() != 0, "no player can receive at port 0; give --play its port");
    let any: IpAddr =
        if player.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = UdpSocket::bind((any, 0))?;
    socket.set_nonblocking(true)?;
    Ok(socket)
}

#[expect(clippy::large_enum_variant, reason = "a box would allocate on the packet path")]
enum HandsetConsoleLine {
    Floor(Event),
    Class(Class),
    Link(LinkHealth),
    OtherKey,
}

impl fmt::Display for HandsetConsoleLine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let words = match self {
            Self::Floor(Event::Taken(talker)) => return introduce(talker, f),
            Self::Floor(Event::Idle) => "the floor is free",
            Self::Floor(Event::TimedOut) => "the floor is free: the talker is no longer heard",
            Self::Floor(Event::Waiting) => "the floor is busy: you have it when the talker stops",
            Self::Floor(Event::Granted) => "you have the floor",
            Self::Floor(Event::Released) => "you have released the floor",
            Self::Floor(Event::Overridden) => "you have lost the floor to another talker",
            Self::Floor(Event::TalkLimit) => "you have reached --talk-limit: pause to talk again",
            Self::Floor(other) => return write!(f, "{other:?}"),
            Self::Class(Class::Emergency) => "your calls are now emergency calls",
            Self::Class(_) => "your calls are now normal calls",
            Self::Link(health) => return health.fmt(f),
            Self::OtherKey => "someone on the link is not understood: all need the same --key",
        };
        f.write_str(words)
    }
}

fn introduce(talker: &Talker, f: &mut fmt::Formatter<'_>) -> fmt::Result {
    match &talker.user {
        Some(user) => write!(f, "{user} has the floor")?,
        None => write!(f, "an unnamed user (SSRC {}) has the floor", talker.ssrc)?,
    }
    f.write_str(match talker.rank.map(|rank| rank.class) {
        Some(Class::Emergency) => " (emergency)",
        Some(Class::ImminentPeril) => " (imminent peril)",
        _ => "",
    })
}
