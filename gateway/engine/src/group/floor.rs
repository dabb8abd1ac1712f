//! Floor messages from the server: acknowledged, put in order, numbered and replayed.

use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use mbms_wire::floor::{Field, Kind, Message};
use mbms_wire::{Datagram, DropReason, Flow, Outgoing};

use super::Group;
use super::conversation::next_period;
use super::order::Order;
use super::state_log::{MAX_STATE, Serial, StateLog};
use super::talkers::Talkers;
use crate::bearer::{BurstId, Lane};
use crate::context::Context;
use crate::{NUMBERS_PER_NOTICE, Notice, Numbering, Sink, Time};

#[derive(Debug, Default)]
#[repr(C)]
pub(super) struct Floor {
    replay: Option<Replay>,
    /// When the oldest repeat that has not gone out was due.
    pub(super) replay_due: Option<Time>,
    pub(super) log: StateLog,
    /// The state that asks for Floor Ack when it first goes on a bearer.
    pub(super) probe: Option<Serial>,
    /// Whether the state came from another gateway, and not from the server.
    is_restored: bool,
    /// Whether the group is among those whose floor is to be saved.
    pub(super) has_changed: bool,
    order: Order,
    last_number: u16,
    /// Whether that number has gone out in this conversation.
    number_aired: bool,
    /// Whether it is the gateway's own, rather than a server's.
    number_is_own: bool,
}

/// The latest Taken or Idle.
#[derive(Clone, Copy, Debug)]
struct Replay {
    state: Serial,
    /// The burst that a Taken announced; `None` for an Idle.
    burst: Option<BurstId>,
}

impl Floor {
    /// Up to the end of a first state of common length.
    pub(super) const HOT_BYTES: usize = 176;

    /// The state to repeat, while it is known to be true.
    pub(super) fn replay(&self, talkers: &Talkers) -> Option<&[u8]> {
        self.true_state(talkers).filter(|_| !self.awaits_talker(talkers))
    }

    /// Whether the state is another gateway's Taken, which no voice has yet borne out.
    #[inline]
    pub(super) fn awaits_talker(&self, talkers: &Talkers) -> bool {
        self.is_restored && self.announced_burst().is_some() && talkers.last_voice().is_none()
    }

    pub(super) fn next_number(&self) -> u16 {
        self.last_number.wrapping_add(1)
    }

    pub(super) fn note_restored(&mut self, number: Option<u16>) {
        (self.is_restored, self.number_aired) = (true, true);
        // The gateway's own count has been resumed from beyond it.
        if !self.number_is_own {
            self.last_number = number.unwrap_or(self.last_number);
        }
    }

    /// The latest Taken or Idle, unless something has contradicted it.
    pub(super) fn true_state(&self, talkers: &Talkers) -> Option<&[u8]> {
        let replay = self.replay?;
        let announced = |id: BurstId| talkers.live().iter().any(|b| b.id == id && b.announced);
        self.log.get(replay.state).filter(|_| replay.burst.is_none_or(announced))
    }

    /// The burst whose Taken is the latest state.
    pub(super) fn announced_burst(&self) -> Option<BurstId> {
        self.replay?.burst
    }

    pub(super) fn number_on_air(&self) -> Option<u16> {
        self.number_aired.then_some(self.last_number)
    }

    pub(super) fn stop_idle_replay(&mut self) {
        self.replay.take_if(|replay| replay.burst.is_none());
    }

    /// Forgets all but the number, which runs on from one conversation to the next.
    pub(super) fn forget(&mut self) {
        (self.order, self.replay, self.number_aired) = (Order::default(), None, false);
    }

    /// Stops the replay of a Taken that lists `user` among the talkers.
    fn stop_replay_naming(&mut self, user: &[u8]) {
        let log = &self.log;
        self.replay.take_if(|replay| {
            let taken = log.get(replay.state).and_then(|state| Message::parse(state).ok());
            taken.iter().flat_map(Message::fields).any(|field| match field {
                Field::GrantedUsers(users) => users.names().any(|name| name == user),
                _ => false,
            })
        });
    }
}

impl Group {
    pub(super) fn receive_floor(
        &mut self,
        message: &Message<'_>,
        bytes: &[u8],
        datagram: &Datagram<'_>,
        cx: &mut Context<'_, impl Sink>,
    ) -> Result<(), DropReason> {
        self.note_input(cx);
        self.server_floor = Some(datagram.from);
        if !message.kind().is_state() {
            if message.kind() == Kind::GRANTED {
                self.floor.stop_idle_replay();
                self.note_floor_change(cx);
            }
            return self.answer_listener(message, bytes, cx);
        }
        if message.wants_ack() {
            let (from, to, marking) = (datagram.to, datagram.from, self.spec.marking);
            let flow = &Flow { from, to, marking, interface: None };
            // A failure has been counted, and the state is still good.
            let _ = cx.out.sealed(
                self.server_seal(),
                message.ack(cx.ssrc).finish()?,
                false,
                |out, payload| {
                    out.send(Outgoing { flow, header: &[], payload });
                },
            );
        }
        self.accept_state(message, datagram.from.ip(), cx)
    }

    /// Takes a state from the API, and returns its number. A retry is no error.
    pub(crate) fn publish(
        &mut self,
        message: &[u8],
        cx: &mut Context<'_, impl Sink>,
    ) -> Result<u16, DropReason> {
        let message = Message::parse(message)?;
        if !message.kind().is_state() {
            return Err(DropReason::NoListener);
        }
        match self.accept_state(&message, Ipv4Addr::UNSPECIFIED.into(), cx) {
            Ok(()) | Err(DropReason::Duplicate) => Ok(self.floor.last_number),
            Err(reason) => Err(reason),
        }
    }

    pub(crate) fn resume_numbers(&mut self, last: u16) {
        (self.floor.last_number, self.floor.number_is_own) = (last, true);
    }

    pub(crate) fn own_number(&self) -> Option<u16> {
        self.floor.number_is_own.then_some(self.floor.last_number)
    }

    pub(crate) fn repeat_state(&mut self, due: Time, cx: &mut Context<'_, impl Sink>) {
        if self.floor.true_state(&self.talkers).is_some() {
            let is_behind = self.subchannels.iter().any(|subchannel| subchannel.replay);
            self.floor.replay_due = self.floor.replay_due.filter(|_| is_behind).or(Some(due));
            self.subchannels
                .iter_mut()
                .for_each(|subchannel| subchannel.replay = subchannel.in_use);
            cx.wheel.arm(self.replay_timer, next_period(due, self.replay_period(), cx.now));
            self.signal_in(Lane::Floor, cx);
        }
    }

    fn accept_state(
        &mut self,
        message: &Message<'_>,
        server: IpAddr,
        cx: &mut Context<'_, impl Sink>,
    ) -> Result<(), DropReason> {
        let kept = message.number().filter(|_| self.spec.numbering == Numbering::Server);
        let number = kept.unwrap_or(self.floor.next_number());
        let number = (message.kind() != Kind::RELEASE_MULTI_TALKER).then_some(number);
        let stamped = message.stamped(number);
        let stamped = stamped.finish()?;
        if stamped.len() > MAX_STATE {
            return Err(DropReason::FloorTooLong);
        }
        self.floor.order.accept(server, message, cx.now)?;
        self.note_input(cx);

        if let Some(number) = number {
            self.note_number(number, kept.is_none(), cx);
        }
        let state = self.floor.log.push(stamped);
        (self.floor.replay_due, self.floor.is_restored) = (None, false);
        let before = self.reach_before_state(cx);
        self.apply_state(message, state, cx);
        for subchannel in &mut self.subchannels {
            subchannel.note_state(stamped, &self.floor.log, cx);
        }
        if let Some(before) = before {
            self.unicast_state(message.kind(), state, stamped, before, cx);
        }
        if number.is_some() {
            cx.wheel.arm(self.replay_timer, cx.now + self.first_replay_delay());
        }
        self.signal(cx);
        Ok(())
    }

    pub(super) fn apply_state(
        &mut self,
        message: &Message<'_>,
        state: Serial,
        cx: &mut Context<'_, impl Sink>,
    ) {
        let ended = match message.kind() {
            Kind::TAKEN => {
                let taken = self.talkers.taken(message, cx.now, cx.bursts_opened);
                if taken.fresh_start {
                    self.duplicates.forget();
                }
                self.floor.replay = taken.burst.map(|burst| Replay { state, burst: Some(burst) });
                taken.ended
            }
            Kind::IDLE => {
                self.floor.replay = Some(Replay { state, burst: None });
                self.talkers.idle(message, cx.now)
            }
            _ => {
                if let Some(user) = message.user() {
                    self.floor.stop_replay_naming(user);
                }
                self.talkers.release(message, cx.now)
            }
        };
        self.note_floor_change(cx);
        self.find_speakers(cx.now);
        self.release_slots(&ended, cx);
        if self.floor.awaits_talker(&self.talkers) {
            // The burst may be over, and must not keep a slot from one that is not.
            self.watch_for_silence(cx);
        } else {
            self.claim_slots(cx);
        }
    }

    pub(super) fn note_number(
        &mut self,
        number: u16,
        is_own: bool,
        cx: &mut Context<'_, impl Sink>,
    ) {
        let floor = &mut self.floor;
        if is_own && (!floor.number_is_own || number.is_multiple_of(NUMBERS_PER_NOTICE)) {
            cx.out.notice(Notice::Numbered(self.spec.name.clone(), number));
        }
        (floor.last_number, floor.number_aired, floor.number_is_own) = (number, true, is_own);
    }

    fn replay_period(&self) -> Duration {
        match self.floor.replay {
            Some(Replay { burst: Some(_), .. }) => self.spec.timers.replay_taken,
            _ => self.spec.timers.replay_idle,
        }
    }

    /// Between half a period and a whole one. Steps of the golden ratio spread any run of groups
    /// evenly, even when their states all arrive together.
    pub(super) fn first_replay_delay(&self) -> Duration {
        const GOLDEN_FRACTION: u16 = 40_503;
        let fraction = (self.key.0 as u16).wrapping_mul(GOLDEN_FRACTION);
        let period = self.replay_period();
        period - (period / (2 << u16::BITS)).saturating_mul(fraction.into())
    }
}
