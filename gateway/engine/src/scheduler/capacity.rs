//! Estimates how many copies a second the worker can make, and how many frames a talker sends.

use std::time::Duration;

/// Older measurements count for half after this many seconds of work.
const HALF_LIFE: f64 = 0.5;
/// The part of the capacity that voice may be promised. The rest is for signalling and for noise.
const HEADROOM: f64 = 0.96;
/// A talker's frames a second, until they have been counted.
const USUAL_FRAME_RATE: f64 = 50.0;
/// Fewer copies than this give no estimate, since one stall of the host could distort it.
const LEAST_EVIDENCE: f64 = 2048.0;
/// The dependable capacity is at least this part of the present one, so one stall cannot idle the core.
const DEEPEST_LOW: f64 = 0.8;
/// By what fraction each second the dependable capacity recovers from a low.
const RECOVERY: f64 = 0.08;

/// How many copies the worker can make of one frame from each talker.
#[derive(Clone, Copy, Debug)]
pub(super) struct FrameCapacity {
    pub(super) present: f64,
    /// The same at the lowest recent speed. A core's speed varies, and a burst lasts for seconds.
    pub(super) dependable: f64,
}

#[derive(Debug)]
pub(super) struct CapacityEstimator {
    copies: f64,
    seconds: f64,
    is_fresh: bool,
    frame_rate: f64,
    /// The lowest number of copies a second, of late.
    slowest: f64,
}

impl CapacityEstimator {
    pub(super) fn new() -> Self {
        let (frame_rate, slowest) = (USUAL_FRAME_RATE, f64::INFINITY);
        Self { copies: 0.0, seconds: 0.0, is_fresh: false, frame_rate, slowest }
    }

    /// Measures a turn of the loop that left work undone, and so ran at full speed.
    pub(super) fn note_busy_turn(&mut self, copies: usize, length: Duration) {
        (self.copies, self.seconds) =
            (self.copies + copies as f64, self.seconds + length.as_secs_f64());
        if self.seconds > HALF_LIFE {
            (self.copies, self.seconds) = (self.copies / 2.0, self.seconds / 2.0);
        }
        self.is_fresh = true;
    }

    /// Forgets what held only for the last overload.
    pub(super) fn begin_afresh(&mut self) {
        (self.frame_rate, self.slowest) = (USUAL_FRAME_RATE, f64::INFINITY);
    }

    /// Updates the estimate after a period in which `talkers` sent `frames`.
    pub(super) fn review(&mut self, talkers: f64, frames: u32, period: Duration) -> FrameCapacity {
        if talkers > 0.0 && frames > 0 && !period.is_zero() {
            let rate = f64::from(frames) / talkers / period.as_secs_f64();
            // What has piled up during a stall comes much faster, and says nothing of the talkers.
            self.frame_rate += (rate.min(1.25 * self.frame_rate) - self.frame_rate) / 16.0;
        }
        // A worker that has never been behind may well be faster than it was.
        if !std::mem::take(&mut self.is_fresh) {
            self.copies *= 1.02;
        }
        let speed = if self.copies >= LEAST_EVIDENCE || self.seconds >= HALF_LIFE / 4.0 {
            self.copies / self.seconds
        } else {
            f64::INFINITY
        };
        self.slowest = speed.min(self.slowest * (1.0 + RECOVERY * period.as_secs_f64()));
        self.slowest = self.slowest.max(if speed.is_finite() { DEEPEST_LOW * speed } else { 0.0 });
        let room = |speed: f64| HEADROOM * speed / self.frame_rate;
        FrameCapacity { present: room(speed), dependable: room(self.slowest) }
    }
}
