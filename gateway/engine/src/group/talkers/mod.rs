//! Who is talking in a group, as told by floor states and by voice, in whatever order they come.
//!
//! Only floor states and the API change who has the floor. Voice always finds a burst to go in.

mod table;
mod turn;

use std::time::Duration;

use arrayvec::ArrayVec;
use mbms_wire::{DropReason, Ssrc};

use self::table::TurnInput;
pub(super) use self::table::TurnState;
pub(super) use self::turn::{FloorGrant, FloorSharing, StreamInfo, TalkerTurn, UserHash};
use crate::bearer::{BurstId, SlotRole};
use crate::event::BurstEnd;
use crate::spec::{Class, MAX_TALKERS};
use crate::time::Time;

/// The bursts that a change has ended.
pub(super) type BurstEnds = ArrayVec<(BurstId, BurstEnd), MAX_TALKERS>;

/// The burst in whose slot a voice packet goes, and its role there.
#[derive(Clone, Copy, Debug)]
pub(super) struct VoiceSlot {
    pub(super) burst: BurstId,
    pub(super) role: SlotRole,
}

/// What a packet from a new stream has changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum BurstChange {
    None,
    /// A burst has begun, or has another holder or standing.
    Burst,
    /// A talker is back from a pause.
    Resumed,
}

#[derive(Debug, Default)]
#[repr(C)]
pub(super) struct GroupTalkers {
    /// The oldest first.
    turns: ArrayVec<TalkerTurn, MAX_TALKERS>,
    /// What the last Idle said of the call, for a burst whose voice comes before its Taken.
    class: Class,
}

impl GroupTalkers {
    /// The number of turns, and the start of the first.
    pub(super) const HOT_BYTES: usize = size_of::<u64>() + TalkerTurn::HOT_BYTES;

    /// The turns that are not over.
    pub(super) fn current(&self) -> impl Iterator<Item = &TalkerTurn> + Clone {
        self.turns.iter().filter(|turn| turn.is_current())
    }

    /// Those that claim a slot.
    pub(super) fn bursts(&self) -> impl Iterator<Item = &TalkerTurn> + Clone {
        self.turns.iter().filter(|turn| turn.state().is_burst())
    }

    /// The turn whose Taken is the latest floor state, while it has the floor.
    pub(super) fn latest(&self) -> Option<&TalkerTurn> {
        self.turns.iter().find(|turn| turn.is_latest && turn.state().has_floor())
    }

    /// The turn that a burst belongs to, even if its voice only trails.
    pub(super) fn turn_of(&self, burst: BurstId) -> Option<&TalkerTurn> {
        self.turns.iter().find(|turn| turn.burst() == burst)
    }

    /// The burst in which a stream has been announced or heard.
    pub(super) fn burst_of(&self, ssrc: Ssrc) -> Option<VoiceSlot> {
        let held = self.bursts().find(|turn| turn.talker() == Some(ssrc));
        let turn = held.or_else(|| self.bursts().find(|turn| turn.knows(ssrc)))?;
        let role = held.map_or(SlotRole::Rider, |_| SlotRole::Holder);
        Some(VoiceSlot { burst: turn.burst(), role })
    }

    /// The highest class of any turn, even one that only trails.
    pub(super) fn most_urgent(&self) -> Class {
        self.turns.iter().map(|turn| turn.grant().class).max().unwrap_or_default()
    }

    /// Whether anyone has the floor or is heard.
    pub(super) fn are_any(&self) -> bool {
        self.current().any(|turn| turn.state() != TurnState::Reserved)
    }

    /// Whether the talker of one turn is to hear the voice of another.
    pub(super) fn hears(own: &TalkerTurn, other: &TalkerTurn) -> bool {
        let overrides = |turn: &TalkerTurn| turn.grant().sharing == FloorSharing::Overrides;
        !overrides(own) || overrides(other) && other.id() > own.id()
    }

    /// The other bursts on whose slots the voice of `burst` may ride where it has none. Two talkers
    /// who have the floor never share one while both speak.
    pub(super) fn hosts_for(&self, burst: BurstId, now: Time) -> impl Iterator<Item = BurstId> {
        let has_floor = self.turn_of(burst).is_some_and(|own| own.state().has_floor());
        let may_host = move |other: &&TalkerTurn| {
            other.burst() != burst
                && !(has_floor && other.state().has_floor() && other.is_speaking(now))
        };
        self.bursts().filter(may_host).map(TalkerTurn::burst)
    }

    /// The burst that a packet continues, if its stream is that burst's holder.
    #[inline]
    pub(super) fn continue_burst(&mut self, ssrc: Ssrc, now: Time) -> Option<VoiceSlot> {
        let burst = self.turns.iter_mut().find_map(|t| t.goes_on(ssrc, now).then(|| t.burst()))?;
        Some(VoiceSlot { burst, role: SlotRole::Holder })
    }

    /// Finds or opens the burst for a packet that `continue_burst` did not take.
    pub(super) fn new_voice(
        &mut self,
        packet: &StreamInfo,
        now: Time,
        opened: &mut u64,
    ) -> Result<(VoiceSlot, BurstChange), DropReason> {
        self.forget_trailing(now);
        // Another stream shows that another gateway's Taken is out of date.
        self.turns.retain(|turn| !turn.is_restored || turn.is_held_by(packet.ssrc));
        let position = self.turn_for(packet, now).or_else(|| self.open(now));
        let turn = position.and_then(|position| self.turns.get_mut(position));
        let turn = turn.ok_or(DropReason::TooManyTalkers)?;
        if turn.state() == TurnState::Trailing {
            let slot = VoiceSlot { burst: turn.burst(), role: SlotRole::Holder };
            return Ok((slot, BurstChange::None));
        }
        let before = (turn.state(), turn.talker(), turn.awaits_voice());
        let (role, input) = turn.hear(packet, now);
        turn.step(input, now, opened);
        let change = match before {
            (TurnState::Paused, ..) => BurstChange::Resumed,
            _ if before == (turn.state(), turn.talker(), false) => BurstChange::None,
            _ => BurstChange::Burst,
        };
        Ok((VoiceSlot { burst: turn.burst(), role }, change))
    }

    /// Takes a Floor Taken. Also says whether the group's voice starts afresh.
    pub(super) fn taken(
        &mut self,
        grant: FloorGrant,
        now: Time,
        opened: &mut u64,
    ) -> (BurstEnds, bool) {
        let is_sole = grant.sharing == FloorSharing::Sole;
        let known = self.turn_named(&grant);
        // An overriding talker implies an overridden one, who may be the speaker whose Taken was lost.
        let is_overridden = |turn: &TalkerTurn| {
            grant.sharing == FloorSharing::Overrides
                && turn.is_speaking(now)
                && self.current().count() == 1
        };
        let position = known
            .or_else(|| {
                self.find(|t| t.state().is_burst() && !t.state().has_floor() && !is_overridden(t))
            })
            .or_else(|| self.find(|turn| is_sole && turn.state().is_burst()))
            .or_else(|| self.find(|turn| is_sole && turn.state().has_floor()))
            .or_else(|| self.open(now));

        let (mut ended, mut is_fresh) = (BurstEnds::new(), false);
        for (index, turn) in self.turns.iter_mut().enumerate() {
            turn.is_latest = Some(index) == position;
            // The overridden talker's own Taken may come again, without the dual floor bit.
            let still_overrides = known.is_some()
                && turn.grant().sharing == FloorSharing::Overrides
                && turn.is_speaking(now);
            if turn.is_latest {
                is_fresh = turn.announce(grant, now);
                turn.step(TurnInput::Taken, now, opened);
            } else if is_sole && !still_overrides {
                let burst = turn.step(TurnInput::Idle, now, opened);
                ended.extend(burst.map(|id| (id, BurstEnd::Floor)));
            } else if let Some(ssrc) = grant.stream.filter(|_| known.is_none()) {
                turn.disown(ssrc);
            }
        }
        // The tails of those whom it replaces ride on the new talker's slot.
        self.turns.retain(|t| t.state() != TurnState::Free && (!is_sole || t.is_current()));
        (ended, is_fresh && self.current().count() == 1)
    }

    /// Takes a Floor Idle. In dual floor it ends one talker alone: with the dual floor bit, the overrider.
    pub(super) fn idle(&mut self, idle: FloorGrant, now: Time) -> BurstEnds {
        self.class = idle.class;
        self.turns.iter_mut().for_each(|turn| turn.is_latest = false);
        let overriders =
            self.current().filter(|turn| turn.grant().sharing == FloorSharing::Overrides);
        let overrider = overriders.last().map(TalkerTurn::id);
        let has_other =
            self.current().any(|t| Some(t.id()) != overrider && t.state() != TurnState::Reserved);
        self.step_each(TurnInput::Idle, now, |turn| match (idle.sharing, overrider) {
            (FloorSharing::Overrides, Some(overrider)) => turn.id() == overrider,
            (FloorSharing::Overrides, None) => !turn.state().has_floor(),
            (_, Some(overrider)) if has_other => turn.id() != overrider,
            _ => true,
        })
    }

    /// Takes a Floor Release Multi Talker.
    pub(super) fn release(&mut self, leaver: FloorGrant, now: Time) -> BurstEnds {
        let position = self.turn_named(&leaver);
        let leaver = position.and_then(|position| self.turns.get(position)).map(TalkerTurn::id);
        self.step_each(TurnInput::Idle, now, |turn| Some(turn.id()) == leaver)
    }

    /// Takes up another gateway's Taken, in a group where nobody has been heard.
    pub(super) fn restore(&mut self, grant: FloorGrant, holder: Ssrc, now: Time, opened: &mut u64) {
        *opened += 1;
        self.turns =
            [TalkerTurn::restored(BurstId(*opened), grant, holder, now)].into_iter().collect();
    }

    /// The burst that the next talker will have.
    pub(super) fn reserve(&mut self, now: Time, opened: &mut u64) -> Result<BurstId, DropReason> {
        let is_shared = self.is_shared();
        let is_next = |turn: &TalkerTurn| match turn.state() {
            TurnState::Trailing => false,
            state => state == TurnState::Reserved || !is_shared,
        };
        let position = self.find(is_next).or_else(|| self.open(now));
        let turn = position.and_then(|position| self.turns.get_mut(position));
        let turn = turn.ok_or(DropReason::TooManyTalkers)?;
        if turn.is_restored {
            *turn = TalkerTurn::new(self.class, None, now);
        }
        turn.step(TurnInput::Reserve, now, opened);
        Ok(turn.burst())
    }

    /// Ends the bursts that have had no voice for `silence`.
    pub(super) fn expire(&mut self, silence: Duration, now: Time) -> BurstEnds {
        self.step_each(TurnInput::Timeout, now, |turn| turn.deadline(silence) <= now)
    }

    pub(super) fn next_expiry(&self, silence: Duration) -> Option<Time> {
        self.bursts().map(|turn| turn.deadline(silence)).min()
    }

    /// Each burst, as ended by the end of the call.
    pub(super) fn all_ending(&self) -> BurstEnds {
        self.bursts().map(|turn| (turn.burst(), BurstEnd::CallEnded)).collect()
    }

    /// The turn that a packet belongs to, unless it is to open one.
    fn turn_for(&self, packet: &StreamInfo, now: Time) -> Option<usize> {
        let ssrc = packet.ssrc;
        let may_open = self.is_shared() && !self.turns.is_full();
        self.find(|turn| turn.is_current() && turn.is_held_by(ssrc))
            .or_else(|| self.find(|turn| turn.is_current() && turn.grant().stream == Some(ssrc)))
            .or_else(|| self.find(|turn| turn.is_current() && turn.has_beside_it(packet, now)))
            .or_else(|| self.find(|turn| turn.is_current() && turn.awaits_voice()))
            .or_else(|| self.find(|turn| !turn.is_current() && turn.knows(ssrc)))
            .or_else(|| self.find(|turn| turn.is_current() && turn.yields_to(packet, now)))
            .or_else(|| {
                self.find(|turn| turn.is_current() && (turn.expects_tail(ssrc, now) || !may_open))
            })
            .or_else(|| self.find(|turn| !turn.is_current() && turn.awaits_voice()))
    }

    /// The current turn that a floor state speaks of: by its user, and else by its SSRC.
    fn turn_named(&self, said: &FloorGrant) -> Option<usize> {
        let is_same = |turn: &TalkerTurn| turn.grant().is_same_talker(said);
        let is_held = |turn: &TalkerTurn| said.stream.is_some_and(|ssrc| turn.is_held_by(ssrc));
        self.find(|turn| turn.is_current() && is_same(turn) == Some(true)).or_else(|| {
            self.find(|turn| turn.is_current() && is_same(turn).is_none() && is_held(turn))
        })
    }

    /// Whether the Floor Indicator has allowed a second talker.
    fn is_shared(&self) -> bool {
        self.current().any(|turn| turn.grant().sharing != FloorSharing::Sole)
    }

    fn find(&self, test: impl Fn(&TalkerTurn) -> bool) -> Option<usize> {
        self.turns.iter().position(test)
    }

    /// Adds a free turn, in place of one that is over or, if need be, of one that is silent.
    fn open(&mut self, now: Time) -> Option<usize> {
        let over = self.find(|turn| turn.state() == TurnState::Trailing);
        let silent = || self.find(|turn| self.turns.is_full() && turn.state() == TurnState::Paused);
        let replaced = over.or_else(silent).and_then(|position| self.turns.pop_at(position));
        let class = if self.are_any() { Class::Normal } else { self.class };
        let predecessor = replaced.and_then(|turn| turn.talker());
        self.turns.try_push(TalkerTurn::new(class, predecessor, now)).ok()?;
        Some(self.turns.len() - 1)
    }

    fn forget_trailing(&mut self, now: Time) {
        self.turns.retain(|t| t.is_current() || now < t.deadline(Duration::ZERO));
    }

    fn step_each(
        &mut self,
        input: TurnInput,
        now: Time,
        is_due: impl Fn(&TalkerTurn) -> bool,
    ) -> BurstEnds {
        let mut ended = BurstEnds::new();
        for turn in self.turns.iter_mut().filter(|turn| is_due(turn)) {
            let end = match (input, turn.state()) {
                (TurnInput::Timeout, TurnState::Reserved) => BurstEnd::Lapsed,
                (TurnInput::Timeout, _) => BurstEnd::Silence,
                _ => BurstEnd::Floor,
            };
            // Neither input opens a burst.
            ended.extend(turn.step(input, now, &mut 0).map(|burst| (burst, end)));
        }
        self.turns.retain(|turn| turn.state() != TurnState::Free);
        ended
    }
}
