//! One user with a handset, and what becomes of the user's key presses.

use std::collections::VecDeque;
use std::time::Duration;

use fastrand::Rng;
use mbms_perf::handset::{FloorRequestStatus, Handset};
use mbms_perf::server::Talker;
use mbms_wire::floor::Kind;

use crate::equipment::{Equipment, floor_ssrc};
use crate::network::{self, BEARERS, GROUPS};
use crate::plan::SKEW_MS;

/// After a change a Taken is repeated twice, 100 ms apart, whatever the settings. The last of
/// these has reached every handset by this time.
const QUICK_REPEATS_HEARD: Duration = Duration::from_millis(200 + SKEW_MS);

pub(crate) struct User {
    pub(crate) group: usize,
    pub(crate) handset: Handset,
    pub(crate) talker: Talker,
    /// Of its unicast, each way.
    pub(crate) lag: Duration,
    /// The bearers that reach it.
    pub(crate) coverage: Vec<usize>,
    /// From a key press until the release has reached the server, or the request is denied.
    pub(crate) busy_until: Duration,
    pub(crate) frames_to_say: u32,
    pub(crate) frames_said: u32,
    /// The server's answers that are on their way to it.
    pub(crate) owed: VecDeque<Kind>,
    /// When the gateway last had a report from it.
    pub(crate) reported: Duration,
    pub(crate) loss: Option<Loss>,
}

/// What has cancelled a request.
#[derive(Clone, Copy)]
pub(crate) enum Loss {
    /// A Taken that was news to the handset, or one of the quick repeats of a change.
    Crossed,
    /// Any other repeat.
    Replayed,
}

impl User {
    pub(crate) fn new(index: usize, equipment: &[Equipment], rng: &mut Rng) -> Self {
        // Groups differ in size, so that audiences decide some slots.
        let by_chance = rng.usize(..GROUPS).min(rng.usize(..GROUPS));
        let group = if index < 4 * GROUPS { index % GROUPS } else { by_chance };
        let (talker, lag_ms) = (network::talker(index), [0, SKEW_MS, rng.u64(..SKEW_MS)]);
        Self {
            group,
            handset: Handset::new(&network::group_uri(group), talker.ssrc())
                .with_identity(&talker.user(), floor_ssrc(index))
                .with_manners(equipment[group].handsets.clone()),
            talker,
            lag: Duration::from_millis(lag_ms[rng.usize(..lag_ms.len())]),
            coverage: random_coverage(rng),
            busy_until: Duration::ZERO,
            frames_to_say: 0,
            frames_said: 0,
            owed: VecDeque::new(),
            reported: Duration::ZERO,
            loss: None,
        }
    }

    pub(crate) fn press(&mut self) {
        (self.busy_until, self.loss) = (Duration::MAX, None);
        self.handset.press();
    }

    pub(crate) fn awaits_answer(&self) -> bool {
        self.busy_until == Duration::MAX && self.frames_to_say == 0
    }

    /// Notes why its request is lost, if it just has been. Its group last changed at `stirred`.
    pub(crate) fn note_loss(&mut self, now: Duration, stirred: Duration) {
        if let FloorRequestStatus::Lost { to_repeat } = self.handset.request() {
            let is_replay = to_repeat && now > stirred.max(self.reported) + QUICK_REPEATS_HEARD;
            self.loss.get_or_insert(if is_replay { Loss::Replayed } else { Loss::Crossed });
        }
    }
}

pub(crate) fn random_coverage(rng: &mut Rng) -> Vec<usize> {
    (0..BEARERS).filter(|_| rng.u8(..5) < 2).collect()
}
