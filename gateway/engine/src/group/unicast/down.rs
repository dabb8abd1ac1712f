//! Who gets a packet from the server by unicast.

use std::time::Duration;

use mbms_wire::floor::{Kind, Message};
use mbms_wire::{DropReason, Ssrc};

use super::fan_out::{Reach, Task};
use super::roster::{Coverage, Index, Listener, Owed};
use super::tell;
use crate::bearer::{BurstId, Urgency};
use crate::context::Context;
use crate::group::Group;
use crate::group::conversation::Phase;
use crate::group::media::Stream;
use crate::group::state_log::Serial;
use crate::group::talkers::UserHash;
use crate::{Delivery, Sink};

/// How long a listener has to answer a probe. It covers the radio's scheduling delay.
const PROBE_PATIENCE: Duration = Duration::from_millis(1500);

impl Group {
    /// Gives a burst's voice or report to those who will not hear it on a bearer.
    #[inline(never)]
    pub(in crate::group) fn unicast_media(
        &mut self,
        burst: BurstId,
        talker: Ssrc,
        stream: Stream,
        packet: &[u8],
        cx: &mut Context<'_, impl Sink>,
    ) -> Result<(), DropReason> {
        let unicast = self.unicast.as_ref().filter(|_| self.delivery() != Delivery::Broadcast);
        let speakers = &unicast.ok_or(DropReason::NoSlot)?.speakers;
        let mut reach = Reach::beyond(self.coverage([burst].into_iter(), cx), cx.now);
        reach.never.extend(speakers.of(burst));
        for (own, speaker) in speakers.live(self.talkers.live()).filter(|&(own, _)| own != burst) {
            let list =
                if self.talkers.hears(own, burst) { &mut reach.always } else { &mut reach.never };
            list.extend([speaker]);
        }
        let is_alone = self.talkers.live().len() <= 1;
        self.fan_out(Task::Media { stream, talker, is_alone }, reach, packet, cx)
    }

    /// Who a new state must reach because of the bursts that it is about to end.
    pub(in crate::group) fn reach_before_state(
        &self,
        cx: &mut Context<'_, impl Sink>,
    ) -> Option<Reach> {
        self.unicast.is_some().then(|| self.reach_of_state(cx))
    }

    pub(in crate::group) fn unicast_state(
        &mut self,
        kind: Kind,
        serial: Serial,
        state: &[u8],
        before: Reach,
        cx: &mut Context<'_, impl Sink>,
    ) {
        let mut reach = self.reach_of_state(cx);
        reach.coverage.intersect(&before.coverage);
        reach.always.extend(before.always);
        let Some(unicast) = &mut self.unicast else { return };
        if kind == Kind::IDLE {
            (unicast.speakers.granted, unicast.floor_holder) = (None, None);
        }
        let own_taken = self.floor.announced_burst().filter(|_| kind == Kind::TAKEN);
        reach.never.extend(own_taken.and_then(|burst| unicast.speakers.of(burst)));

        let probe = self
            .spec
            .probe
            .filter(|_| kind != Kind::RELEASE_MULTI_TALKER && cx.now >= unicast.next_probe);
        let can_answer = |(index, listener): (Index, &Listener)| {
            listener.spec.connected && reach.leaves_to_bearer(index, listener)
        };
        let probe = probe.filter(|_| unicast.roster.iter().any(can_answer));
        if let Some(probe) = probe {
            unicast.next_probe = cx.now + probe.interval.max(PROBE_PATIENCE * 4 / 3);
            cx.wheel.arm(unicast.probe_timer, cx.now + PROBE_PATIENCE);
            self.floor.probe = Some(serial);
        }
        // Nobody needing it is no fault, and a backlog has been counted.
        let _ = self.fan_out(Task::State { kind, probes: probe.is_some() }, reach, state, cx);
    }

    /// Sends the floor state to those whom a change in the group or its bearers moves to unicast.
    pub(in crate::group) fn review_listeners(&mut self, cx: &mut Context<'_, impl Sink>) {
        if self.unicast.is_some() && self.phase == Phase::Mapped {
            let reach = self.reach_of_state(cx);
            let _ = self.fan_out(Task::Review, reach, &[], cx);
        }
    }

    /// Sends the floor state to a listener who has just joined, or moved to unicast.
    pub(super) fn greet(&mut self, index: Index, is_new: bool, cx: &mut Context<'_, impl Sink>) {
        let mut reach = self.reach_of_state(cx);
        reach.always.extend(is_new.then_some(index));
        if let Some(listener) =
            self.unicast.as_mut().and_then(|unicast| unicast.roster.get_mut(index))
        {
            listener.on_unicast = false;
        }
        self.visit(Task::Review, &reach, &[], index.0..index.0 + 1, cx);
    }

    pub(crate) fn resend_state(&mut self, cx: &mut Context<'_, impl Sink>) {
        let Some(unicast) = &mut self.unicast else { return };
        unicast.resend_is_armed = false;
        let _ = self.fan_out(Task::Resend, Reach::beyond(Coverage::default(), cx.now), &[], cx);
    }

    /// Counts a miss for each listener who has not answered, where the probe did go out.
    pub(crate) fn judge_probe(&mut self, cx: &mut Context<'_, impl Sink>) {
        let Some(probe) = self.floor.probe.take() else { return };
        let mut aired = self.coverage(std::iter::empty(), cx);
        let mut sent = Coverage::default();
        let subchannels = self.subchannels.iter().enumerate();
        subchannels
            .filter(|(_, s)| s.next_state > probe && !s.floods)
            .for_each(|(place, _)| sent.add(place));
        aired.intersect(&sent);
        let _ = self.fan_out(Task::Judge, Reach::beyond(aired, cx.now), &[], cx);
    }

    /// Passes on a floor message that is for one participant.
    pub(in crate::group) fn answer_listener(
        &mut self,
        message: &Message<'_>,
        bytes: &[u8],
        cx: &mut Context<'_, impl Sink>,
    ) -> Result<(), DropReason> {
        let unicast = self.unicast.as_mut().ok_or(DropReason::NoListener)?;
        let roster = &mut unicast.roster;
        let by_reference =
            message.reference().and_then(|reference| roster.with_reference(reference));
        // A message that names a user is for nobody else, whatever its SSRC.
        let index = by_reference.or_else(|| match message.user() {
            Some(user) => roster.with_user(UserHash::of(user)),
            None => roster.with_ssrc(message.talker().unwrap_or(message.sender())),
        });
        let index = index.ok_or(DropReason::NoListener)?;
        let listener = roster.get_mut(index).ok_or(DropReason::NoListener)?;
        if by_reference.is_some() {
            tell(&self.spec, listener, message.without_reference().finish()?, &mut cx.out)?;
        } else {
            tell(&self.spec, listener, bytes, &mut cx.out)?;
        }
        match message.kind() {
            Kind::GRANTED => {
                // What it is still owed is older than its own turn.
                (listener.granted, listener.owed) = (Some(cx.now), Owed::default());
                let speaks =
                    unicast.speakers.live(self.talkers.live()).any(|(_, speaker)| speaker == index);
                unicast.speakers.granted = (!speaks).then_some((index, cx.now));
                unicast.floor_holder = Some((index, cx.now));
            }
            Kind::DENY | Kind::REVOKE => {
                unicast.speakers.granted.take_if(|(to, _)| *to == index);
            }
            _ => {}
        }
        Ok(())
    }

    /// A state goes to whoever talks, and to whoever lacks a bearer that carries every burst.
    fn reach_of_state(&self, cx: &mut Context<'_, impl Sink>) -> Reach {
        let live = self.talkers.live();
        let mut reach = Reach::beyond(self.coverage(live.iter().map(|burst| burst.id), cx), cx.now);
        reach.falls_back = self.delivery() != Delivery::Broadcast;
        let speakers = self.unicast.iter().flat_map(|unicast| unicast.speakers.live(live));
        reach.always.extend(speakers.map(|(_, speaker)| speaker));
        reach
    }

    /// The subchannels that handsets have had time to find, and that carry all these bursts.
    fn coverage(
        &self,
        bursts: impl Iterator<Item = BurstId> + Clone,
        cx: &mut Context<'_, impl Sink>,
    ) -> Coverage {
        let (mut coverage, overlap, now) = (Coverage::default(), self.spec.timers.overlap, cx.now);
        for (place, subchannel) in
            self.subchannels.iter().enumerate().filter(|(_, s)| s.takes_voice())
        {
            let is_found = subchannel.map != Some(Urgency::New)
                && now >= subchannel.first_mapped + overlap
                && cx.bearers.get(subchannel.mapped_on).is_some_and(|carrier| carrier.is_on_air());
            let Some(bearer) =
                cx.bearers.get(subchannel.bearer).filter(|b| is_found && b.is_on_air())
            else {
                continue;
            };
            if bursts.clone().all(|burst| bearer.has_settled(burst, overlap, now)) {
                coverage.add(place);
            }
        }
        coverage
    }
}
