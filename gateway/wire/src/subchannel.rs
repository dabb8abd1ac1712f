//! Map Group To Bearer, Unmap Group To Bearer and Application Paging (TS 24.380 8.4).

use std::net::IpAddr;

use crate::app::{App, Builder};
use crate::rtcp::Compound;
use crate::{DropReason, Ssrc, Tmgi};

/// The number of the audio m-line in a bearer's announcement, counted from 1.
pub const AUDIO_LINE: u8 = 1;
/// The number of the floor control m-line there.
pub const FLOOR_LINE: u8 = 2;

const MAP: u8 = 0;
const UNMAP: u8 = 1;
const PAGING: u8 = 2;
const SUBCHANNEL_FIELD: u8 = 0;
const TMGI_FIELD: u8 = 1;

/// Which edition of the messages a bearer's handsets read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Dialect {
    /// The name `MCMC`, with the group in field 2.
    #[default]
    Mcmc,
    /// The name `MCCP`, with the group in field 3, as in TS 24.380 V13.2.0.
    Mccp,
}

impl Dialect {
    fn name(self) -> [u8; 4] {
        match self {
            Self::Mcmc => *b"MCMC",
            Self::Mccp => *b"MCCP",
        }
    }

    fn group_field(self) -> u8 {
        match self {
            Self::Mcmc => 2,
            Self::Mccp => 3,
        }
    }
}

/// A subchannel control message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Message<'a> {
    /// Tells handsets where a group's conversation is.
    Map {
        /// The group's URI.
        group: &'a [u8],
        /// The bearer.
        tmgi: Tmgi,
        /// The place on that bearer.
        subchannel: Subchannel,
    },
    /// Tells handsets that the conversation has left its subchannel.
    Unmap {
        /// The group's URI.
        group: &'a [u8],
    },
}

impl<'a> Message<'a> {
    /// Reads the first Map or Unmap of a datagram, in either dialect.
    pub fn parse(datagram: &'a [u8]) -> Result<(Self, Dialect), DropReason> {
        for packet in Compound::parse(datagram)? {
            for dialect in [Dialect::Mcmc, Dialect::Mccp] {
                let app = App::parse(&packet, dialect.name()).transpose()?;
                if let Some(app) = app.filter(|app| matches!(app.subtype, MAP | UNMAP)) {
                    let message = Self::decode(&app, dialect).ok_or(DropReason::MalformedFloor)?;
                    return Ok((message, dialect));
                }
            }
        }
        Err(DropReason::UnusedRtcp)
    }

    /// Writes the message.
    pub fn build(&self, dialect: Dialect, sender: Ssrc) -> Builder {
        let (subtype, group) = match *self {
            Self::Map { group, .. } => (MAP, group),
            Self::Unmap { group } => (UNMAP, group),
        };
        let mut out = Builder::new(dialect.name(), subtype, sender);
        out.field(dialect.group_field(), &[group]);
        if let Self::Map { tmgi, subchannel, .. } = self {
            out.field(TMGI_FIELD, &[tmgi.as_bytes()]);
            subchannel.encode(&mut out);
        }
        out
    }

    fn decode(app: &App<'a>, dialect: Dialect) -> Option<Self> {
        let value = |id: u8| Some(app.fields.clone().find(|field| field.id == id)?.value);
        // Some releases pair the early name with the later ID.
        let group = value(Dialect::Mcmc.group_field()).or_else(|| value(dialect.group_field()))?;
        if app.subtype == UNMAP {
            return Some(Self::Unmap { group });
        }
        let tmgi = Tmgi::from_bytes(value(TMGI_FIELD)?).ok()?;
        let subchannel = Subchannel::decode(value(SUBCHANNEL_FIELD)?)?;
        Some(Self::Map { group, tmgi, subchannel })
    }
}

/// Application Paging: it tells idle handsets to connect, since their group's voice is moving to
/// unicast. Only the `MCMC` dialect has it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ApplicationPaging<'a> {
    /// The group's URI.
    pub group: &'a [u8],
}

impl<'a> ApplicationPaging<'a> {
    /// Reads the first such message of a datagram.
    pub fn parse(datagram: &'a [u8]) -> Option<Self> {
        let mut messages = Compound::parse(datagram)
            .ok()?
            .filter_map(|packet| App::parse(&packet, Dialect::Mcmc.name())?.ok());
        let mut fields = messages.find(|app| app.subtype == PAGING)?.fields;
        Some(Self { group: fields.find(|field| field.id == Dialect::Mcmc.group_field())?.value })
    }

    /// Writes the message.
    pub fn build(&self, sender: Ssrc) -> Builder {
        let mut out = Builder::new(Dialect::Mcmc.name(), PAGING, sender);
        out.field(Dialect::Mcmc.group_field(), &[self.group]);
        out
    }
}

/// The MBMS Subchannel field: where on a bearer a conversation is carried.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Subchannel {
    /// The multicast address.
    pub address: IpAddr,
    /// The port for voice.
    pub media_port: u16,
    /// The port for floor messages; the media port when `floor_line` is 0.
    pub floor_port: u16,
    /// The number of the audio m-line in the bearer's announcement.
    pub audio_line: u8,
    /// The number of the floor control m-line, or 0 if there is none.
    pub floor_line: u8,
}

impl Subchannel {
    fn encode(&self, out: &mut Builder) {
        let lines = self.audio_line << 4 | self.floor_line & 0x0f;
        let floor_port = u32::from(self.floor_port).to_be_bytes();
        let floor_port: &[u8] = if self.floor_line == 0 { &[] } else { &floor_port };
        let media_port = u32::from(self.media_port).to_be_bytes();
        let mut put = |version: u8, address: &[u8]| {
            out.field(
                SUBCHANNEL_FIELD,
                &[&[lines, version << 4], floor_port, &media_port, address],
            );
        };
        match self.address {
            IpAddr::V4(address) => put(0, &address.octets()),
            IpAddr::V6(address) => put(1, &address.octets()),
        }
    }

    fn decode(value: &[u8]) -> Option<Self> {
        let (&[lines, version], mut unread) = value.split_first_chunk()?;
        let mut port = || {
            let (port, rest) = unread.split_first_chunk()?;
            unread = rest;
            u16::try_from(u32::from_be_bytes(*port)).ok()
        };
        let (audio_line, floor_line) = (lines >> 4, lines & 0x0f);
        let floor_port = port()?;
        let media_port = if floor_line == 0 { floor_port } else { port()? };
        let address = match version >> 4 {
            0 => IpAddr::from(<[u8; 4]>::try_from(unread).ok()?),
            1 => IpAddr::from(<[u8; 16]>::try_from(unread).ok()?),
            _ => return None,
        };
        Some(Self { address, media_port, floor_port, audio_line, floor_line })
    }
}
