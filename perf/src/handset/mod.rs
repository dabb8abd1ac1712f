//! A handset on a bearer, affiliated to one group.

use mbms_wire::floor::{self, Indicator, Kind};
use mbms_wire::subchannel::{self, Subchannel};
use mbms_wire::{Datagram, Ssrc, rtcp, rtp};

/// Knows nothing but its group's URI, and learns the rest from the bearer.
#[derive(Clone, Debug)]
pub struct Handset {
    group: String,
    subchannel: Option<Subchannel>,
    /// The latest Taken or Idle, by which its replays are known.
    state: Vec<u8>,
}

/// What a packet tells a handset that it did not know.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Heard<'a> {
    /// The group's conversation is on this subchannel.
    Mapped(Subchannel),
    /// The conversation has left the bearer.
    Unmapped,
    /// Someone has the floor.
    Taken(Floor),
    /// No one has the floor.
    Idle,
    /// An RTP packet, whole, with its header read.
    Voice(rtp::Header, &'a [u8]),
}

/// Who has the floor.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Floor {
    /// The talker's MCPTT ID, escaped for a terminal, unless the server withholds it.
    pub user: Option<String>,
    /// The source of the voice, if the server names it.
    pub ssrc: Option<Ssrc>,
    /// Whether this is an emergency call.
    pub emergency: bool,
}

impl Handset {
    /// A handset just switched on.
    pub fn new(group: &str) -> Self {
        Self { group: group.to_owned(), subchannel: None, state: Vec::new() }
    }

    /// Takes one datagram of the bearer. Repeats, and other groups' packets, give `None`.
    pub fn receive<'a>(&mut self, datagram: &Datagram<'a>) -> Option<Heard<'a>> {
        let payload = datagram.payload;
        if !rtcp::is_rtcp(payload) {
            self.subchannel.filter(|ours| datagram.to == (ours.address, ours.media_port).into())?;
            return rtp::Header::parse(payload)
                .ok()
                .map(|(header, _)| Heard::Voice(header, payload));
        }
        if let Ok((message, _)) = subchannel::Message::parse(payload) {
            return self.follow(message);
        }
        self.subchannel.filter(|ours| datagram.to == (ours.address, ours.floor_port).into())?;
        self.note_state(payload)
    }

    fn follow(&mut self, message: subchannel::Message) -> Option<Heard<'static>> {
        let (group, now) = match message {
            subchannel::Message::Map { group, subchannel, .. } => (group, Some(subchannel)),
            subchannel::Message::Unmap { group } => (group, None),
        };
        if group != self.group.as_bytes() || now == self.subchannel {
            return None;
        }
        self.subchannel = now;
        self.state.clear();
        Some(now.map_or(Heard::Unmapped, Heard::Mapped))
    }

    fn note_state(&mut self, payload: &[u8]) -> Option<Heard<'static>> {
        let message = floor::Message::parse(payload).ok().filter(|_| payload != self.state)?;
        let heard = match message.kind() {
            Kind::TAKEN => Heard::Taken(Floor {
                user: message.granted_party().map(|user| user.escape_ascii().to_string()),
                ssrc: message.talker(),
                emergency: message.indicator().has(Indicator::EMERGENCY),
            }),
            Kind::IDLE => Heard::Idle,
            _ => return None,
        };
        payload.clone_into(&mut self.state);
        Some(heard)
    }
}

#[cfg(test)]
mod tests {
    use mbms_wire::floor::{Builder, Field};
    use mbms_wire::subchannel::{Dialect, Message};

    use super::*;
    use crate::server::{Server, Talker};

    const GROUP: &str = "sip:fire-1@example.org";
    const OURS: Subchannel = Subchannel {
        address: std::net::IpAddr::V4(std::net::Ipv4Addr::new(239, 1, 0, 1)),
        media_port: 41002,
        floor_port: 41004,
        audio_line: 1,
        floor_line: 2,
    };

    #[test]
    fn voice_is_heard_only_on_the_mapped_port_between_map_and_unmap() {
        let (mut handset, voice) = (Handset::new(GROUP), Talker::new(1).voice());
        assert_eq!(hear(&mut handset, 41000, &map("sip:other@example.org")), None);
        assert_eq!(hear(&mut handset, 41002, &voice), None);
        assert_eq!(hear(&mut handset, 41000, &map(GROUP)), Some(Heard::Mapped(OURS)));
        assert!(matches!(hear(&mut handset, 41002, &voice), Some(Heard::Voice(..))));
        assert_eq!(hear(&mut handset, 41006, &voice), None);
        let unmap = build(Message::Unmap { group: GROUP.as_bytes() });
        assert_eq!(hear(&mut handset, 41004, &unmap), Some(Heard::Unmapped));
        assert_eq!(hear(&mut handset, 41002, &voice), None);
    }

    #[test]
    fn repeats_are_no_news() {
        let (mut handset, idle) = (Handset::new(GROUP), Server::new(Ssrc(1)).idle());
        hear(&mut handset, 41000, &map(GROUP));
        assert_eq!(hear(&mut handset, 41004, &idle), Some(Heard::Idle));
        assert_eq!(hear(&mut handset, 41000, &map(GROUP)), None);
        assert_eq!(hear(&mut handset, 41004, &idle), None);
    }

    #[test]
    fn a_talker_s_name_cannot_drive_the_terminal() {
        let mut handset = Handset::new(GROUP);
        hear(&mut handset, 41000, &map(GROUP));
        let mut taken = Builder::new(Kind::TAKEN, Ssrc(1));
        taken.field(Field::GrantedParty(b"\x1b[2J\n\xff"));
        let floor = Floor { user: Some(r"\x1b[2J\n\xff".into()), ssrc: None, emergency: false };
        assert_eq!(hear(&mut handset, 41004, taken.finish().unwrap()), Some(Heard::Taken(floor)));
    }

    fn hear<'a>(handset: &mut Handset, port: u16, payload: &'a [u8]) -> Option<Heard<'a>> {
        let to = (OURS.address, port).into();
        handset.receive(&Datagram { from: ([192, 0, 2, 1], port).into(), to, payload })
    }

    fn map(group: &str) -> Vec<u8> {
        let tmgi = "000001".parse().unwrap();
        build(Message::Map { group: group.as_bytes(), tmgi, subchannel: OURS })
    }

    fn build(message: Message) -> Vec<u8> {
        message.build(Dialect::Mcmc, Ssrc(2)).finish().unwrap().to_vec()
    }
}
