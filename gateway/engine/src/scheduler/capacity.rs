//! How many copies a second the worker makes when it has no time to spare, and how many a talker needs.

use std::time::Duration;

/// Older measurements count for half after this much work.
const HALF_LIFE: f64 = 0.5;
/// The part of the capacity that voice may be promised. The rest is for signalling and for noise.
const HEADROOM: f64 = 0.96;
/// A talker's frames a second, until they have been counted.
const USUAL_FRAME_RATE: f64 = 50.0;

#[derive(Debug)]
pub(super) struct Capacity {
    copies: f64,
    seconds: f64,
    is_fresh: bool,
    frame_rate: f64,
}

impl Capacity {
    pub(super) fn new() -> Self {
        Self { copies: 0.0, seconds: 0.0, is_fresh: false, frame_rate: USUAL_FRAME_RATE }
    }

    /// Takes the measure of a turn of the loop that left work undone.
    pub(super) fn note_busy_turn(&mut self, copies: usize, length: Duration) {
        (self.copies, self.seconds) =
            (self.copies + copies as f64, self.seconds + length.as_secs_f64());
        if self.seconds > HALF_LIFE {
            (self.copies, self.seconds) = (self.copies / 2.0, self.seconds / 2.0);
        }
        self.is_fresh = true;
    }

    pub(super) fn forget_frame_rate(&mut self) {
        self.frame_rate = USUAL_FRAME_RATE;
    }

    /// Ends a period in which so many talkers sent so many frames. Returns how many copies the
    /// worker can make of one frame from each talker.
    pub(super) fn review(&mut self, talkers: usize, frames: u32, period: Duration) -> f64 {
        if talkers > 0 && frames > 0 && !period.is_zero() {
            let rate = f64::from(frames) / talkers as f64 / period.as_secs_f64();
            // What has piled up during a stall comes much faster, and says nothing of the talkers.
            self.frame_rate += (rate.min(1.25 * self.frame_rate) - self.frame_rate) / 16.0;
        }
        // A worker that has never been behind may well be faster than it was.
        if !std::mem::take(&mut self.is_fresh) {
            self.copies *= 1.02;
        }
        if self.seconds > 0.0 {
            HEADROOM * self.copies / self.seconds / self.frame_rate
        } else {
            f64::INFINITY
        }
    }
}
