//! What lets a group's floor state outlive the gateway that serves it.

use std::time::Duration;

use mbms_wire::floor::{Kind, Message};
use mbms_wire::{DropReason, Ssrc};

use super::Group;
use super::state_log::MAX_STATE;
use crate::context::Context;
use crate::{Numbering, Sink, Time};

/// For this long, a server's packet shows that the group's address is still this gateway's.
const FRESH: Duration = Duration::from_millis(500);

/// The state that a group is replaying.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SavedFloor {
    /// The Floor Taken or Floor Idle, as it went out.
    pub message: Vec<u8>,
    /// The talker of a Taken, once known.
    pub talker: Option<Ssrc>,
}

impl Group {
    /// Whether the gateway may signal for the group. Without a lease, only a server can vouch for it.
    #[inline]
    pub(super) fn is_vouched_for(&self, is_confirmed: bool, now: Time) -> bool {
        is_confirmed || self.from_server.server.is_some() && now < self.from_server.at + FRESH
    }

    /// Puts the group among those whose floor is to be saved.
    pub(super) fn note_floor_change(&mut self, cx: &mut Context<'_, impl Sink>) {
        if let Some(changed) = cx.changed_floors.as_mut()
            && !std::mem::replace(&mut self.floor.has_changed, true)
        {
            changed.push(self.key);
        }
    }

    /// What there is to replay, for a caller who has been told that it changed. This allocates.
    pub(crate) fn take_floor(&mut self) -> Option<SavedFloor> {
        self.floor.has_changed = false;
        let announced =
            self.talkers.live().iter().find(|burst| Some(burst.id) == self.floor.announced_burst());
        let talker = announced.and_then(|burst| burst.talker);
        Some(SavedFloor { message: self.floor.true_state(&self.talkers)?.into(), talker })
    }

    /// Takes up another gateway's last state, unless a packet has come. It goes out only as a
    /// replay. A Taken is replayed, and gets a slot, only once its talker is heard, since it may no
    /// longer be true.
    pub(crate) fn restore_floor(
        &mut self,
        saved: &SavedFloor,
        cx: &mut Context<'_, impl Sink>,
    ) -> Result<(), DropReason> {
        let message = Message::parse(&saved.message)?;
        let is_whole = match message.kind() {
            Kind::TAKEN => saved.talker.is_some(),
            kind => kind == Kind::IDLE && self.talkers.live().is_empty(),
        };
        let has_other_talker = self.talkers.live().iter().any(|burst| burst.talker != saved.talker);
        if !is_whole || has_other_talker || self.floor.number_on_air().is_some() {
            return Err(DropReason::StaleFloor);
        }
        // Later states may have gone out unsaved, so the gateway's own count goes on from beyond.
        let fresh = (self.spec.numbering == Numbering::Gateway).then(|| self.floor.next_number());
        let stamped = message.stamped(fresh.or(message.number()));
        let stamped = stamped.finish()?;
        if stamped.len() > MAX_STATE {
            return Err(DropReason::FloorTooLong);
        }
        self.note_input(cx);
        if let Some(number) = fresh {
            self.note_number(number, true, cx);
        }
        self.floor.note_restored(message.number());
        let state = self.floor.log.push(stamped);
        self.subchannels.iter_mut().for_each(|subchannel| subchannel.next_state = state.next());
        self.apply_state(&message, state, cx);
        if let Some((burst, talker)) = self.floor.announced_burst().zip(saved.talker) {
            self.talkers.name_talker(burst, talker);
        }
        // A talker who is silent for the moment has time to be heard first.
        cx.wheel.arm(self.replay_timer, cx.now + self.first_replay_delay());
        Ok(())
    }
}
