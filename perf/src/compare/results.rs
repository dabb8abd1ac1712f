//! What the rounds gave, and the figures that follow. Times are in microseconds.

use std::collections::BTreeMap;

use super::ours::IdleFootprint;
use super::{Contender, LoadPattern};

#[derive(Default)]
pub(super) struct ComparisonResults {
    pub(super) load: LoadPattern,
    /// Beside lock step: the results of each other load.
    pub(super) others: Vec<ComparisonResults>,
    pub(super) host: String,
    pub(super) stolen_percent: f64,
    pub(super) rig: RoundSamples,
    pub(super) outcomes: BTreeMap<Contender, ContenderOutcome>,
    pub(super) footprint: Option<IdleFootprint>,
}

pub(super) enum ContenderOutcome {
    Measured(RoundSamples),
    NotInstalled,
    Failed(String),
}

/// A value for each round, with the rig's part still in it.
#[derive(Default)]
pub(super) struct RoundSamples {
    pub(super) version: Option<String>,
    pub(super) cpu: Vec<f64>,
    pub(super) median_delay: Vec<f64>,
    pub(super) tail_delay: Vec<f64>,
    /// From the schedule, so with the time for which the sender was kept waiting.
    pub(super) tail_since_due: Vec<f64>,
    pub(super) delivered: u64,
    pub(super) lost: u64,
    pub(super) lost_paced: u64,
}

/// The median and quartiles of the rounds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Quartiles {
    pub(super) low: f64,
    pub(super) median: f64,
    pub(super) high: f64,
}

impl ComparisonResults {
    pub(super) fn fail(&mut self, contender: Contender, error: &anyhow::Error) {
        self.outcomes.insert(contender, ContenderOutcome::Failed(format!("{error:#}")));
    }

    pub(super) fn samples(&self, contender: Contender) -> Option<&RoundSamples> {
        match self.outcomes.get(&contender)? {
            ContenderOutcome::Measured(samples) => Some(samples),
            _ => None,
        }
    }

    /// CPU time for a packet, less the rig's in the same round.
    pub(super) fn cost(&self, contender: Contender) -> Option<Quartiles> {
        Some(Quartiles::of(self.costs(contender)?))
    }

    /// Taken round by round, so that the host's slow spells cancel.
    pub(super) fn ratio(&self, contender: Contender, to: Contender) -> Option<Quartiles> {
        Some(Quartiles::of(self.costs(contender)?.zip(self.costs(to)?).map(|(own, its)| own / its)))
    }

    /// A copy's cost, against that of a packet from the rig's bare AF_XDP sender.
    pub(super) fn ratio_to_sender(&self, contender: Contender) -> Option<Quartiles> {
        Some(Quartiles::of(self.costs(contender)?.zip(&self.rig.cpu).map(|(own, its)| own / its)))
    }

    pub(super) fn under(&self, load: LoadPattern) -> Option<&Self> {
        self.others.iter().chain([self]).find(|results| results.load == load)
    }

    /// The median and the 99th percentile of delay, each less the rig's median.
    pub(super) fn added_latency(&self, contender: Contender) -> Option<[Quartiles; 2]> {
        let (samples, rig) = (self.samples(contender)?, &self.rig.median_delay);
        let added =
            |delays: &[f64]| Quartiles::of(delays.iter().zip(rig).map(|(all, rig)| all - rig));
        Some([added(&samples.median_delay), added(&samples.tail_delay)])
    }

    fn costs(&self, contender: Contender) -> Option<impl Iterator<Item = f64>> {
        let rounds = self.samples(contender)?.cpu.iter().zip(&self.rig.cpu);
        Some(rounds.map(|(all, rig)| all - rig * self.load.share_of_rig()))
    }
}

impl Quartiles {
    pub(super) fn of(values: impl IntoIterator<Item = f64>) -> Self {
        let values: Vec<_> = values.into_iter().collect();
        let [low, median, high] = [0.25, 0.5, 0.75].map(|share| percentile(&values, share));
        Self { low, median, high }
    }

    pub(super) fn text(self, decimals: usize) -> String {
        let Self { low, median, high } = self;
        format!("{median:.decimals$} ({low:.decimals$}–{high:.decimals$})")
    }
}

/// Interpolates between the nearest two.
pub(super) fn percentile(values: &[f64], share: f64) -> f64 {
    let mut sorted = values.to_vec();
    sorted.sort_by(f64::total_cmp);
    let Some(last) = sorted.len().checked_sub(1) else { return f64::NAN };
    let place = share * last as f64;
    let (below, above) = (sorted[place.floor() as usize], sorted[place.ceil() as usize]);
    below + (above - below) * place.fract()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_rig_is_taken_off_and_ratios_are_formed_round_by_round() {
        let samples = |cpu: [f64; 3]| RoundSamples { cpu: cpu.into(), ..RoundSamples::default() };
        let mut results =
            ComparisonResults { rig: samples([1.0, 2.0, 1.0]), ..ComparisonResults::default() };
        results
            .outcomes
            .insert(Contender::Bare, ContenderOutcome::Measured(samples([3.0, 6.0, 2.0])));
        results
            .outcomes
            .insert(Contender::AfXdp, ContenderOutcome::Measured(samples([4.0, 8.0, 2.5])));
        let cost = Quartiles { low: 1.5, median: 2.0, high: 3.0 };
        assert_eq!(results.cost(Contender::Bare), Some(cost));
        let ratio = Quartiles { low: 1.5, median: 1.5, high: 1.5 };
        assert_eq!(results.ratio(Contender::AfXdp, Contender::Bare), Some(ratio));
        assert_eq!(results.ratio(Contender::AfXdp, Contender::Rtpengine), None);
    }
}
