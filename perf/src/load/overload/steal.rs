//! The time that a hypervisor takes from the worker's core, as the run goes.

use std::time::Duration;

use crate::host::CpuTime;

/// The unit of `/proc/stat`.
const TICK: Duration = Duration::from_millis(10);

/// Readings of the time and the stolen ticks, in order.
#[derive(Debug, Default)]
pub(super) struct StolenTime(pub(super) Vec<(Duration, u32)>);

impl StolenTime {
    /// Takes a reading, if one is due.
    pub(super) fn watch(&mut self, core: u32, now: Duration) {
        if self.0.last().is_none_or(|&(last, _)| now >= last + TICK) {
            self.0.push((now, CpuTime::read(Some(core as usize)).stolen as u32));
        }
    }

    /// What was stolen between the readings around these times. One tick may be rounding, and so
    /// explains nothing.
    pub(super) fn between(&self, from: Duration, to: Duration) -> Duration {
        let before = self.0.partition_point(|&(at, _)| at <= from).saturating_sub(1);
        let after = self.0.partition_point(|&(at, _)| at < to);
        let readings = self.0.get(before).zip(self.0.get(after).or(self.0.last()));
        TICK * readings
            .map_or(0, |(before, after)| after.1.saturating_sub(before.1).saturating_sub(1))
    }
}
