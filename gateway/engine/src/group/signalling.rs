//! Puts a group's Maps, floor states and Unmaps on its bearers, as the bit rate allows.

use mbms_wire::subchannel::{self, AUDIO_LINE, FLOOR_LINE, Message};
use mbms_wire::{DropReason, floor};

use super::Group;
use super::media::Stream;
use super::membership::Subchannel;
use super::state_log::{Serial, StateLog};
use crate::bearer::{BurstId, Lane, Payload, Turn, Urgency};
use crate::context::Context;
use crate::keyring::Seal;
use crate::{Sink, Time};

/// What a lane has to send next.
#[derive(Clone, Copy, Debug)]
enum Due {
    Map,
    State(Serial),
    Unmap,
    Replay,
}

impl Group {
    /// Sends all that is due, and queues the lanes for which there is no room.
    pub(super) fn signal(&mut self, cx: &mut Context<'_, impl Sink>) {
        self.signal_in(Lane::Map, cx);
        self.signal_in(Lane::Floor, cx);
    }

    pub(super) fn signal_in(&mut self, lane: Lane, cx: &mut Context<'_, impl Sink>) {
        for index in 0..self.subchannels.len() {
            self.drain(index, lane, cx);
        }
    }

    /// Sends one message for the lane at the head of a backlog, and puts the lane at the back if
    /// it has more. Returns false if the bearer has no room yet.
    pub(crate) fn take_turn(
        &mut self,
        turn: Turn,
        urgency: Urgency,
        cx: &mut Context<'_, impl Sink>,
    ) -> bool {
        cx.out.group = Some(self.key);
        let Some(index) = self.subchannels.iter().position(|s| s.bearer == turn.bearer) else {
            return false;
        };
        if let Some((due, _)) = self.due(index, turn.lane)
            && let Err(ready) = self.send(index, due, urgency, cx)
        {
            let carrier = self.subchannels.get(index).map(|s| s.carrier(turn.lane));
            if let Some(bearer) = carrier.and_then(|key| cx.bearers.get(key)) {
                cx.wheel.arm(bearer.backlog_timer, ready);
            }
            return false;
        }
        let next = self.due(index, turn.lane).map(|(_, urgency)| urgency);
        if let Some(subchannel) = self.subchannels.get_mut(index) {
            subchannel.queue(self.key, turn.lane, next, cx);
        }
        true
    }

    fn drain(&mut self, index: usize, lane: Lane, cx: &mut Context<'_, impl Sink>) {
        while let Some((due, urgency)) = self.due(index, lane) {
            let Some(subchannel) = self.subchannels.get(index) else { return };
            let Some(bearer) = cx.bearers.get(subchannel.carrier(lane)) else { return };
            if subchannel.queued(lane) >= Some(urgency) {
                return;
            }
            let (timer, behind_others) =
                (bearer.backlog_timer, bearer.backlog.is_ahead_of(urgency));
            if !behind_others {
                match self.send(index, due, urgency, cx) {
                    Ok(()) => continue,
                    Err(ready) => cx.wheel.arm(timer, ready),
                }
            }
            if let Some(subchannel) = self.subchannels.get_mut(index) {
                subchannel.queue(self.key, lane, Some(urgency), cx);
            }
            return;
        }
    }

    fn due(&self, index: usize, lane: Lane) -> Option<(Due, Urgency)> {
        let subchannel = self.subchannels.get(index)?;
        if lane == Lane::Map {
            return subchannel.map.map(|urgency| (Due::Map, urgency));
        }
        if subchannel.next_state < self.floor.log.end() {
            // A group that floods takes turns with the repeats, and so delays no one's news.
            let urgency = if subchannel.floods { Urgency::Repeat } else { Urgency::New };
            return Some((Due::State(subchannel.next_state), urgency));
        }
        if let Some(urgency) = subchannel.unmap {
            return Some((Due::Unmap, urgency));
        }
        let replay = subchannel.replay && self.floor.replay(&self.talkers).is_some();
        replay.then_some((Due::Replay, Urgency::Repeat))
    }

    fn send(
        &mut self,
        index: usize,
        due: Due,
        urgency: Urgency,
        cx: &mut Context<'_, impl Sink>,
    ) -> Result<(), Time> {
        let is_vouched_for = self.is_vouched_for(cx.is_confirmed, cx.now);
        let Some(subchannel) = self.subchannels.get_mut(index) else { return Ok(()) };
        let seal = self.bearer_seal;
        match due {
            Due::Map if !is_vouched_for && subchannel.map == Some(Urgency::Repeat) => {
                subchannel.map = None
            }
            Due::Unmap if !is_vouched_for => subchannel.unmap = None,
            Due::Replay if !is_vouched_for => subchannel.replay = false,
            Due::Map => {
                subchannel.send_map(urgency, cx)?;
                subchannel.note_map_sent(cx.now);
            }
            Due::State(serial) => {
                let state = self.floor.log.get(serial);
                let probed = state.filter(|_| self.floor.probe == Some(serial));
                match probed.and_then(|state| floor::Message::parse(state).ok()) {
                    Some(probed) => subchannel.send_floor(
                        probed.asking_for_ack().finish().ok(),
                        seal,
                        urgency,
                        cx,
                    )?,
                    None => subchannel.send_floor(state, seal, urgency, cx)?,
                }
                subchannel.next_state = serial.next();
            }
            Due::Unmap => {
                subchannel.send_unmap(&self.spec.uri, urgency, cx)?;
                subchannel.unmap = None;
            }
            Due::Replay => {
                subchannel.send_floor(self.floor.replay(&self.talkers), seal, urgency, cx)?;
                subchannel.replay = false;
                self.floor.replay_due.inspect(|&due| cx.out.replayed(cx.now.since(due)));
            }
        }
        Ok(())
    }
}

impl Subchannel {
    /// Takes note of a new state, and counts those that the log has given up for it.
    pub(super) fn note_state(
        &mut self,
        state: &[u8],
        log: &StateLog,
        cx: &mut Context<'_, impl Sink>,
    ) {
        self.replay = false;
        if !self.in_use {
            self.next_state = log.end();
            return;
        }
        if let Some(bearer) = cx.bearers.get(self.bearer) {
            self.floods = bearer.floods(&mut self.flood_meter, state, cx.now);
        }
        while self.next_state < log.oldest() {
            self.next_state = self.next_state.next();
            cx.out.unsent(DropReason::SignallingOverflow);
        }
    }

    #[inline]
    pub(super) fn awaits_first_map(&self) -> bool {
        self.map == Some(Urgency::New) && self.mapped_on == self.bearer
    }

    /// Sends a Map that is waiting for room at its burst's expense, so that it precedes the voice.
    #[cold]
    pub(super) fn map_in_slot(&mut self, burst: BurstId, cx: &mut Context<'_, impl Sink>) {
        let Some(bearer) = cx.bearers.get(self.bearer) else { return };
        if !bearer.carries(burst) {
            return;
        }
        let sent = cx.out.sealed(bearer.seal, &self.map_message, false, |out, map| {
            bearer.send_in_slot(burst, bearer.general_port(), Payload::new(map), cx.now, out)
        });
        if sent == Ok(Ok(())) {
            self.note_map_sent(cx.now);
        }
    }

    fn note_map_sent(&mut self, now: Time) {
        if self.map.take() == Some(Urgency::New) {
            self.first_mapped = now;
        }
    }

    /// Writes the Map once for all its repeats. This allocates.
    pub(super) fn prepare_map(&mut self, uri: &str, cx: &mut Context<'_, impl Sink>) {
        let Some(dialect) = cx.bearers.get(self.mapped_on).map(|b| b.spec().dialect) else {
            return;
        };
        let Some(bearer) = cx.bearers.get(self.bearer).map(|bearer| bearer.spec()) else { return };
        let subchannel = subchannel::Subchannel {
            address: bearer.multicast,
            media_port: self.port(Stream::Voice),
            floor_port: self.port(Stream::Floor),
            audio_line: AUDIO_LINE,
            floor_line: FLOOR_LINE,
        };
        let map = bearer.tmgi.map(|tmgi| {
            Message::Map { group: uri.as_bytes(), tmgi, subchannel }.build(dialect, cx.ssrc)
        });
        self.map_message =
            map.as_ref().and_then(|map| map.finish().ok()).unwrap_or_default().into();
    }

    pub(super) fn send_unmap(
        &self,
        uri: &str,
        urgency: Urgency,
        cx: &mut Context<'_, impl Sink>,
    ) -> Result<(), Time> {
        let Some(bearer) = cx.bearers.get(self.bearer) else { return Ok(()) };
        let unmap = Message::Unmap { group: uri.as_bytes() }.build(bearer.spec().dialect, cx.ssrc);
        self.send_floor(unmap.finish().ok(), bearer.seal, urgency, cx)
    }

    fn send_floor(
        &self,
        message: Option<&[u8]>,
        seal: Seal,
        urgency: Urgency,
        cx: &mut Context<'_, impl Sink>,
    ) -> Result<(), Time> {
        let (Some(bearer), Some(message)) = (cx.bearers.get(self.bearer), message) else {
            cx.out.unsent(DropReason::FloorTooLong);
            return Ok(());
        };
        bearer.send_signalling(
            urgency,
            self.port(Stream::Floor),
            (message, seal),
            cx.now,
            &mut cx.out,
        )
    }

    fn send_map(&self, urgency: Urgency, cx: &mut Context<'_, impl Sink>) -> Result<(), Time> {
        // A bearer without a TMGI has no Map.
        let carrier = cx.bearers.get(self.mapped_on).filter(|_| !self.map_message.is_empty());
        let Some(carrier) = carrier else { return Ok(()) };
        let port = carrier.general_port();
        carrier.send_signalling(
            urgency,
            port,
            (&self.map_message, carrier.seal),
            cx.now,
            &mut cx.out,
        )
    }
}
