//! What a ledger shows, class by class.

use serde::Serialize;

use super::ledger::DeliveryLog;
use super::script::{CallClass, FAN_OUT, witnesses};
use super::steal::StolenTime;
use crate::load::outcome::Distribution;
use crate::load::times::TimeHistogram;

#[derive(Clone, Debug, Default, Serialize)]
pub(crate) struct OverloadStats {
    pub(crate) floor: CallClassStats,
    pub(crate) emergency: CallClassStats,
    pub(crate) imminent_peril: CallClassStats,
    pub(crate) normal: CallClassStats,
    /// The emergency's delays, each less the CPU time that was stolen meanwhile.
    pub(crate) emergency_less_stolen: Distribution,
    /// Voice copies a second.
    pub(crate) offered: f64,
    /// Those of the frames that reached every witness.
    pub(crate) delivered: f64,
    /// The packets that the other bearers should have had, if they had all that the witnesses did.
    pub(crate) unread_expected: u64,
    /// Those that the kernel counted for them, with Maps and repeats.
    pub(crate) unread_counted: u64,
}

#[derive(Clone, Debug, Default, Serialize)]
pub(crate) struct CallClassStats {
    pub(crate) sent: u64,
    /// The packets that some witness lacks.
    pub(crate) lost: u64,
    /// From the sending of each of the others until the last witness had it.
    pub(crate) delay: Distribution,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) bursts: Option<HeardBurstCounts>,
}

/// How many bursts were heard, and how much of them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub(crate) struct HeardBurstCounts {
    pub(crate) whole: u64,
    pub(crate) in_part: u64,
    pub(crate) not_at_all: u64,
}

#[derive(Default)]
struct CallClassTally {
    figures: CallClassStats,
    delays: TimeHistogram,
}

impl OverloadStats {
    pub(super) fn new(ledger: &DeliveryLog, steal: &StolenTime, unread_counted: u64) -> Self {
        let (mut floor, mut calls) = (CallClassTally::default(), <[CallClassTally; 3]>::default());
        let (mut less_stolen, window) = (TimeHistogram::default(), &ledger.script.window);
        let (mut offered, mut delivered, mut unread_expected) = (0, 0, 0);
        for (burst, entries) in ledger.script.bursts.iter().zip(&ledger.entries) {
            let (call, voice) = (CallClass::of(burst.group), 1..entries.len() - 1);
            for (place, entry) in entries.iter().enumerate() {
                let is_voice = voice.contains(&place);
                let tally = if is_voice { &mut calls[call as usize] } else { &mut floor };
                tally.figures.sent += 1;
                offered += usize::from(is_voice && window.contains(&entry.sent));
                let Some(at) = entry.completed(burst.group) else {
                    tally.figures.lost += 1;
                    continue;
                };
                let delay = at.saturating_sub(entry.sent);
                tally.delays.record(delay);
                delivered += usize::from(is_voice && window.contains(&at));
                unread_expected += u64::from(witnesses(burst.group).count_zeros());
                if is_voice && call == CallClass::Emergency {
                    less_stolen.record(delay.saturating_sub(steal.between(entry.sent, at)));
                }
            }
            let (frames, bursts) =
                (&entries[voice], calls[call as usize].figures.bursts.get_or_insert_default());
            if frames.iter().all(|frame| frame.completed(burst.group).is_some()) {
                bursts.whole += 1;
            } else if frames.iter().any(|frame| frame.heard_on != 0) {
                bursts.in_part += 1;
            } else {
                bursts.not_at_all += 1;
            }
        }
        let rate =
            |frames: usize| (frames * FAN_OUT) as f64 / (window.end - window.start).as_secs_f64();
        let finish =
            |it: CallClassTally| CallClassStats { delay: it.delays.distribution(), ..it.figures };
        let [emergency, imminent_peril, normal] = calls.map(finish);
        Self {
            floor: finish(floor),
            emergency,
            imminent_peril,
            normal,
            emergency_less_stolen: less_stolen.distribution(),
            offered: rate(offered),
            delivered: rate(delivered),
            unread_expected,
            unread_counted,
        }
    }

    pub(super) fn voice(&self) -> [(&'static str, &CallClassStats); 3] {
        let Self { emergency, imminent_peril, normal, .. } = self;
        [("emergency", emergency), ("imminent peril", imminent_peril), ("normal", normal)]
    }
}
