//! Changes to a group's settings and to its call.

use std::sync::Arc;

use mbms_wire::DropReason;

use crate::command::{CallState, CommandError, Placement};
use crate::group::subchannels::{GroupSubchannels, RunningCall, SubchannelSet};
use crate::group::{AwakeGroup, GroupCall, GroupContext, SubchannelState};
use crate::ids::BearerKey;
use crate::keyring::SealMode;
use crate::options::GroupOptions;
use crate::output::Sink;
use crate::spec::{Class, GroupSpec, Name};

impl AwakeGroup {
    /// Takes new settings. A subchannel that stays where it is keeps its slots.
    pub(crate) fn update(
        &mut self,
        spec: Arc<GroupSpec>,
        options: GroupOptions,
        wanted: Vec<SubchannelState>,
        cx: &mut GroupContext<'_, impl Sink>,
    ) {
        self.replace_subchannels(wanted, &spec.uri, cx);
        self.call.servers.update(&spec, cx.out.keyring);
        self.bearer_seal = match cx.out.keyring.seal_for(spec.bearer_key.as_ref()) {
            SealMode::Plain if spec.is_protected() => SealMode::Missing,
            seal => seal,
        };
        let old = std::mem::replace(&mut self.call.spec, spec);
        let old_options = std::mem::replace(&mut self.call.options, options);
        if self.conversation.is_on()
            && (old.timers, old_options) != (self.call.spec.timers, options)
        {
            self.conversation.begin(cx.now, cx.wheel);
            cx.wheel.arm(self.replay_timer, cx.now);
        }
        if old != self.call.spec {
            cx.out.call_changed();
        }
        if old.servers != self.call.spec.servers {
            self.call.floor.server = None;
        }
        self.place_listeners(&old, cx);
        self.choose_bearers(cx);
        self.review_listeners(cx);
    }

    pub(crate) fn destroy(&mut self, cx: &mut GroupContext<'_, impl Sink>) {
        self.replace_subchannels(Vec::new(), "", cx);
        if let Some(unicast) = self.unicast.take() {
            unicast.destroy(cx);
        }
        cx.out.changed_calls.note_removal(&self.call.spec.name, None);
        cx.scheduler.remove_group(self.call.key);
        self.conversation.destroy(cx.wheel);
        cx.wheel.destroy(self.silence_timer);
        cx.wheel.destroy(self.replay_timer);
    }

    /// Tells handsets at once that a bearer has a new name or address.
    pub(crate) fn map_again(&mut self, bearer: BearerKey, cx: &mut GroupContext<'_, impl Sink>) {
        let (subchannels, call) = self.running_call();
        subchannels.map_again(bearer, &call, cx);
        self.signal(cx);
        if !self.is_replay_periodic() {
            self.repeat_taken_now(Some(bearer), cx);
        }
        self.review_listeners(cx);
    }

    pub(crate) fn reserve(
        &mut self,
        cx: &mut GroupContext<'_, impl Sink>,
    ) -> Result<Vec<Placement>, DropReason> {
        let burst = self.call.talkers.reserve(cx.now, cx.bursts_opened)?;
        self.note_input(cx);
        self.claim_slots(cx);
        Ok(self.call.subchannels.placements(burst, cx))
    }

    pub(crate) fn set_call_state(
        &mut self,
        CallState { class, delivery, audience }: &CallState,
        cx: &mut GroupContext<'_, impl Sink>,
    ) -> Result<(), CommandError> {
        let GroupCall { spec, subchannels, .. } = &mut self.call;
        let place = |bearer: &Name| {
            let place = spec.subchannels.iter().position(|p| p.voice && p.bearer == *bearer);
            place.ok_or_else(|| CommandError::UnknownBearer(bearer.clone()))
        };
        audience.iter().try_for_each(|(bearer, _)| place(bearer).map(drop))?;
        for (bearer, size) in audience {
            subchannels.tell_audience(place(bearer)?, *size);
        }
        self.call.class = class.unwrap_or(self.call.class);
        self.call.delivery = delivery.or(self.call.delivery);
        cx.out.call_changed();
        self.choose_bearers(cx);
        self.review_listeners(cx);
        Ok(())
    }

    pub(crate) fn end_call(&mut self, cx: &mut GroupContext<'_, impl Sink>) {
        self.end_conversation(cx);
        (self.call.class, self.call.delivery) = (Class::Normal, None);
        self.call.subchannels.forget_told_audiences();
        cx.out.call_changed();
        self.choose_bearers(cx);
    }

    /// Puts the call on the bearers that its delivery and audience call for, and on no others.
    pub(super) fn choose_bearers(&mut self, cx: &mut GroupContext<'_, impl Sink>) {
        let rule = (self.call.delivery(), self.call.spec.min_audience);
        let (subchannels, call) = self.running_call();
        let (left, has_gained) = subchannels.choose(rule, &call, cx);
        if left != SubchannelSet::default() {
            self.end_sessions(&left, cx);
        }
        if has_gained {
            self.call.floor.replay.note_due(cx.now);
            self.await_first_repeat(cx);
        }
        if self.call.subchannels.owe_mapping() {
            self.signal(cx);
        }
        self.claim_slots(cx);
    }

    fn replace_subchannels(
        &mut self,
        wanted: Vec<SubchannelState>,
        uri: &str,
        cx: &mut GroupContext<'_, impl Sink>,
    ) {
        let next_state = self.call.floor.log.end();
        let (subchannels, call) = self.running_call();
        subchannels.replace((wanted, uri), &call, next_state, cx);
    }

    fn running_call(&mut self) -> (&mut GroupSubchannels, RunningCall<'_>) {
        let GroupCall { subchannels, spec, key, talkers, floor, .. } = &mut self.call;
        // A group has bursts or slots that are draining, and never both.
        let bursts =
            if floor.draining.is_empty() { talkers.all_ending() } else { floor.draining.clone() };
        let is_mapped = self.conversation.is_on();
        (subchannels, RunningCall { group: *key, uri: &spec.uri, is_mapped, bursts })
    }
}
