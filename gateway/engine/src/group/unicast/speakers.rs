//! Which listener, if any, is the talker in each burst.

use std::time::Duration;

use arrayvec::ArrayVec;

use super::roster::{Index, Roster};
use crate::Time;
use crate::bearer::BurstId;
use crate::group::order::push_latest;
use crate::group::talkers::Burst;
use crate::group::{Group, MAX_TALKERS};

/// How long a listener's voice, or a Floor Granted for it, may take to show as a burst.
pub(super) const ROUND_TRIP: Duration = Duration::from_secs(1);

/// Those of the live bursts, and of the last few, whose voice may still trail.
#[derive(Debug, Default)]
pub(super) struct Speakers {
    known: ArrayVec<(BurstId, Index), { 2 * MAX_TALKERS }>,
    /// The listener to whom the latest Floor Granted went, until a burst is put down to it.
    pub(super) granted: Option<(Index, Time)>,
}

impl Speakers {
    pub(super) fn of(&self, burst: BurstId) -> Option<Index> {
        self.known.iter().find(|(id, _)| *id == burst).map(|(_, listener)| *listener)
    }

    /// Each live burst that has one, with its speaker.
    pub(super) fn live<'a>(
        &'a self,
        bursts: &'a [Burst],
    ) -> impl Iterator<Item = (BurstId, Index)> + 'a {
        bursts.iter().filter_map(|burst| Some((burst.id, self.of(burst.id)?)))
    }

    pub(super) fn forget(&mut self, listener: Index) {
        self.known.retain(|(_, speaker)| *speaker != listener);
        self.granted.take_if(|(granted, _)| *granted == listener);
    }

    fn find(&self, burst: &Burst, roster: &Roster, now: Time) -> Option<Index> {
        let by_user = burst.user.and_then(|user| roster.with_user(user));
        let by_ssrc = || {
            let (ssrc, index) = (burst.talker?, roster.with_ssrc(burst.talker?)?);
            let listener = roster.get(index)?;
            // Against a Taken that names somebody else, only its voice counts: SSRCs are reused.
            let is_sending = listener
                .voice_ssrc
                .is_some_and(|used| used.ssrc == ssrc && now < used.at + ROUND_TRIP);
            let was_active = listener.last_use_of(ssrc).is_some_and(|at| now < at + ROUND_TRIP);
            let is_likely =
                listener.spec.ssrc == Some(ssrc) || was_active || self.of(burst.id) == Some(index);
            (if burst.user.is_some() {
                is_sending && self.of(burst.id).is_none()
            } else {
                is_likely
            })
            .then_some(index)
        };
        let by_grant = || {
            let (index, at) = self.granted?;
            (burst.user.is_none() && now < at + ROUND_TRIP).then_some(index)
        };
        by_user.or_else(by_grant).or_else(by_ssrc)
    }
}

impl Group {
    /// Looks again at who talks, after a change in the bursts or in what is known of a listener.
    pub(in crate::group) fn find_speakers(&mut self, now: Time) {
        let Some(unicast) = &mut self.unicast else { return };
        for burst in self.talkers.live() {
            let speaker = unicast.speakers.find(burst, &unicast.roster, now);
            unicast.speakers.known.retain(|(id, _)| *id != burst.id);
            if let Some(speaker) = speaker {
                push_latest(&mut unicast.speakers.known, (burst.id, speaker));
            }
        }
    }
}
