//! One talker's turn: what the server granted, and the streams that carry it.

use std::hash::BuildHasher;
use std::time::Duration;

use mbms_wire::floor::{Indicator, Message};
use mbms_wire::{Ssrc, rtp};
use rustc_hash::FxBuildHasher;

use super::table::{TurnInput, TurnState};
use crate::bearer::{BurstId, SlotRole};
use crate::spec::Class;
use crate::time::Time;

/// How far voice may lag behind the floor message that ends it.
const TRAIL: Duration = Duration::from_millis(300);
/// A stream is silent after this long. Silence frames come every 160 ms.
const GAP: Duration = Duration::from_millis(300);
const RESERVATION: Duration = Duration::from_secs(1);
/// Three packets within this time show a real talker rather than stray packets.
const TRIAL: Duration = Duration::from_millis(200);
/// For this long after a change of talker, the last talker's stream may be a mere tail.
const TALKER_CHANGE: Duration = Duration::from_secs(1);

/// A hash of an MCPTT ID, which is too long to keep.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(in crate::group) struct UserHash(u64);

impl UserHash {
    pub(in crate::group) fn of(user: &[u8]) -> Self {
        Self(FxBuildHasher.hash_one(user))
    }

    /// What stands for a bearer in saved call state.
    pub(in crate::group) fn of_bearer(bearer: &crate::spec::Name) -> u32 {
        Self::of(bearer.id().as_bytes()).folded()
    }

    pub(in crate::group) fn folded(self) -> u32 {
        (self.0 >> 32) as u32 ^ self.0 as u32
    }
}

/// How a talker has the floor.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(in crate::group) enum FloorSharing {
    #[default]
    Sole,
    /// It overrides another talker, in dual floor.
    Overrides,
    /// It is one of several equals.
    MultiTalker,
}

/// What a floor state says of its talker.
#[derive(Clone, Copy, Debug, Default)]
pub(in crate::group) struct FloorGrant {
    pub(in crate::group) user: Option<UserHash>,
    /// The talker's SSRC (field 14). It is only a hint, since relays rewrite SSRCs.
    pub(in crate::group) stream: Option<Ssrc>,
    pub(in crate::group) class: Class,
    pub(in crate::group) sharing: FloorSharing,
}

impl FloorGrant {
    pub(in crate::group) fn of(state: &Message<'_>) -> Self {
        let has = |bit: Indicator| state.indicator().has(bit);
        Self {
            user: state.granted_party().or_else(|| state.user()).map(UserHash::of),
            stream: state.talker(),
            class: match (has(Indicator::EMERGENCY), has(Indicator::IMMINENT_PERIL)) {
                (true, _) => Class::Emergency,
                (_, true) => Class::ImminentPeril,
                _ => Class::Normal,
            },
            sharing: match (has(Indicator::DUAL_FLOOR), has(Indicator::MULTI_TALKER)) {
                (true, _) => FloorSharing::Overrides,
                (_, true) => FloorSharing::MultiTalker,
                _ => FloorSharing::Sole,
            },
        }
    }

    /// Whether both are for one talker, if they say enough to tell.
    pub(super) fn is_same_talker(&self, other: &Self) -> Option<bool> {
        let by_user = self.user.zip(other.user).map(|(ours, theirs)| ours == theirs);
        by_user.or(self.stream.zip(other.stream).map(|(ours, theirs)| ours == theirs))
    }
}

/// What tells one stream from another.
#[derive(Clone, Copy, Debug)]
pub(in crate::group) struct StreamInfo {
    pub(super) ssrc: Ssrc,
    payload_type: u8,
    /// Whether it has the size of a DTMF event (RFC 4733 2.3).
    is_tone: bool,
}

impl StreamInfo {
    pub(in crate::group) fn new(header: &rtp::Header, payload: &[u8]) -> Self {
        Self { ssrc: header.ssrc, payload_type: header.payload_type, is_tone: payload.len() == 4 }
    }
}

/// The fields that the holder's packets touch come first.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub(in crate::group) struct TalkerTurn {
    /// The stream that has first claim on the slot.
    holder: Option<Ssrc>,
    /// The holder's last packet.
    heard: Time,
    /// The latest of its bursts. Each return from a pause is a new one.
    burst: BurstId,
    state: TurnState,
    /// The holder's payload type, or `None` if it began with DTMF: it then yields to any speech.
    payload_type: Option<u8>,
    /// Whether the latest floor state is its Taken.
    pub(super) is_latest: bool,
    /// Whether its Taken was restored from another gateway, and no voice has confirmed it yet.
    pub(super) is_restored: bool,
    grant: FloorGrant,
    /// The last stream to ride on its slot, or to have held it.
    rider: Option<Ssrc>,
    /// The time of its last change or rider's packet. The holder's packets do not count.
    last_change: Time,
    /// The holder's last packet but one, while on trial.
    heard_before: Option<Time>,
    /// Until when the previous talker's stream, if it is the holder, yields to any new one.
    in_doubt_until: Time,
    /// Its first burst, which names it.
    id: BurstId,
}

impl TalkerTurn {
    pub(super) const HOT_BYTES: usize = std::mem::offset_of!(Self, payload_type);

    /// A free turn. `predecessor` is a stream whose tail may still come.
    pub(super) fn new(class: Class, predecessor: Option<Ssrc>, now: Time) -> Self {
        let grant = FloorGrant { class, ..FloorGrant::default() };
        let in_doubt_until = now + TALKER_CHANGE;
        Self { grant, rider: predecessor, last_change: now, in_doubt_until, ..Self::default() }
    }

    /// A turn that has the floor, and waits for this very stream.
    pub(super) fn restored(id: BurstId, grant: FloorGrant, holder: Ssrc, now: Time) -> Self {
        let (state, holder, turn) =
            (TurnState::Paused, Some(holder), Self::new(grant.class, None, now));
        Self { id, state, holder, grant, is_latest: true, is_restored: true, ..turn }
    }

    pub(in crate::group) fn id(&self) -> BurstId {
        self.id
    }

    pub(in crate::group) fn burst(&self) -> BurstId {
        self.burst
    }

    pub(in crate::group) fn state(&self) -> TurnState {
        self.state
    }

    pub(in crate::group) fn grant(&self) -> &FloorGrant {
        &self.grant
    }

    /// The holder, or until there is one the stream that was announced.
    pub(in crate::group) fn talker(&self) -> Option<Ssrc> {
        self.holder.or(self.grant.stream)
    }

    pub(in crate::group) fn last_voice(&self) -> Option<Time> {
        self.holder.filter(|_| !self.is_restored).map(|_| self.heard)
    }

    pub(in crate::group) fn is_speaking(&self, now: Time) -> bool {
        self.last_voice().is_some_and(|heard| now < heard + GAP)
    }

    /// Whether it is not over.
    pub(super) fn is_current(&self) -> bool {
        self.state != TurnState::Trailing
    }

    pub(super) fn is_held_by(&self, ssrc: Ssrc) -> bool {
        self.holder == Some(ssrc)
    }

    pub(super) fn awaits_voice(&self) -> bool {
        self.holder.is_none()
    }

    /// Whether the stream has been announced or heard in it.
    pub(super) fn knows(&self, ssrc: Ssrc) -> bool {
        [self.holder, self.grant.stream, self.rider].contains(&Some(ssrc))
    }

    /// Whether the stream may be the last talker's, who has only just been replaced.
    pub(super) fn expects_tail(&self, ssrc: Ssrc, now: Time) -> bool {
        self.rider == Some(ssrc) && now < self.in_doubt_until
    }

    /// Takes a packet, if it is the holder's and changes nothing else.
    #[inline]
    pub(super) fn goes_on(&mut self, ssrc: Ssrc, now: Time) -> bool {
        let goes_on = self.holder == Some(ssrc)
            && matches!(self.state, TurnState::Granted | TurnState::Unannounced);
        if goes_on {
            self.heard = now;
        }
        goes_on
    }

    /// Whether a packet is of another kind than its holder is sending, as DTMF is, and so no talker's.
    pub(super) fn has_beside_it(&self, packet: &StreamInfo, now: Time) -> bool {
        self.is_speaking(now) && self.payload_type.is_some_and(|own| own != packet.payload_type)
    }

    /// Whether a stream that is not the holder may become it.
    pub(super) fn yields_to(&self, packet: &StreamInfo, now: Time) -> bool {
        let is_successor = now < self.in_doubt_until
            && self.holder == self.rider
            && self.holder != self.grant.stream
            && !self.has_beside_it(packet, now);
        self.grant.stream == Some(packet.ssrc)
            || !self.is_speaking(now)
            || is_successor
            || self.payload_type.is_none() && !packet.is_tone
    }

    /// Takes a packet that `goes_on` refused. Returns its role in the slot, and its input to the table.
    pub(super) fn hear(&mut self, packet: &StreamInfo, now: Time) -> (SlotRole, TurnInput) {
        if !self.is_held_by(packet.ssrc) {
            if !self.yields_to(packet, now) {
                (self.rider, self.last_change) = (Some(packet.ssrc), now);
                return (SlotRole::Rider, TurnInput::Voice);
            }
            self.rider = self.holder.replace(packet.ssrc).or(self.rider);
            self.payload_type = (!packet.is_tone || self.grant.stream == self.holder)
                .then_some(packet.payload_type);
            (self.heard, self.heard_before) = (now, None);
            return (SlotRole::Holder, TurnInput::Voice);
        }
        let is_steady = self.heard_before.replace(self.heard).is_some_and(|at| now <= at + TRIAL);
        if std::mem::take(&mut self.is_restored) {
            self.payload_type = Some(packet.payload_type);
        }
        self.heard = now;
        (SlotRole::Holder, if is_steady { TurnInput::SteadyVoice } else { TurnInput::Voice })
    }

    /// Takes a Floor Taken, and says whether the voice to come is a fresh start.
    pub(super) fn announce(&mut self, grant: FloorGrant, now: Time) -> bool {
        let is_same = self.grant.is_same_talker(&grant).filter(|_| self.state.has_floor());
        let is_heard =
            grant.stream.is_some_and(|ssrc| [self.holder, self.rider].contains(&Some(ssrc)));
        let is_fresh = self.holder.is_none() || is_same == Some(false) && !is_heard;
        if is_same == Some(false) || self.is_restored {
            self.rider = self.holder.take().or(self.rider);
            self.in_doubt_until = now + TALKER_CHANGE;
        }
        // After dual floor a server may name the overrider with the other talker's SSRC.
        let keeps_stream = is_same == Some(true) && self.is_speaking(now);
        let stream = self.grant.stream.filter(|_| keeps_stream).or(grant.stream);
        (self.grant, self.is_restored) = (FloorGrant { stream, ..grant }, false);
        is_fresh
    }

    /// Lets go of a stream that has turned out to be another talker's.
    pub(super) fn disown(&mut self, ssrc: Ssrc) {
        self.holder.take_if(|holder| *holder == ssrc && self.grant.stream != Some(ssrc));
    }

    /// Moves through the table. Returns the burst that this ends, if any.
    pub(super) fn step(
        &mut self,
        input: TurnInput,
        now: Time,
        opened: &mut u64,
    ) -> Option<BurstId> {
        let (old, new) = (self.state, self.state.after(input));
        let is_renewed =
            input == TurnInput::Taken || input == TurnInput::Reserve && new == TurnState::Reserved;
        if new != old || is_renewed {
            (self.state, self.last_change) = (new, now);
        }
        if new.is_burst() && !old.is_burst() {
            *opened += 1;
            self.burst = BurstId(*opened);
            if old != TurnState::Paused {
                self.id = self.burst;
            }
        }
        (old.is_burst() && !new.is_burst()).then_some(self.burst)
    }

    /// When it times out, if no more voice comes.
    pub(super) fn deadline(&self, silence: Duration) -> Time {
        match self.state {
            TurnState::Reserved => self.last_change + RESERVATION,
            TurnState::Trailing => self.last_change + TRAIL,
            _ => self.last_change.max(self.heard) + silence,
        }
    }
}
