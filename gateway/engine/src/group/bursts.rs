//! Keeps the bearers' claims in step with the group's bursts.

use mbms_wire::DropReason;

use super::conversation::Phase;
use super::talkers::Ended;
use super::{Group, Subchannel};
use crate::bearer::{Claim, Rank};
use crate::context::Context;
use crate::{BurstStatus, CallState, CommandError, GroupStatus, Name, Placement, Sink};

impl Group {
    pub(crate) fn status(&self) -> GroupStatus {
        let bursts = self.talkers.live().iter().map(|burst| BurstStatus {
            id: burst.id.0,
            group: self.spec.name.clone(),
            talker: burst.talker,
            class: burst.class.max(self.call_class),
            priority: self.spec.priority,
            audience: self
                .subchannels
                .iter()
                .map(Subchannel::audience)
                .fold(0, u32::saturating_add),
        });
        let places = self.spec.subchannels.iter().zip(&self.subchannels);
        let audience =
            places.filter_map(|(place, s)| Some((place.bearer.clone(), s.told_audience?)));
        let (class, delivery) = (Some(self.call_class), self.call_delivery);
        GroupStatus {
            in_conversation: self.phase == Phase::Mapped,
            bursts: bursts.collect(),
            call: CallState { class, delivery, audience: audience.collect() },
            listeners: self.listener_count(),
            number: self.floor.number_on_air(),
        }
    }

    pub(crate) fn reserve(
        &mut self,
        cx: &mut Context<'_, impl Sink>,
    ) -> Result<Vec<Placement>, DropReason> {
        let burst = self.talkers.reserve(cx.now, cx.bursts_opened)?;
        self.note_input(cx);
        self.claim_slots(cx);
        let subchannels = self.subchannels.iter().filter(|subchannel| subchannel.takes_voice());
        let placements = subchannels.filter_map(|subchannel| {
            let bearer = cx.bearers.get(subchannel.bearer)?;
            let admitted = bearer.is_on_air() && bearer.carries(burst);
            Some(Placement { bearer: bearer.spec().name.clone(), admitted })
        });
        Ok(placements.collect())
    }

    pub(crate) fn set_call_state(
        &mut self,
        CallState { class, delivery, audience }: &CallState,
        cx: &mut Context<'_, impl Sink>,
    ) -> Result<(), CommandError> {
        let places = &self.spec.subchannels;
        let is_ours = |bearer: &Name| places.iter().any(|p| p.voice && p.bearer == *bearer);
        if let Some((bearer, _)) = audience.iter().find(|(bearer, _)| !is_ours(bearer)) {
            return Err(CommandError::UnknownBearer(bearer.clone()));
        }
        for (place, subchannel) in places.iter().zip(&mut self.subchannels) {
            if let Some((_, size)) = audience.iter().rfind(|(bearer, _)| *bearer == place.bearer) {
                subchannel.told_audience = Some(*size);
            }
        }
        self.call_class = class.unwrap_or(self.call_class);
        self.call_delivery = delivery.or(self.call_delivery);
        self.choose_bearers(cx);
        self.review_listeners(cx);
        Ok(())
    }

    /// Tells every bearer of every live burst, with its present rank and talker.
    pub(super) fn claim_slots(&mut self, cx: &mut Context<'_, impl Sink>) {
        for subchannel in self.subchannels.iter().filter(|subchannel| subchannel.takes_voice()) {
            let Some(bearer) = cx.bearers.get(subchannel.bearer) else { continue };
            for burst in self.talkers.live() {
                let rank = Rank {
                    class: burst.class.max(self.call_class),
                    priority: self.spec.priority,
                    audience: subchannel.audience(),
                };
                let group = self.spec.name.clone();
                let claim = Claim { burst: burst.id, rank, group, talker: burst.talker };
                bearer.claim(claim, cx.now, cx.wheel, &mut cx.out);
            }
        }
        self.watch_for_silence(cx);
    }

    pub(super) fn release_slots(&mut self, ended: &Ended, cx: &mut Context<'_, impl Sink>) {
        for subchannel in &self.subchannels {
            subchannel.release_slots(ended, cx);
        }
    }
}
