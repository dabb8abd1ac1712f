//! The relay from a broadcast bearer onto a direct link.

use std::net::SocketAddr;
use std::time::Duration;

use arrayvec::ArrayVec;
use mbms_wire::floor::{self, Kind};
use mbms_wire::subchannel::{Message, Subchannel};
use mbms_wire::{DropReason, MAX_PAYLOAD, Ssrc, rtcp, rtp};

use super::MAX_RECENT;
use crate::drops::ForwardOrDrop;
use crate::message::{FloorPacket, SenderTag};
use crate::recent::DuplicateFilter;
use crate::settings::{name, require};
use crate::{Drops, Keys, Name, Reason, SetupError};

const MAX_GROUPS: usize = 64;
/// A group's Maps can name a subchannel on each of several bearers.
const MAX_PLACES: usize = 4;
/// A subchannel is left after this long without a Map, in case its Unmaps were lost.
const MAP_LIFE: Duration = Duration::from_secs(30);
/// How often the link is told whose voice it hears.
const TAG_INTERVAL: Duration = Duration::from_millis(200);

/// Follows the Maps of chosen groups, and puts their voice and floor states on a link.
///
/// Both pass unchanged, but that a floor state gains a tag with its group, and the link's
/// protection in place of the bearer's. Nothing goes from the link to the network.
#[derive(Debug)]
pub struct BearerRelay {
    groups: Vec<RelayedGroup>,
    link: RelayLink,
    map_keys: Keys,
    floor_keys: Keys,
    /// The voice that has passed.
    recent: DuplicateFilter<()>,
    drops: Drops,
}

/// Something that a [`BearerRelay`] wants done.
#[derive(Clone, Copy, Debug)]
pub enum Relayed<'a> {
    /// Send this datagram on the link.
    Send(&'a [u8]),
    /// Receive this subchannel, to which a chosen group has been mapped.
    Mapped(&'a Name, Subchannel),
    /// This group's conversation has ended.
    Unmapped(&'a Name),
}

#[derive(Debug)]
struct RelayLink {
    ssrc: Ssrc,
    keys: Keys,
}

#[derive(Debug)]
struct RelayedGroup {
    uri: Name,
    /// Stands for the group's talkers on the link.
    origin: Ssrc,
    serial: u16,
    /// Each with the time of its last Map.
    places: ArrayVec<(Subchannel, Duration), MAX_PLACES>,
    /// Whether its last floor state was Floor Taken.
    is_taken: bool,
    /// The talker in that Floor Taken.
    named: Option<Ssrc>,
    voice: Option<RelayedVoice>,
}

/// The voice that the group's tags name.
#[derive(Clone, Copy, Debug)]
struct RelayedVoice {
    source: Ssrc,
    heard: Duration,
    next_tag: Duration,
}

impl BearerRelay {
    /// A relay for 1 to 64 groups. On the link it has the random SSRC `ssrc`, and uses `keys`.
    pub fn new(groups: &[String], ssrc: Ssrc, keys: Keys) -> Result<Self, SetupError> {
        let count = groups.len();
        require((1..=MAX_GROUPS).contains(&count), || {
            format!("there are {count} groups to relay; choose 1 to {MAX_GROUPS}")
        })?;
        let groups = groups.iter().zip(0..).map(|(uri, number)| {
            let (uri, origin) = (name("group", uri)?, Ssrc(ssrc.0.wrapping_add(number)));
            let places = ArrayVec::new();
            Ok(RelayedGroup {
                uri,
                origin,
                serial: 0,
                places,
                is_taken: false,
                named: None,
                voice: None,
            })
        });
        Ok(Self {
            groups: groups.collect::<Result<_, _>>()?,
            link: RelayLink { ssrc, keys },
            map_keys: Keys::default(),
            floor_keys: Keys::default(),
            recent: DuplicateFilter::new(MAX_RECENT),
            drops: Drops::default(),
        })
    }

    /// Gives it the bearer's keys: the MSCCK of its Maps, and the MuSiKs of its floor messages.
    pub fn with_bearer_keys(self, map_keys: Keys, floor_keys: Keys) -> Result<Self, SetupError> {
        require(self.link.keys.protect() || !floor_keys.protect(), || {
            "protected floor messages would cross the link in the clear; give the link a key".into()
        })?;
        Ok(Self { map_keys, floor_keys, ..self })
    }

    /// Takes a datagram that came on the bearer for the multicast address and port `to`.
    pub fn receive(
        &mut self,
        now: Duration,
        to: SocketAddr,
        datagram: &[u8],
        out: &mut impl FnMut(Relayed),
    ) {
        let outcome = if datagram.len() > MAX_PAYLOAD {
            Err(DropReason::Oversize.into())
        } else if rtcp::is_rtcp(datagram) {
            self.receive_control(now, to, datagram, out)
        } else {
            self.receive_voice(now, to, datagram, out)
        };
        self.drops.sift(outcome);
    }

    /// The packets that went no further.
    pub fn drops(&self) -> &Drops {
        &self.drops
    }

    fn receive_voice(
        &mut self,
        now: Duration,
        to: SocketAddr,
        packet: &[u8],
        out: &mut impl FnMut(Relayed),
    ) -> ForwardOrDrop {
        let group = group_at(&mut self.groups, now, to, |place| place.media_port)?;
        let source = rtp::Header::parse(packet)?.0.ssrc;
        self.recent.check(now, packet, |()| false)?;
        self.recent.note(now, packet, ());
        if group.hear_voice(now, source) {
            self.drops.sift(self.link.send(group, &[], out));
        }
        out(Relayed::Send(packet));
        Ok(())
    }

    fn receive_control(
        &mut self,
        now: Duration,
        to: SocketAddr,
        datagram: &[u8],
        out: &mut impl FnMut(Relayed),
    ) -> ForwardOrDrop {
        // An Unmap shares its port with floor messages, and not their key.
        let plain = self.map_keys.open(datagram);
        let not_a_map = match plain.as_deref().map(Message::parse) {
            Ok(Ok((message, _))) => return self.follow(now, to, message, out),
            Ok(Err(reason)) | Err(&reason) => reason,
        };
        let is_report = group_at(&mut self.groups, now, to, |it| it.media_port | 1).is_ok();
        let group = match group_at(&mut self.groups, now, to, |place| place.floor_port) {
            Err(_) if is_report || not_a_map != DropReason::UnusedRtcp => Err(not_a_map.into()),
            group => group,
        }?;
        let plain = self.floor_keys.open(datagram)?;
        // What has a tag came from a link, and would go round without end.
        if FloorPacket::parse(&plain).is_ok_and(|notice| notice.tag.is_some()) {
            return Err(Reason::Echo);
        }
        let state = floor::Message::parse(&plain)?;
        match state.kind() {
            Kind::TAKEN => (group.is_taken, group.named) = (true, state.talker()),
            Kind::IDLE => group.forget_talker(),
            Kind::RELEASE_MULTI_TALKER => {}
            _ => return Err(DropReason::UnusedRtcp.into()),
        }
        self.link.send(group, state.stamped(None).finish()?, out)
    }

    fn follow(
        &mut self,
        now: Duration,
        to: SocketAddr,
        message: Message<'_>,
        out: &mut impl FnMut(Relayed),
    ) -> ForwardOrDrop {
        let (Message::Map { group: uri, .. } | Message::Unmap { group: uri }) = message;
        if let Message::Map { subchannel, .. } = message {
            // A subchannel can pass to another group, whose voice must not go out as this one's.
            for other in self.groups.iter_mut().filter(|group| group.uri.as_bytes() != uri) {
                self.drops.sift(other.leave(now, &mut self.link, out, |place| {
                    (place.address, place.media_port) == (subchannel.address, subchannel.media_port)
                }));
            }
        }
        let group = self.groups.iter_mut().find(|group| group.uri.as_bytes() == uri);
        let group = group.ok_or(Reason::OtherGroup)?;
        match message {
            Message::Map { subchannel, .. } => group.map(now, subchannel, out),
            Message::Unmap { .. } => {
                group.leave(now, &mut self.link, out, |it| it.address == to.ip())?
            }
        }
        Ok(())
    }
}

fn group_at(
    groups: &mut [RelayedGroup],
    now: Duration,
    to: SocketAddr,
    port: fn(&Subchannel) -> u16,
) -> ForwardOrDrop<&mut RelayedGroup> {
    let is_here = |(place, mapped): &(Subchannel, Duration)| {
        (place.address, port(place)) == (to.ip(), to.port()) && now < *mapped + MAP_LIFE
    };
    groups.iter_mut().find(|group| group.places.iter().any(is_here)).ok_or(Reason::OtherGroup)
}

impl RelayLink {
    fn send(
        &mut self,
        group: &mut RelayedGroup,
        message: &[u8],
        out: &mut impl FnMut(Relayed),
    ) -> ForwardOrDrop {
        group.serial = group.serial.wrapping_add(1);
        let tag = SenderTag {
            origin: group.origin,
            serial: group.serial,
            group: Some(group.uri.as_bytes()),
            voice: group.voice.map(|voice| voice.source),
        };
        out(Relayed::Send(&self.keys.seal(tag.behind(message)?, self.ssrc)?));
        Ok(())
    }
}

impl RelayedGroup {
    fn map(&mut self, now: Duration, subchannel: Subchannel, out: &mut impl FnMut(Relayed)) {
        let known = self.places.iter().position(|(place, _)| *place == subchannel);
        if let Some(position) = known.or(self.places.is_full().then_some(0)) {
            self.places.pop_at(position);
        }
        self.places.extend([(subchannel, now)]);
        if known.is_none() {
            out(Relayed::Mapped(&self.uri, subchannel));
        }
    }

    /// A talker who is left behind would keep the link's floor, and so gets a Floor Idle.
    fn leave(
        &mut self,
        now: Duration,
        link: &mut RelayLink,
        out: &mut impl FnMut(Relayed),
        is_left: impl Fn(&Subchannel) -> bool,
    ) -> ForwardOrDrop {
        let was_mapped = !self.places.is_empty();
        self.places.retain(|(place, mapped)| !is_left(place) && now < *mapped + MAP_LIFE);
        if was_mapped && self.places.is_empty() {
            out(Relayed::Unmapped(&self.uri));
            if self.is_taken || self.voice.is_some() {
                self.forget_talker();
                link.send(self, floor::Builder::new(Kind::IDLE, self.origin).finish()?, out)?;
            }
        }
        Ok(())
    }

    fn forget_talker(&mut self) {
        (self.is_taken, self.named, self.voice) = (false, None, None);
    }

    /// Whether a tag must go before this packet. While two talk at once, tags stay with the one
    /// that Floor Taken names, or else with the first.
    fn hear_voice(&mut self, now: Duration, source: Ssrc) -> bool {
        let next_tag = match self.voice {
            Some(voice) if voice.source == source => voice.next_tag,
            Some(voice) if self.named != Some(source) && now < voice.heard + TAG_INTERVAL => {
                return false;
            }
            _ => now,
        };
        let is_due = next_tag <= now;
        let next_tag = if is_due { now + TAG_INTERVAL } else { next_tag };
        self.voice = Some(RelayedVoice { source, heard: now, next_tag });
        is_due
    }
}
