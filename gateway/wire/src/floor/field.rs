//! The fields of floor messages (TS 24.380 8.2.3).

use super::{Indicator, Kind, TrackInfo};
use crate::Ssrc;
use crate::app::{Builder, RawField};

/// One field. Text is left as bytes, since nothing makes a peer send UTF-8.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Field<'a> {
    /// Floor Priority; higher wins.
    Priority(u8),
    /// How many seconds the talker may speak.
    Duration(u16),
    /// Why the floor is denied or revoked: a cause and an optional phrase.
    RejectCause(u16, &'a [u8]),
    /// A request's position in the queue, and its priority.
    QueueInfo(u8, u8),
    /// The talker's MCPTT ID.
    GrantedParty(&'a [u8]),
    /// Whether listeners may request the floor.
    Permission(bool),
    /// The MCPTT ID of the user whom the message concerns.
    User(&'a [u8]),
    /// How many requests are queued.
    QueueSize(u16),
    /// The Message Sequence Number.
    SequenceNumber(u16),
    /// The MCPTT ID of a queued user.
    QueuedUser(&'a [u8]),
    /// What kind of function sends a Floor Ack.
    Source(Source),
    /// The way back to a participant.
    TrackInfo(TrackInfo<'a>),
    /// The message that a Floor Ack answers.
    MessageType(Kind),
    /// The kind of call.
    Indicator(Indicator),
    /// The SSRC of the talker's voice.
    Ssrc(Ssrc),
    /// All who hold the floor.
    GrantedUsers(NameList<'a>),
    /// Their SSRCs, undecoded: implementations disagree on the layout.
    Ssrcs(&'a [u8]),
    /// The talker's functional alias.
    FunctionalAlias(&'a [u8]),
    /// The functional aliases of all who hold the floor.
    FunctionalAliases(NameList<'a>),
    /// A location type and its data.
    Location(u8, &'a [u8]),
    /// A count, and that many location types, each with its data.
    Locations(u8, &'a [u8]),
    /// What a Queued Floor Requests message is for: 0 cancel, 1 result, 2 notification.
    QueuedRequestsPurpose(u16),
    /// The users whose queued requests are meant.
    QueuedUsers(NameList<'a>),
    /// The outcome of cancelling queued requests.
    QueuedRequestsResult(u16),
    /// Whether unicast media is to flow.
    MediaFlow(bool),
    /// The user whose floor is to be revoked.
    RevokeRequestUser(&'a [u8]),
    /// The ID and value of a field that is unknown, or known and badly formed.
    Other(u8, &'a [u8]),
}

impl<'a> Field<'a> {
    /// Gives a framed field its meaning.
    pub fn decode(raw: RawField<'a>) -> Self {
        let word = |high: u8, low: u8| u16::from_be_bytes([high, low]);
        let other = Self::Other(raw.id, raw.value);
        match (FieldId::from_wire(raw.id), raw.value) {
            (FieldId::PRIORITY, &[priority, _]) => Self::Priority(priority),
            (FieldId::DURATION, &[a, b]) => Self::Duration(word(a, b)),
            (FieldId::REJECT_CAUSE, [a, b, phrase @ ..]) => Self::RejectCause(word(*a, *b), phrase),
            (FieldId::QUEUE_INFO, &[position, priority]) => Self::QueueInfo(position, priority),
            (FieldId::GRANTED_PARTY, id) => Self::GrantedParty(id),
            (FieldId::PERMISSION, &[a, b]) => Self::Permission(word(a, b) != 0),
            (FieldId::USER, id) => Self::User(id),
            (FieldId::QUEUE_SIZE, &[a, b]) => Self::QueueSize(word(a, b)),
            (FieldId::SEQUENCE_NUMBER, &[a, b]) => Self::SequenceNumber(word(a, b)),
            (FieldId::QUEUED_USER, id) => Self::QueuedUser(id),
            (FieldId::SOURCE, &[a, b]) => Self::Source(Source(word(a, b))),
            (FieldId::TRACK_INFO, value) => TrackInfo::decode(value).map_or(other, Self::TrackInfo),
            (FieldId::MESSAGE_TYPE, &[kind, _]) => Self::MessageType(Kind(kind & 0x0f)),
            (FieldId::INDICATOR, &[a, b]) => Self::Indicator(Indicator(word(a, b))),
            (FieldId::SSRC, &[a, b, c, d] | &[a, b, c, d, _, _]) => {
                Self::Ssrc(Ssrc(u32::from_be_bytes([a, b, c, d])))
            }
            (FieldId::GRANTED_USERS, list) => Self::GrantedUsers(NameList(list)),
            (FieldId::SSRCS, list) => Self::Ssrcs(list),
            (FieldId::FUNCTIONAL_ALIAS, alias) => Self::FunctionalAlias(alias),
            (FieldId::FUNCTIONAL_ALIASES, list) => Self::FunctionalAliases(NameList(list)),
            (FieldId::LOCATION, [kind, data @ ..]) => Self::Location(*kind, data),
            (FieldId::LOCATIONS, [count, data @ ..]) => Self::Locations(*count, data),
            (FieldId::QUEUED_REQUESTS_PURPOSE, &[a, b]) => Self::QueuedRequestsPurpose(word(a, b)),
            (FieldId::QUEUED_USERS, list) => Self::QueuedUsers(NameList(list)),
            (FieldId::QUEUED_REQUESTS_RESULT, &[a, b]) => Self::QueuedRequestsResult(word(a, b)),
            (FieldId::MEDIA_FLOW, &[bits, _]) => Self::MediaFlow(bits & 0x80 != 0),
            (FieldId::REVOKE_REQUEST_USER, id) => Self::RevokeRequestUser(id),
            _ => other,
        }
    }

    pub(super) fn encode(self, out: &mut Builder) {
        let mut put = |id: FieldId, lead: &[u8], rest: &[u8]| {
            out.field(id.0, &[lead, rest]);
        };
        let word = u16::to_be_bytes;
        match self {
            Self::Priority(priority) => put(FieldId::PRIORITY, &[priority, 0], &[]),
            Self::Duration(seconds) => put(FieldId::DURATION, &word(seconds), &[]),
            Self::RejectCause(cause, phrase) => put(FieldId::REJECT_CAUSE, &word(cause), phrase),
            Self::QueueInfo(position, priority) => {
                put(FieldId::QUEUE_INFO, &[position, priority], &[])
            }
            Self::GrantedParty(id) => put(FieldId::GRANTED_PARTY, id, &[]),
            Self::Permission(allowed) => put(FieldId::PERMISSION, &word(allowed.into()), &[]),
            Self::User(id) => put(FieldId::USER, id, &[]),
            Self::QueueSize(size) => put(FieldId::QUEUE_SIZE, &word(size), &[]),
            Self::SequenceNumber(number) => put(FieldId::SEQUENCE_NUMBER, &word(number), &[]),
            Self::QueuedUser(id) => put(FieldId::QUEUED_USER, id, &[]),
            Self::Source(source) => put(FieldId::SOURCE, &word(source.0), &[]),
            Self::TrackInfo(track_info) => track_info.encode(FieldId::TRACK_INFO.0, &[], out),
            Self::MessageType(kind) => put(FieldId::MESSAGE_TYPE, &[kind.0, 0], &[]),
            Self::Indicator(bits) => put(FieldId::INDICATOR, &word(bits.0), &[]),
            Self::Ssrc(ssrc) => put(FieldId::SSRC, &ssrc.0.to_be_bytes(), &[0, 0]),
            Self::GrantedUsers(list) => put(FieldId::GRANTED_USERS, list.0, &[]),
            Self::Ssrcs(list) => put(FieldId::SSRCS, list, &[]),
            Self::FunctionalAlias(alias) => put(FieldId::FUNCTIONAL_ALIAS, alias, &[]),
            Self::FunctionalAliases(list) => put(FieldId::FUNCTIONAL_ALIASES, list.0, &[]),
            Self::Location(kind, data) => put(FieldId::LOCATION, &[kind], data),
            Self::Locations(count, data) => put(FieldId::LOCATIONS, &[count], data),
            Self::QueuedRequestsPurpose(why) => {
                put(FieldId::QUEUED_REQUESTS_PURPOSE, &word(why), &[])
            }
            Self::QueuedUsers(list) => put(FieldId::QUEUED_USERS, list.0, &[]),
            Self::QueuedRequestsResult(result) => {
                put(FieldId::QUEUED_REQUESTS_RESULT, &word(result), &[])
            }
            Self::MediaFlow(flows) => put(FieldId::MEDIA_FLOW, &[u8::from(flows) << 7, 0], &[]),
            Self::RevokeRequestUser(id) => put(FieldId::REVOKE_REQUEST_USER, id, &[]),
            Self::Other(id, value) => put(FieldId(id), value, &[]),
        }
    }
}

/// The ID of a field, in today's numbering.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FieldId(pub u8);

impl FieldId {
    /// Floor Priority.
    pub const PRIORITY: Self = Self(0);
    /// Duration.
    pub const DURATION: Self = Self(1);
    /// Reject Cause.
    pub const REJECT_CAUSE: Self = Self(2);
    /// Queue Info.
    pub const QUEUE_INFO: Self = Self(3);
    /// Granted Party's Identity.
    pub const GRANTED_PARTY: Self = Self(4);
    /// Permission to Request the Floor.
    pub const PERMISSION: Self = Self(5);
    /// User ID.
    pub const USER: Self = Self(6);
    /// Queue Size.
    pub const QUEUE_SIZE: Self = Self(7);
    /// Message Sequence Number.
    pub const SEQUENCE_NUMBER: Self = Self(8);
    /// Queued User ID.
    pub const QUEUED_USER: Self = Self(9);
    /// Source.
    pub const SOURCE: Self = Self(10);
    /// Track Info.
    pub const TRACK_INFO: Self = Self(11);
    /// Message Type.
    pub const MESSAGE_TYPE: Self = Self(12);
    /// Floor Indicator.
    pub const INDICATOR: Self = Self(13);
    /// SSRC of the granted participant.
    pub const SSRC: Self = Self(14);
    /// List of Granted Users.
    pub const GRANTED_USERS: Self = Self(15);
    /// List of SSRCs.
    pub const SSRCS: Self = Self(16);
    /// Functional Alias.
    pub const FUNCTIONAL_ALIAS: Self = Self(17);
    /// List of Functional Aliases.
    pub const FUNCTIONAL_ALIASES: Self = Self(18);
    /// Location.
    pub const LOCATION: Self = Self(19);
    /// List of Locations.
    pub const LOCATIONS: Self = Self(20);
    /// Queued Floor Requests Purpose.
    pub const QUEUED_REQUESTS_PURPOSE: Self = Self(21);
    /// List of Queued Users.
    pub const QUEUED_USERS: Self = Self(22);
    /// Queued Floor Requests Result.
    pub const QUEUED_REQUESTS_RESULT: Self = Self(23);
    /// Media Flow Control Indicator.
    pub const MEDIA_FLOW: Self = Self(24);
    /// Floor Revoke Request User ID.
    pub const REVOKE_REQUEST_USER: Self = Self(25);

    /// What the early numbering adds to the IDs from 5 to 13.
    pub(super) const EARLY_OFFSET: u8 = 103;

    /// Reads an ID, translating those of early Release 13 clients.
    pub fn from_wire(id: u8) -> Self {
        Self(match id {
            102..=106 => id - 102,
            108..=116 => id - Self::EARLY_OFFSET,
            _ => id,
        })
    }
}

/// The kind of function that sends a Floor Ack.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Source(pub u16);

impl Source {
    /// A client.
    pub const CLIENT: Self = Self(0);
    /// The participating function, of which the gateway is a part.
    pub const PARTICIPATING_FUNCTION: Self = Self(1);
    /// The controlling function.
    pub const CONTROLLING_FUNCTION: Self = Self(2);
    /// A non-controlling function.
    pub const NON_CONTROLLING_FUNCTION: Self = Self(3);
}

/// A count, then that many names, each led by its length.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NameList<'a>(pub &'a [u8]);

impl<'a> NameList<'a> {
    /// The names, as far as they are whole.
    pub fn names(self) -> impl Iterator<Item = &'a [u8]> {
        let (&count, mut unread) = self.0.split_first().unwrap_or((&0, &[]));
        (0..count).map_while(move |_| {
            let (&length, rest) = unread.split_first()?;
            let (name, rest) = rest.split_at_checked(length.into())?;
            unread = rest;
            Some(name)
        })
    }
}
