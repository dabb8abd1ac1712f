//! Sender reports: their copies, and the one that comes just before its burst.

use std::time::Duration;

use arrayvec::ArrayVec;
use mbms_wire::floor::Message;
use mbms_wire::rtcp::Compound;
use mbms_wire::{DropReason, MAX_PAYLOAD, Ssrc, mcpc};

use crate::bearer::ChecksummedPayload;
use crate::time::Time;

/// How long a report waits for its sender's first voice.
const WAIT: Duration = Duration::from_secs(1);

/// Room for a sender report with its source description, under SRTCP.
pub(super) type HeldReport = ArrayVec<u8, 192>;

#[derive(Debug, Default)]
pub(super) struct SenderReports {
    /// The checksum of the last report, to recognise a copy.
    last: Option<u16>,
    /// The sender of the held report, and when that expires.
    early: Option<(Ssrc, Time)>,
    held: HeldReport,
}

impl SenderReports {
    /// Refuses a copy of the last report.
    pub(super) fn check_new(&mut self, report: ChecksummedPayload<'_>) -> Result<(), DropReason> {
        let sum = Some(report.sum.fold());
        let is_copy = std::mem::replace(&mut self.last, sum) == sum;
        if is_copy { Err(DropReason::Duplicate) } else { Ok(()) }
    }

    /// Keeps a report until its sender is heard. Says whether an earlier one has given way.
    pub(super) fn hold(
        &mut self,
        sender: Ssrc,
        report: &[u8],
        now: Time,
    ) -> Result<bool, DropReason> {
        self.held = report.try_into().map_err(|_| DropReason::UnusedRtcp)?;
        Ok(self.early.replace((sender, now + WAIT)).is_some())
    }

    /// The report that has waited for this stream.
    pub(super) fn take(&mut self, ssrc: Ssrc) -> Option<HeldReport> {
        self.early.take_if(|(sender, _)| *sender == ssrc).map(|_| self.held.take())
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        self.early.map(|(_, until)| until)
    }

    /// Gives up a report whose burst has not come, and says whether there was one.
    pub(super) fn expire(&mut self, now: Time) -> bool {
        self.early.take_if(|(_, until)| *until <= now).is_some()
    }
}

/// A compound without the messages that are for the gateway or for one participant.
pub(super) fn without_control_messages(
    compound: Compound<'_>,
) -> Result<ArrayVec<u8, MAX_PAYLOAD>, DropReason> {
    let mut rest = ArrayVec::new();
    for packet in
        compound.filter(|p| Message::from_packet(p).is_none() && mcpc::sender(p).is_none())
    {
        rest.try_extend_from_slice(packet.bytes).map_err(|_| DropReason::Oversize)?;
    }
    Ok(rest)
}
