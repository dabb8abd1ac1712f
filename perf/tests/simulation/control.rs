//! One group's controlling server: it grants the floor, and returns the holder's voice.

use std::time::Duration;

use mbms_perf::handset::{Floor, FloorState};
use mbms_perf::server::Server;
use mbms_wire::floor::{Indicator, Kind, Message};
use mbms_wire::{Ssrc, rtcp, rtp};

use crate::network::{handset_of, talker};

pub(crate) struct Control {
    server: Server,
    holder: Option<Holder>,
    /// When the floor last changed hands; `None` before the first call.
    pub(crate) changed: Option<Duration>,
}

struct Holder {
    ssrc: Ssrc,
    emergency: bool,
    /// What takes the floor away from it.
    revoke: Vec<u8>,
}

impl Control {
    pub(crate) fn new(group: usize) -> Self {
        let mut server = Server::new(Ssrc(group as u32));
        // Its count starts close below the wrap, so that a run crosses it.
        (0..u16::MAX - 50).for_each(|_| drop(server.idle()));
        Self { server, holder: None, changed: None }
    }

    /// Takes a datagram from the gateway, and returns those to send back.
    pub(crate) fn receive(&mut self, now: Duration, packet: Vec<u8>) -> Vec<Vec<u8>> {
        let holder = self.holder.as_ref().map(|holder| holder.ssrc);
        if !rtcp::is_rtcp(&packet) {
            let (header, _) = rtp::Header::parse(&packet).expect("RTP");
            return Vec::from_iter((holder == Some(header.ssrc)).then_some(packet));
        }
        let message = Message::parse(&packet).expect("a floor message");
        match message.kind() {
            Kind::REQUEST => self.arbitrate(now, &message),
            Kind::RELEASE if holder == Some(message.sender()) => {
                (self.holder, self.changed) = (None, Some(now));
                vec![self.server.idle()]
            }
            Kind::RELEASE => Vec::new(),
            other => panic!("a server got {other:?}"),
        }
    }

    /// What a handset of the group ought to show.
    pub(crate) fn floor_for(&self, handset: usize) -> FloorState {
        match self.holder {
            None => FloorState::Idle,
            Some(Holder { ssrc, .. }) if handset_of(ssrc) == handset => FloorState::Granted,
            Some(Holder { ssrc, emergency, .. }) => {
                let user = Some(talker(handset_of(ssrc)).user());
                FloorState::Taken(Floor { user, ssrc: Some(ssrc), emergency })
            }
        }
    }

    /// An emergency overrides an ordinary talker. Any other request for a busy floor is denied.
    fn arbitrate(&mut self, now: Duration, request: &Message) -> Vec<Vec<u8>> {
        let (ssrc, indicator) = (request.sender(), request.indicator());
        let emergency = indicator.has(Indicator::EMERGENCY);
        if self.holder.as_ref().is_some_and(|holder| holder.emergency || !emergency) {
            return vec![self.server.answer(Kind::DENY, request)];
        }
        let revoke = self.server.answer(Kind::REVOKE, request);
        let overridden = self.holder.replace(Holder { ssrc, emergency, revoke });
        self.changed = Some(now);
        let granted = self.server.answer(Kind::GRANTED, request);
        let taken = self.server.taken(&talker(handset_of(ssrc)), indicator);
        overridden.map(|old| old.revoke).into_iter().chain([granted, taken]).collect()
    }
}
