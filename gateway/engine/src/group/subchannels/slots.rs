//! A group's bursts on its bearers: their claims to slots, and the voice in those slots.

use std::ops::Range;
use std::time::Duration;

use mbms_wire::DropReason;

use super::{GroupSubchannels, StreamKind, SubchannelSet, SubchannelState};
use crate::bearer::{BurstId, ChecksummedPayload, SignalUrgency, SlotClaim, SlotRole};
use crate::command::Placement;
use crate::group::GroupContext;
use crate::group::history::PacketHistory;
use crate::group::state_log::FloorStateSerial;
use crate::group::talkers::{BurstEnds, GroupTalkers, VoiceSlot};
use crate::output::{PacketVerdict, Sink};

impl GroupSubchannels {
    /// Asks each bearer for a slot, or brings the request up to date.
    pub(in crate::group) fn claim(&self, claim: &SlotClaim, cx: &mut GroupContext<'_, impl Sink>) {
        for subchannel in self.taking_voice() {
            let Some(bearer) = cx.bearers.get(subchannel.bearer) else { continue };
            let mut claim = claim.clone();
            claim.rank.audience = subchannel.audience();
            bearer.claim(claim, cx.now, cx.wheel, &mut cx.out);
        }
    }

    pub(in crate::group) fn release(
        &self,
        ended: &BurstEnds,
        cx: &mut GroupContext<'_, impl Sink>,
    ) {
        self.0.iter().for_each(|subchannel| subchannel.release_slots(ended, cx));
    }

    /// Where a burst stands on each bearer. This allocates.
    pub(in crate::group) fn placements(
        &self,
        burst: BurstId,
        cx: &mut GroupContext<'_, impl Sink>,
    ) -> Vec<Placement> {
        let placements = self.taking_voice().filter_map(|subchannel| {
            let bearer = cx.bearers.get(subchannel.bearer)?;
            let admitted = bearer.is_on_air() && bearer.carries(burst);
            Some(Placement { bearer: bearer.spec().name.clone(), admitted })
        });
        placements.collect()
    }

    /// Sends a burst's packet on each of these places where it has a slot.
    #[inline]
    pub(in crate::group) fn broadcast(
        &mut self,
        (voice, stream, payload): (VoiceSlot, StreamKind, ChecksummedPayload<'_>),
        places: Range<usize>,
        talkers: &GroupTalkers,
        history: &mut PacketHistory,
        cx: &mut GroupContext<'_, impl Sink>,
    ) -> PacketVerdict {
        let mut verdict = PacketVerdict::default();
        let subchannels = self.0.get_mut(places).unwrap_or_default().iter_mut();
        for subchannel in subchannels.filter(|subchannel| subchannel.takes_voice()) {
            if subchannel.awaits_first_map() {
                subchannel.map_in_slot(voice.burst, cx);
            }
            let Some(bearer) = cx.bearers.get(subchannel.bearer) else { continue };
            let (slot, port) = ((voice.burst, voice.role), subchannel.port(stream));
            let mut outcome = bearer.send_in_slot(slot, port, payload, cx.now, &mut cx.out);
            if outcome == Err(DropReason::NoSlot) {
                outcome = subchannel.ride(voice.burst, port, payload, talkers, cx);
            }
            if let Err(reason) = outcome {
                cx.out.unsent(reason);
                history.note_held_back(subchannel.bearer, reason, cx.now);
            }
            verdict.add(outcome);
        }
        verdict
    }

    /// The subchannels that carry all these bursts: first those that handsets have had time to find,
    /// and then all.
    pub(in crate::group) fn coverage(
        &self,
        bursts: impl Iterator<Item = BurstId> + Clone,
        overlap: Duration,
        cx: &mut GroupContext<'_, impl Sink>,
    ) -> (SubchannelSet, SubchannelSet) {
        let (mut found, mut carrying, now) =
            (SubchannelSet::default(), SubchannelSet::default(), cx.now);
        for (place, subchannel) in self.0.iter().enumerate().filter(|(_, s)| s.takes_voice()) {
            let is_mapped =
                cx.bearers.get(subchannel.mapped_on).is_some_and(|carrier| carrier.is_on_air());
            let Some(bearer) =
                cx.bearers.get(subchannel.bearer).filter(|b| is_mapped && b.is_on_air())
            else {
                continue;
            };
            let has_carried_for =
                |time: Duration| bursts.clone().all(|burst| bearer.has_settled(burst, time, now));
            let is_found = subchannel.map != Some(SignalUrgency::New)
                && now >= subchannel.first_mapped + overlap;
            if is_found && has_carried_for(overlap) {
                found.add(place);
                carrying.add(place);
            } else if has_carried_for(Duration::ZERO) {
                carrying.add(place);
            }
        }
        (found, carrying)
    }

    /// The subchannels on which a state has gone out in good time.
    pub(in crate::group) fn having_sent(&self, state: FloorStateSerial) -> SubchannelSet {
        let mut sent = SubchannelSet::default();
        let done = self.0.iter().enumerate().filter(|(_, s)| s.next_state > state && !s.floods);
        done.for_each(|(place, _)| sent.add(place));
        sent
    }
}

impl SubchannelState {
    /// Sends a slotless burst's packet in the slot of another burst of the group, if that is allowed.
    #[cold]
    fn ride(
        &self,
        burst: BurstId,
        port: u16,
        payload: ChecksummedPayload<'_>,
        talkers: &GroupTalkers,
        cx: &mut GroupContext<'_, impl Sink>,
    ) -> Result<(), DropReason> {
        let bearer = cx.bearers.get(self.bearer).ok_or(DropReason::NoSlot)?;
        let host = talkers.hosts_for(burst, cx.now).find(|&host| bearer.carries(host));
        let slot = (host.ok_or(DropReason::NoSlot)?, SlotRole::Rider);
        bearer.send_in_slot(slot, port, payload, cx.now, &mut cx.out)
    }
}
