//! One group's controlling server: it grants the floor, and returns the holders' voice.

use std::time::Duration;

use mbms_perf::handset::{Floor, FloorState};
use mbms_perf::manners::MannerSet;
use mbms_perf::manners::ServerManner::{self, *};
use mbms_perf::server::{Server, ServerDownlink};
use mbms_wire::floor::{Indicator, Kind, Message};
use mbms_wire::{rtcp, rtp};

use crate::equipment::{floor_ssrc, server_ssrc};
use crate::network::{handset_of, talker};

const LATE_TAKEN_FRAME: u32 = 3;
const DTMF_FRAMES: [u32; 3] = [10, 11, 12];
const TAIL_FRAMES: u8 = 3;

/// What a server sends.
pub(crate) enum Down {
    State(Vec<u8>),
    Answer {
        to: usize,
        kind: Kind,
        packet: Vec<u8>,
    },
    /// `over` is a talker who need not hear it.
    Voice {
        packet: Vec<u8>,
        over: Option<usize>,
    },
    Other(Vec<u8>),
}

pub(crate) struct Control {
    group: usize,
    server: Server,
    downlink: ServerDownlink,
    /// In dual floor, the overrider is second.
    holders: Vec<Holder>,
    /// A revoked talker, and how many more of its frames pass.
    tail: Option<(usize, u8)>,
    /// The copies of the latest state, if it is a Taken.
    taken: Vec<Vec<u8>>,
    out: Vec<Down>,
    /// When the floor last changed hands; `None` while the server has not said who has it.
    pub(crate) changed: Option<Duration>,
    /// The Floor Acks that it has asked for, less those that came under its own SSRC.
    pub(crate) acks_owed: u64,
}

struct Holder {
    handset: usize,
    indicator: Indicator,
    frames: u32,
    is_announced: bool,
    has_overridden: bool,
    has_shared: bool,
    request: Vec<u8>,
}

impl Control {
    pub(crate) fn new(group: usize, manners: MannerSet<ServerManner>, members: &[usize]) -> Self {
        let (ssrc, legs) = (server_ssrc(group), members.iter().copied().map(floor_ssrc));
        Self {
            group,
            server: Server::new(ssrc),
            // Its count starts close below the wrap, so that a run crosses it.
            downlink: ServerDownlink::new(manners, ssrc, &Vec::from_iter(legs), u16::MAX - 50),
            holders: Vec::new(),
            tail: None,
            taken: Vec::new(),
            out: Vec::new(),
            changed: None,
            acks_owed: 0,
        }
    }

    /// Takes a datagram from the gateway, and returns those to send back.
    pub(crate) fn receive(&mut self, now: Duration, packet: &[u8]) -> Vec<Down> {
        if !rtcp::is_rtcp(packet) {
            self.relay(now, packet);
            return std::mem::take(&mut self.out);
        }
        let message = Message::parse(packet).expect("a floor message");
        match message.kind() {
            Kind::REQUEST => self.arbitrate(now, &message, packet),
            Kind::RELEASE => self.release(now, handset_of(message.sender())),
            Kind::ACK => self.acks_owed -= u64::from(message.sender() == server_ssrc(self.group)),
            other => panic!("a server got {other:?}"),
        }
        std::mem::take(&mut self.out)
    }

    /// What it sends unasked, once a second.
    pub(crate) fn tick(&mut self) -> Vec<Down> {
        let mut packets = Vec::new();
        if self.downlink.has(RepeatedTaken) {
            packets.clone_from(&self.taken);
            self.acks_owed += u64::from(!packets.is_empty() && self.downlink.has(AsksForAcks));
        }
        if self.downlink.has(KeepAlives) && self.holders.is_empty() {
            packets.push(self.downlink.keep_alive());
        }
        packets.into_iter().map(Down::Other).collect()
    }

    /// What a handset of the group ought to show. Dual floor leaves that open for its talkers.
    pub(crate) fn floor_for(&self, handset: usize) -> Option<FloorState> {
        if let Some(own) = self.holders.iter().find(|holder| holder.handset == handset) {
            return (!own.has_shared).then_some(FloorState::Granted);
        }
        Some(self.holders.last().map_or(FloorState::Idle, |holder| {
            let talker = talker(holder.handset);
            FloorState::Taken(Floor {
                user: Some(talker.user()),
                ssrc: (!self.downlink.has(BareTaken)).then(|| talker.ssrc()),
                emergency: holder.indicator.has(Indicator::EMERGENCY),
            })
        }))
    }

    fn relay(&mut self, now: Duration, packet: &[u8]) {
        let (header, frames) = rtp::Header::parse(packet).expect("RTP");
        let from = handset_of(header.ssrc);
        let over = self.holders.last().map(|holder| holder.handset);
        let Some(holder) = self.holders.iter_mut().find(|holder| holder.handset == from) else {
            if let Some((_, left)) = self.tail.as_mut().filter(|it| it.0 == from && it.1 > 0) {
                *left -= 1;
                let packet = self.downlink.voice(header, frames, false);
                self.out.push(Down::Voice { packet, over });
            }
            return;
        };
        holder.frames += 1;
        let (count, overrides) = (holder.frames, holder.has_overridden);
        if count == 1 && self.downlink.has(EarlyReport) {
            let stream = self.downlink.stream_of(header.ssrc, overrides);
            self.out.push(Down::Other(self.downlink.early_report(stream)));
        }
        let packet = self.downlink.voice(header, frames, overrides);
        self.out.push(Down::Voice { packet, over });
        if count == LATE_TAKEN_FRAME {
            self.announce_newest(now);
        }
        if DTMF_FRAMES.contains(&count) && self.downlink.has(Dtmf) {
            self.out.push(Down::Other(self.downlink.dtmf()));
        }
    }

    /// An emergency overrides an ordinary talker. Any other request for a busy floor is denied.
    fn arbitrate(&mut self, now: Duration, message: &Message, request: &[u8]) {
        let (handset, indicator) = (handset_of(message.sender()), message.indicator());
        let is_urgent = |indicator: Indicator| indicator.has(Indicator::EMERGENCY);
        if self.holders.last().is_some_and(|it| is_urgent(it.indicator) || !is_urgent(indicator)) {
            return self.answer(Kind::DENY, handset, request);
        }
        let is_dual = self.downlink.has(DualFloor) && !self.holders.is_empty();
        if is_dual {
            self.announce_newest(now);
            self.holders[0].has_shared = true;
        } else if let Some(old) = self.holders.pop() {
            self.answer(Kind::REVOKE, old.handset, &old.request);
            self.tail = self.downlink.has(QuickTurns).then_some((old.handset, TAIL_FRAMES));
        }
        self.answer(Kind::GRANTED, handset, request);
        self.holders.push(Holder {
            handset,
            indicator,
            frames: 0,
            is_announced: false,
            has_overridden: is_dual,
            has_shared: is_dual,
            request: request.to_vec(),
        });
        self.changed = None;
        if is_dual || !self.downlink.has(LateTaken) {
            self.announce_newest(now);
        }
    }

    fn release(&mut self, now: Duration, handset: usize) {
        let Some(place) = self.holders.iter().position(|it| it.handset == handset) else { return };
        self.announce_newest(now);
        self.holders.remove(place);
        self.tail = None;
        let mut idle = self.server.idle();
        if place > 0 {
            let dual = own(&idle).with_indicator(Indicator::DUAL_FLOOR);
            idle = dual.finish().expect("its own message").to_vec();
        }
        self.publish(now, &idle, None);
        self.holders.iter_mut().for_each(|remaining| remaining.is_announced = false);
        self.announce_newest(now);
    }

    fn announce_newest(&mut self, now: Duration) {
        let dual = if self.holders.len() > 1 { Indicator::DUAL_FLOOR } else { Indicator(0) };
        let Some(holder) = self.holders.last_mut().filter(|it| !it.is_announced) else { return };
        holder.is_announced = true;
        let handset = holder.handset;
        let taken = self.server.taken(&talker(handset), holder.indicator | dual);
        self.publish(now, &taken, Some(handset));
    }

    fn publish(&mut self, now: Duration, state: &[u8], talker: Option<usize>) {
        let copies = self.downlink.state(&own(state), talker.map(floor_ssrc));
        self.taken = if talker.is_some() { copies.clone() } else { Vec::new() };
        self.out.extend(copies.into_iter().map(Down::State));
        self.acks_owed += u64::from(self.downlink.has(AsksForAcks));
        self.changed = Some(now);
    }

    fn answer(&mut self, kind: Kind, to: usize, request: &[u8]) {
        let plain = self.server.answer(kind, &own(request));
        let packet = self.downlink.answer(&own(&plain), floor_ssrc(to));
        self.out.push(Down::Answer { to, kind, packet });
    }
}

fn own(message: &[u8]) -> Message<'_> {
    Message::parse(message).expect("its own message")
}
