//! Finds the listener for a message that is for one participant.
//!
//! Many servers echo no Track Info and name no user, so the last resort is who has asked.

use std::time::Duration;

use arrayvec::ArrayVec;
use mbms_wire::floor::{Field, Kind, Message};
use mbms_wire::{DropReason, Ssrc};

use super::listener::PendingRepeats;
use super::roster::RosterIndex;
use super::speakers::ROUND_TRIP;
use super::{UnicastDelivery, send_control};
use crate::group::state_log::RelayedMessage;
use crate::group::talkers::{FloorGrant, FloorSharing, TalkerTurn, UserHash};
use crate::group::{GroupCall, GroupContext};
use crate::output::Sink;
use crate::time::Time;

/// How long a Floor Granted waits for the Taken that names its listener.
const GRANT_WAIT: Duration = Duration::from_millis(100);
/// For this long a server may repeat a Floor Granted.
const GRANT_REPEATS: Duration = Duration::from_secs(3);

/// The Reject Cause of a Floor Revoke for one who sends voice without the floor.
const NO_PERMISSION: u16 = 3;

/// A Floor Granted that could be for any of several, and the answers that have come since. Those
/// that name nobody are short.
pub(super) type HeldFloorAnswers = ArrayVec<ArrayVec<u8, 128>, 4>;

/// The latest Floor Granted that has passed.
#[derive(Clone, Copy, Debug)]
pub(super) struct FloorHolder {
    pub(super) listener: RosterIndex,
    pub(super) since: Time,
    /// Its header SSRC and its talker's SSRC, to recognise a repeat.
    marks: (Ssrc, Option<Ssrc>),
    /// Until when it may be repeated.
    repeats_until: Time,
}

impl UnicastDelivery {
    /// Passes on a floor message that is for one participant.
    pub(in crate::group) fn answer(
        &mut self,
        message: &Message<'_>,
        bytes: &[u8],
        call: &GroupCall,
        cx: &mut GroupContext<'_, impl Sink>,
    ) -> Result<(), DropReason> {
        if let Some(index) = message.reference().and_then(|it| self.roster.with_reference(it)) {
            return self.deliver(index, message, message.without_reference().finish()?, call, cx);
        }
        // A message that names a user is for nobody else, whatever its SSRC.
        if let Some(user) = message.user() {
            let index = self.roster.with_user(UserHash::of(user)).ok_or(DropReason::NoListener)?;
            return self.deliver(index, message, bytes, call, cx);
        }
        let kind = message.kind();
        // A refusal cannot be matched to a loser until the winner is known, so it waits too.
        let waits = !self.held.is_empty() && matches!(kind, Kind::DENY | Kind::QUEUE_POSITION_INFO);
        let by_role =
            || self.by_role(message, call, cx.now).filter(|_| !waits || self.held.is_full());
        if let Some(index) = self.by_ssrc(message, cx.now).or_else(by_role) {
            return self.deliver(index, message, bytes, call, cx);
        }
        if !waits && (kind != Kind::GRANTED || self.requests.contenders(cx.now).next().is_none()) {
            return Err(DropReason::NoListener);
        }
        let held = bytes.try_into().map_err(|_| DropReason::NoListener)?;
        if kind == Kind::GRANTED {
            self.release_held(None, call, cx);
            cx.wheel.arm(self.grant_timer, cx.now + GRANT_WAIT);
        }
        self.held.try_push(held).map_err(|_| DropReason::NoListener)
    }

    pub(in crate::group) fn pass_call_control(
        &self,
        message: RelayedMessage<'_>,
        call: &GroupCall,
        cx: &mut GroupContext<'_, impl Sink>,
    ) -> Result<(), DropReason> {
        let listener =
            self.roster.with_ssrc(message.sender).and_then(|index| self.roster.get(index));
        send_control(&call.spec, listener.ok_or(DropReason::NoListener)?, message, &mut cx.out)
    }

    /// Passes on the answers that have waited. Without a `winner` the Floor Granted is given up.
    pub(in crate::group) fn release_held(
        &mut self,
        winner: Option<RosterIndex>,
        call: &GroupCall,
        cx: &mut GroupContext<'_, impl Sink>,
    ) {
        for held in self.held.take() {
            let Ok(message) = Message::parse(&held) else { continue };
            let index = if message.kind() == Kind::GRANTED {
                winner
            } else {
                self.by_role(&message, call, cx.now)
            };
            match index {
                // A failure has been counted.
                Some(index) => _ = self.deliver(index, &message, &held, call, cx),
                None => cx.out.unsent(DropReason::NoListener),
            }
        }
    }

    /// Takes note of a floor message that a listener has sent to the server.
    pub(super) fn note_sent(&mut self, index: RosterIndex, kind: Kind, now: Time) {
        let is_just_granted =
            self.floor_holder.is_some_and(|h| h.listener == index && now < h.repeats_until);
        match kind {
            // A retry that has crossed its Floor Granted asks for nothing new.
            Kind::REQUEST if !is_just_granted => self.requests.ask(index, now),
            Kind::QUEUE_POSITION_REQUEST => self.requests.ask_position(index, now),
            Kind::RELEASE => {
                self.requests.withdraw(index, now);
                self.end_repeats(index, now);
            }
            _ => {}
        }
    }

    fn end_repeats(&mut self, index: RosterIndex, now: Time) {
        if let Some(holder) = self.floor_holder.as_mut().filter(|it| it.listener == index) {
            holder.repeats_until = now;
        }
    }

    /// Learns from a new Floor Taken who has won, and passes on the Floor Granted that waits for it.
    pub(super) fn note_taken(
        &mut self,
        taken: FloorGrant,
        call: &GroupCall,
        cx: &mut GroupContext<'_, impl Sink>,
    ) {
        let named = match taken.user {
            Some(user) => self.roster.with_user(user),
            None => taken.stream.and_then(|ssrc| self.roster.with_ssrc(ssrc)),
        };
        self.requests.note_winner(named);
        if taken.user.is_some() && taken.sharing == FloorSharing::Sole {
            self.floor_holder.take_if(|holder| Some(holder.listener) != named);
        }
        self.last_taken = Some(cx.now);
        let granted = self.held.first().and_then(|held| Message::parse(held).ok()?.talker());
        let is_its_own = granted.zip(taken.stream).is_none_or(|(granted, taken)| granted == taken);
        if let Some(winner) = self.requests.winner(cx.now).filter(|_| is_its_own) {
            self.release_held(Some(winner), call, cx);
        }
    }

    fn by_ssrc(&self, message: &Message<'_>, now: Time) -> Option<RosterIndex> {
        // A server may pick one SSRC for every talker, so its last user is not to get another's floor.
        let is_plausible = |index: &RosterIndex| {
            let mut contenders = self.requests.contenders(now).peekable();
            let is_signalled =
                self.roster.get(*index).is_some_and(|l| l.spec.ssrc == message.talker());
            message.kind() != Kind::GRANTED
                || is_signalled
                || contenders.peek().is_none()
                || contenders.eq([*index])
        };
        let by_field = || self.roster.with_ssrc(message.talker()?).filter(is_plausible);
        self.roster.with_ssrc(message.sender()).or_else(by_field)
    }

    fn by_role(&self, message: &Message<'_>, call: &GroupCall, now: Time) -> Option<RosterIndex> {
        let contenders = self.requests.contenders(now);
        let lacks_permission = |field| matches!(field, Field::RejectCause(NO_PERMISSION, _));
        match message.kind() {
            Kind::GRANTED => {
                let marks = (message.sender(), message.talker());
                let repeat =
                    self.floor_holder.filter(|h| h.marks == marks && now < h.repeats_until);
                let repeat = repeat.map(|holder| holder.listener);
                let others = contenders.filter(|&index| Some(index) != repeat);
                // Just after a Taken, a Granted is for the user whom that named.
                let follows_taken =
                    |within: Duration| self.last_taken.is_some_and(|at| now < at + within);
                let sole = only(others.chain(repeat))
                    .filter(|&it| Some(it) == repeat || !follows_taken(GRANT_WAIT));
                self.requests.winner(now).filter(|_| follows_taken(ROUND_TRIP)).or(sole)
            }
            Kind::REVOKE if message.fields().any(lacks_permission) => self.intruder(call, now),
            Kind::REVOKE => self.revoked(FloorGrant::of(message).sharing, call),
            Kind::DENY | Kind::QUEUE_POSITION_INFO => self
                .requests
                .oldest_unanswered(now)
                .or_else(|| only(contenders.filter(|&it| Some(it) != self.requests.winner(now)))),
            Kind::ACK => self.requests.awaiting_ack(now),
            _ => None,
        }
    }

    /// The one who has last sent voice without having the floor.
    fn intruder(&self, call: &GroupCall, now: Time) -> Option<RosterIndex> {
        let has_floor = |index: RosterIndex| {
            let mut speakers = self.speakers.current(&call.talkers);
            speakers.any(|(turn, speaker)| speaker == index && turn.state().has_floor())
                || self.floor_holder.is_some_and(|holder| holder.listener == index)
        };
        let senders = self.roster.iter().filter_map(|(index, l)| Some((index, l.voice_ssrc?.at)));
        let intruders = senders.filter(|&(index, at)| now < at + ROUND_TRIP && !has_floor(index));
        intruders.max_by_key(|&(_, at)| at).map(|(index, _)| index)
    }

    /// The floor's holder. In dual floor the bit says which of the two is meant.
    fn revoked(&self, sharing: FloorSharing, call: &GroupCall) -> Option<RosterIndex> {
        let granted = call.talkers.current().filter(|turn| turn.state().has_floor());
        let overrides = |sharing: FloorSharing| sharing == FloorSharing::Overrides;
        let meant =
            granted.clone().filter(|turn| overrides(turn.grant().sharing) == overrides(sharing));
        let turn: Option<&TalkerTurn> = only(granted.clone()).or_else(|| only(meant));
        let speaker = turn.and_then(|turn| self.speakers.of(turn));
        speaker.or(self.floor_holder.filter(|_| granted.count() <= 1).map(|holder| holder.listener))
    }

    fn deliver(
        &mut self,
        index: RosterIndex,
        message: &Message<'_>,
        bytes: &[u8],
        call: &GroupCall,
        cx: &mut GroupContext<'_, impl Sink>,
    ) -> Result<(), DropReason> {
        let listener = self.roster.get_mut(index).ok_or(DropReason::NoListener)?;
        let relayed = RelayedMessage { bytes, sender: message.sender() };
        send_control(&call.spec, listener, relayed, &mut cx.out)?;
        match message.kind() {
            Kind::GRANTED => {
                // Its pending repeats are of a state from before it got the floor.
                (listener.granted, listener.repeats) = (Some(cx.now), PendingRepeats::default());
                self.speakers.note_granted(index, &call.talkers, cx.now);
                let marks = (message.sender(), message.talker());
                let (since, repeats_until) = (cx.now, cx.now + GRANT_REPEATS);
                self.floor_holder =
                    Some(FloorHolder { listener: index, since, marks, repeats_until });
                self.requests.close(index);
            }
            Kind::DENY => {
                self.speakers.withdraw_grant(Some(index));
                self.requests.close(index);
            }
            Kind::REVOKE => {
                self.speakers.withdraw_grant(Some(index));
                self.end_repeats(index, cx.now);
            }
            Kind::QUEUE_POSITION_INFO => self.requests.queue(index, cx.now),
            _ => {}
        }
        Ok(())
    }
}

/// The one item, if there is exactly one.
fn only<T>(mut items: impl Iterator<Item = T>) -> Option<T> {
    items.next().filter(|_| items.next().is_none())
}
