//! What a participant asks of its surroundings, and tells its user.

use std::fmt;

use arrayvec::ArrayVec;
use mbms_wire::Ssrc;
use mbms_wire::floor::Indicator;

/// Something that a [`Participant`](crate::Participant) wants done.
#[derive(Clone, Copy, Debug)]
pub enum Output<'a> {
    /// Send this datagram on the link.
    Send(&'a [u8]),
    /// Pass this RTP packet to the player.
    Play(&'a [u8]),
    /// Show this to the user.
    Tell(&'a Event),
}

/// A change in who has the floor.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[expect(clippy::large_enum_variant, reason = "a box would allocate on the packet path")]
pub enum Event {
    /// Someone else has the floor.
    Taken(Talker),
    /// That talker has let go.
    Idle,
    /// That talker is no longer heard.
    TimedOut,
    /// The user wants to talk, and waits for that talker to finish.
    Waiting,
    /// The user has the floor.
    Granted,
    /// The user has let go.
    Released,
    /// The user has lost the floor to a better claim, and waits to have it back.
    Overridden,
    /// The user has talked for too long, and must let go before talking again.
    TalkLimit,
}

/// Someone else who has the floor.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Talker {
    /// Who speaks for the talker on the link: its handset, or a relay.
    pub ssrc: Ssrc,
    /// The MCPTT ID, if it has been heard.
    pub user: Option<Name>,
    /// `None` if only voice has been heard.
    pub rank: Option<Rank>,
}

/// How much a call matters. The class counts first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rank {
    /// The kind of call.
    pub class: Class,
    /// The Floor Priority; higher wins.
    pub priority: u8,
}

/// The kind of call, from the least urgent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Class {
    /// A normal call.
    #[default]
    Normal,
    /// An imminent peril call.
    ImminentPeril,
    /// An emergency call.
    Emergency,
}

impl Class {
    pub(crate) fn of(indicator: Indicator) -> Self {
        let mut urgent = [Self::Emergency, Self::ImminentPeril].into_iter();
        urgent.find(|class| indicator.has(class.indicator())).unwrap_or_default()
    }

    pub(crate) fn indicator(self) -> Indicator {
        match self {
            Self::Normal => Indicator::NORMAL,
            Self::ImminentPeril => Indicator::IMMINENT_PERIL,
            Self::Emergency => Indicator::EMERGENCY,
        }
    }
}

/// The ID of a user or a group: 1 to 255 bytes, which need not be text. It is shown escaped.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Name(ArrayVec<u8, 255>);

impl Name {
    pub(crate) fn new(bytes: &[u8]) -> Option<Self> {
        ArrayVec::try_from(bytes).ok().filter(|name| !name.is_empty()).map(Self)
    }

    /// The ID as it was sent.
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.utf8_chunks().try_for_each(|chunk| {
            write!(f, "{}{}", chunk.valid().escape_debug(), chunk.invalid().escape_ascii())
        })
    }
}
