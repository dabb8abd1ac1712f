//! Voice and sender reports, from the server to the bearers and listeners.

use arrayvec::ArrayVec;
use mbms_wire::floor::Message;
use mbms_wire::rtcp::Compound;
use mbms_wire::{Datagram, DropReason, MAX_PAYLOAD, Ssrc, rtp};

use super::Group;
use super::duplicates::Fingerprint;
use super::talkers::Voice;
use crate::Sink;
use crate::bearer::{BurstId, Payload};
use crate::context::{Context, Verdict};

/// The port within a subchannel, counted from its media port.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stream {
    Voice = 0,
    Reports = 1,
    Floor = 2,
}

impl Group {
    #[inline]
    pub(super) fn receive_voice(
        &mut self,
        datagram: &Datagram<'_>,
        cx: &mut Context<'_, impl Sink>,
    ) -> Result<(), DropReason> {
        let packet = datagram.payload;
        let (header, _) = rtp::Header::parse(packet)?;
        self.voice_limit.pass(self.rate, cx.now)?;
        let payload = Payload::new(packet);
        let fingerprint = Fingerprint::new(&header, payload.sum);
        if self.duplicates.contains(fingerprint, cx.now) {
            return Err(DropReason::Duplicate);
        }
        let lacks_slots = self.floor.awaits_talker(&self.talkers);
        let burst = match self.talkers.continue_burst(header.ssrc, cx.now) {
            Some(burst) if lacks_slots => {
                self.claim_slots(cx);
                burst
            }
            Some(burst) => burst,
            None => self.place_new_voice(header.ssrc, cx)?,
        };
        self.last_input = cx.now;
        self.check_load(cx.least_class)?;
        self.duplicates.insert(fingerprint, cx.now);
        let mut verdict = self.broadcast(burst, Stream::Voice, payload, cx);
        if let Some(unicast) = &mut self.unicast {
            unicast.server_media = Some(datagram.from);
            verdict.add(self.unicast_media(burst, header.ssrc, Stream::Voice, packet, cx));
        }
        verdict.or(DropReason::NoSlot)
    }

    /// Forwards all of a compound but its floor messages, if it holds a talker's sender report.
    pub(super) fn receive_report(
        &mut self,
        compound: Compound<'_>,
        cx: &mut Context<'_, impl Sink>,
    ) -> Result<(), DropReason> {
        let mut senders = compound.clone().filter_map(|packet| packet.reporting_sender());
        let is_talking = |&ssrc: &Ssrc| self.talkers.live().iter().any(|b| b.talker == Some(ssrc));
        let talker = senders.find(is_talking).ok_or(DropReason::UnusedRtcp)?;
        self.forward_report(talker, &without_floor_messages(compound)?, cx)
    }

    pub(super) fn forward_report(
        &mut self,
        talker: Ssrc,
        report: &[u8],
        cx: &mut Context<'_, impl Sink>,
    ) -> Result<(), DropReason> {
        let burst = self.talkers.live().iter().find(|burst| burst.talker == Some(talker));
        let burst = burst.ok_or(DropReason::UnusedRtcp)?.id;
        let payload = Payload::new(report);
        if self.last_report.replace(payload.sum.fold()) == Some(payload.sum.fold()) {
            return Err(DropReason::Duplicate);
        }
        let mut verdict = self.broadcast(burst, Stream::Reports, payload, cx);
        verdict.add(self.unicast_media(burst, talker, Stream::Reports, report, cx));
        verdict.or(DropReason::NoSlot)
    }

    #[cold]
    fn place_new_voice(
        &mut self,
        ssrc: Ssrc,
        cx: &mut Context<'_, impl Sink>,
    ) -> Result<BurstId, DropReason> {
        match self.talkers.new_voice(ssrc, cx.now, cx.bursts_opened)? {
            Voice::Trails(burst) => Ok(burst),
            Voice::Begins(burst) => {
                self.note_input(cx);
                self.floor.stop_idle_replay();
                self.note_floor_change(cx);
                self.find_speakers(cx.now);
                self.claim_slots(cx);
                Ok(burst)
            }
        }
    }

    #[inline]
    fn broadcast(
        &mut self,
        burst: BurstId,
        stream: Stream,
        payload: Payload<'_>,
        cx: &mut Context<'_, impl Sink>,
    ) -> Verdict {
        let mut verdict = Verdict::default();
        for subchannel in self.subchannels.iter_mut().filter(|subchannel| subchannel.takes_voice())
        {
            if subchannel.awaits_first_map() {
                subchannel.map_in_slot(burst, cx);
            }
            let Some(bearer) = cx.bearers.get(subchannel.bearer) else { continue };
            let port = subchannel.port(stream);
            let outcome = bearer.send_in_slot(burst, port, payload, cx.now, &mut cx.out);
            if let Err(reason) = outcome {
                cx.out.unsent(reason);
                if reason != DropReason::NoSlot {
                    self.record.last_held_back = Some((cx.now, subchannel.bearer, reason));
                }
            }
            verdict.add(outcome);
        }
        verdict
    }
}

pub(super) fn without_floor_messages(
    compound: Compound<'_>,
) -> Result<ArrayVec<u8, MAX_PAYLOAD>, DropReason> {
    let mut rest = ArrayVec::new();
    for packet in compound.filter(|packet| Message::from_packet(packet).is_none()) {
        rest.try_extend_from_slice(packet.bytes).map_err(|_| DropReason::Oversize)?;
    }
    Ok(rest)
}
