//! Voice and floor messages from listeners, on their way to the server.

use std::net::SocketAddr;

use mbms_wire::checksum::Sum;
use mbms_wire::floor::{Field, Kind, Message};
use mbms_wire::rtcp::{self, Compound};
use mbms_wire::{DropReason, MAX_PAYLOAD, Ssrc, mcpc, rtp, srtcp};

use super::listener::UnicastListener;
use super::roster::RosterIndex;
use super::speakers::ROUND_TRIP;
use super::{UnicastDelivery, send};
use crate::group::duplicates::PacketFingerprint;
use crate::group::reports::without_control_messages;
use crate::group::subchannels::StreamKind;
use crate::group::{GroupCall, GroupContext};
use crate::keyring::is_ours;
use crate::output::{PacketVerdict, Sink};
use crate::rate_limit::PacketRate;

/// Four times what a talker sends.
const LISTENER_RATE: PacketRate = PacketRate::per_second(200);

impl UnicastDelivery {
    pub(in crate::group) fn receive(
        &mut self,
        index: RosterIndex,
        datagram: &[u8],
        call: &GroupCall,
        cx: &mut GroupContext<'_, impl Sink>,
    ) -> Result<(), DropReason> {
        if datagram.len() > MAX_PAYLOAD {
            return Err(DropReason::Oversize);
        }
        let listener = self.listener(index)?;
        listener.limit.pass(LISTENER_RATE, cx.now)?;
        if !rtcp::is_rtcp(datagram) {
            return self.voice_up(index, datagram, call, cx);
        }
        let opened = match &mut listener.keys {
            Some(keys) => Some(keys.open(datagram, cx.out.keyring)),
            None => call.spec.is_protected().then_some(Err(DropReason::NoKey)),
        };
        if !is_ours(opened.as_ref())
            && let Some(sender) = srtcp::opaque_reporter(datagram)
        {
            return self.report_up(index, [sender].into_iter(), datagram, call, cx);
        }
        let opened = opened.transpose()?;
        listener.has_changed |= opened.is_some();
        let compound = Compound::parse(opened.as_deref().unwrap_or(datagram))?;
        let mut verdict = PacketVerdict::default();
        for packet in compound.clone() {
            if let Some(message) = Message::from_packet(&packet) {
                verdict.add(message.and_then(|message| self.floor_up(index, &message, call, cx)));
            } else if let Some(sender) = mcpc::sender(&packet) {
                verdict.add(self.control_up(index, sender, packet.bytes, call, cx));
            }
        }
        if opened.is_none() {
            let senders = compound.clone().filter_map(|packet| packet.reporting_sender());
            let report = without_control_messages(compound)?;
            verdict.add(self.report_up(index, senders, &report, call, cx));
        }
        verdict.or(DropReason::UnusedRtcp)
    }

    pub(super) fn listener(
        &mut self,
        index: RosterIndex,
    ) -> Result<&mut UnicastListener, DropReason> {
        self.roster.get_mut(index).ok_or(DropReason::Stranger)
    }

    fn voice_up(
        &mut self,
        index: RosterIndex,
        packet: &[u8],
        call: &GroupCall,
        cx: &mut GroupContext<'_, impl Sink>,
    ) -> Result<(), DropReason> {
        let (header, _) = rtp::Header::parse(packet)?;
        self.use_ssrc(index, (header.ssrc, StreamKind::Voice), call, cx.now)?;
        call.check_load(cx.least_class)?;
        let to = call.spec.uplink.map(|uplink| uplink.media).or(self.server_media);
        let to = to.ok_or(DropReason::NoUplink)?;
        let fingerprint = PacketFingerprint::new(&header, Sum::of(packet));
        if self.uplink_duplicates.contains(fingerprint, cx.now) {
            return Err(DropReason::Duplicate);
        }
        self.uplink_duplicates.insert(fingerprint, cx.now);
        send(&call.spec, StreamKind::Voice, to, packet, &mut cx.out);
        Ok(())
    }

    fn floor_up(
        &mut self,
        index: RosterIndex,
        message: &Message<'_>,
        call: &GroupCall,
        cx: &mut GroupContext<'_, impl Sink>,
    ) -> Result<(), DropReason> {
        if !message.kind().is_from_client() {
            return Err(DropReason::NotFromClient);
        }
        let listener = self.listener(index)?;
        let own = listener.spec.user.as_bytes();
        if message.fields().any(|field| matches!(field, Field::User(user) if user != own)) {
            return Err(DropReason::Impersonation);
        }
        // The server never gets to ask a listener for these, so this answers a probe.
        if message.acknowledged().is_some_and(Kind::is_state) {
            (listener.awaits_ack, listener.missed_probes) = (false, 0);
            return Ok(());
        }
        let marked = message.with_reference(listener.reference);
        self.control_up(index, message.sender(), marked.finish()?, call, cx)?;
        self.note_sent(index, message.kind(), cx.now);
        if message.wants_ack() {
            self.requests.ask_for_ack(index, cx.now);
        }
        Ok(())
    }

    fn control_up(
        &mut self,
        index: RosterIndex,
        sender: Ssrc,
        message: &[u8],
        call: &GroupCall,
        cx: &mut GroupContext<'_, impl Sink>,
    ) -> Result<(), DropReason> {
        // Every client sends under the SSRC that the server expects, so that one is nobody's own.
        if call.options.server_ssrc != Some(sender) {
            self.use_ssrc(index, (sender, StreamKind::Floor), call, cx.now)?;
        }
        let to = floor_uplink(call)?;
        cx.out.sealed(call.servers.seal(), message, |out, message| {
            send(&call.spec, StreamKind::Floor, to, message, out);
        })
    }

    fn report_up(
        &mut self,
        index: RosterIndex,
        senders: impl Iterator<Item = Ssrc>,
        report: &[u8],
        call: &GroupCall,
        cx: &mut GroupContext<'_, impl Sink>,
    ) -> Result<(), DropReason> {
        let own = self.listener(index)?.voice_ssrc.filter(|own| cx.now < own.at + ROUND_TRIP);
        let mut senders = senders.peekable();
        if senders.peek().is_none()
            || !senders.all(|sender| own.is_some_and(|own| own.ssrc == sender))
        {
            return Err(DropReason::UnusedRtcp);
        }
        send(&call.spec, StreamKind::Reports, floor_uplink(call)?, report, &mut cx.out);
        Ok(())
    }
}

fn floor_uplink(call: &GroupCall) -> Result<SocketAddr, DropReason> {
    call.spec.uplink.map(|uplink| uplink.floor).or(call.floor.server).ok_or(DropReason::NoUplink)
}
