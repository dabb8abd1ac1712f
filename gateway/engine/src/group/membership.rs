//! A group's subchannels, and how they come and go while it runs.

use std::sync::Arc;

use mbms_wire::DropReason;

use super::Group;
use super::conversation::Phase;
use super::media::Stream;
use super::state_log::Serial;
use super::talkers::Ended;
use crate::bearer::{Lane, Meter, Turn, Urgency};
use crate::context::{BearerKey, Context, GroupKey};
use crate::keyring::{Party, Seal};
use crate::rate_limit::Rate;
use crate::{BurstEnd, Delivery, GroupSpec, Sink, SubchannelSpec, Time};

/// A group's place on one bearer, and what it owes there.
#[derive(Debug)]
pub(crate) struct Subchannel {
    pub(super) bearer: BearerKey,
    pub(super) mapped_on: BearerKey,
    media_port: u16,
    pub(super) voice: bool,
    /// False while the call keeps off this bearer.
    pub(super) in_use: bool,
    /// How many of the group's listeners are in the bearer's coverage.
    pub(super) listeners: u32,
    /// The audience as the API has it.
    pub(super) told_audience: Option<u32>,
    /// When handsets could first learn where the conversation now is.
    pub(super) first_mapped: Time,
    pub(super) map: Option<Urgency>,
    pub(super) map_message: Box<[u8]>,
    pub(super) unmap: Option<Urgency>,
    pub(super) replay: bool,
    /// The first floor state that it has not sent.
    pub(super) next_state: Serial,
    pub(super) flood_meter: Meter,
    pub(super) floods: bool,
    /// The backlog queue, if any, in which each lane waits.
    map_queue: Option<Urgency>,
    floor_queue: Option<Urgency>,
}

impl Subchannel {
    pub(crate) fn new(bearer: BearerKey, mapped_on: BearerKey, place: &SubchannelSpec) -> Self {
        Self {
            bearer,
            mapped_on,
            media_port: place.media_port,
            voice: place.voice,
            in_use: false,
            listeners: 0,
            told_audience: None,
            first_mapped: Time::ZERO,
            map: None,
            map_message: Box::default(),
            unmap: None,
            replay: false,
            next_state: Serial::default(),
            flood_meter: Meter::default(),
            floods: false,
            map_queue: None,
            floor_queue: None,
        }
    }

    #[inline]
    pub(super) fn port(&self, stream: Stream) -> u16 {
        self.media_port.wrapping_add(stream as u16)
    }

    #[inline]
    pub(super) fn takes_voice(&self) -> bool {
        self.voice && self.in_use
    }

    pub(super) fn audience(&self) -> u32 {
        self.told_audience.unwrap_or(self.listeners)
    }

    /// The bearer on which a lane's messages go.
    pub(super) fn carrier(&self, lane: Lane) -> BearerKey {
        match lane {
            Lane::Map => self.mapped_on,
            Lane::Floor => self.bearer,
        }
    }

    pub(super) fn queued(&self, lane: Lane) -> Option<Urgency> {
        match lane {
            Lane::Map => self.map_queue,
            Lane::Floor => self.floor_queue,
        }
    }

    /// Moves a lane to the back of a backlog queue, or with `None` out of the backlog.
    pub(super) fn queue(
        &mut self,
        group: GroupKey,
        lane: Lane,
        urgency: Option<Urgency>,
        cx: &mut Context<'_, impl Sink>,
    ) {
        let Some(carrier) = cx.bearers.get(self.carrier(lane)) else { return };
        let turn = Turn { group, bearer: self.bearer, lane };
        let queue = match lane {
            Lane::Map => &mut self.map_queue,
            Lane::Floor => &mut self.floor_queue,
        };
        if let Some(old) = std::mem::replace(queue, urgency) {
            carrier.backlog.remove(turn, old);
        }
        if let Some(urgency) = urgency {
            carrier.backlog.push(turn, urgency);
        }
    }

    pub(super) fn release_slots(&self, ended: &Ended, cx: &mut Context<'_, impl Sink>) {
        if let Some(bearer) = cx.bearers.get(self.bearer).filter(|_| !ended.is_empty()) {
            for &(burst, end) in ended {
                bearer.release(burst, end, cx.now, &mut cx.out);
            }
            bearer.settle(None, cx.now, cx.wheel, &mut cx.out);
        }
    }

    fn is_same_place(&self, other: &Self) -> bool {
        (self.bearer, self.media_port, self.voice) == (other.bearer, other.media_port, other.voice)
    }

    fn join(&self, group: GroupKey, lane: Lane, cx: &mut Context<'_, impl Sink>) {
        if let Some(carrier) = cx.bearers.get(self.carrier(lane)) {
            carrier.add_lane(group);
        }
    }

    fn leave(&mut self, group: GroupKey, lane: Lane, cx: &mut Context<'_, impl Sink>) {
        self.queue(group, lane, None, cx);
        if let Some(carrier) = cx.bearers.get(self.carrier(lane)) {
            carrier.remove_lane(group);
        }
    }
}

impl Group {
    /// Takes new settings. A subchannel that stays where it is keeps its slots.
    pub(crate) fn update(
        &mut self,
        spec: Arc<GroupSpec>,
        wanted: Vec<Subchannel>,
        cx: &mut Context<'_, impl Sink>,
    ) {
        let stays = |old: &Subchannel| {
            spec.uri == self.spec.uri && wanted.iter().any(|new| new.is_same_place(old))
        };
        let (mut kept, dropped): (Vec<_>, Vec<_>) =
            std::mem::take(&mut self.subchannels).into_iter().partition(stays);
        dropped.into_iter().for_each(|subchannel| self.close(subchannel, cx));

        let first_map = (self.phase == Phase::Mapped).then_some(Urgency::New);
        for mut new in wanted {
            if let Some(position) = kept.iter().position(|old| old.is_same_place(&new)) {
                let mut old = kept.swap_remove(position);
                if old.mapped_on != new.mapped_on {
                    old.leave(self.key, Lane::Map, cx);
                    (old.mapped_on, old.map) = (new.mapped_on, first_map.filter(|_| old.in_use));
                    old.join(self.key, Lane::Map, cx);
                }
                new = old;
            } else {
                new.join(self.key, Lane::Map, cx);
                new.join(self.key, Lane::Floor, cx);
                new.next_state = self.floor.log.end();
            }
            new.prepare_map(&spec.uri, cx);
            self.subchannels.push(new);
        }

        self.follow_servers(&spec.servers);
        self.rate = Rate::per_second(spec.max_packet_rate);
        Party::update(&mut self.server_keys, &spec.server_keys, cx.out.keyring);
        self.bearer_seal = match cx.out.keyring.seal_for(spec.bearer_key.as_ref()) {
            Seal::Plain if spec.is_protected() => Seal::Missing,
            seal => seal,
        };
        let old = std::mem::replace(&mut self.spec, spec);
        if self.phase == Phase::Mapped && old.timers != self.spec.timers {
            cx.wheel.arm(self.mapping_timer, cx.now);
            cx.wheel.arm(self.replay_timer, cx.now);
        }
        if old.servers != self.spec.servers {
            self.server_floor = None;
        }
        self.place_listeners(&old, cx.now);
        self.choose_bearers(cx);
        self.review_listeners(cx);
    }

    pub(super) fn delivery(&self) -> Delivery {
        self.call_delivery.unwrap_or(self.spec.delivery)
    }

    /// Brings the call on to the bearers that its delivery and audience call for, and takes it off
    /// the others.
    pub(super) fn choose_bearers(&mut self, cx: &mut Context<'_, impl Sink>) {
        let (delivery, mapped) = (self.delivery(), self.phase == Phase::Mapped);
        let (ended, mut any_in_use) = (self.live_bursts_ending(), false);
        for subchannel in &mut self.subchannels {
            // Those without voice come last, and serve the others.
            let wanted = match delivery {
                _ if !subchannel.voice => any_in_use,
                Delivery::Mixed => subchannel.audience() >= self.spec.min_audience,
                Delivery::Unicast => false,
                Delivery::Broadcast => true,
            };
            any_in_use |= wanted;
            if std::mem::replace(&mut subchannel.in_use, wanted) == wanted || !mapped {
                continue;
            }
            subchannel.replay = wanted;
            if wanted {
                (subchannel.map, subchannel.unmap) = (Some(Urgency::New), None);
            } else {
                (subchannel.map, subchannel.unmap) = (None, Some(Urgency::New));
                subchannel.release_slots(&ended, cx);
            }
        }
        self.signal(cx);
        self.claim_slots(cx);
    }

    fn live_bursts_ending(&self) -> Ended {
        self.talkers.live().iter().map(|burst| (burst.id, BurstEnd::CallEnded)).collect()
    }

    /// Tells handsets at once that a bearer has a new name or address.
    pub(crate) fn map_again(&mut self, bearer: BearerKey, cx: &mut Context<'_, impl Sink>) {
        let moved =
            self.subchannels.iter_mut().filter(|s| [s.bearer, s.mapped_on].contains(&bearer));
        for subchannel in moved {
            subchannel.prepare_map(&self.spec.uri, cx);
            subchannel.map =
                (self.phase == Phase::Mapped && subchannel.in_use).then_some(Urgency::New);
        }
        self.signal(cx);
        self.review_listeners(cx);
    }

    pub(crate) fn destroy(&mut self, cx: &mut Context<'_, impl Sink>) {
        for subchannel in std::mem::take(&mut self.subchannels) {
            self.close(subchannel, cx);
        }
        self.remove_listeners(cx);
        for timer in [self.silence_timer, self.mapping_timer, self.replay_timer] {
            cx.wheel.destroy(timer);
        }
    }

    /// Leaves a bearer, with one Unmap: the subchannel may be another group's by the next.
    fn close(&self, mut subchannel: Subchannel, cx: &mut Context<'_, impl Sink>) {
        subchannel.release_slots(&self.live_bursts_ending(), cx);
        let mapped = self.phase == Phase::Mapped && subchannel.in_use
            || subchannel.unmap == Some(Urgency::New);
        if mapped && subchannel.send_unmap(&self.spec.uri, Urgency::New, cx).is_err() {
            cx.out.unsent(DropReason::SignallingOverflow);
        }
        subchannel.leave(self.key, Lane::Map, cx);
        subchannel.leave(self.key, Lane::Floor, cx);
    }
}
