//! Talkers whose turn is over, and whose voice may still come.

use std::time::Duration;

use arrayvec::ArrayVec;
use mbms_wire::Ssrc;

use super::order::push_latest;
use super::talkers::{Burst, MAX_TALKERS, UserHash};
use crate::Time;
use crate::bearer::BurstId;

/// How far voice may lag behind the floor message that ends it.
pub(super) const TRAIL: Duration = Duration::from_millis(300);
/// How long after its last packet a former talker is kept from displacing one who has the floor.
const STRAGGLE: Duration = Duration::from_secs(4);
/// More packets than this, with the floor's holder silent, are a new turn whose Taken was lost.
const STRAYS: u8 = 3;

/// How a turn came to its end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Exit {
    /// A floor message ended its burst, whose slot its last packets may use.
    Ended(BurstId),
    /// A Floor Taken gave its burst to another.
    Overridden,
    /// Another's voice took its burst.
    Outtalked,
}

#[derive(Clone, Copy, Debug)]
struct Former {
    /// `None` if the turn ended before any voice came.
    talker: Option<Ssrc>,
    user: Option<UserHash>,
    exit: Exit,
    left: Time,
    /// Its last straggler, or `left`.
    heard: Time,
    /// Whether it has talked on without a pause, as one does who has not noticed a revoke.
    overruns: bool,
    strays: u8,
}

/// What to do with voice from an SSRC that is in no burst.
#[derive(Clone, Copy, Debug)]
pub(super) enum Ruling {
    NewTurn,
    Trails(BurstId),
    Straggles,
}

#[derive(Debug, Default)]
pub(super) struct Formers(ArrayVec<Former, MAX_TALKERS>);

impl Formers {
    pub(super) fn add(&mut self, burst: &Burst, exit: Exit, now: Time) {
        let (talker, user, overruns) = (burst.talker, burst.user, !matches!(exit, Exit::Ended(_)));
        push_latest(
            &mut self.0,
            Former { talker, user, exit, left: now, heard: now, overruns, strays: 0 },
        );
    }

    /// Forgets one who talks again.
    pub(super) fn forget(&mut self, talker: Option<Ssrc>, user: Option<UserHash>) {
        self.0.retain(|f| {
            !(talker.is_some() && f.talker == talker || user.is_some() && f.user == user)
        });
    }

    /// Forgets those who were only thought to have been replaced, by a second talker's early voice.
    pub(super) fn forget_outtalked(&mut self) {
        self.0.retain(|former| former.exit != Exit::Outtalked);
    }

    /// Until when voice from `ssrc`, in a burst announced for `user`, may be a former talker's.
    pub(super) fn doubt(&self, ssrc: Ssrc, user: Option<UserHash>, now: Time) -> Option<Time> {
        let former = self.0.iter().rfind(|former| former.talker == Some(ssrc))?;
        match former.user.zip(user) {
            Some((former, user)) if former != user => Some(Time::NEVER),
            _ => (now < former.heard + TRAIL).then(|| now + TRAIL),
        }
    }

    /// Rules on a packet that would take the burst of `rival`, or else open one.
    pub(super) fn rule(&mut self, ssrc: Ssrc, rival: Option<&Burst>, now: Time) -> Ruling {
        let may_be =
            |f: &&mut Former| f.talker.map_or(now < f.left + TRAIL, |talker| talker == ssrc);
        let Some(former) = self.0.iter_mut().rfind(may_be) else { return Ruling::NewTurn };
        let is_recent = now < former.heard + TRAIL;
        let Some(rival) = rival else {
            return match former.exit {
                Exit::Ended(burst) if now < former.left + TRAIL => Ruling::Trails(burst),
                Exit::Overridden | Exit::Outtalked if is_recent => Ruling::Straggles,
                _ => Ruling::NewTurn,
            };
        };

        if !is_recent {
            (former.overruns, former.strays) = (false, 0);
        }
        let rival_talks = rival.is_talking(now);
        if !former.overruns && !rival_talks && now >= former.left + TRAIL {
            former.strays = former.strays.saturating_add(1);
        }
        let has_floor =
            rival.has_floor() && now < former.heard + STRAGGLE && former.strays <= STRAYS;
        if former.talker.is_none() || !(has_floor || is_recent && rival_talks) {
            return Ruling::NewTurn;
        }
        former.heard = now;
        Ruling::Straggles
    }
}
