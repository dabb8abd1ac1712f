//! The search for the most talkers whom the worker carries without loss.

use serde::Serialize;

use super::OverloadStats;
use super::script::URGENT_GROUPS;

const FIRST: usize = 8;
/// The most talkers to try. The incident has three times as many, about all that a tester can send.
const MOST: usize = 448;
/// The search ends within a twentieth.
const RESOLUTION: usize = 20;

/// A short run with a steady number of talkers.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct CapacityTrial {
    pub(crate) talkers: usize,
    /// Voice copies a second.
    pub(crate) delivered: f64,
    pub(crate) frames_lost: u64,
}

impl CapacityTrial {
    pub(super) fn new(talkers: usize, figures: &OverloadStats) -> Self {
        let frames_lost = figures.voice().iter().map(|(_, class)| class.lost).sum();
        Self { talkers, delivered: figures.delivered, frames_lost }
    }
}

/// Doubles until a step loses voice, and then bisects. Such a step gets a second try, since one
/// hiccup of the host would lower the capacity and make the incident easy.
pub(super) fn next_talkers(steps: &[CapacityTrial]) -> Option<usize> {
    let Some(last) = steps.last() else { return Some(FIRST) };
    if last.frames_lost > 0 && steps.iter().filter(|it| it.talkers == last.talkers).count() == 1 {
        return Some(last.talkers);
    }
    let good = steps.iter().filter(|it| it.frames_lost == 0).map(|it| it.talkers).max();
    let bad = steps.iter().map(|it| it.talkers).filter(|&it| Some(it) > good).min();
    match (good, bad) {
        (Some(good), Some(bad)) => {
            (bad - good > (good / RESOLUTION).max(1)).then_some(good.midpoint(bad))
        }
        (Some(good), None) => (good < MOST).then_some((2 * good).min(MOST)),
        (None, bad) => {
            bad.filter(|&bad| bad > URGENT_GROUPS).map(|bad| (bad / 2).max(URGENT_GROUPS))
        }
    }
}

pub(super) fn found(steps: &[CapacityTrial]) -> Option<f64> {
    steps.iter().filter(|it| it.frames_lost == 0).map(|it| it.delivered).reduce(f64::max)
}
