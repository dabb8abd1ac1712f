//! Histograms of times, and HdrHistogram's interval log.

use std::time::{Duration, SystemTime};

use anyhow::{Result, anyhow};
use hdrhistogram::Histogram;
use hdrhistogram::serialization::interval_log::IntervalLogWriterBuilder;
use hdrhistogram::serialization::{Deserializer, Serializer, V2DeflateSerializer, V2Serializer};

use super::outcome::Distribution;

const LONGEST_MICROS: u64 = 3_600_000_000;

/// Times in microseconds, to three digits. Recording never allocates.
pub(super) struct TimeHistogram(Histogram<u64>);

impl Default for TimeHistogram {
    fn default() -> Self {
        Self(Histogram::new_with_max(LONGEST_MICROS, 3).expect("the bounds are valid"))
    }
}

impl TimeHistogram {
    pub(super) fn record(&mut self, time: Duration) {
        self.0.saturating_record(time.as_micros() as u64);
    }

    pub(super) fn distribution(&self) -> Distribution {
        let at = |percentile| self.0.value_at_percentile(percentile);
        let steps = self.0.iter_quantiles(4);
        let curve = steps.map(|it| (100.0 * it.quantile_iterated_to(), it.value_iterated_to()));
        Distribution {
            count: self.0.len(),
            p50_us: at(50.0),
            p99_us: at(99.0),
            p999_us: at(99.9),
            max_us: self.0.max(),
            curve: curve.collect(),
        }
    }
}

/// Latencies over the whole run, and by the second in which the packets came back.
#[derive(Default)]
pub struct Latencies {
    pub(super) all: TimeHistogram,
    current: TimeHistogram,
    second: u64,
    /// Not compressed until the run is over, since that would hold up the sender.
    past: Vec<(u64, Vec<u8>)>,
}

impl Latencies {
    pub(super) fn record(&mut self, now: Duration, latency: Duration) {
        if now.as_secs() != self.second {
            self.close_second();
            self.second = now.as_secs();
        }
        self.all.record(latency);
        self.current.record(latency);
    }

    /// The interval log of a run that began at `started`. Its values are in microseconds.
    pub fn log(mut self, started: SystemTime) -> Result<Vec<u8>> {
        self.close_second();
        let (mut text, mut serializer) = (Vec::new(), V2DeflateSerializer::new());
        let mut log = IntervalLogWriterBuilder::new()
            .add_comment("Latency from the scheduled time, in microseconds")
            .with_start_time(started)
            .with_base_time(started)
            .with_max_value_divisor(1000.0)
            .begin_log_with(&mut text, &mut serializer)?;
        for (second, bytes) in &self.past {
            let histogram: Histogram<u64> = Deserializer::new().deserialize(&mut &bytes[..])?;
            let (start, length) = (Duration::from_secs(*second), Duration::from_secs(1));
            log.write_histogram(&histogram, start, length, None)
                .map_err(|error| anyhow!("encoding the latency log: {error:?}"))?;
        }
        Ok(text)
    }

    fn close_second(&mut self) {
        let mut bytes = Vec::new();
        V2Serializer::new().serialize(&self.current.0, &mut bytes).expect("a Vec takes it all");
        self.past.push((self.second, bytes));
        self.current.0.reset();
    }
}
