//! Decides, from what has been seen of its way out, whether a bearer is down.

use std::ops::Range;
use std::time::{Duration, Instant};

use mbms_wire::DropReason;

/// A fault that is over sooner is a hiccup, which moving the listeners would not mend.
const PATIENCE: Duration = Duration::from_secs(1);

/// What is remembered of one bearer between two looks.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct BearerHealth {
    /// Since when the kernel has shown an obstacle at every look.
    obstructed_since: Option<Instant>,
    /// Sends that failed before this are explained by something that is over.
    excused_until: Option<Instant>,
    is_down: bool,
}

impl BearerHealth {
    /// Why the bearer is down, if it is. `failure` is a run of sends that have all failed.
    pub(super) fn judge(
        &mut self,
        now: Instant,
        obstacle: Option<String>,
        failure: Option<(DropReason, Range<Instant>)>,
    ) -> Option<String> {
        let cause = match obstacle {
            Some(obstacle) => {
                self.excused_until = Some(now);
                let since = *self.obstructed_since.get_or_insert(now);
                (self.is_down || now - since >= PATIENCE).then_some(obstacle)
            }
            None => {
                self.obstructed_since = None;
                failure.and_then(|(reason, run)| self.judge_sends(reason, run))
            }
        };
        self.is_down = cause.is_some();
        cause
    }

    /// Whether the verdict may change with no news.
    pub(super) fn is_in_doubt(&self) -> bool {
        self.is_down || self.obstructed_since.is_some()
    }

    pub(super) fn for_another_way(self, now: Instant) -> Self {
        Self { obstructed_since: None, excused_until: Some(now), ..self }
    }

    fn judge_sends(&self, reason: DropReason, run: Range<Instant>) -> Option<String> {
        let start = self.excused_until.map_or(run.start, |excused| excused.max(run.start));
        (run.end.saturating_duration_since(start) >= PATIENCE)
            .then(|| format!("the host refuses its packets, as {reason}; {}", reason.help()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The verdicts at these milliseconds, each with an obstacle or not, and a run of failures.
    fn verdicts<const N: usize>(looks: [(u64, bool, Option<Range<u64>>); N]) -> [bool; N] {
        let (start, mut verdict) = (Instant::now(), BearerHealth::default());
        let at = |milliseconds| start + Duration::from_millis(milliseconds);
        looks.map(|(now, is_obstructed, run)| {
            let failure = run.map(|run| (DropReason::SendFailed, at(run.start)..at(run.end)));
            verdict.judge(at(now), is_obstructed.then(|| "no route".into()), failure).is_some()
        })
    }

    #[test]
    fn an_obstacle_takes_a_bearer_down_after_a_second_and_its_end_brings_it_up_at_once() {
        let looks = [(0, true, None), (999, true, None), (1000, true, None), (1100, false, None)];
        assert_eq!(verdicts(looks), [false, false, true, false]);
    }

    #[test]
    fn short_faults_do_not_add_up() {
        let looks = [(0, true, None), (900, false, None), (1000, true, None), (1900, true, None)];
        assert_eq!(verdicts(looks), [false; 4]);
    }

    #[test]
    fn sends_must_fail_for_a_second_and_one_failure_before_a_silence_is_not_that() {
        let looks = [(5000, false, Some(0..0)), (5100, false, Some(0..5050)), (5200, false, None)];
        assert_eq!(verdicts(looks), [false, true, false]);
    }

    #[test]
    fn failures_during_an_obstacle_do_not_keep_a_quiet_bearer_down_after_it() {
        let looks = [(0, true, None), (2000, true, Some(0..1990)), (2100, false, Some(0..2050))];
        assert_eq!(verdicts(looks), [false, true, false]);
    }
}
