//! Which bursts hold a bearer's slots, and which wait.

use std::cmp::Reverse;
use std::time::Duration;

use mbms_wire::Ssrc;
use smallvec::SmallVec;

use super::budget::SlotShare;
use crate::event::EventKind;
use crate::ids::GroupKey;
use crate::spec::{Class, Name};
use crate::status::{BearerStatus, BurstStatus};
use crate::time::Time;

/// How long a burst keeps its slot against one whose only advantage is a larger audience.
const MIN_HOLD_TIME: Duration = Duration::from_secs(1);

const USUAL_SLOTS: usize = 4;

/// Counts up, so that a lower ID is an older burst. No burst has the default.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct BurstId(pub(crate) u64);

/// Compared field by field; higher wins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct ClaimRank {
    /// False for a burst that may be no more than a stray packet. It takes only a free slot.
    pub(crate) is_firm: bool,
    pub(crate) class: Class,
    pub(crate) priority: u32,
    pub(crate) audience: u32,
}

/// A burst's request for a slot.
#[derive(Clone, Debug)]
pub(crate) struct SlotClaim {
    pub(crate) burst: BurstId,
    pub(crate) rank: ClaimRank,
    pub(crate) group: Name,
    pub(crate) key: GroupKey,
    pub(crate) talker: Option<Ssrc>,
}

/// What has become of a burst's slot, other than by its own start or end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SlotChange {
    /// It was refused or pre-empted.
    Denied,
    /// It got one after waiting.
    Gained,
}

impl SlotClaim {
    fn status(&self) -> BurstStatus {
        let Self { burst, rank, group, talker, .. } = self.clone();
        let ClaimRank { class, priority, audience, .. } = rank;
        BurstStatus { id: burst.0, group, talker, class, priority, audience }
    }

    /// Among equal ranks the oldest is promoted first and the newest evicted first.
    fn standing(&self) -> (ClaimRank, Reverse<BurstId>) {
        (self.rank, Reverse(self.burst))
    }
}

#[derive(Debug, Default)]
#[repr(C)]
pub(crate) struct SlotAdmission {
    /// The part of each slot that voice packets touch, kept apart from `usages` to stay in cache.
    slots: SmallVec<[BearerSlot; USUAL_SLOTS]>,
    usages: Vec<SlotUsage>,
    waiting: Vec<SlotClaim>,
    /// The latest change for each burst whose group has not been told yet.
    changes: Vec<(BurstId, GroupKey, SlotChange)>,
}

#[derive(Clone, Debug, Default)]
struct BearerSlot {
    /// The holder, or in a free slot the last one, whose trailing voice may still pass.
    user: BurstId,
    share: SlotShare,
}

#[derive(Clone, Debug, Default)]
struct SlotUsage {
    holder: Option<SlotClaim>,
    /// When it was last taken or freed.
    since: Time,
    /// When its holder, or its last one, came to it after waiting.
    promoted: Option<Time>,
}

impl SlotAdmission {
    pub(crate) const HOT_BYTES: usize = std::mem::offset_of!(Self, usages);

    /// The share of the slot that carries this burst's voice.
    #[inline]
    pub(crate) fn share_of(&mut self, burst: BurstId) -> Option<&mut SlotShare> {
        // Looking at every slot is cheaper than a branch that cannot be predicted.
        let slots = self.slots.as_mut_slice();
        let find = |slots: &[BearerSlot]| {
            slots.iter().zip(0..).fold(usize::MAX, |found, (slot, index)| {
                std::hint::select_unpredictable(slot.user == burst, index, found)
            })
        };
        // For the usual number the loop unrolls.
        let index =
            slots.as_array::<USUAL_SLOTS>().map_or_else(|| find(slots), |usual| find(usual));
        slots.get_mut(index).map(|slot| &mut slot.share)
    }

    /// Whether the burst has a slot, and has had it from its start or for `overlap`.
    pub(crate) fn has_settled(&self, burst: BurstId, overlap: Duration, now: Time) -> bool {
        let mut usages = self.slots.iter().zip(&self.usages).filter(|(slot, _)| slot.user == burst);
        usages.any(|(_, usage)| usage.promoted.is_none_or(|promoted| now >= promoted + overlap))
    }

    pub(crate) fn status(&self, bytes: u64) -> BearerStatus {
        let ranked = |mut claims: Vec<&SlotClaim>| {
            claims.sort_by_key(|claim| Reverse(claim.standing()));
            claims.into_iter().map(SlotClaim::status).collect()
        };
        let holders = self.usages.iter().filter_map(|usage| usage.holder.as_ref());
        BearerStatus {
            on_air: ranked(holders.collect()),
            waiting: ranked(self.waiting.iter().collect()),
            bytes,
        }
    }

    /// Makes room for this many claims, so that `put` never allocates.
    pub(crate) fn reserve(&mut self, claims: usize) {
        self.waiting.reserve_exact(claims.saturating_sub(self.waiting.len()));
        self.changes.reserve_exact(claims.saturating_sub(self.changes.len()));
    }

    pub(crate) fn next_change(&mut self) -> Option<(GroupKey, SlotChange)> {
        self.changes.pop().map(|(_, group, change)| (group, change))
    }

    fn note_change(&mut self, burst: BurstId, group: GroupKey, change: SlotChange) {
        self.changes.retain(|(other, ..)| *other != burst);
        self.changes.push((burst, group, change));
    }

    /// Adds a claim or brings it up to date, and says whether it is new. `settle` must follow.
    pub(crate) fn put(
        &mut self,
        claim: SlotClaim,
        now: Time,
        mut report: impl FnMut(&SlotClaim, EventKind),
    ) -> bool {
        let holders = self.usages.iter_mut().filter_map(|usage| usage.holder.as_mut());
        let Some(known) = holders.chain(&mut self.waiting).find(|c| c.burst == claim.burst) else {
            self.waiting.push(claim);
            return true;
        };
        let (burst, new_talker) = (claim.burst, known.talker != claim.talker);
        if new_talker || known.rank.class != claim.rank.class {
            report(&claim, EventKind::Changed);
        }
        *known = claim;
        if let Some(share) = self.share_of(burst).filter(|_| new_talker) {
            share.change_talker(now);
        }
        false
    }

    /// Stops the late packets of a withdrawn burst from using the slot that it had.
    pub(crate) fn forget(&mut self, burst: BurstId) {
        let slots = self.slots.iter_mut().filter(|slot| slot.user == burst);
        slots.for_each(|slot| slot.user = BurstId::default());
    }

    /// Withdraws a claim. `settle` must follow.
    pub(crate) fn remove(&mut self, burst: BurstId, now: Time) -> Option<SlotClaim> {
        self.changes.retain(|(other, ..)| *other != burst);
        if let Some(position) = self.waiting.iter().position(|claim| claim.burst == burst) {
            return Some(self.waiting.swap_remove(position));
        }
        self.usages.iter_mut().find_map(|usage| {
            let claim = usage.holder.take_if(|claim| claim.burst == burst)?;
            usage.since = now;
            Some(claim)
        })
    }

    /// Sets the number of slots. Free ones go first, then those of the lowest ranks. `settle`
    /// must follow.
    pub(crate) fn resize(&mut self, slots: usize, mut report: impl FnMut(&SlotClaim, EventKind)) {
        while self.usages.len() > slots {
            let usages = self.usages.iter().enumerate();
            let lowest =
                usages.min_by_key(|(_, usage)| usage.holder.as_ref().map(SlotClaim::standing));
            let Some((index, _)) = lowest else { break };
            self.slots.remove(index);
            if let Some(evicted) = self.usages.remove(index).holder {
                report(&evicted, EventKind::Preempted { by: None });
                // When the last slot goes, the whole bearer is paged.
                if slots > 0 {
                    self.note_change(evicted.burst, evicted.key, SlotChange::Denied);
                }
                self.waiting.push(evicted);
            }
        }
        self.slots.resize(slots, BearerSlot::default());
        self.usages.resize(slots, SlotUsage::default());
    }

    /// Gives slots to waiting bursts until none can get one. Returns when to call again if there is no
    /// further input. `newcomer` is a claim that has only just been put.
    pub(crate) fn settle(
        &mut self,
        mut newcomer: Option<BurstId>,
        now: Time,
        mut report: impl FnMut(&SlotClaim, EventKind),
    ) -> Option<Time> {
        let mut retry = None;
        while let Some((position, best)) =
            self.waiting.iter().enumerate().max_by_key(|(_, claim)| claim.standing())
        {
            let Some(index) = self.slot_for(best.rank, now) else {
                retry = self.usages.iter().filter_map(|usage| usage.yields_at(best.rank)).min();
                break;
            };
            let (Some(usage), Some(slot)) = (self.usages.get_mut(index), self.slots.get_mut(index))
            else {
                break;
            };
            let claim = self.waiting.swap_remove(position);
            let (burst, key) = (claim.burst, claim.key);
            let evicted = usage.holder.take().inspect(|evicted| {
                report(evicted, EventKind::Preempted { by: Some(claim.group.clone()) });
            });
            let is_new = newcomer.take_if(|newcomer| *newcomer == burst).is_some();
            report(&claim, if is_new { EventKind::Admitted } else { EventKind::Promoted });
            slot.user = burst;
            slot.share.change_talker(now);
            *usage =
                SlotUsage { holder: Some(claim), since: now, promoted: (!is_new).then_some(now) };
            if let Some(evicted) = evicted {
                self.note_change(evicted.burst, evicted.key, SlotChange::Denied);
                self.waiting.push(evicted);
            }
            if !is_new {
                self.note_change(burst, key, SlotChange::Gained);
            }
        }
        if let Some(refused) = self.waiting.iter().find(|claim| Some(claim.burst) == newcomer) {
            report(refused, EventKind::Refused);
            self.note_change(refused.burst, refused.key, SlotChange::Denied);
        }
        if self.changes.is_empty() { retry } else { Some(Time::ZERO) }
    }

    /// The slot that has been free longest, which spares trailing voice; else the lowest holder
    /// that yields.
    fn slot_for(&self, rank: ClaimRank, now: Time) -> Option<usize> {
        let usages = self.usages.iter().enumerate();
        let open = usages.filter(|(_, usage)| usage.yields_at(rank).is_some_and(|at| at <= now));
        let best = open
            .min_by_key(|(_, usage)| (usage.holder.as_ref().map(SlotClaim::standing), usage.since));
        best.map(|(index, _)| index)
    }
}

impl SlotUsage {
    /// From when a burst of this rank may take the slot, if ever.
    fn yields_at(&self, rank: ClaimRank) -> Option<Time> {
        let Some(SlotClaim { rank: held, .. }) = self.holder else { return Some(Time::ZERO) };
        if !(rank.is_firm && held.is_firm) {
            return rank.is_firm.then_some(Time::ZERO);
        }
        let (ours, theirs) = ((rank.class, rank.priority), (held.class, held.priority));
        if ours > theirs {
            return Some(Time::ZERO);
        }
        let outnumbers = u64::from(rank.audience) > 2 * u64::from(held.audience);
        (ours == theirs && outnumbers).then(|| self.since + MIN_HOLD_TIME)
    }
}
