//! Which listener, if any, is the talker in each burst.

use std::time::Duration;

use arrayvec::ArrayVec;
use mbms_wire::Ssrc;

use super::Unicast;
use super::roster::{Index, Roster};
use crate::Time;
use crate::bearer::BurstId;
use crate::group::order::push_latest;
use crate::group::talkers::{Burst, UserHash};
use crate::group::{Group, MAX_TALKERS};

/// How long a listener's voice, or a Floor Granted for it, may take to show as a burst.
pub(super) const ROUND_TRIP: Duration = Duration::from_secs(1);

/// Those of the live bursts, and of the last few, whose voice may still trail.
#[derive(Debug, Default)]
pub(super) struct Speakers {
    known: ArrayVec<Speaker, { 2 * MAX_TALKERS }>,
    /// The listener to whom the latest Floor Granted went, until a burst is put down to it.
    pub(super) granted: Option<(Index, Time)>,
}

/// A listener, and what was known of its burst when it was found.
#[derive(Clone, Copy, Debug)]
struct Speaker {
    listener: Index,
    burst: BurstId,
    talker: Option<Ssrc>,
    user: Option<UserHash>,
}

impl Speaker {
    fn still_has(&self, burst: &Burst) -> bool {
        self.talker.is_none_or(|talker| burst.talker == Some(talker)) && self.user == burst.user
    }
}

impl Speakers {
    pub(super) fn of(&self, burst: BurstId) -> Option<Index> {
        self.known.iter().find(|speaker| speaker.burst == burst).map(|speaker| speaker.listener)
    }

    /// Each live burst that has one, with its speaker.
    pub(super) fn live<'a>(
        &'a self,
        bursts: &'a [Burst],
    ) -> impl Iterator<Item = (BurstId, Index)> + 'a {
        bursts.iter().filter_map(|burst| Some((burst.id, self.of(burst.id)?)))
    }

    pub(super) fn forget(&mut self, listener: Index) {
        self.known.retain(|speaker| speaker.listener != listener);
        self.granted.take_if(|(granted, _)| *granted == listener);
    }

    /// By name, else as before, else by SSRC, else by the latest Floor Granted.
    fn find(&mut self, burst: &Burst, is_newest: bool, roster: &Roster, now: Time) {
        let before = self.known.iter().position(|speaker| speaker.burst == burst.id);
        let before = before.and_then(|position| self.known.pop_at(position));
        let by_user = burst.user.and_then(|user| roster.with_user(user));
        let as_before =
            || before.filter(|speaker| speaker.still_has(burst)).map(|speaker| speaker.listener);
        let by_ssrc = || {
            let ssrc = burst.talker?;
            let index = roster.with_ssrc(ssrc)?;
            let listener = roster.get(index)?;
            let is_active = listener.last_use_of(ssrc).is_some_and(|at| now < at + ROUND_TRIP);
            // SSRCs are reused, so one does not outweigh a Taken that names somebody else.
            (burst.user.is_none() && (is_active || listener.spec.ssrc == Some(ssrc)))
                .then_some(index)
        };
        let granted = self
            .granted
            .filter(|&(_, at)| is_newest && burst.user.is_none() && now < at + ROUND_TRIP);
        let found = by_user.or_else(as_before).or_else(by_ssrc).or(granted.map(|(index, _)| index));
        if let Some(listener) = found {
            self.granted.take_if(|(granted, _)| *granted == listener);
            push_latest(
                &mut self.known,
                Speaker { listener, burst: burst.id, talker: burst.talker, user: burst.user },
            );
        }
    }
}

impl Group {
    /// Looks again at who talks, after a change in the bursts or in what is known of a listener.
    pub(in crate::group) fn find_speakers(&mut self, now: Time) {
        let Some(Unicast { speakers, roster, .. }) = self.unicast.as_deref_mut() else { return };
        let live = self.talkers.live();
        for (position, burst) in live.iter().enumerate() {
            speakers.find(burst, position + 1 == live.len(), roster, now);
        }
    }
}
