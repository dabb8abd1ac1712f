//! Listeners on unicast. Unit n has the SSRC n, and an address of its own.

mod fan_out;
mod moves;
mod probing;
pub(crate) mod table;
mod uplink;

use std::net::SocketAddr;
use std::sync::Arc;

use mbms_engine::{Command, GroupSpec, ListenerOptions, ListenerSpec, Uplink};
use mbms_wire::floor::{Builder, Field, Kind, Message};
use mbms_wire::{DropReason, Ssrc, rtcp, rtp};

use crate::packets::*;
use crate::rig::*;

pub(crate) const UPLINK_MEDIA: &str = "127.0.0.9:6000";
pub(crate) const UPLINK_FLOOR: &str = "127.0.0.9:6001";

pub(crate) fn media_of(unit: u32) -> SocketAddr {
    ([127, 1, (unit >> 8) as u8, unit as u8], 40000).into()
}

pub(crate) fn floor_of(unit: u32) -> SocketAddr {
    (media_of(unit).ip(), 40001).into()
}

pub(crate) fn served_group(index: usize) -> GroupSpec {
    let uplink =
        Uplink { media: UPLINK_MEDIA.parse().unwrap(), floor: UPLINK_FLOOR.parse().unwrap() };
    GroupSpec { uplink: Some(uplink), ..group(index, &[0]) }
}

pub(crate) fn listener(group: usize, unit: u32, bearers: &[usize]) -> ListenerSpec {
    ListenerSpec {
        group: group_name(group),
        user: user(unit).into(),
        media: media_of(unit),
        floor: floor_of(unit),
        ssrc: None,
        bearers: bearers.iter().copied().map(bearer_name).collect(),
        poor_reception: false,
        connected: false,
        report: 0,
        keys: Vec::new(),
    }
}

pub(crate) fn from_unit(unit: u32, kind: Kind, fields: &[Field<'_>]) -> Vec<u8> {
    let mut message = Builder::new(kind, Ssrc(unit));
    for &field in fields {
        message.field(field);
    }
    message.finish().unwrap().to_vec()
}

pub(crate) fn request(unit: u32) -> Vec<u8> {
    from_unit(unit, Kind::REQUEST, &[Field::Priority(1)])
}

pub(crate) fn granted_to(unit: u32) -> Vec<u8> {
    floor(Kind::GRANTED, &[Field::User(user(unit).as_bytes())])
}

/// What a listener got.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Got {
    Voice(u32),
    Report,
    Floor(Kind),
}

pub(crate) const TAKEN: Got = Got::Floor(Kind::TAKEN);
pub(crate) const IDLE: Got = Got::Floor(Kind::IDLE);

impl Rig {
    pub(crate) fn put_listener(&mut self, spec: ListenerSpec) {
        self.command(Command::PutListener(Arc::new(spec))).unwrap();
    }

    pub(crate) fn put_listener_with(
        &mut self,
        spec: ListenerSpec,
        set: impl FnOnce(&mut ListenerOptions),
    ) {
        let mut options = ListenerOptions::default();
        set(&mut options);
        let Command::PutListener(spec) = self.with_keys(Command::PutListener(spec.into())) else {
            return;
        };
        self.engine.put_listener(self.now(), spec, options, &mut self.out).unwrap();
    }

    pub(crate) fn send_as(&mut self, from: SocketAddr, payload: &[u8]) -> Result<(), DropReason> {
        self.send_from(&from.to_string(), group_address(0), payload)
    }

    /// Takes all that has been sent to an address.
    pub(crate) fn sent_to(&mut self, to: SocketAddr) -> Vec<Vec<u8>> {
        let sent = self.out.unicast.extract_if(.., |(flow, _)| flow.to == to);
        sent.map(|(_, packet)| packet).collect()
    }

    /// Takes what a unit has been sent, each kind on its own port.
    pub(crate) fn got(&mut self, unit: u32) -> Vec<Got> {
        let own = self.out.unicast.extract_if(.., |(flow, _)| flow.to.ip() == media_of(unit).ip());
        let decode = |(flow, packet): (mbms_wire::Flow, Vec<u8>)| {
            assert_eq!(flow.to.port() - 40000, u16::from(rtcp::is_rtcp(&packet)));
            assert_eq!(flow.from.port() % 2, flow.to.port() % 2);
            match Message::parse(&packet) {
                Ok(message) => Got::Floor(message.kind()),
                Err(_) if rtcp::is_rtcp(&packet) => Got::Report,
                Err(_) => Got::Voice(rtp::Header::parse(&packet).unwrap().0.ssrc.0),
            }
        };
        own.map(decode).collect()
    }

    /// Starts group 0's conversation, lets every overlap pass, and forgets what came of it.
    pub(crate) fn settle(&mut self) {
        self.pass(0, &idle(0));
        self.wait(1500);
        self.forget();
    }

    pub(crate) fn forget(&mut self) {
        self.out.unicast.clear();
        self.out.notices.clear();
        self.air();
        self.events();
    }
}
