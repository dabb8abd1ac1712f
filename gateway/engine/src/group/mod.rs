//! A talk group, and all that happens to it.
//!
//! The parts with state of their own are `talkers`, `former`, `duplicates`, `order`, `state_log`
//! and `unicast`. The other modules each add one job to [`Group`].

mod bursts;
mod conversation;
mod duplicates;
mod floor;
mod former;
mod handover;
mod media;
mod membership;
mod order;
mod record;
mod signalling;
mod state_log;
mod talkers;
mod unicast;

use std::mem::offset_of;
use std::net::SocketAddr;
use std::sync::Arc;

use mbms_wire::floor::Message;
use mbms_wire::rtcp::{self, Compound};
use mbms_wire::{Datagram, DropReason, MAX_PAYLOAD, srtcp};
use smallvec::SmallVec;

pub use handover::SavedFloor;
pub(crate) use membership::Subchannel;
pub(crate) use talkers::MAX_TALKERS;

use self::conversation::Phase;
use self::duplicates::Duplicates;
use self::floor::Floor;
use self::record::{FromServer, Record};
use self::talkers::Talkers;
use self::unicast::Unicast;
use crate::arena::Arena;
use crate::bearer::Bearer;
use crate::context::{Alarm, Context, GroupKey, Verdict};
use crate::keyring::{Party, Seal, is_ours};
use crate::rate_limit::{Limit, Rate};
use crate::tap::Target;
use crate::wheel::{Timer, Wheel};
use crate::{Class, Delivery, GroupSpec, Peer, Sink, Time, prefetch};

/// How many pairs of key and SSRC a group tells replays of.
const SERVER_STREAMS: usize = 16;

/// The fields that a voice packet touches come first.
#[derive(Debug)]
#[repr(C, align(64))]
pub(crate) struct Group {
    servers: SmallVec<[Peer; 1]>,
    from_server: FromServer,
    voice_limit: Limit,
    rate: Rate,
    /// For floor states on bearers.
    bearer_seal: Seal,
    last_input: Time,
    phase: Phase,
    mapping_timer: Timer,
    replay_timer: Timer,
    subchannels: SmallVec<[Subchannel; 1]>,
    /// Made with its first listener.
    unicast: Option<Box<Unicast>>,
    floor: Box<Floor>,
    spec: Arc<GroupSpec>,
    duplicates: Duplicates,
    talkers: Talkers,
    /// The sum of the last sender report, to know its copy.
    last_report: Option<u16>,
    /// The least class of its bursts, as the API has it.
    call_class: Class,
    /// The delivery of this call, as the API has it.
    call_delivery: Option<Delivery>,
    /// Where the server last sent a floor message from.
    server_floor: Option<SocketAddr>,
    key: GroupKey,
    silence_timer: Timer,
    record: Box<Record>,
    rtcp_limit: Limit,
    /// Set if the servers use SRTCP.
    server_keys: Option<Box<Party<SERVER_STREAMS>>>,
}

impl Group {
    /// Makes a group that is on no bearer until `update`.
    pub(crate) fn new(key: GroupKey, spec: Arc<GroupSpec>, wheel: &mut Wheel<Alarm>) -> Self {
        Self {
            servers: SmallVec::new(),
            last_input: Time::ZERO,
            phase: Phase::Quiet,
            subchannels: SmallVec::new(),
            talkers: Talkers::default(),
            duplicates: Duplicates::new(),
            last_report: None,
            call_class: Class::Normal,
            call_delivery: None,
            server_floor: None,
            unicast: None,
            floor: Box::default(),
            key,
            silence_timer: wheel.create(Alarm::Silence(key)),
            mapping_timer: wheel.create(Alarm::Mapping(key)),
            replay_timer: wheel.create(Alarm::Replay(key)),
            spec,
            from_server: FromServer::default(),
            record: Box::default(),
            voice_limit: Limit::default(),
            rtcp_limit: Limit::default(),
            rate: Rate::default(),
            bearer_seal: Seal::Missing,
            server_keys: None,
        }
    }

    pub(crate) fn spec(&self) -> &GroupSpec {
        &self.spec
    }

    fn server_seal(&self) -> Seal {
        self.server_keys.as_ref().map_or(Seal::Plain, |keys| keys.seal())
    }

    /// Refuses the group's voice while the worker keeps its time for more urgent calls.
    #[inline]
    fn check_load(&self, least: Class) -> Result<(), DropReason> {
        let is_urgent =
            || self.call_class >= least || self.talkers.live().iter().any(|b| b.class >= least);
        if least == Class::Normal || is_urgent() { Ok(()) } else { Err(DropReason::Overload) }
    }

    /// Whether a tap is shown what reaches this group.
    pub(crate) fn feeds(&self, target: Target) -> bool {
        match target {
            Target::Group(key) => key == self.key,
            Target::Bearer(key) => self.subchannels.iter().any(|place| place.bearer == key),
        }
    }

    /// Fetches the fields that any packet or timer touches.
    #[inline]
    pub(crate) fn prefetch(&self) {
        prefetch::fields(self, offset_of!(Self, duplicates) + Duplicates::HOT_BYTES);
        prefetch::fields(&self.talkers, Talkers::HOT_BYTES);
    }

    /// Fetches what those fields lead a voice packet to.
    #[inline]
    pub(crate) fn prefetch_for_voice(&self, bearers: &Arena<Bearer>) {
        self.duplicates.prefetch();
        self.prefetch_bearer(bearers);
    }

    /// Fetches what those fields lead a timer to.
    #[inline]
    pub(crate) fn prefetch_for_timer(&self, alarm: Alarm, bearers: &Arena<Bearer>) {
        prefetch::whole(&self.spec.timers);
        match (alarm, self.subchannels.first()) {
            (Alarm::Mapping(_), Some(subchannel)) => prefetch::whole(&*subchannel.map_message),
            _ => prefetch::fields(&*self.floor, Floor::HOT_BYTES),
        }
        self.prefetch_bearer(bearers).inspect(|bearer| prefetch::whole(&bearer.backlog));
    }

    #[inline]
    fn prefetch_bearer<'a>(&self, bearers: &'a Arena<Bearer>) -> Option<&'a Bearer> {
        bearers.get(self.subchannels.first()?.bearer.0).inspect(|bearer| bearer.prefetch())
    }

    #[inline]
    pub(crate) fn receive(
        &mut self,
        datagram: &Datagram<'_>,
        cx: &mut Context<'_, impl Sink>,
    ) -> Result<(), DropReason> {
        let Some(server) = self.servers.iter().position(|server| server.matches(datagram.from))
        else {
            return self.receive_from_listener(datagram, cx);
        };
        self.from_server =
            FromServer { at: cx.now, port: datagram.from.port(), server: Some(server as u8) };
        if datagram.payload.len() > MAX_PAYLOAD {
            return Err(DropReason::Oversize);
        }
        if rtcp::is_rtcp(datagram.payload) {
            self.receive_rtcp(datagram, cx)
        } else {
            self.receive_voice(datagram, cx)
        }
    }

    #[inline(never)]
    fn receive_rtcp(
        &mut self,
        datagram: &Datagram<'_>,
        cx: &mut Context<'_, impl Sink>,
    ) -> Result<(), DropReason> {
        let opened =
            self.server_keys.as_mut().map(|keys| keys.open(datagram.payload, cx.out.keyring));
        if !is_ours(opened.as_ref())
            && let Some(talker) = srtcp::opaque_reporter(datagram.payload)
        {
            // Like voice, it cannot be verified here.
            self.voice_limit.pass(self.rate, cx.now)?;
            return self.forward_report(talker, datagram.payload, cx);
        }
        let opened = opened.transpose()?;
        let compound = Compound::parse(opened.as_deref().unwrap_or(datagram.payload))?;
        // Only now, or forgeries could use up the rate and silence the server's floor control.
        self.rtcp_limit.pass(self.rate, cx.now)?;
        let mut verdict = Verdict::default();
        for packet in compound.clone() {
            let Some(message) = Message::from_packet(&packet) else { continue };
            verdict.add(
                message
                    .and_then(|message| self.receive_floor(&message, packet.bytes, datagram, cx)),
            );
        }
        if !self.spec.is_protected() {
            verdict.add(self.receive_report(compound, cx));
        }
        verdict.or(DropReason::UnusedRtcp)
    }
}
