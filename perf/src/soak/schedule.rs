//! Which fault comes when.

use std::time::Duration;

use fastrand::Rng;
use serde::Serialize;

use super::calls::Path;

/// Left free at the end, so that recovery from the last fault is judged too.
const CALM: Duration = Duration::from_secs(6);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Fault {
    LinkFlap,
    NewMac,
    BmscRestart,
    FullDisk,
    Reload,
    Churn,
    Kill,
}

impl Fault {
    pub(super) const ALL: [Self; 7] = {
        use Fault::*;
        [LinkFlap, NewMac, BmscRestart, FullDisk, Reload, Churn, Kill]
    };

    /// The paths on which it may cost voice.
    pub(super) fn cuts(self) -> &'static [Path] {
        match self {
            Self::LinkFlap | Self::NewMac | Self::Kill => &Path::ALL,
            Self::BmscRestart => &[Path::Managed],
            Self::FullDisk | Self::Reload | Self::Churn => &[],
        }
    }
}

/// Rounds of every fault, each in a new order. The last kill is the last fault of the first half,
/// so that one process lives through the second.
pub(super) fn draw(duration: Duration, rng: &mut Rng) -> Vec<(Duration, Fault)> {
    let (mut schedule, mut round) = (Vec::new(), Vec::new());
    let (half, mut at) = (duration / 2, Duration::from_secs(3));
    while at + CALM <= duration {
        let next = at + Duration::from_millis(rng.u64(4500..6500));
        if round.is_empty() {
            round.extend(Fault::ALL);
            rng.shuffle(&mut round);
        }
        match if at <= half && half < next { Some(Fault::Kill) } else { round.pop() } {
            Some(Fault::Kill) if at > half => continue,
            fault => schedule.extend(fault.map(|fault| (at, fault))),
        }
        at = next;
    }
    schedule
}
