//! Floor messages from the server and the API: acknowledged, put in order, numbered and applied.

use std::net::SocketAddr;

use mbms_wire::floor::{Field, Indicator, Kind, Message};
use mbms_wire::{Datagram, DropReason, Flow, Outgoing, Ssrc};

use crate::event::Notice;
use crate::group::order::{FloorStateOrigin, SequenceContinuity};
use crate::group::state_log::{FloorStateSerial, MAX_STATE, RelayedMessage};
use crate::group::talkers::FloorGrant;
use crate::group::unicast::FanOut;
use crate::group::{AwakeGroup, GroupCall, GroupContext};
use crate::output::Sink;
use crate::spec::{Class, Numbering};

impl AwakeGroup {
    pub(super) fn receive_floor(
        &mut self,
        message: &Message<'_>,
        bytes: &[u8],
        datagram: &Datagram<'_>,
        cx: &mut GroupContext<'_, impl Sink>,
    ) -> Result<(), DropReason> {
        self.note_input(cx);
        self.note_floor_server(datagram.from, cx);
        if message.kind().is_state() {
            if message.wants_ack() {
                self.acknowledge(message, datagram, cx)?;
            }
            let origin = FloorStateOrigin::Server(datagram.from.ip());
            return self.accept_state(message, FloorGrant::of(message), origin, cx);
        }
        if message.kind() == Kind::GRANTED {
            self.call.floor.replay.stop_idle();
            self.note_floor_change(cx);
        }
        let unicast = self.unicast.as_mut().ok_or(DropReason::NoListener)?;
        let outcome = unicast.answer(message, bytes, &self.call, cx);
        self.follow_requests();
        outcome
    }

    /// Passes on a message of a pre-established session, which is no part of a conversation.
    pub(super) fn receive_call_control(
        &mut self,
        sender: Ssrc,
        bytes: &[u8],
        from: SocketAddr,
        cx: &mut GroupContext<'_, impl Sink>,
    ) -> Result<(), DropReason> {
        self.note_floor_server(from, cx);
        let unicast = self.unicast.as_ref().ok_or(DropReason::NoListener)?;
        unicast.pass_call_control(RelayedMessage { bytes, sender }, &self.call, cx)
    }

    fn note_floor_server(&mut self, from: SocketAddr, cx: &mut GroupContext<'_, impl Sink>) {
        if self.call.floor.server.replace(from) != Some(from) && self.unicast.is_some() {
            cx.out.call_changed();
        }
    }

    /// Takes a state from the API, and returns its number. A retry is no error.
    pub(crate) fn publish(
        &mut self,
        message: &[u8],
        cx: &mut GroupContext<'_, impl Sink>,
    ) -> Result<u16, DropReason> {
        let given = Message::parse(message)?;
        if !given.kind().is_state() {
            return Err(DropReason::NoListener);
        }
        // The grant keeps its own class, so that the API can lower the call's again.
        let grant = FloorGrant::of(&given);
        let raised = (self.call.class > grant.class)
            .then(|| given.with_indicator(with_class(given.indicator(), self.call.class)));
        let message =
            raised.as_ref().map_or(Ok(given), |raised| Message::parse(raised.finish()?))?;
        self.note_input(cx);
        match self.accept_state(&message, grant, FloorStateOrigin::Api, cx) {
            Ok(()) | Err(DropReason::Duplicate) => Ok(self.call.floor.numbers.last()),
            Err(reason) => Err(reason),
        }
    }

    pub(crate) fn resume_numbers(&mut self, last: u16) {
        self.call.floor.numbers.resume(last);
    }

    pub(crate) fn raise_numbers(&mut self, last: u16) {
        self.call.floor.numbers.raise(last);
    }

    /// Numbers a new Taken or Idle.
    pub(super) fn stamp(
        &mut self,
        given: Option<u16>,
        count: SequenceContinuity,
        whose: Numbering,
        cx: &mut GroupContext<'_, impl Sink>,
    ) -> u16 {
        let stamp = self.call.floor.numbers.stamp(given, count, whose);
        if stamp.is_milestone {
            cx.out.call_changed();
            cx.out.sink.notice(Notice::Numbered(self.call.spec.name.clone(), stamp.number));
        }
        stamp.number
    }

    fn acknowledge(
        &self,
        message: &Message<'_>,
        datagram: &Datagram<'_>,
        cx: &mut GroupContext<'_, impl Sink>,
    ) -> Result<(), DropReason> {
        let GroupCall { servers, spec, options, .. } = &self.call;
        let sender = options.server_ssrc.or(cx.out.keyring.sender(servers.seal()));
        let ack = message.ack(sender.unwrap_or(cx.ssrc));
        let flow =
            &Flow { from: datagram.to, to: datagram.from, marking: spec.marking, interface: None };
        // A failure has been counted, and the state is still good.
        let _ = cx.out.sealed(servers.seal(), ack.finish()?, |out, payload| {
            out.send(Outgoing { flow, header: &[], payload });
        });
        Ok(())
    }

    fn accept_state(
        &mut self,
        message: &Message<'_>,
        grant: FloorGrant,
        origin: FloorStateOrigin,
        cx: &mut GroupContext<'_, impl Sink>,
    ) -> Result<(), DropReason> {
        let kind = message.kind();
        let is_numbered = kind != Kind::RELEASE_MULTI_TALKER;
        check_length(message, is_numbered)?;
        let count = self.call.floor.order.accept(origin, message, cx.now)?;
        let whose = self.call.spec.numbering;
        let stamped =
            message.stamped(is_numbered.then(|| self.stamp(message.number(), count, whose, cx)));
        let state = RelayedMessage { bytes: stamped.finish()?, sender: message.sender() };
        let serial = self.call.floor.log.push(state, cx.ssrc);

        let before = self.unicast.as_ref().map(|unicast| unicast.state_recipients(&self.call, cx));
        self.apply_state(message, grant, serial, cx);
        self.call.subchannels.note_state(&self.call.floor.log, cx);
        let fan_out = self.unicast.as_mut().zip(before).map(|(unicast, before)| {
            unicast.state_fan_out((kind, grant, state.sender), before, &self.call, cx)
        });
        if fan_out.as_ref().is_some_and(FanOut::probes) {
            self.call.floor.probe = Some(serial);
        }
        if is_numbered {
            self.start_repeats(cx);
        }
        self.signal(cx);
        if let Some((unicast, fan_out)) = self.unicast.as_mut().zip(fan_out) {
            unicast.begin_fan_out(fan_out, state.bytes, &self.call, cx);
            self.follow_requests();
        }
        Ok(())
    }

    pub(super) fn apply_state(
        &mut self,
        message: &Message<'_>,
        grant: FloorGrant,
        state: FloorStateSerial,
        cx: &mut GroupContext<'_, impl Sink>,
    ) {
        let GroupCall { talkers, floor, .. } = &mut self.call;
        let ended = match message.kind() {
            Kind::TAKEN => {
                let (ended, is_fresh_start) = talkers.taken(grant, cx.now, cx.bursts_opened);
                if is_fresh_start {
                    self.duplicates.forget();
                }
                floor.replay.start_taken(state, cx.now);
                ended
            }
            Kind::IDLE => {
                let ended = talkers.idle(grant, cx.now);
                floor.replay.start_idle(state, cx.now);
                // In dual floor it ends one talker, and says nothing true of the other.
                if talkers.are_any() {
                    floor.replay.stop();
                }
                ended
            }
            _ => {
                let latest = floor.replay.standing().and_then(|state| floor.log.get(state));
                if latest.zip(message.user()).is_some_and(|(taken, leaver)| lists(taken, leaver)) {
                    floor.replay.stop();
                }
                talkers.release(grant, cx.now)
            }
        };
        self.follow_talkers(&ended, cx);
    }
}

/// Refuses a state that would not fit the log.
pub(super) fn check_length(message: &Message<'_>, is_numbered: bool) -> Result<(), DropReason> {
    let fits = message.stamped(is_numbered.then_some(0)).finish()?.len() <= MAX_STATE;
    if fits { Ok(()) } else { Err(DropReason::FloorTooLong) }
}

/// Whether a Taken lists `user` among the talkers.
fn lists(taken: &[u8], user: &[u8]) -> bool {
    Message::parse(taken).iter().flat_map(Message::fields).any(|field| match field {
        Field::GrantedUsers(users) => users.names().any(|name| name == user),
        _ => false,
    })
}

fn with_class(indicator: Indicator, class: Class) -> Indicator {
    let classes = Indicator::NORMAL | Indicator::IMMINENT_PERIL | Indicator::EMERGENCY;
    Indicator(indicator.0 & !classes.0)
        | match class {
            Class::Normal => Indicator::NORMAL,
            Class::ImminentPeril => Indicator::IMMINENT_PERIL,
            Class::Emergency => Indicator::EMERGENCY,
        }
}
