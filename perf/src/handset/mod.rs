//! A handset in one group, which hears it on any number of bearers and by unicast.
//!
//! `floor` merges the copies of floor states, and `playout` those of voice. A user who is in
//! several groups has one of these for each, as a client has one session for each.

mod floor;
mod playout;
#[cfg(test)]
mod tests;

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use mbms_wire::floor::{Builder, Field, Kind, Message, Source};
use mbms_wire::subchannel::{self, Subchannel};
use mbms_wire::{Datagram, Ssrc, Tmgi, rtcp, rtp};

use self::floor::FloorTracker;
pub use self::floor::{Floor, FloorState};
use self::playout::Playout;
pub use self::playout::Tally;

/// A buffer that covers the radio's longest scheduling period, 320 ms, with some to spare.
pub const BUFFER: Duration = Duration::from_millis(400);
/// The most bearers on which a handset follows its group. A further Map replaces the oldest.
pub const MAX_SUBCHANNELS: usize = 8;

/// Knows nothing but its group's URI and its own SSRC, and learns the rest from packets.
///
/// Times count from any start that the caller chooses.
#[derive(Clone, Debug)]
pub struct Handset {
    group: String,
    ssrc: Ssrc,
    subchannels: Vec<(Tmgi, Subchannel)>,
    floor: FloorTracker,
    playout: Playout,
    ack: Option<Vec<u8>>,
}

/// What a packet tells a handset that it did not know.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Heard {
    /// The group's conversation is on this subchannel.
    Mapped(Subchannel),
    /// The conversation has left a bearer.
    Unmapped,
    /// The floor has changed hands.
    Floor(FloorState),
    /// The user's request is denied.
    Denied,
    /// The user must stop talking.
    Revoked,
    /// A voice packet has come for the first time, and will be played.
    Voice(rtp::Header),
}

impl Handset {
    /// A handset just switched on, which holds voice for [`BUFFER`] before it plays it.
    pub fn new(group: &str, ssrc: Ssrc) -> Self {
        Self {
            group: group.to_owned(),
            ssrc,
            subchannels: Vec::new(),
            floor: FloorTracker::default(),
            playout: Playout::new(BUFFER),
            ack: None,
        }
    }

    /// The same with another buffer. A path that lags by more than this is heard too late.
    pub fn with_buffer(self, buffer: Duration) -> Self {
        Self { playout: Playout::new(buffer), ..self }
    }

    /// Takes one datagram of any bearer. Repeats, and other groups' packets, give `None`.
    pub fn receive_broadcast(&mut self, now: Duration, datagram: &Datagram) -> Option<Heard> {
        let Datagram { to, payload, .. } = *datagram;
        if !rtcp::is_rtcp(payload) {
            return self.follows(to, |ours| ours.media_port).then(|| self.voice(now, payload))?;
        }
        if let Ok((message, _)) = subchannel::Message::parse(payload) {
            return self.follow(message, to.ip());
        }
        if !self.follows(to, |ours| ours.floor_port) {
            return None;
        }
        // What is for one participant cannot be for this one when everybody gets it.
        let message = Message::parse(payload).ok().filter(|it| it.kind().is_state())?;
        self.floor_message(now, &message)
    }

    /// Takes one datagram from either of its own ports.
    pub fn receive_unicast(&mut self, now: Duration, payload: &[u8]) -> Option<Heard> {
        if rtcp::is_rtcp(payload) {
            self.floor_message(now, &Message::parse(payload).ok()?)
        } else {
            self.voice(now, payload)
        }
    }

    /// Forgets the bearer of this multicast address, as on leaving its coverage.
    pub fn leave(&mut self, bearer: IpAddr) {
        self.subchannels.retain(|(_, ours)| ours.address != bearer);
    }

    /// The Floor Ack to send, if a message has asked for one since the last call.
    pub fn take_ack(&mut self) -> Option<Vec<u8>> {
        self.ack.take()
    }

    /// The RTP packets played by `now` and not yet returned, each talker's in order.
    pub fn play(&mut self, now: Duration) -> impl Iterator<Item = Vec<u8>> + use<'_> {
        self.playout.play(now)
    }

    /// Who has the floor, as the display shows it; `None` until a message has said.
    pub fn floor(&self) -> Option<&FloorState> {
        self.floor.shown()
    }

    /// What the user has heard so far.
    pub fn tally(&self) -> Tally {
        self.playout.tally()
    }

    fn follows(&self, to: SocketAddr, port: impl Fn(&Subchannel) -> u16) -> bool {
        self.subchannels.iter().any(|(_, ours)| port(ours) == to.port() && ours.address == to.ip())
    }

    fn follow(&mut self, message: subchannel::Message, bearer: IpAddr) -> Option<Heard> {
        match message {
            subchannel::Message::Map { group, tmgi, subchannel }
                if group == self.group.as_bytes()
                    && !self.subchannels.contains(&(tmgi, subchannel)) =>
            {
                self.subchannels.retain(|(known, _)| *known != tmgi);
                self.subchannels.insert(0, (tmgi, subchannel));
                self.subchannels.truncate(MAX_SUBCHANNELS);
                Some(Heard::Mapped(subchannel))
            }
            subchannel::Message::Unmap { group } if group == self.group.as_bytes() => {
                let before = self.subchannels.len();
                self.leave(bearer);
                (self.subchannels.len() < before).then_some(Heard::Unmapped)
            }
            _ => None,
        }
    }

    fn voice(&mut self, now: Duration, packet: &[u8]) -> Option<Heard> {
        let (header, _) = rtp::Header::parse(packet).ok()?;
        let is_news = header.ssrc != self.ssrc && self.playout.accept(now, header, packet);
        is_news.then_some(Heard::Voice(header))
    }

    fn floor_message(&mut self, now: Duration, message: &Message) -> Option<Heard> {
        if message.wants_ack() {
            let mut ack = Builder::new(Kind::ACK, self.ssrc);
            ack.field(Field::Source(Source::CLIENT)).field(Field::MessageType(message.kind()));
            self.ack = ack.finish().ok().map(<[u8]>::to_vec);
        }
        match message.kind() {
            Kind::DENY => Some(Heard::Denied),
            Kind::REVOKE => {
                self.floor.revoke();
                Some(Heard::Revoked)
            }
            Kind::GRANTED => Some(Heard::Floor(self.floor.grant())),
            _ => self.floor.merge(now, message, self.ssrc).map(Heard::Floor),
        }
    }
}
