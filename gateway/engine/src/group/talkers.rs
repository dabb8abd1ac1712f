//! Who is talking in a group, as told by floor states and by voice, in whatever order they come.

use std::hash::BuildHasher;
use std::time::Duration;

use arrayvec::ArrayVec;
use mbms_wire::floor::{Indicator, Message};
use mbms_wire::{DropReason, Ssrc};
use rustc_hash::FxBuildHasher;

use super::order::push_latest;
use crate::bearer::BurstId;
use crate::{BurstEnd, Class, Time};

/// The most talkers that a group has at once.
pub(crate) const MAX_TALKERS: usize = 4;

/// How far voice may lag behind the floor message that ends it.
const TRAIL: Duration = Duration::from_millis(300);
/// How long after its last packet a former talker is kept from displacing one who has the floor.
const STRAGGLE: Duration = Duration::from_secs(4);
const RESERVATION: Duration = Duration::from_secs(1);

/// Stands for an MCPTT ID, which is too long to keep.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct UserHash(u64);

impl UserHash {
    pub(super) fn of(user: &[u8]) -> Self {
        Self(FxBuildHasher.hash_one(user))
    }
}

/// Whether a Floor Taken leaves other talkers their floor.
pub(super) fn is_concurrent(taken: &Message<'_>) -> bool {
    taken.indicator().has(Indicator::DUAL_FLOOR | Indicator::MULTI_TALKER)
}

#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub(super) struct Burst {
    pub(super) id: BurstId,
    /// The last voice, or the start.
    heard: Time,
    pub(super) talker: Option<Ssrc>,
    pub(super) class: Class,
    /// Whether a Floor Taken has come for this talker.
    pub(super) announced: bool,
    user: Option<UserHash>,
    /// Set when a Taken names no SSRC and the voice in the burst may be the previous talker's.
    /// Voice after this time settles it.
    in_doubt_until: Option<Time>,
}

impl Burst {
    fn is_reservation(&self) -> bool {
        self.talker.is_none() && !self.announced
    }

    fn in_doubt(&self) -> bool {
        self.in_doubt_until.is_some_and(|until| self.heard <= until)
    }

    fn deadline(&self, silence: Duration) -> Time {
        self.heard + if self.is_reservation() { RESERVATION } else { silence }
    }
}

/// A talker whose turn is over.
#[derive(Clone, Copy, Debug)]
struct Former {
    /// `None` if the turn ended before any voice came.
    talker: Option<Ssrc>,
    heard: Time,
    /// The burst whose slot its last packets may use, and until when.
    trail: Option<(BurstId, Time)>,
}

impl Former {
    fn may_be(&self, ssrc: Ssrc, now: Time) -> bool {
        self.talker.map_or(now < self.heard + TRAIL, |talker| talker == ssrc)
    }
}

/// Where a voice packet belongs.
#[derive(Clone, Copy, Debug)]
pub(super) enum Voice {
    /// It begins a talker's turn in this burst.
    Begins(BurstId),
    /// It trails this burst, which has ended.
    Trails(BurstId),
}

/// What a Floor Taken did.
#[derive(Debug, Default)]
pub(super) struct Taken {
    /// The talker's burst, unless there are too many.
    pub(super) burst: Option<BurstId>,
    /// Whether the group's voice starts afresh.
    pub(super) fresh_start: bool,
    pub(super) ended: Ended,
}

pub(super) type Ended = ArrayVec<(BurstId, BurstEnd), MAX_TALKERS>;

#[derive(Debug, Default)]
#[repr(C)]
pub(super) struct Talkers {
    live: ArrayVec<Burst, MAX_TALKERS>,
    former: ArrayVec<Former, MAX_TALKERS>,
    concurrent: bool,
    /// What the last floor state said, for a burst whose voice comes before its Taken.
    class: Class,
}

impl Talkers {
    /// The number of bursts, and the first.
    pub(super) const HOT_BYTES: usize = size_of::<u64>() + std::mem::offset_of!(Burst, user);

    pub(super) fn live(&self) -> &[Burst] {
        &self.live
    }

    /// The burst that this talker is in, if any, which the packet keeps alive.
    #[inline]
    pub(super) fn continue_burst(&mut self, ssrc: Ssrc, now: Time) -> Option<BurstId> {
        let burst = self.live.iter_mut().find(|burst| burst.talker == Some(ssrc))?;
        burst.heard = now;
        Some(burst.id)
    }

    /// Places voice from an SSRC that is in no burst.
    pub(super) fn new_voice(
        &mut self,
        ssrc: Ssrc,
        now: Time,
        opened: &mut u64,
    ) -> Result<Voice, DropReason> {
        let former = self.former.iter().rfind(|former| former.may_be(ssrc, now)).copied();
        let just_left = former.is_some_and(|f| f.talker.is_some() && now < f.heard + TRAIL);

        let awaits_voice = |burst: &&mut Burst| burst.talker.is_none() && burst.announced;
        if let Some(burst) = self.live.iter_mut().find(awaits_voice) {
            burst.in_doubt_until = just_left.then(|| now + TRAIL);
            (burst.talker, burst.heard) = (Some(ssrc), now);
            let id = burst.id;
            self.former.retain(|former| former.talker.is_some_and(|talker| talker != ssrc));
            return Ok(Voice::Begins(id));
        }

        let rival = self.live.iter().find(|burst| !self.concurrent && !burst.is_reservation());
        match (former, rival) {
            (Some(Former { trail: Some((id, until)), .. }), None) if now < until => {
                return Ok(Voice::Trails(id));
            }
            (Some(Former { talker: Some(_), heard, .. }), Some(rival)) => {
                let has_floor = rival.announced && !rival.in_doubt() && now < heard + STRAGGLE;
                if has_floor || just_left && now < rival.heard + TRAIL {
                    let entries = self.former.iter_mut().filter(|f| f.talker == Some(ssrc));
                    entries.for_each(|former| former.heard = now);
                    return Err(DropReason::Straggler);
                }
            }
            _ => {}
        }

        let class = self.class;
        let successor = self.live.iter().position(|b| !self.concurrent || b.is_reservation());
        let burst = self.give_to(Some(ssrc), successor, now, opened)?;
        if !burst.in_doubt() {
            (burst.announced, burst.user, burst.class) = (false, None, class);
        }
        (burst.heard, burst.in_doubt_until) = (now, None);
        Ok(Voice::Begins(burst.id))
    }

    pub(super) fn taken(&mut self, message: &Message<'_>, now: Time, opened: &mut u64) -> Taken {
        let (ssrc, user) = (message.talker(), message.granted_party().map(UserHash::of));
        (self.concurrent, self.class) = (is_concurrent(message), class_of(message));
        let class = self.class;

        let find = |test: &dyn Fn(&Burst) -> bool| self.live.iter().position(test);
        let position = find(&|burst| ssrc.is_some() && burst.talker == ssrc)
            .or_else(|| find(&|burst| user.is_some() && burst.user == user))
            .or_else(|| {
                find(&|burst| !burst.announced && (ssrc.is_none() || burst.talker.is_none()))
            })
            .or_else(|| find(&|_| !self.concurrent));
        let before = position.and_then(|position| self.live.get(position)).copied();
        let old_talker = before.and_then(|burst| burst.talker);

        let talker = ssrc.or(old_talker);
        let Ok(burst) = self.give_to(talker, position, now, opened) else {
            return Taken::default();
        };
        let other_user = burst.user.zip(user).is_some_and(|(old, new)| old != new);
        let new_talker = talker.is_none() || talker != old_talker || other_user;
        let same_user = user.is_some() && burst.user == user;
        if ssrc.is_some() {
            burst.in_doubt_until = None;
        } else if talker.is_some() && !same_user {
            (burst.heard, burst.in_doubt_until) = (now, Some(now + TRAIL));
        }
        if new_talker {
            burst.heard = now;
        }
        (burst.announced, burst.user, burst.class) = (true, user, class);

        let (id, concurrent) = (burst.id, self.concurrent);
        let ended =
            self.end(now, |burst| (!concurrent && burst.id != id).then_some(BurstEnd::Floor));
        Taken { burst: Some(id), fresh_start: new_talker && self.live.len() == 1, ended }
    }

    pub(super) fn idle(&mut self, message: &Message<'_>, now: Time) -> Ended {
        (self.concurrent, self.class) = (false, class_of(message));
        // A reservation is for the talker to come; the server may still be repeating its Idle.
        self.end(now, |burst| (!burst.is_reservation()).then_some(BurstEnd::Floor))
    }

    pub(super) fn release(&mut self, message: &Message<'_>, now: Time) -> Ended {
        let (ssrc, user) = (message.talker(), message.user().map(UserHash::of));
        let by_ssrc = self.live.iter().find(|burst| ssrc.is_some() && burst.talker == ssrc);
        let by_user = || self.live.iter().find(|burst| user.is_some() && burst.user == user);
        let leaver = by_ssrc.or_else(by_user).map(|burst| burst.id);
        self.end(now, |burst| (Some(burst.id) == leaver).then_some(BurstEnd::Floor))
    }

    /// The burst that the next talker will have.
    pub(super) fn reserve(&mut self, now: Time, opened: &mut u64) -> Result<BurstId, DropReason> {
        let position = self.live.iter().position(|b| !self.concurrent || b.is_reservation());
        let talker = position.and_then(|position| self.live.get(position)?.talker);
        let burst = self.give_to(talker, position, now, opened)?;
        if burst.is_reservation() {
            burst.heard = now;
        }
        Ok(burst.id)
    }

    /// Ends the bursts that have had no voice for `silence`.
    pub(super) fn expire(&mut self, silence: Duration, now: Time) -> Ended {
        self.end(now, |burst| {
            let end = if burst.is_reservation() { BurstEnd::Lapsed } else { BurstEnd::Silence };
            (burst.deadline(silence) <= now).then_some(end)
        })
    }

    pub(super) fn next_expiry(&self, silence: Duration) -> Option<Time> {
        self.live.iter().map(|burst| burst.deadline(silence)).min()
    }

    /// Ends every burst and forgets every talker.
    pub(super) fn clear(&mut self) -> Ended {
        let Self { live, .. } = std::mem::take(self);
        live.iter().map(|burst| (burst.id, BurstEnd::CallEnded)).collect()
    }

    /// Gives the burst at `position`, or else a new one, to `talker`.
    fn give_to(
        &mut self,
        talker: Option<Ssrc>,
        position: Option<usize>,
        now: Time,
        opened: &mut u64,
    ) -> Result<&mut Burst, DropReason> {
        if position.is_none() {
            *opened += 1;
            let burst = Burst {
                id: BurstId(*opened),
                heard: now,
                talker: None,
                class: self.class,
                announced: false,
                user: None,
                in_doubt_until: None,
            };
            self.live.try_push(burst).map_err(|_| DropReason::TooManyTalkers)?;
        }
        let position = position.unwrap_or(self.live.len().saturating_sub(1));
        let burst = self.live.get_mut(position).ok_or(DropReason::TooManyTalkers)?;
        if burst.talker != talker {
            self.former.retain(|former| former.talker != talker);
            if burst.talker.is_some() {
                push_latest(
                    &mut self.former,
                    Former { talker: burst.talker, heard: now, trail: None },
                );
            }
            burst.talker = talker;
        }
        Ok(burst)
    }

    fn end(&mut self, now: Time, cause: impl Fn(&Burst) -> Option<BurstEnd>) -> Ended {
        let mut ended = Ended::new();
        self.live.retain(|burst| {
            let Some(end) = cause(burst) else { return true };
            if end == BurstEnd::Floor {
                let trail = Some((burst.id, now + TRAIL));
                push_latest(&mut self.former, Former { talker: burst.talker, heard: now, trail });
            }
            ended.extend([(burst.id, end)]);
            false
        });
        ended
    }
}

fn class_of(message: &Message<'_>) -> Class {
    let indicator = message.indicator();
    if indicator.has(Indicator::EMERGENCY) {
        Class::Emergency
    } else if indicator.has(Indicator::IMMINENT_PERIL) {
        Class::ImminentPeril
    } else {
        Class::Normal
    }
}
