//! A group's subchannels: how they come and go, and what each is to send.
//!
//! The methods here only note what is due. `signalling` sends it, and `slots` carries the voice.

mod signalling;
mod slots;
mod subchannel;

use mbms_wire::DropReason;
use mbms_wire::subchannel::Dialect;
use smallvec::SmallVec;

pub(super) use self::signalling::SignalData;
pub(crate) use self::subchannel::SubchannelState;
use super::replay::QUICK_REPEATS;
use super::state_log::{FloorStateLog, FloorStateSerial};
use super::talkers::BurstEnds;
use crate::bearer::{SignalKind, SignalUrgency};
use crate::group::GroupContext;
use crate::ids::{BearerKey, GroupKey};
use crate::output::Sink;
use crate::prefetch;
use crate::spec::Delivery;

/// The port within a subchannel, counted from its media port.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum StreamKind {
    Voice = 0,
    Reports = 1,
    Floor = 2,
}

/// One bit for each of a group's voice subchannels.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct SubchannelSet([u64; 16]);

impl SubchannelSet {
    pub(super) const ALL: Self = Self([u64::MAX; _]);

    pub(super) fn add(&mut self, place: usize) {
        if let Some(word) = self.0.get_mut(place / 64) {
            *word |= 1 << (place % 64);
        }
    }

    pub(super) fn intersect(&mut self, other: &Self) {
        self.0.iter_mut().zip(other.0).for_each(|(word, other)| *word &= other);
    }

    #[inline]
    pub(super) fn has(&self, place: u16) -> bool {
        self.0.get(usize::from(place / 64)).is_some_and(|word| word >> (place % 64) & 1 == 1)
    }
}

/// The call as it stands, for subchannels that join or leave it.
pub(super) struct RunningCall<'a> {
    pub(super) group: GroupKey,
    /// The URI under which it has been mapped.
    pub(super) uri: &'a str,
    pub(super) is_mapped: bool,
    pub(super) bursts: BurstEnds,
}

/// In the order of the group's spec.
#[derive(Debug, Default)]
pub(super) struct GroupSubchannels(SmallVec<[SubchannelState; 1]>);

impl GroupSubchannels {
    pub(super) fn iter(&self) -> impl Iterator<Item = &SubchannelState> {
        self.0.iter()
    }

    #[inline]
    pub(super) fn count(&self) -> usize {
        self.0.len()
    }

    /// How many listeners are in their coverage, counting each once for each bearer.
    pub(super) fn listeners(&self) -> usize {
        self.taking_voice().map(|subchannel| subchannel.listeners as usize).sum()
    }

    /// Whether a first Map or an Unmap is due on any.
    pub(super) fn owe_mapping(&self) -> bool {
        self.0
            .iter()
            .any(|subchannel| subchannel.map.max(subchannel.unmap) == Some(SignalUrgency::New))
    }

    #[inline]
    pub(super) fn prefetch_map(&self) {
        self.0.first().inspect(|subchannel| prefetch::whole(&*subchannel.map_message));
    }

    /// Takes a new list. A subchannel that stays where it is keeps its slots.
    pub(super) fn replace(
        &mut self,
        (wanted, uri): (Vec<SubchannelState>, &str),
        call: &RunningCall<'_>,
        next_state: FloorStateSerial,
        cx: &mut GroupContext<'_, impl Sink>,
    ) {
        let stays = |old: &SubchannelState| {
            uri == call.uri && wanted.iter().any(|new| new.is_same_place(old))
        };
        let (mut kept, dropped): (Vec<_>, Vec<_>) = self.0.drain(..).partition(stays);
        dropped.into_iter().for_each(|subchannel| subchannel.close(call, cx));

        for mut new in wanted {
            if let Some(position) = kept.iter().position(|old| old.is_same_place(&new)) {
                let mut old = kept.swap_remove(position);
                if old.mapped_on != new.mapped_on {
                    old.leave(call.group, SignalKind::Map, cx);
                    old.mapped_on = new.mapped_on;
                    old.map = (call.is_mapped && old.in_use).then_some(SignalUrgency::New);
                    old.join(call.group, SignalKind::Map, cx);
                }
                new = old;
            } else {
                new.join(call.group, SignalKind::Map, cx);
                new.join(call.group, SignalKind::Floor, cx);
                new.next_state = next_state;
            }
            new.prepare_map(uri, cx);
            self.0.push(new);
        }
    }

    /// Brings the call on to the bearers that its delivery and audience call for, and takes it off
    /// the others. Says which it has left, and whether it has gained any.
    pub(super) fn choose(
        &mut self,
        (delivery, min_audience): (Delivery, u32),
        call: &RunningCall<'_>,
        cx: &mut GroupContext<'_, impl Sink>,
    ) -> (SubchannelSet, bool) {
        let (mut left, mut has_gained, mut any_in_use) = (SubchannelSet::default(), false, false);
        for (place, subchannel) in self.0.iter_mut().enumerate() {
            // Those without voice come last, and serve the others.
            let wanted = match delivery {
                _ if !subchannel.voice => any_in_use,
                Delivery::Mixed => subchannel.audience() >= min_audience,
                Delivery::Unicast => false,
                Delivery::Broadcast => true,
            };
            any_in_use |= wanted;
            if std::mem::replace(&mut subchannel.in_use, wanted) == wanted || !call.is_mapped {
                continue;
            }
            if wanted {
                (subchannel.map, subchannel.unmap, has_gained) =
                    (Some(SignalUrgency::New), None, true);
                subchannel.replay_now();
            } else {
                (subchannel.map, subchannel.unmap) = (None, Some(SignalUrgency::New));
                (subchannel.replay, subchannel.paging) = (false, false);
                subchannel.release_slots(&call.bursts, cx);
                left.add(place);
            }
        }
        (left, has_gained)
    }

    /// Follows a bearer to a new name or address.
    pub(super) fn map_again(
        &mut self,
        bearer: BearerKey,
        call: &RunningCall<'_>,
        cx: &mut GroupContext<'_, impl Sink>,
    ) {
        for subchannel in self.0.iter_mut().filter(|s| [s.bearer, s.mapped_on].contains(&bearer)) {
            subchannel.prepare_map(call.uri, cx);
            subchannel.map = (call.is_mapped && subchannel.in_use).then_some(SignalUrgency::New);
        }
    }

    pub(super) fn map(&mut self, urgency: SignalUrgency) {
        for subchannel in self.in_use() {
            (subchannel.map, subchannel.unmap) = (subchannel.map.max(Some(urgency)), None);
        }
    }

    pub(super) fn unmap(&mut self, urgency: SignalUrgency) {
        for subchannel in self.in_use() {
            (subchannel.map, subchannel.unmap) = (None, subchannel.unmap.max(Some(urgency)));
            subchannel.paging = false;
        }
    }

    pub(super) fn page(&mut self, bearer: BearerKey, cx: &mut GroupContext<'_, impl Sink>) {
        let pages = cx.bearers.get(bearer).is_some_and(|bearer| {
            bearer.options().paging && bearer.spec().dialect == Dialect::Mcmc
        });
        self.in_use().filter(|s| s.voice && s.bearer == bearer).for_each(|s| s.paging = pages);
    }

    /// Takes note of the log's newest state, and counts those that it has given up for it.
    pub(super) fn note_state(&mut self, log: &FloorStateLog, cx: &mut GroupContext<'_, impl Sink>) {
        let state = log.latest().map_or(&[][..], |state| state.bytes);
        for subchannel in &mut self.0 {
            subchannel.replay = false;
            if !subchannel.in_use {
                subchannel.next_state = log.end();
                continue;
            }
            if let Some(bearer) = cx.bearers.get(subchannel.bearer) {
                subchannel.floods = bearer.floods(&mut subchannel.flood_meter, state, cx.now);
            }
            while subchannel.next_state < log.oldest() {
                subchannel.next_state = subchannel.next_state.next();
                cx.out.unsent(DropReason::SignallingOverflow);
            }
        }
    }

    /// Passes over the states that are in the log.
    pub(super) fn skip_states(&mut self, log: &FloorStateLog) {
        self.0.iter_mut().for_each(|subchannel| subchannel.next_state = log.end());
    }

    /// Gives up all that waits for room on a bearer.
    pub(super) fn forget_signalling(&mut self, log: &FloorStateLog) {
        self.skip_states(log);
        for it in self.0.iter_mut() {
            (it.map, it.unmap, it.paging, it.replay) = (None, None, false, false);
        }
    }

    pub(super) fn owe_states(&self, log: &FloorStateLog) -> bool {
        self.0.iter().any(|subchannel| subchannel.next_state < log.end())
    }

    /// Whether a repeat still waits for room.
    pub(super) fn owe_replay(&self) -> bool {
        self.0.iter().any(|subchannel| subchannel.replay)
    }

    pub(super) fn replay(&mut self) {
        self.in_use().for_each(|subchannel| subchannel.replay = true);
    }

    /// Repeats the state at once, on one bearer or on all, as the first of its quick repeats.
    pub(super) fn replay_now(&mut self, only: Option<BearerKey>) {
        self.in_use()
            .filter(|s| only.is_none_or(|only| s.bearer == only))
            .for_each(SubchannelState::replay_now);
    }

    pub(super) fn start_quick_repeats(&mut self) {
        self.0.iter_mut().for_each(|subchannel| subchannel.quick_repeats = QUICK_REPEATS);
    }

    /// Makes one quick repeat due where any are left, and says whether more remain.
    pub(super) fn repeat_quickly(&mut self) -> bool {
        self.in_use().filter(|s| s.quick_repeats > 0).fold(false, |has_more, subchannel| {
            (subchannel.replay, subchannel.quick_repeats) = (true, subchannel.quick_repeats - 1);
            has_more || subchannel.quick_repeats > 0
        })
    }

    pub(super) fn tell_audience(&mut self, place: usize, size: u32) {
        self.0.get_mut(place).into_iter().for_each(|s| s.told_audience = Some(size));
    }

    pub(super) fn forget_told_audiences(&mut self) {
        self.0.iter_mut().for_each(|subchannel| subchannel.told_audience = None);
    }

    /// Adds a listener to the audience of these places, or with -1 takes it away.
    pub(super) fn count_listener(&mut self, places: &[u16], change: i32) {
        for &place in places {
            if let Some(subchannel) = self.0.get_mut(usize::from(place)) {
                subchannel.listeners = subchannel.listeners.saturating_add_signed(change);
            }
        }
    }

    pub(super) fn forget_listeners(&mut self) {
        self.0.iter_mut().for_each(|subchannel| subchannel.listeners = 0);
    }

    fn taking_voice(&self) -> impl Iterator<Item = &SubchannelState> {
        self.0.iter().filter(|subchannel| subchannel.takes_voice())
    }

    fn in_use(&mut self) -> impl Iterator<Item = &mut SubchannelState> {
        self.0.iter_mut().filter(|subchannel| subchannel.in_use)
    }
}

impl SubchannelState {
    fn replay_now(&mut self) {
        (self.replay, self.quick_repeats) = (true, QUICK_REPEATS - 1);
    }

    /// Leaves a bearer, with one Unmap: the subchannel may be another group's by the next.
    fn close(mut self, call: &RunningCall<'_>, cx: &mut GroupContext<'_, impl Sink>) {
        self.release_slots(&call.bursts, cx);
        let is_mapped = call.is_mapped && self.in_use || self.unmap == Some(SignalUrgency::New);
        if is_mapped && self.send_unmap(call.uri, SignalUrgency::New, cx).is_err() {
            cx.out.unsent(DropReason::SignallingOverflow);
        }
        self.leave(call.group, SignalKind::Map, cx);
        self.leave(call.group, SignalKind::Floor, cx);
    }
}
