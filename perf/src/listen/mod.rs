//! `mbms-perf listen`: stands in for the BM-SC, the radio and one handset.

use std::fs;
use std::io::Write;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use mbms_wire::{Ssrc, ip};

use crate::handset::{Handset, Heard};
use crate::inbox::Inbox;
use crate::server::PAYLOAD_TYPE;

/// The options of `mbms-perf listen`.
#[derive(Debug, clap::Args)]
pub struct Options {
    /// Where to receive MB2-U: the `to` of the bearer's egress.
    #[arg(long, value_name = "ADDRESS:PORT", default_value = "127.0.0.1:9470")]
    mb2u: SocketAddr,
    /// The group to follow, such as sip:fire-1@example.org.
    #[arg(long, value_name = "URI")]
    group: String,
    /// Where a player receives the group's RTP.
    #[arg(long, value_name = "ADDRESS:PORT")]
    play: Option<SocketAddr>,
    /// Write a session description for the player: AMR-WB, octet-aligned.
    #[arg(long, value_name = "FILE", requires = "play")]
    sdp: Option<PathBuf>,
    /// The RTP payload type to put in that description.
    #[arg(long, value_name = "N", default_value_t = PAYLOAD_TYPE)]
    #[arg(value_parser = clap::value_parser!(u8).range(96..=127))]
    payload_type: u8,
}

/// Listens until interrupted.
pub fn run(options: &Options, interrupted: &AtomicBool, out: &mut impl Write) -> Result<()> {
    let Options { mb2u, group, .. } = options;
    let socket = UdpSocket::bind(mb2u).with_context(|| format!("receiving MB2-U at {mb2u}"))?;
    let inbox = Inbox::new([&socket], Instant::now())?;
    let player = options.play.map(Player::new).transpose()?;
    if let (Some(file), Some(player)) = (&options.sdp, &player) {
        fs::write(file, player.description(options.payload_type))
            .with_context(|| format!("writing {}", file.display()))?;
    }
    writeln!(out, "Listening at {} for {group}. Ctrl-C ends.", socket.local_addr()?)?;

    let (mut handset, mut voice) = (Handset::new(group), None);
    let (mut datagrams, mut unreadable, mut played) = (0_u64, 0_u64, 0_u64);
    while !interrupted.load(Ordering::Relaxed) {
        let Some(packet) = inbox.next(Duration::from_millis(100))? else { continue };
        datagrams += 1;
        let Ok(inner) = ip::parse(&packet.payload) else {
            unreadable += 1;
            continue;
        };
        let Some(heard) = handset.receive(&inner) else { continue };
        if let Heard::Voice(_, rtp) = heard {
            played += 1;
            player.as_ref().map_or(Ok(()), |player| player.play(rtp))?;
        }
        if let Some(news) = describe(&heard, &mut voice) {
            writeln!(out, "{:8.3} s  {news}", packet.at.as_secs_f64())?;
        }
    }
    let counts = format!("the group's voice: {played}; not MB2-U: {unreadable}");
    Ok(writeln!(out, "Datagrams: {datagrams}; {counts}.")?)
}

/// `voice` is the source last announced, so that a burst takes one line.
fn describe(heard: &Heard, voice: &mut Option<Ssrc>) -> Option<String> {
    let announced = voice.take();
    Some(match heard {
        Heard::Voice(header, _) => {
            *voice = Some(header.ssrc);
            (announced != *voice).then(|| format!("voice from SSRC {}", header.ssrc))?
        }
        Heard::Mapped(place) => {
            let media = SocketAddr::new(place.address, place.media_port);
            format!("mapped to {media}, floor port {}", place.floor_port)
        }
        Heard::Taken(floor) => {
            let user = floor.user.as_deref().unwrap_or("an unnamed user");
            format!("{user} is talking{}", if floor.emergency { " (emergency)" } else { "" })
        }
        Heard::Idle => "the floor is idle".to_owned(),
        Heard::Unmapped => "unmapped".to_owned(),
    })
}

/// Its socket is not connected, so a player that has yet to start causes no error.
struct Player {
    socket: UdpSocket,
    address: SocketAddr,
}

impl Player {
    fn new(address: SocketAddr) -> Result<Self> {
        let any: IpAddr = match address {
            SocketAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
            SocketAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
        };
        Ok(Self { socket: UdpSocket::bind((any, 0))?, address })
    }

    fn play(&self, rtp: &[u8]) -> Result<()> {
        let sent = self.socket.send_to(rtp, self.address);
        sent.map(drop).with_context(|| format!("sending to the player at {}", self.address))
    }

    fn description(&self, payload_type: u8) -> String {
        let (host, port) = (self.address.ip(), self.address.port());
        let family = if host.is_ipv4() { "IP4" } else { "IP6" };
        format!(
            "v=0\r\n\
             o=- 0 0 IN {family} {host}\r\n\
             s=MCPTT group\r\n\
             c=IN {family} {host}\r\n\
             t=0 0\r\n\
             m=audio {port} RTP/AVP {payload_type}\r\n\
             a=rtpmap:{payload_type} AMR-WB/16000/1\r\n\
             a=fmtp:{payload_type} octet-align=1\r\n"
        )
    }
}
