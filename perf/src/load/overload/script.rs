//! Who talks when.

use std::ops::Range;
use std::time::Duration;

use fastrand::Rng;
use mbms_wire::floor::Indicator;

use crate::server::FRAME;

/// The bearers of each group: one for each bit of a ledger's entry.
pub(super) const FAN_OUT: usize = u128::BITS as usize;
/// The voice copies a second that one talker needs.
pub(super) const TALKER_RATE: f64 = FAN_OUT as f64 / FRAME.as_secs_f64();
/// One emergency and two calls of imminent peril.
pub(super) const URGENT_GROUPS: usize = 3;

const STEP: Duration = Duration::from_secs(2);
const BURST_FRAMES: Range<u32> = 100..201;
/// Longer than voice may wait, so that a group's bursts do not overlap.
const PAUSE: Duration = Duration::from_millis(250);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum CallClass {
    Emergency,
    ImminentPeril,
    Normal,
}

impl CallClass {
    pub(super) fn of(group: usize) -> Self {
        match group {
            0 => Self::Emergency,
            1..URGENT_GROUPS => Self::ImminentPeril,
            _ => Self::Normal,
        }
    }

    pub(super) fn indicator(self) -> Indicator {
        match self {
            Self::Emergency => Indicator::EMERGENCY,
            Self::ImminentPeril => Indicator::IMMINENT_PERIL,
            Self::Normal => Indicator::NORMAL,
        }
    }
}

/// Which of a group's bearers the tester reads, a bit for each: all of the emergency's, and the
/// first and last of any other's.
pub(super) fn witnesses(group: usize) -> u128 {
    if CallClass::of(group) == CallClass::Emergency { u128::MAX } else { 1 | 1 << (FAN_OUT - 1) }
}

/// A Floor Taken, its frames and a Floor Idle, one every 20 ms.
#[derive(Clone, Copy, Debug)]
pub(super) struct ScriptedBurst {
    pub(super) group: usize,
    pub(super) start: Duration,
    pub(super) frames: u32,
}

#[derive(Clone, Debug)]
pub(super) struct OverloadScript {
    pub(super) groups: usize,
    pub(super) bursts: Vec<ScriptedBurst>,
    /// The time in which every group has begun and none has finished, over which rates are taken.
    pub(super) window: Range<Duration>,
}

impl OverloadScript {
    /// So many groups, each with one burst that lasts to the end.
    pub(super) fn steady(groups: usize, random: &mut Rng) -> Self {
        let bursts = (0..groups).map(|group| {
            let start = (STEP / 8).mul_f64(random.f64());
            ScriptedBurst { group, start, frames: frames_in(STEP - start) }
        });
        Self { groups, bursts: bursts.collect(), window: STEP / 4..STEP - FRAME }
    }

    /// Enough groups to want so many copies a second. All begin within a second.
    pub(super) fn incident(copies: f64, duration: Duration, random: &mut Rng) -> Self {
        let (onset, usual) =
            (Duration::from_secs(1), FRAME * (BURST_FRAMES.start + BURST_FRAMES.end) / 2);
        let groups = (copies / TALKER_RATE / usual.div_duration_f64(usual + PAUSE)).ceil() as usize;
        let mut bursts = Vec::new();
        for group in 0..groups {
            let mut start = onset.mul_f64(random.f64());
            while start + PAUSE < duration {
                let frames = random.u32(BURST_FRAMES).min(frames_in(duration - start));
                bursts.push(ScriptedBurst { group, start, frames });
                start += FRAME * frames + PAUSE;
            }
        }
        Self { groups, bursts, window: onset..duration - FRAME }
    }

    /// Each packet's time, burst and place in that, in the order of sending.
    pub(super) fn cues(&self) -> Vec<(Duration, usize, usize)> {
        let mut cues = Vec::new();
        for (index, &ScriptedBurst { start, frames, .. }) in self.bursts.iter().enumerate() {
            let cue = |place: u32| (start + FRAME * place, index, place as usize);
            cues.extend((0..frames + 2).map(cue));
        }
        cues.sort_unstable();
        cues
    }
}

fn frames_in(time: Duration) -> u32 {
    time.div_duration_f64(FRAME) as u32
}
