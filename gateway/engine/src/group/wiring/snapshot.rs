//! Saves and restores a group's floor state, so that another gateway can take the group over.

use mbms_wire::floor::{Kind, Message};
use mbms_wire::{Datagram, DropReason, rtcp};

use super::floor::check_length;
use crate::command::SavedFloor;
use crate::group::order::SequenceContinuity;
use crate::group::state_log::RelayedMessage;
use crate::group::talkers::{BurstEnds, FloorGrant, TalkerTurn};
use crate::group::{AwakeGroup, GroupCall, GroupContext};
use crate::output::Sink;
use crate::spec::Numbering;

impl AwakeGroup {
    /// Puts the group among those whose floor is to be saved.
    pub(super) fn note_floor_change(&mut self, cx: &mut GroupContext<'_, impl Sink>) {
        if let Some(changed) = cx.changed_floors.as_mut()
            && !std::mem::replace(&mut self.call.floor.has_changed, true)
        {
            changed.push(self.call.key);
        }
    }

    /// What there is to replay, for a caller who has been told that it changed. This allocates.
    pub(crate) fn take_floor(&mut self) -> Option<SavedFloor> {
        let GroupCall { floor, talkers, .. } = &mut self.call;
        floor.has_changed = false;
        let state = floor.log.relayed(floor.replay.standing()?)?;
        let mut message = state.bytes.to_vec();
        rtcp::set_sender(&mut message, state.sender);
        Some(SavedFloor { message, talker: talkers.latest().and_then(TalkerTurn::talker) })
    }

    /// Takes a packet that waited at the group's last gateway. Floor control that a newer state has
    /// overtaken is stale, whatever its number.
    pub(crate) fn receive_relayed(
        &mut self,
        datagram: &Datagram<'_>,
        cx: &mut GroupContext<'_, impl Sink>,
    ) -> Result<(), DropReason> {
        let floor = &self.call.floor;
        let is_overtaken = floor.order.accepted() != floor.relayed_states.into();
        if is_overtaken
            && rtcp::is_rtcp(datagram.payload)
            && self.call.servers.includes(datagram.from)
        {
            return Err(DropReason::StaleFloor);
        }
        let outcome = self.receive(datagram, cx);
        if !is_overtaken {
            self.call.floor.relayed_states = self.call.floor.order.accepted() as u8;
        }
        outcome
    }

    /// Takes up another gateway's last state, unless a packet has contradicted it. It goes out only
    /// as a replay. A Taken is replayed, and gets a slot, only once its talker is heard, since it
    /// may no longer be true.
    pub(crate) fn restore_floor(
        &mut self,
        saved: &SavedFloor,
        cx: &mut GroupContext<'_, impl Sink>,
    ) -> Result<(), DropReason> {
        let message = Message::parse(&saved.message)?;
        let talker = match (message.kind(), saved.talker) {
            (Kind::TAKEN, Some(talker)) => Some(talker),
            (Kind::IDLE, _) => None,
            _ => return Err(DropReason::StaleFloor),
        };
        let is_other = |turn: &TalkerTurn| talker.is_none() || turn.talker() != talker;
        if self.call.talkers.current().any(is_other) || self.call.floor.numbers.on_air().is_some() {
            return Err(DropReason::StaleFloor);
        }
        check_length(&message, true)?;
        self.note_input(cx);
        // Later states may have gone out unsaved, so the gateway's own count goes on from beyond.
        let is_latest =
            self.call.floor.numbers.own().is_some_and(|last| message.number() == Some(last));
        let fresh = (self.call.spec.numbering == Numbering::Gateway && !is_latest)
            .then(|| self.stamp(None, SequenceContinuity::GoesOn, Numbering::Gateway, cx));
        let stamped = message.stamped(fresh.or(message.number()));

        let GroupCall { floor, subchannels, talkers, .. } = &mut self.call;
        floor.numbers.restore(message.number());
        let state = RelayedMessage { bytes: stamped.finish()?, sender: message.sender() };
        let state = floor.log.push(state, cx.ssrc);
        subchannels.skip_states(&floor.log);
        match talker.filter(|_| !talkers.are_any()) {
            Some(talker) => {
                talkers.restore(FloorGrant::of(&message), talker, cx.now, cx.bursts_opened);
                floor.replay.start_taken(state, cx.now);
                self.follow_talkers(&BurstEnds::new(), cx);
            }
            None => self.apply_state(&message, FloorGrant::of(&message), state, cx),
        }
        self.start_repeats(cx);
        Ok(())
    }
}
