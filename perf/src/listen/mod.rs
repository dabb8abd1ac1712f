//! `mbms-perf listen`: stands in for the BM-SC, the radio and one handset.

mod player;
mod radio;

use std::io::{self, Write};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};
use std::{fs, process};

use anyhow::{Context, Result};
use mbms_wire::Ssrc;

use self::player::PlayerSocket;
use self::radio::{DatagramOrigin, RadioReceiver};
use crate::capture::Packet;
use crate::handset::{BUFFER, Handset, Heard, Tally};
use crate::server::PAYLOAD_TYPE;

/// How late a frame may be in reaching the player when no packet comes.
const TICK: Duration = Duration::from_millis(10);

/// The options of `mbms-perf listen`.
#[derive(Debug, clap::Args)]
pub struct Options {
    /// The group to follow, such as sip:fire-1@example.org.
    #[arg(long, value_name = "URI")]
    group: String,
    /// Where to receive MB2-U: the `to` of the bearer's egress.
    #[arg(long, value_name = "ADDRESS:PORT", default_value = "127.0.0.1:9470")]
    mb2u: SocketAddr,
    /// Receive multicast instead: the bearer's address and general purpose port.
    #[arg(long, value_name = "ADDRESS:PORT", conflicts_with = "mb2u", requires = "interface")]
    multicast: Option<SocketAddr>,
    /// The interface on which that multicast arrives.
    #[arg(long, value_name = "NAME", requires = "multicast")]
    interface: Option<String>,
    /// Where to receive unicast too: the listener's `media`.
    #[arg(long, value_name = "ADDRESS:PORT")]
    media: Option<SocketAddr>,
    /// The listener's `floor`, if that is another port.
    #[arg(long, value_name = "ADDRESS:PORT", requires = "media")]
    floor: Option<SocketAddr>,
    /// Where to send Floor Acks: the group's port on the gateway.
    #[arg(long, value_name = "ADDRESS:PORT", requires = "media")]
    acks_to: Option<SocketAddr>,
    /// The listener's `ssrc` [default: the process ID]
    #[arg(long, value_name = "N")]
    ssrc: Option<u32>,
    /// How long to hold voice, so that a slower path can fill its gaps.
    #[arg(long, value_name = "MILLISECONDS", default_value_t = BUFFER.as_millis() as u16)]
    buffer: u16,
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
    let start = Instant::now();
    let radio = RadioReceiver::open(options, start)?;
    let player = options.play.map(PlayerSocket::new).transpose()?;
    if let (Some(file), Some(player)) = (&options.sdp, &player) {
        fs::write(file, player.description(options.payload_type))
            .with_context(|| format!("writing {}", file.display()))?;
    }
    writeln!(out, "Listening at {radio} for {}. Ctrl-C ends.", options.group)?;

    let buffer = Duration::from_millis(options.buffer.into());
    let ssrc = Ssrc(options.ssrc.unwrap_or_else(process::id));
    let mut listener = ListeningHandset {
        handset: Handset::new(&options.group, ssrc).with_buffer(buffer),
        radio,
        player,
        acks_to: options.acks_to,
        announced: None,
        counts: DatagramCounts::default(),
    };
    while !interrupted.load(Ordering::Relaxed) {
        let packet = listener.radio.inbox.next(TICK)?;
        // Packets that queued behind a slow terminal are judged by when they came.
        listener.play(packet.as_ref().map_or_else(|| start.elapsed(), |packet| packet.at))?;
        packet.map_or(Ok(()), |packet| listener.receive(&packet, out))?;
    }
    listener.play(start.elapsed() + buffer)?;
    Ok(listener.report(out)?)
}

struct ListeningHandset {
    handset: Handset,
    radio: RadioReceiver,
    player: Option<PlayerSocket>,
    acks_to: Option<SocketAddr>,
    /// The source of voice last announced, so that a burst takes one line.
    announced: Option<Ssrc>,
    counts: DatagramCounts,
}

/// Datagrams, of any group.
#[derive(Default)]
struct DatagramCounts {
    broadcast: u64,
    unicast: u64,
    not_mb2u: u64,
}

impl ListeningHandset {
    fn receive(&mut self, packet: &Packet, out: &mut impl Write) -> Result<()> {
        let (handset, counts) = (&mut self.handset, &mut self.counts);
        let (count, heard) = match self.radio.unwrap(packet) {
            DatagramOrigin::Broadcast(datagram) => {
                (&mut counts.broadcast, handset.receive_broadcast(packet.at, &datagram))
            }
            DatagramOrigin::Unicast(payload) => {
                (&mut counts.unicast, handset.receive_unicast(packet.at, payload))
            }
            DatagramOrigin::NotMb2u => (&mut counts.not_mb2u, None),
        };
        *count += 1;
        if let Some((ack, to)) = handset.take_ack().zip(self.acks_to) {
            self.radio.send(&ack, to)?;
        }
        if let Some(news) = heard.and_then(|heard| self.follow(heard)) {
            writeln!(out, "{:8.3} s  {news}", packet.at.as_secs_f64())?;
        }
        Ok(())
    }

    /// Acts on news, and puts it in words.
    fn follow(&mut self, heard: Heard) -> Option<String> {
        let announced = self.announced.take();
        Some(match heard {
            Heard::Voice(header) => {
                self.announced = Some(header.ssrc);
                (announced != self.announced).then(|| format!("voice from SSRC {}", header.ssrc))?
            }
            Heard::Mapped(place) => {
                let media = SocketAddr::new(place.address, place.media_port);
                match self.radio.tune(place) {
                    Ok(()) => format!("mapped to {media}, floor port {}", place.floor_port),
                    Err(obstacle) => format!("cannot follow the Map to {media}: {obstacle:#}"),
                }
            }
            Heard::Unmapped => "unmapped".to_owned(),
            Heard::Floor(state) => state.to_string(),
            Heard::Denied => "the floor is denied".to_owned(),
            Heard::Revoked => "the floor is revoked".to_owned(),
        })
    }

    fn play(&mut self, now: Duration) -> Result<()> {
        let player = self.player.as_ref();
        self.handset.play(now).try_for_each(|rtp| player.map_or(Ok(()), |it| it.play(&rtp)))
    }

    fn report(&self, out: &mut impl Write) -> io::Result<()> {
        let DatagramCounts { broadcast, unicast, not_mb2u } = self.counts;
        let Tally { played, missed, played_twice, discarded } = self.handset.tally();
        let floor = self.handset.floor().map_or("unknown".into(), ToString::to_string);
        writeln!(
            out,
            "Datagrams: {broadcast} on the bearer, {unicast} by unicast, {not_mb2u} not MB2-U.\n\
             Voice: {played} played, {missed} missed, {played_twice} played twice, \
             {discarded} spare or late.\n\
             Last floor state: {floor}."
        )
    }
}
