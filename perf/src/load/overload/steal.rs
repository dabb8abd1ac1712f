//! The time that a hypervisor takes from the worker's core, as the run goes.

use std::fs;
use std::time::Duration;

/// The unit of `/proc/stat`.
const TICK: Duration = Duration::from_millis(10);

/// Readings of the time and the stolen ticks, in order.
#[derive(Debug, Default)]
pub(super) struct Steal(pub(super) Vec<(Duration, u32)>);

impl Steal {
    /// Takes a reading, if one is due.
    pub(super) fn watch(&mut self, core: u32, now: Duration) {
        if self.0.last().is_none_or(|&(last, _)| now >= last + TICK) {
            let (stat, name) =
                (fs::read_to_string("/proc/stat").unwrap_or_default(), format!("cpu{core} "));
            let ticks = stat.lines().find_map(|line| line.strip_prefix(&name)?.split(' ').nth(7));
            self.0.extend(ticks.and_then(|ticks| Some((now, ticks.parse().ok()?))));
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
