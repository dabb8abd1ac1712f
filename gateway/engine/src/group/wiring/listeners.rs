//! Listeners as they come, go and send.

use std::sync::Arc;

use mbms_wire::{Datagram, DropReason};

use crate::group::subchannels::SubchannelSet;
use crate::group::unicast::UnicastDelivery;
use crate::group::{AwakeGroup, CopyWork, GroupCall, GroupContext};
use crate::options::ListenerOptions;
use crate::output::Sink;
use crate::spec::{GroupSpec, ListenerSpec, Name};
use crate::time::Time;

impl AwakeGroup {
    /// Takes a datagram that is not from a server.
    #[inline(never)]
    pub(super) fn receive_from_listener(
        &mut self,
        datagram: &Datagram<'_>,
        cx: &mut GroupContext<'_, impl Sink>,
    ) -> Result<(), DropReason> {
        let unicast = self.unicast.as_mut().ok_or(DropReason::Stranger)?;
        let index =
            unicast.sender(datagram, &self.call, cx.out.keyring).ok_or(DropReason::Stranger)?;
        self.history.note_listener(datagram.from, cx.now);
        let outcome = unicast.receive(index, datagram.payload, &self.call, cx);
        if unicast.has_changed(index) {
            cx.out.listener_changed();
        }
        self.follow_requests();
        outcome
    }

    pub(crate) fn put_listener(
        &mut self,
        spec: Arc<ListenerSpec>,
        options: &ListenerOptions,
        cx: &mut GroupContext<'_, impl Sink>,
    ) {
        let GroupCall { key, subchannels, talkers, spec: group, .. } = &mut self.call;
        let unicast =
            self.unicast.get_or_insert_with(|| Box::new(UnicastDelivery::new(*key, cx.wheel)));
        let put = unicast.put(spec, options, group, cx);
        subchannels.count_listener(&put.old_places, -1);
        subchannels.count_listener(&put.places, 1);
        unicast.find_speakers(talkers, cx.now);
        self.choose_bearers(cx);
        if let Some(unicast) = self.unicast.as_mut().filter(|_| put.needs_state) {
            unicast.send_state_to(put.index, put.is_new, &self.call, cx);
        }
        // Its coming or going may have taken the call off a bearer.
        if self.call.spec.min_audience > 0 && !put.is_new {
            self.review_listeners(cx);
        }
    }

    pub(crate) fn remove_listener(&mut self, user: &str, cx: &mut GroupContext<'_, impl Sink>) {
        let Some(places) = self.unicast.as_mut().and_then(|it| it.remove(user, cx)) else { return };
        self.call.subchannels.count_listener(&places, -1);
        self.follow_requests();
        self.choose_bearers(cx);
        if self.call.spec.min_audience > 0 {
            self.review_listeners(cx);
        }
    }

    pub(crate) fn report_session(
        &mut self,
        user: &str,
        bearers: &[Name],
        has_joined: bool,
        cx: &mut GroupContext<'_, impl Sink>,
    ) -> Result<(), DropReason> {
        let unicast = self.unicast.as_mut().ok_or(DropReason::NoListener)?;
        unicast.report_session(user, (bearers, has_joined), &self.call, cx)
    }

    pub(crate) fn resend_state(&mut self, cx: &mut GroupContext<'_, impl Sink>) {
        self.unicast.iter_mut().for_each(|unicast| unicast.resend_state(&self.call, cx));
    }

    pub(crate) fn judge_probe(&mut self, cx: &mut GroupContext<'_, impl Sink>) {
        if let Some((unicast, probe)) = self.unicast.as_mut().zip(self.call.floor.probe.take()) {
            unicast.judge_probe(probe, &self.call, cx);
        }
    }

    pub(crate) fn give_up_grant(&mut self, cx: &mut GroupContext<'_, impl Sink>) {
        self.unicast.iter_mut().for_each(|unicast| unicast.release_held(None, &self.call, cx));
    }

    /// Brings the listeners in line with the group's new settings.
    pub(super) fn place_listeners(
        &mut self,
        old: &GroupSpec,
        cx: &mut GroupContext<'_, impl Sink>,
    ) {
        let Some(unicast) = &mut self.unicast else { return };
        let GroupCall { spec, subchannels, key, .. } = &mut self.call;
        if old.subchannels != spec.subchannels {
            cx.scheduler.for_each_job(*key, CopyWork::forget_coverage);
        }
        subchannels.forget_listeners();
        unicast.follow_group(old, spec, cx, |places| subchannels.count_listener(places, 1));
    }

    /// Sends the floor state to those whom a change in the group or its bearers moves to unicast.
    pub(super) fn review_listeners(&mut self, cx: &mut GroupContext<'_, impl Sink>) {
        if let Some(unicast) = self.unicast.as_mut().filter(|_| self.conversation.is_on()) {
            unicast.review(&self.call, cx);
        }
    }

    /// An Unmap makes handsets leave a subchannel, so their reports of it no longer hold.
    pub(super) fn end_sessions(
        &mut self,
        places: &SubchannelSet,
        cx: &mut GroupContext<'_, impl Sink>,
    ) {
        self.unicast.iter_mut().for_each(|it| it.end_sessions(places, &self.call.spec, cx));
    }

    /// Holds the replay of a Taken while a listener waits for its answer.
    pub(super) fn follow_requests(&mut self) {
        let until = self.unicast.as_ref().and_then(|unicast| unicast.unanswered_until());
        self.call.floor.replay.hold_until(until.unwrap_or(Time::ZERO));
    }
}
