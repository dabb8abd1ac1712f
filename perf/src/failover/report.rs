//! The result of a drill, for people and as JSON.

use std::io::{self, Write};

use serde::Serialize;

use super::busy::BusyRecord;
use super::faults::{FailoverFault, FaultRecord};
use super::network::pool_id;
use crate::server::FRAME;
use crate::soak::calls::FrameTick;
use crate::soak::findings::SoakInvariant;
use crate::soak::ledger::VoiceLedger;
use crate::soak::report::RunVerdict;

/// A gap is `None` if the drill did not get through that fault.
#[derive(Debug, Default, Serialize)]
pub(super) struct FailoverReport {
    pub(super) verdict: RunVerdict,
    pub(super) backend: String,
    /// Whether the gateways ever showed one. An older release does not.
    pub(super) standbys: bool,
    pub(super) quiet_groups: u32,
    pub(super) quiet_listeners: u32,
    pub(super) crash_gap_ms: Option<u64>,
    drain_gap_ms: Option<u64>,
    link_cut_gap_ms: Option<u64>,
    pause_gap_ms: Option<u64>,
    stall_gap_ms: Option<u64>,
    machine_loss_gap_ms: Option<u64>,
    duplicates: u64,
    pub(super) lost_changes: usize,
    stale_floor_states: u64,
    reused_srtcp_indexes: u64,
    copies_delivered: u64,
    pub(super) floor_states: u64,
    pub(super) srtcp_packets: usize,
    pub(super) changes_answered: u64,
    pub(super) changes_unanswered: u64,
    faults: Vec<FaultOutcome>,
    busy: Option<BusyOutcome>,
    pub(super) broken: Vec<String>,
}

#[derive(Debug, Serialize)]
struct FaultOutcome {
    fault: FailoverFault,
    gap_ms: u64,
    target_ms: u64,
    copies_lost: usize,
    longest_delay_ms: u64,
    moved_pools: usize,
    changes_back_ms: u64,
    host_stalled: bool,
}

impl FaultOutcome {
    fn of(episode: &FaultRecord, ledgers: &[VoiceLedger]) -> Self {
        let losses = ledgers.iter().zip(&episode.ticks).map(|(ledger, ticks)| {
            Vec::from_iter(ledger.losses.iter().copied().filter(|tick| ticks.contains(tick)))
        });
        let losses = Vec::from_iter(losses);
        let span = |lost: &Vec<FrameTick>| Some(lost.last()? + 1 - lost.first()?);
        Self {
            fault: episode.fault,
            gap_ms: milliseconds(losses.iter().filter_map(span).max().unwrap_or(0)),
            target_ms: episode.fault.target_ms(),
            copies_lost: losses.iter().map(Vec::len).sum(),
            longest_delay_ms: milliseconds(episode.longest_delay),
            moved_pools: episode.moved_pools,
            changes_back_ms: episode.changes_back.as_millis() as u64,
            host_stalled: episode.was_stalled,
        }
    }

    fn is_missed(&self) -> bool {
        self.gap_ms > self.target_ms
    }
}

#[derive(Debug, Serialize)]
struct BusyOutcome {
    seconds: u64,
    /// Once for each path that lacks it.
    frames_lost: usize,
    takeovers: usize,
    longest_stall_ms: u64,
    longest_delay_ms: u64,
}

impl BusyOutcome {
    fn is_missed(&self) -> bool {
        self.frames_lost > 0
    }

    fn write(&self, out: &mut impl Write) -> io::Result<()> {
        let Self { seconds, frames_lost, takeovers, longest_stall_ms, longest_delay_ms } = self;
        writeln!(
            out,
            "Busy         {frames_lost} frames lost in {seconds} s, {takeovers} takeovers, \
             longest stall {longest_stall_ms} ms, longest delay {longest_delay_ms} ms{}",
            if self.is_missed() { "; MISSED" } else { "" },
        )
    }
}

impl FailoverReport {
    /// Every loss counts, since stalls are what a busy run is for.
    pub(super) fn add_busy(&mut self, record: &BusyRecord, ledgers: &[VoiceLedger]) {
        let delays = ledgers.iter().map(|ledger| ledger.longest_delay);
        self.busy = Some(BusyOutcome {
            seconds: record.time.as_secs(),
            frames_lost: ledgers.iter().map(|ledger| ledger.losses.len()).sum(),
            takeovers: record.takeovers,
            longest_stall_ms: record.longest_stall.as_millis() as u64,
            longest_delay_ms: milliseconds(delays.max().unwrap_or(0)),
        });
    }

    /// Takes in what the faults did to each pool's calls.
    pub(super) fn add(&mut self, episodes: &[FaultRecord], ledgers: &[VoiceLedger]) {
        self.faults = episodes.iter().map(|episode| FaultOutcome::of(episode, ledgers)).collect();
        let gap = |fault| self.faults.iter().find(|it| it.fault == fault).map(|it| it.gap_ms);
        self.crash_gap_ms = gap(FailoverFault::Crash);
        self.drain_gap_ms = gap(FailoverFault::Drain);
        self.link_cut_gap_ms = gap(FailoverFault::LinkCut);
        self.pause_gap_ms = gap(FailoverFault::Pause);
        self.stall_gap_ms = gap(FailoverFault::Stall);
        self.machine_loss_gap_ms = gap(FailoverFault::MachineLoss);
        for (pool, ledger) in ledgers.iter().enumerate() {
            self.copies_delivered += ledger.totals.copies_delivered;
            for (invariant, breaches) in &ledger.findings.0 {
                let (count, first) = (breaches.count, breaches.first.join("; "));
                match invariant {
                    SoakInvariant::Once => self.duplicates += count,
                    SoakInvariant::Numbers => self.stale_floor_states += count,
                    SoakInvariant::Indexes => self.reused_srtcp_indexes += count,
                    _ => {}
                }
                let pool = pool_id(pool);
                self.broken.push(format!("{invariant:?} in {pool}, {count} times: {first}"));
            }
        }
    }

    pub(super) fn judge(&self) -> RunVerdict {
        let missed = || self.faults.iter().filter(|outcome| outcome.is_missed());
        if !self.broken.is_empty()
            || self.busy.as_ref().is_some_and(BusyOutcome::is_missed)
            || missed().any(|outcome| !outcome.host_stalled)
        {
            RunVerdict::Failed
        } else if missed().next().is_some() {
            RunVerdict::Inconclusive
        } else {
            RunVerdict::Passed
        }
    }

    pub(super) fn write(&self, out: &mut impl Write) -> io::Result<()> {
        writeln!(out, "backend      {}", self.backend)?;
        if !self.standbys {
            writeln!(out, "standbys     none was ever ready, so the drill went on without")?;
        }
        if let Self { quiet_groups: groups @ 1.., quiet_listeners: listeners, .. } = self {
            writeln!(out, "quiet        {groups} groups, {listeners} listeners")?;
        }
        self.busy.iter().try_for_each(|busy| busy.write(out))?;
        for outcome in &self.faults {
            let FaultOutcome { gap_ms, target_ms, copies_lost, changes_back_ms, .. } = outcome;
            writeln!(
                out,
                "{:<12} gap {gap_ms} ms of {target_ms} allowed, {copies_lost} copies lost, \
                 changes back after {changes_back_ms} ms{}{}",
                format!("{:?}", outcome.fault),
                if outcome.is_missed() { "; MISSED" } else { "" },
                if outcome.host_stalled { "; the host stalled" } else { "" },
            )?;
        }
        let Self { copies_delivered: copies, duplicates, stale_floor_states: stale, .. } = self;
        let Self { changes_answered: answered, changes_unanswered: unanswered, .. } = self;
        let (reused, lost) = (self.reused_srtcp_indexes, self.lost_changes);
        writeln!(out, "voice        {copies} copies delivered, {duplicates} duplicates")?;
        writeln!(out, "floor        {} states, {stale} stale", self.floor_states)?;
        writeln!(out, "SRTCP        {} packets, {reused} indexes reused", self.srtcp_packets)?;
        writeln!(out, "changes      {answered} answered, {lost} of them lost; {unanswered} not")?;
        self.broken.iter().try_for_each(|what| writeln!(out, "BROKEN       {what}"))?;
        self.verdict.write(out)
    }
}

fn milliseconds(ticks: FrameTick) -> u64 {
    (FRAME * ticks).as_millis() as u64
}
