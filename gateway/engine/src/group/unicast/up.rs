//! Voice and floor messages from listeners, on their way to the server.

use std::net::SocketAddr;

use mbms_wire::checksum::Sum;
use mbms_wire::floor::{Field, Kind, Message};
use mbms_wire::rtcp::{self, Compound};
use mbms_wire::{Datagram, DropReason, MAX_PAYLOAD, Ssrc, rtp, srtcp};

use super::roster::{Index, Listener, Used};
use super::send;
use super::speakers::ROUND_TRIP;
use crate::context::{Context, Verdict};
use crate::group::Group;
use crate::group::duplicates::Fingerprint;
use crate::group::media::{Stream, without_floor_messages};
use crate::keyring::{Keyring, is_ours};
use crate::rate_limit::Rate;
use crate::{Sink, Time};

/// Four times what a talker sends.
const LISTENER_RATE: Rate = Rate::per_second(200);

impl Group {
    /// Takes a datagram that is not from the server.
    #[inline(never)]
    pub(in crate::group) fn receive_from_listener(
        &mut self,
        datagram: &Datagram<'_>,
        cx: &mut Context<'_, impl Sink>,
    ) -> Result<(), DropReason> {
        let index =
            self.sender(datagram.from).or_else(|| self.follow_nat(datagram, cx.out.keyring));
        let index = index.ok_or(DropReason::Stranger)?;
        self.record.from_listener = Some((cx.now, datagram.from));
        if datagram.payload.len() > MAX_PAYLOAD {
            return Err(DropReason::Oversize);
        }
        let is_protected = self.spec.is_protected();
        let listener = self.listener(index)?;
        listener.limit.pass(LISTENER_RATE, cx.now)?;
        if !rtcp::is_rtcp(datagram.payload) {
            return self.voice_up(index, datagram.payload, cx);
        }
        let opened = match &mut listener.keys {
            Some(keys) => Some(keys.open(datagram.payload, cx.out.keyring)),
            None => is_protected.then_some(Err(DropReason::NoKey)),
        };
        if !is_ours(opened.as_ref())
            && let Some(sender) = srtcp::opaque_reporter(datagram.payload)
        {
            return self.report_up(index, [sender].into_iter(), datagram.payload, cx);
        }
        let opened = opened.transpose()?;
        let compound = Compound::parse(opened.as_deref().unwrap_or(datagram.payload))?;
        let mut verdict = Verdict::default();
        for message in compound.clone().filter_map(|packet| Message::from_packet(&packet)) {
            verdict.add(message.and_then(|message| self.floor_up(index, &message, cx)));
        }
        if opened.is_none() {
            let senders = compound.clone().filter_map(|packet| packet.reporting_sender());
            verdict.add(self.report_up(index, senders, &without_floor_messages(compound)?, cx));
        }
        verdict.or(DropReason::UnusedRtcp)
    }

    fn sender(&self, from: SocketAddr) -> Option<Index> {
        let roster = &self.unicast.as_ref()?.roster;
        let is_from = |listener: &Listener| listener.media == from || listener.floor == from;
        let mut sharing = roster.at_address(from.ip()).iter().copied();
        sharing.find(|&index| roster.get(index).is_some_and(is_from))
    }

    /// Moves a listener's port, if the packet is SRTCP under its key, or else bears its SSRC and it
    /// is alone at that address.
    fn follow_nat(
        &mut self,
        &Datagram { from, payload, .. }: &Datagram<'_>,
        keyring: &Keyring,
    ) -> Option<Index> {
        let is_protected = self.spec.is_protected();
        let roster = &mut self.unicast.as_mut().filter(|_| self.spec.follow_nat)?.roster;
        let sharing = roster.at_address(from.ip());
        let is_its_own = |listener: &Listener| match &listener.keys {
            Some(keys) if rtcp::is_rtcp(payload) => keys.peek(payload, keyring).is_ok(),
            _ if sharing.len() > 1 => false,
            _ if rtcp::is_rtcp(payload) => {
                !is_protected
                    && Message::parse(payload).is_ok_and(|m| listener.is_known_by(m.sender()))
            }
            // On a shared port, voice would move the floor messages too.
            Some(_) if listener.spec.media == listener.spec.floor => false,
            _ => rtp::Header::parse(payload)
                .is_ok_and(|(header, _)| listener.is_known_by(header.ssrc)),
        };
        let index = *sharing.iter().find(|&&index| roster.get(index).is_some_and(is_its_own))?;
        let listener = roster.get_mut(index)?;
        let is_muxed = listener.spec.media == listener.spec.floor;
        let moved = if rtcp::is_rtcp(payload) { listener.floor } else { listener.media };
        if moved.ip() != from.ip() {
            return None;
        }
        if is_muxed || rtcp::is_rtcp(payload) {
            listener.floor = from;
        }
        if is_muxed || !rtcp::is_rtcp(payload) {
            listener.media = from;
        }
        Some(index)
    }

    fn voice_up(
        &mut self,
        index: Index,
        packet: &[u8],
        cx: &mut Context<'_, impl Sink>,
    ) -> Result<(), DropReason> {
        let (header, _) = rtp::Header::parse(packet)?;
        self.use_ssrc(index, header.ssrc, Stream::Voice, cx.now)?;
        self.check_load(cx.least_class)?;
        let unicast = self.unicast.as_mut().ok_or(DropReason::Stranger)?;
        let to = self.spec.uplink.map(|uplink| uplink.media).or(unicast.server_media);
        let to = to.ok_or(DropReason::NoUplink)?;
        let fingerprint = Fingerprint::new(&header, Sum::of(packet));
        if unicast.uplink_duplicates.contains(fingerprint, cx.now) {
            return Err(DropReason::Duplicate);
        }
        unicast.uplink_duplicates.insert(fingerprint, cx.now);
        send(&self.spec, Stream::Voice, to, packet, &mut cx.out);
        Ok(())
    }

    fn floor_up(
        &mut self,
        index: Index,
        message: &Message<'_>,
        cx: &mut Context<'_, impl Sink>,
    ) -> Result<(), DropReason> {
        if !message.kind().is_from_client() {
            return Err(DropReason::NotFromClient);
        }
        let own = self.listener(index)?.spec.user.as_bytes();
        if message.fields().any(|field| matches!(field, Field::User(user) if user != own)) {
            return Err(DropReason::Impersonation);
        }
        let to = self.floor_uplink();
        let listener = self.listener(index)?;
        // The server never gets to ask a listener for these, so this answers a probe.
        if message.acknowledged().is_some_and(Kind::is_state) {
            (listener.awaits_ack, listener.missed_probes) = (false, 0);
            return Ok(());
        }
        let marked = message.with_reference(listener.reference);
        self.use_ssrc(index, message.sender(), Stream::Floor, cx.now)?;
        let to = to?;
        cx.out.sealed(self.server_seal(), marked.finish()?, true, |out, message| {
            send(&self.spec, Stream::Floor, to, message, out);
        })
    }

    fn report_up(
        &mut self,
        index: Index,
        senders: impl Iterator<Item = Ssrc>,
        report: &[u8],
        cx: &mut Context<'_, impl Sink>,
    ) -> Result<(), DropReason> {
        let own = self.listener(index)?.voice_ssrc.filter(|own| cx.now < own.at + ROUND_TRIP);
        let mut senders = senders.peekable();
        if senders.peek().is_none()
            || !senders.all(|sender| own.is_some_and(|own| own.ssrc == sender))
        {
            return Err(DropReason::UnusedRtcp);
        }
        send(&self.spec, Stream::Reports, self.floor_uplink()?, report, &mut cx.out);
        Ok(())
    }

    /// Notes that a listener sends under an SSRC, unless that is another's.
    fn use_ssrc(
        &mut self,
        index: Index,
        ssrc: Ssrc,
        stream: Stream,
        now: Time,
    ) -> Result<(), DropReason> {
        // It can always ask for the floor as it did before, whoever has borrowed the SSRC since.
        let goes_on = self.listener(index)?.used(stream).is_some_and(|last| {
            last.ssrc == ssrc && (stream == Stream::Floor || now < last.at + ROUND_TRIP)
        });
        if !goes_on {
            self.acquire_ssrc(index, ssrc, now).ok_or(DropReason::Impersonation)?;
        }
        *self.listener(index)?.used(stream) = Some(Used { ssrc, at: now });
        if !goes_on {
            self.find_speakers(now);
        }
        Ok(())
    }

    /// SSRCs are reused, so one is another's only by signalling or while that other uses it; and
    /// whoever has the floor takes it from any who merely use it.
    fn acquire_ssrc(&mut self, index: Index, ssrc: Ssrc, now: Time) -> Option<()> {
        let (unicast, live) = (self.unicast.as_mut()?, self.talkers.live());
        let others =
            || unicast.roster.iter().filter(|(other, _)| *other != index).map(|(_, other)| other);
        if others().any(|other| other.spec.ssrc == Some(ssrc)) {
            return None;
        }
        let own = unicast.roster.get(index)?;
        let has_floor =
            match unicast.floor_holder.filter(|&(_, at)| now < at + self.spec.timers.burst) {
                Some((holder, _)) if holder == index => true,
                Some(_) if live.len() <= 1 => false,
                _ => unicast.speakers.live(live).any(|(_, speaker)| speaker == index),
            };
        if has_floor || own.spec.ssrc == Some(ssrc) {
            unicast.roster.take_from_others(ssrc, index);
            return Some(());
        }
        let in_use =
            others().any(|other| other.last_use_of(ssrc).is_some_and(|at| now < at + ROUND_TRIP));
        let in_burst = live.iter().filter(|burst| burst.talker == Some(ssrc)).any(|burst| {
            let is_claimed = burst.user.is_some() || self.duplicates.is_hearing(ssrc, now);
            unicast.speakers.of(burst.id).map_or(is_claimed, |speaker| speaker != index)
        });
        (!in_use && !in_burst).then_some(())
    }

    fn floor_uplink(&self) -> Result<SocketAddr, DropReason> {
        self.spec
            .uplink
            .map(|uplink| uplink.floor)
            .or(self.server_floor)
            .ok_or(DropReason::NoUplink)
    }

    fn listener(&mut self, index: Index) -> Result<&mut Listener, DropReason> {
        self.unicast
            .as_mut()
            .and_then(|unicast| unicast.roster.get_mut(index))
            .ok_or(DropReason::Stranger)
    }
}
