//! Tells a new floor state from a copy or a stale one (TS 24.380 10.2.3).
//!
//! A server sends each participant a copy, often under an SSRC and a count of that leg's own. So a
//! number means something only beside the same sender's last, and other senders are judged by content.

use std::hash::{BuildHasher, Hash, Hasher};
use std::net::IpAddr;
use std::time::Duration;

use arrayvec::ArrayVec;
use mbms_wire::floor::{FieldId, Indicator, Kind, Message};
use mbms_wire::{DropReason, Ssrc, rtp};
use rustc_hash::FxBuildHasher;

use super::talkers::{FloorGrant, FloorSharing, UserHash};
use crate::time::Time;

/// How long after a state its copies and its predecessors may still arrive.
const WINDOW: Duration = Duration::from_secs(1);
/// How many senders of the current state are judged by their numbers.
const TRUSTED_SENDERS: usize = 4;

/// Where a state comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum FloorStateOrigin {
    Server(IpAddr),
    /// It sends no copies, so its states are always in order.
    Api,
}

/// How a new state's number relates to its sender's last.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum SequenceContinuity {
    GoesOn,
    StartsAnew,
}

#[derive(Debug, Default)]
pub(super) struct FloorOrder {
    /// The current state's senders, and some earlier ones. The latest is last.
    senders: ArrayVec<SenderHistory, { 2 * TRUSTED_SENDERS }>,
    /// The latest is last.
    contents: ArrayVec<StateContent, 8>,
    /// Counts the accepted states.
    current: u32,
    /// The latest accepted state that had a number.
    last_numbered: u32,
    /// The current state's origin and number.
    number: Option<(FloorStateOrigin, u16)>,
    /// Whether the server numbers every participant's copy alike, once two copies have shown it.
    is_count_shared: Option<bool>,
}

/// The latest accepted state that one sender has sent.
#[derive(Clone, Copy, Debug)]
struct SenderHistory {
    id: (FloorStateOrigin, Ssrc),
    state: u32,
    content: u64,
    /// Its last number, which a state without one leaves standing.
    number: Option<u16>,
    /// The state that this number was for.
    numbered: u32,
}

#[derive(Debug)]
struct StateContent {
    hash: u64,
    /// The one talker whom it concerns, if it leaves the others as they are.
    only: Option<UserHash>,
    accepted: Time,
    replaced: Option<Time>,
}

impl FloorOrder {
    /// How many states it has accepted.
    pub(super) fn accepted(&self) -> u32 {
        self.current
    }

    /// Accepts a state if it is new.
    pub(super) fn accept(
        &mut self,
        origin: FloorStateOrigin,
        message: &Message<'_>,
        now: Time,
    ) -> Result<SequenceContinuity, DropReason> {
        let content = StateContent::of(message, now);
        let id = (origin, message.sender());
        let (state, number) = (self.current, message.number());
        let sender = SenderHistory { id, state, content: content.hash, number, numbered: state };
        let last = self.senders.iter().find(|last| last.id == id).copied();
        let numbers = sender.number.zip(last.and_then(|last| last.number));
        let goes_on = numbers.is_none_or(|(new, last)| rtp::is_after(new, last));

        let is_recent = self.contents.last().is_some_and(|last| now <= last.accepted + WINDOW);
        if let Some((new, old)) = numbers.filter(|_| !goes_on) {
            if new == old && (is_recent || last.is_some_and(|last| last.content == content.hash)) {
                return Err(DropReason::Duplicate);
            } else if is_recent {
                return Err(DropReason::StaleFloor);
            }
        }
        let is_trusted = last.is_some_and(|last| {
            last.state == self.current
                && (sender.number.is_none() || last.numbered == self.last_numbered)
        });
        if origin != FloorStateOrigin::Api && !is_trusted {
            self.judge_by_content(sender, last, is_recent, now)?;
        } else if numbers.is_none()
            && self.standing(content.hash).is_some_and(|same| now <= same.accepted + WINDOW)
        {
            return Err(DropReason::Duplicate);
        }

        self.contents.iter_mut().for_each(|old| old.yield_to(&content));
        push_latest(&mut self.contents, content);
        self.current = self.current.wrapping_add(1);
        self.number = sender.number.map(|number| (origin, number));
        self.last_numbered = sender.number.map_or(self.last_numbered, |_| self.current);
        self.remember(SenderHistory { state: self.current, numbered: self.current, ..sender });
        Ok(if goes_on { SequenceContinuity::GoesOn } else { SequenceContinuity::StartsAnew })
    }

    /// Refuses a state that repeats a recent one's content, from a sender whose numbers cannot be relied on.
    fn judge_by_content(
        &mut self,
        sender: SenderHistory,
        last: Option<SenderHistory>,
        is_recent: bool,
        now: Time,
    ) -> Result<(), DropReason> {
        let same = || self.contents.iter().filter(|old| old.hash == sender.content);
        let was_replaced = same().any(|old| old.replaced.is_some_and(|at| now <= at + WINDOW));
        let current = self.number.filter(|(origin, _)| *origin == sender.id.0);
        let numbers = sender.number.zip(current.map(|(_, number)| number));

        if self.contents.last().is_some_and(|current| current.hash == sender.content) {
            // Every Idle is alike, so this may be a late copy of an earlier one, whose number would mislead.
            let is_in_step = last.is_some_and(|last| last.state.wrapping_add(1) == self.current);
            if !was_replaced || is_in_step {
                self.note_copy(sender, numbers);
            }
            return Err(DropReason::Duplicate);
        }
        if self.standing(sender.content).is_some() {
            return Err(DropReason::Duplicate);
        }
        // With one count for all legs, a state that a later one has overtaken shows by its number.
        let is_overtaken = is_recent
            && self.is_count_shared == Some(true)
            && numbers.is_some_and(|(own, current)| rtp::is_after(current, own));
        if was_replaced || is_overtaken { Err(DropReason::StaleFloor) } else { Ok(()) }
    }

    fn note_copy(&mut self, sender: SenderHistory, numbers: Option<(u16, u16)>) {
        if let Some((own, current)) = numbers {
            self.is_count_shared = Some(own == current && self.is_count_shared != Some(false));
        }
        if self.senders.iter().filter(|other| other.state == self.current).count() < TRUSTED_SENDERS
        {
            self.remember(sender);
        }
    }

    fn remember(&mut self, sender: SenderHistory) {
        let position = self.senders.iter().position(|last| last.id == sender.id);
        let last = position.and_then(|position| self.senders.pop_at(position));
        let (number, numbered) = match sender.number {
            Some(_) => (sender.number, sender.numbered),
            None => last.map_or((None, 0), |last| (last.number, last.numbered)),
        };
        push_latest(&mut self.senders, SenderHistory { number, numbered, ..sender });
    }

    /// A state with this content that no later one has overruled.
    fn standing(&self, hash: u64) -> Option<&StateContent> {
        self.contents.iter().find(|old| old.hash == hash && old.replaced.is_none())
    }
}

impl StateContent {
    fn of(message: &Message<'_>, accepted: Time) -> Self {
        let mut hasher = FxBuildHasher.build_hasher();
        (message.kind(), message.indicator().0 & !Indicator::QUEUEING.0).hash(&mut hasher);
        // These differ between the copies that a server makes for its participants.
        let personal = [
            FieldId::SEQUENCE_NUMBER,
            FieldId::TRACK_INFO,
            FieldId::PERMISSION,
            FieldId::INDICATOR,
        ];
        let fields = message.raw_fields().map(|field| (FieldId::from_wire(field.id), field.value));
        for (id, value) in fields.filter(|(id, _)| !personal.contains(id)) {
            (id.0, value).hash(&mut hasher);
        }
        let grant = FloorGrant::of(message);
        let is_for_one = match message.kind() {
            Kind::TAKEN => grant.sharing != FloorSharing::Sole,
            kind => kind == Kind::RELEASE_MULTI_TALKER,
        };
        let only = is_for_one.then(|| grant.user.unwrap_or(UserHash::of(&[])));
        Self { hash: hasher.finish(), only, accepted, replaced: None }
    }

    fn yield_to(&mut self, new: &Self) {
        if self.only.zip(new.only).is_none_or(|(ours, theirs)| ours == theirs) {
            self.replaced.get_or_insert(new.accepted);
        }
    }
}

/// Adds to a short history, forgetting its oldest entry if it is full.
pub(super) fn push_latest<T, const N: usize>(history: &mut ArrayVec<T, N>, latest: T) {
    if history.is_full() {
        history.pop_at(0);
    }
    history.extend([latest]);
}
