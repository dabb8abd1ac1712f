//! The search for the highest pace at which every check holds.

use super::outcome::Trial;
use super::scenario::{MAX_PACE, MIN_PACE};

/// The search ends when a pace that failed is within this factor of one that passed.
const RESOLUTION: f64 = 1.05;

/// Doubles until a trial fails, or halves until one passes, and then bisects.
pub(super) fn next_pace(trials: &[Trial]) -> Option<f64> {
    let paces = |passed| trials.iter().filter(move |it| it.passed == passed).map(|it| it.pace);
    match (paces(true).reduce(f64::max), paces(false).reduce(f64::min)) {
        (Some(good), Some(bad)) => (bad > good * RESOLUTION).then(|| (good * bad).sqrt()),
        (Some(good), None) => (good < MAX_PACE).then(|| (good * 2.0).min(MAX_PACE)),
        (None, Some(bad)) => (bad > MIN_PACE).then(|| (bad / 2.0).max(MIN_PACE)),
        (None, None) => None,
    }
}
