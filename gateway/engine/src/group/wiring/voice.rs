//! Voice and sender reports, from the server to the bearers and listeners.

use mbms_wire::rtcp::Compound;
use mbms_wire::{Datagram, DropReason, Ssrc, rtp};

use crate::bearer::{ChecksummedPayload, SlotRole};
use crate::group::duplicates::PacketFingerprint;
use crate::group::reports::without_control_messages;
use crate::group::subchannels::StreamKind;
use crate::group::talkers::{BurstChange, BurstEnds, StreamInfo, VoiceSlot};
use crate::group::{AwakeGroup, GroupCall, GroupContext};
use crate::output::Sink;
use crate::spec::Class;

impl GroupCall {
    /// Refuses the group's voice while the worker keeps its time for more urgent calls.
    #[inline]
    pub(in crate::group) fn check_load(&self, least: Class) -> Result<(), DropReason> {
        let is_urgent = || self.class.max(self.talkers.most_urgent()) >= least;
        if least == Class::Normal || is_urgent() { Ok(()) } else { Err(DropReason::Overload) }
    }
}

impl AwakeGroup {
    #[inline]
    pub(super) fn receive_voice(
        &mut self,
        datagram: &Datagram<'_>,
        cx: &mut GroupContext<'_, impl Sink>,
    ) -> Result<(), DropReason> {
        let (header, frames) = rtp::Header::parse(datagram.payload)?;
        self.call.servers.limit_voice(cx.now)?;
        if self.unicast.as_mut().is_some_and(|unicast| unicast.note_server_media(datagram.from)) {
            cx.out.call_changed();
        }
        let payload = ChecksummedPayload::new(datagram.payload);
        let fingerprint = PacketFingerprint::new(&header, payload.sum);
        if self.duplicates.contains(fingerprint, cx.now) {
            return Err(DropReason::Duplicate);
        }
        let voice = if rtp::is_empty(datagram.payload, frames) {
            // A keep-alive passes within a burst, or handsets would take its missing number for a lost frame.
            let voice = self.call.talkers.burst_of(header.ssrc);
            voice.filter(|voice| voice.role == SlotRole::Holder).ok_or(DropReason::KeepAlive)?
        } else {
            let voice = match self.call.talkers.continue_burst(header.ssrc, cx.now) {
                Some(voice) => voice,
                None => self.place_new_voice(&header, frames, cx)?,
            };
            self.conversation.note_input(cx.now);
            voice
        };
        self.call.check_load(cx.least_class)?;
        self.duplicates.insert(fingerprint, cx.now);
        self.copy((voice, header.ssrc, StreamKind::Voice), payload, cx)
    }

    /// Takes all of a compound but its control messages, if it holds a sender report.
    pub(super) fn receive_plain_report(
        &mut self,
        compound: Compound<'_>,
        cx: &mut GroupContext<'_, impl Sink>,
    ) -> Result<(), DropReason> {
        let senders = compound.clone().filter_map(|packet| packet.reporting_sender());
        let talker = senders.clone().find(|&ssrc| self.call.talkers.burst_of(ssrc).is_some());
        let sender = talker.or_else(|| senders.clone().next()).ok_or(DropReason::UnusedRtcp)?;
        self.receive_report(sender, &without_control_messages(compound)?, cx)
    }

    pub(super) fn receive_report(
        &mut self,
        sender: Ssrc,
        report: &[u8],
        cx: &mut GroupContext<'_, impl Sink>,
    ) -> Result<(), DropReason> {
        let (reports, payload) = (&mut self.call.floor.reports, ChecksummedPayload::new(report));
        reports.check_new(payload)?;
        if let Some(voice) = self.call.talkers.burst_of(sender) {
            return self.copy((voice, sender, StreamKind::Reports), payload, cx);
        }
        if reports.hold(sender, report, cx.now)? {
            cx.out.unsent(DropReason::UnusedRtcp);
        }
        self.watch_for_silence(cx);
        Ok(())
    }

    #[cold]
    fn place_new_voice(
        &mut self,
        header: &rtp::Header,
        frames: &[u8],
        cx: &mut GroupContext<'_, impl Sink>,
    ) -> Result<VoiceSlot, DropReason> {
        let stream = StreamInfo::new(header, frames);
        let (voice, change) = self.call.talkers.new_voice(&stream, cx.now, cx.bursts_opened)?;
        if change != BurstChange::None {
            self.note_input(cx);
            self.call.floor.replay.stop_idle();
            self.follow_talkers(&BurstEnds::new(), cx);
        }
        if change == BurstChange::Resumed {
            self.repeat_taken_now(None, cx);
        }
        if let Some(report) = self.call.floor.reports.take(header.ssrc) {
            // A copy that fails has been counted.
            let _ = self.copy(
                (voice, header.ssrc, StreamKind::Reports),
                ChecksummedPayload::new(&report),
                cx,
            );
        }
        Ok(voice)
    }
}
