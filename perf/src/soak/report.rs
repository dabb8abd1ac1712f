//! The result of a soak, for people and as JSON.

use std::collections::BTreeMap;
use std::io::{self, Write};

use serde::Serialize;

use super::findings::{SoakFindings, seconds};
use super::ledger::SoakVoiceTotals;
use super::process::ResourceUsage;
use super::schedule::SoakFault;

#[derive(Debug, Default, Serialize)]
pub(super) struct SoakReport {
    pub(super) seed: u64,
    pub(super) verdict: RunVerdict,
    pub(super) faults: BTreeMap<SoakFault, u32>,
    pub(super) voice: SoakVoiceTotals,
    pub(super) floor_states: u64,
    pub(super) srtcp_packets: usize,
    pub(super) changes_answered: u64,
    pub(super) changes_refused: u64,
    /// Early and late in the life of the last process.
    pub(super) usage: Option<[ResourceUsage; 2]>,
    /// Before and after the calls.
    pub(super) receive_frames: Option<[u64; 2]>,
    pub(super) broken: SoakFindings,
}

/// The result of a soak or a failover drill. Its number is the exit code.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum RunVerdict {
    Passed = 0,
    Failed = 3,
    #[default]
    Inconclusive = 4,
    Interrupted = 130,
}

impl RunVerdict {
    pub(crate) fn write(self, out: &mut impl Write) -> io::Result<()> {
        let advice = "; the host was too busy to tell, so use a quieter one";
        writeln!(out, "{self:?}{}", if self == Self::Inconclusive { advice } else { "" })
    }
}

impl SoakReport {
    pub(super) fn judge(&self, was_interrupted: bool) -> RunVerdict {
        if !self.broken.0.is_empty() {
            RunVerdict::Failed
        } else if was_interrupted {
            RunVerdict::Interrupted
        } else if self.usage.is_none() || self.voice.ticks_near_stalls > self.voice.ticks / 2 {
            RunVerdict::Inconclusive
        } else {
            RunVerdict::Passed
        }
    }

    pub(super) fn write(&self, out: &mut impl Write) -> io::Result<()> {
        let Self { voice, changes_answered: answered, changes_refused: refused, .. } = self;
        let (delivered, lost) = (voice.copies_delivered, voice.copies_lost_in_faults);
        let (stalled, excused) = (seconds(voice.ticks_near_stalls), voice.copies_lost_in_stalls);
        writeln!(out, "calls        {:.0} s, seed {}", seconds(voice.ticks), self.seed)?;
        writeln!(out, "faults       {:?}", self.faults)?;
        writeln!(out, "voice        {delivered} copies delivered, {lost} lost in faults")?;
        writeln!(out, "recovery     {:.2} s at most", voice.longest_recovery_seconds)?;
        writeln!(out, "host stalls  {stalled:.0} s near one, {excused} copies lost there")?;
        writeln!(out, "floor        {} states", self.floor_states)?;
        writeln!(out, "SRTCP        {} packets", self.srtcp_packets)?;
        writeln!(out, "changes      {answered} answered, {refused} refused")?;
        if let Some([early, late]) = self.usage {
            writeln!(out, "memory       {} KiB, then {}", early.memory_kib, late.memory_kib)?;
            writeln!(out, "descriptors  {}, then {}", early.descriptors, late.descriptors)?;
        }
        if let Some([first, last]) = self.receive_frames {
            writeln!(out, "frames       {first} for receiving, then {last}")?;
        }
        for (invariant, breaches) in &self.broken.0 {
            writeln!(out, "BROKEN       {invariant:?}, {} times", breaches.count)?;
            breaches.first.iter().try_for_each(|what| writeln!(out, "  {what}"))?;
        }
        self.verdict.write(out)
    }
}
