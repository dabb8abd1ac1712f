//! A group's subchannel on one bearer, and the signalling that is due there.

use mbms_wire::subchannel::{self, AUDIO_LINE, FLOOR_LINE, Message};

use super::StreamKind;
use crate::bearer::{BacklogEntry, LeakyBucket, SignalKind, SignalUrgency};
use crate::group::GroupContext;
use crate::group::state_log::FloorStateSerial;
use crate::group::talkers::BurstEnds;
use crate::ids::{BearerKey, GroupKey};
use crate::output::Sink;
use crate::spec::SubchannelSpec;
use crate::time::Time;

#[derive(Debug, Default)]
pub(crate) struct SubchannelState {
    pub(super) bearer: BearerKey,
    pub(super) mapped_on: BearerKey,
    media_port: u16,
    /// Whether that is its only port.
    is_muxed: bool,
    pub(super) voice: bool,
    /// False while the call keeps off this bearer.
    pub(super) in_use: bool,
    /// How many of the group's listeners are in the bearer's coverage.
    pub(super) listeners: u32,
    /// The audience, if set through the API.
    pub(super) told_audience: Option<u32>,
    /// When handsets could first learn where the conversation now is.
    pub(super) first_mapped: Time,
    pub(super) map: Option<SignalUrgency>,
    pub(super) map_message: Box<[u8]>,
    pub(super) unmap: Option<SignalUrgency>,
    pub(super) paging: bool,
    pub(super) replay: bool,
    /// How often a Taken that is not replayed is yet to be repeated.
    pub(super) quick_repeats: u8,
    /// The first floor state that it has not sent.
    pub(super) next_state: FloorStateSerial,
    pub(super) flood_meter: LeakyBucket,
    pub(super) floods: bool,
    /// The backlog queue, if any, in which each kind of signalling waits.
    map_queue: Option<SignalUrgency>,
    floor_queue: Option<SignalUrgency>,
}

impl SubchannelState {
    pub(crate) fn new(bearer: BearerKey, mapped_on: BearerKey, place: &SubchannelSpec) -> Self {
        let SubchannelSpec { media_port, voice, .. } = *place;
        Self { bearer, mapped_on, media_port, voice, ..Self::default() }
    }

    pub(in crate::group) fn bearer(&self) -> BearerKey {
        self.bearer
    }

    pub(in crate::group) fn is_for_voice(&self) -> bool {
        self.voice
    }

    pub(in crate::group) fn is_in_use(&self) -> bool {
        self.in_use
    }

    #[inline]
    pub(in crate::group) fn takes_voice(&self) -> bool {
        self.voice && self.in_use
    }

    pub(in crate::group) fn audience(&self) -> u32 {
        self.told_audience.unwrap_or(self.listeners)
    }

    pub(in crate::group) fn told_audience(&self) -> Option<u32> {
        self.told_audience
    }

    #[inline]
    pub(super) fn port(&self, stream: StreamKind) -> u16 {
        if self.is_muxed { self.media_port } else { self.media_port.wrapping_add(stream as u16) }
    }

    /// The bearer on which this kind of signalling goes.
    pub(super) fn carrier(&self, kind: SignalKind) -> BearerKey {
        match kind {
            SignalKind::Map => self.mapped_on,
            SignalKind::Floor => self.bearer,
        }
    }

    pub(super) fn queued(&self, kind: SignalKind) -> Option<SignalUrgency> {
        match kind {
            SignalKind::Map => self.map_queue,
            SignalKind::Floor => self.floor_queue,
        }
    }

    /// Moves this kind of signalling to the back of a backlog queue, or with `None` out of the backlog.
    pub(super) fn queue(
        &mut self,
        group: GroupKey,
        kind: SignalKind,
        urgency: Option<SignalUrgency>,
        cx: &mut GroupContext<'_, impl Sink>,
    ) {
        let Some(carrier) = cx.bearers.get(self.carrier(kind)) else { return };
        let entry = BacklogEntry { group, bearer: self.bearer, kind };
        let queue = match kind {
            SignalKind::Map => &mut self.map_queue,
            SignalKind::Floor => &mut self.floor_queue,
        };
        if let Some(old) = std::mem::replace(queue, urgency) {
            carrier.backlog.remove(entry, old);
        }
        if let Some(urgency) = urgency {
            carrier.backlog.push(entry, urgency);
        }
    }

    pub(super) fn release_slots(&self, ended: &BurstEnds, cx: &mut GroupContext<'_, impl Sink>) {
        if let Some(bearer) = cx.bearers.get(self.bearer).filter(|_| !ended.is_empty()) {
            for &(burst, end) in ended {
                bearer.release(burst, end, cx.now, &mut cx.out);
            }
            bearer.settle(None, cx.now, cx.wheel, &mut cx.out);
        }
    }

    pub(super) fn is_same_place(&self, other: &Self) -> bool {
        (self.bearer, self.media_port, self.voice) == (other.bearer, other.media_port, other.voice)
    }

    pub(super) fn join(
        &self,
        group: GroupKey,
        kind: SignalKind,
        cx: &mut GroupContext<'_, impl Sink>,
    ) {
        if let Some(carrier) = cx.bearers.get(self.carrier(kind)) {
            carrier.add_member(group, kind);
        }
    }

    pub(super) fn leave(
        &mut self,
        group: GroupKey,
        kind: SignalKind,
        cx: &mut GroupContext<'_, impl Sink>,
    ) {
        self.queue(group, kind, None, cx);
        if let Some(carrier) = cx.bearers.get(self.carrier(kind)) {
            carrier.remove_member(group, kind);
        }
    }

    /// Follows the bearer's settings, and writes the Map once for all its repeats. This allocates.
    pub(super) fn prepare_map(&mut self, uri: &str, cx: &mut GroupContext<'_, impl Sink>) {
        let Some(dialect) = cx.bearers.get(self.mapped_on).map(|b| b.spec().dialect) else {
            return;
        };
        let Some(bearer) = cx.bearers.get(self.bearer) else { return };
        self.is_muxed = bearer.options().mux;
        let subchannel = subchannel::Subchannel {
            address: bearer.spec().multicast,
            media_port: self.port(StreamKind::Voice),
            floor_port: self.port(StreamKind::Floor),
            audio_line: AUDIO_LINE,
            floor_line: if self.is_muxed { 0 } else { FLOOR_LINE },
        };
        let map = bearer.spec().tmgi.map(|tmgi| {
            Message::Map { group: uri.as_bytes(), tmgi, subchannel }.build(dialect, cx.ssrc)
        });
        self.map_message =
            map.as_ref().and_then(|map| map.finish().ok()).unwrap_or_default().into();
    }
}
