//! Prometheus's text format.

use std::fmt::{self, Display, Write};

use hdrhistogram::Histogram;

pub(super) type MetricLabels<'a> = [(&'static str, &'a str)];

#[derive(Default)]
pub(super) struct MetricsPage(String);

/// A metric whose heading has been written.
pub(super) struct MetricFamily<'a> {
    page: &'a mut MetricsPage,
    name: &'static str,
}

impl MetricsPage {
    /// Begins the counter or gauge `mbms_{name}`. A counter is one whose name ends in `_total`.
    pub(super) fn metric(&mut self, name: &'static str, help: &str) -> MetricFamily<'_> {
        self.family(name, if name.ends_with("_total") { "counter" } else { "gauge" }, help)
    }

    pub(super) fn histogram(&mut self, name: &'static str, help: &str) -> MetricFamily<'_> {
        self.family(name, "histogram", help)
    }

    pub(super) fn into_text(self) -> String {
        self.0
    }

    fn family(&mut self, name: &'static str, kind: &str, help: &str) -> MetricFamily<'_> {
        self.push(format_args!("# HELP mbms_{name} {help}\n# TYPE mbms_{name} {kind}\n"));
        MetricFamily { page: self, name }
    }

    fn push(&mut self, text: fmt::Arguments<'_>) {
        // Writing to a string cannot fail.
        let _ = self.0.write_fmt(text);
    }
}

impl MetricFamily<'_> {
    pub(super) fn sample(&mut self, labels: &MetricLabels<'_>, value: impl Display) {
        self.line("", labels, value);
    }

    /// Takes `times` and `bounds` in microseconds, and writes seconds.
    pub(super) fn buckets(
        &mut self,
        labels: &MetricLabels<'_>,
        times: &Histogram<u64>,
        bounds: &[u64],
    ) {
        let seconds = |microseconds: f64| microseconds / 1e6;
        for &bound in bounds {
            let le = seconds(bound as f64).to_string();
            self.line("_bucket", &[labels, &[("le", &le)]].concat(), times.count_between(0, bound));
        }
        self.line("_bucket", &[labels, &[("le", "+Inf")]].concat(), times.len());
        let sum = times.iter_recorded().fold(0.0, |sum, bin| {
            let middle = times.median_equivalent(bin.value_iterated_to());
            sum + middle as f64 * bin.count_at_value() as f64
        });
        self.line("_sum", labels, seconds(sum));
        self.line("_count", labels, times.len());
    }

    fn line(&mut self, suffix: &str, labels: &MetricLabels<'_>, value: impl Display) {
        self.page.push(format_args!("mbms_{}{suffix}", self.name));
        for (index, (label, text)) in labels.iter().enumerate() {
            let before = if index == 0 { '{' } else { ',' };
            self.page.push(format_args!("{before}{label}=\"{}\"", EscapedLabel(text)));
        }
        let close = if labels.is_empty() { "" } else { "}" };
        self.page.push(format_args!("{close} {value}\n"));
    }
}

struct EscapedLabel<'a>(&'a str);

impl Display for EscapedLabel<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|c| match c {
            '\\' | '"' => write!(f, "\\{c}"),
            '\n' => f.write_str("\\n"),
            _ => f.write_char(c),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn buckets_are_cumulative_and_in_seconds() {
        let mut times = Histogram::new_with_max(1_000_000, 3).unwrap();
        [10, 10, 11, 100, 869].into_iter().for_each(|time| times.record(time).unwrap());
        let mut page = MetricsPage::default();
        page.histogram("wait_seconds", "Waits.").buckets(&[], &times, &[10, 100]);
        let expected = r#"# HELP mbms_wait_seconds Waits.
# TYPE mbms_wait_seconds histogram
mbms_wait_seconds_bucket{le="0.00001"} 2
mbms_wait_seconds_bucket{le="0.0001"} 4
mbms_wait_seconds_bucket{le="+Inf"} 5
mbms_wait_seconds_sum 0.001
mbms_wait_seconds_count 5
"#;
        assert_eq!(page.into_text(), expected);
    }

    #[test]
    fn a_label_cannot_break_out_of_its_quotes() {
        let mut page = MetricsPage::default();
        page.metric("up", "Up.").sample(&[("a", "\"\n\\"), ("b", "")], 1);
        assert_eq!(page.into_text().lines().last(), Some(r#"mbms_up{a="\"\n\\",b=""} 1"#));
    }
}
