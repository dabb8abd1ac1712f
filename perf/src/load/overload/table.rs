//! A report's lines and rows, which the terminal and the HTML page share.

use std::io::{self, Write};

use super::OverloadReport;
use crate::load::checks::milliseconds;
use crate::load::table::{checks, conclusion, table};

pub(crate) const CLASS_HEADINGS: [&str; 6] = ["Class", "Sent", "Lost", "Median", "99%", "Longest"];
pub(crate) const BURST_HEADINGS: [&str; 4] = ["Bursts heard", "Whole", "In part", "Not at all"];
pub(crate) const STEP_HEADINGS: [&str; 3] = ["Talkers", "Copies/s", "Frames lost"];

impl OverloadReport {
    pub(crate) fn summary(&self) -> Vec<String> {
        let Self { scenario, seconds, seed, groups, bearers_per_group, capacity, incident, .. } =
            self;
        let (backend, offered, delivered) =
            (&self.setup.gateway_backend, incident.offered, incident.delivered);
        let mut lines = vec![
            format!("{scenario} for {seconds}s, seed {seed}; gateway on {backend}"),
            format!("Just below overload the worker delivers {capacity:.0} voice copies a second"),
            format!(
                "{groups} groups on {bearers_per_group} bearers each wanted {offered:.0} a second, and got {delivered:.0}"
            ),
        ];
        let drops = self.gateway_drops.iter();
        lines.extend(drops.map(|(fate, count)| format!("The gateway counts {count} as {fate}")));
        lines
    }

    pub(crate) fn class_rows(&self) -> impl Iterator<Item = [String; 6]> {
        let classes = [("floor messages", &self.incident.floor)].into_iter();
        classes.chain(self.incident.voice()).map(|(name, class)| {
            let show =
                |micros| if class.delay.count == 0 { "-".into() } else { milliseconds(micros) };
            let [median, p99, longest] =
                [class.delay.p50_us, class.delay.p99_us, class.delay.max_us].map(show);
            [name.into(), class.sent.to_string(), class.lost.to_string(), median, p99, longest]
        })
    }

    pub(crate) fn burst_rows(&self) -> impl Iterator<Item = [String; 4]> {
        self.incident.voice().into_iter().map(|(name, class)| {
            let bursts = class.bursts.unwrap_or_default();
            let counts = [bursts.whole, bursts.in_part, bursts.not_at_all];
            let [whole, in_part, not_at_all] = counts.map(|count| count.to_string());
            [name.into(), whole, in_part, not_at_all]
        })
    }

    pub(crate) fn step_rows(&self) -> impl Iterator<Item = [String; 3]> {
        let steps = self.steps.iter();
        steps.map(|it| {
            [it.talkers.to_string(), format!("{:.0}", it.delivered), it.frames_lost.to_string()]
        })
    }

    pub(in crate::load) fn write(&self, out: &mut impl Write) -> io::Result<()> {
        self.summary().iter().try_for_each(|line| writeln!(out, "{line}"))?;
        table(out, STEP_HEADINGS, self.step_rows())?;
        table(out, CLASS_HEADINGS, self.class_rows())?;
        table(out, BURST_HEADINGS, self.burst_rows())?;
        checks(out, &self.checks)?;
        conclusion(out, &self.checks, &self.limits)
    }
}
