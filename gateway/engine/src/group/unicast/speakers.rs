//! Which listener, if any, is the talker in each turn.

use std::time::Duration;

use arrayvec::ArrayVec;
use mbms_wire::Ssrc;

use super::roster::{ListenerRoster, RosterIndex};
use crate::bearer::BurstId;
use crate::group::order::push_latest;
use crate::group::talkers::{GroupTalkers, TalkerTurn, UserHash};
use crate::spec::MAX_TALKERS;
use crate::time::Time;

/// How long a listener's voice, or a Floor Granted for it, may take to show as a burst.
pub(super) const ROUND_TRIP: Duration = Duration::from_secs(1);

/// The listeners who talk in the current turns, and in the last few, whose voice may still trail.
#[derive(Debug, Default)]
pub(super) struct TalkingListeners {
    known: ArrayVec<TalkingListener, { 2 * MAX_TALKERS }>,
    /// The listener to whom the latest Floor Granted went, until a turn is matched to it.
    granted: Option<(RosterIndex, Time)>,
}

/// A listener, and what was known of its turn when it was found.
#[derive(Clone, Copy, Debug)]
struct TalkingListener {
    listener: RosterIndex,
    turn: BurstId,
    talker: Option<Ssrc>,
    user: Option<UserHash>,
}

impl TalkingListener {
    fn still_has(&self, turn: &TalkerTurn) -> bool {
        self.talker.is_none_or(|talker| turn.talker() == Some(talker))
            && self.user == turn.grant().user
    }
}

impl TalkingListeners {
    pub(super) fn of(&self, turn: &TalkerTurn) -> Option<RosterIndex> {
        self.known.iter().find(|speaker| speaker.turn == turn.id()).map(|speaker| speaker.listener)
    }

    /// Each current turn that has one, with its speaker.
    pub(super) fn current<'a>(
        &'a self,
        talkers: &'a GroupTalkers,
    ) -> impl Iterator<Item = (&'a TalkerTurn, RosterIndex)> {
        talkers.current().filter_map(|turn| Some((turn, self.of(turn)?)))
    }

    pub(super) fn speaks(&self, listener: RosterIndex, talkers: &GroupTalkers) -> bool {
        self.current(talkers).any(|(_, speaker)| speaker == listener)
    }

    pub(super) fn note_granted(
        &mut self,
        listener: RosterIndex,
        talkers: &GroupTalkers,
        now: Time,
    ) {
        self.granted = (!self.speaks(listener, talkers)).then_some((listener, now));
    }

    /// Forgets the Floor Granted of one listener, or of whoever had it.
    pub(super) fn withdraw_grant(&mut self, listener: Option<RosterIndex>) {
        self.granted.take_if(|(granted, _)| listener.is_none_or(|listener| *granted == listener));
    }

    pub(super) fn forget(&mut self, listener: RosterIndex) {
        self.known.retain(|speaker| speaker.listener != listener);
        self.withdraw_grant(Some(listener));
    }

    /// Looks again at who talks, after a change in the turns or in what is known of a listener.
    pub(super) fn find(&mut self, talkers: &GroupTalkers, roster: &ListenerRoster, now: Time) {
        let mut turns = talkers.current().peekable();
        while let Some(turn) = turns.next() {
            self.find_one(turn, turns.peek().is_none(), roster, now);
        }
    }

    /// Finds a turn's listener: by user ID, else as before, else by SSRC, else by the latest Floor Granted.
    fn find_one(&mut self, turn: &TalkerTurn, is_newest: bool, roster: &ListenerRoster, now: Time) {
        let (user, talker) = (turn.grant().user, turn.talker());
        let before = self.known.iter().position(|speaker| speaker.turn == turn.id());
        let before = before.and_then(|position| self.known.pop_at(position));
        let as_before =
            || before.filter(|speaker| speaker.still_has(turn)).map(|speaker| speaker.listener);
        let by_ssrc = || {
            let index = roster.with_ssrc(talker?)?;
            let listener = roster.get(index)?;
            let is_active = listener.last_use_of(talker?).is_some_and(|at| now < at + ROUND_TRIP);
            (is_active || listener.spec.ssrc == talker).then_some(index)
        };
        let granted = self.granted.filter(|&(_, at)| is_newest && now < at + ROUND_TRIP);
        // SSRCs are reused, so nothing outweighs a Taken that names a user.
        let found = match user {
            Some(user) => roster.with_user(user),
            None => as_before().or_else(by_ssrc).or(granted.map(|(index, _)| index)),
        };
        if let Some(listener) = found {
            self.withdraw_grant(Some(listener));
            push_latest(
                &mut self.known,
                TalkingListener { listener, turn: turn.id(), talker, user },
            );
        }
    }
}
