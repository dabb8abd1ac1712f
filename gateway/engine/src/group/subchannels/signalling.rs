//! Puts a group's Maps, floor states, pagings and Unmaps on its bearers, as the bit rate allows.

use std::ops::Range;

use mbms_wire::subchannel::{ApplicationPaging, Message};
use mbms_wire::{DropReason, floor};

use super::{GroupSubchannels, StreamKind, SubchannelState};
use crate::bearer::{
    BacklogEntry, BurstId, ChecksummedPayload, SignalKind, SignalUrgency, SlotRole,
};
use crate::group::GroupContext;
use crate::group::replay::FloorReplay;
use crate::group::state_log::{FloorStateLog, FloorStateSerial};
use crate::ids::GroupKey;
use crate::keyring::SealMode;
use crate::output::Sink;
use crate::spec::GroupSpec;
use crate::time::Time;

/// What a group's signalling is made from.
pub(in crate::group) struct SignalData<'a> {
    pub(in crate::group) group: GroupKey,
    pub(in crate::group) spec: &'a GroupSpec,
    pub(in crate::group) log: &'a FloorStateLog,
    pub(in crate::group) replay: &'a FloorReplay,
    /// The state that asks for Floor Ack when it first goes on a bearer.
    pub(in crate::group) probe: &'a Option<FloorStateSerial>,
    /// The protection of floor states.
    pub(in crate::group) seal: SealMode,
    /// False while another gateway may have the group. Nothing is repeated then.
    pub(in crate::group) is_vouched_for: bool,
}

/// The message that a subchannel has to send next.
#[derive(Clone, Copy, Debug)]
enum DueSignal {
    Map,
    State(FloorStateSerial),
    Paging,
    Unmap,
    Replay(FloorStateSerial),
}

impl GroupSubchannels {
    /// Sends all due signalling of one kind, and queues it where there is no room.
    pub(in crate::group) fn signal(
        &mut self,
        kind: SignalKind,
        places: Range<usize>,
        signals: &SignalData<'_>,
        cx: &mut GroupContext<'_, impl Sink>,
    ) {
        for subchannel in self.0.get_mut(places).unwrap_or_default() {
            subchannel.drain(kind, signals, cx);
        }
    }

    /// Sends one message for the entry at the head of a backlog, and puts the entry at the back if
    /// it has more. Returns false if the bearer has no room yet.
    pub(in crate::group) fn serve_backlog(
        &mut self,
        (entry, urgency): (BacklogEntry, SignalUrgency),
        signals: &SignalData<'_>,
        cx: &mut GroupContext<'_, impl Sink>,
    ) -> bool {
        let Some(subchannel) = self.0.iter_mut().find(|s| s.bearer == entry.bearer) else {
            return false;
        };
        if let Some((due, _)) = subchannel.due(entry.kind, signals, cx.now)
            && let Err(ready) = subchannel.send(due, urgency, signals, cx)
        {
            if let Some(bearer) = cx.bearers.get(subchannel.carrier(entry.kind)) {
                cx.wheel.arm(bearer.backlog_timer, ready);
            }
            return false;
        }
        let next = subchannel.due(entry.kind, signals, cx.now).map(|(_, urgency)| urgency);
        subchannel.queue(signals.group, entry.kind, next, cx);
        true
    }
}

impl SubchannelState {
    #[inline]
    pub(super) fn awaits_first_map(&self) -> bool {
        self.map == Some(SignalUrgency::New) && self.mapped_on == self.bearer
    }

    /// Sends a waiting Map out of the burst's own bit rate, so that it precedes the voice.
    #[cold]
    pub(super) fn map_in_slot(&mut self, burst: BurstId, cx: &mut GroupContext<'_, impl Sink>) {
        let Some(bearer) = cx.bearers.get(self.bearer) else { return };
        if !bearer.carries(burst) {
            return;
        }
        let sent = cx.out.sealed(bearer.seal, &self.map_message, |out, map| {
            let (port, map) = (bearer.general_port(), ChecksummedPayload::new(map));
            bearer.send_in_slot((burst, SlotRole::Holder), port, map, cx.now, out)
        });
        if sent == Ok(Ok(())) {
            self.note_map_sent(cx.now);
        }
    }

    pub(super) fn send_unmap(
        &self,
        uri: &str,
        urgency: SignalUrgency,
        cx: &mut GroupContext<'_, impl Sink>,
    ) -> Result<(), Time> {
        let Some(bearer) = cx.bearers.get(self.bearer) else { return Ok(()) };
        let unmap = Message::Unmap { group: uri.as_bytes() }.build(bearer.spec().dialect, cx.ssrc);
        self.send_floor(unmap.finish().ok(), bearer.seal, urgency, cx)
    }

    fn drain(
        &mut self,
        kind: SignalKind,
        signals: &SignalData<'_>,
        cx: &mut GroupContext<'_, impl Sink>,
    ) {
        while let Some((due, urgency)) = self.due(kind, signals, cx.now) {
            let Some(bearer) = cx.bearers.get(self.carrier(kind)) else { return };
            if self.queued(kind) >= Some(urgency) {
                return;
            }
            let timer = bearer.backlog_timer;
            if !bearer.backlog.is_ahead_of(urgency) {
                match self.send(due, urgency, signals, cx) {
                    Ok(()) => continue,
                    Err(ready) => cx.wheel.arm(timer, ready),
                }
            }
            return self.queue(signals.group, kind, Some(urgency), cx);
        }
    }

    fn due(
        &self,
        kind: SignalKind,
        signals: &SignalData<'_>,
        now: Time,
    ) -> Option<(DueSignal, SignalUrgency)> {
        if kind == SignalKind::Map {
            return self.map.map(|urgency| (DueSignal::Map, urgency));
        }
        // A flooding group's new states queue as repeats, so that they delay no other group's.
        let news = if self.floods { SignalUrgency::Repeat } else { SignalUrgency::New };
        if self.next_state < signals.log.end() {
            return Some((DueSignal::State(self.next_state), news));
        }
        if self.paging {
            return Some((DueSignal::Paging, news));
        }
        if let Some(urgency) = self.unmap {
            return Some((DueSignal::Unmap, urgency));
        }
        let state = signals.replay.repeatable(now).filter(|_| self.replay)?;
        Some((DueSignal::Replay(state), SignalUrgency::Repeat))
    }

    fn send(
        &mut self,
        due: DueSignal,
        urgency: SignalUrgency,
        &SignalData { spec, log, replay, probe, seal, is_vouched_for, .. }: &SignalData<'_>,
        cx: &mut GroupContext<'_, impl Sink>,
    ) -> Result<(), Time> {
        match due {
            DueSignal::Map if !is_vouched_for && self.map == Some(SignalUrgency::Repeat) => {
                self.map = None
            }
            DueSignal::Unmap if !is_vouched_for => self.unmap = None,
            DueSignal::Replay(_) if !is_vouched_for => self.replay = false,
            DueSignal::Map => {
                self.send_map(urgency, cx)?;
                self.note_map_sent(cx.now);
            }
            DueSignal::State(serial) => {
                let state = log.get(serial);
                let probed = state.filter(|_| *probe == Some(serial));
                match probed.and_then(|state| floor::Message::parse(state).ok()) {
                    Some(probed) => {
                        self.send_floor(probed.asking_for_ack().finish().ok(), seal, urgency, cx)?
                    }
                    None => self.send_floor(state, seal, urgency, cx)?,
                }
                self.next_state = serial.next();
            }
            DueSignal::Paging => {
                let seal =
                    cx.bearers.get(self.bearer).map_or(SealMode::Missing, |bearer| bearer.seal);
                let paging = ApplicationPaging { group: spec.uri.as_bytes() }.build(cx.ssrc);
                self.send_floor(paging.finish().ok(), seal, urgency, cx)?;
                self.paging = false;
            }
            DueSignal::Unmap => {
                self.send_unmap(&spec.uri, urgency, cx)?;
                self.unmap = None;
            }
            DueSignal::Replay(serial) => {
                self.send_floor(log.get(serial), seal, urgency, cx)?;
                self.replay = false;
                cx.out.sink.replayed(replay.lateness(cx.now));
            }
        }
        Ok(())
    }

    fn note_map_sent(&mut self, now: Time) {
        if self.map.take() == Some(SignalUrgency::New) {
            self.first_mapped = now;
        }
    }

    fn send_floor(
        &self,
        message: Option<&[u8]>,
        seal: SealMode,
        urgency: SignalUrgency,
        cx: &mut GroupContext<'_, impl Sink>,
    ) -> Result<(), Time> {
        let (Some(bearer), Some(message)) = (cx.bearers.get(self.bearer), message) else {
            cx.out.unsent(DropReason::FloorTooLong);
            return Ok(());
        };
        let port = self.port(StreamKind::Floor);
        bearer.send_signalling(urgency, port, (message, seal), cx.now, &mut cx.out)
    }

    fn send_map(
        &self,
        urgency: SignalUrgency,
        cx: &mut GroupContext<'_, impl Sink>,
    ) -> Result<(), Time> {
        // A bearer without a TMGI has no Map.
        let carrier = cx.bearers.get(self.mapped_on).filter(|_| !self.map_message.is_empty());
        let Some(carrier) = carrier else { return Ok(()) };
        let (port, map) = (carrier.general_port(), (&*self.map_message, carrier.seal));
        carrier.send_signalling(urgency, port, map, cx.now, &mut cx.out)
    }
}
