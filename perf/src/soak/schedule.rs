//! Which fault comes when.

use std::time::Duration;

use fastrand::Rng;
use serde::Serialize;

use super::calls::VoicePath;

/// Left free at the end, so that recovery from the last fault is judged too.
const CALM: Duration = Duration::from_secs(6);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum SoakFault {
    LinkFlap,
    NewMac,
    BmscRestart,
    FullDisk,
    Reload,
    Churn,
    Kill,
}

impl SoakFault {
    pub(super) const ALL: [Self; 7] = {
        use SoakFault::*;
        [LinkFlap, NewMac, BmscRestart, FullDisk, Reload, Churn, Kill]
    };

    /// The paths on which it may cost voice.
    pub(super) fn cuts(self) -> &'static [VoicePath] {
        match self {
            Self::LinkFlap | Self::NewMac | Self::Kill => &VoicePath::ALL,
            Self::BmscRestart => &[VoicePath::Managed],
            Self::FullDisk | Self::Reload | Self::Churn => &[],
        }
    }
}

/// Rounds of every fault, each in a new order. The last kill is the last fault of the first half,
/// so that one process lives through the second.
pub(super) fn draw(duration: Duration, rng: &mut Rng) -> Vec<(Duration, SoakFault)> {
    let (mut schedule, mut round) = (Vec::new(), Vec::new());
    let (half, mut at) = (duration / 2, Duration::from_secs(3));
    while at + CALM <= duration {
        let next = at + Duration::from_millis(rng.u64(4500..6500));
        if round.is_empty() {
            round.extend(SoakFault::ALL);
            rng.shuffle(&mut round);
        }
        match if at <= half && half < next { Some(SoakFault::Kill) } else { round.pop() } {
            Some(SoakFault::Kill) if at > half => continue,
            fault => schedule.extend(fault.map(|fault| (at, fault))),
        }
        at = next;
    }
    schedule
}
