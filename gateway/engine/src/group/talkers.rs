//! Who is talking in a group, as told by floor states and by voice, in whatever order they come.

use std::hash::BuildHasher;
use std::time::Duration;

use arrayvec::ArrayVec;
use mbms_wire::floor::{Indicator, Message};
use mbms_wire::{DropReason, Ssrc};
use rustc_hash::FxBuildHasher;

use super::former::{Exit, Formers, Ruling, TRAIL};
use crate::bearer::BurstId;
use crate::{BurstEnd, Class, Time};

/// The most talkers that a group has at once.
pub(crate) const MAX_TALKERS: usize = 4;

const RESERVATION: Duration = Duration::from_secs(1);

/// Stands for an MCPTT ID, which is too long to keep.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct UserHash(u64);

impl UserHash {
    pub(super) fn of(user: &[u8]) -> Self {
        Self(FxBuildHasher.hash_one(user))
    }

    pub(super) fn folded(self) -> u32 {
        (self.0 >> 32) as u32 ^ self.0 as u32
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
    /// Whether voice has come since then.
    voiced: bool,
    pub(super) user: Option<UserHash>,
    /// Set when a Taken names no SSRC and the voice in the burst may be the previous talker's.
    /// Voice after this time settles it.
    in_doubt_until: Option<Time>,
}

impl Burst {
    pub(super) fn is_talking(&self, now: Time) -> bool {
        self.voiced && now < self.heard + TRAIL
    }

    /// Whether the server has given the floor to this very SSRC.
    pub(super) fn has_floor(&self) -> bool {
        self.announced && !self.in_doubt()
    }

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
    formers: Box<Formers>,
    concurrent: bool,
    /// Whether they talk as equals, rather than one overriding the other.
    multi_talker: bool,
    /// What the last floor state said, for a burst whose voice comes before its Taken.
    class: Class,
}

impl Talkers {
    /// The number of bursts, and the first.
    pub(super) const HOT_BYTES: usize = size_of::<u64>() + std::mem::offset_of!(Burst, user);

    pub(super) fn live(&self) -> &[Burst] {
        &self.live
    }

    /// Gives a burst the talker that another gateway had heard in it.
    pub(super) fn name_talker(&mut self, id: BurstId, talker: Ssrc) {
        for burst in self.live.iter_mut().filter(|burst| burst.id == id) {
            (burst.talker, burst.in_doubt_until) = (Some(talker), None);
        }
    }

    /// When a live burst last had voice.
    pub(super) fn last_voice(&self) -> Option<Time> {
        self.live.iter().filter(|burst| burst.voiced).map(|burst| burst.heard).max()
    }

    /// Whether the talker in one live burst is to hear the voice of another.
    pub(super) fn hears(&self, own: BurstId, other: BurstId) -> bool {
        own != other && (self.multi_talker || other > own)
    }

    /// The burst that this talker is in, if any, which the packet keeps alive.
    #[inline]
    pub(super) fn continue_burst(&mut self, ssrc: Ssrc, now: Time) -> Option<BurstId> {
        let burst = self.live.iter_mut().find(|burst| burst.talker == Some(ssrc))?;
        (burst.heard, burst.voiced) = (now, true);
        Some(burst.id)
    }

    /// Places voice from an SSRC that is in no burst.
    pub(super) fn new_voice(
        &mut self,
        ssrc: Ssrc,
        now: Time,
        opened: &mut u64,
    ) -> Result<Voice, DropReason> {
        let awaits_voice = |burst: &&mut Burst| burst.talker.is_none() && burst.announced;
        if let Some(burst) = self.live.iter_mut().find(awaits_voice) {
            burst.in_doubt_until = self.formers.doubt(ssrc, burst.user, now);
            (burst.talker, burst.heard, burst.voiced) = (Some(ssrc), now, true);
            self.formers.forget(Some(ssrc), None);
            return Ok(Voice::Begins(burst.id));
        }

        let rival = self.live.iter().find(|burst| !self.concurrent && !burst.is_reservation());
        match self.formers.rule(ssrc, rival, now) {
            Ruling::Trails(burst) => return Ok(Voice::Trails(burst)),
            Ruling::Straggles => return Err(DropReason::Straggler),
            Ruling::NewTurn => {}
        }

        let class = self.class;
        let successor =
            self.live.iter().position(|b| !self.concurrent || b.is_reservation() || b.in_doubt());
        let burst = self.give_to(Some(ssrc), successor, Exit::Outtalked, now, opened)?;
        if !burst.in_doubt() {
            (burst.announced, burst.user, burst.class) = (false, None, class);
        }
        (burst.heard, burst.voiced, burst.in_doubt_until) = (now, true, None);
        Ok(Voice::Begins(burst.id))
    }

    pub(super) fn taken(&mut self, message: &Message<'_>, now: Time, opened: &mut u64) -> Taken {
        let (ssrc, user) = (message.talker(), message.granted_party().map(UserHash::of));
        (self.concurrent, self.class) = (is_concurrent(message), class_of(message));
        self.multi_talker = message.indicator().has(Indicator::MULTI_TALKER);
        let class = self.class;
        if self.concurrent {
            self.formers.forget_outtalked();
        }

        let find = |test: &dyn Fn(&Burst) -> bool| self.live.iter().position(test);
        let position = find(&|burst| ssrc.is_some() && burst.talker == ssrc)
            .or_else(|| find(&|burst| user.is_some() && burst.user == user))
            .or_else(|| {
                find(&|burst| !burst.announced && (ssrc.is_none() || burst.talker.is_none()))
            })
            .or_else(|| find(&|_| !self.concurrent));
        let old_talker = position.and_then(|position| self.live.get(position)?.talker);
        let talker = ssrc.or(old_talker);
        self.formers.forget(None, user.filter(|_| ssrc.is_none()));
        let Ok(burst) = self.give_to(talker, position, Exit::Overridden, now, opened) else {
            return Taken::default();
        };

        let same_user = burst.user.zip(user).map(|(old, new)| old == new);
        burst.in_doubt_until = match same_user {
            _ if ssrc.is_some() || talker.is_none() => None,
            Some(true) => burst.in_doubt_until.filter(|_| burst.in_doubt()),
            Some(false) => Some(Time::NEVER),
            None => Some(now + TRAIL),
        };
        let new_voice =
            talker.is_none() || talker != old_talker || ssrc.is_some() && same_user == Some(false);
        burst.voiced &= !new_voice;
        (burst.heard, burst.announced, burst.user, burst.class) = (now, true, user, class);

        let (id, concurrent) = (burst.id, self.concurrent);
        let ended =
            self.end(now, |burst| (!concurrent && burst.id != id).then_some(BurstEnd::Floor));
        Taken { burst: Some(id), fresh_start: new_voice && self.live.len() == 1, ended }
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
        let burst = self.give_to(talker, position, Exit::Overridden, now, opened)?;
        if burst.is_reservation() {
            burst.heard = now;
        }
        Ok(burst.id)
    }

    /// Ends the bursts that have had no voice for `silence`.
    pub(super) fn expire(&mut self, silence: Duration, now: Time) -> Ended {
        let ended = self.end(now, |burst| {
            let end = if burst.is_reservation() { BurstEnd::Lapsed } else { BurstEnd::Silence };
            (burst.deadline(silence) <= now).then_some(end)
        });
        // With its Idle lost, what the last Taken said must not colour the next call.
        if self.live.is_empty() && ended.iter().any(|(_, end)| *end == BurstEnd::Silence) {
            (self.concurrent, self.class) = (false, Class::Normal);
        }
        ended
    }

    pub(super) fn next_expiry(&self, silence: Duration) -> Option<Time> {
        self.live.iter().map(|burst| burst.deadline(silence)).min()
    }

    /// Ends every burst and forgets every talker.
    pub(super) fn clear(&mut self) -> Ended {
        (self.concurrent, self.multi_talker, self.class) = Default::default();
        *self.formers = Formers::default();
        std::mem::take(&mut self.live).iter().map(|burst| (burst.id, BurstEnd::CallEnded)).collect()
    }

    /// Gives the burst at `position`, or else a new one, to `talker`.
    fn give_to(
        &mut self,
        talker: Option<Ssrc>,
        position: Option<usize>,
        exit: Exit,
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
                voiced: false,
                user: None,
                in_doubt_until: None,
            };
            self.live.try_push(burst).map_err(|_| DropReason::TooManyTalkers)?;
        }
        let position = position.unwrap_or(self.live.len().saturating_sub(1));
        let burst = self.live.get_mut(position).ok_or(DropReason::TooManyTalkers)?;
        if burst.talker != talker {
            self.formers.forget(talker, None);
            if burst.talker.is_some() {
                // Voice that was in doubt was not the announced user's.
                let user = burst.user.filter(|_| !burst.in_doubt());
                self.formers.add(&Burst { user, ..*burst }, exit, now);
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
                self.formers.add(burst, Exit::Ended(burst.id), now);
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
