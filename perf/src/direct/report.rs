//! What the contentions came to.

use std::io::{self, Write};
use std::time::Duration;

use serde::Serialize;

use super::Options;
use super::contention::ContentionOutcome;

#[derive(Debug, PartialEq, Serialize)]
pub(super) struct ContentionReport {
    pub(super) contentions: u32,
    pub(super) unresolved: u32,
    pub(super) silent: u32,
    pub(super) meetings: u32,
    pub(super) overlaps: u32,
    pub(super) accesses: usize,
    pub(super) access_ms: Option<Percentiles>,
    pub(super) overlap_ms: Option<Percentiles>,
    seed: u64,
    min_handsets: u8,
    max_handsets: u8,
    loss: f64,
    hidden: f64,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub(super) struct Percentiles {
    pub(super) p50: f64,
    pub(super) p95: f64,
    pub(super) p99: f64,
    pub(super) max: f64,
}

impl ContentionReport {
    pub(super) fn new(options: &Options, outcomes: &[ContentionOutcome]) -> Self {
        let Options { seed, min_handsets, max_handsets, loss, hidden, .. } = *options;
        let count = |test: fn(&ContentionOutcome) -> bool| {
            outcomes.iter().filter(|it| test(it)).count() as u32
        };
        let accesses = Vec::from_iter(outcomes.iter().flat_map(|it| it.accesses.iter().copied()));
        let overlaps = outcomes.iter().map(|it| it.overlap).filter(|time| !time.is_zero());
        Self {
            contentions: count(|_| true),
            unresolved: count(|it| it.unresolved),
            silent: count(|it| it.silent),
            meetings: count(|it| it.met),
            overlaps: count(|it| !it.overlap.is_zero()),
            accesses: accesses.len(),
            access_ms: Percentiles::of(accesses),
            overlap_ms: Percentiles::of(overlaps.collect()),
            seed,
            min_handsets,
            max_handsets,
            loss,
            hidden,
        }
    }

    pub(super) fn write_table(&self, out: &mut impl Write) -> io::Result<()> {
        let Self { contentions, min_handsets, max_handsets, seed, .. } = self;
        let [loss, hidden] = [self.loss, self.hidden].map(|share| (share * 1e4).round() / 1e2);
        writeln!(
            out,
            "{contentions} contentions among {min_handsets} to {max_handsets} handsets, \
             with {loss}% loss and {hidden}% of pairs hidden; seed {seed}.\n"
        )?;
        for (what, count) in [
            ("Unresolved: two talkers in range after a second", self.unresolved),
            ("Silent: no talker after a second", self.silent),
            ("With hidden talkers who then met", self.meetings),
        ] {
            writeln!(out, "{what:<48}{count:>7}")?;
        }
        writeln!(out, "\nMilliseconds             Count     50%     95%     99%     All")?;
        for (what, count, times) in [
            ("From press to floor", self.accesses, self.access_ms),
            ("Two talkers in range", self.overlaps as usize, self.overlap_ms),
        ] {
            write!(out, "{what:<22}{count:>8}")?;
            for time in times.iter().flat_map(|it| [it.p50, it.p95, it.p99, it.max]) {
                write!(out, "{time:>8.0}")?;
            }
            writeln!(out)?;
        }
        Ok(())
    }
}

impl Percentiles {
    fn of(mut times: Vec<Duration>) -> Option<Self> {
        times.sort_unstable();
        let at = |percent: usize| {
            let time = times.get((times.len() * percent).div_ceil(100).checked_sub(1)?)?;
            Some(time.as_micros() as f64 / 1e3)
        };
        Some(Self { p50: at(50)?, p95: at(95)?, p99: at(99)?, max: at(100)? })
    }
}
