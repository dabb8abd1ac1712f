//! Which listener a packet is from, and which SSRCs it may send under.

use mbms_wire::floor::Message;
use mbms_wire::{Datagram, DropReason, Ssrc, rtcp, rtp};

use super::UnicastDelivery;
use super::listener::{SsrcUse, UnicastListener};
use super::roster::RosterIndex;
use super::speakers::ROUND_TRIP;
use crate::group::GroupCall;
use crate::group::subchannels::StreamKind;
use crate::keyring::Keyring;
use crate::time::Time;

impl UnicastDelivery {
    pub(in crate::group) fn sender(
        &mut self,
        datagram: &Datagram<'_>,
        call: &GroupCall,
        keyring: &Keyring,
    ) -> Option<RosterIndex> {
        let is_from =
            |listener: &UnicastListener| [listener.media, listener.floor].contains(&datagram.from);
        let mut sharing = self.roster.at_address(datagram.from.ip()).iter().copied();
        let known = sharing.find(|&index| self.roster.get(index).is_some_and(is_from));
        let follow_nat = || self.follow_nat(datagram, call.spec.is_protected(), keyring);
        known.or_else(|| call.spec.follow_nat.then(follow_nat)?)
    }

    /// Notes that a listener sends under an SSRC, unless that is another's.
    pub(super) fn use_ssrc(
        &mut self,
        index: RosterIndex,
        (ssrc, stream): (Ssrc, StreamKind),
        call: &GroupCall,
        now: Time,
    ) -> Result<(), DropReason> {
        // It can always ask for the floor as it did before, whoever has borrowed the SSRC since.
        let goes_on = self.listener(index)?.used(stream).is_some_and(|last| {
            last.ssrc == ssrc && (stream == StreamKind::Floor || now < last.at + ROUND_TRIP)
        });
        if !goes_on {
            self.acquire_ssrc(index, ssrc, call, now).ok_or(DropReason::Impersonation)?;
        }
        let listener = self.listener(index)?;
        let last = listener.used(stream).replace(SsrcUse { ssrc, at: now });
        listener.has_changed |= last.is_none_or(|last| last.ssrc != ssrc);
        if !goes_on {
            self.find_speakers(&call.talkers, now);
        }
        Ok(())
    }

    /// SSRCs are reused, so one is another's only by signalling or while that other uses it; and
    /// whoever has the floor takes it from any who merely use it.
    fn acquire_ssrc(
        &mut self,
        index: RosterIndex,
        ssrc: Ssrc,
        call: &GroupCall,
        now: Time,
    ) -> Option<()> {
        let others =
            || self.roster.iter().filter(|(other, _)| *other != index).map(|(_, other)| other);
        if others().any(|other| other.spec.ssrc == Some(ssrc)) {
            return None;
        }
        let has_floor = match self.floor_holder.filter(|h| now < h.since + call.spec.timers.burst) {
            Some(holder) if holder.listener == index => true,
            Some(_) if call.talkers.current().count() <= 1 => false,
            _ => self.speakers.speaks(index, &call.talkers),
        };
        if has_floor || self.roster.get(index)?.spec.ssrc == Some(ssrc) {
            self.roster.take_from_others(ssrc, index);
            return Some(());
        }
        let in_use =
            others().any(|other| other.last_use_of(ssrc).is_some_and(|at| now < at + ROUND_TRIP));
        let in_burst =
            call.talkers.bursts().filter(|turn| turn.talker() == Some(ssrc)).any(|turn| {
                let is_heard = turn.last_voice().is_some_and(|at| now < at + ROUND_TRIP);
                self.speakers
                    .of(turn)
                    .map_or(turn.grant().user.is_some() || is_heard, |speaker| speaker != index)
            });
        (!in_use && !in_burst).then_some(())
    }

    /// Moves a listener's port, if the packet is SRTCP under its key, or else bears its SSRC and it
    /// is alone at that address.
    fn follow_nat(
        &mut self,
        &Datagram { from, payload, .. }: &Datagram<'_>,
        is_protected: bool,
        keyring: &Keyring,
    ) -> Option<RosterIndex> {
        let roster = &mut self.roster;
        let sharing = roster.at_address(from.ip());
        let is_its_own = |listener: &UnicastListener| match &listener.keys {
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
        listener.has_changed = true;
        Some(index)
    }
}
