//! A handset in one group, which hears it on any number of bearers and by unicast.
//!
//! `floor` merges the copies of floor states, and `playout` those of voice. `subchannels` follows
//! Maps, and `request` the user's key press. A user who is in several groups has one of these for
//! each, as a client has one session for each.

mod floor;
mod playout;
mod request;
mod subchannels;
#[cfg(test)]
mod tests;

use std::net::IpAddr;
use std::time::Duration;

use mbms_wire::floor::{Builder, Field, Kind, Message, Source};
use mbms_wire::subchannel::{self, Subchannel};
use mbms_wire::{Datagram, Ssrc, rtcp, rtp};

use self::floor::FloorTracker;
pub use self::floor::{Floor, FloorState};
use self::playout::PlayoutBuffer;
pub use self::playout::Tally;
pub use self::request::FloorRequestStatus;
use self::subchannels::{MappedSubchannels, SubchannelMapping};
use crate::manners::{HandsetManner, MannerSet};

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
    user: Option<String>,
    floor_ssrc: Ssrc,
    manners: MannerSet<HandsetManner>,
    subchannels: MappedSubchannels,
    request: FloorRequestStatus,
    /// The highest number so far on each `DeliveryPath`.
    counts: [Option<u16>; 2],
    joined: Option<IpAddr>,
    floor: FloorTracker,
    playout: PlayoutBuffer,
    ack: Option<Vec<u8>>,
}

#[derive(Clone, Copy)]
enum DeliveryPath {
    Bearer,
    Unicast,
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
            user: None,
            floor_ssrc: ssrc,
            manners: MannerSet::default(),
            subchannels: MappedSubchannels::default(),
            request: FloorRequestStatus::default(),
            counts: [None; 2],
            joined: None,
            floor: FloorTracker::default(),
            playout: PlayoutBuffer::new(BUFFER),
            ack: None,
        }
    }

    /// The same with another buffer. A path that lags by more than this is heard too late.
    pub fn with_buffer(self, buffer: Duration) -> Self {
        Self { playout: PlayoutBuffer::new(buffer), ..self }
    }

    /// The same with these manners.
    pub fn with_manners(self, manners: MannerSet<HandsetManner>) -> Self {
        Self { manners, ..self }
    }

    /// The same, knowing its user's MCPTT ID and the header SSRC that it has asked its server for.
    pub fn with_identity(self, user: &str, floor_ssrc: Ssrc) -> Self {
        Self { user: Some(user.to_owned()), floor_ssrc, ..self }
    }

    /// Notes that the user has sent a Floor Request.
    pub fn press(&mut self) {
        self.request = FloorRequestStatus::Pending;
    }

    /// What has become of that.
    pub fn request(&self) -> FloorRequestStatus {
        self.request
    }

    /// The bearer to name in a session report, if one is due since the last call.
    pub fn take_session_report(&mut self) -> Option<IpAddr> {
        self.joined.take()
    }

    /// Takes one datagram of any bearer. Repeats, and other groups' packets, give `None`.
    pub fn receive_broadcast(&mut self, now: Duration, datagram: &Datagram) -> Option<Heard> {
        let Datagram { to, payload, .. } = *datagram;
        if !rtcp::is_rtcp(payload) {
            return self.subchannels.has_voice_at(to).then(|| self.voice(now, payload))?;
        }
        if let Ok((message, _)) = subchannel::Message::parse(payload) {
            return self.follow(message, datagram);
        }
        if !self.subchannels.has_floor_at(to, header_ssrc(payload)?, &self.manners) {
            return None;
        }
        // What is for one participant cannot be for this one when everybody gets it.
        let message = Message::parse(payload).ok().filter(|it| it.kind().is_state())?;
        self.floor_message(now, &message, DeliveryPath::Bearer)
    }

    /// Takes one datagram from either of its own ports.
    pub fn receive_unicast(&mut self, now: Duration, payload: &[u8]) -> Option<Heard> {
        if rtcp::is_rtcp(payload) {
            let takes_any = !self.manners.has(HandsetManner::FloorSsrc);
            let message = Message::parse(payload).ok();
            let message = message.filter(|it| takes_any || it.sender() == self.floor_ssrc)?;
            self.floor_message(now, &message, DeliveryPath::Unicast)
        } else {
            self.voice(now, payload)
        }
    }

    /// Forgets the bearer of this multicast address, as on leaving its coverage.
    pub fn leave(&mut self, bearer: IpAddr) {
        self.subchannels.leave(bearer);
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
        self.playout.tally
    }

    fn follow(&mut self, message: subchannel::Message, datagram: &Datagram) -> Option<Heard> {
        let (sender, bearer) = (header_ssrc(datagram.payload)?, datagram.to.ip());
        match message {
            subchannel::Message::Map { group, tmgi, subchannel }
                if group == self.group.as_bytes()
                    && self
                        .subchannels
                        .join(SubchannelMapping { tmgi, subchannel, sender }, &self.manners) =>
            {
                let reports = self.manners.has(HandsetManner::SessionReports);
                self.joined = reports.then_some(subchannel.address);
                Some(Heard::Mapped(subchannel))
            }
            subchannel::Message::Unmap { group }
                if group == self.group.as_bytes() && !self.manners.has(HandsetManner::FirstMap) =>
            {
                self.subchannels.leave(bearer).then_some(Heard::Unmapped)
            }
            _ => None,
        }
    }

    fn voice(&mut self, now: Duration, packet: &[u8]) -> Option<Heard> {
        let (header, _) = rtp::Header::parse(packet).ok()?;
        let is_news = header.ssrc != self.ssrc && self.playout.accept(now, header, packet);
        is_news.then_some(Heard::Voice(header))
    }

    fn floor_message(
        &mut self,
        now: Duration,
        message: &Message,
        path: DeliveryPath,
    ) -> Option<Heard> {
        if message.wants_ack() {
            let mut ack = Builder::new(Kind::ACK, self.ssrc);
            ack.field(Field::Source(Source::CLIENT)).field(Field::MessageType(message.kind()));
            self.ack = ack.finish().ok().map(<[u8]>::to_vec);
        }
        match message.kind() {
            kind if !self.request.admits(kind) => None,
            Kind::DENY => Some(Heard::Denied),
            Kind::REVOKE => {
                self.floor.revoke();
                Some(Heard::Revoked)
            }
            Kind::GRANTED => Some(Heard::Floor(self.floor.grant())),
            _ => self.state(now, message, path).map(Heard::Floor),
        }
    }

    fn state(
        &mut self,
        now: Duration,
        message: &Message,
        path: DeliveryPath,
    ) -> Option<FloorState> {
        let counts_paths = self.manners.has(HandsetManner::RisingNumbers);
        if let Some(number) = message.number().filter(|_| counts_paths) {
            let count = &mut self.counts[path as usize];
            if count.is_some_and(|count| number.wrapping_sub(count).cast_signed() <= 0) {
                return None;
            }
            *count = Some(number);
        }
        let names = self.user.as_deref().map(str::as_bytes).zip(message.granted_party());
        let is_own = names.map_or(message.talker() == Some(self.ssrc), |(own, named)| own == named);
        let news = self.floor.merge(now, message, is_own);
        // With a count for each path, a state is new on one although the other has brought it.
        let is_heeded =
            news.is_some() || counts_paths || self.manners.has(HandsetManner::HeedsRepeats);
        if news == Some(FloorState::Granted) {
            self.request.admits(Kind::GRANTED);
        } else if message.kind() == Kind::TAKEN && !is_own && is_heeded {
            self.request.cancel(news.is_none());
        }
        news
    }
}

/// The sender of the first packet in an RTCP datagram.
pub(crate) fn header_ssrc(datagram: &[u8]) -> Option<Ssrc> {
    Some(Ssrc(u32::from_be_bytes(*datagram.get(4..)?.first_chunk()?)))
}
